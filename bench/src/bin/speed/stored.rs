//! Using stored sketches.

use hyperbit_bench::{Table, Timings, interleave, time};
use hyperbit_tests::Sql;
use postgres::Client;

use crate::{PEER_PRECISION, race};

/// For postgresql-hll, `hyperbit_agg` and `hll_agg`: the table, and the functions that
/// unite and count.
const KINDS: [[&str; 3]; 3] = [
    ["days_peer", "hll_union_agg", "hll_cardinality"],
    ["days_hyperbit", "sketch_union_agg", "cardinality"],
    ["days_hll", "sketch_union_agg", "cardinality"],
];

/// Ten years of days, each with 30,000 visitors of whom a third came the day before.
fn load(client: &mut Client) {
    eprintln!("building 3,650 daily sketches");
    let aggregates = [
        format!("hll_add_agg(hll_hash_bigint(x), {PEER_PRECISION})"),
        "hyperbit_agg(x)".into(),
        format!("hll_agg(x, {PEER_PRECISION})"),
    ];
    for ([table, ..], aggregate) in KINDS.iter().zip(aggregates) {
        client.run(&format!(
            "CREATE TABLE IF NOT EXISTS {table} AS
             SELECT day, (SELECT {aggregate} FROM (SELECT generate_series(0, 29999) + day * 20000::bigint AS x) AS v) AS s
             FROM generate_series(1, 3650) AS day;
             CREATE UNIQUE INDEX IF NOT EXISTS {table}_day ON {table} (day)"
        ));
        client.run(&format!("VACUUM (FREEZE, ANALYZE) {table}"));
    }
}

pub fn against_peer(client: &mut Client) {
    load(client);
    let mut table = Table::new(
        "3,650 stored sketches | postgresql-hll | hyperbit | hll | peer ÷ hyperbit | peer ÷ hll",
    );
    let [peer, hyperbit, hll] = KINDS.map(|[days, ..]| {
        client.value::<f64>(&format!("SELECT avg(length(s::text) / 2 - 1)::float8 FROM {days}"))
    });
    table.row(format!(
        "bytes each | {peer:.0} | {hyperbit:.0} | {hll:.0} | {:.2} | {:.2}",
        peer / hyperbit,
        peer / hll
    ));
    let mut report = |label: &str, [peer, hyperbit, hll]: [Timings; 3]| {
        table.row(format!(
            "{label} | {:.1} | {:.1} | {:.1} | {:.2} | {:.2}",
            peer.median(),
            hyperbit.median(),
            hll.median(),
            peer.over(&hyperbit),
            peer.over(&hll),
        ));
    };

    for (label, rounds, query) in [
        ("union of all, ms", 31, "SELECT COUNT(UNION(s)) FROM DAYS"),
        ("union by month, ms", 31, "SELECT COUNT(UNION(s)) FROM DAYS GROUP BY day / 30"),
        ("cardinality of each, ms", 31, "SELECT sum(COUNT(s)) FROM DAYS"),
        (
            "rolling 30-day window, ms",
            5,
            "SELECT COUNT(UNION(s) OVER (ORDER BY day ROWS 29 PRECEDING)) FROM DAYS",
        ),
    ] {
        let queries = KINDS.map(|[days, union, count]| {
            query.replace("DAYS", days).replace("UNION", union).replace("COUNT", count)
        });
        report(label, race(client, label, rounds, queries));
    }
    report("upsert of a known value, µs", upserts(client, false));
    report("upsert of a new value, µs", upserts(client, true));
    println!("{table}");
}

/// One statement and one transaction for each value, from a client.
fn upserts(client: &mut Client, values_are_new: bool) -> [Timings; 3] {
    const UPSERTS: i32 = 2000;
    let statements = KINDS.map(|[days, ..]| {
        let add = if days == "days_peer" {
            "hll_add(d.s, hll_hash_bigint($2))"
        } else {
            "sketch_add(d.s, $2::bigint)"
        };
        let sql = format!(
            "INSERT INTO {days} AS d VALUES ($1) ON CONFLICT (day) DO UPDATE SET s = {add}"
        );
        client.prepare(&sql).expect("a valid statement")
    });
    let mut fresh = 0;
    interleave("upserts", 9, statements, |statement| {
        let milliseconds = time(|| {
            for day in 1..=UPSERTS {
                fresh -= 1;
                let value = if values_are_new { fresh } else { i64::from(day) * 20_000 };
                client.execute(statement, &[&day, &value]).expect("the upsert succeeds");
            }
        });
        milliseconds * 1000.0 / f64::from(UPSERTS)
    })
}

pub fn storage_choices(client: &mut Client) {
    load(client);
    let choices = ["main", "external", "extended"];
    let mut table = Table::new("storage of 3,650 hyperbit sketches | main | external | extended");
    for choice in choices {
        client.run(&format!("CREATE TABLE in_{choice} (s sketch); ALTER TABLE in_{choice} ALTER s SET STORAGE {choice}"));
    }
    for (label, query) in [
        ("insert, ms", "TRUNCATE DAYS; INSERT INTO DAYS SELECT s FROM days_hyperbit"),
        ("union of all, ms", "SELECT sketch_union_agg(s) FROM DAYS"),
        ("cardinality of each, ms", "SELECT sum(cardinality(s)) FROM DAYS"),
    ] {
        let timings = race(
            client,
            label,
            15,
            choices.map(|choice| query.replace("DAYS", &format!("in_{choice}"))),
        );
        table.row(format!(
            "{label} | {}",
            timings.map(|timings| format!("{:.1}", timings.median())).join(" | ")
        ));
    }
    let size = |choice| {
        client.value::<String>(&format!(
            "SELECT pg_size_pretty(pg_total_relation_size('in_{choice}'))"
        ))
    };
    table.row(format!("on disk | {}", choices.map(size).join(" | ")));
    println!("{table}");
}
