//! Choosing which samples to join a set of tables by.

use super::{Link, Tables, each};

/// Some tables that are joined through one link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Hub {
    pub(super) link: usize,
    pub(super) tables: Tables,
}

/// Sets of tables that grow by merging.
#[derive(Clone, Debug)]
pub(super) struct Partition(pub(super) Vec<Tables>);

impl Partition {
    pub(super) fn apart(tables: Tables) -> Self {
        Self(each(tables).map(|table| 1 << table).collect())
    }

    /// Makes one set of all that have any of these tables.
    pub(super) fn merge(&mut self, tables: Tables) {
        let merged = self.0.extract_if(.., |set| *set & tables != 0).fold(0, |all, set| all | set);
        self.0.push(merged);
    }
}

/// Hubs that join as many of a set of tables as the links can, with no cycle.
#[derive(Clone, Debug)]
pub(super) struct Forest {
    pub(super) hubs: Vec<Hub>,
    pub(super) trees: Partition,
}

impl Forest {
    /// The links must be in falling order of their number of columns. Taking the widest first gives a
    /// junction tree where there is one, in which every equality follows from those of the hubs. Of
    /// tables that are already joined, a hub takes one that is not `gated` if it can.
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

    /// A table's hubs, other than that of the link by which it was reached.
    pub(super) fn onward(&self, table: usize, from: usize) -> impl Iterator<Item = Hub> {
        self.hubs
            .iter()
            .copied()
            .filter(move |hub| hub.link != from && hub.tables >> table & 1 == 1)
    }

    /// The tables that lie beyond `table` through one of its hubs.
    pub(super) fn beyond(&self, table: usize, hub: Hub) -> Tables {
        let others = hub.tables & !(1 << table);
        let further =
            each(others).flat_map(|it| self.onward(it, hub.link).map(move |hub| (it, hub)));
        further.fold(others, |all, (table, hub)| all | self.beyond(table, hub))
    }
}
