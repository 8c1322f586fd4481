//! What is known during one search for a join order.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use foldhash::HashMap;
use hyperbit_core::join::{Model, Tables, each};
use pg::planner::{Rel, Selectivity};

use super::adjuster::Adjuster;
use super::budget::{Budget, Work};
use super::classes::Classes;
use super::links::Samples;
use super::tables::RelNumbering;

/// PostgreSQL's figure is kept if ours is within this factor of it.
const CLOSE: f64 = 1.2;

pub fn is_close(a: f64, b: f64) -> bool {
    a.max(1.0) < CLOSE * b.max(1.0) && b.max(1.0) < CLOSE * a.max(1.0)
}

pub struct JoinEvidence<'p> {
    pub numbering: RelNumbering<'p>,
    pub classes: Classes<'p>,
    pub model: Model<Samples>,
    /// Whether a column that is joined has a measured count.
    pub has_counts: bool,
    pub adjuster: Adjuster<'p>,
    pub budget: Rc<Budget>,
    /// How much of the model's work the budget has been charged.
    pub paid: Cell<Work>,
    /// The rows that PostgreSQL alone would expect of relations, where anything needs to know.
    pub standard_rows: RefCell<HashMap<Tables, f64>>,
    /// The least sets of tables whose rows we have changed.
    pub changed: RefCell<Vec<Tables>>,
    /// The tables whose own rows are not a guess, once that has been asked.
    pub measured: OnceCell<Tables>,
    /// By their tables, and by how many places they have in the range table with their outer joins.
    pub sized: RefCell<HashMap<(Tables, usize), JoinSize>>,
}

#[derive(Clone, Copy, Default)]
pub struct JoinSize {
    /// `None` if the evidence had nothing to say.
    pub rows: Option<f64>,
    /// Whether all its tables have samples, and all its join clauses are equalities of their keys.
    pub is_modelled: bool,
    /// The factor of its rows that the model doesn't account for, if that is known.
    pub rest: Option<f64>,
    /// For a join that is not an inner one, the left side with which samples have sized it, and what its
    /// conditions then let through.
    pub matches: Option<(Tables, Selectivity)>,
}

impl Drop for JoinEvidence<'_> {
    fn drop(&mut self) {
        self.settle();
    }
}

impl JoinEvidence<'_> {
    /// The budget, once it has paid for what the model has done so far.
    pub fn settle(&self) -> &Budget {
        self.budget.spend(self.model.work() - self.paid.replace(self.model.work()));
        &self.budget
    }

    pub fn has_samples(&self) -> bool {
        self.model.sampled() != 0
    }

    /// Whether any join's rows may differ from PostgreSQL's.
    pub fn has_estimates(&self) -> bool {
        self.has_samples() || self.model.classes().iter().any(|class| class.is_bounded())
    }

    pub fn standard_rows(&self, rel: Rel) -> f64 {
        self.standard_rows.borrow().get(&self.tables(rel)).copied().unwrap_or(rel.rows())
    }

    /// The names of a relation's tables, for EXPLAIN.
    pub fn aliases(&self, rel: Rel) -> String {
        let names = each(self.tables(rel)).map(|table| self.numbering.rels[table].alias());
        names.collect::<Vec<_>>().join(", ")
    }

    pub fn tables(&self, rel: Rel) -> Tables {
        self.numbering.set(rel.relids())
    }

    pub fn name(&self, rel: Rel) -> (Tables, usize) {
        (self.tables(rel), rel.relids().iter().count())
    }
}
