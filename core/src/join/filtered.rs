//! A key's sample, with the query's quals on its table applied.
//!
//! A *passing* row is one that satisfies those quals. π is the probability with which a slot's value was
//! chosen, so a sum over the slots, with each term divided by its π, estimates the sum over all the table's
//! values.

use std::cell::OnceCell;
use std::rc::Rc;

use super::Estimate;
use super::vector::{self, Vector};
use crate::sample::{NULL_SLOT, Sample, Slot};

/// Stands for a row's slot in another key group, when the row's value there was not certain to be chosen.
pub const UNSAMPLED: Slot = crate::sample::MAX_VALUES as Slot + 1;

/// The weights that scale a sample up to its whole table. They don't depend on the query.
#[derive(Debug)]
pub struct Weights {
    /// For each sampled row, the slot of its value.
    slots: Vec<Slot>,
    /// For each slot, how many of the table's rows each sampled row stands for.
    per_row: Vector,
    /// For each slot, how many of the table's rows have its value.
    pub(super) rows: Vector,
    /// For each slot, how many of the sample's rows have its value.
    kept: Vector,
    /// For each slot, 1/π, or 0 if the table lacks its value.
    pub(super) inverse: Vector,
    /// For each slot, (1 − π)/π². Multiplied by the square of the slot's term in a sum, it gives that term's
    /// variance.
    pub(super) spread: Vector,
    /// The estimated number of the key's distinct values, Σ 1/π. A walk starts from the key that has most.
    pub(super) breadth: f64,
}

impl Weights {
    /// Computes the weights of a sample.
    pub fn of(sample: &Sample) -> Self {
        let [mut rows, mut kept, mut inverse, mut spread] = [(); 4].map(|()| vector::filled(0.0));
        let (mut slots, mut per_row) = (Vec::new(), vector::filled(0.0));
        for value in sample.values() {
            let (slot, p) = (usize::from(value.slot), value.probability);
            (rows[slot], kept[slot]) = (value.rows as f32, value.kept.into());
            (inverse[slot], spread[slot]) = (1.0 / p, (1.0 - p) / (p * p));
            slots.resize(slots.len() + usize::from(value.kept), value.slot);
            per_row[slot] = rows[slot] / kept[slot];
        }
        let breadth = inverse.iter().copied().map(f64::from).sum();
        Self { slots, per_row, rows, kept, inverse, spread, breadth }
    }

    /// Returns the estimated number of the key's distinct values in the table.
    pub fn distinct(&self) -> f64 {
        self.breadth
    }

    /// Returns the memory that the weights take, in bytes.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.slots[..]) + 5 * size_of_val(&self.rows[..])
    }
}

/// The rows of a sample that pass the query's quals on its table.
#[derive(Clone, Debug)]
pub struct Filtered {
    pub(super) weights: Rc<Weights>,
    /// The passing rows' indexes in the sample, in rising order. `None` stands for all rows.
    passing: Option<Vec<u16>>,
    /// For each slot, the estimated number of the table's rows that have its value and pass, before `scale`.
    pub(super) counts: Vector,
    /// The factor by which to multiply `counts`, for the table's growth since it was sampled, and for the
    /// selectivity of quals that were not tried on the sample.
    pub(super) scale: f64,
    /// The relative variance that comes of having only some of each value's rows.
    pub(super) row_variance: f64,
    /// The estimated number of passing rows in the whole table.
    rows: Estimate,
    /// The share of the table's rows that is taken to pass, but to be newer than the sample.
    unseen: f32,
    /// A cache for [`Self::present`].
    present: OnceCell<(f64, f64)>,
}

impl Filtered {
    /// Applies the outcome of a table's quals to its sample.
    ///
    /// `passing` has the indexes of the sampled rows that pass, in rising order, or is `None` if all do.
    /// `scale` multiplies the estimates, to allow for the table's growth and for quals that were not tried on
    /// the sample.
    pub fn new(weights: Rc<Weights>, passing: Option<Vec<u16>>, scale: f64) -> Self {
        let Weights { rows, kept, inverse, spread, .. } = &*weights;
        let (mut counts, mut row_variance) = (rows.clone(), 0.0);
        if let Some(passing) = &passing {
            let mut hits = vector::filled(0.0);
            passing
                .iter()
                .for_each(|&row| hits[usize::from(weights.slots[usize::from(row)])] += 1.0);
            counts =
                hits.iter().zip(&weights.per_row).map(|(hits, weight)| hits * weight).collect();
            // The number of a value's sampled rows that pass is hypergeometric. Half a passing row and half a
            // failing row are added, since a few rows that all pass don't prove that the rest do.
            let variance = |((&hits, &kept), (&rows, &weight)): ((&f32, &f32), (&f32, &f32))| {
                let p = (hits + 0.5) / (kept + 1.0);
                hits.min(1.0) * p * (1.0 - p) * (rows - kept) * weight
            };
            let variances: Vector = hits
                .iter()
                .zip(kept)
                .zip(rows.iter().zip(&weights.per_row))
                .map(variance)
                .collect();
            row_variance = vector::weighted_squares(&variances, inverse);
        }
        let total = vector::dot(&counts, inverse);
        let [row_variance, value_variance] =
            [row_variance, vector::weighted_squares(spread, &counts)]
                .map(|it| it / (total * total).max(1.0));
        let rows = Estimate {
            rows: total * scale,
            variance: row_variance + value_variance,
            is_ceiling: total == 0.0,
        };
        Self {
            weights,
            passing,
            counts,
            scale,
            row_variance,
            rows,
            unseen: 0.0,
            present: OnceCell::new(),
        }
    }

