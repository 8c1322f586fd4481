//! Callbacks for cache invalidation, by which every process learns of committed changes to the catalogs.
//!
//! A callback may run in the middle of any catalog access, so it should only record what is stale.

use std::cell::RefCell;
use std::mem::ManuallyDrop;

use pgrx::pg_sys::{self, Datum, Oid};

use super::bridge::guard;

type RelationCallback = fn(Option<Oid>);

thread_local! {
    // It is not dropped as the process ends, which may still process invalidations.
    static RELATION_CALLBACKS: RefCell<ManuallyDrop<Vec<RelationCallback>>> = const { RefCell::new(ManuallyDrop::new(Vec::new())) };
}

/// Has `callback` called with the OID of each invalidated relation, or with `None` if the whole relcache is reset.
///
/// A backend has only ten slots for `CacheRegisterRelcacheCallback`, and PostgreSQL and Citus use most of them. So all
/// our callbacks share one.
pub fn on_relation_change(callback: RelationCallback) {
    unsafe extern "C-unwind" fn relay(_: Datum, relation: Oid) {
        let relation = (relation != Oid::INVALID).then_some(relation);
        // SAFETY: this frame has nothing to drop.
        unsafe {
            guard(|| {
                RELATION_CALLBACKS.with_borrow(|all| all.iter().for_each(|it| it(relation)));
                Ok(())
            })
        }
    }
    if RELATION_CALLBACKS.with_borrow(|all| all.is_empty()) {
        // SAFETY: a function lives as long as the process.
        unsafe { pg!(CacheRegisterRelcacheCallback(Some(relay), Datum::null())) }
    }
    RELATION_CALLBACKS.with_borrow_mut(|all| all.push(callback));
}

/// Registers `callback` for changes to `pg_statistic`. It receives the column's
/// [`crate::catalog::ColumnId::cache_hash`], or `None` if the whole syscache is reset.
pub fn on_statistics_change(callback: fn(Option<u32>)) {
    on_change(pg_sys::SysCacheIdentifier::STATRELATTINH, callback);
}

/// Registers `callback` for changes to any function or constraint.
pub fn on_code_change(callback: fn(Option<u32>)) {
    on_change(pg_sys::SysCacheIdentifier::PROCOID, callback);
    on_change(pg_sys::SysCacheIdentifier::CONSTROID, callback);
}

/// Registers `callback` for changes to any type, which includes the row type of a table that is created or dropped.
pub fn on_type_change(callback: fn(Option<u32>)) {
    on_change(pg_sys::SysCacheIdentifier::TYPEOID, callback);
}

/// Registers `callback` for changes to any role, or to its members.
pub fn on_role_change(callback: fn(Option<u32>)) {
    on_change(pg_sys::SysCacheIdentifier::AUTHOID, callback);
    on_change(pg_sys::SysCacheIdentifier::AUTHMEMROLEMEM, callback);
}

/// Registers `callback` with `CacheRegisterSyscacheCallback`. It receives the hash value of each invalidated
/// entry, or `None` if the whole syscache is reset.
pub(crate) fn on_change(cache: pg_sys::SysCacheIdentifier::Type, callback: fn(Option<u32>)) {
    unsafe extern "C-unwind" fn relay(callback: Datum, _: i32, hash: u32) {
        // SAFETY: the datum is the function pointer that was registered, and this frame has nothing to drop.
        unsafe {
            let callback: fn(Option<u32>) = std::mem::transmute(callback.cast_mut_ptr::<()>());
            guard(|| {
                callback((hash != 0).then_some(hash));
                Ok(())
            })
        }
    }
    // SAFETY: a function lives as long as the process.
    unsafe {
        pg!(CacheRegisterSyscacheCallback(cache as i32, Some(relay), (callback as *mut ()).into()))
    }
}

/// Marks all this session's cached plans as invalid, with `ResetPlanCache`. Any that are running go on.
pub fn reset_plan_cache() {
    // SAFETY: the function only sets flags.
    unsafe { pg!(ResetPlanCache()) }
}
