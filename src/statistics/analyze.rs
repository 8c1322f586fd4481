//! `hyperbit_analyze`.

use hyperbit_core::{Algorithm, Confidence, Sketch, Stored};
use pgrx::pg_sys::{self, Oid};

use super::catalog::{Catalog, Entry};
use super::forget::forget;
use super::freshness::{Observation, members};
use super::measure::{PRECISION, Scan, scan};
use super::{
    ColumnId, STATISTICS_LOCK, check_writable, distinct_option, existing_column, existing_table,
    owned_tree, stock,
};
use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};
use crate::hashing::{self, Hasher};
use crate::pg::relation::{Column, Table};
use crate::pg::{self, Array, Call, Context, IntoDatum, ResultSet, not_null};

export!(hyperbit_analyze);

/// A table, alone or with its children, for which statistics are kept.
struct Target<'a> {
    table: &'a Table,
    inherited: bool,
    members: Vec<Oid>,
    before: Observation,
}

fn hyperbit_analyze(call: &Call) -> Result<()> {
    let results = ResultSet::new(call);
    check_writable(c"hyperbit_analyze()");
    let catalog = Catalog::require()?;
    let tree = owned_tree(call.required(0, "table")?, pg_sys::AccessShareLock)?;
    let names = call.nullable::<Array>(1);
    let columns = choose_columns(&tree[0], names.as_ref())?;
    let targets = targets(&tree)?;
    let estimate = |column: &Column| {
        let id =
            ColumnId { table: tree[0].oid, number: column.number, inherited: targets[0].inherited };
        stock::distinct(id, targets[0].before.rows)
    };
    let old_estimates: Vec<f64> = columns.iter().map(estimate).collect();

    let measured = scan(catalog, &tree, &columns, |scanned| {
        tree.iter().for_each(|table| table.lock(STATISTICS_LOCK));
        tree.iter().for_each(|table| forget_outdated(catalog, table, &targets));
        let record = |target| record(catalog, target, &columns, scanned);
        targets.iter().map(record).collect::<Result<Vec<_>>>()
    })?;
    distinct_option::apply(&tree, names.and(Some(&columns)));
    catalog.delete_orphans();

    for ((column, old), &measured) in columns.iter().zip(old_estimates).zip(&measured[0]) {
        let (name, ratio) = (column.name.as_bytes(), measured as f64 / old);
        results.push(&[
            name.into_datum(),
            (old as u64).into_datum(),
            measured.into_datum(),
            ratio.into_datum(),
        ]);
    }
    Ok(())
}

fn check_sketchable(column: &Column) -> Result<()> {
    if column.is_virtual {
        let message = format!("virtual column {column} has no statistics");
        return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message));
    }
    Hasher::resolve(column.type_oid, column.collation, Context::current()).map(drop)
}

/// The columns named, or else all that can be sketched.
fn choose_columns(table: &Table, names: Option<&Array<'_>>) -> Result<Vec<Column>> {
    let Some(names) = names else {
        return Ok(table.columns().filter(|column| check_sketchable(column).is_ok()).collect());
    };
    let mut columns: Vec<Column> = Vec::new();
    // SAFETY: the argument is a text[].
    for name in unsafe { names.elements() } {
        let column = existing_column(table, name.ok_or_else(|| not_null("column name"))?)?;
        check_sketchable(&column)?;
        if columns.iter().all(|chosen| chosen.number != column.number) {
            columns.push(column);
        }
    }
    Ok(columns)
}

/// What ANALYZE keeps statistics for in a tree, beginning with the whole.
fn targets(tree: &[Table]) -> Result<Vec<Target<'_>>> {
    let mut targets = Vec::new();
    for table in tree {
        for inherited in [true, false] {
            let members = members(existing_table(table.oid)?, inherited);
            if inherited == table.is_partitioned() || members.len() > 1 {
                let (before, members) =
                    (Observation::of(&members), members.iter().map(|member| member.oid));
                targets.push(Target { table, inherited, members: members.collect(), before });
            }
        }
    }
    Ok(targets)
}

/// Forgets the entries that no call would replace: those about children that the table no longer
/// has, and those of columns whose new type can't be sketched.
fn forget_outdated(catalog: Catalog, table: &Table, targets: &[Target<'_>]) {
    forget(catalog, table, |id| {
        let is_target =
            |target: &Target<'_>| (target.table.oid, target.inherited) == (id.table, id.inherited);
        !targets.iter().any(is_target)
            || table.column(id.number).is_none_or(|column| check_sketchable(&column).is_err())
    });
}

/// Stores a target's sketches, sets its options, and returns its columns' distinct counts.
fn record(
    catalog: Catalog,
    target: &Target<'_>,
    columns: &[Column],
    scanned: &Scan<'_>,
) -> Result<Vec<u64>> {
    let &Target { table, inherited, before, .. } = target;
    let parts: Vec<_> = target.members.iter().filter_map(|member| scanned.get(member)).collect();
    let rows = parts.iter().map(|part| part.rows).sum();
    let old_entries = catalog.entries(table.oid);
    let (mut counts, mut new_options) = (Vec::new(), Vec::new());
    for (i, column) in columns.iter().enumerate() {
        let (mut values, mut sketch) = (0, Sketch::new(Algorithm::Hyperbit, PRECISION));
        for part in &parts {
            pg::check_for_interrupts();
            values += part.columns[i].0;
            sketch.union_stored(&Stored::new(part.columns[i].1)?)?;
        }
        let distinct = distinct_count(&sketch, values as u64)?;

        // A child has its parent's columns, but perhaps under other numbers.
        let column = existing_column(table, column.name.as_bytes())?;
        let id = ColumnId { table: table.oid, number: column.number, inherited };
        let old_entry = old_entries.iter().find(|entry| entry.column == id);
        let option_before = distinct_option::users_choice(table, &column, inherited, old_entry);
        let option_set =
            if distinct == 0 { option_before } else { distinct_option::for_count(distinct, rows) };
        let entry = Entry {
            column: id,
            // SAFETY: it only reads a global.
            analyzed_at: unsafe { pg_sys::GetCurrentStatementStartTimestamp() },
            rows,
            values,
            family: hashing::family(column.type_oid, column.collation),
            storage: before.storage,
            changes: before.changes,
            option_set,
            option_before,
        };
        catalog.store(&entry, &sketch.to_bytes());
        counts.push(distinct);
        new_options.push((column, option_set));
    }
    distinct_option::set(table, inherited, &new_options);
    Ok(counts)
}

/// The estimate, or the number of values if the sketch can't tell the column from a unique one.
fn distinct_count(sketch: &Sketch, values: u64) -> Result<u64> {
    let bounds = sketch.bounds(Confidence::new(0.999)?);
    Ok(if bounds.upper >= values { values } else { bounds.estimate })
}
