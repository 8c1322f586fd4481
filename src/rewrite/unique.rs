//! Proving from unique indexes that no two of a group's rows have the same value.
//!
//! Suppose that two rows did. A relation is *fixed* if both must come from the same row of that relation, as
//! they must if they agree on one of its unique keys. They then agree on all its columns, and on any column
//! that a join clause equates with those. If that fixes every relation, the two rows are the same row.

use std::collections::{HashMap, HashSet};

use pg::backend::check_stack_depth;
use pg::catalog::{HoldsFor, Table, is_deterministic};
use pg::nodes::{Expr, ExprKind, FromClause, Query, RangeTableEntry, Strategy, Var};

use crate::fuel::Fuel;

/// The steps of fuel that it takes to read a table's indexes.
const TABLE_STEPS: usize = 20;

/// Proves that no two rows of a group have the same non-null `value`, and returns for which snapshots that
/// holds. Returns `None` if there is no proof, or none before the fuel is spent.
pub(super) fn prove_unique<'m>(query: Query<'m>, value: Expr<'m>, fuel: &Fuel) -> Option<HoldsFor> {
    fuel.burn(1)?;
    let from_clause = query.from_clause()?;
    let (own, mut others) = match value.kind() {
        ExprKind::Row(fields) => (None, fields),
        _ => (column(query, value), Vec::new()),
    };
    others.extend(query.group_keys());
    fuel.burn(others.len())?;
    // A unique index lets NULLs repeat, but `ROW(…)` and GROUP BY take them as equal. So a field or a grouping
    // key helps only if it is NOT NULL.
    let (mut agreed, mut holds_for) = (HashSet::from_iter(own), HoldsFor::AllSnapshots);
    for other in others.into_iter().filter(|_| !from_clause.has_outer_join) {
        if let Some(other) = column(query, other)
            && let Some(not_null) = table(query, other).and_then(|it| it.not_null(other.varattno))
        {
            agreed.insert(other);
            holds_for = holds_for.min(not_null);
        }
    }
    Some(holds_for.min(fix_all(query, &from_clause, agreed, fuel)?))
}

/// Proves that two rows of a FROM clause are the same row if they have equal, non-null values in the `agreed`
/// columns. Returns for which snapshots that holds.
fn fix_all<'m>(
    query: Query<'m>,
    from_clause: &FromClause<'m>,
    mut agreed: HashSet<Var>,
    fuel: &Fuel,
) -> Option<HoldsFor> {
    check_stack_depth();
    fuel.burn(from_clause.quals.len())?;
    let equalities = equalities(query, from_clause);
    // Maps the relid of each relation that is not fixed yet to the number of agreed columns last tried for it.
    let mut open: HashMap<u32, usize> = from_clause.relations.iter().map(|it| (it.0, 0)).collect();
    let mut holds_for = HoldsFor::AllSnapshots;
    while !open.is_empty() {
        fuel.burn(equalities.len() + open.len() * (1 + agreed.len()))?;
        let before = (agreed.len(), open.len());
        for &(to, source) in &equalities {
            if source.is_none_or(|it| agreed.contains(&it) || !open.contains_key(&it.varno)) {
                agreed.insert(to);
            }
        }
        for &(relid, inh) in &from_clause.relations {
            let Some(tried) = open.get_mut(&relid) else { continue };
            let columns: Vec<_> =
                agreed.iter().filter(|it| it.varno == relid).map(|it| it.varattno).collect();
            if std::mem::replace(tried, columns.len()) < columns.len()
                && let Some(key) = find_key(query, relid, inh, &columns, fuel)
            {
                holds_for = holds_for.min(key);
                open.remove(&relid);
            }
        }
        if before == (agreed.len(), open.len()) {
            return None;
        }
    }
    Some(holds_for)
}

