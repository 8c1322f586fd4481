//! Timing one query with PostgreSQL's plan and with ours, and summing up many such races.

use hyperbit_bench::{interleave, time};
use hyperbit_tests::Sql;
use postgres::Client;

use crate::planning_time;

/// Only a query that takes this long counts as a loss.
const NOTICEABLE_MS: f64 = 50.0;

/// The milliseconds of a query, with its planning: PostgreSQL's, and then ours.
#[derive(Clone, Copy)]
pub struct Race(pub [f64; 2]);

impl Race {
    pub fn of(client: &mut Client, query: &str) -> Self {
        let set = |client: &mut Client, setting: &str| {
            client.run(&format!("SET hyperbit.enable_planner = {setting}"))
        };
        let plans = ["off", "on"].map(|setting| {
            set(client, setting);
            client.lines(&format!("EXPLAIN (COSTS off) {query}"))
        });
        let run = |client: &mut Client, setting| {
            set(client, setting);
            time(|| client.run(query))
        };
        let first = run(client, "off");
        // Running the same plan twice would measure only noise.
        if plans[0] == plans[1] {
            let [theirs, ours] = planning_time(client, query, 3).map(|it| it / 1000.0);
            let ms = if first < NOTICEABLE_MS { run(client, "off") } else { first };
            return Self([ms, (ms - theirs).max(0.0) + ours]);
        }
        let mut race = Self([first, run(client, "on")]);
        // One run can't tell a short time, or a loss, from noise.
        if first < NOTICEABLE_MS || race.slowdown() > 1.25 {
            let timings = interleave("", 3, ["off", "on"], |setting| run(client, setting));
            race = Self(timings.map(|it| it.median()));
        }
        if race.is_loss() {
            let ([before, after], [old, new]) = (race.0, &plans);
            println!(
                "{query}\nwent from {before:.0} ms with\n{old}\nto {after:.0} ms with\n{new}\n"
            );
        }
        race
    }

    fn slowdown(self) -> f64 {
        self.0[1] / self.0[0]
    }

    fn is_noticeable(self) -> bool {
        self.0[1] > NOTICEABLE_MS
    }

    fn is_loss(self) -> bool {
        self.is_noticeable() && self.slowdown() > 1.5
    }
}

pub const COLUMNS: &str = "queries | speed-up | total s before | total s after | over 1.5 × faster | over 1.5 × slower | worst";

/// The cells for those columns.
pub fn summary(races: &[Race]) -> String {
    let logarithm = races.iter().map(|it| it.slowdown().ln()).sum::<f64>() / races.len() as f64;
    let [before, after] = [0, 1].map(|i| races.iter().map(|it| it.0[i]).sum::<f64>() / 1000.0);
    let gains = races.iter().filter(|it| it.0[0] > NOTICEABLE_MS && it.slowdown() < 1.0 / 1.5);
    let noticeable = races.iter().filter(|it| it.is_noticeable());
    format!(
        "{} | {:.2} | {before:.1} | {after:.1} | {} | {} | {:.2}",
        races.len(),
        (-logarithm).exp(),
        gains.count(),
        races.iter().filter(|it| it.is_loss()).count(),
        noticeable.map(|it| it.slowdown()).fold(0.0, f64::max),
    )
}
