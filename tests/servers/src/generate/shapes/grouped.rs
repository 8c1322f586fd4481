//! Aggregates of `t`, at least one of them ours, with or without GROUP BY.

use crate::generate::{Generator, aggregates, conditions, subqueries, values};

pub(in crate::generate) fn grouped(generator: &mut Generator) -> String {
    let keys = (0..generator.rng.usize(..4)).map(|_| values::key(generator));
    let (keys, mut outputs): (Vec<_>, Vec<_>) = keys.map(|key| (key.expression, key.shown)).unzip();
    outputs.push(aggregates::sketch(generator));
    for _ in 0..generator.rng.usize(..4) {
        outputs.push(aggregates::any(generator));
    }

    let mut query = format!("SELECT {} FROM t", outputs.join(", "));
    query += &conditions::where_clause(generator);
    if !keys.is_empty() {
        query += &format!(" GROUP BY {}", keys.join(", "));
    }
    if generator.dares_one_in(6) {
        query += &format!(" HAVING {}", subqueries::group_condition(generator));
    } else if generator.one_in(3) {
        query += " HAVING count(*) > 2";
    }
    query
}
