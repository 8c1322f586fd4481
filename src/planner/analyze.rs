//! `hyperbit_analyze` and `hyperbit_forget`.

use std::collections::HashMap;
use std::ffi::CStr;

use hyperbit_core::{Algorithm, Confidence, Precision, Sketch, Stored};
use pgrx::pg_sys::{self, Oid};

use super::catalog::{Catalog, Entry};
use super::freshness::{Observation, members};
use super::{
    ColumnId, STATISTICS_LOCK, existing_column, existing_table, options, owned_tree, sampled,
};
use crate::error::{ERRCODE_AMBIGUOUS_FUNCTION, ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};
use crate::hashing::{self, Hasher};
use crate::pg::relation::{self, Column, Table};
use crate::pg::spi::Sql;
use crate::pg::{self, Array, Call, Context, IntoDatum, ResultSet, Tuple, not_null};

export!(hyperbit_analyze, hyperbit_forget);

/// 0.25 % standard error, in 40 kB.
const PRECISION: Precision = Precision::constant(16);

/// A table, alone or with its children, for which statistics are kept.
struct Target<'a> {
    table: &'a Table,
    inherited: bool,
    members: Vec<Oid>,
    before: Observation,
}

/// What the scan found in one table: its rows, and each column's non-NULL values and sketch.
struct Scanned<'a> {
    rows: i64,
    columns: Vec<(i64, &'a [u8])>,
}

