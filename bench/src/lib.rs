//! What the measurements share: interleaved timing, and tables in Markdown.

use std::time::Instant;

use hyperbit_tests::Server;

/// A server with the settings that every benchmark uses.
pub fn server() -> Server {
    server_with(&[])
}

/// The same with some more.
pub fn server_with(settings: &[&str]) -> Server {
    let usual = [
        "shared_buffers = 4GB",
        "work_mem = 64MB",
        "max_wal_size = 8GB",
        "max_parallel_workers_per_gather = 0",
        "autovacuum = off",
    ];
    Server::new(&[&usual, settings].concat())
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// How long some work takes, in milliseconds.
pub fn time(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1000.0
}

/// One contender's measurement in each round.
#[derive(Clone, Default)]
pub struct Timings(Vec<f64>);

impl Timings {
    pub fn median(&self) -> f64 {
        median(self.0.iter().copied())
    }

    /// The median of the ratios within each round, which a machine's changes of pace move less
    /// than they do the ratio of the medians.
    pub fn over(&self, other: &Self) -> f64 {
        median(self.0.iter().zip(&other.0).map(|(a, b)| a / b))
    }
}

/// Measures each contender once a round, forwards and backwards by turns, after one round to warm
/// up. With a label, it shows its progress.
pub fn interleave<T, const N: usize>(
    label: &str,
    rounds: usize,
    contenders: [T; N],
    mut measure: impl FnMut(&T) -> f64,
) -> [Timings; N] {
    let mut timings: [Timings; N] = std::array::from_fn(|_| Timings::default());
    let show = |text: &str| eprint!("{}", if label.is_empty() { "" } else { text });
    show(&format!("{label} "));
    for round in 0..=rounds {
        for step in 0..N {
            let i = if round % 2 == 0 { step } else { N - 1 - step };
            let measured = measure(&contenders[i]);
            timings[i].0.extend((round > 0).then_some(measured));
        }
        show(".");
    }
    show("\n");
    timings
}

pub struct Table(String);

impl Table {
    /// `columns` and each later row are cells with ` | ` between.
    pub fn new(columns: &str) -> Self {
        let rule = " ---: |".repeat(columns.matches(" | ").count());
        Self(format!("| {columns} |\n| --- |{rule}\n"))
    }

    pub fn row(&mut self, cells: impl AsRef<str>) {
        self.0 += &format!("| {} |\n", cells.as_ref());
    }
}

impl std::fmt::Display for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}
