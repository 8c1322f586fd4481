//! Random queries of a table with random roll-ups, which must have the same answers with `hyperbit.enable_rollups` on
//! and off. Meanwhile the table is written to, pruned, altered, dumped and replicated.

mod random;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use postgres::error::SqlState;
use postgres::{Client, SimpleQueryMessage};

use self::random::{SCHEMA, Script};
use crate::{Server, Sql, number_after, output};

/// Without sequential scans the planner takes a roll-up wherever it can.
const SETTINGS: [&str; 9] = [
    "shared_preload_libraries = hyperbit",
    "hyperbit.approximate_count_distinct = on",
    "enable_seqscan = off",
    "enable_indexonlyscan = off",
    "random_page_cost = 40",
    "max_parallel_workers_per_gather = 0",
    "hot_standby_feedback = on",
    "deadlock_timeout = 50ms",
    "autovacuum = off",
];

/// How many queries were compared, and how many of those took rows from a roll-up, or from it and from the table.
#[derive(Debug, Default)]
pub struct Tally {
    pub queries: usize,
    pub from_rollup: usize,
    pub from_both: usize,
}

impl Tally {
    /// Panics if too few queries used a roll-up for the comparison to have proved much.
    pub fn assert_enough(&self) {
        assert!(
            self.from_rollup > self.queries / 4 && self.from_both > self.queries / 10,
            "{self:?}"
        );
    }
}

/// A primary and its standby.
pub struct Trial {
    primary: Server,
    standby: Server,
    pub tally: Tally,
}

type Answer = Result<Vec<String>, String>;

impl Trial {
    pub fn start() -> Self {
        let primary = Server::new(&SETTINGS);
        Self { standby: primary.standby(), primary, tally: Tally::default() }
    }

