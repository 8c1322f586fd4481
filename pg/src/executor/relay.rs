//! A custom scan that returns its child's tuples unchanged. It stands above a final aggregate of grouping sets, so
//! that its `PlanCustomPath` can set that aggregate's `aggsplit`.
//!
//! An error longjmps over the frames of these callbacks, so none has anything to drop outside `guard`.

use std::ffi::CStr;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, CustomExecMethods, CustomScanMethods, CustomScanState, PlanState};

use crate::MemoryContext;
use crate::backend::bridge::guard;

struct Methods(CustomScanMethods, CustomExecMethods);

// SAFETY: the method tables are never changed, and point only to static data.
unsafe impl Sync for Methods {}
// SAFETY: the method tables point only to static data.
unsafe impl Send for Methods {}

static METHODS: OnceLock<Methods> = OnceLock::new();

unsafe extern "C-unwind" {
    // These are called without `pg!`, since their callers have nothing to drop if an error longjmps.
    fn ExecInitNode(
        plan: *mut pg_sys::Plan,
        state: *mut pg_sys::EState,
        flags: i32,
    ) -> *mut PlanState;
    fn ExecReScan(node: *mut PlanState);
    fn ExecEndNode(node: *mut PlanState);
}

pub(crate) fn methods() -> &'static CustomScanMethods {
    &METHODS.wait().0
}

/// Calls `RegisterCustomScanMethods`, so that a parallel worker can find the node by its name.
pub(crate) fn register(name: &'static CStr) {
    METHODS.get_or_init(|| {
        let execution = CustomExecMethods {
            CustomName: name.as_ptr(),
            BeginCustomScan: Some(begin),
            ExecCustomScan: Some(next),
            EndCustomScan: Some(end),
            ReScanCustomScan: Some(rescan),
            ..Default::default()
        };
        let plan =
            CustomScanMethods { CustomName: name.as_ptr(), CreateCustomScanState: Some(create) };
        Methods(plan, execution)
    });
    // SAFETY: the methods are static.
    unsafe { pg!(RegisterCustomScanMethods(methods())) }
}

unsafe extern "C-unwind" fn create(_: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    // SAFETY: the current memory context is the query's.
    unsafe {
        guard(|| {
            let state = MemoryContext::current().keep(CustomScanState::default());
            state.ss.ps.type_ = pg_sys::NodeTag::T_CustomScanState;
            state.methods = &METHODS.wait().1;
            Ok(std::ptr::from_mut(state).cast())
        })
    }
}

unsafe extern "C-unwind" fn begin(
    node: *mut CustomScanState,
    state: *mut pg_sys::EState,
    flags: i32,
) {
    // SAFETY: the node's plan has a child. Tuples are returned in the child's slot, so the slot type is not fixed.
    unsafe {
        let node = &mut (*node).ss.ps;
        node.lefttree = ExecInitNode((*node.plan).lefttree, state, flags);
        (node.resultopsset, node.resultopsfixed) = (true, false);
    }
}

unsafe extern "C-unwind" fn next(node: *mut CustomScanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: the node has begun. This is what `ExecProcNode` does in C.
    unsafe {
        let child = (*node).ss.ps.lefttree;
        if !(*child).chgParam.is_null() {
            ExecReScan(child);
        }
        (*child).ExecProcNode.unwrap_unchecked()(child)
    }
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: the node has begun. A child with `chgParam` set is rescanned by the next call of `next`.
    unsafe {
        let child = (*node).ss.ps.lefttree;
        if (*child).chgParam.is_null() {
            ExecReScan(child);
        }
    }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the node has begun.
    unsafe { ExecEndNode((*node).ss.ps.lefttree) }
}
