//! Distinct counts of `keyed`, which a unique index may or may not turn into plain ones. They have so few
//! values that an estimate is exact too.

use crate::generate::{Generator, choose};

const VALUES: &[&str] = &["k.id", "k.id", "k.number", "(k.shop, k.number)", "k.id / 2"];

const JOINS: &[&str] = &[
    "",
    "",
    "JOIN u ON u.n = k.shop",
    "JOIN u ON u.bucket = k.shop",
    "LEFT JOIN u ON u.n = k.id AND u.bucket < @",
    "JOIN keyed AS again USING (id)",
    ", unnest(k.tags)",
];

const GROUPS: &[&str] =
    &["()", "k.shop", "unnest(k.tags)", "k.shop, unnest(k.tags)", "ROLLUP (k.shop)"];

/// Each stands for `keyed` in terms of the one below it, which is written `#`.
const LAYERS: &[&str] = &[
    "(SELECT k.* FROM # AS k LEFT JOIN u ON u.n = k.shop WHERE k.shop = 3)",
    "(SELECT k.* FROM # AS k LEFT JOIN u ON u.n = k.shop WHERE k.shop = 3)",
    "(SELECT * FROM # AS k WHERE n > @ OFFSET 0)",
    "(SELECT id, shop, number, tags, n + 1000 * generate_series(0, (n = 3)::integer) AS n FROM # AS k)",
];

pub(in crate::generate) fn counted(generator: &mut Generator) -> String {
    let (layer, depth) = (generator.pick(LAYERS), choose(generator.rng, &[0, 0, 1, 2, 16]));
    let table = (0..depth).fold("keyed".to_owned(), |below, _| layer.replace('#', &below));
    let [value, join, groups] = [VALUES, JOINS, GROUPS].map(|pieces| generator.pick(pieces));
    format!("SELECT count(DISTINCT {value}), count(*) FROM {table} AS k {join} GROUP BY {groups}")
}
