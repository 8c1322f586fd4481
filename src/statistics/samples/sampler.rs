//! Sampling key groups. Each table is read twice, however many keys it has.

use std::collections::BTreeMap;

use hyperbit_core::sample::{Census, Choice, Label, MAX_CELL_BYTES, Reservoir};
use pg::backend::activity::AnalyzeProgress;
use pg::backend::error::try_in_subtransaction;
use pg::backend::lock::LockMode;
use pg::backend::{check_for_interrupts, memory, transaction};
use pg::catalog::{Attribute, ColumnId, Table};
use pg::heap::{self, ColumnVector, Dictionary};
use pg::{MemoryContext, Oid};

use super::cells::with_cell;
use crate::error::{Result, SqlError};
use crate::hashing::extend_key;
use crate::neighbours;
use crate::statistics::access::{existing_column, locked_table};
use crate::statistics::freshness::TableState;
use crate::statistics::sources::HashedExprs;
use crate::statistics::store::catalog::InternalTables;
use crate::statistics::store::computed;
use crate::statistics::store::keys::{self, SampleKey};
use crate::statistics::store::samples::{self, SampleHeader};

/// The limit on the sum of the sampled columns' average widths, in bytes.
const ROW_BYTES: usize = 400;

/// A table, with its partitions or children, and its keys that are being sampled.
struct SampledTable {
    tree: Vec<Table>,
    /// Each key, with the index of its group and its columns.
    keys: Vec<(usize, SampleKey, Vec<Attribute>)>,
}

/// Samples the keys in `groups` whose tables the user owns. Those tables must be locked with [`keys::lock`].
pub fn sample(internal: InternalTables, groups: &[Vec<SampleKey>]) -> Result<()> {
    let mut tables = BTreeMap::new();
    for (group, key) in
        groups.iter().enumerate().flat_map(|(i, keys)| keys.iter().map(move |key| (i, key)))
    {
        if Table::get(key.table)
            .is_some_and(|table| table.is_owned_by_user() && table.has_accessible_storage())
        {
            let table =
                match locked_table(key.table, LockMode::AccessShare, Table::is_owned_by_user) {
                    // The table was dropped while we waited for the lock.
                    Err(_) if Table::get(key.table).is_none() => continue,
                    locked => locked?,
                };
            let new = || SampledTable {
                tree: table.inheritance_tree(Some(LockMode::AccessShare)),
                keys: Vec::new(),
            };
            let columns =
                keys::resolve(key).map(|it| it.1).filter(|it| it.iter().all(keys::is_hashable));
            let keys = &mut tables.entry(key.table.to_u32()).or_insert_with(new).keys;
            keys.extend(columns.map(|columns| (group, key.clone(), columns)));
        }
    }
    tables.retain(|_, sampled| !sampled.keys.is_empty());
    // A table that can't be read any more must not keep the rest of its group from being sampled.
    tables.retain(|_, sampled| {
        neighbours::check_readable(&sampled.tree).map_err(SqlError::warn).is_ok()
    });

    let mut censuses = vec![Vec::new(); groups.len()];
    for sampled in tables.values_mut() {
        sampled.give_up_keys(internal, |sampled, parts| sampled.has_expressions_for(parts));
        let counted = memory::scratch(|memory| sampled.census(memory))?;
        let mut is_whole = counted.iter().map(Option::is_some);
        sampled.give_up_keys(internal, |_, _| is_whole.next() == Some(true));
        for ((group, ..), census) in sampled.keys.iter().zip(counted.into_iter().flatten()) {
            censuses[*group].push(census);
        }
    }
    let choices: Vec<_> =
        censuses.into_iter().map(|group| (transaction::new_oid(), Choice::of(&group))).collect();
    tables.values().try_for_each(|sampled| {
        memory::scratch(|memory| sampled.collect(internal, &choices, memory))
    })
}

impl SampledTable {
    /// Deletes each key that `is_usable` rejects, since it would otherwise be stale for ever.
    fn give_up_keys(
        &mut self,
        internal: InternalTables,
        mut is_usable: impl FnMut(&Self, &[Attribute]) -> bool,
    ) {
        for entry in std::mem::take(&mut self.keys) {
            if is_usable(self, &entry.2) {
                self.keys.push(entry);
            } else {
                internal.keys.delete(Some(entry.1.table), |row| keys::read(row) == entry.1);
            }
        }
    }

    /// Whether all of a key's expressions can still be parsed and used; warns if not. A column that an
    /// expression names may have been renamed, or a function dropped.
    fn has_expressions_for(&self, parts: &[Attribute]) -> bool {
        let table = &self.tree[0];
        parts.iter().filter(|part| computed::is_computed(part.attnum)).all(|part| {
            let parse = |memory: MemoryContext| computed::expression(part, table, memory).map(drop);
            let outcome = try_in_subtransaction(|| memory::scratch(parse));
            outcome
                .map_err(|it| it.during(format!("giving up the key {part} of {table}")).warn())
                .is_ok()
        })
    }

    /// Makes the first scan, which counts each key's frequent values. A key's result is `None` if one of its
    /// expressions has failed.
    fn census(&self, memory: MemoryContext<'_>) -> Result<Vec<Option<Census>>> {
        let mut censuses = vec![Census::default(); self.keys.len()];
        let (_, are_whole) = self.read(&[], memory, |key, hashes, _| {
            hashes.iter().flatten().for_each(|&hash| censuses[key].add(hash))
        })?;
        Ok(censuses
            .into_iter()
            .zip(are_whole)
            .map(|(it, is_whole)| is_whole.then_some(it))
            .collect())
    }

