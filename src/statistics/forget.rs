//! `hyperbit_forget`.

use pg::backend::{lock, transaction};
use pg::{Call, export};

use super::access::analyzable_tree;
use super::counts::analyze::forget;
use super::counts::{distinct_option, expressions};
use super::store::catalog::Catalog;
use super::store::removal;
use crate::error::Result;

export!(hyperbit_forget = |call| lock::as_deadlock_victim(|| hyperbit_forget(call)));

fn hyperbit_forget(call: &Call) -> Result<()> {
    transaction::check_writable(c"hyperbit_forget()");
    let catalog = Catalog::require()?;
    let tree = analyzable_tree(call.required(0, "table")?)?;
    let mut forgotten = 0;
    for table in tree.iter().filter(|table| table.may_be_analyzed_by_user()) {
        forgotten += forget(catalog, table, |_| true);
        expressions::forget(catalog, table);
        catalog.internal.into_iter().for_each(|internal| removal::forget_keys(internal, table));
    }
    if forgotten > 0 {
        distinct_option::apply(&tree, None);
    }
    removal::delete_orphans(catalog);
    Ok(())
}
