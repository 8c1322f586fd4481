//! What samples and sketches have shown during one join search.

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

/// PostgreSQL's row estimate is kept if ours is within this factor of it.
const CLOSE: f64 = 1.2;

pub fn is_close(a: f64, b: f64) -> bool {
    a.max(1.0) < CLOSE * b.max(1.0) && b.max(1.0) < CLOSE * a.max(1.0)
}

/// The samples, sketches and row estimates that all the runs of one join search share.
pub struct JoinEvidence<'p> {
    pub numbering: RelNumbering<'p>,
    pub classes: Classes<'p>,
    pub model: Model<Samples>,
    /// Whether any join column has a measured distinct count.
    pub has_counts: bool,
    pub adjuster: Adjuster<'p>,
    pub budget: Rc<Budget>,
    /// How much of the model's work has been charged to the budget.
    pub charged_work: Cell<Work>,
    /// The rows that PostgreSQL alone would expect of each relation. They are recorded only for EXPLAIN or a
    /// LIMIT.
    pub standard_rows: RefCell<HashMap<Tables, f64>>,
    /// The smallest relations whose row estimates we have changed. A join that contains one of them is not
    /// added.
    pub changed: RefCell<Vec<Tables>>,
    /// The tables whose row estimates are not guesses, computed when first needed.
    pub measured: OnceCell<Tables>,
    /// The joins estimated so far, keyed by their tables and their number of relids. From PostgreSQL 16, relids
    /// include outer joins, so two join relations can have the same tables.
    pub join_sizes: RefCell<HashMap<(Tables, usize), JoinSize>>,
}

/// Our estimate for one join relation.
#[derive(Clone, Copy, Default)]
pub struct JoinSize {
    /// The estimated rows, or `None` if the evidence had nothing to say.
    pub rows: Option<f64>,
    /// Whether all the join's tables have samples, and all its join clauses are equalities of their keys.
    pub is_modelled: bool,
    /// The factor of the join's rows that the model doesn't account for, if it is known.
    pub rest: Option<f64>,
    /// For an outer, semi- or anti-join, the left side with which samples estimated it, and the selectivity of
    /// its join clauses for that left side.
    pub matches: Option<(Tables, Selectivity)>,
}

impl Drop for JoinEvidence<'_> {
    fn drop(&mut self) {
        self.settled_budget();
    }
}

impl JoinEvidence<'_> {
    /// Charges the budget for the model's work so far, and returns the budget.
    pub fn settled_budget(&self) -> &Budget {
        self.budget.spend(self.model.work() - self.charged_work.replace(self.model.work()));
        &self.budget
    }

    pub fn has_samples(&self) -> bool {
        self.model.sampled() != 0
    }

    /// Whether any join's rows may differ from PostgreSQL's.
    pub fn has_estimates(&self) -> bool {
        self.has_samples() || self.model.classes().iter().any(|class| class.is_bounded())
    }

    /// Returns the rows that PostgreSQL alone would expect of a relation if they were recorded, or else its
    /// current rows.
    pub fn standard_rows(&self, rel: Rel) -> f64 {
        self.standard_rows.borrow().get(&self.tables(rel)).copied().unwrap_or(rel.rows())
    }

    /// Returns the aliases of a relation's tables, for EXPLAIN.
    pub fn aliases(&self, rel: Rel) -> String {
        let names = each(self.tables(rel)).map(|table| self.numbering.rels[table].alias());
        names.collect::<Vec<_>>().join(", ")
    }

    pub fn tables(&self, rel: Rel) -> Tables {
        self.numbering.tables_of(rel.relids())
    }

    /// Returns the key under which a join relation's estimate is cached.
    pub fn join_id(&self, rel: Rel) -> (Tables, usize) {
        (self.tables(rel), rel.relids().iter().count())
    }
}
