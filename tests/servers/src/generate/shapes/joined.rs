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

/// PostgreSQL guesses that each of these lets one row in 200 through, and nearly all pass.
const MISJUDGED: &[&str] = &[
    "t.medium + 0 = t.medium",
    "t.medium - t.medium = 0",
    "abs(t.part) = t.part",
    "t.part * 0 = 0",
];

pub(super) fn joined(generator: &mut Generator) -> String {
    let (aggregate, mut join) = (aggregates::any(generator), generator.pick(JOINS));
    // The planner calls this function as it estimates the join.
    if generator.one_in(8) && !join.contains("FULL") {
        generator.planted.push("a function failed");
        join += &generator.pick(&[" AND t.small < fails_with_settings(@)"]);
    }
    let condition = match generator.one_in(3) {
        true => format!(
            " WHERE {} AND {}",
            generator.pick(&MISJUDGED[..2]),
            generator.pick(&MISJUDGED[2..])
        ),
        false => conditions::where_clause(generator),
    };
    format!("SELECT count(*), {aggregate} FROM {join}{condition}")
}
