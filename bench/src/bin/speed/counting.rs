//! Counting raw rows.

use hyperbit_bench::{Table, time};
use hyperbit_tests::Sql;
use postgres::Client;

use crate::{counters, grouped, race};

const OURS: &str = "cardinality(hyperbit_agg(x))";

pub fn against_peers(client: &mut Client) {
    client.run(
        "CREATE UNLOGGED TABLE texts AS SELECT left(md5(x::text), 24) AS x FROM numbers;
         CREATE UNLOGGED TABLE uuids AS SELECT md5(x::text)::uuid AS x FROM numbers",
    );
    client.run("VACUUM (FREEZE, ANALYZE) texts, uuids");
    let mut table = Table::new(
        "10 million rows, ms | count(x) | exact | postgresql-hll | hyperbit_agg | hll_agg | \
         hyperbit ÷ count | peer ÷ hyperbit | peer ÷ hll_agg",
    );
    for (label, rows, hash, groups, rounds) in [
        ("one group, bigint", "numbers", "hll_hash_bigint", 1, 15),
        ("one group, 24-byte text", "texts", "hll_hash_text", 1, 15),
        ("one group, uuid", "uuids", "hll_hash_any", 1, 9),
        ("365 groups", "numbers", "hll_hash_bigint", 365, 9),
        ("100,000 groups of 100", "numbers", "hll_hash_bigint", 100_000, 5),
    ] {
        let queries = counters(hash).map(|counter| grouped(&counter, rows, groups));
        let [count, peer, hyperbit, hll] = race(client, label, rounds, queries);
        // It is too slow, and too far behind, to be worth more than one run.
        let exact = time(|| client.run(&grouped("count(DISTINCT x)", rows, groups)));
        table.row(format!(
            "{label} | {:.0} | {exact:.0} | {:.0} | {:.0} | {:.0} | {:.2} | {:.2} | {:.2}",
            count.median(),
            peer.median(),
            hyperbit.median(),
            hll.median(),
            hyperbit.over(&count),
            peer.over(&hyperbit),
            peer.over(&hll),
        ));
    }
    client.run("DROP TABLE texts, uuids");
    println!("{table}");
}

pub fn in_parallel(client: &mut Client) {
    let mut table = Table::new("one group, bigint, ms | one process | two processes | speed-up");
    for (label, counter) in ["count(x)", "postgresql-hll", "hyperbit_agg", "hll_agg"]
        .iter()
        .zip(counters("hll_hash_bigint"))
    {
        let with = |workers: u8| {
            format!(
                "SET max_parallel_workers_per_gather = {workers}; SELECT {counter} FROM numbers"
            )
        };
        let [one, two] = race(client, label, 9, [with(0), with(1)]);
        table.row(format!(
            "{label} | {:.0} | {:.0} | {:.2}",
            one.median(),
            two.median(),
            one.over(&two)
        ));
    }
    client.run("RESET max_parallel_workers_per_gather");
    println!("{table}");
}

pub fn scaling(client: &mut Client) {
    client.run(
        "CREATE UNLOGGED TABLE small AS SELECT x, x % 100000 AS key FROM numbers LIMIT 1000000;
         CREATE UNLOGGED TABLE large AS SELECT x, x % 1000000 AS key FROM numbers;
         CREATE UNLOGGED TABLE small_stored AS SELECT hyperbit_agg(x) AS s FROM numbers GROUP BY x % 365;
         INSERT INTO small_stored SELECT s FROM small_stored, generate_series(1, 9);
         CREATE UNLOGGED TABLE large_stored AS SELECT s FROM small_stored, generate_series(1, 10)",
    );
    client.run("VACUUM (FREEZE, ANALYZE) small, large, small_stored, large_stored");
    let groups = |counter: &str, memory: &str| {
        format!(
            "SET LOCAL enable_sort = off; SET LOCAL work_mem = '{memory}';
             SELECT sum(n) FROM (SELECT {counter} AS n FROM SIZE GROUP BY key) AS counts"
        )
    };
    let mut table = Table::new("ten times the work, ms | small | large | ratio");
    for (label, rounds, query) in [
        ("1 and 10 million rows", 9, grouped(OURS, "SIZE", 1)),
        (
            "union of 3,650 and 36,500 sketches",
            9,
            "SELECT sketch_union_agg(s) FROM SIZE_stored".into(),
        ),
        ("100,000 and 1 million groups, spilling", 3, groups(OURS, "4MB")),
        ("the same with count(x)", 3, groups("count(x)", "4MB")),
        ("100,000 and 1 million groups, in memory", 3, groups(OURS, "2GB")),
        ("the same with count(x)", 3, groups("count(x)", "2GB")),
    ] {
        let [small, large] =
            race(client, label, rounds, ["small", "large"].map(|size| query.replace("SIZE", size)));
        table.row(format!(
            "{label} | {:.0} | {:.0} | {:.1}",
            small.median(),
            large.median(),
            large.over(&small)
        ));
    }
    client.run("DROP TABLE small, large, small_stored, large_stored");
    println!("{table}");
}
