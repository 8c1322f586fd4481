//! Joins above a partial aggregate, which join one table's partial groups, instead of its rows, to the other
//! tables.
//!
//! The joins are taken from one of the planner's own paths, in the same order. So they are legal, and each
//! has all its quals. Each becomes a hash join with the partial groups on the outer side, which therefore
//! needs no pathkeys and no parameters.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, JoinPath, JoinType, List, NodeTag, RestrictInfo};

use super::{Clause, Grouping, Path, Rel, Relids};
use crate::nodes::{Expr, list, pointers};

/// A hash join above the partial aggregate, whose outer side includes the aggregated table.
#[derive(Clone)]
pub struct LateJoin<'p> {
    /// Whether PostgreSQL's cheapest path has the same hash join, with the table on the outer side.
    is_as_planned: bool,
    joinrel: Rel<'p>,
    kind: JoinType::Type,
    inner: *mut pg_sys::Path,
    clauses: Vec<Clause<'p>>,
    hash_clauses: *mut List,
}

impl<'p> LateJoin<'p> {
    pub fn quals(&self) -> impl Iterator<Item = Expr<'p>> {
        self.clauses.iter().map(|clause| clause.expr())
    }
}

impl<'p> Grouping<'p> {
    /// Returns the joins that lead from one table to the whole input, lowest first, from the first path in
    /// which all can be hash joins and none has the table on its nullable side. Returns `None` if there is no
    /// such path, if the query has lateral references, or if a `PlaceHolderVar` is evaluated at the table.
    pub fn joins_from(&self, table: Rel<'p>) -> Option<Vec<LateJoin<'p>>> {
        let root = self.planner.get();
        // SAFETY: the lists are of placeholders and of paths, and a backend has one thread.
        unsafe {
            let mut placeholders = pointers::<pg_sys::PlaceHolderInfo>(root.placeholder_list);
            if root.hasLateralRTEs
                || placeholders.any(|it| Relids::new((*it).ph_eval_at).contains(table.relid()))
                || !pg_sys::enable_hashjoin
            {
                return None;
            }
            pointers(self.input.get().pathlist).find_map(|path| {
                let mut joins = joins_in(Path::new(self.planner, path), table)?;
                let is_cheapest = path == self.input.get().cheapest_total_path;
                joins.iter_mut().for_each(|join| join.is_as_planned &= is_cheapest);
                Some(joins)
            })
        }
    }

    /// Whether PostgreSQL's cheapest path would pass all of the table's rows through the same joins.
    pub fn joins_are_as_planned(&self) -> bool {
        self.joins.iter().all(|join| join.is_as_planned)
    }

    /// Whether each late join builds its hash table before it asks for a row of an outer side with this
    /// startup cost. `ExecHashJoin` then skips the outer side if the hash table is empty. Left and anti-joins
    /// read all of it anyway.
    pub fn hashes_before(&self, startup_cost: f64) -> bool {
        self.joins.iter().all(|join| {
            // SAFETY: the inner path belongs to a finished relation.
            let inner_cost = unsafe { (*join.inner).total_cost };
            [JoinType::JOIN_LEFT, JoinType::JOIN_ANTI].contains(&join.kind)
                || inner_cost < startup_cost
        })
    }

    /// Returns an upper bound on the columns that any late join outputs beside the table's keys and
    /// transition states.
    pub fn joined_columns(&self) -> usize {
        // SAFETY: a relation has a target, which has a list.
        let columns =
            |it: &LateJoin| unsafe { pointers::<()>((*it.joinrel.get().reltarget).exprs).count() };
        self.joins.iter().map(columns).max().unwrap_or(0)
    }

    /// Builds the hash joins above `path`, and returns a path of the query's keys and the transition states.
    ///
    /// # Safety
    /// `path` must return the table's keys and the aggregates' transition states.
    pub(super) unsafe fn join_states(&self, mut path: *mut pg_sys::Path) -> *mut pg_sys::Path {
        let (root, memory) = (self.planner.raw(), self.planner.memory);
        // SAFETY: each join is built on live paths, which give what its clauses and outputs need.
        unsafe {
            let groups_per_row = (*path).rows / self.table.rows();
            for join in &self.joins {
                let mut keys = self.keys.clone();
                if join.joinrel != self.input {
                    let needed =
                        Expr::all((*join.joinrel.get().reltarget).exprs, memory).into_iter();
                    let is_ours =
                        |it: &Expr| it.var().is_some_and(|it| it.varno == self.table.relid());
                    keys = self.scanned_keys().to_vec();
                    keys.extend(needed.filter(|it| !is_ours(it)).map(|it| (it, 0)));
                }
                // A join path takes its rows and its target from its relation, so it is given a changed copy.
                let joinrel = memory.keep(*join.joinrel.get());
                joinrel.rows = pg!(clamp_row_est(joinrel.rows * groups_per_row));
                joinrel.reltarget = self.partial_target(&keys);

                let clauses = Clause::to_list(&join.clauses);
                let semifactors =
                    pg_sys::SemiAntiJoinFactors { outer_match_frac: 1.0, match_count: 1.0 };
                let extra = &mut pg_sys::JoinPathExtraData {
                    restrictlist: clauses,
                    semifactors,
                    ..Default::default()
                };
                let LateJoin { kind, inner, hash_clauses, .. } = *join;
                let costs = &mut Default::default();
                pg!(initial_cost_hashjoin(
                    root,
                    costs,
                    kind,
                    hash_clauses,
                    path,
                    inner,
                    extra,
                    false
                ));
                let none = null_mut();
                path = pg!(create_hashjoin_path(
                    root,
                    joinrel,
                    kind,
                    costs,
                    extra,
                    path,
                    inner,
                    false,
                    clauses,
                    none,
                    hash_clauses,
                ))
                .cast();
            }
        }
        path
    }
}

/// Returns the joins between `table` and the top of `path`, lowest first, if all can be late joins.
fn joins_in<'p>(mut path: Path<'p>, table: Rel<'p>) -> Option<Vec<LateJoin<'p>>> {
    use NodeTag::*;
    let mut joins = Vec::new();
    while path.rel() != table {
        // SAFETY: a path's tag gives its type.
        path = match unsafe { (*path.raw()).type_ } {
            _ if path.is_parameterized() => return None,
            T_NestPath | T_HashPath | T_MergePath => {
                // SAFETY: each of these three structs begins with a `JoinPath`.
                let (join, ours) = unsafe { late_join(path, &*path.raw().cast(), table)? };
                joins.insert(0, join);
                ours
            }
            T_ProjectionPath
            | T_GatherPath
            | T_GatherMergePath
            | T_SortPath
            | T_IncrementalSortPath
            | T_MaterialPath => *path.inputs().first()?,
            _ => return None,
        };
    }
    Some(joins)
}

/// Converts a join path to a late join, and returns it with the subpath that includes the table.
///
/// # Safety
/// `join` must be the same node as `path`.
unsafe fn late_join<'p>(
    path: Path<'p>,
    join: &JoinPath,
    table: Rel<'p>,
) -> Option<(LateJoin<'p>, Path<'p>)> {
    let planner = table.planner;
    // SAFETY: the sides are live paths, and the lists are of clauses.
    unsafe {
        let [outer, inner] =
            [join.outerjoinpath, join.innerjoinpath].map(|it| Path::new(planner, it));
        let is_outer = outer.rel().relids().contains(table.relid());
        let kind = match (join.jointype, is_outer) {
            (JoinType::JOIN_INNER, _) => JoinType::JOIN_INNER,
            (kind @ (JoinType::JOIN_LEFT | JoinType::JOIN_SEMI | JoinType::JOIN_ANTI), true) => {
                kind
            }
            (JoinType::JOIN_RIGHT, false) => JoinType::JOIN_LEFT,
            #[cfg(not(feature = "pg15"))]
            (JoinType::JOIN_RIGHT_ANTI, false) => JoinType::JOIN_ANTI,
            #[cfg(feature = "pg18")]
            (JoinType::JOIN_RIGHT_SEMI, false) => JoinType::JOIN_SEMI,
            _ => return None,
        };
        // A nested loop's `joinrestrictinfo` lacks the clauses that its parameterized inner side applies.
        let mut clauses = Clause::list(planner, join.joinrestrictinfo);
        if let Some(lookup) = (*inner.raw()).param_info.as_ref() {
            let moved = Some(lookup.ppi_clauses).filter(|it| !it.is_null())?;
            clauses.extend(Clause::list(planner, moved));
        }
        let (ours, other) = if is_outer { (outer, inner) } else { (inner, outer) };
        // An inner join to a `UniquePath` implements a semi-join, so that path must be kept.
        let inner = match (*other.raw()).type_ {
            NodeTag::T_UniquePath => other.raw(),
            _ => other.rel().get().cheapest_total_path,
        };
        let is_hashed = |clause: &&Clause| {
            (kind != JoinType::JOIN_LEFT && kind != JoinType::JOIN_ANTI
                || !clause.is_pushed_down(path.rel()))
                && can_hash(&*clause.raw(), ours.rel(), other.rel())
        };
        let hash_clauses = list(clauses.iter().filter(is_hashed).map(|clause| clause.raw()));
        let is_possible = !hash_clauses.is_null() && inner.as_ref()?.param_info.is_null();
        // A parallel hash join reads a table by a partial path, where we use the table's cheapest whole one.
        let has_same_inner = inner == other.raw() || other.is_partial() && other.rel().is_base();
        let is_as_planned =
            is_outer && (*path.raw()).type_ == NodeTag::T_HashPath && has_same_inner;
        is_possible.then_some((
            LateJoin { is_as_planned, joinrel: path.rel(), kind, inner, clauses, hash_clauses },
            ours,
        ))
    }
}

/// Whether a clause can be a hash clause between these two sides, by the rule of `hash_inner_and_outer`.
fn can_hash(clause: &RestrictInfo, outer: Rel, inner: Rel) -> bool {
    let is_in = |side, rel: Rel| Relids::new(side).is_subset(rel.relids());
    let (left, right, operator) =
        (clause.left_relids, clause.right_relids, clause.hashjoinoperator);
    // SAFETY: `get_commutator` accepts any OID.
    let commutes = || unsafe { pg!(get_commutator(operator)) } != pg_sys::Oid::INVALID;
    clause.can_join
        && operator != pg_sys::Oid::INVALID
        && (is_in(left, outer) && is_in(right, inner)
            || is_in(left, inner) && is_in(right, outer) && commutes())
}
