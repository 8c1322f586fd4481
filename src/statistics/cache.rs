//! A backend-local cache of our statistics, which lasts from one plan to the next.
//!
//! Whoever changes a table's statistics invalidates its relcache entry, which reaches every backend and standby
//! at commit. An invalidation can arrive during any catalog access. So the cache is never borrowed across a
//! catalog access, and a loaded value is cached only if no invalidation arrived while it was loading.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hyperbit_core::join::Overlap;
use pg::backend::{activity, invalidation, memory, transaction};
use pg::catalog::{ColumnId, Table};
use pg::{Oid, builtin};

use super::freshness::{TableState, members};
use super::overlap;
use super::samples::loaded::LoadedSample;
use super::store::catalog::{Catalog, SketchEntry};
use super::store::keys::{self, SampleKey};
use super::store::samples::{self, SampleHeader};
use crate::error::Result;

/// Whenever a sample is requested, the cached samples are first trimmed to this many bytes.
const SAMPLE_BYTES: usize = 16 << 20;

#[derive(Default)]
struct Cache {
    /// The number of invalidations received so far.
    invalidations: u64,
    /// `None` until the catalog has been looked up, and `Some(None)` if the extension is not installed.
    catalog: Option<Option<Catalog>>,
    table_entries: HashMap<Oid, Rc<TableEntries>>,
    /// Each sample, with the value that `uses` had when the sample was last used.
    samples: HashMap<SampleKey, (Rc<LoadedSample>, Cell<u64>)>,
    /// The number of requests for samples so far.
    uses: u64,
    /// Each overlap, with the two columns' `pg_statistic` syscache hash values, by which it is invalidated.
    overlaps: HashMap<[ColumnId; 2], (Option<Overlap>, [u32; 2])>,
    /// The last observed state of each table, without its children.
    tables: HashMap<Oid, CachedState>,
    /// The last observed state of each table together with its children.
    trees: HashMap<Oid, CachedState>,
    /// `None` until the database's pages have been counted.
    database_pages: Option<Option<f64>>,
}

impl Cache {
    fn states(&mut self, inherited: bool) -> &mut HashMap<Oid, CachedState> {
        if inherited { &mut self.trees } else { &mut self.tables }
    }

    /// Evicts the least recently used samples until the rest fit in [`SAMPLE_BYTES`].
    fn trim(&mut self) {
        let mut bytes: usize = self.samples.values().map(|(sample, _)| sample.bytes()).sum();
        while bytes > SAMPLE_BYTES {
            let oldest = self.samples.iter().min_by_key(|(_, (_, last_use))| last_use.get());
            let key = oldest.expect("some sample has the bytes").0.clone();
            bytes -= self.samples.remove(&key).map_or(0, |(sample, _)| sample.bytes());
        }
    }
}

/// The entries of one table's sketches and the headers of its samples, for the columns that still hash as they
/// did.
#[derive(Default)]
struct TableEntries {
    entries: Vec<Rc<SketchEntry>>,
    headers: Vec<Rc<SampleHeader>>,
}

/// A cached [`TableState`]. Other sessions flush their cumulative statistics a second or more late anyway, so
/// the state can be reused briefly, unless this session writes.
#[derive(Clone, Copy)]
struct CachedState {
    seen: TableState,
    /// The number of tables that the state covers.
    tables: usize,
    /// When the state must be fetched again.
    expires_at: Instant,
    own_writes: (builtin::XLogRecPtr, builtin::CommandId),
}

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

pub(super) fn install() {
    invalidation::on_relation_change(relation_changed);
    invalidation::on_statistics_change(statistics_changed);
}

