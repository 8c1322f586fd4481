//! The rows of any join of a query's tables, from their samples.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use super::filtered::Filtered;
use super::forest::{Forest, Partition};
use super::walk::{Memory, PASS, Walk};
use super::{Class, Estimate, Tables, each};
use crate::sample::Slot;

/// A key group as one query uses it.
#[derive(Clone, Debug)]
pub struct Link {
    /// The tables whose keys are in the group, and are joined.
    pub tables: Tables,
    /// The classes of the keys' columns, as places in the model's list.
    pub classes: Vec<usize>,
}

/// Where a [`Model`] gets its samples, each of which it asks for only when it needs it.
pub trait Source {
    /// A table's sample for a link.
    fn filtered(&self, table: usize, link: usize) -> Rc<Filtered>;

    /// For each row of a table's sample for the link `from`, the slot of its value for the link `to` if
    /// that was sure to be chosen, and otherwise [`super::UNSAMPLED`].
    fn slots(&self, table: usize, from: usize, to: usize) -> Option<Rc<[Slot]>>;
}

/// The inner side of a join that is not an inner join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Gate {
    /// Its tables.
    pub tables: Tables,
    /// What becomes of a row of the other side.
    pub kind: GateKind,
}

/// How many rows come of a row that has n matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum GateKind {
    /// n, but at least one.
    Left,
    /// One, unless n is 0.
    Semi,
    /// One, if n is 0.
    Anti,
}

/// A query's tables, as far as samples and sketches cover them.
pub struct Model<S> {
    source: S,
    links: Vec<Link>,
    classes: Vec<Class>,
    sampled: Tables,
    memory: Memory,
    /// By link and pair of tables.
    selectivities: RefCell<HashMap<(usize, usize, usize), f64>>,
}

impl<S: Source> Model<S> {
    /// The links must be in falling order of their number of classes. A class whose columns are all
    /// equal to a constant must have no members, since the tables' filters account for it.
    pub fn new(source: S, links: Vec<Link>, classes: Vec<Class>) -> Self {
        let sampled = links.iter().fold(0, |all, link| all | link.tables);
        Self {
            source,
            links,
            classes,
            sampled,
            memory: Memory::default(),
            selectivities: RefCell::default(),
        }
    }

    /// The source of the samples.
    pub fn source(&self) -> &S {
        &self.source
    }

    /// The work done so far, in steps of about a nanosecond. It is counted and not timed, so the same
    /// calls always give the same figure, and a caller can stop by it.
    pub fn work(&self) -> usize {
        self.memory.work.get()
    }

    /// The classes.
    pub fn classes(&self) -> &[Class] {
        &self.classes
    }

    /// The tables that are in any link.
    pub fn sampled(&self) -> Tables {
        self.sampled
    }

    /// Whether samples can join a table of one set to a table of the other.
    pub fn bridges(&self, a: Tables, b: Tables) -> bool {
        self.bridge(a, b).is_some()
    }

    fn bridge(&self, a: Tables, b: Tables) -> Option<(usize, &Link)> {
        self.links.iter().enumerate().find(|(_, link)| link.tables & a != 0 && link.tables & b != 0)
    }

    /// Whether [`Self::rows`] accounts for the equality of a class between two sets that it bridges.
    pub fn covers(&self, class: usize, a: Tables, b: Tables) -> bool {
        [a, b].iter().all(|side| self.classes[class].members(side & self.sampled).next().is_some())
    }

    /// Some tables, but for those of the gates that no link leads to from the rest. Such a gate is left
    /// out of a join's rows, like a table without a sample.
    pub fn linked(&self, tables: Tables, gates: &[Gate]) -> Tables {
        let loose =
            gates.iter().filter(|gate| !self.bridges(gate.tables & tables, tables & !gate.tables));
        loose.fold(tables, |tables, gate| tables & !gate.tables)
    }

    /// The rows of a join. A table that has no sample counts as one row, with no join condition. The
    /// result is `None` if the gates are such that samples can't tell.
    pub fn rows(&self, tables: Tables, gates: &[Gate]) -> Option<Estimate> {
        self.walk(tables, gates, None)
    }

