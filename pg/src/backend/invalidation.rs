//! Hearing of changes to the catalogs, which every process does as they commit.
//!
//! A callback is called in the middle of any catalog access, so it should only note what is stale.

use pgrx::pg_sys::{self, Datum, Oid};

use super::bridge::guard;

/// Calls `callback` whenever a relation's definition changes, or with `None` if all may have.
pub fn on_relation_change(callback: fn(Option<Oid>)) {
    unsafe extern "C-unwind" fn relay(callback: Datum, relation: Oid) {
        // SAFETY: the argument is the function that was registered, and there is nothing to drop.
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

/// Likewise, whenever any column's statistics change, with its [`crate::catalog::ColumnId::cache_hash`].
pub fn on_statistics_change(callback: fn(Option<u32>)) {
    on_change(pg_sys::SysCacheIdentifier::STATRELATTINH, callback);
}

/// Likewise, whenever any function, type or constraint does, or anybody's membership of a role.
pub fn on_code_change(callback: fn(Option<u32>)) {
    use pg_sys::SysCacheIdentifier::{AUTHMEMROLEMEM, CONSTROID, PROCOID, TYPEOID};
    [PROCOID, TYPEOID, CONSTROID, AUTHMEMROLEMEM]
        .into_iter()
        .for_each(|cache| on_change(cache, callback));
}

pub(crate) fn on_change(cache: pg_sys::SysCacheIdentifier::Type, callback: fn(Option<u32>)) {
    unsafe extern "C-unwind" fn relay(callback: Datum, _: i32, hash: u32) {
        // SAFETY: as above.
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
