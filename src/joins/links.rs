//! Finding the sampled keys on which a query joins its tables. Each key group, as the query uses it, is a
//! [`Link`].

use std::cell::RefCell;
use std::cmp::Reverse;
use std::rc::Rc;

use foldhash::HashMap;
use hyperbit_core::join::{Filtered, Link, Source, Tables};
use hyperbit_core::sample::Slot;

use super::budget::Budget;
use super::classes::Classes;
use super::filtered_samples::{FilteredSample, SampleFinder};
use super::new_rows::NewRows;
use super::tables::RelNumbering;
use crate::statistics::cache;
use crate::statistics::store::catalog::Catalog;
use crate::statistics::store::samples::SampleHeader;

/// A possible link: keys whose samples were made from the same choice of values, and whose columns are in the
/// same equivalence classes. Each key comes with its table's number.
struct Candidate {
    classes: Vec<usize>,
    keys: Vec<(usize, Rc<SampleHeader>)>,
}

/// The filtered samples of one join search, from which the model estimates joins.
pub struct Samples {
    /// For each link, its tables' samples with the query's quals applied.
    by_link: Vec<Vec<FilteredSample>>,
    /// For each table, how much of it may be newer than its samples.
    new_rows: Vec<NewRows>,
    budget: Rc<Budget>,
    /// Caches the results of [`Source::slots`], keyed by its arguments `[table, from, to]`.
    slots: RefCell<HashMap<[usize; 3], Option<Slots>>>,
}

type Slots = Rc<[Slot]>;

impl Samples {
    /// Finds the query's links, and loads and filters their samples.
    pub fn find<'p>(
        catalog: Catalog,
        numbering: &RelNumbering<'p>,
        classes: &Classes<'p>,
        budget: &Rc<Budget>,
    ) -> (Self, Vec<Link>) {
        let (mut samples, mut links) = (Vec::new(), Vec::<Link>::new());
        let mut finder = SampleFinder::new(catalog, numbering, classes, budget);
        for Candidate { classes: class_indexes, mut keys } in
            candidates(catalog, numbering, classes)
        {
            let linked = links.iter().fold(0, |all, link| all | link.tables);
            keys.retain(|&(table, _)| {
                numbering.grouped[table].is_none() || linked >> table & 1 == 0
            });
            let members = finder.samples_for(&class_indexes, keys);
            if members.len() > 1 {
                links.push(Link {
                    tables: members.iter().fold(0, |all, member| all | 1 << member.table),
                    classes: class_indexes,
                });
                samples.push(members);
            }
        }
        let new_rows = new_rows_by_table(&samples, numbering.rels.len());
        (
            Self { by_link: samples, new_rows, budget: budget.clone(), slots: RefCell::default() },
            links,
        )
    }

    fn sample_of(&self, table: usize, link: usize) -> &FilteredSample {
        self.by_link[link]
            .iter()
            .find(|member| member.table == table)
            .expect("the table is in the link")
    }

    pub fn new_rows(&self, table: usize) -> NewRows {
        self.new_rows[table]
    }

    /// Returns the tables for which any sample left a qual or a grouping to PostgreSQL's estimate.
    pub fn unjudged(&self) -> Tables {
        let members = self.by_link.iter().flatten().filter(|member| member.has_guess);
        members.fold(0, |all, member| all | 1 << member.table)
    }

    /// Returns the largest fraction of rows that has changed in any of `tables` since it was sampled.
    pub fn drift(&self, tables: Tables) -> f64 {
        self.by_link
            .iter()
            .flatten()
            .filter(|member| tables >> member.table & 1 == 1)
            .map(|member| member.drift)
            .fold(0.0, f64::max)
    }
}

impl Source for Samples {
    fn filtered(&self, table: usize, link: usize) -> Rc<Filtered> {
        self.sample_of(table, link).filtered.clone()
    }

    fn slots(&self, table: usize, from: usize, to: usize) -> Option<Rc<[Slot]>> {
        let find = || {
            let [from, to] = [from, to].map(|link| &self.sample_of(table, link).sample);
            for &number in &to.header.key.columns {
                self.budget
                    .count_bytes(self.budget.has_room().then(|| from.column(number))??.bytes);
            }
            from.slots_in(to).inspect(|slots| self.budget.count_bytes(size_of_val(&slots[..])))
        };
        self.slots.borrow_mut().entry([table, from, to]).or_insert_with(find).clone()
    }
}

fn new_rows_by_table(links: &[Vec<FilteredSample>], tables: usize) -> Vec<NewRows> {
    let mut new_rows = vec![NewRows::default(); tables];
    for members in links {
        let keys = |member: &FilteredSample| member.sample.weights.distinct().max(1.0);
        let fewest_keys = members.iter().map(keys).fold(f64::INFINITY, f64::min);
        for member in members {
            let reach = (member.new_share * keys(member) / fewest_keys).min(1.0);
            new_rows[member.table] =
                new_rows[member.table].max(NewRows { rows: member.new_share, reach });
        }
    }
    new_rows
}

/// Returns the possible links that join two or more tables, those with the most columns first.
fn candidates(catalog: Catalog, numbering: &RelNumbering, classes: &Classes) -> Vec<Candidate> {
    let mut candidates: Vec<Candidate> = Vec::new();
    for (table, rel) in numbering.sources().enumerate().filter(|(_, rel)| !rel.is_dummy()) {
        for header in rel.table().iter().flat_map(|&(oid, _)| cache::headers(catalog, oid)) {
            let class = |&column: &i16| {
                classes.0.iter().position(|class| class.member_in_source(table, column).is_some())
            };
            let Some(class_indexes) =
                header.key.columns.iter().map(class).collect::<Option<Vec<_>>>()
            else {
                continue;
            };
            let is_alike = |it: &&mut Candidate| {
                let first = &it.keys[0].1;
                it.classes == class_indexes
                    && (first.choice, &first.family) == (header.choice, &header.family)
            };
            match candidates.iter_mut().find(is_alike) {
                Some(candidate) if candidate.keys.iter().any(|it| it.0 == table) => {}
                Some(candidate) => candidate.keys.push((table, header)),
                None => candidates
                    .push(Candidate { classes: class_indexes, keys: vec![(table, header)] }),
            }
        }
    }
    candidates.retain(|it| {
        it.keys.len() > 1
            && it.classes.iter().any(|&class_index| !classes.0[class_index].is_constant)
    });
    candidates.sort_by_key(|it| Reverse(it.classes.len()));
    candidates
}
