//! Lowering the selectivity of one equi-join.

use pgrx::pg_sys::{self, JoinType, Oid, RestrictInfo, SpecialJoinInfo};

use super::equality;
use super::key::Key;
use crate::error::Result;
use crate::pg::nodes::pointers;
use crate::statistics::cache;
use crate::statistics::catalog::Catalog;
use crate::statistics::overlap::Join;

/// A factor above this isn't worth changing a plan for.
const WEAKEST_FACTOR: f64 = 0.8;

pub(super) struct Correction {
    keys: [Key; 2],
    join: Join,
    /// Whether the clause stands as it was written, or is derived from an equivalence class.
    is_written: bool,
    /// What the part of the selectivity that rests on containment is multiplied by.
    pub(super) factor: f64,
}

impl Correction {
    pub(super) fn of(
        catalog: Catalog,
        keys: [&Key; 2],
        collation: Oid,
        is_written: bool,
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
                is_written,
                factor,
            })
        };
        Ok(join.and_then(correct))
    }

    /// A clause that matches a foreign key keeps PostgreSQL's estimate, which doesn't use these.
    pub(super) fn apply(&self) {
        let clauses = self.equalities();
        // PostgreSQL multiplies the selectivities of a composite key's columns, which go together,
        // so its estimate of such a join is too low already.
        let Some(&first) = clauses.first().filter(|_| clauses.iter().all(|&c| self.is_on_keys(c)))
        else {
            return;
        };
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
        // SAFETY: the join lives until planning ends.
        let is_alone = |join: *mut SpecialJoinInfo, side: usize| unsafe {
            pg_sys::bms_equal((*join).min_righthand, [a, b][side])
        };
        let outer = match self.semi_joins()[..] {
            [] => Some(inner),
            [(join, side)] if is_alone(join, side) => self.selectivity(first, join, Some(1 - side)),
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

    /// All the equalities between the two relations. Those of a class are derived either way
    /// round; the planner keeps them, and finds them again when it joins the relations.
    fn equalities(&self) -> Vec<*mut RestrictInfo> {
        let [a, b] = &self.keys;
        // SAFETY: both relations are the planner's, and the lists are of its clauses.
        unsafe {
            let both = pg_sys::bms_union(a.relation_set(), b.relation_set());
            if self.is_written {
                let is_between = |&clause: &*mut RestrictInfo| {
                    equality(clause).is_some()
                        && pg_sys::bms_is_subset(both, (*clause).clause_relids)
                };
                return pointers((*a.relation).joininfo).filter(is_between).collect();
            }
            let derive = |(outer, inner): (&Key, &Key)| {
                pointers(pg_sys::generate_join_implied_equalities(
                    a.planner.0,
                    both,
                    outer.relation_set(),
                    inner.relation,
                    #[cfg(not(feature = "pg15"))]
                    std::ptr::null_mut(),
                ))
            };
            [(a, b), (b, a)].into_iter().flat_map(derive).collect()
        }
    }

    fn is_on_keys(&self, clause: *mut RestrictInfo) -> bool {
        let [a, b] = &self.keys;
        // SAFETY: the clause and its operands live until planning ends.
        unsafe {
            equality(clause).is_some_and(|(_, [x, y])| a.is(x) && b.is(y) || a.is(y) && b.is(x))
        }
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
