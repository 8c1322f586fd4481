//! Adding paths in which a custom scan partially aggregates each table, below a final aggregate.

use std::ffi::{CStr, c_void};
use std::ptr::null_mut;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, CustomPath, List, NodeTag, Oid, Path, PathTarget, RelOptInfo};

use super::finish::processes;
use super::grouping::GroupKey;
use super::{Bitmap, FinalAggregate, Grouping, Leaf, Planner, Rel};
use crate::backend::bridge::guard;
use crate::executor::{CustomScanProvider, relay};
use crate::nodes::{Expr, cast, list, pointers};
use crate::{MemoryContext, Type};

/// The callback for a query that aggregates. It is given the input relation, and a `Grouping` if the aggregates can be
/// split.
type Propose = for<'p> fn(Rel<'p>, Option<Grouping<'p>>);

static HOOKS: OnceLock<(Propose, pg_sys::create_upper_paths_hook_type)> = OnceLock::new();

/// Installs a `create_upper_paths_hook` that calls `propose`. `grouping_sets_name` is the name of the node that stands
/// above a final aggregate of grouping sets.
pub fn install_custom_scan(propose: Propose, grouping_sets_name: &'static CStr) {
    relay::register(grouping_sets_name);
    // SAFETY: the library is initialised once.
    unsafe {
        HOOKS.get_or_init(|| (propose, pg_sys::create_upper_paths_hook));
        pg_sys::create_upper_paths_hook = Some(add_paths);
    }
}

unsafe extern "C-unwind" fn add_paths(
    root: *mut pg_sys::PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    let &(propose, previous) = HOOKS.wait();
    // SAFETY: the planner passes its live state. This frame has nothing to drop.
    unsafe {
        previous.inspect(|previous| previous(root, stage, input, output, extra));
        if stage == pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG {
            guard(|| {
                let rel = Rel::new(Planner::new(root), input);
                Ok(rel.map(|rel| propose(rel, Grouping::new(root, input, output, extra.cast()))))
            });
        }
    }
}

/// The estimated cost and rows of the custom scan of one table, in one process.
pub struct ScanCost<'a, 'p> {
    pub table: &'a Leaf<'p>,
    /// The bitmap by which the table is read, or `None` if all its pages are.
    pub bitmap: Option<Bitmap<'p>>,
    pub cost: f64,
    /// The estimated number of partial groups.
    pub rows: f64,
}

/// Which kind of node a path is for, and the bytes that the node is given in `custom_private`.
#[derive(Clone, Copy)]
pub struct NodePlan<'a> {
    pub provider: &'static CustomScanProvider,
    pub bytes: &'a [u8],
    pub is_parallel_safe: bool,
}

impl<'p> Grouping<'p> {
    /// Adds complete paths to the grouped relation: custom scans, any late joins, and a final aggregate. Each
    /// scan returns the keys and then the transition states.
    pub fn add_scan_paths(
        &self,
        scans: &[ScanCost<'_, 'p>],
        finish: FinalAggregate,
        plan: NodePlan<'_>,
    ) {
        // SAFETY: each path is built on live subpaths, whose targets have what it needs.
        self.planner.memory.run(|| unsafe {
            let scanned = self.partial_target(self.scanned_keys());
            let path = self.scan_all(scans, finish, scanned, plan);
            self.add_final_paths(self.join_states(path), finish);
        });
    }

