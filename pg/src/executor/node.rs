//! The executor's callbacks for a custom scan that aggregates one table.
//!
//! An error longjmps over the frames of these callbacks, so none has anything to drop outside `guard`.

use std::ffi::{CStr, c_void};

use pgrx::pg_sys::{self, CustomScanState};

use super::{ExprSetup, NodeExplanation, OutputRow, PageSource};
use crate::backend::bridge::guard;
use crate::nodes::{Aggref, Expr, pointers};
use crate::{MemoryContext, Result, Type};

/// One kind of custom scan that the extension implements.
pub struct CustomScanProvider {
    /// The node's name in EXPLAIN.
    pub name: &'static CStr,
    /// Starts the node, given the bytes that were stored in its path's `custom_private`.
    pub begin: for<'m> fn(&[u8], &ExprSetup<'m>) -> Box<dyn CustomNode<'m> + 'm>,
}

/// A custom scan that has begun. It lives as long as its query's memory context.
pub trait CustomNode<'m> {
    /// Fills `row` with the next group's keys and states, or returns false at the end.
    fn next(&mut self, source: &mut PageSource<'m>, row: &mut OutputRow<'_>) -> Result<bool>;

    /// Discards the state of the current scan, for a rescan or as the node ends.
    fn restart(&mut self);

    /// Adds the node's own lines to EXPLAIN.
    fn explain(&self, output: &NodeExplanation);
}

/// A `CustomScanState`, followed by our own state.
#[repr(C)]
#[derive(Default)]
struct NodeState<'m> {
    base: CustomScanState,
    running: Option<RunningScan<'m>>,
    /// Drops `running` when the query's memory context goes, since `EndCustomScan` is not called after an error.
    on_free: pg_sys::MemoryContextCallback,
}

pub(super) struct RunningScan<'m> {
    pub source: PageSource<'m>,
    node: Box<dyn CustomNode<'m> + 'm>,
    output_types: Vec<Type>,
    output_memory: MemoryContext<'m>,
}

/// The method tables of one kind of node. PostgreSQL hands back the address of a table, from which we find the rest.
#[repr(C)]
struct Methods {
    plan: pg_sys::CustomScanMethods,
    execution: pg_sys::CustomExecMethods,
    provider: &'static CustomScanProvider,
}

impl CustomScanProvider {
    /// Calls `RegisterCustomScanMethods`, so that the planner and a parallel worker can find the node by its name.
    /// The callbacks that this file does not define are taken from `parallel`.
    pub(super) fn register_with(&'static self, parallel: pg_sys::CustomExecMethods) {
        let name = self.name.as_ptr();
        let methods = Box::leak(Box::new(Methods {
            provider: self,
            plan: pg_sys::CustomScanMethods {
                CustomName: name,
                CreateCustomScanState: Some(create),
            },
            execution: pg_sys::CustomExecMethods {
                CustomName: name,
                BeginCustomScan: Some(begin),
                ExecCustomScan: Some(next),
                EndCustomScan: Some(end),
                ReScanCustomScan: Some(rescan),
                ExplainCustomScan: Some(explain),
                ..parallel
            },
        }));
        // SAFETY: the methods are never freed.
        unsafe {
            pg!(RegisterCustomScanMethods(
                std::ptr::from_ref(methods).cast::<pg_sys::CustomScanMethods>()
            ))
        }
    }
}

unsafe extern "C-unwind" fn create(plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    unsafe extern "C-unwind" fn free(state: *mut c_void) {
        // SAFETY: a memory context runs its reset callbacks before it frees its memory, which holds the state.
        unsafe { (*state.cast::<NodeState>()).running = None }
    }
    // SAFETY: the current memory context is the query's, and the callback struct is allocated in it.
    unsafe {
        guard(|| {
            let memory = MemoryContext::current();
            let state = std::ptr::from_mut(memory.keep(NodeState::default()));
            (*state).base.ss.ps.type_ = pg_sys::NodeTag::T_CustomScanState;
            (*state).base.methods = &(*(*plan).methods.cast::<Methods>()).execution;
            (*state).on_free.func = Some(free);
            (*state).on_free.arg = state.cast();
            pg!(MemoryContextRegisterResetCallback(memory.raw(), &raw mut (*state).on_free));
            Ok(state.cast())
        })
    }
}

