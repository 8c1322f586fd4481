//! `make accuracy`: measures every counter, draws the plots in `docs/plots`, and rewrites the
//! tables in `docs/accuracy.md`. All randomness is seeded.

mod by_bytes;
mod by_count;
mod plot;
mod sedgewick;
#[path = "../../../../core/tests/suite/simulation.rs"]
mod simulation;
mod streams;

use std::path::Path;

use hyperbit_bench::Table;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> Result {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [flights, docs] = arguments.as_slice() else {
        return Err("usage: accuracy FLIGHTS_CSV DOCS_FOLDER".into());
    };
    let (page, plots) = (Path::new(docs).join("accuracy.md"), Path::new(docs).join("plots"));
    let plot = |step: u8, name: &str| {
        eprintln!("{step}/5 {name}");
        plots.join(name).with_extension("svg")
    };
    sedgewick::validation(&plot(1, "validation"))?;
    sedgewick::histograms(&plot(2, "histograms"))?;
    publish(&page, "counts", by_count::measure(&plot(3, "error-by-count"))?)?;
    publish(&page, "methods", by_bytes::measure(&plot(4, "error-by-bytes"))?)?;
    streams::measure(&plot(5, "streams"), &std::fs::read_to_string(flights)?)
}

/// Each thread takes a run of the trials, so this reports those that it starts.
fn report_progress(trial: u64, count: u64) {
    if trial.is_multiple_of(250) {
        eprintln!("    starting trial {trial} of {count}");
    }
}

/// Prints a table, and puts it between the page's two `<!-- name -->` marks.
fn publish(page: &Path, name: &str, table: Table) -> Result {
    println!("{table}");
    let (text, mark) = (std::fs::read_to_string(page)?, format!("<!-- {name} -->"));
    let [before, _, after] = text.split(&mark).collect::<Vec<_>>()[..] else {
        return Err(format!("{} needs two {mark} marks", page.display()).into());
    };
    Ok(std::fs::write(page, format!("{before}{mark}\n\n{table}\n{mark}{after}"))?)
}
