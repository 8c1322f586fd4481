//! Our `set_join_pathlist_hook`, which PostgreSQL calls when it has made a join's paths from an outer and an
//! inner side.

use std::cell::{Cell, RefCell};
use std::ptr::{null, null_mut};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, JoinPathExtraData, JoinType, PlannerInfo, RelOptInfo};

use super::{Estimator, JoinPair, RelPaths};
use crate::backend::bridge::{guard, protect};
use crate::planner::overrides::Override;
use crate::planner::path::DetachedPaths;
use crate::planner::{Join, Planner, Rel};

/// The arguments of one call of the hook: a legal way to make a join, for which paths can be made again later.
#[derive(Clone, Copy)]
pub(super) struct JoinOffer<'p> {
    pub rel: Rel<'p>,
    pub outer: Rel<'p>,
    pub inner: Rel<'p>,
    pub join_type: JoinType::Type,
    info: pg_sys::SpecialJoinInfo,
    extra: JoinPathExtraData,
}

/// A callback for each offer at one query level. It returns whether to call other extensions' hooks too.
struct Listener<'a, 'p>(Planner<'p>, &'a dyn Fn(JoinOffer<'p>) -> bool);

thread_local! {
    /// The current `Listener`, or null. Making an estimate may plan a nested query, which has its own listener.
    static LISTENER: Cell<*const ()> = const { Cell::new(null()) };
}

static PREVIOUS: OnceLock<pg_sys::set_join_pathlist_hook_type> = OnceLock::new();

pub(super) fn install() {
    // SAFETY: a backend has one thread, and the library is initialised once.
    unsafe {
        PREVIOUS.get_or_init(|| pg_sys::set_join_pathlist_hook);
        pg_sys::set_join_pathlist_hook = Some(join_paths);
    }
}

/// Whether no other extension has installed its hook after ours. Such a hook would see our half-made paths.
pub(super) fn is_outermost() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::set_join_pathlist_hook }
        .is_some_and(|hook| hook as *const () == join_paths as *const ())
}

#[inline(never)]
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
        let listener = LISTENER.get().cast::<Listener>().as_ref().filter(|it| it.0.raw() == root);
        let passes_on = listener.is_none_or(|&Listener(planner, listen)| {
            guard(|| {
                let [rel, outer, inner] = [rel, outer, inner]
                    .map(|it| Rel::new(planner, it).expect("the hook is given relations"));
                let (info, extra) = (*(*extra).sjinfo, *extra);
                Ok(listen(JoinOffer { rel, outer, inner, join_type, info, extra }))
            })
        });
        if let Some(previous) = PREVIOUS.wait().filter(|_| passes_on) {
            previous(root, rel, outer, inner, join_type, extra);
        }
    }
}

/// Runs `work` with `listen` as the current listener.
fn listening<'p, R>(
    planner: Planner<'p>,
    listen: &dyn Fn(JoinOffer<'p>) -> bool,
    work: impl FnOnce() -> R,
) -> R {
    let listener = Listener(planner, listen);
    // SAFETY: the variable lasts as long as the thread, and is put back before the listener goes.
    let _current =
        unsafe { Override::new(LISTENER.with(Cell::as_ptr), std::ptr::from_ref(&listener).cast()) };
    work()
}

/// Runs `work`, and returns the offers that it causes. Other extensions' hooks are not called for them.
pub(super) fn offers<'p>(planner: Planner<'p>, work: impl FnOnce()) -> Vec<JoinOffer<'p>> {
    let offers = RefCell::new(Vec::new());
    let keep = |offer| {
        offers.borrow_mut().push(offer);
        false
    };
    listening(planner, &keep, work);
    offers.into_inner()
}

