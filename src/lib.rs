//! The `hyperbit` extension, with a folder for each feature. It is built on the mathematics of `hyperbit-core`
//! and the safe types of `hyperbit-pg`. CONTRIBUTING.md has the map.
//!
//! `sql/hyperbit.sql` declares every function that a module here exports.

#![forbid(unsafe_code)]

mod answers;
mod buckets;
mod error;
mod exprs;
mod extension;
mod fuel;
mod grouping;
mod hashing;
mod infallible;
mod joins;
mod neighbours;
mod refresh;
mod rewrite;
mod rollups;
mod scan;
mod sketch;
mod statistics;

pgrx::pg_module_magic!();

// For `cargo pgrx install`. `make install` copies the same file.
pgrx::extension_sql_file!("../sql/hyperbit.sql");

pg::export_init!(install);

fn install() {
    scan::install();
    answers::install();
    pg::planner::install_custom_scan(
        |input, query| {
            // A roll-up is proposed last, so that it knows what it has to beat.
            query.clone().into_iter().for_each(scan::propose);
            answers::propose(input, query.as_ref());
        },
        c"HyperbitSets",
    );
    statistics::install();
    rollups::install();
    refresh::install();
    joins::install();
    rewrite::install();
    pg::planner::explain::install(pg::planner::explain::Labels {
        group: c"Hyperbit",
        rewrite: c"Hyperbit Rewrite",
        rows: [c"Hyperbit Estimate", c"Hyperbit Estimates"],
        costs: [c"Hyperbit Price", c"Hyperbit Prices"],
        unused: [c"Hyperbit Unused", c"Hyperbit Unused"],
    });
    pg::backend::settings::reserve_prefix(extension::NAME);
}