    /// Returns a path of all the tables' partial groups: the custom scans, below an Append and a Gather where
    /// needed.
    fn scan_all(
        &self,
        scans: &[ScanCost<'_, 'p>],
        finish: FinalAggregate,
        target: *mut PathTarget,
        plan: NodePlan<'_>,
    ) -> *mut Path {
        let (root, table, private) =
            (self.planner.raw(), self.table.raw(), self.private(plan.bytes));
        let (workers, is_parallel) = (finish.workers, finish.workers > 0);
        let paths =
            list(scans.iter().map(|scan| self.scan_path(scan, workers, target, plan, private)));
        // SAFETY: each path is built on live ones that give the same columns.
        unsafe {
            let mut path: *mut Path = pointers(paths).next().expect("there is a table to scan");
            if (*path).parent != table {
                // With the partitioned table as its parent, the Append can prune partitions at run time.
                let (whole, shared) =
                    if is_parallel { (null_mut(), paths) } else { (paths, null_mut()) };
                let (is_aware, rows) = (
                    is_parallel && pg_sys::enable_parallel_append,
                    scans.iter().map(|it| it.rows).sum(),
                );
                path = pg!(create_append_path(
                    root,
                    table,
                    whole,
                    shared,
                    null_mut(),
                    null_mut(),
                    workers,
                    is_aware,
                    rows,
                ))
                .cast();
                (*path).pathtarget = target;
            }
            if is_parallel {
                let mut rows = (*path).rows * finish.processes();
                path = pg!(create_gather_path(root, table, path, target, null_mut(), &mut rows))
                    .cast();
            }
            path
        }
    }

