//! `hyperbit_analyze`.

use hyperbit_core::growth::{Filled, Tally};
use pg::backend::activity::AnalyzeProgress;
use pg::backend::{lock, memory, transaction};
use pg::catalog::{Attribute, ColumnId, Table};
use pg::fmgr::{Array, ResultSet, null_argument_error};
use pg::nodes::Expr;
use pg::{Call, MemoryContext, Oid, export};

use super::measure::{CountTarget, PRECISION, measure};
use super::{distinct_option, expressions};
use crate::error::{CoreResult, Result};
use crate::statistics::access::{analyzable_tree, check_sketchable, existing_column};
use crate::statistics::freshness::{TableState, members};
use crate::statistics::store::catalog::{Catalog, SketchEntry};
use crate::statistics::store::removal;
use crate::{hashing, neighbours};

export!(hyperbit_analyze = |call| lock::as_deadlock_victim(|| hyperbit_analyze(call)));

fn hyperbit_analyze(call: &Call) -> Result<()> {
    let results = ResultSet::new(call);
    transaction::check_writable(c"hyperbit_analyze()");
    let catalog = Catalog::require()?;
    let tree = analyzable_tree(call.required(0, "table")?)?;
    let table = &tree[0];
    let named = call.nullable(1).map(|names| named_columns(table, &names)).transpose()?;
    let columns = named.unwrap_or_else(|| sketchable_columns(table));

    let inherited = table.is_partitioned() || tree.len() > 1;
    let rows = TableState::of(&tree).rows;
    let id = |column: &Attribute| ColumnId { table: table.oid, attnum: column.attnum, inherited };
    let old_estimates: Vec<_> = columns.iter().map(|it| id(it).distinct(rows)).collect();
    let counts = analyze(catalog, &tree, &columns, call.memory())?;
    removal::delete_orphans(catalog);

    // The right to ANALYZE a table is not the right to read it.
    let shown = |it: &Attribute| table.is_owned_by_user() || table.shows_statistics_of([it.attnum]);
    for ((column, old), count) in columns.iter().zip(old_estimates).zip(counts) {
        if shown(column) {
            results.push(&[
                ("column_name", &column.name),
                ("old_estimate", &(old as u64)),
                ("measured", &count),
                ("ratio", &(count as f64 / old)),
            ]);
        }
    }
    Ok(())
}

pub fn sketchable_columns(table: &Table) -> Vec<Attribute> {
    table.columns().filter(|column| check_sketchable(column).is_ok()).collect()
}

fn named_columns(table: &Table, names: &Array<'_>) -> Result<Vec<Attribute>> {
    let mut columns: Vec<Attribute> = Vec::new();
    for name in names.elements() {
        let column =
            existing_column(table, name.ok_or_else(|| null_argument_error("column name"))?.get())?;
        check_sketchable(&column)?;
        if columns.iter().all(|chosen| chosen.attnum != column.attnum) {
            columns.push(column);
        }
    }
    Ok(columns)
}

/// Measures `columns` in a locked inheritance tree, and returns their distinct counts over the whole tree.
///
/// The tables are read one at a time, and each [`Target`] is stored as soon as its last table has been read, so
/// memory doesn't grow with the number of partitions.
pub fn analyze(
    catalog: Catalog,
    tree: &[Table],
    columns: &[Attribute],
    memory: MemoryContext<'_>,
) -> Result<Vec<u64>> {
    let root = &tree[0];
    neighbours::check_readable(tree)?;
    if !root.has_accessible_storage() {
        // ANALYZE silently skips another session's temporary table too.
        return Ok(Vec::new());
    }
    let mut targets = Vec::new();
    for table in tree.iter().filter(|table| table.may_be_analyzed_by_user()) {
        targets.extend(Target::all_of(catalog, table, columns, memory)?);
    }
    let whole = (root.oid, targets[0].inherited);
    let plain: Vec<_> = columns.iter().map(|column| [Expr::of_column(column, memory)]).collect();

    let mut counts = Vec::new();
    let progress = AnalyzeProgress::start(root.oid, tree.len() - 1);
    for (i, member) in tree.iter().enumerate() {
        progress.reading(i, member.oid);
        memory::scratch(|scratch| -> Result<()> {
            let mut holders: Vec<_> = targets.iter_mut().filter(|it| it.awaits(member)).collect();
            read(
                member,
                plain.iter().map(|it| CountTarget { table: root, parts: it }),
                &mut holders,
                &progress,
                scratch,
            )?;
            for target in targets.extract_if(.., |target| target.unread.is_empty()) {
                let recorded = target.record(catalog);
                if (target.table.oid, target.inherited) == whole {
                    counts = recorded;
                }
            }
            Ok(())
        })?;
    }
    drop(progress);

    let is_partial = columns.len() < sketchable_columns(root).len();
    distinct_option::apply(tree, is_partial.then_some(columns));
    for table in tree.iter().filter(|table| table.may_be_analyzed_by_user()) {
        expressions::apply(catalog, table);
    }
    Ok(counts)
}

/// Deletes the table's sketches that `is_doomed` selects, and restores their columns' `n_distinct` options.
/// Returns the number of options restored.
pub fn forget(catalog: Catalog, table: &Table, is_doomed: impl Fn(ColumnId) -> bool) -> usize {
    let mut doomed = catalog.entries(table.oid);
    doomed.retain(|entry| is_doomed(entry.column) && table.column(entry.column.attnum).is_some());
    for entry in &doomed {
        distinct_option::set(entry.column, distinct_option::users_value(entry.column, Some(entry)));
    }
    catalog.delete(table, is_doomed);
    doomed.len()
}

