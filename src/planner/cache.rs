//! What one backend remembers from one plan to the next.
//!
//! Whoever changes a table's entries invalidates its relcache entry, which reaches every backend
//! and standby at commit. Invalidations arrive in the middle of any catalog access, so the cache
//! is never borrowed across one, and what was read is kept only if none came meanwhile.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Datum, Oid};

use super::ColumnId;
use super::catalog::{Catalog, Entry};
use super::freshness::{self, Observation, members};
use super::join::Join;
use crate::error::Result;
use crate::pg::relation::Table;

#[derive(Default)]
struct Cache {
    invalidations: u64,
    /// `None` until it has been looked for.
    catalog: Option<Option<Catalog>>,
    /// Each table's entries whose columns still hash as they did.
    entries: HashMap<Oid, Vec<Rc<Entry>>>,
    /// For a table alone: its storage, which can't change without an invalidation.
    storage: HashMap<Oid, i64>,
    /// For a table with its children: the last look at them all, and when to look again.
    trees: HashMap<Oid, (Observation, Instant)>,
    joins: HashMap<[ColumnId; 2], Option<Join>>,
}

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

pub(super) fn install() {
    let statistics = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
    // SAFETY: the callbacks live as long as the process, and call nothing of PostgreSQL's.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), Datum::null());
        pg_sys::CacheRegisterSyscacheCallback(statistics, Some(statistics_changed), Datum::null());
    }
}

extern "C-unwind" fn relation_changed(_: Datum, relation: Oid) {
    CACHE.with_borrow_mut(|cache| {
        let invalidations = cache.invalidations + 1;
        match cache.catalog.flatten() {
            Some(catalog) if relation != Oid::INVALID && relation != catalog.table => {
                cache.invalidations = invalidations;
                cache.entries.remove(&relation);
                cache.storage.remove(&relation);
                cache.trees.clear();
                cache
                    .joins
                    .retain(|columns, _| columns.iter().all(|column| column.table != relation));
            }
            // Everything changed, or the extension may have come or gone.
            _ => *cache = Cache { invalidations, ..Cache::default() },
        }
    });
}

/// Joins depend on the columns' common values.
extern "C-unwind" fn statistics_changed(_: Datum, _: i32, _: u32) {
    CACHE.with_borrow_mut(|cache| {
        cache.invalidations += 1;
        cache.joins.clear();
    });
}

fn cached<T>(
    get: impl FnOnce(&Cache) -> Option<T>,
    load: impl FnOnce() -> T,
    put: impl FnOnce(&mut Cache, &T),
) -> T {
    let (known, invalidations) = CACHE.with_borrow(|cache| (get(cache), cache.invalidations));
    known.unwrap_or_else(|| {
        let value = load();
        CACHE.with_borrow_mut(|cache| {
            if cache.invalidations == invalidations {
                put(cache, &value);
            }
        });
        value
    })
}

pub(super) fn catalog() -> Option<Catalog> {
    cached(|cache| cache.catalog, Catalog::find, |cache, &found| cache.catalog = Some(found))
}

pub(super) fn entry(catalog: Catalog, column: ColumnId) -> Option<Rc<Entry>> {
    let find =
        |entries: &Vec<Rc<Entry>>| entries.iter().find(|entry| entry.column == column).cloned();
    if let Some(known) = CACHE.with_borrow(|cache| cache.entries.get(&column.table).map(find)) {
        return known;
    }
    let load = || {
        let table = Table::get(column.table);
        let is_usable = |entry: &Entry| {
            let column = table.as_ref().and_then(|table| table.column(entry.column.number));
            column.is_some_and(|column| entry.matches(&column))
        };
        catalog.entries(column.table).into_iter().filter(is_usable).map(Rc::new).collect()
    };
    find(&cached(
        |_| None,
        load,
        |cache, entries: &Vec<_>| drop(cache.entries.insert(column.table, entries.clone())),
    ))
}

/// The join of two columns, unless a sketch has gone since its entry was read.
pub(super) fn join(catalog: Catalog, columns: [ColumnId; 2]) -> Result<Option<Join>> {
    let load = || match (catalog.load(columns[0])?, catalog.load(columns[1])?) {
        (Some(a), Some(b)) => Join::measure(&a, &b).map(Some),
        _ => Ok(None),
    };
    cached(
        |cache| cache.joins.get(&columns).copied().map(Ok),
        load,
        |cache, join| {
            if let Ok(join) = join {
                cache.joins.insert(columns, *join);
            }
        },
    )
}

/// The state of a column's table, for which the planner has already estimated `rows`.
pub(super) fn observation(column: ColumnId, rows: f64) -> Observation {
    let oid = column.table;
    let observe = || {
        let members =
            Table::get(oid).map_or_else(Vec::new, |table| members(table, column.inherited));
        // A look costs some microseconds a table, so this keeps it near 1 % of a backend's time.
        (Observation::of(&members), Instant::now() + Duration::from_millis(members.len() as u64))
    };
    if column.inherited {
        let recent =
            |cache: &Cache| cache.trees.get(&oid).copied().filter(|(_, due)| Instant::now() < *due);
        return cached(recent, observe, |cache, &look| _ = cache.trees.insert(oid, look)).0;
    }
    let known = |cache: &Cache| cache.storage.get(&oid).copied();
    let storage = cached(
        known,
        || observe().0.storage,
        |cache, &storage| _ = cache.storage.insert(oid, storage),
    );
    Observation { storage, changes: freshness::changes(oid), rows }
}
