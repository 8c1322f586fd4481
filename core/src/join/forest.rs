//! Choosing the links through which to join a set of tables.
//!
//! A walk can't follow a cycle, so the links are cut down to *hubs*, which connect the tables into one or more
//! trees. The tables *beyond* a hub, as seen from one of its tables, are all those that are reached through it.

use super::{Link, Tables, each};

/// Two or more of a link's tables, which one join's estimate connects through that link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Hub {
    pub(super) link: usize,
    pub(super) tables: Tables,
}

/// Disjoint sets of tables, which grow by merging.
#[derive(Clone, Debug)]
pub(super) struct Partition(pub(super) Vec<Tables>);

impl Partition {
    /// Puts each table in a set of its own.
    pub(super) fn apart(tables: Tables) -> Self {
        Self(each(tables).map(|table| 1 << table).collect())
    }

    /// Merges all the sets that hold any of `tables`.
    pub(super) fn merge(&mut self, tables: Tables) {
        let merged = self.0.extract_if(.., |set| *set & tables != 0).fold(0, |all, set| all | set);
        self.0.push(merged);
    }
}

/// A spanning forest: hubs that connect as many of a set of tables as the links can, with no cycle.
#[derive(Clone, Debug)]
pub(super) struct Forest {
    pub(super) hubs: Vec<Hub>,
    /// The tables of each tree. A table that is in no hub is a tree by itself.
    pub(super) trees: Partition,
}

impl Forest {
    /// Chooses the hubs for `tables`. `gated` is the tables that are in any gate.
    ///
    /// The links must be in falling order of their number of columns. Taking the widest first gives a junction
    /// tree where there is one, in which every equality follows from those of the hubs. A hub takes only one
    /// table from each tree that is already connected, and prefers one that is not `gated`.
    pub(super) fn spanning(links: &[Link], tables: Tables, gated: Tables) -> Self {
        let mut forest = Self { hubs: Vec::new(), trees: Partition::apart(tables) };
        for (i, link) in
            links.iter().enumerate().filter(|(_, it)| (it.tables & tables).count_ones() > 1)
        {
            let one_of = |&tree: &Tables| {
                let candidates = tree & link.tables;
                let candidates =
                    if candidates & !gated != 0 { candidates & !gated } else { candidates };
                candidates & candidates.wrapping_neg()
            };
            let tables = forest.trees.0.iter().map(one_of).fold(0, |all, one| all | one);
            if tables.count_ones() > 1 {
                forest.trees.merge(tables);
                forest.hubs.push(Hub { link: i, tables });
            }
        }
        forest
    }

    /// Returns a table's hubs, except the hub of the link `from`, by which the table was reached.
    pub(super) fn onward(&self, table: usize, from: usize) -> impl Iterator<Item = Hub> {
        self.hubs
            .iter()
            .copied()
            .filter(move |hub| hub.link != from && hub.tables >> table & 1 == 1)
    }

    /// Returns all the tables that are reached from `table` through `hub`, directly or through further hubs.
    pub(super) fn beyond(&self, table: usize, hub: Hub) -> Tables {
        let others = hub.tables & !(1 << table);
        let further =
            each(others).flat_map(|it| self.onward(it, hub.link).map(move |hub| (it, hub)));
        further.fold(others, |all, (table, hub)| all | self.beyond(table, hub))
    }
}
