//! What stands around a query: policies, an outer query, or a prepared statement.

use super::{Generator, conditions, shapes};

/// The outer rows for which a query is run again. One comes twice, as a plan may remember results.
const OUTSIDE: &str = "(VALUES (1), (NULL), (2), (1)) AS outside (n)";

/// Sometimes, statements that hide rows of `t` and switch to a role that they are hidden from.
pub(super) fn policies(generator: &mut Generator) -> String {
    if !generator.one_in(5) {
        return String::new();
    }
    let mut sql = "ALTER TABLE t ENABLE ROW LEVEL SECURITY;\n".to_owned();
    sql += &format!("CREATE POLICY first ON t USING ({});\n", conditions::any(generator));
    if generator.rng.bool() {
        let kind = generator.pick(&["PERMISSIVE", "RESTRICTIVE"]);
        let condition = conditions::any(generator);
        sql += &format!("CREATE POLICY second ON t AS {kind} USING ({condition});\n");
    }
    sql + "SET LOCAL ROLE reader;\n"
}

/// A statement around a query of any shape, after whatever must be run before it.
pub(super) fn any(generator: &mut Generator) -> (String, String) {
    let sql = match generator.rng.u8(..12) {
        0..2 => return prepared(generator),
        2 => format!("SELECT * FROM {OUTSIDE}, LATERAL ({}) AS q", correlated(generator)),
        3 => format!(
            "SELECT ARRAY(SELECT md5(q::text) FROM ({}) AS q ORDER BY 1) FROM {OUTSIDE}",
            correlated(generator)
        ),
        4 => format!("WITH q AS ({}) TABLE q UNION ALL TABLE q", shapes::any(generator)),
        5 => format!("WITH t AS NOT MATERIALIZED (TABLE t) {}", shapes::any(generator)),
        // No parameter changes inside, so a hash aggregate keeps its groups from one run to the next.
        6 if generator.rng.bool() => format!(
            "SELECT (SELECT count(*) FROM ({}) AS q WHERE length(q::text) > 9 * i) FROM generate_series(1, 8) AS i",
            shapes::any(generator)
        ),
        _ => shapes::any(generator),
    };
    (String::new(), sql)
}

fn correlated(generator: &mut Generator) -> String {
    generator.parameter = "outside.n";
    shapes::any(generator)
}

/// The plan may have been run before, with another parameter of which nothing must be remembered.
fn prepared(generator: &mut Generator) -> (String, String) {
    generator.parameter = "$1";
    let mut preparation = format!(
        "SET LOCAL plan_cache_mode = force_generic_plan; DEALLOCATE ALL;\nPREPARE q (integer) AS {};\n",
        shapes::any(generator)
    );
    if generator.rng.bool() {
        preparation += "EXECUTE q (3);\n";
    }
    (preparation, format!("EXECUTE q ({})", generator.pick(&["0", "1", "2", "NULL"])))
}
