//! The custom scan's callbacks for a parallel scan of its table.
//!
//! An error longjmps over the frames of these callbacks, so none has anything to drop outside `guard`.

use std::ffi::c_void;

use pgrx::pg_sys::{self, CustomScanState, ParallelContext};

use super::node::enter;

pub(super) fn methods() -> pg_sys::CustomExecMethods {
    pg_sys::CustomExecMethods {
        EstimateDSMCustomScan: Some(estimate_dsm),
        InitializeDSMCustomScan: Some(initialize_dsm),
        ReInitializeDSMCustomScan: Some(reinitialize_dsm),
        InitializeWorkerCustomScan: Some(initialize_worker),
        ..Default::default()
    }
}

unsafe extern "C-unwind" fn estimate_dsm(
    node: *mut CustomScanState,
    _: *mut ParallelContext,
) -> usize {
    // SAFETY: the node has begun.
    unsafe { enter(node, |running| Ok(running.source.shared_size())) }
}

unsafe extern "C-unwind" fn initialize_dsm(
    node: *mut CustomScanState,
    _: *mut ParallelContext,
    shared: *mut c_void,
) {
    // SAFETY: `shared` has the size that `estimate_dsm` asked for.
    unsafe {
        enter(node, |running| {
            running.source.initialize_shared(shared, true);
            running.source.join_parallel_scan(shared);
            Ok(())
        })
    }
}

unsafe extern "C-unwind" fn reinitialize_dsm(
    node: *mut CustomScanState,
    _: *mut ParallelContext,
    shared: *mut c_void,
) {
    // SAFETY: `initialize_dsm` has prepared `shared`, and the workers have finished.
    unsafe {
        enter(node, |running| {
            running.source.initialize_shared(shared, false);
            Ok(())
        })
    }
}

unsafe extern "C-unwind" fn initialize_worker(
    node: *mut CustomScanState,
    _: *mut pg_sys::shm_toc,
    shared: *mut c_void,
) {
    // SAFETY: the leader has initialised `shared` for this table.
    unsafe {
        enter(node, |running| {
            running.source.join_parallel_scan(shared);
            Ok(())
        })
    }
}
