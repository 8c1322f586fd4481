//! Reading the join tree, grouping and target list of one query level, before planning.

use pgrx::pg_sys::{self, JoinType, Node, TargetEntry};

use super::{Expr, Query, cast, pointers};

/// A flattened join tree: the relations of a FROM, and the quals of its ON and WHERE clauses.
#[derive(Default)]
pub struct FromClause<'m> {
    /// Each relation's range table index, and its `inh` flag.
    pub relations: Vec<(u32, bool)>,
    /// The quals, split at AND. A left join's qual comes with the range table index of the nullable side.
    pub quals: Vec<(Expr<'m>, Option<u32>)>,
    pub has_outer_join: bool,
}

impl<'m> Query<'m> {
    /// Flattens the join tree. Returns `None` for a set operation, for LATERAL or TABLESAMPLE, for an outer
    /// join other than a left join to one relation, and for a set-returning function in the target list,
    /// which would repeat the joined rows.
    pub fn from_clause(self) -> Option<FromClause<'m>> {
        if self.raw.hasTargetSRFs || !self.raw.setOperations.is_null() {
            return None;
        }
        let (mut flattened, mut waiting) =
            (FromClause::default(), vec![self.raw.jointree.cast::<Node>()]);
        // SAFETY: each kind of node is read as its tag says.
        unsafe {
            while let Some(node) = waiting.pop() {
                let (condition, nullable_side) = if let Some(from) = cast::<pg_sys::FromExpr>(node)
                {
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
                    let rtindex = cast::<pg_sys::RangeTblRef>(node)?.rtindex as usize;
                    let entry = self.entries().nth(rtindex - 1);
                    let entry = entry.filter(|it| !it.lateral && it.tablesample.is_null())?;
                    flattened.relations.push((rtindex as u32, entry.inh));
                    continue;
                };
                let conditions = self.expr(condition).map_or_else(Vec::new, Expr::conjuncts);
                flattened.quals.extend(conditions.into_iter().map(|it| (it, nullable_side)));
                flattened.has_outer_join |= nullable_side.is_some();
            }
        }
        Some(flattened)
    }

    /// Whether the query has aggregates, GROUP BY or HAVING.
    pub fn has_grouping(self) -> bool {
        let query = self.raw;
        query.hasAggs
            || !query.groupClause.is_null()
            || !query.groupingSets.is_null()
            || !query.havingQual.is_null()
    }

    /// Returns the GROUP BY expressions that are compared by their type's default equality operator. With
    /// grouping sets it returns none, since a group's rows need not then be equal in any of them.
    pub fn group_keys(self) -> Vec<Expr<'m>> {
        let pg_sys::Query { groupClause: clauses, targetList: outputs, .. } = *self.raw;
        if !self.raw.groupingSets.is_null() {
            return Vec::new();
        }
        // SAFETY: `groupClause` holds `SortGroupClause`s, each of which refers to an entry of the target list.
        unsafe {
            let key = |clause: *mut pg_sys::SortGroupClause| {
                let key = self.expr(pg!(get_sortgroupclause_expr(clause, outputs)))?;
                (key.of_type().equality() == Some((*clause).eqop)).then_some(key)
            };
            pointers(clauses).filter_map(key).collect()
        }
    }

    /// Returns the expressions of the target list, `resjunk` ones included, and then `havingQual`.
    pub fn targets_and_having(self) -> Vec<Expr<'m>> {
        // SAFETY: the list is of target entries.
        let outputs = unsafe { pointers::<TargetEntry>(self.raw.targetList).map(|it| (*it).expr) };
        outputs.filter_map(|it| self.expr(it)).chain(self.expr(self.raw.havingQual)).collect()
    }
}
