//! The node behind a bitmap of indexes.

use fastrand::Rng;
use hyperbit_tests::{Server, Sql, wait_until};
use postgres::Client;
use postgres::error::SqlState;

use super::{answer, assert_same, server_with};

/// Has an index of each kind, and room on each page for HOT updates of `visitor`.
const LOG: &str = "
    CREATE TABLE log (id int, site int, at timestamptz, kind text, tags int[], spot point, span int4range, visitor int)
        WITH (fillfactor = 10);
    INSERT INTO log
    SELECT i, nullif(i % 11, 10), timestamptz '2026-01-01 00:00Z' + i * interval '5 min', 'kind ' || i % 13,
           ARRAY[i % 7, 7 + i % 5], point(i % 100, i % 37), int4range(i % 500, i % 500 + 20), i * 7919 % 5003
    FROM generate_series(1, 30000) AS i;
    CREATE INDEX tree ON log (site, at);
    CREATE INDEX hashed ON log USING hash (kind);
    CREATE INDEX inverted ON log USING gin (tags);
    CREATE INDEX boxes ON log USING gist (spot);
    CREATE INDEX quadrants ON log USING spgist (span);
    CREATE INDEX summary ON log USING brin (id) WITH (pages_per_range = 4);
    CREATE INDEX partial ON log (site) WHERE id > 9000;
    ANALYZE log";

/// A condition, and an index that serves it.
const CONDITIONS: [[&str; 2]; 10] = [
    ["site = 3 AND at BETWEEN '2026-01-10' AND '2026-03-20 23:59:59.999'", "tree"],
    ["site IN (1, 2, 7)", "tree"],
    ["site IS NULL", "tree"],
    ["kind = 'kind 4'", "hashed"],
    ["tags @> '{3}'", "inverted"],
    ["spot << point '(20, 0)'", "boxes"],
    ["span && '[100, 140)'", "quadrants"],
    ["id BETWEEN 4001 AND 9000", "summary"],
    ["site < 4 AND id > 9000", "partial"],
    ["site = 5 OR kind = 'kind 1'", "BitmapOr"],
];

fn server() -> Server {
    let server = server_with(&["enable_seqscan = off"]);
    server.client().run(LOG);
    server
}

fn by_day(condition: &str) -> String {
    format!(
        "SELECT at::date, hyperbit_agg(visitor), count(*), sum(id) FROM log WHERE {condition} GROUP BY 1"
    )
}

/// Returns the number that follows a label in a query's EXPLAIN ANALYZE.
fn explained(client: &mut Client, query: &str, label: &str) -> u64 {
    let plan = client.lines(&format!("EXPLAIN ANALYZE {query}"));
    plan.lines().find_map(|line| line.trim().strip_prefix(label)?.parse().ok()).unwrap_or(0)
}

#[test]
fn every_kind_of_index_gives_the_plain_answer_amid_changes() {
    let server = server();
    let (client, old, rng) = (&mut server.client(), &mut server.client(), &mut Rng::with_seed(1));
    for round in 0..8 {
        let mut some_rows = || format!("id % {} = 1 AND id > {}", rng.u8(3..40), rng.u32(..20000));
        client.run(&format!(
            "UPDATE log SET visitor = visitor + 1 WHERE {}; UPDATE log SET site = 3, kind = 'kind 4' WHERE {};
             DELETE FROM log WHERE id % 7 = 0 AND {}",
            some_rows(),
            some_rows(),
            some_rows()
        ));
        // A vacuum leaves all-visible pages, on which HOT chains have become redirects.
        if round % 2 == 1 {
            client.run("VACUUM log");
        }
        let level = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"][round % 3];
        let (memory, workers) = (["64kB", "4MB"][round / 2 % 2], round / 4 * 2);
        old.run(&format!(
            "BEGIN ISOLATION LEVEL {level}; SET LOCAL work_mem = '{memory}'; SET LOCAL hash_mem_multiplier = 100;
             SET LOCAL max_parallel_workers_per_gather = {workers};
             UPDATE log SET visitor = 0 WHERE id BETWEEN 5000 AND 5300"
        ));
        client.run("UPDATE log SET visitor = visitor + 2 WHERE id BETWEEN 7000 AND 8000");
        for [condition, index] in CONDITIONS {
            let query = by_day(&format!("({condition}) AND visitor % 9 > 0"));
            let plan = old.lines(&format!("EXPLAIN {query}"));
            assert!(plan.contains(index) && !plan.contains("Bitmap Heap Scan"), "{plan}");
            assert!(workers > 0 || !plan.contains("Gather"), "{plan}");
            assert!(assert_same(old, &query).len() > 10, "{query}");
        }
        old.run("ROLLBACK");
    }
}

