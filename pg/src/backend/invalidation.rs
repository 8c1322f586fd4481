//! Callbacks for cache invalidation, by which every process learns of committed changes to the catalogs.
//!
//! A callback may run in the middle of any catalog access, so it should only record what is stale.

use pgrx::pg_sys::{self, Datum, Oid};

use super::bridge::guard;

/// Registers `callback` with `CacheRegisterRelcacheCallback`. It receives the OID of each invalidated relation,
/// or `None` if the whole relcache is reset.
pub fn on_relation_change(callback: fn(Option<Oid>)) {
    unsafe extern "C-unwind" fn relay(callback: Datum, relation: Oid) {
        // SAFETY: the datum is the function pointer that was registered, and this frame has nothing to drop.
        unsafe {
            let callback: fn(Option<Oid>) = std::mem::transmute(callback.cast_mut_ptr::<()>());
            guard(|| {
                callback((relation != Oid::INVALID).then_some(relation));
                Ok(())
            })
        }
    }
    // SAFETY: a function lives as long as the process.
    unsafe { pg!(CacheRegisterRelcacheCallback(Some(relay), (callback as *mut ()).into())) }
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
