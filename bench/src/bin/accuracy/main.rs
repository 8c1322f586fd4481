//! `make accuracy`: measures every counter, draws the plots in `docs/plots`, and rewrites the
//! tables in `docs/accuracy.md`. All randomness is seeded.

mod by_bytes;
mod by_count;
mod intersections;
mod plot;
#[path = "../../../../core/tests/suite/scenarios.rs"]
mod scenarios;
mod sedgewick;
#[path = "../../../../core/tests/suite/simulation.rs"]
mod simulation;
mod streams;

use std::path::Path;

use hyperbit_bench::Table;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;
type Step<'a> = &'a dyn Fn(&Path) -> Result;

fn main() -> Result {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [flights, docs, only @ ..] = arguments.as_slice() else {
        return Err("usage: accuracy FLIGHTS_CSV DOCS_FOLDER [STEP...]".into());
    };
    let page = Path::new(docs).join("accuracy.md");
    // Each step is given the path of its plot, if it draws one.
    let steps: [(&str, Step); 6] = [
        ("validation", &sedgewick::validation),
        ("histograms", &sedgewick::histograms),
        ("error-by-count", &|plot| publish(&page, "counts", by_count::measure(plot)?)),
        ("error-by-bytes", &|plot| publish(&page, "methods", by_bytes::measure(plot)?)),
        ("streams", &|plot| streams::measure(plot, &std::fs::read_to_string(flights)?)),
        ("intersections", &|_| publish(&page, "intersections", intersections::measure())),
    ];
    let names = steps.map(|(name, _)| name);
    if let Some(unknown) = only.iter().find(|name| !names.contains(&name.as_str())) {
        return Err(
            format!("there is no step {unknown}; the steps are {}", names.join(", ")).into()
        );
    }
    for (name, step) in steps {
        if only.is_empty() || only.iter().any(|wanted| wanted == name) {
            eprintln!("{name}");
            step(&Path::new(docs).join("plots").join(name).with_extension("svg"))?;
        }
    }
    Ok(())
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
