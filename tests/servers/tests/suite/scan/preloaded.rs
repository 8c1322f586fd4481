//! The differential tests again, beside extensions that hook the planner and walk the running plan.

use hyperbit_tests::{Server, Sql, generate, lacks};

use super::differential::{compare_tame_queries, compare_wild_queries};
use super::server_with;

struct Neighbour {
    library: &'static str,
    settings: &'static [&'static str],
    setup: &'static str,
    /// Whether it has really been at work, since an idle one could not get in the way.
    has_worked: fn(&Server) -> bool,
}

const NEIGHBOURS: [Neighbour; 5] = [
    Neighbour {
        library: "pg_stat_statements",
        settings: &["pg_stat_statements.track = all", "pg_stat_statements.track_planning = on"],
        setup: "CREATE EXTENSION pg_stat_statements",
        has_worked: |server| {
            exists(server, "pg_stat_statements WHERE query ~ 'hll_agg' AND plans > 0")
        },
    },
    Neighbour {
        library: "auto_explain",
        settings: &[
            "auto_explain.log_min_duration = 0",
            "auto_explain.log_analyze = on",
            "auto_explain.log_buffers = on",
            "auto_explain.log_verbose = on",
        ],
        setup: "",
        // The node shows this line only when it has been run.
        has_worked: |server| server.log().contains("Rows Read: "),
    },
    Neighbour {
        library: "hypopg",
        settings: &[],
        setup: "CREATE EXTENSION hypopg",
        has_worked: |server| {
            let client = &mut server.client();
            // auto_explain fails to name an index that does not exist.
            client.run("SET auto_explain.log_min_duration = -1");
            client.run("SELECT hypopg_create_index('CREATE INDEX ON wide (n)')");
            client.lines("EXPLAIN SELECT hll_agg(n) FROM wide WHERE n = 1").contains("btree_wide_n")
        },
    },
    Neighbour {
        library: "pgaudit",
        settings: &["pgaudit.log = read", "pgaudit.log_relation = on"],
        setup: "CREATE EXTENSION pgaudit",
        has_worked: |server| server.log().contains("READ,SELECT,TABLE,public.t,"),
    },
    Neighbour {
        library: "pg_qualstats",
        settings: &["pg_qualstats.sample_rate = 1"],
        setup: "CREATE EXTENSION pg_qualstats",
        has_worked: |server| exists(server, "pg_qualstats() WHERE lrelid = 'u'::regclass"),
    },
];

fn exists(server: &Server, rows: &str) -> bool {
    server.client().value(&format!("SELECT EXISTS (SELECT FROM {rows})"))
}

/// Runs the tests with `shared_preload_libraries` set to `order`, in which `#` stands for the others.
fn compare_beside_neighbours(order: &str, first_seed: u64) {
    let is_here = |it: &&Neighbour| {
        !lacks(it.library, &format!("the differential tests beside {}", it.library))
    };
    let neighbours: Vec<_> = NEIGHBOURS.iter().filter(is_here).collect();
    if neighbours.is_empty() {
        return;
    }
    let libraries: Vec<_> = neighbours.iter().map(|it| it.library).collect();
    let preload =
        format!("shared_preload_libraries = '{}'", order.replace('#', &libraries.join(", ")));
    let mut settings = vec![preload.as_str()];
    settings.extend(neighbours.iter().flat_map(|it| it.settings));

    let server = server_with(&settings);
    for neighbour in &neighbours {
        server.client().run(neighbour.setup);
    }
    server.client().run(generate::OBJECTS);
    compare_tame_queries(&server, first_seed..first_seed + 1);
    compare_wild_queries(&server, first_seed..first_seed + 3);
    for neighbour in &neighbours {
        assert!((neighbour.has_worked)(&server), "{} has been idle", neighbour.library);
    }
}

#[test]
fn outcomes_are_the_same_when_we_are_loaded_first() {
    compare_beside_neighbours("hyperbit, #", 1000);
}

#[test]
fn outcomes_are_the_same_when_we_are_loaded_last() {
    compare_beside_neighbours("#, hyperbit", 2000);
}