fn relation_changed(relation: Option<Oid>) {
    CACHE.with_borrow_mut(|cache| {
        let invalidations = cache.invalidations + 1;
        let is_ours =
            |catalog: Catalog| catalog.tables().any(|store| Some(store.oid()) == relation);
        match cache.catalog.flatten().filter(|catalog| catalog.internal.is_some()).zip(relation) {
            Some((catalog, relation)) if !is_ours(catalog) => {
                cache.invalidations = invalidations;
                cache.table_entries.remove(&relation);
                cache.tables.remove(&relation);
                cache.trees.clear();
                cache.database_pages = None;
                cache.samples.retain(|key, _| key.table != relation);
                cache.overlaps.retain(|columns, _| columns.iter().all(|it| it.table != relation));
            }
            // Everything changed, or the extension may have come, gone or been updated.
            _ => *cache = Cache { invalidations, ..Cache::default() },
        }
    });
}

/// Handles a `pg_statistic` syscache invalidation. Overlaps are dropped because they depend on the columns'
/// MCVs.
fn statistics_changed(column: Option<u32>) {
    CACHE.with_borrow_mut(|cache| {
        cache.invalidations += 1;
        cache.overlaps.retain(|_, (_, hashes)| column.is_some_and(|it| !hashes.contains(&it)));
    });
}

/// Returns the value that `get` finds in the cache. On a miss, calls `load` in a temporary memory context, and
/// stores the result with `put` unless an invalidation arrived meanwhile.
fn cached<T>(
    get: impl FnOnce(&Cache) -> Option<T>,
    load: impl FnOnce() -> T,
    put: impl FnOnce(&mut Cache, &T),
) -> T {
    let (known, invalidations) = CACHE.with_borrow(|cache| (get(cache), cache.invalidations));
    known.unwrap_or_else(|| {
        let value = memory::scratch(|_| load());
        CACHE.with_borrow_mut(|cache| {
            if cache.invalidations == invalidations {
                put(cache, &value);
            }
        });
        value
    })
}

/// Like [`cached`], for values read from our own tables. Returns `None` if one of those tables is locked, as by
/// a REINDEX, so that the query is planned without the value rather than kept waiting.
fn cached_unless_locked<T>(
    catalog: Catalog,
    get: impl FnOnce(&Cache) -> Option<T>,
    load: impl FnOnce() -> T,
    put: impl FnOnce(&mut Cache, &T),
) -> Option<T> {
    let samples = catalog.internal.map_or(catalog.sketches, |internal| internal.samples);
    cached(
        |cache| get(cache).map(Some),
        || catalog.sketches.if_readable(|| samples.if_readable(load))?,
        |cache, loaded| loaded.as_ref().map_or((), |it| put(cache, it)),
    )
}

pub fn catalog() -> Option<Catalog> {
    cached(|cache| cache.catalog, Catalog::find, |cache, &found| cache.catalog = Some(found))
}

/// Returns the size of the database in pages, unless it has too many relations to add up quickly.
pub fn database_pages() -> Option<f64> {
    let count = || pg::catalog::database_pages(5000);
    cached(|cache| cache.database_pages, count, |cache, &pages| cache.database_pages = Some(pages))
}

fn table_entries(catalog: Catalog, table: Oid) -> Rc<TableEntries> {
    let load = || {
        let column = |attnum| Table::get(table)?.column(attnum);
        let mut entries = catalog.entries(table);
        entries.retain(|entry| column(entry.column.attnum).is_some_and(|it| entry.matches(&it)));
        let mut headers =
            catalog.internal.map_or_else(Vec::new, |it| samples::headers(it, Some(table)));
        headers.retain(|it| {
            keys::resolve(&it.key).is_some_and(|(_, key)| keys::family(&key) == it.family)
        });
        Rc::new(TableEntries {
            entries: entries.into_iter().map(Rc::new).collect(),
            headers: headers.into_iter().map(Rc::new).collect(),
        })
    };
    cached_unless_locked(
        catalog,
        |cache| cache.table_entries.get(&table).cloned(),
        load,
        |cache, it| _ = cache.table_entries.insert(table, it.clone()),
    )
    .unwrap_or_default()
}

pub fn has_statistics(catalog: Catalog, table: Oid) -> bool {
    let table_entries = table_entries(catalog, table);
    !table_entries.entries.is_empty() || !table_entries.headers.is_empty()
}

