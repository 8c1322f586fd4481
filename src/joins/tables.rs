//! The base relations of one join search, numbered from 0 so that a set of them fits in a 64-bit word.

use std::cell::OnceCell;

use hyperbit_core::join::{Tables, each};

use super::budget::{Budget, MICROSECOND, Work};
use crate::statistics::cache;
use crate::statistics::freshness::TableState;
use pg::planner::{GroupedSubquery, Planner, Rel, Relids};

/// The work of opening a partition, whether for PostgreSQL to plan it or for us to see its size.
const PARTITION: Work = 30 * MICROSECOND;

/// Maps between the base relations of a join search and their numbers, which are their positions in `rels`.
pub struct RelNumbering<'p> {
    pub planner: Planner<'p>,
    pub rels: Vec<Rel<'p>>,
    /// For each relation, its grouping if it is a subquery that only groups one table's rows.
    pub grouped: Vec<Option<GroupedSubquery<'p>>>,
    /// Indexed by relid: the set that holds just that relation, or the empty set if it is not in this search.
    sets: Vec<Tables>,
    /// For each relation, the state of its table, fetched when it is first needed.
    states: Vec<OnceCell<Option<TableState>>>,
}

impl<'p> RelNumbering<'p> {
    /// Numbers the base relations that `rels` are made of. Returns `None` if there are more than 64.
    pub fn of(planner: Planner<'p>, rels: &[Rel<'p>]) -> Option<Self> {
        let relids = rels.iter().flat_map(|rel| rel.relids().iter());
        let rels: Vec<_> = relids.filter_map(|relid| planner.base_rel(relid)).collect();
        let mut sets = vec![0; rels.iter().map(|rel| rel.relid() as usize + 1).max()?];
        for (number, rel) in rels.iter().enumerate() {
            sets[rel.relid() as usize] = Tables::checked_shl(1, number as u32)?;
        }
        let states = vec![OnceCell::new(); rels.len()];
        let grouped = rels.iter().map(|&rel| GroupedSubquery::of(rel)).collect();
        Some(Self { planner, rels, grouped, sets, states })
    }

    /// Returns the relation whose sample may stand for relation number `table`: the relation itself, or the
    /// table under it if it is a grouped subquery.
    pub fn source(&self, table: usize) -> Rel<'p> {
        self.grouped[table].as_ref().map_or(self.rels[table], |subquery| subquery.table)
    }

    pub fn sources(&self) -> impl Iterator<Item = Rel<'p>> {
        (0..self.rels.len()).map(|table| self.source(table))
    }

    /// Returns the current state of a table, for checking that its statistics are fresh. That means opening
    /// every partition, so this returns `None` if the query has pruned more partitions than the budget can pay
    /// to open.
    pub fn table_state(&self, table: usize, budget: &Budget) -> Option<TableState> {
        let rel = self.source(table);
        let (oid, inherited) = rel.table()?;
        *self.states[table].get_or_init(|| {
            let planned = if inherited { 1 + rel.planned_children() } else { 1 };
            let max_tables = planned + budget.spare() / 2 / PARTITION;
            let Some((seen, tables)) = cache::table_state(oid, inherited, rel.tuples(), max_tables)
            else {
                budget.spend(max_tables * MICROSECOND / 2);
                return None;
            };
            budget.spend(tables.saturating_sub(planned) * PARTITION);
            Some(seen)
        })
    }

    /// Whether even the worst plan is cheap, because the Cartesian product of the tables is small.
    pub fn is_tiny(&self) -> bool {
        const FEW: f64 = 1000.0;
        let most_rows = |rel: &Rel| match rel.table() {
            Some((_, false)) => rel.tuples().max(1.0),
            _ => f64::INFINITY,
        };
        self.rels.iter().map(most_rows).product::<f64>() <= FEW
    }

    /// Returns the number of the relation with this relid, if it is in this search.
    pub fn number(&self, relid: u32) -> Option<usize> {
        each(*self.sets.get(relid as usize)?).next()
    }

    /// Converts relids to a set of relation numbers, leaving out those that are not in this search.
    pub fn tables_of(&self, relids: Relids) -> Tables {
        relids
            .iter()
            .filter_map(|relid| self.sets.get(relid as usize))
            .fold(0, |all, set| all | set)
    }
}
