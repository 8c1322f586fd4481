//! The search for a join order, with an [`Estimator`]'s figures in place of PostgreSQL's.
//!
//! PostgreSQL sizes a join when it first meets it, makes its first paths, and only then calls a hook.
//! There we set the join's rows and have those paths made again. That works under any search.
//!
//! A path's cost also rests on its clauses' selectivities and on the rows of an index look-up, which
//! must be right for each pair of sides before the pair's paths are made. No hook comes early enough
//! for that. So where PostgreSQL would search exhaustively we do the same search ourselves, and can
//! step in before each pair.

use std::cell::{Cell, RefCell};
use std::ptr::null_mut;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, JoinPathExtraData, JoinType, List, PlannerInfo, RelOptInfo};

use super::join::Applied;
use super::{Adjustments, Join, Planner, Rel};
use crate::backend::bridge::{guard, protect};
use crate::nodes::pointers;

unsafe extern "C-unwind" {
    // Called without `pg!`, so that a query which we leave alone pays nothing for it.
    fn standard_join_search(
        root: *mut PlannerInfo,
        levels: i32,
        rels: *mut List,
    ) -> *mut RelOptInfo;
    fn geqo(root: *mut PlannerInfo, levels: i32, rels: *mut List) -> *mut RelOptInfo;
}

bind!(
    fn have_relevant_joinclause(
        root: *mut PlannerInfo,
        a: *mut RelOptInfo,
        b: *mut RelOptInfo,
    ) -> bool;
);

pub trait Estimator<'p> {
    /// Called each time that paths have been made for a join. If they must be made again, it gives
    /// the join's rows and what goes with them.
    fn resize(&self, join: &Join<'p>) -> Option<(f64, Adjustments<'p>)>;

    /// Whether [`Self::may_adjust`] could be true of any join just now. It is asked for every pair.
    fn is_adjusting(&self) -> bool;

    /// Whether [`Self::adjust`] has anything to say of making a join from two sides.
    fn may_adjust(&self, rel: Rel<'p>, sides: [Rel<'p>; 2]) -> bool;

    /// What goes with a join's rows when it is made from another pair of sides.
    fn adjust(&self, join: &Join<'p>) -> Adjustments<'p>;
}

/// Gives the estimator for a search over some relations, if there is anything to estimate.
pub type Begin = for<'p> fn(Planner<'p>, &[Rel<'p>]) -> Option<Box<dyn Estimator<'p> + 'p>>;

struct Hooks {
    begin: Begin,
    search: pg_sys::join_search_hook_type,
    paths: pg_sys::set_join_pathlist_hook_type,
}

struct Search<'p> {
    planner: Planner<'p>,
    estimator: Box<dyn Estimator<'p> + 'p>,
    /// In our own search, what is in force until the pair in hand has all its paths.
    applied: Option<RefCell<Vec<Applied<'p>>>>,
}

static HOOKS: OnceLock<Hooks> = OnceLock::new();

thread_local! {
    /// Null, or the search in progress. An estimate may plan a query of its own.
    static SEARCH: Cell<*const ()> = const { Cell::new(std::ptr::null()) };
}

pub fn install(begin: Begin) {
    // SAFETY: a backend has one thread, and the library is initialised once.
    unsafe {
        HOOKS.get_or_init(|| Hooks {
            begin,
            search: pg_sys::join_search_hook,
            paths: pg_sys::set_join_pathlist_hook,
        });
        pg_sys::join_search_hook = Some(join_search);
        pg_sys::set_join_pathlist_hook = Some(join_paths);
    }
}

/// Does `work` with this as the search in progress.
fn within<R>(search: Option<&Search<'_>>, work: impl FnOnce() -> R) -> R {
    struct Restore(*const ());
    impl Drop for Restore {
        fn drop(&mut self) {
            SEARCH.set(self.0);
        }
    }
    let _restore = Restore(
        SEARCH.replace(search.map_or(std::ptr::null(), |it| std::ptr::from_ref(it).cast())),
    );
    work()
}