/// Scans one table, and adds its counts to every target that includes the table.
fn read<'a: 'b, 'b>(
    member: &Table,
    columns: impl Iterator<Item = CountTarget<'b, 'a>>,
    targets: &mut [&mut Target<'a>],
    progress: &AnalyzeProgress,
    memory: MemoryContext<'_>,
) -> Result<()> {
    targets.iter_mut().for_each(|target| target.unread.retain(|&oid| oid != member.oid));
    let mut count_targets: Vec<_> = columns.collect();
    if count_targets.is_empty() || member.is_partitioned() {
        return Ok(());
    }
    let column_count = count_targets.len();
    for target in targets.iter() {
        count_targets
            .extend(target.derived.iter().map(|parts| CountTarget { table: target.table, parts }));
    }
    let tallies = measure(member, &count_targets, progress, memory)?;
    let (of_columns, mut rest) = tallies.split_at(column_count);
    for target in targets {
        let derived = rest.split_off(..target.derived.len()).expect("each target has a result");
        for (whole, part) in target.tallies.iter_mut().zip(of_columns.iter().chain(derived)) {
            match (whole.as_mut(), part) {
                (Some(whole), Some(part)) => whole.append(part, target.filled).sql()?,
                _ => *whole = None,
            }
        }
    }
    Ok(())
}

/// A table, alone or with its children, for which statistics are kept.
struct Target<'a> {
    table: &'a Table,
    inherited: bool,
    filled: Filled,
    /// The state of the tables before the scan.
    before: TableState,
    /// The tables that have yet to be scanned.
    unread: Vec<Oid>,
    columns: Vec<Attribute>,
    /// The expressions and column groups to count. They reference no columns outside `columns`.
    derived: Vec<Vec<Expr<'a>>>,
    /// One tally for each of `columns`, and then one for each of `derived`. `None` means that an expression
    /// failed.
    tallies: Vec<Option<Tally>>,
}

impl<'a> Target<'a> {
    /// Returns a table's targets, which match ANALYZE's: first its inheritance tree if it has one, and then the
    /// table alone unless it is partitioned.
    ///
    /// Also deletes the sketches that no call would ever replace: inherited ones of a table that no longer has
    /// children, and those of columns whose new type can't be sketched.
    fn all_of(
        catalog: Catalog,
        table: &'a Table,
        columns: &[Attribute],
        memory: MemoryContext<'a>,
    ) -> Result<Vec<Self>> {
        let columns = columns.iter().map(|column| existing_column(table, column.name.as_bytes()));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        let mut targets = Vec::new();
        for inherited in [true, false] {
            let members = members(table, inherited);
            if inherited == table.is_partitioned() || members.len() > 1 {
                let derived = expressions::measurable(catalog, table, inherited, &columns, memory);
                targets.push(Self {
                    table,
                    inherited,
                    filled: if table.is_hash_or_list_partitioned() {
                        Filled::SideBySide
                    } else {
                        Filled::InTurn
                    },
                    before: TableState::of(&members),
                    unread: members.iter().map(|member| member.oid).collect(),
                    tallies: vec![Some(Tally::new(PRECISION)); columns.len() + derived.len()],
                    columns: columns.clone(),
                    derived,
                });
            }
        }
        forget(catalog, table, |id| {
            targets.iter().all(|target| target.inherited != id.inherited)
                || table.column(id.attnum).is_none_or(|column| check_sketchable(&column).is_err())
        });
        Ok(targets)
    }

    fn awaits(&self, member: &Table) -> bool {
        self.unread.contains(&member.oid)
    }

    /// Stores the sketches and counts, sets the options, and returns the columns' counts.
    fn record(&self, catalog: Catalog) -> Vec<u64> {
        let &Self { table, inherited, before, .. } = self;
        let id =
            |column: &Attribute| ColumnId { table: table.oid, attnum: column.attnum, inherited };
        let old_entries = catalog.entries(table.oid);
        catalog.delete(table, |old| self.columns.iter().any(|column| id(column) == old));

        let (of_columns, derived) = self.tallies.split_at(self.columns.len());
        for (column, tally) in self.columns.iter().zip(of_columns.iter().flatten()) {
            let old_entry = old_entries.iter().find(|entry| entry.column == id(column));
            let option_before = distinct_option::users_value(id(column), old_entry);
            let entry = SketchEntry {
                column: id(column),
                analyzed_at: transaction::statement_start(),
                rows: tally.rows() as i64,
                non_null_rows: tally.values() as i64,
                family: hashing::family(column.type_oid, column.collation),
                storage: before.storage,
                changes: before.activity.changed_rows,
                option_set: distinct_option::for_outlook(tally.outlook()).unwrap_or(option_before),
                option_before,
            };
            catalog.insert(&entry, &tally.sketch().to_bytes());
            distinct_option::set(entry.column, entry.option_set);
        }
        expressions::store(catalog, table, inherited, self.derived.iter().zip(derived));
        table.invalidate();
        of_columns.iter().flatten().map(Tally::distinct).collect()
    }
}
