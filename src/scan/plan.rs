//! What the planner decides for one of our nodes, beyond its expressions. It travels inside the plan as
//! bytes, to the plan cache and to parallel workers. Only this same library reads them, and they
//! never reach the disk.

use bincode::config::standard;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::grouping::method::StateMethod;

/// The fused scan's private data in a plan.
#[derive(Serialize, Deserialize)]
pub struct FusedScanPlan {
    /// How to build the state of each of the node's aggregates, in order.
    pub methods: Vec<StateMethod>,
    /// Whether each group's values must be added up in the order of their rows, as floats must be
    /// if they are to round as they do without the node.
    pub keeps_order: bool,
}

pub fn encode(plan: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(plan, standard()).expect("a plan can be encoded")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> T {
    bincode::serde::decode_from_slice(bytes, standard()).expect("this library made the plan").0
}
