//! The tables and subqueries of one search, numbered so that a set of them is a word.

use std::cell::OnceCell;

use hyperbit_core::join::{Tables, each};

use super::budget::{Budget, MICROSECOND, Work};
use crate::statistics::cache;
use crate::statistics::freshness::TableState;
use pg::planner::{GroupedSubquery, Planner, Rel, Relids};

/// The work of opening a partition, whether for PostgreSQL to plan it or for us to see its size.
const PARTITION: Work = 30 * MICROSECOND;

pub struct RelNumbering<'p> {
    pub planner: Planner<'p>,
    pub rels: Vec<Rel<'p>>,
    /// For each of those that only groups one table's rows, how it does.
    pub grouped: Vec<Option<GroupedSubquery<'p>>>,
    /// For each place in the range table, the set of its relation alone, or the empty set.
    sets: Vec<Tables>,
    observations: Vec<OnceCell<Option<TableState>>>,
}

impl<'p> RelNumbering<'p> {
    /// Those that some relations are made of. It is `None` if there are too many.
    pub fn of(planner: Planner<'p>, rels: &[Rel<'p>]) -> Option<Self> {
        let places = rels.iter().flat_map(|rel| rel.relids().iter());
        let rels: Vec<_> = places.filter_map(|place| planner.base_rel(place)).collect();
        let mut sets = vec![0; rels.iter().map(|rel| rel.relid() as usize + 1).max()?];
        for (number, rel) in rels.iter().enumerate() {
            sets[rel.relid() as usize] = Tables::checked_shl(1, number as u32)?;
        }
        let observations = vec![OnceCell::new(); rels.len()];
        let summaries = rels.iter().map(|&rel| GroupedSubquery::of(rel)).collect();
        Some(Self { planner, rels, grouped: summaries, sets, observations })
    }

    /// The relation whose sample may stand for one of these: itself, or the table that it summarises.
    pub fn source(&self, table: usize) -> Rel<'p> {
        self.grouped[table].as_ref().map_or(self.rels[table], |summary| summary.table)
    }

    pub fn sources(&self) -> impl Iterator<Item = Rel<'p>> {
        (0..self.rels.len()).map(|table| self.source(table))
    }

    /// The state of a table. To know it takes a look at every partition, so it is `None` if the query
    /// has been pruned of more than the budget allows.
    pub fn observe(&self, table: usize, budget: &Budget) -> Option<TableState> {
        let rel = self.source(table);
        let (oid, inherited) = rel.table()?;
        *self.observations[table].get_or_init(|| {
            let planned = if inherited { 1 + rel.planned_children() } else { 1 };
            let most = planned + budget.spare() / 2 / PARTITION;
            let Some((seen, tables)) = cache::observation(oid, inherited, rel.tuples(), most)
            else {
                budget.spend(most * MICROSECOND / 2);
                return None;
            };
            budget.spend(tables.saturating_sub(planned) * PARTITION);
            Some(seen)
        })
    }

    /// Whether even the worst plan is cheap, because all combinations of the tables' rows are few.
    pub fn is_tiny(&self) -> bool {
        const FEW: f64 = 1000.0;
        let most_rows = |rel: &Rel| match rel.table() {
            Some((_, false)) => rel.tuples().max(1.0),
            _ => f64::INFINITY,
        };
        self.rels.iter().map(most_rows).product::<f64>() <= FEW
    }

    /// The number of the relation at a place in the range table.
    pub fn number(&self, place: u32) -> Option<usize> {
        each(*self.sets.get(place as usize)?).next()
    }

    pub fn set(&self, relids: Relids) -> Tables {
        relids
            .iter()
            .filter_map(|place| self.sets.get(place as usize))
            .fold(0, |all, set| all | set)
    }
}
