//! A subquery that gives one row for each group of a table's rows.

use std::ffi::CStr;

use pgrx::pg_sys::{self, PlannerInfo, RTEKind};

use super::{Planner, Rel};
use crate::nodes::{Expr, pointers};

/// A subquery or CTE with DISTINCT or GROUP BY over one table, which has been planned separately.
pub struct GroupedSubquery<'p> {
    /// The table, in the subquery's own planner.
    pub table: Rel<'p>,
    /// The expressions of the GROUP BY or DISTINCT.
    pub keys: Vec<Expr<'p>>,
    outputs: Vec<Expr<'p>>,
}

impl<'p> GroupedSubquery<'p> {
    pub fn of(rel: Rel<'p>) -> Option<Self> {
        let planner = Planner { root: std::ptr::NonNull::new(planner_of(rel)?)?, ..rel.planner };
        // SAFETY: a subquery's planner lives as long as the query's. Its target list is in order.
        unsafe {
            let query = &*planner.get().parse;
            let grouping = match (query.groupClause.is_null(), query.distinctClause.is_null()) {
                (false, true) => query.groupClause,
                (true, false) if !query.hasAggs => query.distinctClause,
                _ => return None,
            };
            let is_plain = query.groupingSets.is_null()
                && query.limitCount.is_null()
                && query.limitOffset.is_null()
                && query.setOperations.is_null()
                && !query.hasWindowFuncs
                && !query.hasTargetSRFs;
            let relids = 1..planner.get().simple_rel_array_size as u32;
            let tables: Vec<_> = relids.filter_map(|relid| planner.base_rel(relid)).collect();
            let (&[table], true) = (&tables[..], is_plain) else { return None };
            let keys = pg!(get_sortgrouplist_exprs(grouping, query.targetList));
            let targets = pointers::<pg_sys::TargetEntry>(query.targetList);
            let outputs = targets.map(|it| Expr::new((*it).expr, planner.memory)).collect();
            Some(Self { table, keys: Expr::all(keys, planner.memory), outputs })
        }
    }

    /// Returns the key that the subquery's output column with this attribute number equals, if any.
    pub fn key_of(&self, column: i16) -> Option<Expr<'p>> {
        let output = self.outputs.get(usize::try_from(column - 1).ok()?)?;
        self.keys.iter().copied().find(|key| key == output)
    }
}

/// Returns the `PlannerInfo` of a subquery, or of a CTE that has not been inlined.
fn planner_of(rel: Rel) -> Option<*mut PlannerInfo> {
    let entry = rel.entry()?;
    match entry.rtekind {
        RTEKind::RTE_SUBQUERY => Some(rel.get().subroot),
        // SAFETY: these are the steps of `set_cte_pathlist`, which has taken them for this entry.
        RTEKind::RTE_CTE if !entry.self_reference => unsafe {
            let owner = (0..entry.ctelevelsup).fold(rel.planner.raw(), |it, _| (*it).parent_root);
            let index = pointers::<pg_sys::CommonTableExpr>((*(*owner).parse).cteList)
                .position(|it| CStr::from_ptr((*it).ctename) == CStr::from_ptr(entry.ctename))?;
            let plan = (*(*(*owner).cte_plan_ids).elements.add(index)).int_value;
            pointers((*(*owner).glob).subroots).nth(plan as usize - 1)
        },
        _ => None,
    }
}
