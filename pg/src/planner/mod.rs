//! The planner's nodes and hooks.
//!
//! A hook lends out a [`Planner`] for a lifetime `'p`, which everything that is reached from the planner
//! shares. The planner's nodes live at least that long, and every `unsafe` block in this module relies on
//! that.

mod bitmap;
mod clause;
mod cost_settings;
mod custom_scan;
pub mod explain;
mod explain_execute;
mod finish;
mod grouped_subquery;
mod grouping;
pub mod jit;
mod join;
mod late_join;
mod leaf;
mod overrides;
mod path;
mod rel;
mod run;
pub mod search;
mod statement;

pub use bitmap::Bitmap;
pub use clause::Clause;
pub use cost_settings::CostSettings;
pub use custom_scan::{NodePlan, ScanCost, install_custom_scan};
pub use finish::FinalAggregate;
pub use grouped_subquery::GroupedSubquery;
pub use grouping::Grouping;
pub use join::{Adjustments, Join, JoinKind, ParameterizedPath, Selectivity};
pub use late_join::LateJoin;
pub use leaf::Leaf;
pub use path::{Cost, IndexScan, JoinMethod, Path, PathKind};
pub use rel::Rel;
pub use run::PlannerRun;
pub use statement::{Statement, StatementHooks};

use std::marker::PhantomData;
use std::ptr::NonNull;

use pgrx::pg_sys::{self, Oid, PlannerInfo};

use crate::MemoryContext;
use crate::backend::bridge::protect;
use crate::nodes::{Expr, pointers};

/// A `PlannerInfo`: the planner's state for one query level.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Planner<'p> {
    root: NonNull<PlannerInfo>,
    memory: MemoryContext<'p>,
}

/// A `Bitmapset` of range table indexes. From PostgreSQL 16, it can include those of outer joins.
#[derive(Clone, Copy)]
pub struct Relids<'p>(pg_sys::Relids, PhantomData<Planner<'p>>);

impl<'p> Relids<'p> {
    fn new(raw: pg_sys::Relids) -> Self {
        Self(raw, PhantomData)
    }

    fn words(self) -> &'p [pg_sys::bitmapword] {
        // SAFETY: a null set is an empty one, and any other has `nwords` words.
        unsafe { self.0.as_ref().map_or(&[], |set| set.words.as_slice(set.nwords as usize)) }
    }

    pub fn iter(self) -> impl Iterator<Item = u32> {
        const BITS: usize = pg_sys::bitmapword::BITS as usize;
        self.words().iter().enumerate().flat_map(|(i, &word)| {
            let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests
                .take_while(|&rest| rest != 0)
                .map(move |rest| (i * BITS) as u32 + rest.trailing_zeros())
        })
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.words().iter().zip(other.words()).any(|(a, b)| a & b != 0)
    }

    pub fn is_subset(self, other: Self) -> bool {
        let others = other.words().iter().chain(std::iter::repeat(&0));
        self.words().iter().zip(others).all(|(ours, theirs)| ours & !theirs == 0)
    }

    pub fn contains(self, relid: u32) -> bool {
        self.iter().any(|member| member == relid)
    }
}

/// An `EquivalenceClass`: expressions that the query's inner joins and semi-joins make equal.
pub struct EquivalenceClass<'p> {
    pub id: ClassId,
    pub collation: Oid,
    /// `ec_has_const`: whether the members all equal a constant, so that the class gives each table a
    /// restriction clause, and gives no join clause.
    pub is_constant: bool,
    /// The members that refer to just one relation, each with its relid. Child members are left out.
    pub members: Vec<(u32, Expr<'p>)>,
}

/// The identity of an equivalence class, which is its address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ClassId(*const pg_sys::EquivalenceClass);

/// A `SpecialJoinInfo`: an outer join, a semi-join or an anti-join.
#[derive(Clone, Copy)]
pub struct SpecialJoin<'p>(&'p pg_sys::SpecialJoinInfo);

impl<'p> SpecialJoin<'p> {
    pub fn kind(self) -> JoinKind {
        JoinKind::of(self.0.jointype)
    }

    /// Returns `min_lefthand` and `min_righthand`, the relids that each side must have for the join to be made.
    pub fn min_sides(self) -> [Relids<'p>; 2] {
        [self.0.min_lefthand, self.0.min_righthand].map(Relids::new)
    }