    /// Makes a `PathTarget` of `keys` and then the partial aggregates, like `make_partial_grouping_target`.
    pub(super) fn partial_target(&self, keys: &[GroupKey<'p>]) -> *mut PathTarget {
        // SAFETY: the expressions are the query's, and only copies of its aggregates are changed.
        unsafe {
            let target = pg!(create_empty_pathtarget());
            for &(key, number) in keys {
                pg!(add_column_to_pathtarget(target, key.raw.cast(), number));
            }
            for aggregate in &self.aggregates {
                let partial = pg!(copyObjectImpl(aggregate.expr().raw.cast()));
                pg!(
                    mark_partial_aggref(partial.cast(), pg_sys::AggSplit::AGGSPLIT_INITIAL_SERIAL,)
                );
                pg!(add_column_to_pathtarget(target, partial.cast(), 0));
            }
            pg!(set_pathtarget_cost_width(self.planner.raw(), target));
            // PostgreSQL would give a state its type's default width, though this one is as wide as its argument.
            for aggregate in self.aggregates.iter().filter(|it| it.has_state_of_argument_type()) {
                (*target).width += self.planner.width_of(aggregate.arguments()[0]) as i32;
            }
            target
        }
    }

    /// Builds `custom_private`: the bytes of `plan`, and each aggregate's initial state. They are `Const`
    /// nodes, so that PostgreSQL can copy them and send them to parallel workers.
    fn private(&self, plan: &[u8]) -> *mut List {
        let plan = Expr::of_value(&plan, Type::of(pg_sys::BYTEAOID), self.planner.memory);
        let definitions: Vec<_> = self.trans_infos().collect();
        let states = self.aggregates.iter().map(|aggregate| {
            let it = definitions[aggregate.aggtransno() as usize];
            let (len, value, is_null) = (it.transtypeLen, it.initValue, it.initValueIsNull);
            // SAFETY: `initValue` is of the transition type, and lives as long as the plan.
            unsafe {
                pg!(makeConst(
                    it.aggtranstype,
                    -1,
                    Oid::INVALID,
                    len,
                    value,
                    is_null,
                    it.transtypeByVal
                ))
            }
        });
        list([plan.raw.cast()].into_iter().chain(states))
    }

    fn scan_path(
        &self,
        scan: &ScanCost<'_, 'p>,
        workers: i32,
        target: *mut PathTarget,
        plan: NodePlan<'_>,
        private: *mut List,
    ) -> *mut CustomPath {
        let memory = self.planner.memory;
        // SAFETY: the target is live, and its translation is a list of as many expressions.
        let target = unsafe {
            let copy = pg!(copy_pathtarget(target));
            (*copy).exprs = scan.table.translate(Expr::new((*target).exprs, memory)).raw.cast();
            copy
        };
        let path = Path {
            type_: NodeTag::T_CustomPath,
            pathtype: NodeTag::T_CustomScan,
            parent: scan.table.rel.raw(),
            pathtarget: target,
            parallel_aware: workers > 0,
            parallel_safe: plan.is_parallel_safe
                && self.may_run_in_parallel()
                && scan.table.rel.considers_parallel(),
            parallel_workers: workers,
            rows: scan.rows,
            startup_cost: scan.cost,
            total_cost: scan.cost,
            ..Default::default()
        };
        let methods = memory.keep(pg_sys::CustomPathMethods {
            CustomName: plan.provider.name.as_ptr(),
            PlanCustomPath: Some(make_plan),
            ReparameterizeCustomPathByChild: None,
        });
        let custom_paths = list(scan.bitmap.map(|it| it.path));
        memory.keep(CustomPath {
            path,
            custom_paths,
            custom_private: private,
            methods,
            ..Default::default()
        })
    }
}

/// The `PlanCustomPath` callback of the scan. `custom_scan_tlist` has the target list, the quals and then any
/// conditions to recheck: `set_plan_references` leaves that list in terms of the table's columns, and turns the
/// other lists into references to it.
///
/// If the path has a child, that has become a Bitmap Heap Scan. We take its place, with its quals and its child.
unsafe extern "C-unwind" fn make_plan(
    _: *mut pg_sys::PlannerInfo,
    table: *mut pg_sys::RelOptInfo,
    path: *mut CustomPath,
    outputs: *mut List,
    clauses: *mut List,
    children: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the planner passes its live state, and this frame has nothing to drop.
    unsafe {
        guard(|| {
            // Pseudoconstant quals put a Result above the child, and above our node too.
            let heap_scan = pointers::<pg_sys::Plan>(children).next().map(|it| {
                cast::<pg_sys::BitmapHeapScan>(it)
                    .or_else(|| cast((*it).lefttree))
                    .expect("it reads a bitmap")
            });
            let (quals, rechecks, child) = match heap_scan {
                Some(it) => (it.scan.plan.qual, it.bitmapqualorig, it.scan.plan.lefttree),
                None => (pg!(extract_actual_clauses(clauses, false)), null_mut(), null_mut()),
            };
            let quals = pg!(copyObjectImpl(quals.cast())).cast::<List>();
            scale_subplan_costs(quals, &(*path).path);
            let mut entries = pg!(copyObjectImpl(outputs.cast())).cast::<List>();
            for qual in pointers::<pg_sys::Expr>(quals).chain(pointers(rechecks)) {
                let (qual, number) = (pg!(copyObjectImpl(qual.cast())), (*entries).length + 1);
                let entry = pg!(makeTargetEntry(qual.cast(), number as i16, null_mut(), true));
                entries = pg!(lappend(entries, entry.cast()));
            }
            let node = MemoryContext::current().keep(pg_sys::CustomScan::default());
            node.scan.plan.type_ = NodeTag::T_CustomScan;
            (node.scan.plan.targetlist, node.scan.plan.qual) = (outputs, quals);
            (node.scan.scanrelid, node.scan.plan.lefttree) = ((*table).relid, child);
            // `finalize_plan` looks here for the parameters that the node reads.
            node.custom_exprs = rechecks;
            (node.custom_scan_tlist, node.custom_private) = (entries, (*path).custom_private);
            node.methods = pg!(GetCustomScanMethods((*(*path).methods).CustomName, false));
            Ok(std::ptr::from_mut(node).cast())
        })
    }
}

/// Scales the `per_call_cost` of each `AlternativeSubPlan` in the quals, so that PostgreSQL chooses the
/// subplan that it would for a sequential scan. `set_plan_references` chooses between a hashed and a plain
/// subplan by the node's `plan_rows`, and takes a qual to run twice for each row. But our node's rows are
/// groups, and not the table's rows.
///
/// # Safety
/// The list must be our own copy of the quals, and `path` one of our custom paths.
unsafe fn scale_subplan_costs(quals: *mut List, path: &Path) {
    // SAFETY: the path's table is live, and an alternative has a list of subplans.
    unsafe {
        let rows = pg!(clamp_row_est((*path.parent).rows / processes(path.parallel_workers)));
        let calls_per_group = 2.0 * rows / path.rows;
        for qual in Expr::all(quals, MemoryContext::current()) {
            qual.walk(|node| {
                if let Some(choice) = node.node::<pg_sys::AlternativeSubPlan>() {
                    for subplan in pointers::<pg_sys::SubPlan>(choice.subplans) {
                        (*subplan).per_call_cost *= calls_per_group;
                    }
                }
                true
            });
        }
    }
}
