//! Estimating the rows of any join of a query's tables, from their samples.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use super::filtered::Filtered;
use super::forest::{Forest, Partition};
use super::walk::{Memory, PASS, Walk};
use super::{Class, Estimate, Tables, each};
use crate::sample::Slot;

/// A key group as one query uses it: a set of tables that are joined on keys whose samples hold the same
/// values.
///
/// Elsewhere a link is identified by its index in the list that was given to [`Model::new`].
#[derive(Clone, Debug)]
pub struct Link {
    /// The tables that the query joins on their keys in the group.
    pub tables: Tables,
    /// The class of each column of the key, as an index into [`Model::classes`].
    pub classes: Vec<usize>,
}

/// Supplies a [`Model`] with samples. The model asks for each sample only when it needs it.
pub trait Source {
    /// Returns a table's sample for a link, with the table's quals applied.
    fn filtered(&self, table: usize, link: usize) -> Rc<Filtered>;

    /// Returns, for each row of a table's sample for the link `from`, the slot of that row's value for the link
    /// `to`. A value that was not certain to be chosen (π < 1) gives [`super::UNSAMPLED`]. Returns `None` if
    /// the slots are not available.
    fn slots(&self, table: usize, from: usize, to: usize) -> Option<Rc<[Slot]>>;
}

/// The inner side of a left, semi- or anti-join. It is called a gate because it decides how many rows each row
/// of the outer side yields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Gate {
    /// The tables of the inner side.
    pub tables: Tables,
    /// The join type.
    pub kind: GateKind,
}

/// A gate's join type, which decides how many rows come of an outer row that has n matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum GateKind {
    /// A left join: n rows, but at least one.
    Left,
    /// A semi-join: one row, or none if n is 0.
    Semi,
    /// An anti-join: one row if n is 0, and otherwise none.
    Anti,
}

/// Estimates joins among a query's tables, as far as samples and sketches cover those tables.
pub struct Model<S> {
    source: S,
    links: Vec<Link>,
    classes: Vec<Class>,
    sampled: Tables,
    memory: Memory,
    /// A cache for [`Self::selectivity`], keyed by a link and two tables, the lower-numbered first.
    selectivities: RefCell<HashMap<(usize, usize, usize), f64>>,
}

impl<S: Source> Model<S> {
    /// Creates the model of one query.
    ///
    /// The links must be in falling order of their number of classes. A class whose columns are all equal to a
    /// constant must have no members, since the tables' own quals account for it.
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

    /// Returns the source of the samples.
    pub fn source(&self) -> &S {
        &self.source
    }

    /// Returns the work done so far, in steps of about a nanosecond, so that a caller can keep to a budget.
    /// Work is counted and not timed, so the same calls always give the same figure.
    pub fn work(&self) -> usize {
        self.memory.work.get()
    }

    /// Returns the query's classes.
    pub fn classes(&self) -> &[Class] {
        &self.classes
    }

    /// Returns the tables that are in any link.
    pub fn sampled(&self) -> Tables {
        self.sampled
    }

    /// Whether some link has a table in `a` and a table in `b`, so that samples can join the two sets.
    pub fn bridges(&self, a: Tables, b: Tables) -> bool {
        self.bridge(a, b).is_some()
    }

    /// Returns the link with most columns that has tables in both sets, and its index.
    fn bridge(&self, a: Tables, b: Tables) -> Option<(usize, &Link)> {
        self.links.iter().enumerate().find(|(_, link)| link.tables & a != 0 && link.tables & b != 0)
    }

    /// Whether [`Self::rows`] accounts for a class's equality clause between `a` and `b`. It does if each set
    /// has a sampled table with a column in the class. The sets must satisfy [`Self::bridges`].
    pub fn covers(&self, class: usize, a: Tables, b: Tables) -> bool {
        [a, b].iter().all(|side| self.classes[class].members(side & self.sampled).next().is_some())
    }

    /// Returns `tables` without the tables of any gate that no link connects to the rest. Such a gate is left
    /// out of a join's estimate, as a table without a sample is.
    pub fn linked(&self, tables: Tables, gates: &[Gate]) -> Tables {
        let loose =
            gates.iter().filter(|gate| !self.bridges(gate.tables & tables, tables & !gate.tables));
        loose.fold(tables, |tables, gate| tables & !gate.tables)
    }

    /// Estimates the rows of the join of `tables`, in which `gates` are the inner sides of the joins that are
    /// not inner joins. A table that has no sample counts as one row, with no join clause. Returns `None` if
    /// the gates are arranged in a way that samples can't estimate.
    pub fn rows(&self, tables: Tables, gates: &[Gate]) -> Option<Estimate> {
        self.walk(tables, gates, None)
    }

    /// Returns the link with most columns between two sets of tables, and its join selectivity, ignoring the
    /// tables' quals. The selectivity is measured for each pair of a table in `a` and a table in `b`, and the
    /// largest is returned. Returns `None` if there is no such link, or the samples show no match.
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

    /// Returns an upper bound on the distinct values that the tables `a` have for the key of the link with most
    /// columns between `a` and `b`. Returns `None` unless that key has several columns.
    pub fn composite_keys(&self, a: Tables, b: Tables) -> Option<f64> {
        let (i, link) = self.bridge(a, b).filter(|(_, link)| link.classes.len() > 1)?;
        let of_table = |table| {
            let filtered = self.source.filtered(table, i);
            filtered.weights.breadth.min(filtered.rows().rows)
        };
        each(link.tables & a).map(of_table).reduce(f64::min)
    }

    /// Estimates the rows of the inner join of `tables`, ignoring the quals of the table `unfiltered`.
    pub fn rows_unfiltered(&self, tables: Tables, unfiltered: usize) -> Option<Estimate> {
        self.walk(tables, &[], Some(unfiltered))
    }

    /// Estimates a join as the product of the rows of each tree of hubs, and the selectivity of the equalities
    /// that the hubs leave out.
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

    /// Estimates the rows of the only table in `alone`, from whichever of its samples has the least variance.
    fn table_rows(&self, alone: Tables) -> Option<Estimate> {
        let table = each(alone).next()?;
        let links = (0..self.links.len()).filter(|&link| self.links[link].tables & alone != 0);
        let estimates = links.map(|link| self.source.filtered(table, link).rows());
        estimates.min_by(|a, b| a.variance.total_cmp(&b.variance))
    }

    /// Returns the selectivity of the equalities that the hubs don't imply. Each is estimated as the planner
    /// would: one over the number of distinct values on the side that has more. Returns `None` if such an
    /// equality has only tables in gates on one side.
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