    /// Makes the second scan, which samples the rows that have the chosen values, and replaces the stored
    /// samples.
    fn collect(
        &self,
        internal: InternalTables,
        choices: &[(Oid, Choice)],
        memory: MemoryContext<'_>,
    ) -> Result<()> {
        let analyzed_at = transaction::now();
        let (table, table_state) = (&self.tree[0], TableState::of(&self.tree));
        let columns = self.narrow_columns(internal);
        let labels: Vec<_> = columns
            .iter()
            .map(|it| Label { number: it.attnum, type_id: it.type_oid.to_u32() })
            .collect();
        let new = |(&(group, ..), seed): (&(usize, _, _), u32)| {
            Reservoir::new(&choices[group].1, labels.clone(), seed)
        };
        let mut reservoirs: Vec<_> = self.keys.iter().zip(0..).map(new).collect();
        let (rows, are_whole) = self.read(&columns, memory, |key, hashes, values| {
            for (row, &hash) in hashes.iter().enumerate() {
                reservoirs[key].add(hash, |keep| {
                    values.iter().for_each(|column| with_cell(column.get(row), &mut *keep));
                });
            }
        })?;

        // Also delete the sample of a key whose columns have since been reordered.
        let known = internal.keys.rows(Some(table.oid), keys::read);
        samples::delete(internal, Some(table.oid), |old| {
            !known.contains(&old.key) || self.keys.iter().any(|(_, key, _)| *key == old.key)
        });
        let made =
            self.keys.iter().zip(reservoirs).zip(are_whole).filter(|&(_, is_whole)| is_whole);
        for (((group, key, key_columns), reservoir), _) in made {
            let sample = reservoir.finish();
            let header = SampleHeader {
                key: key.clone(),
                choice: choices[*group].0,
                analyzed_at,
                rows,
                table_state,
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

    /// Returns the columns to sample, up to [`ROW_BYTES`]: those of the table's keys first, and then the
    /// narrowest.
    fn narrow_columns(&self, internal: InternalTables) -> Vec<Attribute> {
        let (table, inherited) = (&self.tree[0], self.tree.len() > 1);
        let keys = internal.keys.rows(Some(table.oid), keys::read);
        let candidate = |column: Attribute| {
            let of_type = Some(column.of_type())
                .filter(|&it| Dictionary::can_hold(it) && !column.is_virtual)?;
            let id = ColumnId { table: table.oid, attnum: column.attnum, inherited };
            let width = of_type.fixed_size().or_else(|| id.width()).unwrap_or(16);
            let is_key = keys.iter().any(|key| key.columns.contains(&column.attnum));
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

    /// Scans the table and its children. Returns the number of rows, and for each key whether it could be
    /// computed in every row. For each batch and key, calls `visit` with the key's index, its hashes and the
    /// values of `others`.
    fn read(
        &self,
        others: &[Attribute],
        memory: MemoryContext<'_>,
        mut visit: impl FnMut(usize, &[Option<u64>], &[ColumnVector<'_>]),
    ) -> Result<(i64, Vec<bool>)> {
        let table = &self.tree[0];
        let expressions = |(.., parts): &(_, _, Vec<_>)| -> Result<Vec<_>> {
            parts.iter().map(|part| computed::expression(part, table, memory)).collect()
        };
        let keys = self.keys.iter().map(expressions).collect::<Result<Vec<_>>>()?;
        let (mut rows, mut are_whole, mut hashes) = (0, vec![true; keys.len()], Vec::new());
        let progress = AnalyzeProgress::start(table.oid, self.tree.len() - 1);
        for (i, member) in self.tree.iter().enumerate().filter(|(_, it)| !it.is_partitioned()) {
            progress.reading(i, member.oid);
            let mut sources = HashedExprs::new(member, memory);
            let keys =
                keys.iter().map(|key| sources.add(table, key)).collect::<Result<Vec<_>>>()?;
            // A child has its parent's columns, but perhaps under other attribute numbers.
            let number = |it: &Attribute| Ok(existing_column(member, it.name.as_bytes())?.attnum);
            let others = others.iter().map(number).collect::<Result<Vec<_>>>()?;
            let columns = [sources.columns(), others.clone()].concat();
            heap::read_all(member, columns, &progress, |batch| {
                rows += batch.len() as i64;
                sources.hash(batch)?;
                let values: Vec<_> = others.iter().map(|&it| batch.column(it)).collect();
                for (key, parts) in
                    keys.iter().enumerate().filter(|it| sources.have_not_failed(it.1))
                {
                    check_for_interrupts();
                    sources.hashes(parts[0]).clone_into(&mut hashes);
                    for &part in &parts[1..] {
                        let pairs = hashes.iter_mut().zip(sources.hashes(part));
                        pairs.for_each(|(key, &part)| *key = extend_key(*key, part));
                    }
                    visit(key, &hashes, &values);
                }
                Ok(())
            })?;
            are_whole
                .iter_mut()
                .zip(&keys)
                .for_each(|(it, key)| *it &= sources.have_not_failed(key));
        }
        Ok((rows, are_whole))
    }
}
