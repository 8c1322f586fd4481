//! The partitions that have been detached from a roll-up's table, and when.
//!
//! Their rows stay in the roll-up. So if one is attached again, only its later rows must be added.

use pg::Oid;
use pg::catalog::{CatalogTable, Table};
use pg::fmgr::Row;
use pg::heap::QuietPoint;

use crate::statistics::store::catalog::Catalog;

fn store() -> Option<CatalogTable> {
    let catalog = Catalog::find()?;
    catalog.extension.member_table(catalog.internal?.schema, c"detached_partitions")
}

fn partition_of(row: &Row<'_>) -> Oid {
    row.get("relid")
}

pub fn record(view: Oid, partitions: &[Table]) {
    let (Some(store), now) = (store(), QuietPoint::now()) else { return };
    let is_outdated = |partition| {
        partitions.iter().any(|it| it.oid == partition) || Table::get(partition).is_none()
    };
    store.delete(Some(view), |row| is_outdated(partition_of(row)));
    for partition in partitions {
        store.insert(&[("rollup", &view), ("relid", &partition.oid), ("moment", &now)]);
    }
}

/// When a partition was detached, if it was.
pub fn take(view: Oid, partition: Oid) -> Option<QuietPoint> {
    let mut moment = None;
    store()?.delete(Some(view), |row| {
        let is_it = partition_of(row) == partition;
        moment = moment.take().or_else(|| is_it.then(|| row.get("moment")));
        is_it
    });
    moment
}

/// Forgets all of a roll-up's, and those of any that have gone.
pub fn forget(view: Oid) {
    let is_doomed = |rollup: Oid| rollup == view || Table::get(rollup).is_none();
    store().inspect(|store| store.delete(None, |row| is_doomed(row.get("rollup"))));
}
