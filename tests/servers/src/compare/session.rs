//! A connection that runs statements and undoes them.

use std::time::{Duration, Instant};

use postgres::{Client, Error, SimpleQueryMessage};

use super::{Outcome, Statement};
use crate::Sql;

#[derive(Clone, Copy, PartialEq)]
pub enum Features {
    Off,
    On,
}

impl Features {
    pub fn settings(self) -> String {
        let value = if self == Self::On { "on" } else { "off" };
        ["enable_scan", "enable_planner", "approximate_count_distinct"]
            .map(|name| format!("SET LOCAL hyperbit.{name} = {value};"))
            .join(" ")
    }
}

const SAVEPOINT: &str = "SAVEPOINT attempt";
const UNDO_SAVEPOINT: &str = "ROLLBACK TO attempt; RELEASE attempt";

pub struct Session {
    pub client: Client,
    begin: &'static str,
    undo: &'static str,
}

impl Session {
    /// Each statement has a transaction of its own.
    pub fn new(client: Client) -> Self {
        Self { client, begin: "BEGIN", undo: "ROLLBACK" }
    }

    /// The statements share one transaction, and see the uncommitted `changes` that it begins with.
    pub fn after_uncommitted(mut client: Client, changes: &str) -> Self {
        client.run(&format!("BEGIN; {changes}"));
        Self { client, begin: SAVEPOINT, undo: UNDO_SAVEPOINT }
    }

    /// The statements share one snapshot, which is older than the `changes` that another session commits.
    pub fn before_others(mut client: Client, changes: impl FnOnce()) -> Self {
        client.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
        changes();
        Self { client, begin: SAVEPOINT, undo: UNDO_SAVEPOINT }
    }

    /// The planner's settings as they stand between statements, none of which should leave a change.
    pub fn planner_settings(&mut self) -> Option<String> {
        let query = "SELECT string_agg(name || '=' || setting, ' ' ORDER BY name) FROM pg_settings
                     WHERE category LIKE 'Query Tuning%' AND setting <> boot_val";
        self.client.query_one(query, &[]).ok()?.get(0)
    }

    pub fn run(&mut self, statement: &Statement, features: Features) -> Outcome {
        self.time(statement, features).0
    }

    /// The time leaves out the preamble.
    pub fn time(&mut self, statement: &Statement, features: Features) -> (Outcome, Duration) {
        let (result, time) = self.attempt(&statement.preamble, &statement.sql, features);
        (Outcome::of(result), time)
    }

    /// The plan with our features on. It is empty if the statement fails before it has one.
    pub fn plan(&mut self, statement: &Statement) -> String {
        self.explain(statement, "COSTS", Features::On)
    }

    pub fn explain(&mut self, statement: &Statement, options: &str, features: Features) -> String {
        let explain = format!("EXPLAIN ({options}) {}", statement.sql);
        let mut plan = String::new();
        for message in self.attempt(&statement.preamble, &explain, features).0.unwrap_or_default() {
            if let SimpleQueryMessage::Row(row) = message {
                plan += row.try_get(0).ok().flatten().unwrap_or_default();
                plan += "\n";
            }
        }
        plan
    }

    fn attempt(
        &mut self,
        preamble: &str,
        sql: &str,
        features: Features,
    ) -> (Result<Vec<SimpleQueryMessage>, Error>, Duration) {
        let preamble = format!("{}; {} {preamble}", self.begin, features.settings());
        let prepared = self.client.batch_execute(&preamble);
        let start = Instant::now();
        let result = prepared.and_then(|()| self.client.simple_query(sql));
        let time = start.elapsed();
        // A timeout that came too late for the statement can cancel the first attempt to undo it.
        let undone =
            self.client.batch_execute(self.undo).or_else(|_| self.client.batch_execute(self.undo));
        (undone.and(result), time)
    }
}
