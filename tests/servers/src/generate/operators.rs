//! Operators, functions and aggregates that look built in, by their name or their family, and are not.

use super::Generator;

const CONDITIONS: &[&str] = &[
    "amount === 2",
    "amount === @",
    "amount === ANY ('{1,3}'::integer[])",
    "real <== 1",
    "word === 2",
    "medium OPERATOR(shadow.=) 1",
    "medium OPERATOR(shadow.=) ANY ('{1,2}')",
    "medium OPERATOR(shadow.<) 500",
    "@ OPERATOR(shadow.<) medium",
    "medium >= 0 AND medium OPERATOR(shadow.<) 900",
    "word OPERATOR(shadow.=) 'A'",
    "word OPERATOR(shadow.=) ANY ('{A,BB,c0}')",
    "medium <=> NULL",
    "medium <=> small",
    "small IS DISTINCT FROM @",
    "shadow.date_trunc('day', at) > '2010-11-07 00:00Z'",
];

const VALUES: &[&str] = &[
    "shadow.date_trunc('hour', at)",
    "shadow.date_part('hour', at)",
    "shadow.date(at)",
    "(amount === 2)",
    "(medium <=> small)",
];

/// The `#` marks the place of a FILTER.
const AGGREGATES: &[&str] = &[
    "shadow.count(medium) #",
    "shadow.count(DISTINCT small::integer) #",
    "shadow.max(medium) #",
    "shadow.approx_count_distinct(medium) #",
];

pub(super) fn condition(generator: &mut Generator) -> String {
    generator.pick(CONDITIONS)
}

pub(super) fn value(generator: &mut Generator) -> String {
    generator.pick(VALUES)
}

pub(super) fn aggregate(generator: &mut Generator) -> String {
    generator.pick(AGGREGATES)
}
