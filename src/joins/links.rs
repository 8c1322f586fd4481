//! The sampled keys by which a query joins its tables.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::rc::Rc;

use foldhash::HashMap;
use hyperbit_core::join::{Filtered, Link, Source, Tables};
use hyperbit_core::sample::Slot;

use super::budget::Budget;
use super::classes::Classes;
use super::doubt::Doubt;
use super::ends::{End, Finder};
use super::tables::Numbering;
use crate::statistics::cache;
use crate::statistics::store::catalog::Catalog;
use crate::statistics::store::samples::Header;

/// Keys of one choice of values whose columns are in the same classes, each with its table's number.
struct Candidate {
    classes: Vec<usize>,
    keys: Vec<(usize, Rc<Header>)>,
}

pub struct Samples {
    /// For each link, its tables' samples under the query's filters.
    ends: Vec<Vec<End>>,
    /// For each table.
    doubts: Vec<Doubt>,
    budget: Rc<Budget>,
    /// By table, and the links from and to which they lead.
    slots: RefCell<HashMap<[usize; 3], Option<Slots>>>,
}

type Slots = Rc<[Slot]>;

impl Samples {
    pub fn find<'p>(
        catalog: Catalog,
        numbering: &Numbering<'p>,
        classes: &Classes<'p>,
        budget: &Rc<Budget>,
    ) -> (Self, Vec<Link>) {
        let (mut samples, mut links) = (Vec::new(), Vec::<Link>::new());
        let mut finder = Finder::new(catalog, numbering, classes, budget);
        for Candidate { classes: places, mut keys } in candidates(catalog, numbering, classes) {
            let linked = links.iter().fold(0, |all, link| all | link.tables);
            keys.retain(|&(table, _)| {
                numbering.summaries[table].is_none() || linked >> table & 1 == 0
            });
            let ends = finder.ends(&places, keys);
            if ends.len() > 1 {
                links.push(Link {
                    tables: ends.iter().fold(0, |all, end| all | 1 << end.table),
                    classes: places,
                });
                samples.push(ends);
            }
        }
        let doubts = doubts(&samples, numbering.rels.len());
        (Self { ends: samples, doubts, budget: budget.clone(), slots: RefCell::default() }, links)
    }

    fn end(&self, table: usize, link: usize) -> &End {
        self.ends[link].iter().find(|end| end.table == table).expect("the table is in the link")
    }

    pub fn doubt(&self, table: usize) -> Doubt {
        self.doubts[table]
    }

    /// The tables whose rows rest in part on PostgreSQL's estimates, in any of their samples.
    pub fn unjudged(&self) -> Tables {
        let ends = self.ends.iter().flatten().filter(|end| end.has_guess);
        ends.fold(0, |all, end| all | 1 << end.table)
    }

    /// The largest share of any of these tables' rows that has changed since it was sampled.
    pub fn drift(&self, tables: Tables) -> f64 {
        self.ends
            .iter()
            .flatten()
            .filter(|end| tables >> end.table & 1 == 1)
            .map(|end| end.drift)
            .fold(0.0, f64::max)
    }
}

impl Source for Samples {
    fn filtered(&self, table: usize, link: usize) -> Rc<Filtered> {
        self.end(table, link).filtered.clone()
    }

    fn slots(&self, table: usize, from: usize, to: usize) -> Option<Rc<[Slot]>> {
        let find = || {
            let [from, to] = [from, to].map(|link| &self.end(table, link).sample);
            for &number in &to.header.key.columns {
                self.budget.hold(self.budget.has_room().then(|| from.column(number))??.bytes);
            }
            from.slots_in(to).inspect(|slots| self.budget.hold(size_of_val(&slots[..])))
        };
        self.slots.borrow_mut().entry([table, from, to]).or_insert_with(find).clone()
    }
}

fn doubts(links: &[Vec<End>], tables: usize) -> Vec<Doubt> {
    let mut doubts = vec![Doubt::default(); tables];
    for ends in links {
        let keys = |end: &End| end.sample.weights.distinct().max(1.0);
        let fewest_keys = ends.iter().map(keys).fold(f64::INFINITY, f64::min);
        for end in ends {
            let reach = (end.new_share * keys(end) / fewest_keys).min(1.0);
            doubts[end.table] = doubts[end.table].max(Doubt { rows: end.new_share, reach });
        }
    }
    doubts
}

/// Those that join two tables or more, with the most columns first.
fn candidates(catalog: Catalog, numbering: &Numbering, classes: &Classes) -> Vec<Candidate> {
    let mut candidates: Vec<Candidate> = Vec::new();
    for (table, rel) in numbering.sources().enumerate().filter(|(_, rel)| !rel.is_empty()) {
        for header in rel.table().iter().flat_map(|&(oid, _)| cache::headers(catalog, oid)) {
            let class = |&column: &i16| {
                classes.0.iter().position(|class| class.has_in_source(table, column).is_some())
            };
            let Some(places) = header.key.columns.iter().map(class).collect::<Option<Vec<_>>>()
            else {
                continue;
            };
            let is_alike = |it: &&mut Candidate| {
                let first = &it.keys[0].1;
                it.classes == places
                    && (first.choice, &first.family) == (header.choice, &header.family)
            };
            match candidates.iter_mut().find(is_alike) {
                Some(candidate) if candidate.keys.iter().any(|it| it.0 == table) => {}
                Some(candidate) => candidate.keys.push((table, header)),
                None => candidates.push(Candidate { classes: places, keys: vec![(table, header)] }),
            }
        }
    }
    candidates.retain(|it| {
        it.keys.len() > 1 && it.classes.iter().any(|&place| !classes.0[place].is_constant)
    });
    candidates.sort_by_key(|it| Reverse(it.classes.len()));
    candidates
}