pub fn entry(catalog: Catalog, column: ColumnId) -> Option<Rc<SketchEntry>> {
    table_entries(catalog, column.table)
        .entries
        .iter()
        .find(|entry| entry.column == column)
        .cloned()
}

pub fn headers(catalog: Catalog, table: Oid) -> Vec<Rc<SampleHeader>> {
    table_entries(catalog, table).headers.clone()
}

/// Returns the sample that a header describes, unless it has been replaced since the header was read.
pub fn sample(catalog: Catalog, header: &Rc<SampleHeader>) -> Option<Rc<LoadedSample>> {
    CACHE.with_borrow_mut(|cache| {
        cache.trim();
        cache.uses += 1;
    });
    let get = |cache: &Cache| {
        let (sample, last_use) = cache.samples.get(&header.key)?;
        last_use.set(cache.uses);
        (sample.header.choice == header.choice).then(|| sample.clone())
    };
    let load = || LoadedSample::load(catalog.internal?, header).map(Rc::new);
    let put = |cache: &mut Cache, loaded: &Option<Rc<LoadedSample>>| {
        if let Some(sample) = loaded {
            cache.samples.insert(header.key.clone(), (sample.clone(), Cell::new(cache.uses)));
        }
    };
    cached(|cache| get(cache).map(Some), load, put)
}

/// Returns the overlap of two columns, unless a sketch has been deleted since its entry was read, or our tables
/// are locked.
pub fn overlap(catalog: Catalog, columns: [ColumnId; 2]) -> Result<Option<Overlap>> {
    let load = || match (catalog.load(columns[0])?, catalog.load(columns[1])?) {
        (Some(a), Some(b)) => overlap::measure(a, b).map(Some),
        _ => Ok(None),
    };
    let hashes = columns.map(ColumnId::cache_hash);
    let get = |cache: &Cache| cache.overlaps.get(&columns).map(|&(overlap, _)| Ok(overlap));
    let put = |cache: &mut Cache, it: &Result<_>| {
        cache.overlaps.extend(it.iter().map(|&it| (columns, (it, hashes))))
    };
    cached_unless_locked(catalog, get, load, put).unwrap_or(Ok(None))
}

/// Returns a table's current state, and the number of tables that it covers, with its children if `inherited`.
/// Returns `None` if that number exceeds `max_tables`. `rows` is the planner's estimate of the table's tuples,
/// and is used unless `inherited`.
pub fn table_state(
    oid: Oid,
    inherited: bool,
    rows: f64,
    max_tables: usize,
) -> Option<(TableState, usize)> {
    let own_writes = transaction::write_position();
    let now = Instant::now();
    let last = CACHE.with_borrow_mut(|cache| cache.states(inherited).get(&oid).copied());
    let is_too_large = match last {
        Some(last) => last.tables > max_tables,
        None => inherited && Table::get(oid)?.tree_exceeds(max_tables),
    };
    if is_too_large {
        return None;
    }
    let fetch_state = || {
        let (seen, tables) = match last {
            // A table's storage can't change without an invalidation.
            Some(last) if !inherited => {
                (TableState { activity: activity::of(oid), ..last.seen }, 1)
            }
            _ => {
                let members = Table::get(oid).map_or_else(Vec::new, |it| members(&it, inherited));
                (TableState::of(&members), members.len())
            }
        };
        // Fetching the state takes some microseconds for each table. Reusing it for a millisecond for each
        // table keeps that under 1 % of a backend's time.
        CachedState {
            seen,
            tables,
            expires_at: now + Duration::from_millis(tables as u64),
            own_writes,
        }
    };
    let is_recent = |state: &CachedState| now < state.expires_at && state.own_writes == own_writes;
    let keep =
        |cache: &mut Cache, &state: &CachedState| _ = cache.states(inherited).insert(oid, state);
    let CachedState { seen, tables, .. } =
        last.filter(is_recent).unwrap_or_else(|| cached(|_| None, fetch_state, keep));
    Some((if inherited { seen } else { TableState { rows, ..seen } }, tables))
}
