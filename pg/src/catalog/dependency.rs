//! Views and triggers, and the dependencies that tie them to other objects.

use std::ffi::CString;

use pgrx::pg_sys::{self, Oid};

use super::{CatalogTable, Table};
use crate::backend::lock::LockMode;

const PG_DEPEND: Oid = Oid::from_u32(2608);
const PG_REWRITE: Oid = Oid::from_u32(2618);
const PG_INHERITS: Oid = Oid::from_u32(2611);
const PG_SUBSCRIPTION_REL: Oid = Oid::from_u32(6102);

/// Returns the objects in the catalog `wanted` that the given object depends on, from `pg_depend`.
fn referenced_objects((catalog, object): (Oid, Oid), wanted: Oid) -> Vec<Oid> {
    let mut found = Vec::new();
    CatalogTable::of_catalog(PG_DEPEND).search(
        &[("classid", &catalog), ("objid", &object)],
        |row| {
            found.extend(
                (row.get::<Oid>("refclassid") == wanted).then(|| row.get::<Oid>("refobjid")),
            );
            true
        },
    );
    found.sort_by_key(|it| it.to_u32());
    found.dedup();
    found
}

/// Returns up to `most` of the objects in the catalog `wanted` that depend on the given object, from `pg_depend`.
fn dependents((catalog, object): (Oid, Oid), wanted: Oid, most: usize) -> Vec<Oid> {
    let mut found = Vec::new();
    CatalogTable::of_catalog(PG_DEPEND).search(
        &[("refclassid", &catalog), ("refobjid", &object)],
        |row| {
            found.extend((row.get::<Oid>("classid") == wanted).then(|| row.get::<Oid>("objid")));
            found.len() < most
        },
    );
    found
}

/// A view's `_RETURN` rule, from `pg_rewrite`. Values read before and after a change of the view's query are unequal.
#[derive(Clone, PartialEq)]
pub struct ViewRule {
    oid: Oid,
    pub view: Oid,
    action: Vec<u8>,
}

impl ViewRule {
    fn find(columns: &crate::fmgr::Fields<'_>) -> Option<Self> {
        let mut found = None;
        CatalogTable::of_catalog(PG_REWRITE).search(columns, |row| {
            let read = || Self {
                oid: row.get("oid"),
                view: row.get("ev_class"),
                action: row.get("ev_action"),
            };
            found = (row.get::<&[u8]>("rulename") == b"_RETURN").then(read);
            found.is_none()
        });
        found
    }

    pub fn of(view: Oid) -> Option<Self> {
        Self::find(&[("ev_class", &view)])
    }

    /// Returns the rules of the views that call a function.
    pub fn calling(function: Oid) -> Vec<Self> {
        let rules = dependents((pg_sys::ProcedureRelationId, function), PG_REWRITE, usize::MAX);
        rules.into_iter().filter_map(|rule| Self::find(&[("oid", &rule)])).collect()
    }

    /// Returns the functions that the view depends on. `pg_depend` doesn't record built-in functions.
    pub fn functions(&self) -> Vec<Oid> {
        referenced_objects((PG_REWRITE, self.oid), pg_sys::ProcedureRelationId)
    }

    /// Returns the relations that the view reads or names, other than itself.
    pub fn relations(&self) -> Vec<Table> {
        let relations = referenced_objects((PG_REWRITE, self.oid), pg_sys::RelationRelationId);
        relations.into_iter().filter(|&it| it != self.view).filter_map(Table::get).collect()
    }
}

/// A row of `pg_trigger`.
pub struct Trigger {
    oid: Oid,
    pub name: CString,
    /// Whether the trigger fires in ordinary sessions: it is neither disabled nor only for replicas.
    pub is_enabled: bool,
}

impl Trigger {
    /// Returns the relations that the trigger depends on: its table, and any that it names.
    pub fn relations(&self) -> Vec<Oid> {
        referenced_objects((pg_sys::TriggerRelationId, self.oid), pg_sys::RelationRelationId)
    }
}

impl Table {
    /// Returns the table's triggers that call `function`, including any cloned from a partitioned parent.
    pub fn triggers(&self, function: Oid) -> Vec<Trigger> {
        let read = |row: &crate::fmgr::Row<'_>| {
            let is_enabled = ![b'D', b'R'].contains(&(row.get::<i8>("tgenabled") as u8));
            Trigger { oid: row.get("oid"), name: row.get("tgname"), is_enabled }
        };
        let mut triggers = Vec::new();
        CatalogTable::of_catalog(pg_sys::TriggerRelationId).search(
            &[("tgrelid", &self.oid)],
            |row| {
                triggers.extend((row.get::<Oid>("tgfoid") == function).then(|| read(row)));
                true
            },
        );
        triggers
    }

    /// Whether any trigger depends on this relation, by being on it or by naming it.
    pub fn is_needed_by_a_trigger(&self) -> bool {
        !dependents((pg_sys::RelationRelationId, self.oid), pg_sys::TriggerRelationId, 1).is_empty()
    }

    /// Returns the table's direct parents from `pg_inherits`, including one from which it is being detached.
    pub fn parents(&self) -> Vec<Self> {
        let parents =
            CatalogTable::of_catalog(PG_INHERITS).rows(Some(self.oid), |row| row.get("inhparent"));
        parents.into_iter().filter_map(Self::get).collect()
    }

    /// Whether the table is in `pg_subscription_rel`, so that logical replication writes to it.
    pub fn is_subscribed(&self) -> bool {
        let mut is_found = false;
        CatalogTable::of_catalog(PG_SUBSCRIPTION_REL).search(&[("srrelid", &self.oid)], |_| {
            is_found = true;
            false
        });
        is_found
    }

    /// Drops the relation and all that depends on it, with `performDeletion`. This checks no ownership, and
    /// fires no event trigger.
    pub fn drop_with_dependents(&self) {
        let address = pg_sys::ObjectAddress {
            classId: pg_sys::RelationRelationId,
            objectId: self.oid,
            objectSubId: 0,
        };
        let flags = pg_sys::PERFORM_DELETION_INTERNAL as i32;
        // SAFETY: the function raises an error if the relation no longer exists, or may not be dropped.
        unsafe {
            pg!(performDeletion(&address, pg_sys::DropBehavior::DROP_CASCADE, flags));
            pg!(CommandCounterIncrement());
        }
    }

    /// Changes the relation's owner with `ATExecChangeOwner`. This makes ALTER TABLE's permission checks, but
    /// fires no event trigger.
    pub fn change_owner(&self, owner: Oid) {
        // SAFETY: the function raises an error if the relation no longer exists, or the user lacks permission.
        unsafe {
            pg!(ATExecChangeOwner(self.oid, owner, false, LockMode::AccessExclusive as i32));
            pg!(CommandCounterIncrement());
        }
    }
}