/// Returns each column that a qual equates with something, paired with the other column, or with `None` for a
/// constant. A left join's qual counts only for the columns of its nullable side.
fn equalities<'m>(query: Query<'m>, from_clause: &FromClause<'m>) -> Vec<(Var, Option<Var>)> {
    let mut equalities = Vec::new();
    for &(condition, matched) in &from_clause.quals {
        let Some([left, right]) = equated(condition) else { continue };
        for (to, from) in [(left, right), (right, left)] {
            let to = column(query, to.without_relabel());
            let to = to.filter(|it| matched.is_none_or(|relid| relid == it.varno));
            let source = column(query, from.without_relabel());
            equalities.extend(
                to.filter(|_| source.is_some() || from.constant().is_some()).map(|to| (to, source)),
            );
        }
    }
    equalities
}

/// Proves that some of a relation's columns include a unique key, and returns for which snapshots that holds.
fn find_key(
    query: Query<'_>,
    relid: u32,
    inh: bool,
    columns: &[i16],
    fuel: &Fuel,
) -> Option<HoldsFor> {
    let subquery = match query.entry(relid) {
        RangeTableEntry::Table { oid, .. } => {
            fuel.burn(TABLE_STEPS)?;
            // A unique index covers a table's partitions, but not its inheritance children.
            let table =
                Table::get(oid).filter(|it| !inh || it.is_partitioned() || !it.tree_exceeds(1))?;
            let mut keys = table.unique_keys();
            keys.retain(|key| key.columns.iter().all(|it| columns.contains(it)));
            let oldest = keys.iter().map(|key| key.holds_for).max()?;
            let partitions = match table.is_partitioned() {
                true => table.descendants(fuel.left())?,
                false => Vec::new(),
            };
            fuel.burn(partitions.len())?;
            return partitions.iter().map(Table::attachment_holds_for).chain([oldest]).min();
        }
        RangeTableEntry::Subquery(subquery) => subquery,
        RangeTableEntry::Cte { name, levels_up: 0 } => query.cte(name)?,
        _ => return None,
    };
    let from_clause = subquery.from_clause().filter(|_| !subquery.has_grouping())?;
    let outputs = columns.iter().filter_map(|&it| column(subquery, subquery.output(it)?));
    fix_all(subquery, &from_clause, outputs.collect(), fuel)
}

/// Returns the `Var` if an expression is a user column of this query level, with no change of type or
/// collation. A join alias is followed to the column that it stands for.
fn column<'m>(query: Query<'m>, expr: Expr<'m>) -> Option<Var> {
    check_stack_depth();
    let column = expr.var().filter(|it| it.varattno > 0 && expr.relabel().is_none())?;
    match query.entry(column.varno) {
        RangeTableEntry::Alias(alias_vars) => {
            self::column(query, (*alias_vars.get(column.varattno as usize - 1)?)?)
        }
        _ => Some(column),
    }
}

fn table(query: Query<'_>, column: Var) -> Option<Table> {
    let RangeTableEntry::Table { oid, .. } = query.entry(column.varno) else { return None };
    Table::get(oid)
}

/// Returns the two operands of a qual, if it tests that they are equal by each one's default equality.
fn equated(condition: Expr<'_>) -> Option<[Expr<'_>; 2]> {
    let ExprKind::Call(call) = condition.kind() else { return None };
    let operands: [Expr; 2] = call.arguments.try_into().ok()?;
    let is_usual = |it: &Expr| {
        let own = it.without_relabel();
        own.of_type().equality() == call.operator && is_deterministic(own.collation())
    };
    // A type that is merely relabelled as an integer may have an equality of its own.
    let is_integer = |it: &Expr| it.without_relabel().of_type() == it.of_type();
    let is_equality = Strategy::of_integers(call.function) == Some(Strategy::Equal)
        && operands.iter().all(is_integer)
        || call.operator.is_some()
            && is_deterministic(call.collation)
            && operands.iter().all(is_usual);
    is_equality.then_some(operands)
}
