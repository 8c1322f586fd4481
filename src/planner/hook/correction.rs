//! Lowering the selectivity of one equi-join.

use pgrx::pg_sys::{self, JoinType, Oid, RestrictInfo, SpecialJoinInfo};

use super::equality;
use super::key::Key;
use crate::error::Result;
use crate::pg::nodes::pointers;
use crate::planner::cache;
use crate::planner::catalog::Catalog;
use crate::planner::join::Join;

/// A factor above this isn't worth changing a plan for.
const WEAKEST_FACTOR: f64 = 0.8;

pub(super) struct Correction {
    keys: [Key; 2],
    join: Join,
    /// The clause, unless it has to be derived from an equivalence class.
    clause: Option<*mut RestrictInfo>,
    /// What the part of the selectivity that rests on containment is multiplied by.
    pub(super) factor: f64,
}

impl Correction {
    pub(super) fn of(
        catalog: Catalog,
        keys: [&Key; 2],
        collation: Oid,
        clause: Option<*mut RestrictInfo>,
    ) -> Result<Option<Self>> {
        let [a, b] = keys;
        if a.relation == b.relation
            || a.entry.column == b.entry.column
            || a.entry.family != b.entry.family
        {
            return Ok(None);
        }
        let join = cache::join(catalog, [a.entry.column, b.entry.column])?;
        let correct = |join: Join| {
            let containment = Some(join.containment()).filter(|&share| share < WEAKEST_FACTOR)?;
            // Every row that has changed since the scan may have joined the overlap.
            let factor = containment + a.drift(collation)? + b.drift(collation)?;
            (factor < WEAKEST_FACTOR).then(|| Self {
                keys: keys.map(Key::clone),
                join,
                clause,
                factor,
            })
        };
        Ok(join.and_then(correct))
    }

    pub(super) fn joins_same_relations(&self, other: &Self) -> bool {
        self.keys.iter().all(|key| other.keys.iter().any(|theirs| key.relation == theirs.relation))
    }

    pub(super) fn joins_same_columns(&self, other: &Self) -> bool {
        self.keys.iter().all(|key| other.keys.iter().any(|theirs| key.is_same_as(theirs)))
    }

    /// A clause that matches a foreign key keeps PostgreSQL's estimate, which doesn't use these.
    pub(super) fn apply(&self) {
        let clauses = self.clause.map_or_else(|| self.derived_clauses(), |clause| vec![clause]);
        let Some(&first) = clauses.first() else { return };
        let [a, b] = self.keys.each_ref().map(Key::relation_set);
        let mut inner_join = SpecialJoinInfo {
            type_: pg_sys::NodeTag::T_SpecialJoinInfo,
            min_lefthand: a,
            min_righthand: b,
            syn_lefthand: a,
            syn_righthand: b,
            jointype: JoinType::JOIN_INNER,
            ..Default::default()
        };
        let Some(inner) = self.selectivity(first, &mut inner_join, None) else { return };
        // Left and full joins start from an inner join's selectivity. Semi- and anti-joins have
        // their own, which can be had now only if their inner side is a single table.
        let outer = match self.semi_joins().as_slice() {
            [] => Some(inner),
            // SAFETY: the join lives until planning ends.
            &[(join, inner_side)]
                if unsafe { pg_sys::bms_equal((*join).min_righthand, [a, b][inner_side]) } =>
            {
                self.selectivity(first, join, Some(1 - inner_side))
            }
            _ => None,
        };
        for clause in clauses {
            // SAFETY: the clause lives until planning ends, and these fields are caches.
            unsafe {
                (*clause).norm_selec = inner;
                (*clause).outer_selec = outer.unwrap_or((*clause).outer_selec);
            }
        }
    }

    /// PostgreSQL's estimate for a clause in a join, corrected.
    fn selectivity(
        &self,
        clause: *mut RestrictInfo,
        join: *mut SpecialJoinInfo,
        outer_side: Option<usize>,
    ) -> Option<f64> {
        // SAFETY: the clause and the join are live.
        let assumed = unsafe {
            let (operator, _) = equality(clause)?;
            if pg_sys::get_oprjoin(operator.opno) != pg_sys::F_EQJOINSEL.into() {
                return None;
            }
            let root = self.keys[0].planner.0;
            pg_sys::join_selectivity(
                root,
                operator.opno,
                operator.args,
                operator.inputcollid,
                (*join).jointype,
                join,
            )
        };
        let known = self.join.known_selectivity(outer_side).min(assumed);
        Some(known + (assumed - known) * self.factor)
    }

    /// The class's clauses for the two keys, either way round. The planner keeps them, and finds
    /// them again when it joins the relations.
    fn derived_clauses(&self) -> Vec<*mut RestrictInfo> {
        let [a, b] = &self.keys;
        let derive = |(outer, inner): (&Key, &Key)| {
            // SAFETY: both relations are the planner's, and the result is a list of clauses.
            unsafe {
                let both = pg_sys::bms_union(outer.relation_set(), inner.relation_set());
                pointers::<RestrictInfo>(pg_sys::generate_join_implied_equalities(
                    a.planner.0,
                    both,
                    outer.relation_set(),
                    inner.relation,
                    #[cfg(not(feature = "pg15"))]
                    std::ptr::null_mut(),
                ))
            }
        };
        // SAFETY: the clauses and their operands are live.
        let is_ours = |&clause: &*mut RestrictInfo| unsafe {
            equality(clause).is_some_and(|(_, [x, y])| a.is(x) && b.is(y) || a.is(y) && b.is(x))
        };
        [(a, b), (b, a)].into_iter().flat_map(derive).filter(is_ours).collect()
    }

    /// The semi- and anti-joins that have one key on their inner side, and which key that is.
    fn semi_joins(&self) -> Vec<(*mut SpecialJoinInfo, usize)> {
        // SAFETY: the list holds the query's live special joins.
        unsafe {
            let is_inside = |join: *mut SpecialJoinInfo, key: &Key| {
                pg_sys::bms_is_member(key.relation_index() as i32, (*join).syn_righthand)
            };
            pointers::<SpecialJoinInfo>((*self.keys[0].planner.0).join_info_list)
                .filter(|&join| {
                    matches!((*join).jointype, JoinType::JOIN_SEMI | JoinType::JOIN_ANTI)
                })
                .filter_map(|join| match self.keys.each_ref().map(|key| is_inside(join, key)) {
                    [true, false] => Some((join, 0)),
                    [false, true] => Some((join, 1)),
                    _ => None,
                })
                .collect()
        }
    }
}
