//! The tables and subqueries of one search, numbered so that a set of them is a word.

use hyperbit_core::join::Tables;

use crate::pg::planner::{Planner, Rel, Relids};

pub struct Numbering {
    pub planner: Planner,
    pub rels: Vec<Rel>,
}

impl Numbering {
    /// Those that some relations are made of. It is `None` if there are too many.
    pub fn of(planner: Planner, rels: &[Rel]) -> Option<Self> {
        let places = rels.iter().flat_map(|rel| rel.relids().iter());
        let rels: Vec<_> = places.filter_map(|place| planner.base_rel(place)).collect();
        (rels.len() <= Tables::BITS as usize).then_some(Self { planner, rels })
    }

    /// The number of the relation at a place in the range table.
    pub fn number(&self, place: u32) -> Option<usize> {
        self.rels.iter().position(|rel| rel.place() == place)
    }

    pub fn set(&self, relids: Relids) -> Tables {
        relids
            .iter()
            .filter_map(|place| self.number(place))
            .fold(0, |set, number| set | 1 << number)
    }
}
