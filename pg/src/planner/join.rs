//! One way of making a join from two sides, and the figures that its paths' costs rest on.

use pgrx::pg_sys::{self, JoinType, NodeTag, Path};

use super::{Clause, Rel, Relids};
use crate::nodes::{self, pointers};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
}

impl JoinKind {
    pub(super) fn of(join_type: JoinType::Type) -> Self {
        match join_type {
            JoinType::JOIN_LEFT => Self::Left,
            JoinType::JOIN_FULL => Self::Full,
            JoinType::JOIN_SEMI => Self::Semi,
            JoinType::JOIN_ANTI => Self::Anti,
            _ => Self::Inner,
        }
    }
}

/// What a join clause lets through.
#[derive(Clone, Copy, Debug)]
pub struct Selectivity {
    /// The share of all pairs of rows.
    pub pairs: f64,
    /// In a semi- or anti-join, the share of the left side's rows that have a match. In any other
    /// join, the same as `pairs`.
    pub matched: f64,
}

pub struct Join<'p> {
    pub rel: Rel<'p>,
    /// The side whose rows a left, semi- or anti-join keeps, and then the other.
    pub sides: [Rel<'p>; 2],
    pub(super) info: pg_sys::SpecialJoinInfo,
    pub(super) all_clauses: *mut pg_sys::List,
}

impl<'p> Join<'p> {
    pub fn kind(&self) -> JoinKind {
        JoinKind::of(self.info.jointype)
    }

    pub fn clause_count(&self) -> usize {
        // SAFETY: an empty list is null.
        unsafe { self.all_clauses.as_ref() }.map_or(0, |list| list.length as usize)
    }

    pub(super) fn every_clause(&self) -> Vec<Clause<'p>> {
        // SAFETY: the list is of clauses.
        unsafe { Clause::list(self.rel.planner, self.all_clauses) }
    }

    /// The clauses that decide which rows match, and those that then filter an outer join's rows.
    pub fn clauses(&self) -> (Vec<Clause<'p>>, Vec<Clause<'p>>) {
        let is_outer = !matches!(self.kind(), JoinKind::Inner | JoinKind::Semi);
        self.every_clause()
            .into_iter()
            .partition(|clause| !is_outer || !clause.is_applied_after(self.rel))
    }

    /// PostgreSQL's estimate for some of the clauses together.
    pub fn selectivity(&self, clauses: &[Clause<'p>]) -> Selectivity {
        if clauses.is_empty() {
            return Selectivity { pairs: 1.0, matched: 1.0 };
        }
        let estimate = |jointype| {
            let (root, mut info) =
                (self.rel.planner.raw(), pg_sys::SpecialJoinInfo { jointype, ..self.info });
            // SAFETY: the clauses are of this join.
            unsafe {
                pg!(clauselist_selectivity(root, Clause::to_list(clauses), 0, jointype, &mut info,))
            }
        };
        let pairs = estimate(JoinType::JOIN_INNER);
        Selectivity {
            pairs,
            matched: if self.kind() == JoinKind::Inner {
                pairs
            } else {
                estimate(self.info.jointype)
            },
        }
    }

    /// PostgreSQL's estimate of the join's rows, were its sides to have these.
    pub fn rows_from(&self, side_rows: [f64; 2], adjustments: &Adjustments<'p>) -> f64 {
        let _applied = adjustments.apply();
        let [left, right] = self.sides.map(Rel::raw);
        let (rel, mut info) = (self.rel.raw(), self.info);
        // SAFETY: the figures are put back at once. After an error, the planner's state is dropped.
        unsafe {
            let before = [(*rel).rows, (*left).rows, (*right).rows];
            [(*left).rows, (*right).rows] = side_rows;
            pg!(set_joinrel_size_estimates(
                self.rel.planner.raw(),
                rel,
                left,
                right,
                &mut info,
                self.all_clauses,
            ));
            let rows = (*rel).rows;
            [(*rel).rows, (*left).rows, (*right).rows] = before;
            rows
        }
    }

    /// The paths by which a nested loop could look up one side's rows for each row of the other.
    pub fn parameterized_paths(&self, side: usize) -> Vec<ParameterizedPath<'p>> {
        let (rel, other) = (self.sides[side], self.sides[1 - side]);
        let probe = |path: *mut Path| {
            // SAFETY: the path is live, and so is the list of clauses that its parameters serve.
            unsafe {
                let parameters = (*path).param_info.as_ref().filter(|_| rel.is_base())?;
                let required = Relids::new(parameters.ppi_req_outer);
                required.is_subset(other.relids()).then(|| {
                    let clauses = Clause::list(rel.planner, parameters.ppi_clauses);
                    ParameterizedPath {
                        rel,
                        path,
                        required,
                        clauses,
                        rows: (*path).rows,
                        cost_factor: 1.0,
                    }
                })
            }
        };
        // SAFETY: the list is of paths.
        unsafe { pointers(rel.get().cheapest_parameterized_paths).filter_map(probe).collect() }
    }
}

