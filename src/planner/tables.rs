//! The tables and subqueries of one search, numbered so that a set of them is a word.

use hyperbit_core::join::{Tables, each};

use crate::pg::planner::{Planner, Rel, Relids};

pub struct Numbering {
    pub planner: Planner,
    pub rels: Vec<Rel>,
    /// For each place in the range table, the set of its relation alone, or the empty set.
    sets: Vec<Tables>,
}

impl Numbering {
    /// Those that some relations are made of. It is `None` if there are too many.
    pub fn of(planner: Planner, rels: &[Rel]) -> Option<Self> {
        let places = rels.iter().flat_map(|rel| rel.relids().iter());
        let rels: Vec<_> = places.filter_map(|place| planner.base_rel(place)).collect();
        let mut sets = vec![0; rels.iter().map(|rel| rel.place() as usize + 1).max()?];
        for (number, rel) in rels.iter().enumerate() {
            sets[rel.place() as usize] = Tables::checked_shl(1, number as u32)?;
        }
        Some(Self { planner, rels, sets })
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
