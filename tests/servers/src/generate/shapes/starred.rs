//! Aggregates of `t` by the columns of small tables. Some of `t`'s keys are NULL or have no match, and
//! some match many rows.

use crate::generate::{Generator, aggregates, conditions, values};

const JOINS: &[&str] = &[
    "t JOIN u AS a ON a.n = t.small",
    "t JOIN u AS a ON a.bucket = t.small AND a.n < 40",
    "t JOIN u AS a ON a.maybe = t.small AND a.n < t.domained",
    "t LEFT JOIN u AS a ON a.n = t.domained AND t.flag",
    "u AS a RIGHT JOIN t ON a.n = t.domained AND a.bucket < @",
    "u AS a LEFT JOIN t ON a.n = t.domained",
    "t JOIN u AS a ON a.n = t.domained JOIN u AS b ON b.n = t.small",
    "t LEFT JOIN u AS a ON a.n = t.domained LEFT JOIN u AS b ON b.n = a.bucket",
    "t JOIN u AS a ON date '2010-11-04' + a.n = t.at::date",
    "t JOIN (SELECT n, coalesce(label, '') AS label, maybe FROM u) AS a ON a.n = t.medium / 100",
    "(SELECT * FROM t WHERE small IN (SELECT bucket FROM u)) AS t JOIN u AS a ON a.n = t.domained",
    "(SELECT * FROM t WHERE NOT EXISTS (SELECT FROM u WHERE n = small)) AS t JOIN u AS a ON a.n = t.domained",
    "(SELECT * FROM t UNION ALL SELECT * FROM t) AS t JOIN u AS a ON a.n = t.domained",
];

const GROUPS: &[&str] = &["a.label, #", "a.maybe, a.label, #", "ROLLUP (a.label, #)"];

pub(super) fn starred(generator: &mut Generator) -> String {
    let (key, join) = (values::key_of_sets(generator), generator.pick(JOINS));
    let sketch = match generator.one_in(2) {
        true => aggregates::sketch(generator),
        false => format!("md5(hyperbit_agg({})::bytea)", values::column(generator)),
    };
    let other = match generator.one_in(4) {
        true => aggregates::any(generator),
        false => generator.pick(&["sum(medium)", "min(at)", "count(word) FILTER (WHERE flag)"]),
    };
    let (condition, groups) = (conditions::where_clause(generator), generator.pick(GROUPS));
    let groups = groups.replace('#', &key.expression);
    format!(
        "SELECT a.label, {}, {sketch}, {other}, count(*) FROM {join}{condition} GROUP BY {groups}",
        key.shown
    )
}
