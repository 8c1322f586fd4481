//! Random queries of random tables, with our features and without.

use std::ops::Range;

use fastrand::Rng;
use hyperbit_tests::compare::{Features, Outcome, Session, Verdict, judge};
use hyperbit_tests::{Server, Sql, generate};

use super::{server, server_with};

const STATEMENTS_PER_TABLE: usize = 40;

/// `SCAN_SEEDS=200` makes a longer run.
fn seeds() -> Range<u64> {
    0..std::env::var("SCAN_SEEDS").map_or(8, |seeds| seeds.parse().unwrap())
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Tame,
    Wild,
    /// Wild statements on a table that has indexes.
    Indexed,
}

/// How many statements were compared, and how many of them proved something of each kind.
#[derive(Debug, Default)]
struct Tally {
    statements: usize,
    fused: usize,
    through_bitmap: usize,
    with_rows: usize,
    fused_and_failed: usize,
    rewritten: usize,
}

/// Checks that each statement has the same outcome with our features as without.
fn compare(server: &Server, seeds: Range<u64>, kind: Kind) -> Tally {
    let mut tally = Tally::default();
    for seed in seeds {
        let rng = &mut Rng::with_seed(seed);
        let session = &mut session_with_new_table(server, rng, kind);
        let settings = session.planner_settings();
        for _ in 0..STATEMENTS_PER_TABLE {
            let statement = match kind {
                Kind::Tame => generate::tame(rng),
                Kind::Wild | Kind::Indexed => generate::wild(rng),
            };
            let plan = session.plan(&statement);
            let [off, on] = [Features::Off, Features::On].map(|it| session.run(&statement, it));
            let verdict = judge(session, &statement, &off, &on);
            let story = format!(
                "seed {seed}: {verdict:?}\n{statement}\n{plan}off: {}\non: {}",
                off.beside(&on),
                on.beside(&off)
            );
            assert!(matches!(verdict, Verdict::Same | Verdict::Allowed), "{story}");
            // Two syntax errors would agree too. A tame statement may raise no error at all.
            assert!(off.failure().is_none_or(|failure| statement.may_raise(failure)), "{story}");
            // Conditions that contradict each other leave no scan for the node to replace.
            let has_other_scan = plan.contains(" Scan") && !plan.contains("HyperbitScan");
            let text = statement.to_string();
            let keeps_large_values = plan.contains("Group Key")
                && ["min(word)", "max(long)", "min(list)"].iter().any(|it| text.contains(it));
            assert!(kind != Kind::Tame || keeps_large_values || !has_other_scan, "{story}");
            assert_eq!(session.planner_settings(), settings, "{story}");
            tally.add(&plan, &on);
        }
        session.client.run("ROLLBACK");
    }
    tally
}

fn session_with_new_table(server: &Server, rng: &mut Rng, kind: Kind) -> Session {
    let mut client = server.client();
    client.run("LOAD 'hyperbit'");
    client.run(&generate::table(rng, 5000));
    client.run(generate::CONSTRAIN);
    if kind == Kind::Indexed {
        client.run(generate::INDEXES);
    }
    client.run(&generate::understate_groups());
    if rng.bool() {
        client.run("VACUUM");
    }
    let changes =
        "DELETE FROM t WHERE medium % 17 = 0; UPDATE t SET word = 'new' WHERE medium % 19 = 0";
    Session::after_uncommitted(client, changes)
}

impl Tally {
    fn add(&mut self, plan: &str, outcome: &Outcome) {
        let (is_fused, has_failed) = (plan.contains("HyperbitScan"), outcome.failure().is_some());
        self.statements += 1;
        self.fused += usize::from(is_fused);
        self.through_bitmap +=
            usize::from(is_fused && plan.contains("Bitmap Index") && !plan.contains("Bitmap Heap"));
        self.with_rows += usize::from(matches!(outcome, Outcome::Rows(rows) if !rows.is_empty()));
        self.fused_and_failed += usize::from(is_fused && has_failed);
        self.rewritten += usize::from(plan.contains("Hyperbit Rewrite"));
    }
}

pub(super) fn compare_tame_queries(server: &Server, seeds: Range<u64>) {
    let tally = compare(server, seeds, Kind::Tame);
    assert!(tally.with_rows > tally.statements * 3 / 4, "{tally:?}");
}

pub(super) fn compare_wild_queries(server: &Server, seeds: Range<u64>) {
    let tally = compare(server, seeds, Kind::Wild);
    assert!(tally.fused > tally.statements / 3, "{tally:?}");
    assert!(tally.with_rows > tally.statements / 2, "{tally:?}");
    assert!(tally.fused_and_failed > 0 && tally.rewritten > 0, "{tally:?}");
}

#[test]
fn random_queries_have_the_same_answers() {
    let server = server();
    server.client().run(generate::OBJECTS);
    compare_tame_queries(&server, seeds());
}

#[test]
fn wild_queries_have_the_same_answers_and_errors() {
    let server = server();
    server.client().run(generate::OBJECTS);
    compare_wild_queries(&server, seeds());
}

#[test]
fn wild_queries_of_a_table_with_indexes_have_the_same_answers_and_errors() {
    let server = server();
    server.client().run(generate::OBJECTS);
    let tally = compare(&server, seeds(), Kind::Indexed);
    assert!(tally.through_bitmap > tally.statements / 30, "{tally:?}");
}

#[test]
fn distinct_counts_of_keys_are_right_before_and_after_their_constraints() {
    let server = server_with(&["shared_preload_libraries = hyperbit"]);
    let rng = &mut Rng::with_seed(1);
    server.client().run(generate::OBJECTS);
    server.client().run(&generate::table(rng, 10));
    let old = Session::before_others(server.client(), || server.client().run(generate::CONSTRAIN));
    let mut plain_counts = [0, 0];
    for (mut session, plain) in
        [old, Session::new(server.client())].into_iter().zip(&mut plain_counts)
    {
        for _ in 0..150 {
            let statement = generate::count_of_keys(rng);
            let [off, on] = [Features::Off, Features::On].map(|it| session.run(&statement, it));
            assert!(off == on && off.failure().is_none(), "{statement}\noff: {off}\non: {on}");
            let plan = session.explain(&statement, "VERBOSE", Features::On).to_lowercase();
            *plain += usize::from(!plan.contains("distinct"));
        }
    }
    assert!(plain_counts[0] == 0 && plain_counts[1] > 10, "{plain_counts:?}");
}