    /// Adjusts the estimate for the number of rows that the planner `expected` to pass, which matters in two
    /// cases.
    ///
    /// If only a few sampled rows pass, their number is largely chance, and is weighed against the planner's.
    /// And if the planner expects more rows, they may be among those that have changed since the table was
    /// sampled, which are a share `drift` of it. Such rows' keys are taken to be distributed like the whole
    /// table's.
    #[must_use]
    pub fn allowing_for(mut self, drift: f64, expected: f64) -> Self {
        /// The relative variance of a count of twenty rows.
        const FEW: f64 = 0.05;
        if self.rows.variance > FEW {
            let rows = self.rows.weigh(expected, 0.0);
            (self.scale, self.rows.rows) = (self.scale * rows / self.rows.rows, rows);
        }
        let Weights { rows, inverse, .. } = &*self.weights;
        let all = vector::dot(rows, inverse) * self.scale;
        let unseen = ((expected - self.rows.rows) / all).min(drift);
        if unseen > 0.0 {
            (self.unseen, self.present) = (unseen as f32, OnceCell::new());
            self.counts.iter_mut().zip(rows).for_each(|(count, rows)| *count += rows * self.unseen);
            self.rows.rows += unseen * all;
        }
        self
    }

    /// Replaces the passing rows by the groups that `GROUP BY` or `DISTINCT` makes of them. They are grouped by
    /// the key and by other columns, which together have `others` distinct values. Only a `share` of the groups
    /// is kept, as after `HAVING`.
    ///
    /// A group is not a row of the sample, so the result can't be joined on a second key.
    #[must_use]
    pub fn grouped(mut self, others: f64, share: f64) -> Self {
        let groups = |(&rows, presence): (&f32, f32)| {
            let rows = (f64::from(rows) * self.scale).max(1.0);
            presence * (others * (1.0 - (1.0 - 1.0 / others).powf(rows))) as f32
        };
        self.counts = self.counts.iter().zip(self.presence()).map(groups).collect();
        let Weights { inverse, spread, .. } = &*self.weights;
        let total = vector::dot(&self.counts, inverse);
        let of_values = vector::weighted_squares(spread, &self.counts) / (total * total).max(1.0);
        self.rows =
            Estimate { rows: total * share, variance: self.row_variance + of_values, ..self.rows };
        Self { scale: share, unseen: 0.0, present: OnceCell::new(), ..self }
    }

    /// Returns the same sample with no quals applied, and a scale of 1.
    #[must_use]
    pub fn unfiltered(&self) -> Self {
        Self::new(self.weights.clone(), None, 1.0)
    }

    /// Returns the estimated number of the table's rows that pass.
    pub fn rows(&self) -> Estimate {
        self.rows
    }

    /// Returns how many of the sample's rows pass.
    pub(super) fn held(&self) -> usize {
        self.passing.as_ref().map_or(self.weights.slots.len(), Vec::len)
    }

