//! The planner's nodes and hooks.
//!
//! A hook lends out a [`Planner`], and all that is reached from it has the lifetime `'p` of that
//! loan. Its nodes live at least that long, which every `unsafe` block here rests on.

mod clause;
mod cost_settings;
mod custom_scan;
pub mod explain;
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

pub use clause::Clause;
pub use cost_settings::CostSettings;
pub use custom_scan::{ScanCost, install_custom_scan};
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

/// The state of the planning of one query level.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Planner<'p> {
    root: NonNull<PlannerInfo>,
    memory: MemoryContext<'p>,
}

/// Places in the range table. From PostgreSQL 16, outer joins have places too.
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

    pub fn contains(self, place: u32) -> bool {
        self.iter().any(|member| member == place)
    }
}

/// Expressions that the query's inner joins and semi-joins make equal.
pub struct EquivalenceClass<'p> {
    pub id: ClassId,
    pub collation: Oid,
    /// Whether they are all equal to a constant, so that each table is filtered and none is joined.
    pub is_constant: bool,
    /// Those that are of one relation, each with that relation's place in the range table.
    pub members: Vec<(u32, Expr<'p>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ClassId(*const pg_sys::EquivalenceClass);

/// An outer join, a semi-join or an anti-join.
#[derive(Clone, Copy)]
pub struct SpecialJoin<'p>(&'p pg_sys::SpecialJoinInfo);

impl<'p> SpecialJoin<'p> {
    pub fn kind(self) -> JoinKind {
        JoinKind::of(self.0.jointype)
    }

    /// What its left and right sides must have for it to be made.
    pub fn least_sides(self) -> [Relids<'p>; 2] {
        [self.0.min_lefthand, self.0.min_righthand].map(Relids::new)
    }

    /// Its right side as it was written.
    pub fn right_side(self) -> Relids<'p> {
        Relids::new(self.0.syn_righthand)
    }
}

impl<'p> Planner<'p> {
    /// # Safety
    /// `root` must be a hook's, and the result must not outlast the call of the hook.
    unsafe fn new(root: *mut PlannerInfo) -> Self {
        // SAFETY: the caller vouches for both.
        unsafe { Self { root: NonNull::new_unchecked(root), memory: MemoryContext::current() } }
    }

    fn get(&self) -> &PlannerInfo {
        // SAFETY: see the module's comment.
        unsafe { self.root.as_ref() }
    }

    fn raw(self) -> *mut PlannerInfo {
        self.root.as_ptr()
    }

