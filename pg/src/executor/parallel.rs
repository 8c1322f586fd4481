//! The custom scan's callbacks for a parallel scan of its table.
//!
//! An error longjmps over the frames of these callbacks, so none has anything to drop outside `guard`.

use std::ffi::c_void;

use pgrx::pg_sys::{self, CustomScanState, ParallelContext};

use super::node::enter;
use crate::backend::bridge::guard;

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
    // SAFETY: the node has opened its table.
    unsafe {
        let (table, snapshot) = ((*node).ss.ss_currentRelation, (*(*node).ss.ps.state).es_snapshot);
        guard(|| Ok(pg!(table_parallelscan_estimate(table, snapshot))))
    }
}

unsafe extern "C-unwind" fn initialize_dsm(
    node: *mut CustomScanState,
    _: *mut ParallelContext,
    shared: *mut c_void,
) {
    // SAFETY: `shared` has the size that `table_parallelscan_estimate` asked for.
    unsafe {
        let (table, snapshot) = ((*node).ss.ss_currentRelation, (*(*node).ss.ps.state).es_snapshot);
        enter(node, |running| {
            pg!(table_parallelscan_initialize(table, shared.cast(), snapshot));
            running.source.join_parallel_scan(shared.cast());
            Ok(())
        })
    }
}

unsafe extern "C-unwind" fn reinitialize_dsm(
    node: *mut CustomScanState,
    _: *mut ParallelContext,
    shared: *mut c_void,
) {
    // SAFETY: `table_parallelscan_initialize` has initialised `shared` for this table.
    unsafe {
        let table = (*node).ss.ss_currentRelation;
        (*(*table).rd_tableam).parallelscan_reinitialize.inspect(|it| it(table, shared.cast()));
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
            running.source.join_parallel_scan(shared.cast());
            Ok(())
        })
    }
}
