//! Every query's error and time, with samples against without.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;

use crate::plot::{self, GREY, OURS, RUST};

/// What was measured of one query: by stock PostgreSQL, and then with samples.
pub struct Outcome {
    pub errors: [f64; 2],
    pub ms: [f64; 2],
}

pub fn draw(folder: &Path, workloads: &[(&str, Vec<Outcome>)]) -> Result<(), Box<dyn Error>> {
    type Pair = fn(&Outcome) -> [f64; 2];
    let figures: [(_, _, _, Pair); 2] = [
        ("join-errors.svg", "Factor by which each join's rows were misjudged", 1.0, |it| it.errors),
        ("join-times.svg", "Milliseconds for each query, with planning", 0.1, |it| it.ms),
    ];
    for (file, title, least, pair) in figures {
        let path = folder.join(file);
        let figure = plot::figure(&path, 400, title)?;
        for (area, (name, outcomes)) in
            figure.split_evenly((1, workloads.len())).iter().zip(workloads)
        {
            let most = 1.2 * outcomes.iter().flat_map(pair).fold(least, f64::max);
            let number = |value: &f64| format!("{}", (value * 10.0).round() / 10.0);
            let axis = |label| ((least..most).log_scale(), (label, &number as _));
            let mut chart =
                plot::chart(area, name, axis("PostgreSQL"), axis("with samples: lower is better"))?;
            plot::line(&mut chart, "", GREY.into(), [(least, least), (most, most)])?;
            let dot = |[before, after]: [f64; 2]| {
                let colour = if after > 1.5 * before { RUST } else { OURS };
                Circle::new((before.max(least), after.max(least)), 3, colour.mix(0.6).filled())
            };
            chart.draw_series(outcomes.iter().map(pair).map(dot))?;
        }
        figure.present()?;
    }
    Ok(())
}