    /// The link with most columns between two sets of tables, and the share of all pairs of rows that it
    /// joins in a table of each, with no filter. Of several such pairs of tables, it is the largest.
    pub fn selectivity(&self, a: Tables, b: Tables) -> Option<(&Link, f64)> {
        let (i, link) = self.bridge(a, b)?;
        let of_pair = |(a, b): (usize, usize)| {
            let measure = || {
                self.memory.count(5 * PASS);
                self.source.filtered(a, i).selectivity(&self.source.filtered(b, i))
            };
            *self.selectivities.borrow_mut().entry((i, a.min(b), a.max(b))).or_insert_with(measure)
        };
        let pairs = each(link.tables & a).flat_map(|a| each(link.tables & b).map(move |b| (a, b)));
        Some((link, pairs.map(of_pair).fold(0.0, f64::max))).filter(|&(_, share)| share > 0.0)
    }

    /// If the link with most columns between two sets of tables is composite, at most how many different
    /// keys the first set has for it.
    pub fn composite_keys(&self, a: Tables, b: Tables) -> Option<f64> {
        let (i, link) = self.bridge(a, b).filter(|(_, link)| link.classes.len() > 1)?;
        let of_table = |table| {
            let filtered = self.source.filtered(table, i);
            filtered.weights.breadth.min(filtered.rows().rows)
        };
        each(link.tables & a).map(of_table).reduce(f64::min)
    }

    /// The rows of an inner join, were one of its tables not filtered.
    pub fn rows_unfiltered(&self, tables: Tables, unfiltered: usize) -> Option<Estimate> {
        self.walk(tables, &[], Some(unfiltered))
    }

    fn walk(&self, all: Tables, gates: &[Gate], unfiltered: Option<usize>) -> Option<Estimate> {
        let tables = self.linked(all, gates) & self.sampled;
        let attached: Vec<_> =
            gates.iter().copied().filter(|gate| gate.tables & tables != 0).collect();
        let gated = attached.iter().fold(0, |all, gate| all | gate.tables);
        let table_count = tables.count_ones() as usize;
        self.memory.count(table_count * (300 + 30 * (self.links.len() + self.classes.len())));
        let forest = Forest::spanning(&self.links, tables, gated);
        let walk = Walk {
            source: &self.source,
            memory: &self.memory,
            forest: &forest,
            gates: &attached,
            tables,
            unfiltered,
        };
        let mut rows = Estimate::exact(self.unlinked_equalities(&forest, all, tables, gated)?);
        for &tree in &forest.trees.0 {
            let is_alone = (tree & !gated).is_power_of_two() && tree & gated == 0;
            rows = rows.times(if is_alone {
                self.table_rows(tree)?
            } else {
                walk.tree(tree & !gated)?
            });
        }
        Some(rows)
    }

    /// A table's rows, by whichever of its samples tells them best.
    fn table_rows(&self, alone: Tables) -> Option<Estimate> {
        let table = each(alone).next()?;
        let links = (0..self.links.len()).filter(|&link| self.links[link].tables & alone != 0);
        let estimates = links.map(|link| self.source.filtered(table, link).rows());
        estimates.min_by(|a, b| a.variance.total_cmp(&b.variance))
    }

    /// The selectivity of the equalities that don't follow from the hubs, as a planner has it: one over
    /// the number of values on the side that has more.
    fn unlinked_equalities(
        &self,
        forest: &Forest,
        all: Tables,
        tables: Tables,
        gated: Tables,
    ) -> Option<f64> {
        let mut selectivity = 1.0;
        for (i, class) in self.classes.iter().enumerate() {
            let members = class.members(tables).fold(0, |all, member| all | 1 << member.table);
            let mut blocks = Partition::apart(members);
            let hubs = forest.hubs.iter().filter(|hub| self.links[hub.link].classes.contains(&i));
            hubs.filter(|hub| hub.tables & members != 0).for_each(|hub| blocks.merge(hub.tables));
            if blocks.0.len() > 1 && blocks.0.iter().any(|block| block & !gated == 0) {
                return None;
            }
            let (mut fewest, mut product) = (f64::INFINITY, 1.0);
            for &block in &blocks.0 {
                let distinct =
                    class.members(block).map(|it| it.distinct).fold(f64::INFINITY, f64::min);
                (fewest, product) =
                    (fewest.min(distinct), product * distinct * class.containment(block));
            }
            selectivity *=
                class.containment(all) * if members == 0 { 1.0 } else { fewest / product };
        }
        Some(selectivity)
    }
}
