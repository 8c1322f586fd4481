//! What is known about each roll-up. These facts are stored, and never inferred from dependencies.
//!
//! A [`Rollup`] is the record of one: its format, its objects, the columns of its parts and its settings. The
//! `catalog` keeps the records. No dump has that table, whose OIDs would mean nothing in another database, so each
//! view also carries a `declaration` from which the record is made again after a restore.
//!
//! A roll-up equals its table except where one of its `marks` says otherwise, or where its `members` are no longer
//! the table's partitions. `trust` turns all that into what the planner may use, and `health` into advice.
//! `doubts` carries some marks through a dump.

pub mod catalog;
pub mod declaration;
pub mod doubts;
pub mod health;
pub mod marks;
pub mod members;
mod reason;
pub mod restoring;
mod rollup;
pub mod triggers;
pub mod trust;

use std::rc::Rc;

use pg::Oid;
use pg::backend::lock::{self, LockMode};
use pg::catalog::Table;

pub use self::catalog::install;
pub use self::reason::{Meaning, Reason};
pub use self::rollup::{Format, Rollup};
use crate::error::{ERRCODE_INSUFFICIENT_PRIVILEGE, ERRCODE_WRONG_OBJECT_TYPE, Result, SqlError};

impl Rollup {
    /// Returns the roll-ups in the catalog, from a cache.
    pub fn recorded() -> Rc<[Rc<Self>]> {
        catalog::Catalog::find().map_or_else(Rc::default, |it| it.rollups.clone())
    }

    /// Returns the roll-ups that are declared, but not in the catalog. Before `ALTER EXTENSION UPDATE`, all are.
    pub fn unrecorded() -> Vec<Rc<Self>> {
        declaration::all_besides(&Self::recorded())
    }

    pub fn all() -> Vec<Rc<Self>> {
        [&Self::recorded()[..], &Self::unrecorded()].concat()
    }

    /// Returns the first roll-up that passes a test. This is quick if that one is in the catalog.
    pub fn find(test: impl Fn(&Self) -> bool) -> Option<Rc<Self>> {
        let recorded = Self::recorded().iter().find(|it| test(it)).cloned();
        recorded.or_else(|| Self::unrecorded().into_iter().find(|it| test(it)))
    }

    pub fn of_view(view: Oid) -> Option<Rc<Self>> {
        Self::find(|it| it.view == view)
    }

    /// Locks a roll-up's table, so that it can't be altered or dropped, and returns its record as it then is.
    pub fn locked(view: Oid) -> Option<Rc<Self>> {
        lock::relation(Self::of_view(view)?.table, LockMode::AccessShare);
        Self::of_view(view)
    }

    /// Returns the roll-up that a user has named, who must own its table.
    pub fn of_users_table(view: Oid) -> Result<Rc<Self>> {
        let rollup = Self::of_view(view).ok_or_else(|| {
            let name =
                Table::get(view).map_or_else(|| view.to_u32().to_string(), |it| it.to_string());
            SqlError::new(ERRCODE_WRONG_OBJECT_TYPE, format!("{name} is not a roll-up"))
                .hint("The view hyperbit_rollups lists them.")
        })?;
        let table = rollup.table()?;
        if !table.is_owned_by_user() {
            let what = if rollup.view()?.is_owned_by_user() {
                format!("table {table}")
            } else {
                rollup.to_string()
            };
            return Err(SqlError::new(
                ERRCODE_INSUFFICIENT_PRIVILEGE,
                format!("must be owner of {what}"),
            ));
        }
        Ok(rollup)
    }

    /// Returns the roll-up that a user has named, who must own both it and its table, which is then locked.
    pub fn of_user(view: Oid) -> Result<Rc<Self>> {
        // The rights are checked before we queue for the lock, and again once nothing can change.
        lock::relation(Self::owned(view)?.table, LockMode::AccessShare);
        Self::owned(view)
    }

    /// Likewise, but takes no lock.
    pub fn owned(view: Oid) -> Result<Rc<Self>> {
        let rollup = Self::of_users_table(view)?;
        if !rollup.view()?.is_owned_by_user() {
            return Err(SqlError::new(
                ERRCODE_INSUFFICIENT_PRIVILEGE,
                format!("must be owner of {rollup}"),
            ));
        }
        Ok(rollup)
    }
}
