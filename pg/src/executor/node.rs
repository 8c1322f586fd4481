//! The executor's callbacks for a custom scan that aggregates one table.
//!
//! An error longjmps over the frames of these callbacks, so none has anything to drop outside `guard`.

use std::ffi::{CStr, c_void};
use std::ptr::null;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, CustomScanState};

use super::{ExprSetup, OutputRow, PageSource};
use crate::backend::bridge::guard;
use crate::fmgr::TupleDescriptor;
use crate::nodes::{Aggref, Expr, pointers};
use crate::{MemoryContext, Result, Type};

/// The extension's implementation of the custom scan, and its labels in EXPLAIN.
pub struct CustomScanProvider {
    /// The node's name in EXPLAIN.
    pub name: &'static CStr,
    /// EXPLAIN ANALYZE's label for the count that [`PageSource::count_event`] keeps.
    pub event_label: &'static CStr,
    /// The name of the node that stands above a final aggregate of grouping sets.
    pub grouping_sets_name: &'static CStr,
    /// Starts the node, given the bytes that were stored in its path's `custom_private`.
    pub begin: for<'m> fn(&[u8], &ExprSetup<'m>) -> Box<dyn CustomNode<'m> + 'm>,
}

/// A custom scan that has begun. It lives as long as its query's memory context.
pub trait CustomNode<'m> {
    /// Fills `row` with the next group's keys and states, or returns false at the end.
    fn next(&mut self, source: &mut PageSource<'m>, row: &mut OutputRow<'_>) -> Result<bool>;

    /// Discards the state of the current scan, for a rescan.
    fn restart(&mut self);

    /// Returns the peak memory use of the node's groups, in bytes.
    fn peak_memory(&self) -> usize;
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

/// The provider, and the method tables that bear its name.
pub(crate) struct Methods {
    provider: CustomScanProvider,
    pub plan: pg_sys::CustomScanMethods,
    execution: pg_sys::CustomExecMethods,
}

// SAFETY: the method tables are never changed, and point only to static data.
unsafe impl Sync for Methods {}
// SAFETY: the method tables point only to static data.
unsafe impl Send for Methods {}

static METHODS: OnceLock<Methods> = OnceLock::new();

impl Methods {
    pub(crate) fn get() -> &'static Self {
        METHODS.get().expect("the node has been registered")
    }
}

/// Calls `RegisterCustomScanMethods`, so that a parallel worker can find the node by its name. Callbacks that this
/// file does not define are taken from `other_methods`.
pub(super) fn register(provider: CustomScanProvider, other_methods: pg_sys::CustomExecMethods) {
    let name = provider.name.as_ptr();
    let methods = METHODS.get_or_init(|| Methods {
        provider,
        plan: pg_sys::CustomScanMethods { CustomName: name, CreateCustomScanState: Some(create) },
        execution: pg_sys::CustomExecMethods {
            CustomName: name,
            BeginCustomScan: Some(begin),
            ExecCustomScan: Some(next),
            EndCustomScan: Some(end),
            ReScanCustomScan: Some(rescan),

            ExplainCustomScan: Some(explain),
            ..other_methods
        },
    });
    // SAFETY: the methods are static.
    unsafe { pg!(RegisterCustomScanMethods(&methods.plan)) }
}

unsafe extern "C-unwind" fn create(_: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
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
            (*state).base.methods = &Methods::get().execution;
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
    // SAFETY: `create` made the node, for a plan that `planner::custom_scan` made for a heap. The plan outlasts the
    // query's memory context, which is current.
    unsafe {
        guard(|| {
            let (plan, memory) =
                (&*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>(), MemoryContext::current());
            let entries = pointers::<pg_sys::TargetEntry>(plan.custom_scan_tlist);
            let exprs = entries.map(|entry| Expr::new((*entry).expr, memory));
            let mut keys: Vec<_> =
                exprs.map(|it| it.with_parameters((*state).es_param_list_info)).collect();
            let columns =
                keys.iter().flat_map(|expr| expr.vars()).map(|var| var.varattno).collect();
            let mut quals = keys.split_off((*plan.scan.plan.targetlist).length as usize);
            let rechecks = quals.split_off(pointers::<()>(plan.scan.plan.qual).count());
            (*node).ss.ps.lefttree = pg!(ExecInitNode(plan.scan.plan.lefttree, state, flags));
            let aggregates: Vec<_> = keys.iter().copied().filter_map(Aggref::of).collect();
            keys.truncate(keys.len() - aggregates.len());
            let mut initial_states = Expr::all(plan.custom_private, memory);
            let plan = initial_states.remove(0).constant().expect("the plan comes first").bytes();

            let source = PageSource::new(node.cast(), columns, memory);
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
            let ours = (Methods::get().provider.begin)(plan, &setup);
            let output_memory = memory.child(c"hyperbit output", 1 << 10, 8 << 20);
            let outputs =
                TupleDescriptor::new((*(*node).ss.ps.ps_ResultTupleSlot).tts_tupleDescriptor);
            let output_types =
                outputs.attributes().iter().map(|it| Type::of(it.atttypid)).collect();
            (*node.cast::<NodeState>()).running =
                Some(RunningScan { source, node: ours, output_types, output_memory });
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
    // SAFETY: the node has begun, and its `instrument` is either null or valid.
    unsafe {
        let Some(counters) = (*node).ss.ps.instrument.as_ref().filter(|it| it.nloops > 0.0) else {
            return;
        };
        enter(node, |running| {
            // Counts are averaged over the loops, as "Rows Removed by Filter" is.
            let events = Methods::get().provider.event_label;
            for (label, count) in [(c"Rows Read", counters.ntuples2), (events, counters.nfiltered2)]
            {
                pg!(ExplainPropertyFloat(
                    label.as_ptr(),
                    null(),
                    count / counters.nloops,
                    0,
                    output,
                ));
            }
            // Only the leader's peak is known, and it is zero if the workers did all the work.
            if let size @ 1.. = running.node.peak_memory().div_ceil(1024) as i64 {
                pg!(ExplainPropertyInteger(
                    c"Peak Memory Usage".as_ptr(),
                    c"kB".as_ptr(),
                    size,
                    output,
                ));
            }
            Ok(())
        })
    }
}
