//! What the planner decides for the node, beyond its expressions. It travels inside the plan as
//! bytes, to the plan cache and to parallel workers. Only this same library reads them, and they
//! never reach the disk.

use bincode::config::standard;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Plan {
    /// For each of the node's aggregates, in order.
    pub methods: Vec<Method>,
    /// Whether each group's values must be added up in the order of their rows, as floats must be
    /// if they are to round as they do without the node.
    pub keeps_order: bool,
}

/// How an aggregate's state is built.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Method {
    /// The node hashes the values and adds them to sketches itself.
    Sketch { is_hll: bool, precision: u8 },
    /// The node calls the aggregate's own functions.
    Functions { state: StateKind },
    /// It is the state of the earlier aggregate at this index.
    SameAs(usize),
}

/// What a transition function builds.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum StateKind {
    /// One of PostgreSQL's states, which is no larger than a row's value.
    Small,
    /// A sketch of the rows' values.
    Sketch,
    /// A union of the rows' sketches, which one row can make as large as any.
    Union,
}

impl Plan {
    pub fn encode(&self) -> Vec<u8> {
        bincode::serde::encode_to_vec(self, standard()).expect("a plan can be encoded")
    }

    pub fn decode(bytes: &[u8]) -> Self {
        bincode::serde::decode_from_slice(bytes, standard()).expect("this library made the plan").0
    }
}