    /// Returns `syn_righthand`, the relids of the right side as it was written.
    pub fn syn_righthand(self) -> Relids<'p> {
        Relids::new(self.0.syn_righthand)
    }
}

impl<'p> Planner<'p> {
    /// # Safety
    /// `root` must have been passed to a hook, and the result must not outlive that call of the hook.
    unsafe fn new(root: *mut PlannerInfo) -> Self {
        // SAFETY: a hook's `root` is not null, and the caller keeps the result no longer than the hook runs.
        unsafe { Self { root: NonNull::new_unchecked(root), memory: MemoryContext::current() } }
    }

    fn get(&self) -> &PlannerInfo {
        // SAFETY: see the module's comment.
        unsafe { self.root.as_ref() }
    }

    fn raw(self) -> *mut PlannerInfo {
        self.root.as_ptr()
    }

    /// Returns the memory context of this planning.
    pub fn memory(self) -> MemoryContext<'p> {
        self.memory
    }

    /// Returns the relation with this relid, if it is a `RELOPT_BASEREL`.
    pub fn base_rel(self, relid: u32) -> Option<Rel<'p>> {
        self.rel(relid).filter(|rel| rel.is_base())
    }

    fn rel(self, relid: u32) -> Option<Rel<'p>> {
        let root = self.get();
        // SAFETY: `simple_rel_array` has `simple_rel_array_size` elements, each null or a relation.
        let rels = unsafe {
            std::slice::from_raw_parts(root.simple_rel_array, root.simple_rel_array_size as usize)
        };
        Rel::new(self, *rels.get(relid as usize)?)
    }

    /// Returns the base relations of this query level and their partitions and other children, except dummy
    /// relations.
    pub fn rels(self) -> Vec<Rel<'p>> {
        let is_member =
            |rel: &Rel| rel.get().reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL;
        let is_scanned = |rel: &Rel| (rel.is_base() || is_member(rel)) && !rel.is_dummy();
        let relids = 1..self.get().simple_rel_array_size as u32;
        relids.filter_map(|relid| self.rel(relid)).filter(is_scanned).collect()
    }

    /// Returns every expression that a scan or a join at this query level may evaluate: quals, targets, the
    /// rows of VALUES, and `PlaceHolderVar`s. There may be duplicates.
    pub fn scan_and_join_exprs(self) -> Vec<Expr<'p>> {
        let (root, mut clauses, mut exprs) = (self.get(), Vec::new(), Vec::new());
        // SAFETY: each list holds the node type that it is read as.
        unsafe {
            for rel in self.rels() {
                clauses.extend(rel.quals().into_iter().chain(rel.join_clauses()));
                exprs.extend(Expr::all((*rel.get().reltarget).exprs, self.memory));
                // Citus keeps a list of integers in that field of a table's entry.
                let values = rel.entry().filter(|it| it.rtekind == pg_sys::RTEKind::RTE_VALUES);
                for row in values.into_iter().flat_map(|entry| pointers(entry.values_lists)) {
                    exprs.extend(Expr::all(row, self.memory));
                }
            }
            for class in pointers::<pg_sys::EquivalenceClass>(root.eq_classes) {
                clauses.extend(Clause::list(self, (*class).ec_sources));
            }
            for placeholder in pointers::<pg_sys::PlaceHolderInfo>(root.placeholder_list) {
                exprs.push(Expr::new((*placeholder).ph_var, self.memory));
            }
        }
        exprs.extend(clauses.into_iter().map(Clause::expr));
        exprs
    }

    /// Returns the classes in `eq_classes`, except those that are volatile, broken or merged into another.
    pub fn equivalence_classes(self) -> Vec<EquivalenceClass<'p>> {
        // SAFETY: these are lists of classes and of their members, each of which has an expression.
        unsafe {
            let member = |member: *mut pg_sys::EquivalenceMember| {
                let mut relids =
                    Relids::new((*member).em_relids).iter().filter(|&it| self.rel(it).is_some());
                let relid =
                    relids.next().filter(|_| !(*member).em_is_child && relids.next().is_none())?;
                Some((relid, Expr::new((*member).em_expr, self.memory)))
            };
            pointers::<pg_sys::EquivalenceClass>(self.get().eq_classes)
                .map(|class| &*class)
                .filter(|class| {
                    !class.ec_has_volatile && !class.ec_broken && class.ec_merged.is_null()
                })
                .map(|class| EquivalenceClass {
                    id: ClassId(class),
                    collation: class.ec_collation,
                    is_constant: class.ec_has_const,
                    members: pointers(class.ec_members).filter_map(member).collect(),
                })
                .collect()
        }
    }

    pub fn special_joins(self) -> Vec<SpecialJoin<'p>> {
        // SAFETY: `join_info_list` holds `SpecialJoinInfo`s.
        unsafe {
            pointers(self.get().join_info_list).map(|join: *mut _| SpecialJoin(&*join)).collect()
        }
    }

    pub fn all_baserels(self) -> Relids<'p> {
        Relids::new(self.get().all_baserels)
    }

    /// Whether there are `query_pathkeys`: an order of the joined rows that would spare a later sort.
    pub fn has_query_pathkeys(self) -> bool {
        !self.get().query_pathkeys.is_null()
    }

    /// Returns `limit_tuples`: how many of the joined rows the query needs, if a LIMIT bounds that.
    pub fn limit_tuples(self) -> Option<f64> {
        Some(self.get().limit_tuples).filter(|&rows| rows > 0.0)
    }

    /// Whether outer joins, semi-joins or lateral references limit the order of the joins. A whole join may
    /// then have to be the inner side of a nested loop.
    pub fn constrains_joins(self) -> bool {
        !self.get().join_info_list.is_null() || self.get().hasLateralRTEs
    }

    /// Whether this is a subquery that a join or another subquery may scan more than once.
    fn may_be_run_again(self) -> bool {
        // SAFETY: the planner's state is live at every outer level.
        unsafe {
            let outer = |root: &&PlannerInfo| root.parent_root.as_ref();
            std::iter::successors(outer(&self.get()), outer).any(|root| {
                (*root.parse).hasSubLinks || pointers::<()>((*root.parse).rtable).count() > 1
            })
        }
    }

    /// Whether this is a subquery that takes parameters from an outer query, and so runs for each of its rows.
    fn is_correlated(self) -> bool {
        // SAFETY: the planner's state is live at every outer level.
        let outer = |root: &&PlannerInfo| unsafe { root.parent_root.as_ref() };
        std::iter::successors(outer(&self.get()), outer).any(|root| !root.plan_params.is_null())
    }

    /// Whether a policy or a security barrier view forces some quals to run before others, whatever their
    /// costs (`qual_security_level > 0`).
    pub fn has_security_quals(self) -> bool {
        self.get().qual_security_level > 0
    }

    /// Whether two relations are joined along a foreign key in `fkey_list`, which PostgreSQL then uses for
    /// the join's selectivity.
    pub fn has_foreign_key(self, a: Rel<'p>, b: Rel<'p>) -> bool {
        // SAFETY: `fkey_list` holds a `ForeignKeyOptInfo` for each foreign key that the query's clauses match.
        unsafe {
            pointers::<pg_sys::ForeignKeyOptInfo>(self.get().fkey_list).any(|key| {
                let relids = [(*key).con_relid, (*key).ref_relid];
                relids.contains(&a.relid()) && relids.contains(&b.relid())
            })
        }
    }

    /// Returns the planner's estimate of the distinct values of an expression of one relation
    /// (`get_variable_numdistinct`).
    pub fn num_distinct(self, expression: Expr<'p>) -> f64 {
        self.with_statistics(expression, |statistics| {
            // SAFETY: the statistics are live.
            unsafe { pg!(get_variable_numdistinct(statistics, &mut false)) }
        })
    }

    /// Whether a column has statistics whose values may be used (`VariableStatData.acl_ok`): the user may
    /// read the column, and no row is hidden. An estimate could otherwise reveal whether a hidden row has a
    /// given value.
    pub fn shows_statistics_of(self, column: Expr<'p>) -> bool {
        self.with_statistics(column, |statistics| {
            statistics.acl_ok && !statistics.statsTuple.is_null()
        })
    }

    /// Returns the bounds of a column's histogram, for a type that is stored as a signed integer. The result
    /// is empty if there is no histogram, or if the type is passed by reference.
    pub fn histogram(self, column: Expr<'p>) -> Vec<i64> {
        let (of_type, mut slot) = (column.of_type(), pg_sys::AttStatsSlot::default());
        let (kind, wanted) =
            (pg_sys::STATISTIC_KIND_HISTOGRAM as i32, pg_sys::ATTSTATSSLOT_VALUES as i32);
        // SAFETY: the statistics are live, and a slot has `nvalues` values.
        self.with_statistics(column, |statistics| unsafe {
            let row = statistics.statsTuple;
            if !of_type.is_by_value()
                || row.is_null()
                || !pg!(get_attstatsslot(&mut slot, row, kind, Oid::INVALID, wanted))
            {
                return Vec::new();
            }
            let bound = |i| crate::Value::new(*slot.values.add(i), of_type, self.memory).integer();
            let bounds = (0..slot.nvalues as usize).map(bound).collect();
            pg!(free_attstatsslot(&mut slot));
            bounds
        })
    }

    /// Returns the correlation between a column's values and the physical order of its rows, from -1 to 1, or
    /// 0 if there is no such statistic.
    pub fn correlation(self, column: Expr<'p>) -> f64 {
        let mut slot = pg_sys::AttStatsSlot::default();
        let (kind, wanted) =
            (pg_sys::STATISTIC_KIND_CORRELATION as i32, pg_sys::ATTSTATSSLOT_NUMBERS as i32);
        // SAFETY: the statistics are live, and such a slot has one number.
        self.with_statistics(column, |statistics| unsafe {
            let row = statistics.statsTuple;
            if row.is_null() || !pg!(get_attstatsslot(&mut slot, row, kind, Oid::INVALID, wanted)) {
                return 0.0;
            }
            let correlation = *slot.numbers;
            pg!(free_attstatsslot(&mut slot));
            correlation.into()
        })
    }

    /// Returns the startup and per-tuple cost of evaluating an expression (`cost_qual_eval_node`).
    pub fn cost_of(self, expr: Expr<'p>) -> (f64, f64) {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the expression is the query's.
        unsafe { pg!(cost_qual_eval_node(&mut cost, expr.raw, self.raw())) };
        (cost.startup, cost.per_tuple)
    }

    /// Returns the estimated width of an expression, in bytes (`set_pathtarget_cost_width`).
    pub fn width_of(self, expr: Expr<'p>) -> f64 {
        // SAFETY: the expression is the query's, and the target is new.
        unsafe {
            let target = pg!(create_empty_pathtarget());
            pg!(add_column_to_pathtarget(target, expr.raw.cast(), 0));
            (*pg!(set_pathtarget_cost_width(self.raw(), target))).width.into()
        }
    }

    /// Estimates how many groups `keys` make of `rows` input rows (`estimate_num_groups`).
    pub fn estimate_groups(self, keys: &[Expr<'p>], rows: f64) -> f64 {
        let (keys, none) =
            (crate::nodes::list(keys.iter().map(|key| key.raw)), std::ptr::null_mut());
        // SAFETY: the expressions are the query's, and the last two arguments are optional.
        unsafe { pg!(estimate_num_groups(self.raw(), keys, rows, none, std::ptr::null_mut())) }
    }

    /// Calls `read` on the result of `examine_variable`, and then releases it.
    fn with_statistics<R>(
        self,
        expression: Expr<'p>,
        read: impl FnOnce(&mut pg_sys::VariableStatData) -> R,
    ) -> R {
        let mut statistics = pg_sys::VariableStatData::default();
        // SAFETY: the expression belongs to this query, and `statsTuple` is released as
        // `ReleaseVariableStats` does.
        unsafe {
            pg!(examine_variable(self.raw(), expression.raw, 0, &mut statistics));
            let result = read(&mut statistics);
            if let Some(release) = statistics.freefunc.filter(|_| !statistics.statsTuple.is_null())
            {
                protect(|| release(statistics.statsTuple));
            }
            result
        }
    }

    /// Adds a relation to the plan's `relationOids`, so that a cached plan is made again when that changes.
    pub fn depend_on_relation(self, relation: Oid) {
        // SAFETY: the list is of OIDs, and belongs to this planning.
        unsafe {
            let relations = &mut (*self.get().glob).relationOids;
            *relations = self.memory.run(|| pg!(lappend_oid(*relations, relation)));
        }
    }

    /// Sets `dependsOnRole`, so that a cached plan is made again if another role uses it.
    pub fn depend_on_role(self) {
        // SAFETY: see the module's comment.
        unsafe { (*self.get().glob).dependsOnRole = true }
    }
}
