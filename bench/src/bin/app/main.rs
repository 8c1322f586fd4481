//! `make bench-app`: the pages of a web analytics service, each for one tenant and one period.
//! `make bench-app ONLY=pages` runs one part.

use hyperbit_bench::{Table, Timings, interleave, time};
use hyperbit_tests::{Server, Sql};
use postgres::Client;

/// A label, a site and a period, and the rounds to run. The bounds are local midnights, as a browser sends them.
struct Request {
    label: &'static str,
    site: u32,
    period: &'static str,
    rounds: usize,
}

const MONTH: &str = "'2025-06-01 00:00:00', '2025-06-30 23:59:59.999'";
const YEAR: &str = "'2025-01-01 00:00:00', '2025-12-31 23:59:59.999'";

/// Site 1 has 30 % of the rows, and site 10 has 1 %.
const REQUESTS: [Request; 4] = [
    Request { label: "a large tenant's month", site: 1, period: MONTH, rounds: 3 },
    Request { label: "a large tenant's year", site: 1, period: YEAR, rounds: 1 },
    Request { label: "a middling tenant's month", site: 10, period: MONTH, rounds: 11 },
    Request { label: "a middling tenant's year", site: 10, period: YEAR, rounds: 3 },
];

const ZONE: &str = "America/Chicago";

const EXACT: &str = "SET hyperbit.enable_scan = off; SET hyperbit.enable_planner = off";
const ON: &str =
    "SET hyperbit.approximate_count_distinct = on; SET hyperbit.scan_plain_aggregates = on";
const GENERIC: &str = "SET plan_cache_mode = force_generic_plan";
const NO_NODE: &str = "SET hyperbit.enable_scan = off";
/// Makes the node win wherever it can read through a bitmap.
const NODE: &str = "SET cpu_tuple_cost = 1; SET jit = off; SET enable_seqscan = off";

fn main() {
    let only: Vec<String> = std::env::args().skip(1).collect();
    let is_wanted = |name| only.is_empty() || only.iter().any(|wanted| wanted == name);
    let server = hyperbit_bench::server_with(&[
        "shared_preload_libraries = hyperbit",
        "maintenance_work_mem = 1GB",
    ]);
    let client = &mut server.client();
    eprintln!("loading 10 million events");
    client.run(include_str!("service.sql"));
    client.run("VACUUM (FREEZE, ANALYZE)");
    client.run("CREATE EXTENSION pg_prewarm; SELECT pg_prewarm(oid) FROM pg_class WHERE relname ~ '^(events|sessions)'");
    println!("{}\n", client.value::<String>("SELECT version()"));
    if is_wanted("pages") {
        REQUESTS.iter().for_each(|request| through_indexes(&server, request));
    }
    // It comes last, because it restarts the server.
    if is_wanted("defaults") {
        client.run("ALTER SYSTEM SET shared_buffers = '128MB'");
        client.run("ALTER SYSTEM SET work_mem = '4MB'");
        server.stop("fast");
        server.start();
        through_indexes(
            &server,
            &Request { label: "a large tenant's month, with the default memory", ..REQUESTS[0] },
        );
    }
}

/// Returns each page's name and statement.
fn pages() -> impl Iterator<Item = (&'static str, &'static str)> {
    include_str!("pages.sql").split("\n\n-- ").skip(1).filter_map(|page| page.split_once('\n'))
}

/// A connection of the service, which has prepared one page. Unless its settings say otherwise, the page is planned
/// again for each request.
struct Connection {
    client: Client,
    execute: String,
}

impl Connection {
    fn new(server: &Server, settings: &[&str], page: &str, request: &Request, zone: &str) -> Self {
        let mut client = server.client();
        client.run(&format!(
            "SET timezone = '{zone}'; SET plan_cache_mode = force_custom_plan; {}",
            settings.join("; ")
        ));
        client.run(&format!("PREPARE page (uuid, timestamptz, timestamptz, text) AS {page}"));
        let site = client.lines(&format!("SELECT site_id({})::text", request.site));
        Self { client, execute: format!("EXECUTE page ('{site}', {}, '{zone}')", request.period) }
    }

    fn time(&mut self) -> f64 {
        time(|| self.client.run(&self.execute))
    }
}

/// Times a page under each list of settings.
fn race<const N: usize>(
    server: &Server,
    settings: [&[&str]; N],
    page: &str,
    request: &Request,
    zone: &str,
) -> [Timings; N] {
    let mut connections = settings.map(|it| Connection::new(server, it, page, request, zone));
    let is_quick = connections[N - 1].time() < 2.0;
    let rounds = if is_quick { 201 } else { request.rounds };
    interleave("", rounds, std::array::from_fn(|index| index), |&index| connections[index].time())
}

fn through_indexes(server: &Server, request: &Request) {
    let columns =
        "exact | hyperbit | speed-up | ÷ best of forced and off | speed-up of a generic plan";
    let mut table = Table::new(&format!("{}, ms | {columns}", request.label));
    for (name, page) in pages() {
        eprintln!("{}: {name}", request.label);
        let settings: [&[&str]; _] = [&[EXACT], &[ON, GENERIC], &[ON, NO_NODE], &[ON, NODE], &[ON]];
        let [exact, generic, off, forced, chosen] = race(server, settings, page, request, ZONE);
        table.row(format!(
            "{name} | {:.1} | {:.1} | {:.1} | {:.2} | {:.1}",
            exact.median(),
            chosen.median(),
            exact.over(&chosen),
            chosen.over(&off).max(chosen.over(&forced)),
            exact.over(&generic)
        ));
    }
    println!("{table}");
}