unsafe extern "C-unwind" fn begin(
    node: *mut CustomScanState,
    state: *mut pg_sys::EState,
    flags: i32,
) {
    // SAFETY: `create` made the node, for a plan that `planner::custom_scan` made for a table. The plan outlasts the
    // query's memory context, which is current.
    unsafe {
        guard(|| {
            let (plan, memory) =
                (&*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>(), MemoryContext::current());
            let entries = pointers::<pg_sys::TargetEntry>(plan.custom_scan_tlist);
            let exprs = entries.map(|entry| Expr::new((*entry).expr, memory));
            let mut keys: Vec<_> =
                exprs.map(|it| it.with_parameters((*state).es_param_list_info)).collect();
            let mut quals = keys.split_off((*plan.scan.plan.targetlist).length as usize);
            let rechecks = quals.split_off(pointers::<()>(plan.scan.plan.qual).count());
            (*node).ss.ps.lefttree = pg!(ExecInitNode(plan.scan.plan.lefttree, state, flags));
            let aggregates: Vec<_> = keys.iter().copied().filter_map(Aggref::of).collect();
            keys.truncate(keys.len() - aggregates.len());
            let provider = (*plan.methods.cast::<Methods>()).provider;
            let mut initial_states = Expr::all(plan.custom_private, memory);
            let plan = initial_states.remove(0).constant().expect("the plan comes first").bytes();

            let (parent, context) = (node.cast(), (*node).ss.ps.ps_ExprContext);
            let setup = ExprSetup {
                keys,
                aggregates,
                quals,
                rechecks,
                memory,
                initial_states,
                parent,
                context,
            };
            let source = PageSource::new(node.cast(), setup.columns(), memory);
            let ours = (provider.begin)(plan, &setup);
            let output_memory = memory.child(c"hyperbit output", 1 << 10, 8 << 20);
            (*node.cast::<NodeState>()).running = Some(RunningScan {
                source,
                node: ours,
                output_types: setup.output_types(),
                output_memory,
            });
            Ok(())
        })
    }
}

/// Runs `work` on the node's state, under `guard` and in the query's memory context.
///
/// # Safety
/// `node` must have been made by `create` and have begun, and the caller's frame must have nothing to drop.
pub(super) unsafe fn enter<R>(
    node: *mut CustomScanState,
    work: impl FnOnce(&mut RunningScan<'_>) -> Result<R>,
) -> R {
    // SAFETY: the caller vouches for the node and its own frame. `es_query_cxt` lasts for the whole scan.
    unsafe {
        let memory = MemoryContext::from_raw((*(*node).ss.ps.state).es_query_cxt);
        let running = &mut (*node.cast::<NodeState>()).running;
        guard(|| memory.run(|| work(running.as_mut().expect("the node has begun"))))
    }
}

unsafe extern "C-unwind" fn next(node: *mut CustomScanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: the node has begun, and its result is a virtual slot.
    unsafe {
        let slot = (*node).ss.ps.ps_ResultTupleSlot;
        enter(node, |RunningScan { source, node, output_types, output_memory }| {
            OutputRow::store(slot, output_types, *output_memory, |row| node.next(source, row))?;
            Ok(slot)
        })
    }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the node has begun.
    unsafe {
        enter(node, |running| {
            running.source.end();
            running.node.restart();
            pg!(ExecEndNode((*node).ss.ps.lefttree));
            Ok(())
        })
    }
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: the node has begun.
    unsafe {
        enter(node, |running| {
            running.source.rescan();
            running.node.restart();
            // A child whose parameters have changed is rescanned when it is next run.
            let child = (*node).ss.ps.lefttree;
            if !child.is_null() && (*child).chgParam.is_null() {
                pg!(ExecReScan(child));
            }
            Ok(())
        })
    }
}

unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    _: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: the node has begun, and EXPLAIN passes its live state.
    unsafe {
        enter(node, |running| {
            running.node.explain(&NodeExplanation::new(output, (*node).ss.ps.instrument));
            Ok(())
        })
    }
}
