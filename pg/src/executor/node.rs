//! Where the executor calls a custom scan that aggregates one table.
//!
//! An error jumps over the frames of these functions, so none has anything to drop outside `guard`.

use std::ffi::{CStr, c_void};
use std::ptr::null;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, CustomScanState};

use super::{ExprSetup, OutputRow, PageSource};
use crate::backend::bridge::guard;
use crate::fmgr::TupleDescriptor;
use crate::nodes::{Aggref, Expr, pointers};
use crate::{MemoryContext, Result, Type};

/// What runs the node.
pub struct CustomScanProvider {
    /// The node's name in EXPLAIN, and that of the events that it counts there.
    pub name: &'static CStr,
    pub events: &'static CStr,
    /// The name of the node that stands above a final aggregate of grouping sets.
    pub sets: &'static CStr,
    /// It is given the bytes that were offered with the path.
    pub begin: for<'m> fn(&[u8], &ExprSetup<'m>) -> Box<dyn CustomNode<'m> + 'm>,
}

/// A running node, which lives as long as its query's memory.
pub trait CustomNode<'m> {
    /// Fills `row` with the next group's keys and states, or returns false at the end.
    fn next(&mut self, source: &mut PageSource<'m>, row: &mut OutputRow<'_>) -> Result<bool>;

    /// Forgets the scan, so that another can begin.
    fn restart(&mut self);

    /// The most bytes that its groups have taken.
    fn peak_memory(&self) -> usize;
}

/// PostgreSQL's state of the node, followed by ours.
#[repr(C)]
#[derive(Default)]
struct State<'m> {
    base: CustomScanState,
    running: Option<RunningScan<'m>>,
    /// Drops `running` with the query's memory, since a node is not ended after an error.
    on_free: pg_sys::MemoryContextCallback,
}

pub(super) struct RunningScan<'m> {
    pub source: PageSource<'m>,
    node: Box<dyn CustomNode<'m> + 'm>,
    output_types: Vec<Type>,
    output_memory: MemoryContext<'m>,
}

/// The provider, and the tables of methods that bear its name.
pub(crate) struct Methods {
    provider: CustomScanProvider,
    pub plan: pg_sys::CustomScanMethods,
    execution: pg_sys::CustomExecMethods,
}

// SAFETY: a table of methods is never changed, and points only to what is static.
unsafe impl Sync for Methods {}
// SAFETY: likewise.
unsafe impl Send for Methods {}

static METHODS: OnceLock<Methods> = OnceLock::new();

impl Methods {
    pub(crate) fn get() -> &'static Self {
        METHODS.get().expect("the node has been registered")
    }
}

/// Makes the node known by its name, as a parallel worker needs it to be. It adds to `other_methods`.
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
        // SAFETY: a context calls back before it frees its own memory, in which the state lies.
        unsafe { (*state.cast::<State>()).running = None }
    }
    // SAFETY: the current context is the query's, and the callback lies in it.
    unsafe {
        guard(|| {
            let memory = MemoryContext::current();
            let state = std::ptr::from_mut(memory.keep(State::default()));
            (*state).base.ss.ps.type_ = pg_sys::NodeTag::T_CustomScanState;
            (*state).base.methods = &Methods::get().execution;
            (*state).on_free.func = Some(free);
            (*state).on_free.arg = state.cast();
            pg!(MemoryContextRegisterResetCallback(memory.raw(), &raw mut (*state).on_free));
            Ok(state.cast())
        })
    }
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, _: *mut pg_sys::EState, _: i32) {
    // SAFETY: `create` made the node, for a plan that `planner::custom_scan` made for a heap. The
    // plan outlasts the query's memory, which is current.
    unsafe {
        guard(|| {
            let (plan, memory) =
                (&*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>(), MemoryContext::current());
            let entries = pointers::<pg_sys::TargetEntry>(plan.custom_scan_tlist);
            let mut keys: Vec<_> = entries.map(|entry| Expr::new((*entry).expr, memory)).collect();
            let columns =
                keys.iter().flat_map(|expr| expr.vars()).map(|var| var.varattno).collect();
            let filters = keys.split_off((*plan.scan.plan.targetlist).length as usize);
            let aggregates: Vec<_> = keys.iter().copied().filter_map(Aggref::of).collect();
            keys.truncate(keys.len() - aggregates.len());
            let mut initial_states = Expr::all(plan.custom_private, memory);
            let plan = initial_states.remove(0).constant().expect("the plan comes first").bytes();

            let source = PageSource::new(node.cast(), columns, memory);
            let (parent, context) = (node.cast(), (*node).ss.ps.ps_ExprContext);
            let setup = ExprSetup {
                keys,
                aggregates,
                quals: filters,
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
            (*node.cast::<State>()).running =
                Some(RunningScan { source, node: ours, output_types, output_memory });
            Ok(())
        })
    }
}

/// # Safety
/// `node` must be one of ours that has begun, and the caller's frame must have nothing to drop.
pub(super) unsafe fn enter<R>(
    node: *mut CustomScanState,
    work: impl FnOnce(&mut RunningScan<'_>) -> Result<R>,
) -> R {
    // SAFETY: the caller vouches for both. What lasts for the scan belongs in the query's memory.
    unsafe {
        let memory = MemoryContext::from_raw((*(*node).ss.ps.state).es_query_cxt);
        let running = &mut (*node.cast::<State>()).running;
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
            Ok(())
        })
    }
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: the node has begun.
    unsafe {
        enter(node, |running| {
            running.source.rewind();
            running.node.restart();
            Ok(())
        })
    }
}

unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    _: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: the node has begun, and has instrumentation if it was measured.
    unsafe {
        let Some(counters) = (*node).ss.ps.instrument.as_ref().filter(|it| it.nloops > 0.0) else {
            return;
        };
        enter(node, |running| {
            // Like the rows that a filter removes, counts are shown for an average loop.
            let events = Methods::get().provider.events;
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
            // Only the leader's is known, and it may have left all the work to others.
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
