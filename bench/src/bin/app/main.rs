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

const EXACT: &str = "SET hyperbit.enable_scan = off; SET hyperbit.enable_planner = off; SET hyperbit.enable_rollups = off";
const NO_ROLLUP: &str = "SET hyperbit.enable_rollups = off";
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
    if is_wanted("defaults") {
        client.run("ALTER SYSTEM SET shared_buffers = '128MB'");
        client.run("ALTER SYSTEM SET work_mem = '4MB'");
        server.stop("fast");
        server.start();
        through_indexes(
            &server,
            &Request { label: "a large tenant's month, with the default memory", ..REQUESTS[0] },
        );
        server.client().run("ALTER SYSTEM RESET ALL");
        server.stop("fast");
        server.start();
    }
    // It comes last, because it prunes the table.
    if is_wanted("rollups") {
        from_rollups(&server);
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

/// Times the pages with one hourly roll-up, and a report on all sites with a daily one.
fn from_rollups(server: &Server) {
    let client = &mut server.client();
    client.run(
        "SELECT hyperbit_create_rollup('hourly', $$
             SELECT site_id, date_trunc('hour', created_at) AS hour, count(*) AS views,
                    hyperbit_agg(session_id) AS visitors, hyperbit_agg(visit_id) AS visits
             FROM events WHERE event_type = 1 GROUP BY 1, 2 $$)",
    );
    client.run("VACUUM ANALYZE hourly_parts");
    let [large_month, large_year, _, middling_year] = &REQUESTS;
    const HELPED: usize = 4;
    let mut table = Table::new(
        "from an hourly roll-up, ms | page | exact | hyperbit | speed-up | speed-up of a generic plan",
    );
    let mut measure = |label: &str, request: &Request, zone: &str, count: usize| {
        for (name, page) in pages().take(count) {
            eprintln!("{label}: {name}");
            let [exact, generic, chosen] =
                race(server, [&[EXACT], &[ON, GENERIC], &[ON]], page, request, zone);
            let speed_ups = format!("{:.0} | {:.0}", exact.over(&chosen), exact.over(&generic));
            table.row(format!(
                "{label} | {name} | {:.0} | {:.1} | {speed_ups}",
                exact.median(),
                chosen.median()
            ));
        }
    };
    measure(large_month.label, large_month, ZONE, HELPED);
    measure(large_year.label, large_year, ZONE, 2);
    measure(middling_year.label, middling_year, ZONE, 2);
    measure("the large month, in India", large_month, "Asia/Kolkata", 2);
    measure("the large year, in India", large_year, "Asia/Kolkata", 2);
    unhelped(server, HELPED);
    whole_table(server);

    client.run("DELETE FROM events WHERE created_at < '2025-02-01'");
    client.run("UPDATE events SET visit_id = session_id WHERE created_at BETWEEN '2025-08-01 10:00' AND '2025-08-01 14:00'");
    client.run("VACUUM ANALYZE events");
    measure("the large year, pruned and updated", large_year, ZONE, 2);
    println!("{table}");
}

/// Times the pages that the roll-up can't help, and a look-up by key, with roll-ups on and off.
fn unhelped(server: &Server, first: usize) {
    let mut table = Table::new("a middling tenant's month, ms | roll-ups off | on | ratio");
    let look_up = (
        "a look-up by key",
        "SELECT count(*), max(created_at) FROM events WHERE event_id = 5000000",
    );
    for (name, page) in pages().skip(first).chain([look_up]) {
        let [off, on] = race(
            server,
            [&[ON, NO_ROLLUP], &[ON]],
            page,
            &Request { rounds: 41, ..REQUESTS[2] },
            ZONE,
        );
        table.row(format!(
            "{name} | {:.2} | {:.2} | {:.2}",
            off.median(),
            on.median(),
            on.over(&off)
        ));
    }
    println!("{table}");
}

fn whole_table(server: &Server) {
    let client = &mut server.client();
    client.run(
        "SELECT hyperbit_create_rollup('daily', $$
             SELECT created_at::date AS day, hyperbit_agg(session_id) AS visitors FROM events GROUP BY 1 $$)",
    );
    let mut table = Table::new("all sites from a daily roll-up, ms | exact | hyperbit | speed-up");
    for (label, key) in [
        ("days", "floor(extract(epoch FROM created_at) / 86400) * 86400"),
        ("weeks", "date_trunc('week', created_at + interval '1 day') + interval '-1 day'"),
        ("months", "date_trunc('month', created_at::timestamp)"),
    ] {
        let page = format!("SELECT {key}, count(DISTINCT session_id) FROM events GROUP BY 1");
        // The exact count is too far behind to be worth more than one run.
        let exact = Connection::new(server, &[EXACT], &page, &REQUESTS[1], "UTC").time();
        let [chosen] = race(server, [&[ON]], &page, &Request { rounds: 11, ..REQUESTS[1] }, "UTC");
        table.row(format!(
            "{label} | {exact:.0} | {:.1} | {:.0}",
            chosen.median(),
            exact / chosen.median()
        ));
    }
    println!("{table}");
    client.run("SELECT hyperbit_drop_rollup('daily')");
}
