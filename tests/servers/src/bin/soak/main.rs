//! Usage: soak MINUTES SEED FOLDER
//!
//! Runs random statements on a private server that has every feature on, and looks for any harm
//! that the features do. Each round has a new table, which its seed decides along with its
//! statements. For each finding, a script that reproduces it is left in the folder.
//! Each round also compares queries with roll-ups and without, and a difference there ends the run at once.

mod examine;
mod leaks;
mod memory;
mod report;
mod round;
mod server_log;
mod speed;
mod sqlsmith;
mod stage;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use hyperbit_tests::answers::Trial;
use report::Report;
use stage::Stage;

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [minutes, seed, folder] = &arguments[..] else { panic!("usage: soak MINUTES SEED FOLDER") };
    let minutes: f64 = minutes.parse().expect("MINUTES is a number");
    let first_seed: u32 = seed.parse().expect("SEED is a whole number");

    let mut stage = Stage::new();
    let mut rollups = Trial::start();
    let mut report = Report::new(folder.into());
    println!("Soaking for {minutes} minutes, from seed {first_seed}.");
    let deadline = Instant::now() + Duration::from_secs_f64(60.0 * minutes);
    for seed in (first_seed..).take_while(|_| Instant::now() < deadline) {
        round::run(&mut stage, &mut report, seed, deadline);
        rollups.run(seed.into(), 60);
    }
    println!("Queries with roll-ups and without: {:?}", rollups.tally);
    rollups.tally.assert_enough();
    report.summarize()
}
