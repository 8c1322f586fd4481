//! The one read in which `hyperbit_analyze` sketches a table and its partitions or children.

use std::collections::HashMap;
use std::ffi::CStr;

use hyperbit_core::Precision;
use pgrx::pg_sys::{self, Oid};

use super::catalog::Catalog;
use crate::error::{ERRCODE_AMBIGUOUS_FUNCTION, Result, SqlError};
use crate::pg::relation::{self, Column, Table};
use crate::pg::spi::Sql;
use crate::pg::{Array, Tuple};

/// 0.25 % standard error, in 40 kB.
pub const PRECISION: Precision = Precision::constant(16);

/// What was found in each table that has rows.
pub type Scan<'a> = HashMap<Oid, Scanned<'a>>;

pub struct Scanned<'a> {
    pub rows: i64,
    /// Each column's number of non-NULL values, and its sketch.
    pub columns: Vec<(i64, &'a [u8])>,
}

/// Reads the tree, and lends the result to `visit`.
pub fn scan<R>(
    catalog: Catalog,
    tree: &[Table],
    columns: &[Column],
    visit: impl FnOnce(&Scan<'_>) -> Result<R>,
) -> Result<R> {
    if columns.is_empty() {
        return visit(&Scan::new());
    }
    let read_all = |rows: &[Tuple<'_>]| visit(&rows.iter().map(read_scanned).collect());
    // Planning can call the owner's functions, from an index's expression for one. As in ANALYZE,
    // they must not run with the caller's rights.
    // SAFETY: `read_scanned` reads the columns that `scan_query` selects.
    unsafe { scan_query(catalog, tree, columns)?.query_as(tree[0].owner, read_all) }
}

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
