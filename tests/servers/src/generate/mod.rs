//! Seeded, random tables and statements, whose answers do not depend on the plan.
//!
//! [`OBJECTS`] makes what every statement may use, and [`table`] makes the table `t`. A statement is
//! one of the `shapes`, built of `conditions`, `values` and `aggregates`, and is put in one of the
//! `contexts`. To cover another kind of query, write a file in `shapes` and list it there.

mod aggregates;
mod buckets;
mod conditions;
mod contexts;
mod hazards;
mod operators;
mod settings;
mod shapes;
mod subqueries;
mod table;
mod values;

pub use buckets::bucket_of;
pub use settings::ZONES;
pub use table::{CONSTRAIN, INDEXES, table, understate_groups};

use fastrand::Rng;

use crate::compare::{Errors, Statement};

/// The types, functions, operators, role and small tables that the statements use.
pub const OBJECTS: &str = concat!(
    include_str!("sql/types.sql"),
    include_str!("sql/functions.sql"),
    include_str!("sql/operators.sql"),
    include_str!("sql/tables.sql"),
);

/// A statement that the fused scan can always take, and that never fails.
pub fn tame(rng: &mut Rng) -> Statement {
    let mut generator = Generator::new(rng, false);
    let sql = shapes::grouped(&mut generator);
    generator.finish(String::new(), sql)
}

/// A statement of any kind. It may fail, and our features may stand back from it.
pub fn wild(rng: &mut Rng) -> Statement {
    let mut generator = Generator::new(rng, true);
    let policies = contexts::policies(&mut generator);
    let (preparation, sql) = contexts::any(&mut generator);
    generator.finish(policies + &preparation, sql)
}

/// A distinct count of the table `keyed`, which never fails.
pub fn count_of_keys(rng: &mut Rng) -> Statement {
    let mut generator = Generator::new(rng, false);
    let sql = shapes::counted(&mut generator);
    generator.finish(String::new(), sql)
}

/// What the parts of one statement need to know of each other.
struct Generator<'a> {
    rng: &'a mut Rng,
    is_wild: bool,
    /// An integer that is the same for every row of a scan. It is written `@` in lists of expressions.
    parameter: &'static str,
    /// How the message begins of each error that the statement was written to be able to raise.
    planted: Vec<&'static str>,
    forbids_new_errors: bool,
    needs_workers: bool,
}

impl<'a> Generator<'a> {
    fn new(rng: &'a mut Rng, is_wild: bool) -> Self {
        Self {
            rng,
            is_wild,
            parameter: "2",
            planted: Vec::new(),
            forbids_new_errors: false,
            needs_workers: false,
        }
    }

    fn one_in(&mut self, times: u32) -> bool {
        self.rng.u32(..times) == 0
    }

    /// Whether to do something that a tame statement never does.
    fn dares_one_in(&mut self, times: u32) -> bool {
        self.is_wild && self.one_in(times)
    }

    /// One of some pieces of SQL, with the parameter filled in.
    fn pick(&mut self, pieces: &[&str]) -> String {
        choose(self.rng, pieces).replace('@', self.parameter)
    }

    fn finish(mut self, preamble: String, sql: String) -> Statement {
        let preamble = settings::any(&mut self) + &preamble;
        // A policy's conditions may fail in any order.
        let is_strict = self.forbids_new_errors && !preamble.contains("POLICY");
        let errors = if is_strict { Errors::Avoidable } else { Errors::Planted };
        Statement { preamble, sql, errors: errors(self.planted) }
    }
}

fn choose<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}
