//! The `hyperbit` extension: what PostgreSQL needs around `hyperbit-core`.
//!
//! `sql/hyperbit.sql` declares every function that a module here exports. A value flows from
//! datum to hash (`hashing`), to state (`aggregates`), to stored bytes (`sketch_type`).

// `pg!` declares a function without its signature, which it then takes from pgrx.
#![allow(clashing_extern_declarations)]

#[macro_use]
mod pg;

mod aggregates;
mod error;
mod functions;
mod hashing;
mod mistakes;
mod overlaps;
mod planner;
mod scan;
mod sketch_type;
mod statistics;
mod typmod;

pgrx::pg_module_magic!();

// For `cargo pgrx install`. `make install` copies the same file.
pgrx::extension_sql_file!("../sql/hyperbit.sql");

#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    pg::error::keep_backtraces_out_of_errors();
    scan::install();
    statistics::install();
    planner::install();
    // SAFETY: the name is terminated. Every setting has been defined by now.
    unsafe { pg!(MarkGUCPrefixReserved(c"hyperbit".as_ptr())) };
}
