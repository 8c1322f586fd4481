//! Building and running SQL. Names are quoted as they are added, and stay in the server's
//! encoding.

use std::ffi::{CStr, CString};
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Oid};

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
        // SAFETY: after an error the transaction cleans up.
        unsafe {
            pg_sys::SPI_connect();
            check(pg_sys::SPI_execute(self.text().as_ptr(), false, 0));
            pg_sys::SPI_finish();
        }
    }

    /// Runs a query to its end, which lets it use parallel workers, and lends its rows to `visit`.
    /// What PostgreSQL allocates meanwhile is freed afterwards. Its names and row-level security
    /// are resolved for the current user, but it is planned and run as `role`.
    ///
    /// # Safety
    /// `visit` must read the columns as the types that they have.
    pub unsafe fn query_as<R>(&self, role: Oid, visit: impl FnOnce(&[Tuple<'_>]) -> R) -> R {
        let parallel = pg_sys::CURSOR_OPT_PARALLEL_OK as i32;
        // SAFETY: the rows live until `SPI_finish`. After an error the transaction cleans up.
        unsafe {
            pg_sys::SPI_connect();
            let plan = pg_sys::SPI_prepare_cursor(self.text().as_ptr(), 0, null_mut(), parallel);
            check(restricted(role, || {
                pg_sys::SPI_execute_plan(plan, null_mut(), null(), false, 0)
            }));
            let table = pg_sys::SPI_tuptable.as_ref().expect("a query returns rows");
            let rows: Vec<_> = (0..table.numvals as usize)
                .map(|i| Tuple::new(*table.vals.add(i), table.tupdesc))
                .collect();
            let result = visit(&rows);
            pg_sys::SPI_finish();
            result
        }
    }

    fn text(&self) -> CString {
        CString::new(self.0.as_slice()).expect("names hold no zero byte")
    }
}

fn check(status: i32) {
    assert!(status > 0, "SPI failed with status {status}");
}

/// Does `work` as ANALYZE does its own: as another role, seeing every row of that role's tables,
/// and unable to leave anything behind in the session.
fn restricted<R>(role: Oid, work: impl FnOnce() -> R) -> R {
    let (mut user, mut context) = (Oid::INVALID, 0);
    let limits = (pg_sys::SECURITY_RESTRICTED_OPERATION | pg_sys::SECURITY_NOFORCE_RLS) as i32;
    // SAFETY: after an error, the transaction puts the user and the settings back.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut user, &mut context);
        pg_sys::SetUserIdAndSecContext(role, context | limits);
        let settings = pg_sys::NewGUCNestLevel();
        let result = work();
        pg_sys::AtEOXact_GUC(false, settings);
        pg_sys::SetUserIdAndSecContext(user, context);
        result
    }
}
