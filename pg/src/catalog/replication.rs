//! A table's part in logical replication.

use std::ffi::CString;

use pgrx::pg_sys::{self, Oid};

use super::{CatalogTable, Table};
use crate::backend::text;
use crate::nodes::oids;

pub const PG_SUBSCRIPTION: Oid = Oid::from_u32(6100);
const PG_SUBSCRIPTION_REL: Oid = Oid::from_u32(6102);

/// A publication that sends a table's inserts.
pub struct Publication {
    pub name: CString,
    /// Whether it sends the table's updates and deletes too.
    pub sends_changes: bool,
}

impl Table {
    /// Whether the table is in `pg_subscription_rel`, so that logical replication writes to it.
    pub fn is_subscribed(&self) -> bool {
        !self.subscription_states().is_empty()
    }

    /// Whether a subscription has yet to finish its initial copy of the table.
    pub fn is_being_synchronized(&self) -> bool {
        self.subscription_states().iter().any(|state| b"id".contains(state))
    }

    /// Returns the table's `srsubstate` in each subscription that has it.
    fn subscription_states(&self) -> Vec<u8> {
        let mut states = Vec::new();
        CatalogTable::of_catalog(PG_SUBSCRIPTION_REL).search(&[("srrelid", &self.oid)], |row| {
            states.push(row.get::<i8>("srsubstate") as u8);
            true
        });
        states
    }

    /// Returns the publications that send the inserts of this table, which must not be a partition. They are found
    /// as `RelationBuildPublicationDesc` finds them.
    pub fn publications(&self) -> Vec<Publication> {
        if self.is_unlogged() {
            return Vec::new();
        }
        // SAFETY: each list is of publications' OIDs, and `GetPublication` raises an error rather than return null.
        unsafe {
            let lists = [
                pg!(GetRelationPublications(self.oid)),
                pg!(GetSchemaPublications(self.schema)),
                pg!(GetAllTablesPublications()),
            ];
            let all =
                lists.into_iter().flat_map(|list| oids(list)).map(|oid| &*pg!(GetPublication(oid)));
            let read = |it: &pg_sys::Publication| Publication {
                name: text::owned(it.name).unwrap_or_default(),
                sends_changes: it.pubactions.pubupdate && it.pubactions.pubdelete,
            };
            all.filter(|it| it.pubactions.pubinsert).map(read).collect()
        }
    }
}
