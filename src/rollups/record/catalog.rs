//! The extension's tables about roll-ups, and the session's cache of their records.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pg::Oid;
use pg::backend::invalidation;
use pg::backend::transaction::{self, BeforeCommit, Subtransaction};
use pg::catalog::{CatalogTable, Extension, Table, find_schema};
use pg::fmgr::{List, Row};

use super::declaration::{from_entry, to_entry};
use super::rollup::{Format, Rollup};
use crate::error::{ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, SqlError};
use crate::extension;

/// The tables in `hyperbit_internal`, each of which begins with the OID of a roll-up's view.
pub struct Catalog {
    pub records: CatalogTable,
    pub marks: CatalogTable,
    /// The primary key of `marks`.
    pub marks_index: Option<Oid>,
    pub members: CatalogTable,
    /// The rows of `records`.
    pub rollups: Rc<[Rc<Rollup>]>,
}

thread_local! {
    static CACHED: RefCell<Option<Rc<Catalog>>> = const { RefCell::new(None) };
    /// The tables on whose invalidation the cache is emptied, and how often that has happened.
    static WATCHED: Cell<[Oid; 2]> = const { Cell::new([Oid::INVALID; 2]) };
    static CHANGES: Cell<u64> = const { Cell::new(0) };
    /// The views whose records have been withdrawn, each with the subtransaction that did it.
    static WITHDRAWN: RefCell<Vec<(Oid, Subtransaction)>> = RefCell::default();
}

pub fn install() {
    static HOOK: BeforeCommit = BeforeCommit {
        is_due: has_withdrawn,
        work: || {
            let message =
                "cannot commit, since a roll-up has not been told that its table was altered";
            SqlError::new(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
                .hint("The event triggers of hyperbit must stay enabled.")
                .raise()
        },
    };
    transaction::before_commit(&HOOK);
    invalidation::on_relation_change(|relation| {
        if relation.is_none_or(|it| WATCHED.get().contains(&it)) {
            CACHED.take();
            CHANGES.set(CHANGES.get() + 1);
        }
    });
}

/// Returns a number that rises whenever a record may have changed.
pub fn changes() -> u64 {
    CHANGES.get()
}

/// Whether this transaction has withdrawn a record, and not yet replaced it.
pub fn has_withdrawn() -> bool {
    WITHDRAWN.with_borrow_mut(|all| {
        all.retain(|it| it.1.is_in_force());
        !all.is_empty()
    })
}

/// Finds one of the extension's tables in `hyperbit_internal`.
pub fn internal_table(name: &std::ffi::CStr) -> Option<CatalogTable> {
    Extension::find(extension::NAME)?.member_table(find_schema(extension::INTERNAL_SCHEMA), name)
}

impl Catalog {
    /// Returns `None` in a database that has no hyperbit, or is still at a version before 0.4.0.
    pub fn find() -> Option<Rc<Self>> {
        CACHED.with_borrow(Clone::clone).or_else(Self::load)
    }

    fn load() -> Option<Rc<Self>> {
        let [records, marks, members] =
            [c"rollup_records", c"rollup_marks", c"rollup_members"].map(internal_table);
        let (records, marks, members) = (records?, marks?, members?);
        WATCHED.set([records.oid(), marks.oid()]);
        let changes_before = CHANGES.get();
        let marks_index =
            Table::get(marks.oid())?.indexes().iter().find(|it| it.is_valid).map(|it| it.oid);
        let rollups = records.rows(None, |row| Rc::new(read(row))).into();
        let catalog = Rc::new(Self { records, marks, marks_index, members, rollups });
        CACHED.set((CHANGES.get() == changes_before).then(|| catalog.clone()));
        Some(catalog)
    }

    /// Stores a roll-up's record, in place of any that it has.
    pub fn record(&self, rollup: &Rollup) {
        self.records.delete(Some(rollup.view), |_| true);
        self.records.insert(&[
            ("rollup", &rollup.view),
            ("format", &rollup.format.number()),
            ("id", &rollup.id),
            ("source", &rollup.source),
            ("parts", &rollup.parts),
            ("relid", &rollup.table),
            ("columns", &List(rollup.columns.clone())),
            ("time_column", &rollup.time_column),
            ("settings", &List(rollup.settings.iter().map(to_entry).collect())),
            ("keeps_history", &rollup.keeps_history),
            ("counts_values", &rollup.counts_values),
        ]);
        self.invalidate();
    }

    /// Deletes a roll-up's record, and leaves its marks and members. The transaction can't commit until it has called
    /// [`Self::forget`].
    pub fn withdraw(&self, view: Oid) {
        let subtransaction = Subtransaction::current();
        WITHDRAWN.with_borrow_mut(|all| all.push((view, subtransaction)));
        self.records.delete(Some(view), |_| true);
        self.invalidate();
    }

    /// Deletes all that is stored about a roll-up.
    pub fn forget(&self, view: Oid) {
        WITHDRAWN.with_borrow_mut(|all| all.retain(|it| it.0 != view));
        [self.records, self.marks, self.members]
            .iter()
            .for_each(|table| table.delete(Some(view), |_| true));
        self.invalidate();
    }

    /// Makes every session read the records again, and prepare its writing again.
    pub fn invalidate(&self) {
        Table::get(self.records.oid()).inspect(|table| table.invalidate());
    }
}

fn read(row: &Row<'_>) -> Rollup {
    Rollup {
        format: Format::of(row.get("format")),
        id: row.get("id"),
        view: row.get("rollup"),
        source: row.get("source"),
        parts: row.get("parts"),
        table: row.get("relid"),
        columns: row.get::<List<i16>>("columns").0,
        time_column: row.nullable("time_column"),
        settings: row.get::<List<&[u8]>>("settings").0.into_iter().filter_map(from_entry).collect(),
        keeps_history: row.get("keeps_history"),
        counts_values: row.get("counts_values"),
    }
}
