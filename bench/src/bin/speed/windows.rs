//! Sliding windows: a wide frame against a narrow one, and each against aggregating it afresh.

use hyperbit_bench::{Table, time};
use hyperbit_tests::Sql;

use crate::race;

/// 90 days of hourly sketches, and the same aggregates without their moving forms.
const TABLES: &str = "
    SELECT setseed(0.5);
    CREATE TABLE hourly AS SELECT i % 2160 AS i, hyperbit_agg((random() * 1e6)::integer) AS x
    FROM generate_series(1, 5000000) AS i GROUP BY 1 ORDER BY 1;
    CREATE TABLE hits AS SELECT i, (random() * 1e6)::integer AS x FROM generate_series(1, 50000) AS i;
    CREATE AGGREGATE sketch_union_agg_afresh(sketch)
        (SFUNC = sketch_union_agg_trans, STYPE = internal, FINALFUNC = hyperbit_agg_final);
    CREATE AGGREGATE approx_count_distinct_afresh(anycompatible)
        (SFUNC = hyperbit_agg_trans, STYPE = internal, FINALFUNC = approx_count_distinct_final);
    ANALYZE";

pub fn all() {
    let server = hyperbit_bench::server();
    let client = &mut server.client();
    client.run(TABLES);
    let mut table =
        Table::new("frames, ms | of 24 | of 720 | 720 ÷ 24 | of 24, afresh | of 720, afresh");
    for (label, function, rows) in [
        ("2,160 of sketches", "sketch_union_agg", "hourly"),
        ("50,000 of values", "approx_count_distinct", "hits"),
    ] {
        let queries = |form: &str| {
            [23, 719].map(|others| {
                let frame =
                    format!("{function}{form}(x) OVER (ORDER BY i ROWS {others} PRECEDING)");
                let count = if rows == "hits" { frame } else { format!("cardinality({frame})") };
                format!("SELECT sum(n) FROM (SELECT {count} AS n FROM {rows}) AS counts")
            })
        };
        let [narrow, wide] = race(client, label, 15, queries(""));
        let afresh = queries("_afresh").map(|query| time(|| client.run(&query)));
        table.row(format!(
            "{label} | {:.0} | {:.0} | {:.2} | {:.0} | {:.0}",
            narrow.median(),
            wide.median(),
            wide.over(&narrow),
            afresh[0],
            afresh[1]
        ));
    }
    println!("{table}");
}
