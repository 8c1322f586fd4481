//! Expressions that raise an error if they are evaluated for the wrong row, or at all.

use super::{Generator, choose};
use crate::compare::RACING_ERROR;

/// Each is an integer, with how its error's message begins.
const VALUES: &[[&str; 2]] = &[
    ["12 / small", "division by zero"],
    ["(medium * 17)::smallint", "smallint out of range"],
    ["(small + 3)::positive", "value for domain positive violates"],
    ["word::integer", "invalid input syntax for type integer"],
    ["fails_at(small, 4)", "a function failed"],
    ["fails_at(medium, 777)", "a function failed"],
    ["fails_when_stable(@)", "a function failed"],
    ["(SELECT 1 / count(*) FROM u WHERE n < 0)", "division by zero"],
    ["(SELECT n FROM u)", "more than one row"],
    ["(SELECT n FROM u WHERE u.n BETWEEN t.medium AND t.medium + 3)", "more than one row"],
];

/// What comes before a hazard decides which rows reach it: some, none, or only those that give NULL.
const GUARDS: &[&str] = &[
    "small > 0 AND",
    "small BETWEEN 1 AND 3 AND",
    "small > 100 AND",
    "nullif(small, small) > 0 AND",
    "medium > (SELECT NULL::integer) AND",
    "word IN ('no', 'such') AND",
    "small <= 100 OR",
    "",
];

pub(super) fn value(generator: &mut Generator) -> String {
    let [value, error] = choose(generator.rng, VALUES);
    generator.planted.push(error);
    generator.pick(&[value])
}

pub(super) fn condition(generator: &mut Generator) -> String {
    if generator.one_in(12) {
        return late_error_in_worker(generator);
    }
    format!("{} medium > {}", generator.pick(GUARDS), value(generator))
}

/// The worker fails after the leader has had its row from the subquery, and has moved on.
fn late_error_in_worker(generator: &mut Generator) -> String {
    generator.needs_workers = true;
    generator.planted.push(RACING_ERROR);
    "small < (SELECT sign(n)::integer FROM wide WHERE fails_in_worker(n) LIMIT 1)".to_owned()
}
