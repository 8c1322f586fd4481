//! A plan node that hands on its child's rows as they are.
//!
//! An error jumps over the frames of these functions, so none has anything to drop outside `guard`.

use std::ffi::CStr;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, CustomExecMethods, CustomScanMethods, CustomScanState, PlanState};

use crate::MemoryContext;
use crate::backend::bridge::guard;

struct Methods(CustomScanMethods, CustomExecMethods);

// SAFETY: a table of methods is never changed, and points only to what is static.
unsafe impl Sync for Methods {}
// SAFETY: likewise.
unsafe impl Send for Methods {}

static METHODS: OnceLock<Methods> = OnceLock::new();

unsafe extern "C-unwind" {
    // Called without `pg!`, since an error may jump over these frames.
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

/// Makes the node known by its name, as a parallel worker needs it to be.
pub(super) fn register(name: &'static CStr) {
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
    // SAFETY: the current context is the query's.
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
    // SAFETY: the node's plan has a child. Its rows come in the child's slot, of whatever kind.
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
    // SAFETY: the node has begun. A child whose parameters have changed restarts when it is next called.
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
