//! Subtotals of `t`, whose keys are NULL in some rows as well as in the totals.

use crate::generate::{Generator, aggregates, conditions, values};

const SETS: &[&str] = &[
    "ROLLUP ({a}, {b})",
    "CUBE ({a}, {b})",
    "{a}, ROLLUP ({b})",
    "GROUPING SETS ({a}, {b}, ())",
    "GROUPING SETS (({a}, {b}), ({a}, {b}), {b}, (), ())",
    "DISTINCT ROLLUP ({a}, {b}), ROLLUP ({b})",
];

pub(super) fn sets(generator: &mut Generator) -> String {
    let [a, b] = [(); 2].map(|()| values::key_of_sets(generator));
    let (sketch, other) = (aggregates::sketch(generator), aggregates::any(generator));
    let grouping = format!("GROUPING({}, {})", a.expression, b.expression);
    let (condition, sets) = (conditions::where_clause(generator), generator.pick(SETS));
    let sets = sets.replace("{a}", &a.expression).replace("{b}", &b.expression);
    let having = generator.pick(&["true", "true", "count(*) > 2", &format!("{grouping} > 0")]);
    format!(
        "SELECT {}, {}, {grouping}, {sketch}, {other} FROM t{condition} GROUP BY {sets} HAVING {having}",
        a.shown, b.shown
    )
}
