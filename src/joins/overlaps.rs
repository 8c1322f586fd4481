//! Using sketches to bound how many values the columns of an equivalence class have in common.

use std::rc::Rc;

use hyperbit_core::join::Class;

use super::budget::{Budget, MICROSECOND, Work};
use super::classes::{ClassMember, Classes};
use super::tables::RelNumbering;
use crate::error::Result;

use crate::statistics::cache;
use crate::statistics::store::catalog::{Catalog, SketchEntry};
use pg::catalog::ColumnId;
use pg::catalog::Table;

/// Returns the work of reading a sketch and comparing it with another. The work grows with the number of
/// distinct values until the sketch is dense.
fn work_of(entry: &SketchEntry) -> Work {
    50 * MICROSECOND + (40 * entry.distinct().min(14_000.0) as Work)
}

/// Records in `class` the overlap of each pair of its columns that have sketches, as far as the budget allows.
/// `class_index` is the position of that class in `classes`.
pub fn bound<'p>(
    catalog: Catalog,
    numbering: &RelNumbering<'p>,
    classes: &Classes<'p>,
    class_index: usize,
    class: &mut Class,
    budget: &Budget,
) -> Result<()> {
    let equal = &classes.0[class_index];
    let members = equal.members.iter().filter(|_| !equal.is_constant);
    let sketched: Vec<_> = members.filter_map(|it| sketched(catalog, numbering, it)).collect();
    // Adjacent columns are paired first, so that a budget for only a few pairs covers the most tables.
    for distance in 1..sketched.len() {
        let pairs = sketched.iter().zip(&sketched[distance..]);
        for (a, b) in pairs.filter(|(a, b)| are_comparable(numbering, classes, a, b)) {
            if !budget.try_spend(work_of(&a.1) + work_of(&b.1)) {
                return Ok(());
            }
            let Some(overlap) = cache::overlap(catalog, [a.1.column, b.1.column])? else {
                continue;
            };
            // Every row changed since the sketch was made may have joined the overlap, and a qual may select
            // just those rows. They weigh more in the table with more distinct values, since their values may
            // be exactly those of the other table.
            let reach = |side: &Sketched<'p>| {
                let rel = numbering.rels[side.0.table];
                let changed =
                    drift(numbering, classes, class_index, side, budget)? * side.1.rows as f64;
                Some(
                    changed / rel.rows().max(1.0) * side.1.distinct()
                        / a.1.distinct().min(b.1.distinct()),
                )
            };
            if overlap.containment() < 1.0
                && let (Some(of_a), Some(of_b)) = (reach(a), reach(b))
            {
                class.bound([a.0.table, b.0.table], overlap.containment() + of_a + of_b);
            }
        }
    }
    Ok(())
}

/// A class member that is a plain column, and the catalog entry of that column's sketch.
type Sketched<'p> = (ClassMember<'p>, Rc<SketchEntry>);

fn sketched<'p>(
    catalog: Catalog,
    numbering: &RelNumbering,
    member: &ClassMember<'p>,
) -> Option<Sketched<'p>> {
    let (table, inherited) = numbering.rels[member.table].table()?;
    let entry = cache::entry(catalog, ColumnId { table, attnum: member.column()?, inherited })?;
    Some((*member, entry))
}

/// Whether `hyperbit_analyze` has measured any of the query's join columns.
pub fn has_counts(catalog: Catalog, numbering: &RelNumbering, classes: &Classes) -> bool {
    let joining = classes.0.iter().filter(|it| !it.is_constant && it.members.len() > 1);
    joining.flat_map(|it| &it.members).any(|it| sketched(catalog, numbering, it).is_some())
}

/// Whether the overlap of two columns may be used to lower the estimate of their tables' join.
///
/// It may not if the tables are joined on several columns: PostgreSQL multiplies the selectivities of those
/// correlated columns, so its estimate is too low already. Nor may it if there is a foreign key, since
/// PostgreSQL then estimates from the foreign key.
fn are_comparable<'p>(
    numbering: &RelNumbering<'p>,
    classes: &Classes<'p>,
    (a, of_a): &Sketched<'p>,
    (b, of_b): &Sketched<'p>,
) -> bool {
    let both = 1 << a.table | 1 << b.table;
    a.table != b.table
        && of_a.column != of_b.column
        && of_a.family == of_b.family
        && classes.0.iter().filter(|it| !it.is_constant && it.tables() & both == both).count() == 1
        && !numbering.planner.has_foreign_key(numbering.rels[a.table], numbering.rels[b.table])
}

/// Returns the fraction of the table's rows that has changed since the sketch was made, or `None` if the sketch
/// is stale, is hidden from the user, or doesn't apply to this query.
fn drift<'p>(
    numbering: &RelNumbering<'p>,
    classes: &Classes<'p>,
    class_index: usize,
    (member, entry): &Sketched<'p>,
    budget: &Budget,
) -> Option<f64> {
    let rel = numbering.rels[member.table];
    let joined_otherwise = |column: i16| {
        let others = classes
            .0
            .iter()
            .enumerate()
            .filter(|&(i, it)| i != class_index && it.members.len() > 1);
        others.into_iter().any(|(_, it)| it.member(member.table, column).is_some())
    };
    let written =
        rel.join_clauses().into_iter().filter(|&it| classes.of_clause(numbering, it).is_none());
    let quals = rel.quals().into_iter().chain(written).filter(|clause| !clause.is_null_test());
    let mentioned: Vec<_> =
        quals.flat_map(|it| it.expr().vars()).filter(|it| it.varno == rel.relid()).collect();
    let is_narrowed =
        |column: i16| mentioned.iter().any(|it| it.varattno == column) || joined_otherwise(column);

    // The overlap of a whole column says nothing about a subset of its values. A query selects a subset with a
    // qual on the column, or on a partition key, which can prune partitions at plan time or at run time.
    let picks_values =
        rel.partitioned_by().into_iter().chain([entry.column.attnum]).any(is_narrowed)
            || rel.has_excluded_child();
    let is_usable = !picks_values
        && member.compares_as_hashed(&Table::get(entry.column.table)?.column(entry.column.attnum)?)
        && numbering.planner.shows_statistics_of(member.expr);
    is_usable.then(|| entry.drift(numbering.table_state(member.table, budget)?).ok())?
}
