//! Many aggregates, up to more than a plan node may have columns.

use crate::generate::{Generator, choose};

pub(super) fn very_wide(generator: &mut Generator) -> String {
    let count = choose(generator.rng, &[70, 300, 1700]);
    if count > 1664 {
        // PostgreSQL's own partial aggregate has a column for each.
        generator.planted.push("number of columns");
    }
    let calls: Vec<_> = (0..count).map(|i| format!("approx_count_distinct(n + {i})")).collect();
    format!("SELECT ARRAY[{}] FROM wide WHERE n % 50 = 0", calls.join(", "))
}
