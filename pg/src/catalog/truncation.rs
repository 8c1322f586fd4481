//! Hearing of a TRUNCATE that leaves a table's relfilenode as it is.

use std::ffi::c_void;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, ObjectAccessType, Oid};

use super::Relation;
use crate::backend::bridge::guard;
use crate::backend::lock::{self, LockMode};

static HOOKS: OnceLock<(fn(Oid), pg_sys::object_access_hook_type)> = OnceLock::new();

/// Installs an `object_access_hook` that calls `callback` before a table is emptied in place. `ExecuteTruncateGuts`
/// does that if the current subtransaction has made the table's file.
pub fn on_truncation_in_place(callback: fn(Oid)) {
    // SAFETY: a backend has one thread, and the library is initialised once.
    unsafe {
        HOOKS.get_or_init(|| (callback, pg_sys::object_access_hook));
        pg_sys::object_access_hook = Some(object_access);
    }
}

unsafe extern "C-unwind" fn object_access(
    access: ObjectAccessType::Type,
    catalog: Oid,
    oid: Oid,
    column: i32,
    argument: *mut c_void,
) {
    let &(callback, previous) = HOOKS.wait();
    // SAFETY: the arguments are passed on as they came. This frame has nothing to drop.
    unsafe {
        previous.inspect(|previous| previous(access, catalog, oid, column, argument));
        if access == ObjectAccessType::OAT_TRUNCATE {
            guard(|| Ok(has_new_file(oid).then(|| callback(oid))));
        }
    }
}

fn has_new_file(oid: Oid) -> bool {
    let is_locked = lock::is_held(oid, LockMode::AccessExclusive);
    // SAFETY: the relation is open.
    is_locked
        && Relation::open(oid, LockMode::AccessShare).is_some_and(|table| unsafe {
            #[cfg(feature = "pg15")]
            let replaced_in = (*table.raw()).rd_newRelfilenodeSubid;
            #[cfg(not(feature = "pg15"))]
            let replaced_in = (*table.raw()).rd_newRelfilelocatorSubid;
            [(*table.raw()).rd_createSubid, replaced_in]
                .contains(&pg!(GetCurrentSubTransactionId()))
        })
}
