//! Aggregates of joins whose expressions fail only on rows that PostgreSQL may never look up.

use crate::generate::Generator;

const JOINS: &[&str] = &[
    "JOIN sparse AS a ON a.n = w.k AND a.code::integer = w.k",
    "JOIN sparse AS a ON a.n = w.k AND 10 / a.weight > 0",
    "LEFT JOIN (SELECT n, coalesce(label / weight, 0) AS label FROM sparse) AS a ON a.n = w.k",
    "JOIN (SELECT n, label / weight AS label FROM sparse UNION ALL SELECT n, 0 FROM u) AS a ON a.n = w.k",
    "JOIN sparse AS a ON a.n = w.k",
];

pub(super) fn looked_up(generator: &mut Generator) -> String {
    generator.planted.extend(["invalid input syntax for type integer", "division by zero"]);
    generator.forbids_new_errors = true;
    let join = generator.pick(JOINS);
    format!(
        "SELECT a.label, approx_count_distinct(w.v) FROM (SELECT domained::integer AS k, medium AS v FROM t) AS w
         {join} GROUP BY 1"
    )
}
