//! Importing Apache DataSketches' HLL, against its C++ library's own decoding.

use std::hint::black_box;

use hyperbit_bench::{Table, time};
use hyperbit_core::datasketches::import;
use hyperbit_tests::Sql;
use hyperbit_tests::datasketches::Peer;

use crate::race;

const ROWS: f64 = 20_000.0;

pub fn all() {
    let (server, mut peer) = (hyperbit_bench::server(), Peer::start());
    let client = &mut server.client();
    // Python's call costs something too, which the empty sketch shows.
    let mut table =
        Table::new("precision 12, ns | C++, from Python | import | ratio | in SQL, stored too");
    for (label, bits, n) in [
        ("empty", 8, 0),
        ("set of 300", 8, 300),
        ("4 bits", 4, 100_000),
        ("6 bits", 6, 100_000),
        ("8 bits", 8, 100_000),
    ] {
        let [sketch, _] = peer.ask(&format!("build 12 {bits} integer 1 {n}"));
        let [theirs] = peer.ask(&format!("time {sketch}")).map(|it| it.parse::<f64>().unwrap());
        let bytes: Vec<u8> = client.value(&format!("SELECT '\\x{sketch}'::bytea"));
        let thousand =
            |_| time(|| (0..1000).for_each(|_| _ = black_box(import(black_box(&bytes)))));
        let ours = 1000.0 * (0..15).map(thousand).fold(f64::INFINITY, f64::min);

        client.run(&format!(
            "DROP TABLE IF EXISTS theirs; CREATE TABLE theirs (bytes bytea); ALTER TABLE theirs ALTER bytes SET STORAGE plain;
             INSERT INTO theirs SELECT '\\x{sketch}' FROM generate_series(1, {ROWS})"
        ));
        let queries = ["bytes", "sketch_from_datasketches(bytes)"]
            .map(|it| format!("SELECT count({it}) FROM theirs"));
        let [read, imported] = race(client, label, 9, queries);
        let in_sql = (imported.median() - read.median()) * 1e6 / ROWS;
        table
            .row(format!("{label} | {theirs:.0} | {ours:.0} | {:.2} | {in_sql:.0}", ours / theirs));
    }
    println!("{table}");
}
