//! The look of the plots. Each has a white ground of its own, so that it reads on a dark page too.

use std::ops::Range;
use std::path::Path;

use plotters::coord::Shift;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::Result;

pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub type Chart<'a, 'b, X, Y> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<X, Y>>;

// Okabe and Ito's colours, which stay apart for colour-blind readers.
pub const OURS: RGBColor = RGBColor(0, 114, 178);
pub const SKY: RGBColor = RGBColor(86, 180, 233);
pub const RUST: RGBColor = RGBColor(213, 94, 0);
pub const AMBER: RGBColor = RGBColor(230, 159, 0);
pub const TEAL: RGBColor = RGBColor(0, 158, 115);
pub const PINK: RGBColor = RGBColor(204, 121, 167);
pub const GREY: RGBColor = RGBColor(140, 140, 140);

pub const FONT: (&str, u32) = ("sans-serif", 17);

pub fn figure<'a>(path: &'a Path, height: u32, title: &str) -> Result<Area<'a>> {
    let area = SVGBackend::new(path, (1000, height)).into_drawing_area();
    area.fill(&WHITE)?;
    Ok(area.margin(10, 4, 4, 4).titled(title, ("sans-serif", 24))?)
}

/// What an axis shows, and how it writes a number.
pub type Axis<'a> = (&'a str, &'a dyn Fn(&f64) -> String);

pub fn chart<'a, 'b, X, Y>(
    area: &'a Area<'b>,
    caption: &str,
    (x, x_axis): (X, Axis<'_>),
    (y, y_axis): (Y, Axis<'_>),
) -> Result<Chart<'a, 'b, X::CoordDescType, Y::CoordDescType>>
where
    X: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
    Y: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
{
    let mut chart = ChartBuilder::on(area)
        .caption(caption, ("sans-serif", 19))
        .margin(10)
        .margin_right(24)
        .x_label_area_size(46)
        .y_label_area_size(74)
        .build_cartesian_2d(x, y)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .label_style(FONT)
        .x_labels(if area.dim_in_pixel().0 > 600 { 10 } else { 6 })
        .y_labels(7)
        .x_desc(x_axis.0)
        .x_label_formatter(x_axis.1)
        .y_desc(y_axis.0)
        .y_label_formatter(y_axis.1)
        .draw()?;
    Ok(chart)
}

pub fn line<X: Ranged<ValueType = f64>, Y: Ranged<ValueType = f64>>(
    chart: &mut Chart<'_, '_, X, Y>,
    label: &str,
    style: ShapeStyle,
    points: impl IntoIterator<Item = (f64, f64)>,
) -> Result {
    let series = chart.draw_series(LineSeries::new(points, style))?;
    if !label.is_empty() {
        series.label(label).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    Ok(())
}

pub fn legend<'a, 'b: 'a, X: Ranged, Y: Ranged>(
    chart: &mut Chart<'a, 'b, X, Y>,
    position: SeriesLabelPosition,
) -> Result {
    let mut labels = chart.configure_series_labels();
    Ok(labels.position(position).label_font(FONT).background_style(WHITE.mix(0.85)).draw()?)
}

/// Horizontal bars from zero, top to bottom, each with its name at the left and its value beside it.
pub fn bars(
    area: &Area<'_>,
    names_width: u32,
    range: Range<f64>,
    axis: Axis<'_>,
    bars: &[(String, f64, RGBColor)],
) -> Result {
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .margin_left(names_width)
        .x_label_area_size(46)
        .build_cartesian_2d(range.clone(), -(bars.len() as f64) + 0.4..0.6)?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_y_mesh().max_light_lines(0).bold_line_style(BLACK.mix(0.1)).label_style(FONT);
    mesh.x_labels(7).x_desc(axis.0).x_label_formatter(axis.1).draw()?;
    let text = |text: &str, side: HPos, offset: i32| {
        let style = TextStyle::from(FONT.into_font()).pos(Pos::new(side, VPos::Center));
        Text::new(text.to_owned(), (offset, 0), style)
    };
    for (i, (name, value, colour)) in bars.iter().enumerate() {
        let (y, area) = (-(i as f64), chart.plotting_area());
        area.draw(&Rectangle::new([(0.0, y - 0.38), (*value, y + 0.38)], colour.filled()))?;
        area.draw(&(EmptyElement::at((range.start, y)) + text(name, HPos::Right, -8)))?;
        area.draw(&(EmptyElement::at((value.max(0.0), y)) + text(&axis.1(value), HPos::Left, 5)))?;
    }
    Ok(())
}

/// 1, 10k, 1M.
pub fn count(n: &f64) -> String {
    let (unit, suffix) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(unit, _)| *n >= unit * 0.999)
        .unwrap_or((1.0, ""));
    format!("{}{suffix}", (n / unit * 10.0).round() / 10.0)
}

pub fn percent(share: &f64) -> String {
    format!("{} %", (share * 1000.0).round() / 10.0 + 0.0)
}