    /// The table or subquery at a place in the range table, if it is one that is joined.
    pub fn base_rel(self, place: u32) -> Option<Rel<'p>> {
        self.rel(place).filter(|rel| rel.is_base())
    }

    fn rel(self, place: u32) -> Option<Rel<'p>> {
        let root = self.get();
        // SAFETY: the array has a null or a relation in each place.
        let rels = unsafe {
            std::slice::from_raw_parts(root.simple_rel_array, root.simple_rel_array_size as usize)
        };
        Rel::new(self, *rels.get(place as usize)?)
    }

    /// The relations that this query level scans, with partitions and other children.
    pub fn rels(self) -> Vec<Rel<'p>> {
        let is_member =
            |rel: &Rel| rel.get().reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL;
        let is_scanned = |rel: &Rel| (rel.is_base() || is_member(rel)) && !rel.is_dummy();
        let places = 1..self.get().simple_rel_array_size as u32;
        places.filter_map(|place| self.rel(place)).filter(is_scanned).collect()
    }

    /// Every expression that a scan or a join at this query level may evaluate: quals, outputs, the rows of
    /// VALUES, and placeholders. Some come more than once.
    pub fn scan_and_join_exprs(self) -> Vec<Expr<'p>> {
        let (root, mut clauses, mut exprs) = (self.get(), Vec::new(), Vec::new());
        // SAFETY: each list is of what it is read as.
        unsafe {
            for rel in self.rels() {
                clauses.extend(rel.quals().into_iter().chain(rel.join_clauses()));
                exprs.extend(Expr::all((*rel.get().reltarget).exprs, self.memory));
                for row in rel.entry().into_iter().flat_map(|entry| pointers(entry.values_lists)) {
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

    pub fn equivalence_classes(self) -> Vec<EquivalenceClass<'p>> {
        // SAFETY: these are lists of classes and of their members, each of which has an expression.
        unsafe {
            let member = |member: *mut pg_sys::EquivalenceMember| {
                let mut places =
                    Relids::new((*member).em_relids).iter().filter(|&it| self.rel(it).is_some());
                let place =
                    places.next().filter(|_| !(*member).em_is_child && places.next().is_none())?;
                Some((place, Expr::new((*member).em_expr, self.memory)))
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
        // SAFETY: the list is of those.
        unsafe {
            pointers(self.get().join_info_list).map(|join: *mut _| SpecialJoin(&*join)).collect()
        }
    }

    pub fn all_baserels(self) -> Relids<'p> {
        Relids::new(self.get().all_baserels)
    }

    /// Whether it has `query_pathkeys`: an order of its joins' rows that would spare a later sort.
    pub fn wants_order(self) -> bool {
        !self.get().query_pathkeys.is_null()
    }

    /// How many of its joins' rows the query wants, if a LIMIT says so.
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

    /// Whether a policy or a barrier view puts some quals before others, whatever their costs.
    pub fn has_security_quals(self) -> bool {
        self.get().qual_security_level > 0
    }

    /// Whether two relations are joined along a foreign key, by which PostgreSQL then estimates.
    pub fn has_foreign_key(self, a: Rel<'p>, b: Rel<'p>) -> bool {
        // SAFETY: the list is of those foreign keys that the query's clauses match.
        unsafe {
            pointers::<pg_sys::ForeignKeyOptInfo>(self.get().fkey_list).any(|key| {
                let ends = [(*key).con_relid, (*key).ref_relid];
                ends.contains(&a.relid()) && ends.contains(&b.relid())
            })
        }
    }

    /// How many distinct values the planner believes an expression of one relation to have.
    pub fn distinct(self, expression: Expr<'p>) -> f64 {
        self.examine(expression, |statistics| {
            // SAFETY: the statistics are live.
            unsafe { pg!(get_variable_numdistinct(statistics, &mut false)) }
        })
    }

    /// PostgreSQL's rule for using values from a column's statistics: the column is readable, and no
    /// row is hidden. An estimate would otherwise tell whether a hidden row has a given value.
    pub fn shows_statistics_of(self, column: Expr<'p>) -> bool {
        self.examine(column, |statistics| statistics.acl_ok && !statistics.statsTuple.is_null())
    }

    /// The bounds of a column's histogram, if it is stored as a signed number and has one.
    pub fn histogram(self, column: Expr<'p>) -> Vec<i64> {
        let (of_type, mut slot) = (column.of_type(), pg_sys::AttStatsSlot::default());
        let (kind, wanted) =
            (pg_sys::STATISTIC_KIND_HISTOGRAM as i32, pg_sys::ATTSTATSSLOT_VALUES as i32);
        // SAFETY: the statistics are live, and a slot has `nvalues` values.
        self.examine(column, |statistics| unsafe {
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

    /// How well the order of a column's values agrees with that of its table's rows, from -1 to 1.
    pub fn correlation(self, column: Expr<'p>) -> f64 {
        let mut slot = pg_sys::AttStatsSlot::default();
        let (kind, wanted) =
            (pg_sys::STATISTIC_KIND_CORRELATION as i32, pg_sys::ATTSTATSSLOT_NUMBERS as i32);
        // SAFETY: the statistics are live, and such a slot has one number.
        self.examine(column, |statistics| unsafe {
            let row = statistics.statsTuple;
            if row.is_null() || !pg!(get_attstatsslot(&mut slot, row, kind, Oid::INVALID, wanted)) {
                return 0.0;
            }
            let correlation = *slot.numbers;
            pg!(free_attstatsslot(&mut slot));
            correlation.into()
        })
    }

    /// What PostgreSQL charges for evaluating an expression: once, and then for each row.
    pub fn cost_of(self, expr: Expr<'p>) -> (f64, f64) {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the expression is the query's.
        unsafe { pg!(cost_qual_eval_node(&mut cost, expr.raw, self.raw())) };
        (cost.startup, cost.per_tuple)
    }

    /// The bytes that a value of an expression is expected to take.
    pub fn width_of(self, expr: Expr<'p>) -> f64 {
        // SAFETY: the expression is the query's, and the target is new.
        unsafe {
            let target = pg!(create_empty_pathtarget());
            pg!(add_column_to_pathtarget(target, expr.raw.cast(), 0));
            (*pg!(set_pathtarget_cost_width(self.raw(), target))).width.into()
        }
    }

    /// PostgreSQL's estimate of how many groups these keys make of so many rows.
    pub fn estimate_groups(self, keys: &[Expr<'p>], rows: f64) -> f64 {
        let (keys, none) =
            (crate::nodes::list(keys.iter().map(|key| key.raw)), std::ptr::null_mut());
        // SAFETY: the expressions are the query's, and the last two arguments are optional.
        unsafe { pg!(estimate_num_groups(self.raw(), keys, rows, none, std::ptr::null_mut())) }
    }

    fn examine<R>(
        self,
        expression: Expr<'p>,
        read: impl FnOnce(&mut pg_sys::VariableStatData) -> R,
    ) -> R {
        let mut statistics = pg_sys::VariableStatData::default();
        // SAFETY: the expression is of this query, and the statistics' row is released as they say.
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

    /// Has the plan made again if it is cached and then used by another role.
    pub fn depend_on_role(self) {
        // SAFETY: see the module's comment.
        unsafe { (*self.get().glob).dependsOnRole = true }
    }
}
