//! Building and running SQL. Names are quoted as they are added, and stay in the server's
//! encoding.

use std::ffi::{CStr, CString};

use pgrx::pg_sys;

use super::Tuple;
use super::relation::Table;

#[derive(Default)]
pub struct Sql(Vec<u8>);

impl Sql {
    /// Appends SQL of our own, never a user's text.
    pub fn push(&mut self, sql: &str) -> &mut Self {
        self.0.extend(sql.as_bytes());
        self
    }

    pub fn identifier(&mut self, name: &CStr) -> &mut Self {
        // SAFETY: `quote_identifier` takes and returns terminated strings.
        self.0
            .extend(unsafe { CStr::from_ptr(pg_sys::quote_identifier(name.as_ptr())) }.to_bytes());
        self
    }

    pub fn table(&mut self, table: &Table) -> &mut Self {
        self.identifier(&table.schema_name()).push(".").identifier(&table.name)
    }

    /// Appends something for each item, with commas between.
    pub fn list<T>(
        &mut self,
        items: &[T],
        mut write: impl for<'s> FnMut(&'s mut Self, &T) -> &'s mut Self,
    ) -> &mut Self {
        for (i, item) in items.iter().enumerate() {
            write(self.push(if i == 0 { "" } else { ", " }), item);
        }
        self
    }

    pub fn execute(&self) {
        // SAFETY: no column is read.
        unsafe { self.query(|_| ()) }
    }

    /// Runs the statement to its end, which lets it use parallel workers, and lends its rows to
    /// `visit`. What PostgreSQL allocates meanwhile is freed afterwards.
    ///
    /// # Safety
    /// `visit` must read the columns as the types that they have.
    pub unsafe fn query<R>(&self, visit: impl FnOnce(&[Tuple<'_>]) -> R) -> R {
        let sql = CString::new(self.0.as_slice()).expect("names hold no zero byte");
        // SAFETY: the rows live until `SPI_finish`. After an error the transaction cleans up.
        unsafe {
            pg_sys::SPI_connect();
            let status = pg_sys::SPI_execute(sql.as_ptr(), false, 0);
            assert!(status > 0, "SPI_execute failed with status {status}");
            let rows: Vec<_> = pg_sys::SPI_tuptable.as_ref().map_or_else(Vec::new, |table| {
                (0..table.numvals as usize)
                    .map(|i| Tuple::new(*table.vals.add(i), table.tupdesc))
                    .collect()
            });
            let result = visit(&rows);
            pg_sys::SPI_finish();
            result
        }
    }
}
