//! The constants that have no closed form. `make calibration` measures them by seeded simulation.

use std::sync::LazyLock;

use crate::Precision;

/// The constants for one precision. Counts are in units of M.
pub(super) struct Calibration {
    /// The constant factor in SuperLogLog's estimate.
    pub(super) superloglog: f64,
    /// The count up to which linear counting has less error than HyperLogLog's raw estimate less its bias.
    pub(super) linear_threshold: f64,
    /// Pairs of HyperLogLog's mean raw estimate and its bias, at evenly spaced counts from 0 to 5 M.
    points: Vec<(f64, f64)>,
}

impl Calibration {
    pub(super) fn of(precision: Precision) -> &'static Self {
        static ALL: LazyLock<Vec<Calibration>> = LazyLock::new(|| {
            let lines = include_str!("calibration.txt").lines();
            lines.filter(|line| !line.starts_with('#')).map(Calibration::parse).collect()
        });
        &ALL[usize::from(precision.get() - Precision::MIN.get())]
    }

    fn parse(line: &str) -> Self {
        let numbers: Vec<f64> =
            line.split(' ').map(|field| field.parse().expect("the table holds numbers")).collect();
        let (m, raw) = (numbers[0].exp2(), &numbers[3..]);
        let count = |i: usize| (5.0 * m * i as f64 / (raw.len() - 1) as f64).floor() / m;
        let points = raw.iter().enumerate().map(|(i, &raw)| (raw, raw - count(i))).collect();
        Self { superloglog: numbers[1], linear_threshold: numbers[2], points }
    }

    /// Returns the bias of a raw estimate, interpolated between its two nearest neighbours.
    pub(super) fn bias(&self, raw: f64) -> f64 {
        let above =
            self.points.partition_point(|point| point.0 < raw).clamp(1, self.points.len() - 1);
        let ((x0, y0), (x1, y1)) = (self.points[above - 1], self.points[above]);
        y0 + (y1 - y0) * (raw - x0) / (x1 - x0)
    }
}
