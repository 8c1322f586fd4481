//! `hyperbit_forget`.

use super::access::analyzable_tree;
use super::catalog::Catalog;
use super::{distinct_option, expressions, keys};
use crate::error::Result;
use crate::pg::relation::Table;
use crate::pg::statistic::ColumnId;
use crate::pg::{Call, lock, transaction};

export!(hyperbit_forget = |call| lock::yielding(|| hyperbit_forget(call)));

fn hyperbit_forget(call: &Call) -> Result<()> {
    transaction::check_writable(c"hyperbit_forget()");
    let catalog = Catalog::require()?;
    let tree = analyzable_tree(call.required(0, "table")?)?;
    let mut forgotten = 0;
    for table in tree.iter().filter(|table| table.may_be_analyzed_by_user()) {
        forgotten += forget(catalog, table, |_| true);
        expressions::forget(catalog, table);
        catalog.internal.into_iter().for_each(|internal| keys::forget(internal, table));
    }
    if forgotten > 0 {
        distinct_option::apply(&tree, None);
    }
    catalog.delete_orphans();
    Ok(())
}

/// Removes some of a table's entries, puts their options back, and returns how many there were.
pub fn forget(catalog: Catalog, table: &Table, is_doomed: impl Fn(ColumnId) -> bool) -> usize {
    let mut doomed = catalog.entries(table.oid);
    doomed.retain(|entry| is_doomed(entry.column) && table.column(entry.column.number).is_some());
    for entry in &doomed {
        distinct_option::set(
            entry.column,
            distinct_option::users_choice(entry.column, Some(entry)),
        );
    }
    catalog.delete(table, is_doomed);
    doomed.len()
}