unsafe extern "C-unwind" fn join_search(
    root: *mut PlannerInfo,
    levels: i32,
    list: *mut List,
) -> *mut RelOptInfo {
    // SAFETY: the planner passes its live state. This frame has nothing to drop.
    unsafe {
        let hooks = HOOKS.get().unwrap_unchecked();
        let is_genetic = pg_sys::enable_geqo && levels >= pg_sys::geqo_threshold;
        let usual = hooks.search.unwrap_or(if is_genetic { geqo } else { standard_join_search });
        let searched = guard(|| {
            let planner = Planner::new(root);
            let rels: Vec<_> = pointers(list).filter_map(|rel| Rel::new(planner, rel)).collect();
            let Some(estimator) = (hooks.begin)(planner, &rels) else { return Ok(None) };
            let is_ours = hooks.search.is_none() && !is_genetic;
            let search = Search { planner, estimator, applied: is_ours.then(RefCell::default) };
            Ok(Some(within(Some(&search), || match is_ours {
                true => search.exhaustive(rels.len(), list),
                false => protect(|| usual(root, levels, list)),
            })))
        });
        searched.unwrap_or_else(|| usual(root, levels, list))
    }
}

unsafe extern "C-unwind" fn join_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    join_type: JoinType::Type,
    extra: *mut JoinPathExtraData,
) {
    // SAFETY: the planner passes its live state. This frame has nothing to drop.
    unsafe {
        let search = SEARCH.get().cast::<Search>().as_ref().filter(|it| it.planner.raw() == root);
        // A foreign server is asked for its path only once, so that path can't be made again.
        let is_plain =
            (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_JOINREL && (*rel).fdwroutine.is_null();
        let redo =
            |search: &Search| guard(|| Ok(search.redo([rel, outer, inner], join_type, &*extra)));
        let has_redone = search.filter(|_| is_plain).and_then(redo).is_some();
        if let Some(previous) = HOOKS.get().and_then(|hooks| hooks.paths).filter(|_| !has_redone) {
            previous(root, rel, outer, inner, join_type, extra);
        }
    }
}

impl<'p> Search<'p> {
    /// # Safety
    /// The arguments must be those of a call of the hook.
    unsafe fn redo(
        &self,
        rels: [*mut RelOptInfo; 3],
        join_type: JoinType::Type,
        extra: &JoinPathExtraData,
    ) -> Option<()> {
        let [rel, outer, inner] = rels;
        let new = |rel| Rel::new(self.planner, rel);
        // SAFETY: the caller passes live nodes. The join's paths are all of this one call.
        unsafe {
            let join = Join {
                rel: new(rel)?,
                sides: [new(outer)?, new(inner)?],
                info: *extra.sjinfo,
                all_clauses: extra.restrictlist,
            };
            let (rows, adjustments) = self.estimator.resize(&join)?;
            let rows = pg!(clamp_row_est(rows));
            if rows == (*rel).rows && adjustments.is_empty() {
                return None;
            }
            let applied = adjustments.apply();
            (*rel).rows = rows;
            ((*rel).pathlist, (*rel).partial_pathlist, (*rel).ppilist) =
                (null_mut(), null_mut(), null_mut());
            within(None, || {
                let root = self.planner.raw();
                pg!(add_paths_to_joinrel(
                    root,
                    rel,
                    outer,
                    inner,
                    join_type,
                    extra.sjinfo,
                    extra.restrictlist,
                ));
            });
            if let Some(in_force) = &self.applied {
                in_force.borrow_mut().push(applied);
            }
        }
        Some(())
    }

    /// The search by levels: all joins of two relations, then of three, and so on.
    ///
    /// # Safety
    /// `initial` must be the list of `levels` relations that the hook was given.
    unsafe fn exhaustive(&self, levels: usize, initial: *mut List) -> *mut RelOptInfo {
        let root = self.planner.raw();
        // SAFETY: the planner files each new join in the list of the level that it is told of.
        unsafe {
            let lists = pg!(palloc0((levels + 1) * size_of::<*mut List>())).cast::<*mut List>();
            (*lists.add(1), (*root).join_rel_level) = (initial, lists);
            let at = |level: usize| -> Vec<_> {
                pointers(*lists.add(level)).filter_map(|it| Rel::new(self.planner, it)).collect()
            };
            for level in 2..=levels {
                (*root).join_cur_level = level as i32;
                self.join_levels(&at(level - 1), &at(1), level == 2, |rel| !has_join_clause(rel));
                for smaller in 2..=level / 2 {
                    self.join_levels(
                        &at(smaller),
                        &at(level - smaller),
                        2 * smaller == level,
                        |_| false,
                    );
                }
                if at(level).is_empty() {
                    self.join_levels(&at(level - 1), &at(1), false, |_| true);
                }
                for rel in at(level) {
                    pg!(generate_partitionwise_join_paths(root, rel.raw()));
                    if !self.is_whole_query(rel) {
                        pg!(generate_useful_gather_paths(root, rel.raw(), false));
                    }
                    pg!(set_cheapest(rel.raw()));
                }
            }
            (*root).join_rel_level = null_mut();
            at(levels).first().expect("the relations can be joined in some order").raw()
        }
    }

    fn is_whole_query(&self, rel: Rel<'p>) -> bool {
        super::Relids::new(self.planner.get().all_baserels)
            .iter()
            .all(|it| rel.relids().contains(it))
    }

    /// Joins each of `lefts` with each of `rights` that a clause or an outer join relates it to, or with
    /// all of them if it is `unrelated`.
    fn join_levels(
        &self,
        lefts: &[Rel<'p>],
        rights: &[Rel<'p>],
        are_same: bool,
        unrelated: fn(Rel) -> bool,
    ) {
        let root = self.planner.raw();
        for (i, &left) in lefts.iter().enumerate() {
            let first = if are_same && !unrelated(left) { i + 1 } else { 0 };
            for &right in rights[first..].iter().filter(|it| !it.relids().overlaps(left.relids())) {
                let (a, b) = (left.raw(), right.raw());
                // SAFETY: both relations are the planner's, which refuses a join that is not legal.
                unsafe {
                    if unrelated(left)
                        || have_relevant_joinclause(root, a, b)
                        || pg!(have_join_order_restriction(root, a, b))
                    {
                        let _applied = self.adjustments(left, right).map(|it| it.apply());
                        pg!(make_join_rel(root, a, b));
                        self.applied
                            .iter()
                            .for_each(|it| it.borrow_mut().drain(..).rev().for_each(drop));
                    }
                }
            }
        }
    }

    fn adjustments(&self, left: Rel<'p>, right: Rel<'p>) -> Option<Adjustments<'p>> {
        if !self.estimator.is_adjusting() {
            return None;
        }
        // SAFETY: both sets are live, and the search gives a join relation or null.
        let joined = unsafe {
            let relids = pg!(bms_union(left.get().relids, right.get().relids));
            pg!(find_join_rel(self.planner.raw(), relids))
        };
        let joined = Rel::new(self.planner, joined)
            .filter(|&rel| self.estimator.may_adjust(rel, [left, right]))?;
        // An outer, semi- or anti-join is made here if its right side is in just one of the two.
        let is_made_here = |join: &super::SpecialJoin| {
            let [needs, side] = join.least_sides();
            let lies_in = |rel: Rel| rel.relids().overlaps(side) && !rel.relids().overlaps(needs);
            lies_in(left) || lies_in(right)
        };
        let is_inner = !self.planner.special_joins().iter().any(is_made_here);
        is_inner.then(|| self.estimator.adjust(&Join::inner(joined, [left, right])))
    }
}

fn has_join_clause(rel: Rel<'_>) -> bool {
    !rel.get().joininfo.is_null() || rel.get().has_eclass_joins
}
