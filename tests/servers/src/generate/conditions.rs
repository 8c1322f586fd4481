//! Conditions on a row of `t`, for WHERE, FILTER and policies.

use super::{Generator, hazards, operators, subqueries};

const ORDINARY: &[&str] = &[
    "flag",
    "NOT flag",
    "small >= 0",
    "2 > small",
    "small <> 1",
    "small = (SELECT 1)",
    "small < medium",
    "medium BETWEEN -500 AND 1200",
    "medium <= 5000000000",
    "large > -9223372036854775808",
    "large < 0 AND large >= -8000000000000000000",
    "domained > 10",
    "word = 'a'",
    "word IN ('a', 'bb', 'c0', 'aaaaaaaaa')",
    "word LIKE 'b%' OR small IS NULL",
    "word NOT IN ('a', 'aa', 'bbbbbbb', 'cccccccc')",
    "word::varchar IN ('a', 'b', NULL)",
    "word <> ANY ('{a,b}')",
    "word = ALL ('{}')",
    "upper(word) <> 'AA'",
    "small IN (-4, 0, 3, 70000)",
    "medium % 5 = -1",
    "padded IN ('x', 'xx ')",
    "cased IN ('ab', 'CD')",
    "cased = 'ab'",
    "long <> repeat('ab', 3000)",
    "id IS NOT NULL",
    "amount IS NULL",
    "real < 2",
    "feeling > 'sad'",
    "day < current_date - 1",
    "at >= date '2010-11-07'",
    "at::date = '2010-11-06'",
    "local > localtimestamp - interval '200 years'",
    "CASE WHEN small <> 0 THEN 12 / small > 3 END",
];

const WITH_PARAMETER: &[&str] = &[
    "small < @",
    "@ <= small",
    "small BETWEEN -@ AND @",
    "small IN (@, 3)",
    "part = @",
    "word = repeat('a', @)",
    "@ IS NULL OR small = @",
    "@ > 0",
    "at < timestamptz '2010-11-07 00:00Z' + @ * interval '1 hour'",
];

/// The functions catch errors, run a fused scan of their own, or claim to be volatile.
const WITH_FUNCTIONS: &[&str] = &[
    "NOT is_number(word)",
    "is_number(right(word, 1))",
    "small = 1 AND NOT is_sketch(word)",
    "survives(small)",
    "medium IS NOT NULL AND medium > 1990 AND count_below(small) > 0",
    "unpredictable(small) > 0",
];

/// The values of megabytes are reached by only a few rows, which lie together in a later page.
const WITH_LARGE_VALUES: &[&str] = &[
    "long LIKE '%abab'",
    "length(long || long) > 1000",
    "long IN (SELECT repeat('ab', 3000 + bucket) FROM u WHERE n < 9)",
    "at IS NOT NULL AND at BETWEEN '2010-11-07 05:00Z' AND '2010-11-07 05:10Z' AND (SELECT doc FROM documents) ? word",
    "at IS NOT NULL AND at BETWEEN '2010-11-07 05:00Z' AND '2010-11-07 05:10Z' AND word < (SELECT body FROM documents)",
];

/// Up to so many conditions, joined by AND.
pub(super) fn some(generator: &mut Generator, most: usize) -> Option<String> {
    let count = generator.rng.usize(..=most);
    let conditions: Vec<_> = (0..count).map(|_| format!("({})", any(generator))).collect();
    (count > 0).then(|| conditions.join(" AND "))
}

/// A WHERE clause, or nothing.
pub(super) fn where_clause(generator: &mut Generator) -> String {
    some(generator, 2).map(|conditions| format!(" WHERE {conditions}")).unwrap_or_default()
}

pub(super) fn any(generator: &mut Generator) -> String {
    if !generator.is_wild {
        return generator.pick(ORDINARY);
    }
    match generator.rng.u8(..24) {
        0..4 => subqueries::condition(generator),
        4 => format!("({}) OR {}", generator.pick(ORDINARY), subqueries::condition(generator)),
        5 => format!("({}) OR ({})", any(generator), any(generator)),
        6 => format!("({}) IS NOT TRUE", any(generator)),
        7..10 => operators::condition(generator),
        10..12 => hazards::condition(generator),
        12..14 => generator.pick(WITH_PARAMETER),
        14 => generator.pick(WITH_FUNCTIONS),
        15 => generator.pick(WITH_LARGE_VALUES),
        _ => generator.pick(ORDINARY),
    }
}
