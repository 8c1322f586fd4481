//! `make bench-citus`: distinct counts on a Citus cluster, beside postgresql-hll and exact counts.

use hyperbit_bench::{Table, interleave, time};
use hyperbit_tests::{Citus, Sql};

const HITS: usize = 2_000_000;

fn main() {
    let citus = Citus::new(&["shared_buffers = 1GB", "work_mem = 64MB", "autovacuum = off"]);
    let client = &mut citus.coordinator.client();
    for statement in [
        "CREATE EXTENSION hll",
        "CREATE TABLE hits (id integer, day integer, page integer, visitor bigint, name text)",
        "SELECT create_distributed_table('hits', 'id')",
        &format!(
            "INSERT INTO hits SELECT i, i % 30, i % 1009, v, 'user ' || v
             FROM generate_series(1, {HITS}) AS i, LATERAL (SELECT hashint4(i) % 300000) AS visitor (v)"
        ),
        "CREATE TABLE daily (page integer, day integer, ours sketch, theirs hll)",
        "SELECT create_distributed_table('daily', 'page')",
        "INSERT INTO daily SELECT page, day, hyperbit_agg(visitor), hll_add_agg(hll_hash_bigint(visitor), 13)
         FROM hits GROUP BY 1, 2",
        "VACUUM ANALYZE hits, daily",
    ] {
        client.run(statement);
    }

    // Of postgresql-hll's precisions, 13 has the error nearest to our default's.
    let of_values = |column: &str, hash: &str| {
        [
            format!("approx_count_distinct({column})"),
            format!("hll_cardinality(hll_add_agg({hash}({column}), 13))"),
        ]
    };
    let of_sketches =
        ["cardinality(sketch_union_agg(ours))", "hll_cardinality(hll_union_agg(theirs))"];
    let mut table = Table::new(
        "2 million hits in 32 shards | hyperbit, ms | postgresql-hll, ms | exact, ms \
         | time ÷ postgresql-hll's",
    );
    for (label, counts, source, exact, grouping) in [
        ("bigint", of_values("visitor", "hll_hash_bigint"), "hits", "visitor", ""),
        ("text", of_values("name", "hll_hash_text"), "hits", "name", ""),
        ("30 groups", of_values("visitor", "hll_hash_bigint"), "hits", "visitor", "GROUP BY day"),
        (
            "1,009 groups",
            of_values("visitor", "hll_hash_bigint"),
            "hits",
            "visitor",
            "GROUP BY page",
        ),
        ("union of 30,270 stored sketches", of_sketches.map(String::from), "daily", "visitor", ""),
    ] {
        let [ours, theirs] = counts.map(|count| format!("SELECT {count} FROM {source} {grouping}"));
        let exact = format!("SELECT count(DISTINCT {exact}) FROM hits {grouping}");
        let [ours, theirs] =
            interleave(label, 5, [ours, theirs], |query| time(|| client.run(query)));
        table.row(format!(
            "{label} | {:.0} | {:.0} | {:.0} | {:.2}",
            ours.median(),
            theirs.median(),
            time(|| client.run(&exact)),
            ours.over(&theirs),
        ));
    }
    println!("{table}");
}
