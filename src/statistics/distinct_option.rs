//! The column options `n_distinct` and `n_distinct_inherited`, through which ANALYZE takes a
//! measured count in place of its own. 0 means that the option isn't set.

use super::catalog::Entry;
use crate::pg::relation::{Column, Table};
use crate::pg::spi::Sql;

/// The option for a measured count. As in ANALYZE, a count of over a tenth of the rows is taken to
/// grow with the table, and is given as a negative share of it.
pub fn for_count(distinct: u64, rows: i64) -> f64 {
    let share = distinct as f64 / rows as f64;
    if share > 0.1 { -(share * 1e6).round() / 1e6 } else { distinct as f64 }
}

/// The option as the user would have it: what it is now, unless that is our own doing.
pub fn users_choice(table: &Table, column: &Column, inherited: bool, entry: Option<&Entry>) -> f64 {
    let current = table.distinct_option(column.number, inherited);
    entry.filter(|entry| entry.option_set == current).map_or(current, |entry| entry.option_before)
}

pub fn set(table: &Table, inherited: bool, options: &[(Column, f64)]) {
    if options.is_empty() {
        return;
    }
    let name = if inherited { "n_distinct_inherited" } else { "n_distinct" };
    let mut sql = Sql::default();
    sql.push("ALTER TABLE ONLY ").table(table).push(" ").list(options, |sql, (column, value)| {
        let action = if *value == 0.0 {
            format!(" RESET ({name})")
        } else {
            format!(" SET ({name} = {value})")
        };
        sql.push("ALTER COLUMN ").identifier(&column.name).push(&action)
    });
    sql.execute();
}

/// Makes the options take effect in a tree of tables.
pub fn apply(tree: &[Table], columns: Option<&[Column]>) {
    if columns.is_some_and(<[Column]>::is_empty) {
        return;
    }
    let analyze = |table: &Table| {
        let mut sql = Sql::default();
        sql.push("ANALYZE ").table(table);
        if let Some(columns) = columns {
            sql.push(" (").list(columns, |sql, column| sql.identifier(&column.name)).push(")");
        }
        sql.execute();
    };
    // ANALYZE goes on to partitions by itself, but not in every release to other children.
    let reached = if tree[0].is_partitioned() { &tree[..1] } else { tree };
    reached.iter().for_each(analyze);
}
