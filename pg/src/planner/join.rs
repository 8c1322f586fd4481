//! A join of two given sides, and the estimates that the costs of its paths depend on.

use pgrx::pg_sys::{self, JoinType, NodeTag, Path};

use super::{Clause, Rel, Relids};
use crate::nodes::{self, pointers};

/// The `jointype` of a `SpecialJoinInfo`.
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

/// The two selectivities of a join clause, which `RestrictInfo` caches as `norm_selec` and `outer_selec`.
#[derive(Clone, Copy, Debug)]
pub struct Selectivity {
    /// The fraction of all pairs of rows that pass.
    pub pairs: f64,
    /// In a semi- or anti-join, the fraction of the left side's rows that have a match. In any other join,
    /// the same as `pairs`.
    pub matched: f64,
}

/// A join relation and one pair of sides that it can be made from, with their `SpecialJoinInfo` and restrictlist.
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

    pub(super) fn restrictlist(&self) -> Vec<Clause<'p>> {
        // SAFETY: the list is of clauses.
        unsafe { Clause::list(self.rel.planner, self.all_clauses) }
    }

    /// Splits the restrictlist into the join quals, which decide which rows match, and the pushed-down quals,
    /// which then filter an outer join's result.
    pub fn clauses(&self) -> (Vec<Clause<'p>>, Vec<Clause<'p>>) {
        let is_outer = !matches!(self.kind(), JoinKind::Inner | JoinKind::Semi);
        self.restrictlist()
            .into_iter()
            .partition(|clause| !is_outer || !clause.is_pushed_down(self.rel))
    }

    /// Returns the combined selectivity of some of the join's clauses (`clauselist_selectivity`).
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

    /// Returns the rows that `set_joinrel_size_estimates` would give the join if its sides had `side_rows`,
    /// with `adjustments` applied. The relations are left unchanged.
    pub fn rows_from(&self, side_rows: [f64; 2], adjustments: &Adjustments<'p>) -> f64 {
        let _applied = adjustments.apply();
        let [left, right] = self.sides.map(Rel::raw);
        let (rel, mut info) = (self.rel.raw(), self.info);
        // SAFETY: the row estimates are put back at once. After an error, the planner's state is dropped.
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

    /// Returns those of one side's `cheapest_parameterized_paths` that take all their parameters from the
    /// other side. There are none unless the side is a base relation.
    pub fn parameterized_paths(&self, side: usize) -> Vec<ParameterizedPath<'p>> {
        let (rel, other) = (self.sides[side], self.sides[1 - side]);
        let parameterized = |path: *mut Path| {
            // SAFETY: the path is live, and so is its `ppi_clauses`.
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
        unsafe {
            pointers(rel.get().cheapest_parameterized_paths).filter_map(parameterized).collect()
        }
    }
}

/// A parameterized path of a base relation, with estimates that the caller may change.
pub struct ParameterizedPath<'p> {
    rel: Rel<'p>,
    path: *mut Path,
    /// `ppi_req_outer`: the relations that supply the parameters.
    pub required: Relids<'p>,
    /// `ppi_clauses`: the join clauses that the path applies.
    pub clauses: Vec<Clause<'p>>,
    /// The estimated rows of one look-up.
    pub rows: f64,
    /// The factor by which the path's run cost is multiplied.
    pub cost_factor: f64,
}

impl<'p> ParameterizedPath<'p> {
    /// Returns a copy of the path with `rows` and `cost_factor` applied. Other joins' paths refer to the
    /// original, which must not change. A path that is not an index scan, a bitmap scan or an append is
    /// returned as it is.
    fn adjusted_path(&self) -> *mut Path {
        // SAFETY: a path's tag gives its size. The copy is shallow, as the planner's own copies of paths are.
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

/// The estimates that replace the planner's while it makes the paths for one pair of sides.
#[derive(Default)]
pub struct Adjustments<'p> {
    pub clauses: Vec<(Clause<'p>, Selectivity)>,
    pub paths: Vec<ParameterizedPath<'p>>,
    /// Whether so few look-ups repeat a key that a Memoize node would not pay. Only `Search::run_by_levels`
    /// heeds this.
    pub has_no_repeats: bool,
}

/// A guard that restores the planner's own estimates when it is dropped.
#[must_use]
pub(super) struct Applied<'p> {
    clauses: Vec<(Clause<'p>, Selectivity)>,
    lists: Vec<(Rel<'p>, *mut pg_sys::List)>,
}

impl<'p> Adjustments<'p> {
    pub(super) fn apply(&self) -> Applied<'p> {
        let mut applied = Applied { clauses: Vec::new(), lists: Vec::new() };
        for &(clause, selectivity) in &self.clauses {
            applied.clauses.push((clause, replace_cached_selectivity(clause, selectivity)));
        }
        for parameterized in &self.paths {
            // SAFETY: the list is of paths, and is replaced by a new one.
            unsafe {
                let list = &mut (*parameterized.rel.raw()).cheapest_parameterized_paths;
                let paths = pointers::<Path>(*list).map(|it| {
                    if it == parameterized.path { parameterized.adjusted_path() } else { it }
                });
                let new = nodes::list(paths);
                applied.lists.push((parameterized.rel, std::mem::replace(list, new)));
            }
        }
        applied
    }
}

/// Overwrites a clause's `norm_selec` and `outer_selec`, and returns their old values. `clause_selectivity`
/// uses these cached values whenever it can.
fn replace_cached_selectivity(clause: Clause<'_>, new: Selectivity) -> Selectivity {
    // SAFETY: the clause is live, and these fields are caches.
    let clause = unsafe { &mut *clause.raw() };
    Selectivity {
        pairs: std::mem::replace(&mut clause.norm_selec, new.pairs.min(1.0)),
        matched: std::mem::replace(&mut clause.outer_selec, new.matched.min(1.0)),
    }
}

impl Drop for Applied<'_> {
    fn drop(&mut self) {
        self.clauses
            .drain(..)
            .rev()
            .for_each(|(clause, old)| _ = replace_cached_selectivity(clause, old));
        for (rel, old) in self.lists.drain(..).rev() {
            // SAFETY: the relation is live, and this is the list that it had.
            unsafe { (*rel.raw()).cheapest_parameterized_paths = old }
        }
    }
}
