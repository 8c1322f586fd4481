//! What ANALYZE keeps of a column in `pg_statistic`, and the option that overrides its count.

use std::slice::from_raw_parts;

use pgrx::pg_sys::{self, Datum, HeapTuple, Oid, SysCacheIdentifier};

use super::bridge::protect;
use super::relation::from_cache;
use super::store::update_catalog;
use super::{Array, IntoDatum};

/// What statistics are about: a column of a table alone, or of a table with all that inherit from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ColumnId {
    pub table: Oid,
    pub number: i16,
    pub inherited: bool,
}

/// A column's most common values, each with the share of the rows that have it.
pub struct CommonValues {
    pub type_oid: Oid,
    pub values: Vec<(Datum, f64)>,
}

impl ColumnId {
    fn search(self) -> HeapTuple {
        let cache = SysCacheIdentifier::STATRELATTINH as i32;
        let (table, number) = (self.table.into(), self.number.into());
        // SAFETY: those are the cache's three keys.
        unsafe { pg!(SearchSysCache3(cache, table, number, self.inherited.into())) }
    }

    fn read<R>(self, read: impl FnOnce(&pg_sys::FormData_pg_statistic) -> R) -> Option<R> {
        // SAFETY: the search is in a cache of `pg_statistic`.
        unsafe { from_cache(self.search(), read) }
    }

    /// How many distinct values the planner believes the column to have, in so many `rows`.
    pub fn distinct(self, rows: f64) -> f64 {
        let estimate = match self.read(|row| row.stadistinct.into()).unwrap_or(0.0) {
            0.0 => rows.min(pg_sys::DEFAULT_NUM_DISTINCT.into()),
            stored => distinct_in(stored, rows),
        };
        estimate.round().max(1.0)
    }

    /// The mean bytes of a value.
    pub fn width(self) -> Option<usize> {
        self.read(|row| row.stawidth as usize)
    }

    /// The values are copies in the current memory context.
    pub fn common_values(self) -> Option<CommonValues> {
        let (row, mut slot) = (self.search(), pg_sys::AttStatsSlot::default());
        let kind = pg_sys::STATISTIC_KIND_MCV as i32;
        let wanted = (pg_sys::ATTSTATSSLOT_VALUES | pg_sys::ATTSTATSSLOT_NUMBERS) as i32;
        // SAFETY: the slot is a copy, with `nvalues` values and as many numbers.
        unsafe {
            let copy = |_: &pg_sys::FormData_pg_statistic| {
                pg!(get_attstatsslot(&mut slot, row, kind, Oid::INVALID, wanted))
            };
            from_cache(row, copy)?.then(|| {
                let values = from_raw_parts(slot.values, slot.nvalues as usize).iter();
                let shares = from_raw_parts(slot.numbers, slot.nnumbers as usize);
                let values = values.zip(shares).map(|(&value, &it)| (value, it.into())).collect();
                CommonValues { type_oid: slot.valuetype, values }
            })
        }
    }

    /// Overwrites the count that ANALYZE has stored, if it has. The caller must hold its lock.
    pub fn set_distinct(self, distinct: f32) {
        let number = pg_sys::Anum_pg_statistic_stadistinct;
        // SAFETY: the column is a float4.
        unsafe {
            update_catalog(pg_sys::StatisticRelationId, self.search(), |row| {
                let is_new = row.get::<i32>(number as usize - 1) as u32 != distinct.to_bits();
                Vec::from_iter(is_new.then_some((number, (distinct.to_bits() as i32).into_datum())))
            });
        }
    }

    /// The `n_distinct` or `n_distinct_inherited` option, which is 0 if it isn't set.
    pub fn distinct_option(self) -> f64 {
        #[repr(C)]
        struct AttributeOpts {
            header: i32,
            n_distinct: [f64; 2],
        }
        unsafe extern "C-unwind" {
            // pgrx has no binding for it.
            fn get_attribute_options(table: Oid, column: i32) -> *const AttributeOpts;
        }
        // SAFETY: the guard catches errors, and the result is null or a copy of the options.
        let options = unsafe {
            let get = || get_attribute_options(self.table, self.number.into());
            protect(get).as_ref()
        };
        options.map_or(0.0, |options| options.n_distinct[usize::from(self.inherited)])
    }

    /// Sets that option, or with 0 resets it. The caller must hold ANALYZE's lock.
    ///
    /// ALTER TABLE would do the same, but refuses where ANALYZE doesn't: for a table that has an open
    /// cursor or pending triggers, for a system catalog, and wherever an event trigger says so.
    pub fn set_distinct_option(self, value: f64) {
        let name = if self.inherited { "n_distinct_inherited=" } else { "n_distinct=" };
        let (number, new) = (pg_sys::Anum_pg_attribute_attoptions, format!("{name}{value}"));
        super::lock::hold_off_grants(self.table);
        // SAFETY: the search is in a cache of `pg_attribute`, whose options are a text[].
        unsafe {
            let found = pg!(SearchSysCacheAttNum(self.table, self.number));
            update_catalog(pg_sys::AttributeRelationId, found, |row| {
                let old = row.nullable::<Array>(number as usize - 1);
                let mut options: Vec<&[u8]> =
                    old.iter().flat_map(|it| it.elements()).flatten().collect();
                options.retain(|option| !option.starts_with(name.as_bytes()));
                options.extend((value != 0.0).then_some(new.as_bytes()));
                vec![(number, (!options.is_empty()).then(|| Array::of(pg_sys::TEXTOID, options)))]
            });
        }
    }
}

/// The count that a figure in the form of `n_distinct` stands for: itself, or if it is negative
/// that share of the rows.
pub fn distinct_in(stored: f64, rows: f64) -> f64 {
    if stored < 0.0 { -stored * rows } else { stored }
}
