//! A column's statistics in `pg_statistic`, and the `n_distinct` option that overrides its distinct count.

use std::slice::from_raw_parts;

use pgrx::pg_sys::{self, Oid};

use super::{SysCacheTuple, Type};
use crate::MemoryContext;
use crate::fmgr::List;
use crate::heap::ColumnVector;

/// The key of `pg_statistic`: a column of a table alone or, if `inherited`, of its whole inheritance tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ColumnId {
    pub table: Oid,
    pub attnum: i16,
    pub inherited: bool,
}

/// A column's MCV list: the values, and for each the fraction of the rows that have it.
pub struct McvList<'m> {
    pub values: ColumnVector<'m>,
    pub frequencies: &'m [f32],
}

impl ColumnId {
    fn statistics(self) -> Option<SysCacheTuple<pg_sys::FormData_pg_statistic>> {
        SysCacheTuple::find((self.table, self.attnum, self.inherited))
    }

    /// Returns the hash value that syscache invalidations carry for this column's statistics, by
    /// `GetSysCacheHashValue`. Other columns may have the same value.
    pub fn cache_hash(self) -> u32 {
        let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
        let (table, attnum) = (self.table.into(), self.attnum.into());
        // SAFETY: these are the three keys of `STATRELATTINH`.
        unsafe { pg!(GetSysCacheHashValue(cache, table, attnum, self.inherited.into(), 0.into())) }
    }

    /// Returns `stadistinct`, which is in the form of `n_distinct`, if the column has statistics.
    pub fn stored_distinct(self) -> Option<f32> {
        self.statistics().map(|row| row.stadistinct)
    }

    /// Returns the planner's estimate of the column's distinct values, if the table has `rows` rows. Without
    /// statistics it is `DEFAULT_NUM_DISTINCT` at most, as in `get_variable_numdistinct`.
    pub fn distinct(self, rows: f64) -> f64 {
        let estimate = match self.statistics().map_or(0.0, |row| row.stadistinct.into()) {
            0.0 => rows.min(pg_sys::DEFAULT_NUM_DISTINCT.into()),
            stored => distinct_in(stored, rows),
        };
        estimate.round().max(1.0)
    }

    /// Returns `stawidth`, the mean width of a value in bytes.
    pub fn width(self) -> Option<usize> {
        self.statistics().map(|row| row.stawidth as usize)
    }

    /// Returns the column's MCV list, copied into `memory` by `get_attstatsslot`.
    pub fn mcv_list(self, memory: MemoryContext<'_>) -> Option<McvList<'_>> {
        let (row, mut slot) = (self.statistics()?, pg_sys::AttStatsSlot::default());
        let kind = pg_sys::STATISTIC_KIND_MCV as i32;
        let wanted = (pg_sys::ATTSTATSSLOT_VALUES | pg_sys::ATTSTATSSLOT_NUMBERS) as i32;
        // SAFETY: the slot's arrays are copies in `memory`, with `nvalues` values and `nnumbers` numbers.
        memory.run(|| unsafe {
            if !pg!(get_attstatsslot(&mut slot, row.raw(), kind, Oid::INVALID, wanted)) {
                return None;
            }
            let len = slot.nvalues as usize;
            let nulls = from_raw_parts(pg!(palloc0(len)).cast(), len);
            Some(McvList {
                values: ColumnVector::new(
                    from_raw_parts(slot.values, len),
                    nulls,
                    Type::of(slot.valuetype),
                    memory,
                ),
                frequencies: from_raw_parts(slot.numbers, slot.nnumbers as usize),
            })
        })
    }

    /// Overwrites `stadistinct`, if the column has statistics. Unless the caller holds
    /// `ShareUpdateExclusiveLock`, as ANALYZE does, this fails if another session updates the tuple
    /// concurrently.
    pub fn set_distinct(self, distinct: f32) {
        if let Some(row) = self.statistics().filter(|row| row.stadistinct != distinct) {
            row.update(&[("stadistinct", &distinct)]);
        }
    }

    /// Returns the `n_distinct` or `n_distinct_inherited` option by `get_attribute_options`, or 0 if it isn't set.
    pub fn distinct_option(self) -> f64 {
        #[repr(C)]
        struct AttributeOpts {
            header: i32,
            n_distinct: [f64; 2],
        }
        bind!(
            fn get_attribute_options(table: Oid, column: i32) -> *const AttributeOpts;
        );
        // SAFETY: the result is null or a copy of the options.
        let options = unsafe { get_attribute_options(self.table, self.attnum.into()).as_ref() };
        options.map_or(0.0, |options| options.n_distinct[usize::from(self.inherited)])
    }

    /// Sets the `n_distinct` or `n_distinct_inherited` option by updating `attoptions` directly. A value of 0
    /// resets it.
    ///
    /// ALTER TABLE would do the same, but refuses where ANALYZE doesn't: for a table that has an open
    /// cursor or pending triggers, for a system catalog, and wherever an event trigger says so.
    pub fn set_distinct_option(self, value: f64) {
        let name = if self.inherited { "n_distinct_inherited=" } else { "n_distinct=" };
        let found = SysCacheTuple::<pg_sys::FormData_pg_attribute>::find((self.table, self.attnum));
        let Some(column) = found.filter(|column| !column.attisdropped) else { return };
        let old = column.with_row(|row| row.nullable::<List<Vec<u8>>>("attoptions"));
        let mut options = old.map_or_else(Vec::new, |old| old.0);
        options.retain(|option| !option.starts_with(name.as_bytes()));
        if value != 0.0 {
            options.push(format!("{name}{value}").into_bytes());
        }
        column.update(&[("attoptions", &(!options.is_empty()).then_some(List(options)))]);
    }
}

/// Converts a value in the form of `n_distinct` to a count. A negative value stands for a fraction of `rows`.
pub fn distinct_in(stored: f64, rows: f64) -> f64 {
    if stored < 0.0 { -stored * rows } else { stored }
}