fn hyperbit_analyze(call: &Call) -> Result<()> {
    let results = ResultSet::new(call);
    check_writable(c"hyperbit_analyze()");
    let catalog = Catalog::require()?;
    let tree = owned_tree(call.required(0, "table")?, pg_sys::AccessShareLock)?;
    let names = call.nullable::<Array>(1);
    let columns = choose_columns(&tree[0], names.as_ref())?;
    if columns.is_empty() {
        return Ok(());
    }
    let targets = targets(&tree)?;
    let estimate = |column: &Column| {
        let id =
            ColumnId { table: tree[0].oid, number: column.number, inherited: targets[0].inherited };
        sampled::distinct(id, targets[0].before.rows)
    };
    let old_estimates: Vec<f64> = columns.iter().map(estimate).collect();

    let record_all = |rows: &[Tuple<'_>]| {
        let scanned = rows.iter().map(read_scanned).collect();
        tree.iter().for_each(|table| table.lock(STATISTICS_LOCK));
        targets
            .iter()
            .map(|target| record(catalog, target, &columns, &scanned))
            .collect::<Result<Vec<_>>>()
    };
    // SAFETY: `read_scanned` reads the columns that `scan_query` selects.
    let measured = unsafe { scan_query(catalog, &tree, &columns)?.query(record_all) }?;
    options::apply(&tree, names.and(Some(&columns)));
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

fn hyperbit_forget(call: &Call) -> Result<()> {
    check_writable(c"hyperbit_forget()");
    let catalog = Catalog::require()?;
    let tree = owned_tree(call.required(0, "table")?, STATISTICS_LOCK)?;
    let mut had_entries = false;
    for table in &tree {
        let entries = catalog.entries(table.oid);
        for inherited in [false, true] {
            let restore = |entry: &Entry| {
                let column = table.column(entry.column.number)?;
                let option = options::users_choice(table, &column, inherited, Some(entry));
                Some((column, option))
            };
            let of_kind = entries.iter().filter(|entry| entry.column.inherited == inherited);
            options::set(table, inherited, &of_kind.filter_map(restore).collect::<Vec<_>>());
        }
        catalog.delete(Some(table.oid), |_| true);
        had_entries |= !entries.is_empty();
    }
    if had_entries {
        options::apply(&tree, None);
    }
    catalog.delete_orphans();
    Ok(())
}

fn check_writable(function: &CStr) {
    // SAFETY: it raises an error in a read-only transaction, as every one on a standby is.
    unsafe { pg_sys::PreventCommandIfReadOnly(function.as_ptr()) }
}

/// The columns named, or else all that can be sketched.
fn choose_columns(table: &Table, names: Option<&Array<'_>>) -> Result<Vec<Column>> {
    let check = |column: &Column| {
        if column.is_virtual {
            let message = format!("virtual column {column} has no statistics");
            return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message));
        }
        Hasher::resolve(column.type_oid, column.collation, Context::current()).map(drop)
    };
    let Some(names) = names else {
        return Ok(table.columns().filter(|column| check(column).is_ok()).collect());
    };
    let mut columns: Vec<Column> = Vec::new();
    // SAFETY: the argument is a text[].
    for name in unsafe { names.elements() } {
        let column = existing_column(table, name.ok_or_else(|| not_null("column name"))?)?;
        check(&column)?;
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

/// One read of the whole tree, with a row for each table that has rows.
fn scan_query(catalog: Catalog, tree: &[Table], columns: &[Column]) -> Result<Sql> {
    let schema = relation::schema_name(catalog.schema);
    check_unrivalled(&schema, c"hyperbit_agg")?;
    let (source, grouping) = match tree {
        [table] if !table.is_partitioned() => (format!("{}::oid", table.oid.to_u32()), ""),
        _ => ("tableoid".into(), " GROUP BY 1"),
    };
    let mut sql = Sql::default();
    sql.push(&format!("SELECT {source}, count(*), ARRAY["));
    sql.list(columns, |sql, column| sql.push("count(").identifier(&column.name).push(")"));
    sql.push("], ARRAY[").list(columns, |sql, column| {
        sql.identifier(&schema)
            .push(".hyperbit_agg(")
            .identifier(&column.name)
            .push(&format!(", {PRECISION})"))
    });
    sql.push(if grouping.is_empty() { "] FROM ONLY " } else { "] FROM " })
        .table(&tree[0])
        .push(grouping);
    Ok(sql)
}

/// Our aggregate is polymorphic, so a function of its name for an exact type would be chosen over
/// it, and would run with the caller's rights.
fn check_unrivalled(schema: &CStr, function: &CStr) -> Result<()> {
    // SAFETY: the name is a list of strings, and the result a linked list that may be empty.
    let has_rival = unsafe {
        let name = [schema, function].into_iter().fold(std::ptr::null_mut(), |list, part| {
            pg_sys::lappend(list, pg_sys::makeString(part.as_ptr().cast_mut()).cast())
        });
        let first =
            pg_sys::FuncnameGetCandidates(name, 2, std::ptr::null_mut(), true, true, false, false);
        first.as_ref().is_none_or(|candidate| !candidate.next.is_null())
    };
    if has_rival {
        let message = "another function named hyperbit_agg is in the extension's schema";
        return Err(
            SqlError::new(ERRCODE_AMBIGUOUS_FUNCTION, message).hint("Drop it or rename it.")
        );
    }
    Ok(())
}

fn read_scanned<'a>(row: &Tuple<'a>) -> (Oid, Scanned<'a>) {
    // SAFETY: the arrays are of bigints and of sketches.
    let (values, sketches) =
        unsafe { (row.get::<Array>(2).elements(), row.get::<Array>(3).elements()) };
    let columns = values.flatten().zip(sketches.flatten()).collect();
    (row.get(0), Scanned { rows: row.get(1), columns })
}

/// Stores a target's sketches, sets its options, and returns its columns' distinct counts.
fn record(
    catalog: Catalog,
    target: &Target<'_>,
    columns: &[Column],
    scanned: &HashMap<Oid, Scanned<'_>>,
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
        let option_before = options::users_choice(table, &column, inherited, old_entry);
        let option_set =
            if distinct == 0 { option_before } else { options::for_count(distinct, rows) };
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
    options::set(table, inherited, &new_options);
    Ok(counts)
}

/// The estimate, or the number of values if the sketch can't tell the column from a unique one.
fn distinct_count(sketch: &Sketch, values: u64) -> Result<u64> {
    let bounds = sketch.bounds(Confidence::new(0.999)?);
    Ok(if bounds.upper >= values { values } else { bounds.estimate })
}