#[test]
fn a_bitmap_that_outgrows_its_memory_is_rechecked() {
    let server = server();
    let (client, query) = (&mut server.client(), &by_day("site IN (1, 2)"));
    let matching = client.value::<i64>("SELECT count(*) FROM log WHERE site IN (1, 2)") as u64;
    assert_eq!(explained(client, query, "Rows Read: "), matching);
    client.run("SET work_mem = '64kB'; SET hash_mem_multiplier = 100");
    assert!(explained(client, query, "Rows Read: ") > 2 * matching);
    assert_same(client, query);
}

#[test]
fn a_recheck_meets_no_row_that_a_partial_index_leaves_out() {
    let server = server();
    let client = &mut server.client();
    client.run(
        "CREATE INDEX ON log ((1000 / site)) WHERE site > 0; CREATE INDEX ON log (visitor) WHERE site = 1 OR log IS NULL;
         SET work_mem = '64kB'; SET plan_cache_mode = force_generic_plan; SET random_page_cost = 0;
         PREPARE quotient (int) AS SELECT count(*), hyperbit_agg(id) FROM log WHERE site > 0 AND 1000 / site = $1;
         PREPARE whole_row (int) AS SELECT count(*), hyperbit_agg(id) FROM log WHERE site = 1 AND visitor BETWEEN $1 AND 9999",
    );
    for statement in ["EXECUTE quotient (1000)", "EXECUTE whole_row (0)"] {
        assert!(answer(client, statement).unwrap()[0].contains("\"2728\""));
    }
}

#[test]
fn workers_share_the_pages_also_when_they_run_again() {
    let server = server();
    let client = &mut server.client();
    client.run("SET max_parallel_workers_per_gather = 2; SET enable_material = off; SET enable_hashagg = off");
    let query = "SELECT * FROM generate_series(1, 4) LEFT JOIN
                 (SELECT hyperbit_agg(visitor), count(*) FROM log WHERE site < 8) AS totals ON true";
    for leader_takes_part in ["on", "off"] {
        client.run(&format!("SET parallel_leader_participation = {leader_takes_part}"));
        let plan = client.lines(&format!("EXPLAIN ANALYZE {query}"));
        assert!(plan.contains("Parallel Custom Scan") && plan.contains("loops=4"), "{plan}");
        assert_same(client, query);
    }
}

#[test]
fn a_generic_plan_has_the_node_and_prunes_partitions() {
    let server = server();
    let client = &mut server.client();
    client.run(
        "CREATE TABLE parted (LIKE log) PARTITION BY RANGE (at);
         CREATE TABLE early PARTITION OF parted FOR VALUES FROM (MINVALUE) TO ('2026-02-01');
         CREATE TABLE late PARTITION OF parted DEFAULT;
         INSERT INTO parted TABLE log; CREATE INDEX ON parted (site, at); ANALYZE parted;
         LOAD 'hyperbit'; SET hyperbit.approximate_count_distinct = on;
         SET cpu_tuple_cost = 0.01; RESET enable_seqscan",
    );
    let query = "(int, timestamptz, timestamptz, text) AS
                 SELECT date_trunc('day', at, $4), count(DISTINCT visitor), hyperbit_agg(id)
                 FROM parted WHERE site = $1 AND at BETWEEN $2 AND $3 GROUP BY 1";
    client.run(&format!(
        "SET plan_cache_mode = force_generic_plan; PREPARE fused {query}; PREPARE plain {query}"
    ));
    for (arguments, is_pruned) in [
        ("(1, '2026-01-05', '2026-03-05', 'Asia/Kolkata')", false),
        ("(2, '2026-02-05', '2026-04-05', 'America/Chicago')", true),
        ("(3, '2026-02-05', '2026-02-06', NULL)", true),
    ] {
        let plan = client.lines(&format!("EXPLAIN EXECUTE fused {arguments}"));
        assert!(plan.contains("HyperbitScan") && plan.contains("site = $1"), "{plan}");
        assert_eq!(plan.contains("Subplans Removed: 1"), is_pruned, "{plan}");
        let fused = answer(client, &format!("EXECUTE fused {arguments}")).unwrap();
        let plain = answer(
            client,
            &format!("SET LOCAL hyperbit.enable_scan = off; EXECUTE plain {arguments}"),
        );
        assert!(!fused.is_empty() && Ok(fused) == plain);
    }
}

