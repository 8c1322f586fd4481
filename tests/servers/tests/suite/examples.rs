//! The examples give what they claim.

use hyperbit_tests::{Server, Sql, output};

fn run(script: &str, input: std::process::Stdio) -> (Server, String) {
    let server = Server::initialized("BINDIR", &[]);
    server.start();
    let printed = output(server.psql("postgres").args(["-A", "-f", script]).stdin(input));
    (server, printed)
}

#[test]
fn flights() {
    let csv =
        std::fs::File::open(std::env::var("FLIGHTS_CSV").expect("make sets FLIGHTS_CSV")).unwrap();
    let (_, printed) = run("examples/flights.sql", csv.into());
    let row = |start: &str| -> Vec<&str> {
        printed.lines().find(|line| line.starts_with(start)).unwrap().split('|').collect()
    };
    assert!(matches!(row("336776|")[..], [_, "365", _, "t"]), "{printed}");
    for (counted, truth) in [("aircraft|", 4043.0), ("aircraft and destination|", 44_396.0)] {
        let [exact, approximate] = [1, 2].map(|i| row(counted)[i].parse::<f64>().unwrap());
        assert_eq!(exact, truth);
        assert!((approximate / truth - 1.0).abs() < 0.03, "{printed}");
    }
}

#[test]
fn projection() {
    let (server, printed) = run("examples/projection.sql", std::process::Stdio::null());
    assert!(printed.contains("hours seen"));
    let is_whole_day = "SELECT visitors = (SELECT approx_count_distinct(visitor) FROM hits) FROM running WHERE until = 24";
    assert!(server.client().value::<bool>(is_whole_day));
}
