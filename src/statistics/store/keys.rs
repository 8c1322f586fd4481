//! The key groups: which keys are sampled together. Unlike the samples, they are logged and dumped.

use std::collections::{BTreeMap, BTreeSet};

use hyperbit_core::sample::groups;
use pg::Oid;
use pg::backend::{check_for_interrupts, lock, transaction};
use pg::catalog::{Attribute, Table};
use pg::fmgr::{List, Row};

use super::catalog::{Catalog, InternalTables};
use super::computed;
use crate::hashing;
use crate::statistics::access::check_sketchable;

/// A join key: a table's OID and attribute numbers. A negative number stands for an expression; see
/// [`computed`].
pub type SampleKey = groups::Key<Oid>;

/// Reads the key from a row of the table `keys`, `samples` or `sample_pieces`.
pub fn read(row: &Row<'_>) -> SampleKey {
    SampleKey { table: row.get("relid"), columns: row.get::<List<_>>("columns").0 }
}

fn group_of(row: &Row<'_>) -> Oid {
    row.get("key_group")
}

/// Returns a key's table and its columns or expressions, unless any of them has been dropped.
pub fn resolve(key: &SampleKey) -> Option<(Table, Vec<Attribute>)> {
    let table = Table::get(key.table)?;
    let part = |&number: &i16| match computed::is_computed(number) {
        true => computed::find(Catalog::find()?.internal?, table.oid, number),
        false => table.column(number),
    };
    let parts = key.columns.iter().map(part).collect::<Option<_>>()?;
    Some((table, parts))
}

/// Returns a name for how a key is hashed, which two keys share if they hash alike.
pub fn family(columns: &[Attribute]) -> Vec<u8> {
    columns
        .iter()
        .map(|it| hashing::family(it.type_oid, it.collation))
        .collect::<Vec<_>>()
        .join(&b", "[..])
}

pub fn is_hashable(column: &Attribute) -> bool {
    check_sketchable(column).is_ok()
}

/// Returns all key groups, by group number.
pub fn groups(internal: InternalTables) -> BTreeMap<u32, Vec<SampleKey>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for (group, key) in internal.keys.rows(None, |row| (group_of(row), read(row))) {
        groups.entry(group.to_u32()).or_default().push(key);
    }
    groups
}

/// Takes an exclusive lock on a table's keys and samples with `LockDatabaseObject`, until the transaction ends.
pub fn lock(internal: InternalTables, table: Oid) {
    lock::database_object(internal.keys.oid(), table);
}

/// Records that pairs of keys are joined, and returns the groups that they are now in, each with its
/// number. Those groups' tables stay [`lock`]ed.
pub fn join(internal: InternalTables, pairs: &[[SampleKey; 2]]) -> Vec<(u32, Vec<SampleKey>)> {
    let mut locked = BTreeSet::new();
    loop {
        let (numbers, before): (Vec<_>, Vec<_>) = groups(internal).into_iter().unzip();
        let mut after = before.clone();
        let mut touched = BTreeSet::new();
        for pair in pairs {
            check_for_interrupts();
            touched.insert(groups::join(&mut after, pair.clone()));
        }
        let tables: BTreeSet<_> =
            touched.iter().flat_map(|&i| &after[i]).map(|key| key.table.to_u32()).collect();
        if !tables.is_subset(&locked) {
            // The groups can change while we wait, so they are read again.
            tables.difference(&locked).for_each(|&table| lock(internal, table.into()));
            locked.extend(tables);
            continue;
        }
        let changed = |i: usize| before.get(i) != Some(&after[i]);
        let outdated: Vec<_> =
            (0..numbers.len()).filter(|&i| changed(i)).map(|i| numbers[i]).collect();
        internal.keys.delete(None, |row| outdated.contains(&group_of(row).to_u32()));
        let save = |i: usize| {
            let number = numbers.get(i).map_or_else(transaction::new_oid, |&number| number.into());
            if changed(i) {
                after[i].iter().for_each(|key| insert(internal, key, number));
            }
            (number.to_u32(), after[i].clone())
        };
        return touched.into_iter().filter(|&i| !after[i].is_empty()).map(save).collect();
    }
}

fn insert(internal: InternalTables, key: &SampleKey, group: Oid) {
    internal.keys.insert(&[
        ("relid", &key.table),
        ("columns", &List(key.columns.clone())),
        ("key_group", &group),
    ]);
}

/// Like [`join`] for one pair, but reads only the two tables' keys unless groups must be merged or reordered.
/// So a restore, which brings a group one key at a time, takes linear time.
pub fn attach(internal: InternalTables, first: &SampleKey, key: &SampleKey) {
    // Whoever changes a group holds the locks of all its tables, so holding any one of them prevents a change.
    let tables = BTreeSet::from([first.table.to_u32(), key.table.to_u32()]);
    tables.into_iter().for_each(|table| lock(internal, table.into()));
    match (Membership::of(internal, first), Membership::of(internal, key)) {
        (Membership::In(group), Membership::In(other)) if group == other => {}
        (Membership::In(group), Membership::New) => insert(internal, key, group),
        (Membership::New, Membership::New) => {
            let group = transaction::new_oid();
            insert(internal, first, group);
            if key != first {
                insert(internal, key, group);
            }
        }
        _ => _ = join(internal, &[[first.clone(), key.clone()]]),
    }
}

/// Whether a key is already in a key group.
enum Membership {
    New,
    In(Oid),
    /// The same columns are already a key, in another order.
    Reordered,
}

impl Membership {
    fn of(internal: InternalTables, key: &SampleKey) -> Self {
        let columns = |key: &SampleKey| BTreeSet::from_iter(key.columns.clone());
        let mut membership = Self::New;
        for (known, group) in internal.keys.rows(Some(key.table), |row| (read(row), group_of(row)))
        {
            if known == *key {
                return Self::In(group);
            } else if columns(&known) == columns(key) {
                membership = Self::Reordered;
            }
        }
        membership
    }
}