    /// Returns `counts` as it would be with each passing row multiplied by a factor from each lookup, and the
    /// number of sampled rows whose product is above zero. A lookup holds each sampled row's slot for another
    /// key, and a factor for each of that key's slots.
    pub(super) fn weighted_counts<'a>(
        &self,
        lookups: impl Iterator<Item = (&'a [Slot], &'a [f32])>,
    ) -> (Vector, usize) {
        fn of_rows<T: Copy>(
            all: &[T],
            passing: Option<&[u16]>,
            mut visit: impl FnMut(&mut f32, T),
            factors: &mut [f32],
        ) {
            match passing {
                Some(rows) => factors
                    .iter_mut()
                    .zip(rows)
                    .for_each(|(it, &row)| visit(it, all[usize::from(row)])),
                None => factors.iter_mut().zip(all).for_each(|(it, &value)| visit(it, value)),
            }
        }
        let passing = self.passing.as_deref();
        let mut factors = vec![1.0; self.held()];
        for (slots, numbers) in lookups {
            of_rows(
                slots,
                passing,
                |factor, slot| *factor *= numbers[usize::from(slot)],
                &mut factors,
            );
        }
        let mut sums = vector::filled(0.0);
        of_rows(
            &self.weights.slots,
            passing,
            |factor, slot| sums[usize::from(slot)] += *factor,
            &mut factors,
        );
        vector::multiply(&mut sums, &self.weights.per_row);
        sums.iter_mut().zip(&self.weights.rows).for_each(|(sum, rows)| *sum += rows * self.unseen);
        (sums, factors.iter().filter(|&&factor| factor > 0.0).count())
    }

    /// Returns, for each slot, the probability that any of the table's rows with its value passes.
    ///
    /// A value none of whose sampled rows pass may have other rows that do. Those are taken to pass as often as
    /// a sampled row is the only one of its value to pass (Good, 1953).
    pub(super) fn presence(&self) -> Vector {
        let Weights { rows, kept, .. } = &*self.weights;
        let (mut alone, mut tried) = (0.0, 0.0);
        for slot in (0..vector::LEN).filter(|&slot| rows[slot] > kept[slot]) {
            let hits = (self.counts[slot] / rows[slot] * kept[slot]).round();
            alone += f32::from(hits == 1.0);
            tried += if hits == 0.0 { kept[slot] } else { f32::from(hits == 1.0) };
        }
        let (unseen_rate, scale) = (alone / f32::max(tried, 1.0), self.scale.min(1.0) as f32);
        let presence = |slot: usize| match self.counts[slot] {
            0.0 if rows[slot] == kept[slot] => 0.0,
            0.0 => 1.0 - (1.0 - unseen_rate * scale).powf(rows[slot] - kept[slot]),
            count if scale == 1.0 => count.min(1.0),
            count => 1.0 - (1.0 - scale).powf(count),
        };
        (0..vector::LEN).map(presence).collect()
    }

    /// Returns the mean number of passing rows for a value that has any, and the share of the table's passing
    /// rows that the sample holds.
    pub(super) fn grain(&self) -> (f64, f64) {
        let (values, _) = self.present();
        let total = vector::dot(&self.counts, &self.weights.inverse);
        (total * self.scale / values.max(1.0), (self.held() as f64 / total.max(1.0)).min(1.0))
    }

    /// Returns the mean of 1/π over the sampled values that have passing rows.
    pub(super) fn typical_inverse(&self) -> f64 {
        let (sum, len) = self.present();
        sum / f64::max(len, 1.0)
    }

    /// Returns the sum of 1/π over the sampled values that have passing rows, and the number of those values.
    fn present(&self) -> (f64, f64) {
        *self.present.get_or_init(|| {
            let (mut sum, mut len) = (0.0, 0.0);
            for (&count, &inverse) in self.counts.iter().zip(&self.weights.inverse) {
                if count > 0.0 {
                    (sum, len) = (sum + f64::from(inverse), len + 1.0);
                }
            }
            (sum, len)
        })
    }

    /// Returns the selectivity of the equi-join of two tables, ignoring their quals. The samples must be of one
    /// key group.
    pub(super) fn selectivity(&self, other: &Self) -> f64 {
        let [own, other] = [&*self.weights, &*other.weights];
        let mut rows = own.rows.clone();
        vector::multiply(&mut rows, &own.inverse);
        rows[usize::from(NULL_SLOT)] = 0.0;
        let [own_rows, other_rows] = [own, other].map(|it| vector::dot(&it.rows, &it.inverse));
        vector::dot(&rows, &other.rows) / (own_rows * other_rows).max(1.0)
    }

    /// Returns an upper bound on containment, as [`super::Overlap::containment`] does, but from two samples of
    /// one key group, ignoring their quals. For each table it takes the share of the rows that have a match,
    /// plus a margin for error, and it returns the larger.
    pub fn containment(&self, other: &Self) -> f64 {
        let matched = |own: &Weights, other: &Weights| {
            let shared =
                own.rows.iter().zip(&other.rows).map(|(&own, &other)| own * other.min(1.0));
            let mut shared: Vector = shared.collect();
            shared[usize::from(NULL_SLOT)] = 0.0;
            let all =
                vector::dot(&own.rows, &own.inverse) - f64::from(own.rows[usize::from(NULL_SLOT)]);
            let margin = 2.0 * vector::weighted_squares(&own.spread, &shared).sqrt();
            let unseen = 3.0 * vector::dot(&own.spread, &own.rows)
                / vector::dot(&own.inverse, &own.rows).max(1.0);
            (vector::dot(&shared, &own.inverse) + margin + unseen).max(1.0) / all.max(1.0)
        };
        matched(&self.weights, &other.weights).max(matched(&other.weights, &self.weights)).min(1.0)
    }
}
