//! Views, and the dependencies that tie objects to each other.

use std::ffi::CString;

use pgrx::pg_sys::{self, Oid};

use super::{CatalogTable, Table};
use crate::backend::lock::LockMode;

const PG_DEPEND: Oid = Oid::from_u32(2608);
pub const PG_REWRITE: Oid = Oid::from_u32(2618);
const PG_INHERITS: Oid = Oid::from_u32(2611);

/// An object as `pg_depend` names it: the OID of its catalog, and its own.
#[derive(Clone, Copy, PartialEq)]
pub struct ObjectAddress {
    pub catalog: Oid,
    pub oid: Oid,
}

impl ObjectAddress {
    pub fn of_relation(oid: Oid) -> Self {
        Self { catalog: pg_sys::RelationRelationId, oid }
    }

    pub fn of_function(oid: Oid) -> Self {
        Self { catalog: pg_sys::ProcedureRelationId, oid }
    }

    /// Drops some objects with `performMultipleDeletions`. Whatever else depends on them is dropped too if
    /// `cascades`, and otherwise causes an error. This checks no ownership, and fires no event trigger.
    pub fn drop_all(objects: &[Self], cascades: bool) {
        use pg_sys::DropBehavior::{DROP_CASCADE, DROP_RESTRICT};
        let behavior = if cascades { DROP_CASCADE } else { DROP_RESTRICT };
        // SAFETY: the function raises an error if an object no longer exists, or may not be dropped.
        unsafe {
            let addresses = pg!(new_object_addresses());
            for it in objects {
                let address =
                    pg_sys::ObjectAddress { classId: it.catalog, objectId: it.oid, objectSubId: 0 };
                pg!(add_exact_object_address(&address, addresses));
            }
            pg!(performMultipleDeletions(
                addresses,
                behavior,
                pg_sys::PERFORM_DELETION_INTERNAL as i32
            ));
            pg!(CommandCounterIncrement());
        }
    }
}

/// A view's `_RETURN` rule, from `pg_rewrite`. Values read before and after a change of the view's query are unequal.
#[derive(Clone, PartialEq)]
pub struct ViewRule {
    oid: Oid,
    pub view: Oid,
    pub(crate) action: CString,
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

    /// Returns the rule with this OID, unless it is not a `_RETURN` rule.
    pub fn get(rule: Oid) -> Option<Self> {
        Self::find(&[("oid", &rule)])
    }

    /// Deletes the rule's dependencies on a table and its columns, which can then be altered under it. The view must be
    /// replaced or dropped before anything reads it.
    pub fn release(&self, table: Oid) {
        let (normal, catalog) =
            (pg_sys::DependencyType::DEPENDENCY_NORMAL as _, pg_sys::RelationRelationId);
        // SAFETY: the function only deletes rows of `pg_depend`.
        unsafe {
            pg!(deleteDependencyRecordsForSpecific(PG_REWRITE, self.oid, normal, catalog, table));
            pg!(CommandCounterIncrement());
        }
    }

    /// Returns the views whose queries depend on an object, from `pg_depend`, which has no built-in objects.
    pub fn views_using(object: ObjectAddress) -> Vec<Oid> {
        let mut rules = Vec::new();
        let referenced = [("refclassid", &object.catalog as _), ("refobjid", &object.oid as _)];
        CatalogTable::of_catalog(PG_DEPEND).search(&referenced, |row| {
            rules
                .extend((row.get::<Oid>("classid") == PG_REWRITE).then(|| row.get::<Oid>("objid")));
            true
        });
        let view_of = |rule: Oid| {
            let mut view = None;
            CatalogTable::of_catalog(PG_REWRITE).search(&[("oid", &rule)], |row| {
                view = Some(row.get::<Oid>("ev_class"));
                false
            });
            view
        };
        let mut views: Vec<_> = rules.into_iter().filter_map(view_of).collect();
        views.sort_by_key(|it| it.to_u32());
        views.dedup();
        views
    }
}

impl Table {
    /// Whether the relation has a rule other than a view's `_RETURN`.
    pub fn has_other_rules(&self) -> bool {
        let mut is_found = false;
        CatalogTable::of_catalog(PG_REWRITE).search(&[("ev_class", &self.oid)], |row| {
            is_found = row.get::<&[u8]>("rulename") != b"_RETURN";
            !is_found
        });
        is_found
    }

    /// Returns the table's direct parents from `pg_inherits`, including one from which it is being detached.
    pub fn parents(&self) -> Vec<Self> {
        let parents =
            CatalogTable::of_catalog(PG_INHERITS).rows(Some(self.oid), |row| row.get("inhparent"));
        parents.into_iter().filter_map(Self::get).collect()
    }

    /// Returns the table and its ancestors, from the bottom up. Where there are several parents, it follows the last.
    pub fn lineage(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |it| it.parents().pop())
    }

    /// Changes the relation's owner with `ATExecChangeOwner`. This makes ALTER TABLE's permission checks, but
    /// fires no event trigger, and takes a lock that lets the relation's readers and writers go on.
    pub fn change_owner(&self, owner: Oid) {
        // SAFETY: the function raises an error if the relation no longer exists, or the user lacks permission.
        unsafe {
            pg!(ATExecChangeOwner(self.oid, owner, false, LockMode::ShareUpdateExclusive as i32));
            pg!(CommandCounterIncrement());
        }
    }
}
