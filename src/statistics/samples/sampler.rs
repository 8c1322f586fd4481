//! Sampling key groups. Each table is read twice, however many keys it has.

use std::collections::BTreeMap;

use hyperbit_core::sample::{Census, Choice, Label, MAX_CELL_BYTES, Reservoir};
use pg::backend::activity::Progress;
use pg::backend::lock::Mode;
use pg::backend::{memory, transaction};
use pg::catalog::{Attribute, ColumnId, Table};
use pg::heap::{self, Column, Dictionary};
use pg::{Memory, Oid};

use super::cells::with_cell;
use crate::error::{Result, SqlError};
use crate::hashing::BatchHasher;
use crate::neighbours;
use crate::statistics::access::{existing_column, locked_table};
use crate::statistics::freshness::Observation;
use crate::statistics::store::catalog::Internal;
use crate::statistics::store::keys::{self, Key};
use crate::statistics::store::samples::{self, Header};

/// The columns that are sampled have about this many bytes together, at most.
const ROW_BYTES: usize = 400;

/// A table, with its partitions or children, and its keys that are being sampled.
struct Source {
    tree: Vec<Table>,
    /// Each with the place of its group.
    keys: Vec<(usize, Key, Vec<Attribute>)>,
}

/// Samples those keys of some groups that the user owns. Their tables must be [`keys::lock`]ed.
pub fn sample(internal: Internal, groups: &[Vec<Key>]) -> Result<()> {
    let mut sources = BTreeMap::new();
    for (group, key) in
        groups.iter().enumerate().flat_map(|(i, keys)| keys.iter().map(move |key| (i, key)))
    {
        if Table::get(key.table)
            .is_some_and(|table| table.is_owned_by_user() && table.is_reachable())
        {
            let table = match locked_table(key.table, Mode::Select, Table::is_owned_by_user) {
                // It was dropped while we waited.
                Err(_) if Table::get(key.table).is_none() => continue,
                locked => locked?,
            };
            let new = || Source { tree: table.tree(Some(Mode::Select)), keys: Vec::new() };
            let columns =
                keys::resolve(key).map(|it| it.1).filter(|it| it.iter().all(keys::is_hashable));
            let keys = &mut sources.entry(key.table.to_u32()).or_insert_with(new).keys;
            keys.extend(columns.map(|columns| (group, key.clone(), columns)));
        }
    }
    sources.retain(|_, source| !source.keys.is_empty());
    // A table that can't be read any more must not keep the rest of its group from being sampled.
    sources.retain(|_, source| {
        neighbours::check_readable(&source.tree).map_err(SqlError::warn).is_ok()
    });

    let mut censuses = vec![Vec::new(); groups.len()];
    for source in sources.values() {
        let counted = memory::scratch(|memory| source.census(memory))?;
        source
            .keys
            .iter()
            .zip(counted)
            .for_each(|((group, ..), census)| censuses[*group].push(census));
    }
    let choices: Vec<_> =
        censuses.into_iter().map(|group| (transaction::new_oid(), Choice::of(&group))).collect();
    sources
        .values()
        .try_for_each(|source| memory::scratch(|memory| source.collect(internal, &choices, memory)))
}

impl Source {
    fn census(&self, memory: Memory<'_>) -> Result<Vec<Census>> {
        let mut censuses = vec![Census::default(); self.keys.len()];
        self.read(&[], memory, |key, hashes, _| {
            hashes.iter().flatten().for_each(|&hash| censuses[key].add(hash))
        })?;
        Ok(censuses)
    }