/// A parameterised path for a table.
pub struct ParameterizedPath<'p> {
    rel: Rel<'p>,
    path: *mut Path,
    /// The relations that its parameters come from.
    pub required: Relids<'p>,
    /// The join clauses that it applies.
    pub clauses: Vec<Clause<'p>>,
    /// The rows that one look-up gives.
    pub rows: f64,
    /// What the cost of fetching them is multiplied by.
    pub cost_factor: f64,
}

impl<'p> ParameterizedPath<'p> {
    /// A copy of the path with these figures, since the paths of other joins have its present ones.
    fn adjusted_path(&self) -> *mut Path {
        // SAFETY: a path's tag gives its size. Its parts are shared, as the planner's own copies do.
        unsafe {
            let size = match (*self.path).type_ {
                NodeTag::T_IndexPath => size_of::<pg_sys::IndexPath>(),
                NodeTag::T_BitmapHeapPath => size_of::<pg_sys::BitmapHeapPath>(),
                NodeTag::T_AppendPath => size_of::<pg_sys::AppendPath>(),
                _ => return self.path,
            };
            let copy = pg!(palloc(size)).cast::<Path>();
            copy.cast::<u8>().copy_from_nonoverlapping(self.path.cast(), size);
            let path = &mut *copy;
            path.rows = pg!(clamp_row_est(self.rows));
            path.total_cost =
                path.startup_cost + (path.total_cost - path.startup_cost) * self.cost_factor;
            copy
        }
    }
}

/// What is to be believed while the paths of one join of two sides are costed.
#[derive(Default)]
pub struct Adjustments<'p> {
    pub clauses: Vec<(Clause<'p>, Selectivity)>,
    pub paths: Vec<ParameterizedPath<'p>>,
    /// Whether so few look-ups are for the same key that a cache of them would not pay. Only
    /// `Search::by_levels` heeds this.
    pub has_no_repeats: bool,
}

/// Dropping this puts the planner's own figures back.
#[must_use]
pub(super) struct Applied<'p> {
    clauses: Vec<(Clause<'p>, Selectivity)>,
    lists: Vec<(Rel<'p>, *mut pg_sys::List)>,
}

impl<'p> Adjustments<'p> {
    pub(super) fn apply(&self) -> Applied<'p> {
        let mut applied = Applied { clauses: Vec::new(), lists: Vec::new() };
        for &(clause, selectivity) in &self.clauses {
            applied.clauses.push((clause, replace_cache(clause, selectivity)));
        }
        for probe in &self.paths {
            // SAFETY: the list is of paths, and is replaced by a new one.
            unsafe {
                let list = &mut (*probe.rel.raw()).cheapest_parameterized_paths;
                let paths = pointers::<Path>(*list)
                    .map(|it| if it == probe.path { probe.adjusted_path() } else { it });
                let new = nodes::list(paths);
                applied.lists.push((probe.rel, std::mem::replace(list, new)));
            }
        }
        applied
    }
}

/// The planner keeps a clause's selectivity in the clause, and takes it from there if it can.
fn replace_cache(clause: Clause<'_>, new: Selectivity) -> Selectivity {
    // SAFETY: the clause is live, and these fields are caches.
    let clause = unsafe { &mut *clause.raw() };
    Selectivity {
        pairs: std::mem::replace(&mut clause.norm_selec, new.pairs.min(1.0)),
        matched: std::mem::replace(&mut clause.outer_selec, new.matched.min(1.0)),
    }
}

impl Drop for Applied<'_> {
    fn drop(&mut self) {
        self.clauses.drain(..).rev().for_each(|(clause, old)| _ = replace_cache(clause, old));
        for (rel, old) in self.lists.drain(..).rev() {
            // SAFETY: the relation is live, and this is the list that it had.
            unsafe { (*rel.raw()).cheapest_parameterized_paths = old }
        }
    }
}