#[test]
fn a_subquery_makes_a_new_bitmap_for_each_outer_row() {
    let server = server();
    assert_same(
        &mut server.client(),
        "SELECT s, (SELECT hyperbit_agg(visitor) FROM log WHERE site = s AND (SELECT true)) FROM generate_series(0, 11) AS s",
    );
}

#[test]
fn serializable_transactions_conflict_only_on_the_rows_that_the_index_finds() {
    let server = server();
    let [mut first, mut second] = [server.client(), server.client()];
    first.run("VACUUM log");
    let read = |site| {
        format!("SELECT hyperbit_agg(visitor) FROM log WHERE site = {site} AND at < '2026-02-01'")
    };
    assert!(first.lines(&format!("EXPLAIN {}", read(1))).contains("HyperbitScan"));
    first.run("ALTER SYSTEM SET max_pred_locks_per_relation = 100000");
    first.run("SELECT pg_reload_conf()");
    wait_until("the setting arrives", || {
        second.lines("SHOW max_pred_locks_per_relation") == "100000"
    });
    // The rows 1 and 2 belong to the sites 1 and 2, and the last two are later than either reading.
    for (ids, failures) in
        [([2, 1], vec![SqlState::T_R_SERIALIZATION_FAILURE]), ([29001, 29501], vec![])]
    {
        let write = |id| {
            format!(
                "UPDATE log SET visitor = visitor + 1 WHERE ctid = '{}'",
                first_ctid(&server, id)
            )
        };
        let begin = || "BEGIN ISOLATION LEVEL SERIALIZABLE".to_owned();
        let steps = [
            [begin(), begin()],
            [read(1), read(2)],
            ids.map(write),
            ["COMMIT"; 2].map(String::from),
        ];
        let errors = steps
            .iter()
            .flat_map(|[a, b]| [answer(&mut first, a).err(), answer(&mut second, b).err()]);
        assert_eq!(errors.flatten().collect::<Vec<_>>(), failures);
    }
}

fn first_ctid(server: &Server, id: i32) -> String {
    server.client().lines(&format!("SELECT ctid::text FROM log WHERE id = {id}"))
}

#[test]
fn plain_aggregates_get_the_node_only_when_asked() {
    let server = server();
    let client = &mut server.client();
    let query = "SELECT at::date, count(*), sum(visitor), avg(id), min(at) FROM log WHERE site = 1 GROUP BY 1";
    client.run("LOAD 'hyperbit'");
    assert!(!client.lines(&format!("EXPLAIN {query}")).contains("HyperbitScan"));
    client.run("SET hyperbit.scan_plain_aggregates = on");
    assert_same(client, query);
    let exact = "EXPLAIN SELECT count(DISTINCT visitor) FROM log WHERE site = 1";
    assert!(!client.lines(exact).contains("HyperbitScan"));
}

#[test]
fn explain_execute_shows_the_rewrite() {
    let server = server();
    let client = &mut server.client();
    client.run(
        "LOAD 'hyperbit'; SET hyperbit.approximate_count_distinct = on;
         PREPARE rewritten (int) AS SELECT count(DISTINCT visitor) FROM log WHERE site = $1;
         PREPARE exact (int) AS SELECT count(visitor) FROM log WHERE site = $1",
    );
    for mode in ["force_custom_plan", "force_generic_plan"] {
        client.run(&format!("SET plan_cache_mode = {mode}"));
        client.run("EXECUTE rewritten (1)");
        for options in ["(COSTS off)", "ANALYZE", "(FORMAT yaml)"] {
            let mut explain = |name| client.lines(&format!("EXPLAIN {options} EXECUTE {name} (1)"));
            assert!(
                explain("rewritten").contains("count(DISTINCT) is approximate"),
                "{mode} {options}"
            );
            let exact = explain("exact");
            assert!(exact.contains("log") && !exact.contains("Hyperbit"), "{exact}");
        }
    }
    assert_eq!(
        answer(client, "EXPLAIN EXECUTE missing"),
        Err(SqlState::INVALID_SQL_STATEMENT_NAME)
    );
}
