//! Aggregates of joins with `t`, whose rows can be estimated from samples.

use crate::generate::{Generator, aggregates, conditions};

const JOINS: &[&str] = &[
    "t JOIN u AS a ON a.n = t.medium",
    "t LEFT JOIN u AS a ON a.n = t.medium AND a.bucket < @",
    "t JOIN u AS a ON a.n = t.medium AND a.bucket = t.small",
    "t JOIN u AS a ON a.n = t.medium AND a.label LIKE 'a%' JOIN wide AS b ON b.n = a.n",
    "t JOIN wide AS b ON b.skewed = t.medium AND b.n > 2900",
    "t JOIN wide AS b ON b.n = t.medium LEFT JOIN u AS a ON a.n = b.skewed",
    "t FULL JOIN u AS a ON a.n = t.medium",
];

pub(super) fn joined(generator: &mut Generator) -> String {
    let (aggregate, join) = (aggregates::any(generator), generator.pick(JOINS));
    format!("SELECT count(*), {aggregate} FROM {join}{}", conditions::where_clause(generator))
}
