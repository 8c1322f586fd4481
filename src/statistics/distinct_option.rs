//! The column options `n_distinct` and `n_distinct_inherited`, through which ANALYZE takes a
//! measured count in place of its own. 0 means that the option isn't set.

use hyperbit_core::growth::Outlook;

use super::catalog::Entry;
use crate::pg::relation::{Column, Table};
use crate::pg::spi::Sql;
use crate::pg::statistic::ColumnId;

/// A count as itself, and a share as a negative number of six digits, which is all that
/// `pg_statistic` keeps. Where there is no telling, ANALYZE is left to count for itself.
pub fn for_outlook(outlook: Outlook) -> Option<f64> {
    match outlook {
        Outlook::Fixed(count) => Some(count as f64),
        Outlook::Growing(share) => format!("-{share:.5e}").parse().ok(),
        Outlook::Unknown => None,
    }
}

/// The option as the user would have it: what it is now, unless that is our own doing.
pub fn users_choice(column: ColumnId, entry: Option<&Entry>) -> f64 {
    let current = column.distinct_option();
    entry.filter(|entry| entry.option_set == current).map_or(current, |entry| entry.option_before)
}

/// Runs ANALYZE, to make the options take effect in a tree of tables.
pub fn apply(tree: &[Table], columns: Option<&[Column]>) {
    if columns.is_some_and(<[Column]>::is_empty) {
        return;
    }
    // ANALYZE goes on to partitions by itself, but not in every release to other children.
    for table in if tree[0].is_partitioned() { &tree[..1] } else { tree } {
        let mut sql = Sql::default();
        sql.push("ANALYZE ").table(table);
        if let Some(columns) = columns {
            sql.push(" (").list(columns, |sql, column| sql.identifier(&column.name)).push(")");
        }
        sql.execute();
    }
}
