//! `hyperbit_forget`.

use super::catalog::{Catalog, Entry};
use super::{ColumnId, STATISTICS_LOCK, check_writable, distinct_option, owned_tree};
use crate::error::Result;
use crate::pg::Call;
use crate::pg::relation::Table;

export!(hyperbit_forget);

fn hyperbit_forget(call: &Call) -> Result<()> {
    check_writable(c"hyperbit_forget()");
    let catalog = Catalog::require()?;
    let tree = owned_tree(call.required(0, "table")?, STATISTICS_LOCK)?;
    if tree.iter().map(|table| forget(catalog, table, |_| true)).sum::<usize>() > 0 {
        distinct_option::apply(&tree, None);
    }
    catalog.delete_orphans();
    Ok(())
}

/// Removes some of a table's entries, puts their options back, and returns how many there were.
pub fn forget(catalog: Catalog, table: &Table, is_doomed: impl Fn(ColumnId) -> bool) -> usize {
    let mut doomed = catalog.entries(table.oid);
    doomed.retain(|entry| is_doomed(entry.column));
    for inherited in [false, true] {
        let restore = |entry: &Entry| {
            let column = table.column(entry.column.number)?;
            let option = distinct_option::users_choice(table, &column, inherited, Some(entry));
            Some((column, option))
        };
        let of_kind = doomed.iter().filter(|entry| entry.column.inherited == inherited);
        distinct_option::set(table, inherited, &of_kind.filter_map(restore).collect::<Vec<_>>());
    }
    catalog.delete(Some(table.oid), |entry| doomed.iter().any(|it| it.column == entry.column));
    doomed.len()
}
