//! Calls of aggregates over `t`. In the lists, `#` marks the place of a FILTER.

use super::{Generator, conditions, operators, values};

const SKETCHES: &[&str] =
    &["hyperbit_agg", "hyperbit_agg", "hll_agg", "approx_count_distinct", "pghll_agg"];
const PRECISIONS: &[&str] = &["", "", ", 4", ", 9", ", 11"];
const UNKNOWN_PRECISIONS: &[&str] = &[", (SELECT 7)", ", (SELECT 7)", ", coalesce(@, 0) + 6"];

const BUILT_IN: &[&str] = &[
    "count(*) #",
    "count(long) #",
    "sum(small) #",
    "sum(large) #",
    "avg(medium) #",
    "avg(large) #",
    "trim_scale(sum(amount) #)",
    "min(word) #",
    "md5(max(long) #)",
    "max(at) #",
    "min(list) #",
    "max(feeling) #",
    "bool_and(flag) #",
    "stddev(medium) #",
    "sum(at - '2010-01-01') #",
];

/// These have so few values that a sketch counts them exactly, so the rewrite changes no answer.
const FEW_VALUES: &[&str] = &[
    "flag",
    "small",
    "domained",
    "padded",
    "cased",
    "long",
    "amount",
    "real",
    "feeling",
    "list",
    "day",
    "(flag, small)",
];

/// A call of one of our own aggregates.
pub(super) fn sketch(generator: &mut Generator) -> String {
    if generator.one_in(10) {
        let value = generator.pick(&["medium", "large, 7", "word, 9", "cased", "long", "real"]);
        return filtered(generator, &format!("datasketches_agg({value}) #"));
    }
    let function = generator.pick(SKETCHES);
    let value = if function != "pghll_agg" && generator.one_in(6) {
        format!(
            "ROW({}, 'and', {}, at::date)",
            values::column(generator),
            values::column(generator)
        )
    } else {
        values::argument(generator)
    };
    // The node may stand back from groups whose precision the planner can't know.
    let precisions = if generator.dares_one_in(6) { UNKNOWN_PRECISIONS } else { PRECISIONS };
    let precision = generator.pick(precisions);
    filtered(generator, &format!("{function}({value}{precision}) #"))
}

pub(super) fn any(generator: &mut Generator) -> String {
    if generator.rng.bool() {
        return sketch(generator);
    }
    let call = if generator.dares_one_in(5) {
        format!("count(DISTINCT {}) #", generator.pick(FEW_VALUES))
    } else if generator.dares_one_in(12) {
        operators::aggregate(generator)
    } else {
        generator.pick(BUILT_IN)
    };
    filtered(generator, &call)
}

fn filtered(generator: &mut Generator, call: &str) -> String {
    let most = if generator.rng.bool() { 2 } else { 0 };
    let filter = match conditions::some(generator, most) {
        None => String::new(),
        // With no column of `t` in it, a count would belong to the outer query whose column it had.
        Some(condition) if generator.parameter.starts_with("outside.") => {
            format!(" FILTER (WHERE {condition} AND part >= 0)")
        }
        Some(condition) => format!(" FILTER (WHERE {condition})"),
    };
    call.replace(" #", &filter)
}
