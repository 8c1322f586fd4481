//! Exchanging sketches with Apache DataSketches' own library.

use hyperbit_tests::datasketches::Peer;
use hyperbit_tests::{Server, Sql};
use postgres::Client;

/// Each kind of value that the peer has, and its `i`th in SQL.
const KINDS: [[&str; 2]; 3] =
    [["integer", "i - 5"], ["float", "(i - 5) / 4::float8"], ["text", "'café ' || i"]];

/// The sizes around each change of form: of the list, of each growth of the set, and of its end.
fn sizes(p: u32) -> Vec<u32> {
    let changes = [0, 7, 24, 48, (3 << p) / 32].into_iter().flat_map(|size| [size, size + 1]);
    changes.chain((p <= 12).then_some(40 << p)).collect()
}

fn built(value: &str, p: u32, first: u32, last: u32) -> String {
    format!("(SELECT datasketches_agg({value}, {p}) FROM generate_series({first}, {last}) AS i)")
}

fn is_import_of(client: &mut Client, theirs: &str, ours: &str) -> bool {
    client.value(&format!("SELECT sketch_from_datasketches('\\x{theirs}') = {ours}"))
}

#[test]
fn an_import_of_any_form_is_the_sketch_of_the_same_values() {
    let (server, mut peer) = (Server::new(&[]), Peer::start());
    let (client, mut overflows) = (&mut server.client(), 0);
    for (p, [kind, value]) in [4, 7, 8, 9, 12, 18, 19, 21].into_iter().zip(KINDS.iter().cycle()) {
        for (n, bits) in sizes(p).into_iter().flat_map(|n| [4, 6, 8].map(|bits| (n, bits))) {
            let forms: [String; 2] = peer.ask(&format!("build {p} {bits} {kind} 1 {n}"));
            client.run(&format!(
                "CREATE TEMP TABLE ours AS SELECT {}",
                built(value, p.min(18), 1, n)
            ));
            for theirs in &forms {
                assert!(
                    is_import_of(client, theirs, "(TABLE ours)"),
                    "{p}, {bits}, {n}: {theirs:.99}"
                );
            }
            client.run("DROP TABLE ours");
            overflows += usize::from(forms[0].starts_with("0a") && &forms[0][72..80] != "00000000");
        }
    }
    assert!(overflows > 0, "no sketch had an overflow table");
}

#[test]
fn their_library_estimates_an_export_and_unites_it_with_its_own() {
    let (server, mut peer) = (Server::new(&[]), Peer::start());
    let client = &mut server.client();
    for (p, [kind, value]) in [4, 7, 8, 12, 12, 18].into_iter().zip(KINDS.iter().cycle()) {
        let is_near = |estimate: String, n: u32| {
            let error = if n <= 7 { 1e-6 } else { 4.0 * 1.04 / f64::from(1u32 << p).sqrt() };
            (estimate.parse::<f64>().unwrap() - f64::from(n)).abs() <= error * f64::from(n)
        };
        for n in sizes(p) {
            let export =
                format!("encode(sketch_to_datasketches({}), 'hex')", built(value, p, 1, n));
            let export: String = client.value(&format!("SELECT {export}"));
            let [estimate] = peer.ask(&format!("estimate {export}"));
            assert!(is_near(estimate, n), "{p}, {n}");

            // Half of their values are ours too.
            let (first, last) = (n / 2 + 1, n + n / 2);
            let [theirs, _] = peer.ask(&format!("build {p} 4 {kind} {first} {last}"));
            for parts in [format!("{export} {theirs}"), format!("{theirs} {export}")] {
                let [union, estimate] = peer.ask(&format!("unite {p} {parts}"));
                assert!(is_import_of(client, &union, &built(value, p, 1, last)), "{p}, {n}");
                assert!(is_near(estimate, last), "{p}, {n}");
            }
        }
    }
}