    fn collect(
        &self,
        internal: Internal,
        choices: &[(Oid, Choice)],
        memory: Memory<'_>,
    ) -> Result<()> {
        let analyzed_at = transaction::now();
        let (table, seen) = (&self.tree[0], Observation::of(&self.tree));
        let columns = self.narrow_columns(internal);
        let labels: Vec<_> = columns
            .iter()
            .map(|it| Label { number: it.number, type_id: it.type_oid.to_u32() })
            .collect();
        let new = |(&(group, ..), seed): (&(usize, _, _), u32)| {
            Reservoir::new(&choices[group].1, labels.clone(), seed)
        };
        let mut reservoirs: Vec<_> = self.keys.iter().zip(0..).map(new).collect();
        let rows = self.read(&columns, memory, |key, hashes, values| {
            for (row, &hash) in hashes.iter().enumerate() {
                reservoirs[key].add(hash, |keep| {
                    values.iter().for_each(|column| with_cell(column.get(row), &mut *keep));
                });
            }
        })?;

        // A sample of a key whose columns have been put in another order goes too.
        let known = internal.keys.rows(Some(table.oid), keys::read);
        samples::delete(internal, Some(table.oid), |old| {
            !known.contains(&old.key) || self.keys.iter().any(|(_, key, _)| *key == old.key)
        });
        for ((group, key, key_columns), reservoir) in self.keys.iter().zip(reservoirs) {
            let sample = reservoir.finish();
            let header = Header {
                key: key.clone(),
                choice: choices[*group].0,
                analyzed_at,
                rows,
                seen,
                family: keys::family(key_columns),
                columns: sample.columns().iter().map(|column| column.label.number).collect(),
                sampled_rows: sample.rows() as i64,
                bytes: sample.to_bytes().len() as i64,
            };
            samples::insert(internal, &header, &sample);
        }
        table.invalidate();
        Ok(())
    }

    /// The columns worth sampling: those of the table's keys, and then the narrowest.
    fn narrow_columns(&self, internal: Internal) -> Vec<Attribute> {
        let (table, inherited) = (&self.tree[0], self.tree.len() > 1);
        let keys = internal.keys.rows(Some(table.oid), keys::read);
        let candidate = |column: Attribute| {
            let of_type = Some(column.of_type())
                .filter(|&it| Dictionary::can_hold(it) && !column.is_virtual)?;
            let id = ColumnId { table: table.oid, number: column.number, inherited };
            let width = of_type.fixed_size().or_else(|| id.width()).unwrap_or(16);
            let is_key = keys.iter().any(|key| key.columns.contains(&column.number));
            (width <= MAX_CELL_BYTES).then_some((!is_key, width, column))
        };
        let mut candidates: Vec<_> = table.columns().filter_map(candidate).collect();
        candidates.sort_by_key(|&(is_plain, width, ..)| (is_plain, width));
        let mut total = 0;
        candidates.retain(|&(_, width, ..)| {
            total += width.max(1);
            total <= ROW_BYTES
        });
        candidates.into_iter().map(|(.., column)| column).collect()
    }

    /// Reads the tree, and returns its rows. For each batch and key, `visit` is given the key's place,
    /// its hashes and the values of `others`.
    fn read(
        &self,
        others: &[Attribute],
        memory: Memory<'_>,
        mut visit: impl FnMut(usize, &[Option<u64>], &[Column<'_>]),
    ) -> Result<i64> {
        let hasher = |(.., columns): &(_, _, Vec<_>)| BatchHasher::of_columns(columns, memory);
        let mut hashers: Vec<_> = self.keys.iter().map(hasher).collect();
        let (mut rows, progress) = (0, Progress::start(self.tree[0].oid, self.tree.len() - 1));
        for (i, member) in
            self.tree.iter().enumerate().filter(|(_, member)| !member.is_partitioned())
        {
            progress.reading(i, member.oid);
            // A child has its parent's columns, but perhaps under other numbers.
            let numbers = |columns: &[Attribute]| -> Result<Vec<i16>> {
                columns
                    .iter()
                    .map(|it| Ok(existing_column(member, it.name.as_bytes())?.number))
                    .collect()
            };
            let of_keys = self
                .keys
                .iter()
                .map(|(.., columns)| numbers(columns))
                .collect::<Result<Vec<_>>>()?;
            let of_others = numbers(others)?;
            let all = of_keys.iter().flatten().chain(&of_others).copied().collect();
            heap::read_all(member, all, &progress, |batch| {
                rows += batch.len() as i64;
                let values = |numbers: &[i16]| {
                    numbers.iter().map(|&it| batch.column(it)).collect::<Vec<_>>()
                };
                let others = values(&of_others);
                for (key, (hasher, numbers)) in hashers.iter_mut().zip(&of_keys).enumerate() {
                    visit(key, hasher.keys(&values(numbers))?, &others);
                }
                Ok(())
            })?;
        }
        Ok(rows)
    }
}