    /// Makes a table and its roll-ups from a seed, and compares queries over so many steps. Panics on a difference.
    pub fn run(&mut self, seed: u64, steps: usize) {
        let (script, name, is_done) =
            (&mut Script::new(seed), &format!("seed{seed}"), AtomicBool::new(false));
        self.primary.client().run(&format!("CREATE DATABASE {name}"));
        let mut admin = self.primary.connect(name);
        admin.run(&format!("CREATE EXTENSION hyperbit; {SCHEMA}; {}", script.table()));
        let (mut writer, mut writes) = (self.primary.connect(name), script.fork());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    change(&mut writer, &writes.write());
                    std::thread::sleep(Duration::from_millis(100));
                }
            });
            let _stop = SetOnDrop(&is_done);
            self.take_steps(name, script, &mut admin, steps);
        });

        let (copy, file) = (&format!("{name}_copy"), self.primary.home().join("dump"));
        admin.run(&format!("CREATE DATABASE {copy}"));
        output(self.primary.program("pg_dump").args(["-Fc", name, "-f"]).arg(&file));
        output(
            self.primary
                .program("pg_restore")
                .args(["--exit-on-error", "--jobs=2", "-d", copy])
                .arg(&file),
        );
        let mut restored = self.primary.connect(copy);
        for step in ["ANALYZE", "CALL hyperbit_refresh()"] {
            restored.run(step);
            (0..5).for_each(|_| self.compare_afresh(&mut restored, script));
        }
        drop((admin, writer, restored));
        [name, copy]
            .into_iter()
            .for_each(|it| self.primary.client().run(&format!("DROP DATABASE {it} (FORCE)")));
    }

    fn take_steps(
        &mut self,
        database: &str,
        script: &mut Script,
        admin: &mut Client,
        steps: usize,
    ) {
        let [mut reader, mut old] = [(); 2].map(|()| self.primary.connect(database));
        // Each of the two statements keeps the plan that it was first given.
        let statement = script.prepared();
        reader.run(&format!("SET plan_cache_mode = force_generic_plan; PREPARE with_on {statement}; PREPARE with_off {statement}"));
        self.wait_for_standby();
        let mut replica = self.standby.connect(database);
        for step in 0..steps {
            if step % 8 == 0 {
                old.run(&format!(
                    "{} BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1",
                    if step > 0 { "COMMIT;" } else { "" }
                ));
            }
            change(admin, &if script.one_in(2) { script.upkeep() } else { script.write() });
            self.compare_afresh(&mut reader, script);
            self.compare(&mut old, &script.set_zone(), [&script.query(); 2]);

            reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
            let arguments = script.arguments();
            let executes = ["off", "on"].map(|it| format!("EXECUTE with_{it} {arguments}"));
            self.compare(&mut reader, &script.set_zone(), executes.each_ref());
            // A transaction's own writes, and its own upkeep, which looks beyond its snapshot.
            let own = if script.one_in(4) { script.upkeep() } else { script.write() };
            if !own.starts_with("CALL") && !own.starts_with("VACUUM") && change(&mut reader, &own) {
                self.compare(&mut reader, &script.set_zone(), [&script.query(); 2]);
            }
            reader.run("ROLLBACK");
            if step % 4 == 0 {
                self.wait_for_standby();
                self.compare_afresh(&mut replica, script);
            }
        }
    }

    fn wait_for_standby(&self) {
        let position = self.primary.client().lines("SELECT pg_current_wal_flush_lsn()::text");
        let (mut standby, query) =
            (self.standby.client(), format!("SELECT pg_last_wal_replay_lsn() >= '{position}'"));
        crate::wait_until("the standby catches up", || standby.value(&query));
    }

    fn compare_afresh(&mut self, client: &mut Client, script: &mut Script) {
        client.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
        self.compare(client, &script.set_zone(), [&script.query(); 2]);
        client.run("COMMIT");
    }

    /// Runs the first statement with roll-ups off and the second with them on, under the client's snapshot.
    fn compare(&mut self, client: &mut Client, zone: &str, [plain, query]: [&String; 2]) {
        let mut run = |setting: &str, sql: &str| -> Answer {
            client.run(&format!(
                "SAVEPOINT attempt; {zone}; SET LOCAL hyperbit.enable_rollups = {setting}"
            ));
            let rows = rows_of(client, sql);
            client.run("ROLLBACK TO attempt; RELEASE attempt");
            rows
        };
        let (expected, found) = (run("off", plain), run("on", query));
        let plan =
            run("on", &format!("EXPLAIN (ANALYZE, VERBOSE) {query}")).map(|lines| lines.join("\n"));
        let sorted = |answer: &Answer| answer.clone().map(|mut rows| (rows.sort(), rows).1);
        let (expected, found) = (sorted(&expected), sorted(&found));
        let difference = match (&expected, &found) {
            (Ok(a), Ok(b)) => {
                format!("{:?}", a.iter().zip(b).find(|(a, b)| a != b).ok_or((a.len(), b.len())))
            }
            _ => format!("{expected:.200?} against {found:.200?}"),
        };
        let plan = plan.unwrap_or_else(|error| error);
        assert!(expected.is_ok() && expected == found, "{zone}; {query}\n{plan}\n{difference}");
        let has = |label| number_after(&plan, label).is_some_and(|rows| rows > 0.0);
        self.tally.queries += 1;
        self.tally.from_rollup += usize::from(has("Rows from Roll-up:"));
        self.tally.from_both += usize::from(has("Rows from Roll-up:") && has("Rows from Table:"));
    }
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Runs a change, and returns false if it has lost to another session's.
fn change(client: &mut Client, sql: &str) -> bool {
    let is_conflict = |code: &SqlState| {
        [SqlState::T_R_DEADLOCK_DETECTED, SqlState::T_R_SERIALIZATION_FAILURE].contains(code)
    };
    match client.batch_execute(sql) {
        Err(error) if !error.code().is_some_and(is_conflict) => panic!("{sql}: {error:?}"),
        outcome => outcome.is_ok(),
    }
}

fn rows_of(client: &mut Client, query: &str) -> Answer {
    let row_text = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::Row(row) => {
            Some(Vec::from_iter((0..row.len()).map(|it| row.get(it).unwrap_or("NULL"))).join("|"))
        }
        _ => None,
    };
    Ok(client
        .simple_query(query)
        .map_err(|error| format!("{error:?}"))?
        .iter()
        .filter_map(row_text)
        .collect())
}
