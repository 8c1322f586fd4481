//! Where PostgreSQL calls a custom scan: the planner's hook, and the executor's methods.
//!
//! An error jumps over the frames of these functions, so none has anything to drop outside `guard`.

use std::ffi::{CStr, c_void};
use std::ptr::null;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, CustomScanState, Datum, RelOptInfo};

use super::{Aggregate, Expr, Grouping, Source, parallel};
use crate::pg::bridge::guard;
use crate::pg::error::Result;
use crate::pg::nodes::pointers;
use crate::pg::{Context, varlena};

pub(super) const NAME: &CStr = c"HyperbitScan";

/// What plans the node, and what runs it.
pub struct Provider {
    pub is_enabled: fn() -> bool,
    pub propose: fn(Grouping),
    pub begin: fn(&Setup<'_>) -> Box<dyn Node>,
}

pub trait Node {
    /// Fills `row` with the next group's keys and states, or returns false at the end.
    fn next(&mut self, source: &mut Source, row: &mut Vec<Option<Datum>>) -> Result<bool>;

    /// Forgets the scan, so that another can begin.
    fn restart(&mut self);

    /// The most bytes that its groups have taken.
    fn peak_memory(&self) -> usize;
}

/// A node's plan, from which its expressions can be prepared.
pub struct Setup<'a> {
    /// The bytes that were offered with the path.
    pub plan: &'a [u8],
    pub keys: Vec<Expr>,
    pub aggregates: Vec<Aggregate>,
    /// In the order in which they must be applied.
    pub filters: Vec<Expr>,
    pub(super) initial_states: Vec<Expr>,
    pub(super) node: *mut CustomScanState,
    pub(super) source: &'a Source,
}

/// PostgreSQL's state of the node, followed by ours.
#[repr(C)]
#[derive(Default)]
struct State {
    base: CustomScanState,
    running: Option<Running>,
    /// Drops `running` with the query's memory, since a node is not ended after an error.
    on_free: pg_sys::MemoryContextCallback,
}

pub(super) struct Running {
    pub source: Source,
    node: Box<dyn Node>,
    row: Vec<Option<Datum>>,
}

pub(super) struct Methods<T>(pub T);

// SAFETY: a table of methods is never changed.
unsafe impl<T> Sync for Methods<T> {}

pub(super) static PLAN_METHODS: Methods<pg_sys::CustomScanMethods> =
    Methods(pg_sys::CustomScanMethods {
        CustomName: NAME.as_ptr(),
        CreateCustomScanState: Some(create),
    });

static METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(next),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: Some(parallel::shared_size),
    InitializeDSMCustomScan: Some(parallel::share),
    ReInitializeDSMCustomScan: Some(parallel::share_again),
    InitializeWorkerCustomScan: Some(parallel::join),
    ShutdownCustomScan: None,
    ExplainCustomScan: Some(explain),
});

static INSTALLED: OnceLock<(Provider, pg_sys::create_upper_paths_hook_type)> = OnceLock::new();

pub fn install(provider: Provider) {
    // SAFETY: a backend has one thread, and the library is initialised once.
    unsafe {
        INSTALLED.get_or_init(|| (provider, pg_sys::create_upper_paths_hook));
        pg_sys::create_upper_paths_hook = Some(add_paths);
        pg!(RegisterCustomScanMethods(&PLAN_METHODS.0));
    }
}

unsafe extern "C-unwind" fn add_paths(
    root: *mut pg_sys::PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    let Some(&(ref provider, previous)) = INSTALLED.get() else { return };
    // SAFETY: the planner passes its live state.
    unsafe {
        previous.inspect(|previous| previous(root, stage, input, output, extra));
        if stage == pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG && (provider.is_enabled)() {
            guard(|| Ok(Grouping::new(root, input, output, extra.cast()).map(provider.propose)));
        }
    }
}

unsafe extern "C-unwind" fn create(_: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    unsafe extern "C-unwind" fn free(state: *mut c_void) {
        // SAFETY: a context calls back before it frees its own memory, in which the state lies.
        unsafe { (*state.cast::<State>()).running = None }
    }
    // SAFETY: the current context is the query's, and the callback lies in it.
    unsafe {
        guard(|| {
            let state = std::ptr::from_mut(Context::current().leak(State::default()));
            (*state).base.ss.ps.type_ = pg_sys::NodeTag::T_CustomScanState;
            (*state).base.methods = &METHODS.0;
            (*state).on_free.func = Some(free);
            (*state).on_free.arg = state.cast();
            pg!(MemoryContextRegisterResetCallback(
                Context::current().raw(),
                &raw mut (*state).on_free,
            ));
            Ok(state.cast())
        })
    }
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, _: *mut pg_sys::EState, _: i32) {
    // SAFETY: `create` made the node, for a plan that `paths` made for a heap.
    unsafe {
        guard(|| {
            let plan = &*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>();
            let entries = pointers::<pg_sys::TargetEntry>(plan.custom_scan_tlist);
            let mut outputs: Vec<_> = entries.map(|entry| Expr((*entry).expr.cast())).collect();
            let filters = outputs.split_off((*plan.scan.plan.targetlist).length as usize);
            let aggregates: Vec<_> = outputs.iter().copied().filter_map(Aggregate::of).collect();
            let keys = outputs[..outputs.len() - aggregates.len()].to_vec();
            let mut initial_states = Expr::list(plan.custom_private);
            let bytes = initial_states.remove(0).constant().expect("the plan comes first").0;
            let columns = Expr(plan.custom_scan_tlist.cast()).columns().into_iter();

            let source =
                Source::new(node.cast(), columns.filter_map(Expr::column_number).collect());
            let plan = varlena::content(bytes);
            let setup =
                Setup { plan, keys, aggregates, filters, initial_states, node, source: &source };
            let ours = (INSTALLED.get().expect("the library is initialised").0.begin)(&setup);
            (*node.cast::<State>()).running = Some(Running { source, node: ours, row: Vec::new() });
            Ok(())
        })
    }
}

/// # Safety
/// `node` must be one of ours that has begun, and the caller's frame must have nothing to drop.
pub(super) unsafe fn enter<R>(
    node: *mut CustomScanState,
    work: impl FnOnce(&mut Running) -> Result<R>,
) -> R {
    // SAFETY: the caller vouches for both. What lasts for the scan belongs in the query's memory.
    unsafe {
        let memory = Context::from_raw((*(*node).ss.ps.state).es_query_cxt);
        let running = &mut (*node.cast::<State>()).running;
        guard(|| memory.run(|| work(running.as_mut().expect("the node has begun"))))
    }
}

unsafe extern "C-unwind" fn next(node: *mut CustomScanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: the node has begun, and its result is a virtual slot with a place for each output.
    unsafe {
        let slot = (*node).ss.ps.ps_ResultTupleSlot;
        (*(*slot).tts_ops).clear.inspect(|clear| clear(slot));
        enter(node, |Running { source, node, row }| {
            row.clear();
            if node.next(source, row)? {
                assert_eq!(row.len(), (*(*slot).tts_tupleDescriptor).natts as usize);
                for (index, value) in row.iter().enumerate() {
                    *(*slot).tts_values.add(index) = value.unwrap_or(Datum::null());
                    *(*slot).tts_isnull.add(index) = value.is_none();
                }
                pg!(ExecStoreVirtualTuple(slot));
            }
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
            for (label, count) in
                [(c"Rows Read", counters.ntuples2), (c"Flushes", counters.nfiltered2)]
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
