//! Queries with many of one thing, whose planning could take far longer than PostgreSQL's.

use crate::generate::{Generator, choose};

pub(super) fn large(generator: &mut Generator) -> String {
    let ranges = |generator: &mut Generator, each: fn(i32, i32) -> String, separator: &str| {
        let count = choose(generator.rng, &[5, 25, 300]);
        let width = 3000 / count;
        let parts = (0..count).map(|i| each(i * width - 1000, i * width - 1000 + width / 2));
        parts.collect::<Vec<_>>().join(separator)
    };
    match generator.rng.u8(..3) {
        0 => {
            let arm = |low, high| format!("WHEN medium BETWEEN {low} AND {high} THEN {}", high % 7);
            let arms = ranges(generator, arm, " ");
            format!("SELECT CASE {arms} END, approx_count_distinct(word) FROM t GROUP BY 1")
        }
        1 => {
            let any =
                ranges(generator, |low, high| format!("medium BETWEEN {low} AND {high}"), " OR ");
            format!("SELECT approx_count_distinct(word) FROM t WHERE {any}")
        }
        _ => {
            let item = |i| format!(", generate_series(a.bucket, a.bucket + {i} / 9) AS l{i}");
            let items: String = (1..=generator.rng.u8(5..10)).map(item).collect();
            format!("SELECT count(*) FROM u AS a, wide AS b{items} WHERE b.n = a.n AND a.n < 9")
        }
    }
}