/// Runs `work` with the estimator's row estimates, if there is an estimator. PostgreSQL sizes a join when it
/// first builds the relation, makes the first paths, and only then calls the hook. So those paths have to be
/// made again.
pub(super) fn resizing<'p, R>(
    planner: Planner<'p>,
    estimator: Option<&dyn Estimator<'p>>,
    work: impl FnOnce() -> R,
) -> R {
    let Some(estimator) = estimator else { return work() };
    let resize = |offer: JoinOffer<'p>| {
        let (rel, join) = (offer.rel, offer.join());
        // A foreign server is asked for its path only once, so that path can't be made again.
        let is_plain = rel.get().reloptkind == pg_sys::RelOptKind::RELOPT_JOINREL
            && rel.get().fdwroutine.is_null();
        if !is_plain || !offer.resize(estimator.rows(&join)) {
            return true;
        }
        let _applied = estimator.adjust(&join).apply();
        listening(planner, &|_| true, || offer.add_paths());
        false
    };
    listening(planner, &resize, work)
}

impl<'p> JoinOffer<'p> {
    /// Returns the offer as a [`Join`]. Only the first offer for a pair has its sides in the order that
    /// `Join` needs.
    pub(super) fn join(&self) -> Join<'p> {
        let (sides, all_clauses) = ([self.outer, self.inner], self.extra.restrictlist);
        Join { rel: self.rel, sides, info: self.info, all_clauses }
    }

    /// Lends the paths of the join and its sides to `judge`.
    pub(super) fn show<R>(&self, judge: impl FnOnce(&JoinPair) -> R) -> R {
        judge(&JoinPair {
            join: RelPaths(self.rel),
            outer: RelPaths(self.outer),
            inner: RelPaths(self.inner),
        })
    }

    /// Sets the join's row estimate and, if that changes it, discards the join's paths. Returns whether it changed.
    pub(super) fn resize(&self, rows: f64) -> bool {
        let rel = self.rel.raw();
        // SAFETY: the join is being made, so nothing is built on its paths, and callers make new ones.
        unsafe {
            let rows = pg!(clamp_row_est(rows));
            let is_changed = rows != (*rel).rows;
            if is_changed {
                ((*rel).rows, (*rel).ppilist) = (rows, null_mut());
                DetachedPaths::take(rel);
            }
            is_changed
        }
    }

    /// Calls `add_paths_to_joinrel`, which in turn calls our hook and so the current listener.
    pub(super) fn add_paths(&self) {
        let Self { rel, outer, inner, join_type, mut info, extra } = *self;
        let (root, clauses) = (rel.planner.raw(), extra.restrictlist);
        // SAFETY: PostgreSQL has already called the function with these arguments.
        unsafe {
            let [rel, outer, inner] = [rel, outer, inner].map(Rel::raw);
            pg!(add_paths_to_joinrel(root, rel, outer, inner, join_type, &mut info, clauses));
        }
    }

    /// Returns the paths that `add_paths_to_joinrel` makes under the current GUCs, kept apart from the join's
    /// other paths.
    pub(super) fn paths_apart(&self) -> DetachedPaths {
        let make = || listening(self.rel.planner, &|_| false, || self.add_paths());
        // SAFETY: the join is live.
        unsafe { DetachedPaths::made_by(self.rel.raw(), make) }
    }

    /// Calls the previous hook, so that other extensions can add their paths. Like PostgreSQL 15 and 16, it
    /// skips a join that has a pseudoconstant clause.
    pub(super) fn call_previous_hook(&self) {
        let Self { rel, outer, inner, join_type, mut info, extra } = *self;
        let Some(previous) = PREVIOUS.wait() else { return };
        if self.join().restrictlist().iter().any(|clause| clause.is_pseudoconstant()) {
            return;
        }
        let (root, mut extra) =
            (rel.planner.raw(), JoinPathExtraData { sjinfo: &mut info, ..extra });
        let [rel, outer, inner] = [rel, outer, inner].map(Rel::raw);
        // SAFETY: these are the arguments with which our own hook was called.
        unsafe { protect(|| previous(root, rel, outer, inner, join_type, &mut extra)) }
    }
}
