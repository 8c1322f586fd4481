//! One table, and some hundreds of statements about it.

use std::time::{Duration, Instant};

use fastrand::Rng;
use hyperbit_tests::compare::{Features, Session, Statement};
use hyperbit_tests::generate;

use crate::examine::{Trial, examine};
use crate::report::{Finding, Kind, Report, Source};
use crate::stage::Stage;
use crate::{memory, server_log, sqlsmith};

const GENERATED: usize = 100;
const IN_OLD_SNAPSHOT: usize = 10;
const FROM_SQLSMITH: usize = 200;

const MEASURE: &str =
    "SELECT FROM unnest('{t,u,wide}'::regclass[]) AS name, hyperbit_analyze(name);\n";
const SAMPLE: &str = "SELECT FROM hyperbit_analyze_joins('SELECT FROM t, u, wide, u AS v, wide AS w
    WHERE u.n = t.medium AND wide.n = t.medium AND w.skewed = t.medium AND (v.n, v.bucket) = (t.medium, t.small)');\n";
/// This is enough to make the statistics stale, so the worker refreshes them beside the statements.
const GROW: &str = "INSERT INTO t SELECT * FROM t WHERE part = 0;\n";
const SAMPLED_ROWS: &str = "SELECT max(row_count) FROM hyperbit_join_keys WHERE tablename = 't'";

pub fn run(stage: &mut Stage, report: &mut Report, seed: u32, deadline: Instant) {
    let rng = &mut Rng::with_seed(seed.into());
    report.begin_round(seed);
    // A planner that has been misled takes the node more often, but is not to blame for the time.
    let is_timed = rng.bool();
    let table = if is_timed {
        generate::table(rng, 12_000) + MEASURE
    } else {
        generate::table(rng, 5000) + &generate::understate_groups()
    };
    let prices = if is_timed { "RESET cpu_tuple_cost;\n" } else { "SET cpu_tuple_cost = 1;\n" };
    if !change(stage, report, &[&table, SAMPLE, sqlsmith::VIEWS, prices].concat()) {
        return;
    }

    count_in_old_snapshot(stage, report, rng);

    let statements = statements(stage, rng, seed);
    let sampled_before = sampled_rows(stage);
    for (index, (source, statement)) in statements.iter().enumerate() {
        if Instant::now() >= deadline
            || index == statements.len() / 2 && !change(stage, report, GROW)
        {
            break;
        }
        // Many of sqlsmith's joins would never end.
        let limit = Duration::from_millis(if *source == Source::Sqlsmith { 250 } else { 3000 });
        let trial = Trial { statement, limit, is_timed, seeks_small_leaks: index % 25 == 0 };
        let result = examine(&mut stage.session, &trial);
        report.count(*source, &result);
        for finding in &result.findings {
            report.add(finding, Some(statement));
        }
        if stage.session.client.simple_query("").is_err() {
            stage.reconnect();
            change(stage, report, prices);
        }
    }

    report.end_round(sampled_rows(stage) > sampled_before);
    let findings =
        [server_log::take_findings(&stage.server), memory::check_total(&mut stage.session)];
    for finding in findings.iter().flatten() {
        report.add(finding, None);
    }
}

/// Adds the constraints of `keyed`, and counts its keys in a snapshot that still sees their duplicates.
fn count_in_old_snapshot(stage: &mut Stage, report: &mut Report, rng: &mut Rng) {
    let client = stage.server.client();
    let session =
        &mut Session::before_others(client, || _ = change(stage, report, generate::CONSTRAIN));
    for _ in 0..IN_OLD_SNAPSHOT {
        let statement = generate::count_of_keys(rng);
        let [off, on] = [Features::Off, Features::On].map(|it| session.run(&statement, it));
        if off != on {
            let story = format!("in a snapshot older than the constraints, off: {off}; on: {on}");
            report.add(&Finding::new(Kind::WrongAnswer, story), Some(&statement));
        }
    }
}

/// The statements of both sources, mixed.
fn statements(stage: &Stage, rng: &mut Rng, seed: u32) -> Vec<(Source, Statement)> {
    let mut statements: Vec<_> =
        (0..GENERATED).map(|_| (Source::Generator, generate::wild(rng))).collect();
    for statement in sqlsmith::statements(&stage.server, seed, FROM_SQLSMITH) {
        statements.push((Source::Sqlsmith, statement));
    }
    rng.shuffle(&mut statements);
    statements
}

/// Changes the database for good. That must never fail, whatever the worker is doing meanwhile.
fn change(stage: &mut Stage, report: &mut Report, sql: &str) -> bool {
    report.remember(sql);
    let Err(error) = stage.session.client.batch_execute(sql) else { return true };
    let kind = if error.as_db_error().is_some() { Kind::WrongError } else { Kind::Crash };
    report.add(&Finding::new(kind, format!("a change of the tables failed: {error:?}")), None);
    stage.reconnect();
    false
}

fn sampled_rows(stage: &mut Stage) -> Option<i64> {
    stage.session.client.query_one(SAMPLED_ROWS, &[]).ok()?.get(0)
}
