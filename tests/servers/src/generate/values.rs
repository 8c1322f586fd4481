//! Values of a row of `t`, to group by or to count.

use super::table::COLUMNS;
use super::{Generator, buckets, choose, hazards, operators, subqueries};

/// Each key, and how to show it so that equal keys look the same.
const KEYS: &[[&str; 2]] = &[
    ["flag", "#"],
    ["small", "#"],
    ["medium", "#"],
    ["domained", "#"],
    ["word", "#"],
    ["word::varchar", "#"],
    ["padded", "#"],
    ["cased", "lower(# COLLATE \"C\")"],
    ["long", "md5(#)"],
    ["id", "#"],
    ["amount", "trim_scale(#)"],
    ["real", "# + 0"],
    ["feeling", "#"],
    ["list", "#"],
    ["medium % 10", "#"],
    ["upper(word)", "#"],
    ["date_trunc('month', day)", "#"],
    ["coalesce(day, '2000-01-01') > '2010-11-01'", "#"],
    ["at::date", "#"],
    ["date_trunc('day', at)", "#::date"],
    ["date_trunc('hour', at)", "#"],
    ["date_trunc('day', at, 'America/St_Johns')", "#"],
    ["(at AT TIME ZONE 'America/St_Johns')::date", "#"],
    ["extract(hour FROM at)::integer", "#"],
    ["date_bin('7 minutes', at, '2000-01-01 00:00:13Z')", "#"],
    ["date_trunc('minute', local)::date", "#"],
    ["date_part('minute', local)", "#"],
];

const UNUSUAL: &[&str] = &[
    "small + @",
    "@",
    "is_number(word)",
    "unpredictable(small)",
    "left(repeat(long, 20), 30000)",
    "date_bin(greatest(@, 1) * interval '1 hour', at, '2000-01-01 00:00Z')",
];

pub(super) struct Key {
    pub expression: String,
    /// An output that is the same for keys that are equal.
    pub shown: String,
}

pub(super) fn key(generator: &mut Generator) -> Key {
    if generator.one_in(3) {
        let expression = buckets::any(generator);
        return Key { shown: expression.clone(), expression };
    }
    if generator.dares_one_in(4) {
        // Without the cast, GROUP BY would take a constant for the number of an output.
        let expression = format!("({})::text", unusual(generator));
        return Key { shown: format!("md5({expression})"), expression };
    }
    let [expression, shown] = choose(generator.rng, KEYS);
    Key { expression: expression.to_owned(), shown: shown.replace('#', &format!("({expression})")) }
}

/// One for grouping sets. In a total, PostgreSQL itself shows a function of a key that has a subquery with
/// the value of any row, in place of NULL.
pub(super) fn key_of_sets(generator: &mut Generator) -> Key {
    let key = key(generator);
    if key.expression.contains("SELECT") { Key { shown: "NULL".into(), ..key } } else { key }
}

pub(super) fn column(generator: &mut Generator) -> &'static str {
    choose(generator.rng, &COLUMNS)[0]
}

/// A value for a sketch, of a type that every algorithm can hash.
pub(super) fn argument(generator: &mut Generator) -> String {
    if generator.dares_one_in(6) {
        // An aggregate whose argument had only an outer query's columns would belong to that query.
        format!("CASE WHEN part >= 0 THEN {} END", unusual(generator))
    } else if generator.one_in(12) {
        buckets::any(generator)
    } else if generator.one_in(5) {
        choose(generator.rng, KEYS)[0].to_owned()
    } else {
        column(generator).to_owned()
    }
}

fn unusual(generator: &mut Generator) -> String {
    match generator.rng.u8(..7) {
        0..3 => subqueries::value(generator),
        3 => operators::value(generator),
        4 => hazards::value(generator),
        _ => generator.pick(UNUSUAL),
    }
}
