//! The golden vectors of format 1 hold in every encoding and under every setting.

use hyperbit_core::{Algorithm, Precision, Sketch};
use hyperbit_tests::{Server, Sql};
use postgres::Client;

fn records(file: &str) -> impl Iterator<Item = Vec<&str>> {
    file.lines().filter(|line| !line.starts_with('#')).map(|line| line.split('\t').collect())
}

fn assert_golden_hashes(client: &mut Client) {
    for record in records(include_str!("../../../golden/hashes.tsv")) {
        let [hash, value] = record[..] else { panic!("{record:?}") };
        let mut expected = Sketch::new(Algorithm::Hyperbit, Precision::DEFAULT);
        expected.add_hash(u64::from_str_radix(hash, 16).unwrap());
        let actual: Vec<u8> = client.value(&format!("SELECT hyperbit_agg({value})::bytea"));
        assert_eq!(actual, expected.to_bytes(), "{value}");
    }
}

#[test]
fn values_keep_their_hashes() {
    let server = Server::new(&[]);
    for (encoding, locale) in [("UTF8", "C"), ("UTF8", "C.UTF-8"), ("LATIN1", "C")] {
        server.client().run("DROP DATABASE IF EXISTS other WITH (FORCE)");
        server.client().run(&format!(
            "CREATE DATABASE other TEMPLATE template0 ENCODING {encoding} LOCALE '{locale}'"
        ));
        let client = &mut server.connect("other");
        client.run(
            "CREATE EXTENSION hyperbit;
             CREATE TYPE mood AS ENUM ('sad', 'café');
             CREATE DOMAIN positive AS integer CHECK (VALUE > 0)",
        );
        assert_golden_hashes(client);
        client.run(
            "SET datestyle = 'German, DMY'; SET timezone = 'Asia/Kathmandu'; SET intervalstyle = iso_8601;
             SET extra_float_digits = -10; SET bytea_output = escape",
        );
        assert_golden_hashes(client);
    }
}

#[test]
fn stored_sketches_keep_their_bytes_and_estimates() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    for record in records(include_str!("../../../../core/tests/golden/sketches.tsv")) {
        let [kind, p, n, estimate, bytes] = record[..] else { panic!("{record:?}") };
        let built =
            format!("SELECT {kind}_agg(i, {p})::text FROM generate_series(1, {n}::bigint) AS i");
        assert_eq!(client.value::<String>(&built), format!("\\x{bytes}"));
        let counted: i64 = client.value(&format!("SELECT cardinality('\\x{bytes}'::sketch)"));
        assert_eq!(counted, estimate.parse::<f64>().unwrap().round() as i64);
    }
}

#[test]
fn names_and_errors_work_in_latin1() {
    let server = Server::new(&[]);
    server.client().run("CREATE DATABASE latin TEMPLATE template0 ENCODING LATIN1");
    let client = &mut server.connect("latin");
    client.run("CREATE EXTENSION hyperbit; CREATE TABLE été AS SELECT 'é' AS café");
    assert_eq!(
        client.value::<String>("SELECT column_name FROM hyperbit_analyze('été', '{café}')"),
        "café"
    );
    let error = client.batch_execute("SELECT sketch_empty('é')").unwrap_err();
    assert_eq!(error.as_db_error().unwrap().message(), r#"unknown sketch algorithm "é""#);
}
