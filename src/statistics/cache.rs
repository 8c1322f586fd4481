//! What one backend remembers from one plan to the next.
//!
//! Whoever changes a table's entries invalidates its relcache entry, which reaches every backend
//! and standby at commit. Invalidations arrive in the middle of any catalog access, so the cache
//! is never borrowed across one, and what was read is kept only if none came meanwhile.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use pgrx::pg_sys::{self, Oid};

use super::catalog::{Catalog, Entry};
use super::freshness::{Observation, members};
use super::overlap::Join;
use crate::error::Result;
use crate::pg::relation::Table;
use crate::pg::statistic::ColumnId;
use crate::pg::{activity, transaction};

#[derive(Default)]
struct Cache {
    invalidations: u64,
    /// `None` until it has been looked for.
    catalog: Option<Option<Catalog>>,
    /// Each table's entries whose columns still hash as they did.
    entries: HashMap<Oid, Vec<Rc<Entry>>>,
    /// The last look at a table alone, and at one with its children.
    tables: HashMap<Oid, Look>,
    trees: HashMap<Oid, Look>,
    joins: HashMap<[ColumnId; 2], Option<Join>>,
}

impl Cache {
    fn looks(&mut self, inherited: bool) -> &mut HashMap<Oid, Look> {
        if inherited { &mut self.trees } else { &mut self.tables }
    }
}

/// Other sessions report their changes a second or more late, so a look at a table can serve for a
/// moment, unless this session writes.
#[derive(Clone, Copy)]
struct Look {
    seen: Observation,
    due: Instant,
    own_writes: (pg_sys::XLogRecPtr, pg_sys::CommandId),
}

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

pub(super) fn install() {
    transaction::on_relation_change(relation_changed);
    transaction::on_statistics_change(statistics_changed);
}

fn relation_changed(relation: Oid) {
    CACHE.with_borrow_mut(|cache| {
        let invalidations = cache.invalidations + 1;
        let is_ours = |catalog: Catalog| catalog.stores().any(|store| store.table == relation);
        match cache.catalog.flatten().filter(|catalog| catalog.internal.is_some()) {
            Some(catalog) if relation != Oid::INVALID && !is_ours(catalog) => {
                cache.invalidations = invalidations;
                cache.entries.remove(&relation);
                cache.tables.remove(&relation);
                cache.trees.clear();
                cache.joins.retain(|columns, _| columns.iter().all(|it| it.table != relation));
            }
            // Everything changed, or the extension may have come, gone or been updated.
            _ => *cache = Cache { invalidations, ..Cache::default() },
        }
    });
}

/// Joins depend on the columns' common values.
fn statistics_changed() {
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

pub fn catalog() -> Option<Catalog> {
    cached(|cache| cache.catalog, Catalog::find, |cache, &found| cache.catalog = Some(found))
}

pub fn entry(catalog: Catalog, column: ColumnId) -> Option<Rc<Entry>> {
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
pub fn join(catalog: Catalog, columns: [ColumnId; 2]) -> Result<Option<Join>> {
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
pub fn observation(column: ColumnId, rows: f64) -> Observation {
    let ColumnId { table: oid, inherited, .. } = column;
    let own_writes = transaction::own_writes();
    let now = Instant::now();
    let last = CACHE.with_borrow_mut(|cache| cache.looks(inherited).get(&oid).copied());
    let look_again = || {
        let (seen, tables) = match last {
            // A table's storage can't change without an invalidation.
            Some(last) if !inherited => {
                (Observation { changes: activity::changed_rows(oid), ..last.seen }, 1)
            }
            _ => {
                let members = Table::get(oid).map_or_else(Vec::new, |it| members(&it, inherited));
                (Observation::of(&members), members.len())
            }
        };
        // A look costs some microseconds a table, so this keeps it under 1 % of a backend's time.
        Look { seen, due: now + Duration::from_millis(tables as u64), own_writes }
    };
    let is_recent = |look: &Look| now < look.due && look.own_writes == own_writes;
    let keep = |cache: &mut Cache, &look: &Look| _ = cache.looks(inherited).insert(oid, look);
    let seen = last.filter(is_recent).unwrap_or_else(|| cached(|_| None, look_again, keep)).seen;
    if inherited { seen } else { Observation { rows, ..seen } }
}
