//! The counts, and the scripts that reproduce findings.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use hyperbit_tests::compare::{Features, Statement, Verdict};

use crate::examine::Examination;
use crate::stage;

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Generator,
    Sqlsmith,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Crash,
    InternalError,
    WrongAnswer,
    WrongError,
    LeakedState,
    Memory,
    Slow,
}

const KINDS: [(Kind, &str); 7] = [
    (Kind::Crash, "crash"),
    (Kind::InternalError, "internal error"),
    (Kind::WrongAnswer, "wrong answer"),
    (Kind::WrongError, "wrong error"),
    (Kind::LeakedState, "leaked setting or cost"),
    (Kind::Memory, "growth of memory"),
    (Kind::Slow, "over 3 times slower"),
];

pub struct Finding {
    kind: Kind,
    story: String,
    is_ours: bool,
}

impl Finding {
    pub fn new(kind: Kind, story: impl Into<String>) -> Self {
        Self { kind, story: story.into(), is_ours: true }
    }

    /// Marks it as something that happens with the features off too. It does not fail the soak.
    pub fn without_us_too(self) -> Self {
        Self { is_ours: false, ..self }
    }
}

/// What is counted of each source's statements.
type Measure = (&'static str, fn(&Examination) -> bool);

const MEASURES: [Measure; 9] = [
    ("statements", |_| true),
    ("ran without an error", |it| it.gave_rows),
    ("ran out of time", |it| it.timed_out),
    ("had the same outcome", |it| it.verdict == Some(Verdict::Same)),
    ("differed as plans may", |it| it.verdict == Some(Verdict::Allowed)),
    ("could not be compared", |it| it.verdict.is_none()),
    ("had the fused scan", |it| it.plan.contains("HyperbitScan")),
    ("had a count rewritten", |it| it.plan.contains("Hyperbit Rewrite")),
    ("had a join estimated", |it| it.plan.contains("Hyperbit Estimate")),
];

pub struct Report {
    folder: PathBuf,
    start: Instant,
    seed: u32,
    /// What has made the present round's tables.
    history: String,
    rounds: usize,
    rounds_refreshed: usize,
    statements: [[usize; 2]; MEASURES.len()],
    /// The number of findings, by their kind and by whether they are ours.
    findings: BTreeMap<(Kind, bool), usize>,
}

impl Report {
    pub fn new(folder: PathBuf) -> Self {
        fs::create_dir_all(&folder).expect("the folder can be made");
        Self {
            folder,
            start: Instant::now(),
            seed: 0,
            history: String::new(),
            rounds: 0,
            rounds_refreshed: 0,
            statements: Default::default(),
            findings: BTreeMap::new(),
        }
    }

    pub fn begin_round(&mut self, seed: u32) {
        println!("Seed {seed}, after {:.0?}", self.start.elapsed());
        self.seed = seed;
        self.history.clear();
        self.rounds += 1;
    }

    pub fn remember(&mut self, sql: &str) {
        self.history += sql;
    }

    pub fn end_round(&mut self, was_refreshed: bool) {
        self.rounds_refreshed += usize::from(was_refreshed);
    }

    pub fn count(&mut self, source: Source, examination: &Examination) {
        for (counts, (_, applies)) in self.statements.iter_mut().zip(MEASURES) {
            counts[source as usize] += usize::from(applies(examination));
        }
    }

    /// Shows a finding at once. One without a statement is reproduced by its round's seed.
    pub fn add(&mut self, finding: &Finding, statement: Option<&Statement>) {
        *self.findings.entry((finding.kind, finding.is_ours)).or_default() += 1;
        let number: usize = self.findings.values().sum();
        let file = self.folder.join(format!("{}-{number}.sql", self.seed));
        let label = if finding.is_ours { "FINDING" } else { "Also with the features off" };
        let title = format!("{label}: {}: {}", KINDS[finding.kind as usize].1, finding.story);
        fs::write(&file, self.script(&title, statement)).expect("the script can be written");
        println!("  {title}\n    {}", file.display());
    }

    fn script(&self, title: &str, statement: Option<&Statement>) -> String {
        let mut script = format!(
            "-- {}\n-- Run this in `make psql`, or repeat its round with `make soak SEED={}`.\n\
             LOAD 'hyperbit';\nSET jit = off; SET max_parallel_workers_per_gather = 0;\n{}{}\n\\timing on\n",
            title.replace('\n', " "),
            self.seed,
            stage::schema(),
            self.history,
        );
        if let Some(statement) = statement {
            for features in [Features::Off, Features::On] {
                script += &format!("\nBEGIN; {}\n{statement}\nROLLBACK;\n", features.settings());
            }
        }
        script
    }

    pub fn summarize(&self) -> ExitCode {
        let minutes = self.start.elapsed().as_secs_f64() / 60.0;
        println!("\n{minutes:.1} minutes, {} rounds.", self.rounds);
        println!("The worker refreshed the samples in {} of them.", self.rounds_refreshed);

        println!("\n{:24}{:>12}{:>12}", "", "generator", "sqlsmith");
        for ([generator, sqlsmith], (name, _)) in self.statements.iter().zip(MEASURES) {
            println!("{name:24}{generator:12}{sqlsmith:12}");
        }

        println!("\n{:24}{:>12}{:>12}", "", "findings", "off too");
        for (kind, name) in KINDS {
            let [ours, others] =
                [true, false].map(|it| self.findings.get(&(kind, it)).unwrap_or(&0));
            println!("{name:24}{ours:12}{others:12}");
        }
        let has_findings = self.findings.keys().any(|&(_, is_ours)| is_ours);
        if has_findings { ExitCode::FAILURE } else { ExitCode::SUCCESS }
    }
}
