//! Proving from unique indexes that no two of a group's rows have the same value.
//!
//! Suppose that two did. A relation is *fixed* if they must have the same row of it, as they must if they
//! agree on one of its keys. They then agree on all its columns, and on whatever a join makes equal to those.
//! If that fixes every relation, the two are one row.

use pg::backend::check_stack_depth;
use pg::catalog::{Table, is_deterministic};
use pg::nodes::{Entry, Expr, Form, Joined, Query, Strategy, Var};

/// Whether the rows of a group differ in a value, wherever that is not NULL.
pub(super) fn is_unique<'m>(query: Query<'m>, value: Expr<'m>) -> bool {
    let Some(joined) = query.joined() else { return false };
    // An index lets NULLs repeat, while a row or a group takes them as equal.
    let is_never_null = |column: &Var| {
        !joined.has_outer_join
            && table(query, *column).is_some_and(|it| it.is_never_null(column.number))
    };
    let (own, mut others) = match value.form() {
        Form::Row(fields) => (None, fields),
        _ => (column(query, value), Vec::new()),
    };
    others.extend(query.group_keys());
    let others = others.into_iter().filter_map(|it| column(query, it)).filter(is_never_null);
    fixes_all(query, &joined, others.chain(own).collect())
}

/// Whether two rows of a FROM are one if they have the same values, not NULL, in some columns.
fn fixes_all<'m>(query: Query<'m>, joined: &Joined<'m>, mut agreed: Vec<Var>) -> bool {
    check_stack_depth();
    let mut links = Vec::new();
    for &(condition, matched) in &joined.conditions {
        let Some([left, right]) = equated(condition) else { continue };
        for (to, from) in [(left, right), (right, left)] {
            let to = column(query, to.unlabelled());
            let to = to.filter(|it| matched.is_none_or(|place| place == it.relation));
            let source = column(query, from.unlabelled());
            links.extend(
                to.filter(|_| source.is_some() || from.constant().is_some()).map(|to| (to, source)),
            );
        }
    }
    let mut open = joined.relations.clone();
    loop {
        let before = (agreed.len(), open.len());
        let is_known = |source: Var, agreed: &[Var]| {
            agreed.contains(&source) || open.iter().all(|it| it.0 != source.relation)
        };
        for &(to, source) in &links {
            if !agreed.contains(&to) && source.is_none_or(|it| is_known(it, &agreed)) {
                agreed.push(to);
            }
        }
        open.retain(|&(place, with_children)| {
            let columns = agreed.iter().filter(|it| it.relation == place).map(|it| it.number);
            !has_key(query, query.entry(place), with_children, &columns.collect::<Vec<_>>())
        });
        if before == (agreed.len(), open.len()) {
            return open.is_empty();
        }
    }
}

fn has_key<'m>(query: Query<'m>, entry: Entry<'m>, with_children: bool, columns: &[i16]) -> bool {
    let subquery = match entry {
        _ if columns.is_empty() => None,
        // An index covers partitions, but not other children.
        Entry::Table { oid, .. } => {
            let is_covered =
                |it: &Table| !with_children || it.is_partitioned() || !it.tree_exceeds(1);
            let keys =
                Table::get(oid).filter(is_covered).map_or_else(Vec::new, |it| it.unique_keys());
            return keys.iter().any(|key| key.iter().all(|it| columns.contains(it)));
        }
        Entry::Subquery(subquery) => Some(subquery),
        Entry::CommonTable { name, levels_up: 0 } => query.common_table(name),
        _ => None,
    };
    let Some(subquery) = subquery.filter(|it| it.passes_rows_on()) else { return false };
    let outputs = columns.iter().filter_map(|&it| column(subquery, subquery.output(it)?));
    subquery.joined().is_some_and(|joined| fixes_all(subquery, &joined, outputs.collect()))
}

/// The column of a relation of this level that an expression is, with its own type and collation.
fn column<'m>(query: Query<'m>, expr: Expr<'m>) -> Option<Var> {
    let column = expr.var().filter(|it| it.number > 0 && expr.label().is_none())?;
    match query.entry(column.relation) {
        Entry::Alias(meanings) => {
            self::column(query, (*meanings.get(column.number as usize - 1)?)?)
        }
        _ => Some(column),
    }
}

fn table(query: Query<'_>, column: Var) -> Option<Table> {
    let Entry::Table { oid, .. } = query.entry(column.relation) else { return None };
    Table::get(oid)
}

/// The operands of a condition that they be equal, as each one's own type takes that.
fn equated(condition: Expr<'_>) -> Option<[Expr<'_>; 2]> {
    let Form::Call(call) = condition.form() else { return None };
    let operands: [Expr; 2] = call.arguments.try_into().ok()?;
    let is_usual = |it: &Expr| {
        let own = it.unlabelled();
        own.of_type().equality() == call.operator && is_deterministic(own.collation())
    };
    let is_equality = Strategy::of_integers(call.function) == Some(Strategy::Equal)
        || call.operator.is_some()
            && is_deterministic(call.collation)
            && operands.iter().all(is_usual);
    is_equality.then_some(operands)
}
