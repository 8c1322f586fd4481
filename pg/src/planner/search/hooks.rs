//! The hook that PostgreSQL calls when it has made paths for a join from an outer and an inner side.

use std::cell::{Cell, RefCell};
use std::ptr::{null, null_mut};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, JoinPathExtraData, JoinType, PlannerInfo, RelOptInfo};

use super::{Estimator, JoinPair, RelPaths};
use crate::backend::bridge::{guard, protect};
use crate::planner::overrides::Override;
use crate::planner::path::DetachedPaths;
use crate::planner::{Join, Planner, Rel};

/// One way of making a join that PostgreSQL has found to be legal.
#[derive(Clone, Copy)]
pub(super) struct JoinOffer<'p> {
    pub rel: Rel<'p>,
    pub outer: Rel<'p>,
    pub inner: Rel<'p>,
    pub join_type: JoinType::Type,
    info: pg_sys::SpecialJoinInfo,
    extra: JoinPathExtraData,
}

/// Is shown each offer at one query level, and says whether the hooks of other extensions are to see it.
struct Listener<'a, 'p>(Planner<'p>, &'a dyn Fn(JoinOffer<'p>) -> bool);

thread_local! {
    /// Null, or the listener. An estimate may plan a query of its own, which has another.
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

/// If another extension has put its hook around ours, it would be shown paths that are only half made.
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

/// The offers that come of `work`, which no other extension sees.
pub(super) fn offers<'p>(planner: Planner<'p>, work: impl FnOnce()) -> Vec<JoinOffer<'p>> {
    let offers = RefCell::new(Vec::new());
    let keep = |offer| {
        offers.borrow_mut().push(offer);
        false
    };
    listening(planner, &keep, work);
    offers.into_inner()
}

/// Does `work` with an estimator's rows, if there is one. PostgreSQL sizes a join when it first meets it,
/// makes its first paths, and only then calls the hook. So those paths have to be made again.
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
    /// Of the offers for two sides, the first has them in the order that a [`Join`] needs.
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

    /// Unless the join has these rows already, it gets them and loses its paths. Returns whether it did.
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

    /// Has PostgreSQL make its paths, and show them to the current listener.
    pub(super) fn add_paths(&self) {
        let Self { rel, outer, inner, join_type, mut info, extra } = *self;
        let (root, clauses) = (rel.planner.raw(), extra.restrictlist);
        // SAFETY: PostgreSQL has made this very call before.
        unsafe {
            let [rel, outer, inner] = [rel, outer, inner].map(Rel::raw);
            pg!(add_paths_to_joinrel(root, rel, outer, inner, join_type, &mut info, clauses));
        }
    }

    /// The paths that PostgreSQL makes with its switches as they are now, apart from the join's others.
    pub(super) fn paths_apart(&self) -> DetachedPaths {
        let make = || listening(self.rel.planner, &|_| false, || self.add_paths());
        // SAFETY: the join is live.
        unsafe { DetachedPaths::made_by(self.rel.raw(), make) }
    }

    /// Lets other extensions add their paths, under the condition on which PostgreSQL does.
    pub(super) fn show_to_others(&self) {
        let Self { rel, outer, inner, join_type, mut info, extra } = *self;
        let Some(previous) = PREVIOUS.wait() else { return };
        if self.join().every_clause().iter().any(|clause| clause.is_pseudoconstant()) {
            return;
        }
        let (root, mut extra) =
            (rel.planner.raw(), JoinPathExtraData { sjinfo: &mut info, ..extra });
        let [rel, outer, inner] = [rel, outer, inner].map(Rel::raw);
        // SAFETY: these are the arguments with which our own hook was called.
        unsafe { protect(|| previous(root, rel, outer, inner, join_type, &mut extra)) }
    }
}
