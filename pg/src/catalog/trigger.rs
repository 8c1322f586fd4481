//! Triggers and event triggers.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, Oid};

use super::{CatalogTable, ObjectAddress, Table};
use crate::MemoryContext;
use crate::fmgr::{Fields, Row};
use crate::nodes::Expr;

/// A row of `pg_trigger`.
pub struct Trigger {
    oid: Oid,
    pub name: CString,
    pub table: Oid,
    pub function: Oid,
    pub firing: Firing,
    /// `tgqual`, the `WHEN` condition as `nodeToString` wrote it.
    condition: Option<CString>,
}

/// In which sessions a trigger or an event trigger fires, by their `session_replication_role`.
#[derive(Clone, Copy, PartialEq)]
pub enum Firing {
    Always,
    /// In all but a replica's. This is what `CREATE TRIGGER` and `ENABLE TRIGGER` set.
    OnOrigin,
    OnReplica,
    Never,
}

impl Firing {
    fn of(code: i8) -> Self {
        match code as u8 {
            b'A' => Self::Always,
            b'O' => Self::OnOrigin,
            b'R' => Self::OnReplica,
            _ => Self::Never,
        }
    }

    /// Returns when an event trigger fires, or `None` if none has this name.
    pub fn of_event_trigger(name: &CStr) -> Option<Self> {
        let mut found = None;
        CatalogTable::of_catalog(pg_sys::EventTriggerRelationId).search(
            &[("evtname", &name)],
            |row| {
                found = Some(Self::of(row.get("evtenabled")));
                false
            },
        );
        found
    }
}

impl Trigger {
    fn search(columns: &Fields<'_>) -> Vec<Self> {
        let read = |row: &Row<'_>| Self {
            oid: row.get("oid"),
            name: row.get("tgname"),
            table: row.get("tgrelid"),
            function: row.get("tgfoid"),
            firing: Firing::of(row.get("tgenabled")),
            condition: row.nullable("tgqual"),
        };
        let mut found = Vec::new();
        CatalogTable::of_catalog(pg_sys::TriggerRelationId).search(columns, |row| {
            found.push(read(row));
            true
        });
        found
    }

    pub fn get(oid: Oid) -> Option<Self> {
        Self::search(&[("oid", &oid)]).pop()
    }

    pub fn address(&self) -> ObjectAddress {
        ObjectAddress { catalog: pg_sys::TriggerRelationId, oid: self.oid }
    }

    /// Returns the trigger's `WHEN` condition, if it has one.
    pub fn condition<'m>(&self, memory: MemoryContext<'m>) -> Option<Expr<'m>> {
        let text = self.condition.as_ref()?;
        // SAFETY: `tgqual` holds an expression.
        Some(unsafe { Expr::build(memory, || pg!(stringToNode(text.as_ptr()))) })
    }
}

impl Table {
    /// Returns the table's triggers, including any cloned from a partitioned parent.
    pub fn triggers(&self) -> Vec<Trigger> {
        Trigger::search(&[("tgrelid", &self.oid)])
    }
}
