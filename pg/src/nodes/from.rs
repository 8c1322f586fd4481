//! How the rows of one level of a query come about, before it has been planned.

use pgrx::pg_sys::{self, JoinType, Node, TargetEntry};

use super::{Expr, Query, cast, pointers};

/// The relations of a FROM, and the conditions on them.
#[derive(Default)]
pub struct FromClause<'m> {
    /// Each one's place in the range table, and whether it is read with its children.
    pub relations: Vec<(u32, bool)>,
    /// Each with the relation whose rows it matches, if it is that of a left join.
    pub conditions: Vec<(Expr<'m>, Option<u32>)>,
    pub has_outer_join: bool,
}

impl<'m> Query<'m> {
    /// Its FROM and WHERE, if nothing there is lateral or sampled, each outer join is a left join to one
    /// relation, and no set-returning function repeats their rows on the way to a group or an output.
    pub fn from_clause(self) -> Option<FromClause<'m>> {
        if self.raw.hasTargetSRFs || !self.raw.setOperations.is_null() {
            return None;
        }
        let (mut joined, mut waiting) =
            (FromClause::default(), vec![self.raw.jointree.cast::<Node>()]);
        // SAFETY: each kind of node is read as its tag says.
        unsafe {
            while let Some(node) = waiting.pop() {
                let (condition, matched) = if let Some(from) = cast::<pg_sys::FromExpr>(node) {
                    waiting.extend(pointers::<Node>(from.fromlist));
                    (from.quals, None)
                } else if let Some(join) = cast::<pg_sys::JoinExpr>(node) {
                    waiting.extend([join.larg, join.rarg]);
                    match (join.jointype, cast::<pg_sys::RangeTblRef>(join.rarg)) {
                        (JoinType::JOIN_INNER, _) => (join.quals, None),
                        (JoinType::JOIN_LEFT, Some(it)) => (join.quals, Some(it.rtindex as u32)),
                        _ => return None,
                    }
                } else {
                    let place = cast::<pg_sys::RangeTblRef>(node)?.rtindex as usize;
                    let entry = self.entries().nth(place - 1);
                    let entry = entry.filter(|it| !it.lateral && it.tablesample.is_null())?;
                    joined.relations.push((place as u32, entry.inh));
                    continue;
                };
                let conditions = self.expr(condition).map_or_else(Vec::new, Expr::conjuncts);
                joined.conditions.extend(conditions.into_iter().map(|it| (it, matched)));
                joined.has_outer_join |= matched.is_some();
            }
        }
        Some(joined)
    }

    /// Whether it has aggregates, GROUP BY or HAVING.
    pub fn has_grouping(self) -> bool {
        let query = self.raw;
        query.hasAggs
            || !query.groupClause.is_null()
            || !query.groupingSets.is_null()
            || !query.havingQual.is_null()
    }

    /// The keys in which all the rows of each group are equal, by their types' default equality.
    pub fn group_keys(self) -> Vec<Expr<'m>> {
        let pg_sys::Query { groupClause: clauses, targetList: outputs, .. } = *self.raw;
        if !self.raw.groupingSets.is_null() {
            return Vec::new();
        }
        // SAFETY: the list is of clauses, each of which refers to one of the outputs.
        unsafe {
            let key = |clause: *mut pg_sys::SortGroupClause| {
                let key = self.expr(pg!(get_sortgroupclause_expr(clause, outputs)))?;
                (key.of_type().equality() == Some((*clause).eqop)).then_some(key)
            };
            pointers(clauses).filter_map(key).collect()
        }
    }

    /// Its outputs, with what only GROUP BY or ORDER BY needs, and its HAVING.
    pub fn results(self) -> Vec<Expr<'m>> {
        // SAFETY: the list is of target entries.
        let outputs = unsafe { pointers::<TargetEntry>(self.raw.targetList).map(|it| (*it).expr) };
        outputs.filter_map(|it| self.expr(it)).chain(self.expr(self.raw.havingQual)).collect()
    }
}
