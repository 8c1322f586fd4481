//! Building SQL, and running it through SPI. Names are quoted as they are added, and stay in the server's encoding.

use std::ffi::{CStr, CString};
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Oid};

use super::{allocator, text};
use crate::catalog::Table;
use crate::catalog::names::schema_name;
use crate::fmgr::Row;
use crate::nodes::{Expr, Select};
use crate::{MemoryContext, Result, Type};

/// The text of an SQL statement that is being built.
#[derive(Default)]
pub struct Sql(Vec<u8>);

impl Sql {
    fn append(&mut self, text: &[u8]) -> &mut Self {
        allocator::append(&mut self.0, text);
        self
    }

    /// Appends SQL unquoted. The string must be static, so that it can't be a user's text.
    pub fn push(&mut self, sql: &'static str) -> &mut Self {
        self.append(sql.as_bytes())
    }

    /// Appends a name, quoted by `quote_identifier`.
    pub fn identifier(&mut self, name: &CStr) -> &mut Self {
        // SAFETY: `quote_identifier` takes and returns terminated strings.
        self.append(unsafe { CStr::from_ptr(pg!(quote_identifier(name.as_ptr()))) }.to_bytes())
    }

    /// Appends a table's schema-qualified name.
    pub fn table(&mut self, table: &Table) -> &mut Self {
        self.identifier(&table.schema_name()).push(".").identifier(&table.name)
    }

    /// Appends a schema-qualified name.
    pub fn qualified(&mut self, schema: Oid, name: &CStr) -> &mut Self {
        self.identifier(&schema_name(schema)).push(".").identifier(name)
    }

    pub fn number(&mut self, number: usize) -> &mut Self {
        self.append(number.to_string().as_bytes())
    }

    /// Appends a string constant, quoted by `quote_literal_cstr`.
    pub fn literal(&mut self, text: &CStr) -> &mut Self {
        // SAFETY: `quote_literal_cstr` takes and returns terminated strings.
        self.append(unsafe { CStr::from_ptr(pg!(quote_literal_cstr(text.as_ptr()))) }.to_bytes())
    }

    /// Appends an expression over a table's columns, deparsed for the current `search_path`.
    pub fn expression(&mut self, expr: Expr<'_>, table: &Table) -> &mut Self {
        self.append(expr.deparse(table).as_bytes())
    }

    /// Appends a SELECT, deparsed for the current `search_path`.
    pub fn select(&mut self, select: Select<'_>) -> &mut Self {
        self.append(select.deparse().as_bytes())
    }

    /// Appends the name of an expression's type, qualified as the current `search_path` requires.
    pub fn type_of(&mut self, expr: Expr<'_>) -> &mut Self {
        self.append(expr.type_name().to_bytes())
    }

    /// Appends a type's schema-qualified name.
    pub fn type_named(&mut self, of_type: Type) -> &mut Self {
        self.append(of_type.name(true).as_bytes())
    }

    /// Appends a `COLLATE` clause if `expr` has a collation, qualified as the current `search_path` requires.
    pub fn collation_of(&mut self, expr: Expr<'_>) -> &mut Self {
        if expr.collation() != Oid::INVALID {
            // SAFETY: the result is a terminated string.
            let name = unsafe { CStr::from_ptr(pg!(generate_collation_name(expr.collation()))) };
            self.push(" COLLATE ").append(name.to_bytes());
        }
        self
    }

    /// Calls `write` for each item, and appends commas between the items.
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

    /// Appends another piece of SQL.
    pub fn sql(&mut self, other: &Self) -> &mut Self {
        self.append(&other.0)
    }

    /// Runs the statement with `SPI_execute`, and discards any result.
    pub fn execute(&self) {
        // SAFETY: the text is terminated. After an error, the transaction's abort closes the SPI connection.
        unsafe {
            pg!(SPI_connect());
            check(pg!(SPI_execute(self.text().as_ptr(), false, 0)));
            pg!(SPI_finish());
        }
    }

    /// Runs the query through a read-only SPI cursor, and calls `visit` for each row. Only 100 rows are fetched
    /// at a time.
    pub fn for_each_row(&self, mut visit: impl FnMut(&Row<'_>) -> Result<()>) -> Result<()> {
        let text = self.text();
        // SAFETY: the tuples live until `SPI_freetuptable`. After an error, the transaction's abort closes the
        // cursor and the SPI connection.
        unsafe {
            pg!(SPI_connect());
            let plan = pg!(SPI_prepare(text.as_ptr(), 0, null_mut()));
            let cursor = pg!(SPI_cursor_open(null(), plan, null_mut(), null(), true));
            loop {
                pg!(SPI_cursor_fetch(cursor, true, 100));
                let (table, len) = (pg_sys::SPI_tuptable, pg_sys::SPI_processed as usize);
                for i in 0..len {
                    visit(&Row::new(
                        *(*table).vals.add(i),
                        (*table).tupdesc,
                        MemoryContext::current(),
                    ))?;
                }
                pg!(SPI_freetuptable(table));
                if len == 0 {
                    break;
                }
            }
            pg!(SPI_cursor_close(cursor));
            pg!(SPI_finish());
        }
        Ok(())
    }

    pub fn text(&self) -> CString {
        text::to_owned(&self.0)
    }
}

fn check(status: i32) {
    assert!(status >= 0, "SPI failed with status {status}");
}
