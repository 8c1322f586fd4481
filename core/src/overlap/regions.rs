//! A model of several sets: how many values lie in each region of their Venn diagram.
//!
//! A region is named by the subset of the sets that its values are in. Each region's values hit
//! each bit independently, so the regions' sizes give the probability of every pattern.

use super::patterns::{Level, Sum, over_subsets, over_supersets};

/// The number of values in each region, indexed by subset. The first set is the smallest, and the last is the
/// largest.
#[derive(Clone, Debug)]
pub(super) struct Regions(Vec<f64>);

impl Regions {
    /// Fits the regions' sizes to the observed patterns, for sets of about these `sizes`. The result only
    /// weights the levels and sizes the interval, so a fixed number of steps toward the maximum likelihood is
    /// enough.
    pub(super) fn fit(sizes: &[f64], levels: &[Level]) -> Self {
        let regions_in_a_set = f64::from(1 << (sizes.len() - 1));
        let start = (0..1usize << sizes.len()).map(|region| {
            sizes.get(region.trailing_zeros() as usize).map_or(0.0, |size| size / regions_in_a_set)
        });
        let mut regions = Self(start.collect());
        for _ in 0..40 {
            regions.improve(levels);
        }
        regions
    }

    /// Takes one step of the fit. A larger region makes the patterns that contain it more likely, and all
    /// others less so. Each region is scaled toward the size at which the two effects cancel.
    fn improve(&mut self, levels: &[Level]) {
        let reach = self.reach();
        let (mut gain, mut loss) = (vec![0.0; self.0.len()], vec![0.0; self.0.len()]);
        for level in levels {
            let within = within(&reach, level.rate);
            let exactly = over_subsets(Sum::Alternating, within.clone());
            // Rounding can turn a tiny probability into zero, hence the lower limit.
            let surprise = (0..self.0.len())
                .map(|i| level.counts[i] / exactly[i].max(within[i] * 1e-13).max(1e-200));
            let mut slope = over_supersets(Sum::Alternating, surprise.collect());
            slope.iter_mut().zip(&within).for_each(|(slope, within)| *slope *= within);
            let slope = over_supersets(Sum::Plain, slope);
            let containing = over_supersets(Sum::Plain, level.counts.clone());
            for region in 1..self.0.len() {
                gain[region] += level.rate * (slope[region] - containing[region]);
                loss[region] += level.rate * (level.trials - containing[region]);
            }
        }
        for region in (1..self.0.len()).filter(|&region| loss[region] > 0.0) {
            // A whole step would overshoot.
            self.0[region] *= (gain[region] / loss[region]).clamp(0.01, 100.0).sqrt();
        }
    }

    /// Returns a copy of the regions, changed so that the first set has `size` values and `shared` of them are
    /// in all the sets.
    pub(super) fn supposing(&self, size: f64, shared: f64) -> Self {
        let mut regions = self.0.clone();
        let (all, largest) = (regions.len() - 1, regions.len() / 2);
        let unshared = || (1..all).step_by(2);
        let (fitted, wanted) = (unshared().map(|i| regions[i]).sum::<f64>(), size - shared);
        if wanted < fitted {
            unshared().for_each(|i| regions[i] *= wanted / fitted);
        } else {
            // The values that are hardest to notice are those missing only from the largest set.
            regions[all - largest] += wanted - fitted;
            regions[largest] += wanted - fitted;
        }
        regions[all] = shared;
        Self(regions)
    }

    /// Returns, for each subset of the sets, the number of values in the union of the sets outside it.
    pub(super) fn reach(&self) -> Vec<f64> {
        let inside = over_subsets(Sum::Plain, self.0.clone());
        inside.iter().map(|values| inside[inside.len() - 1] - values).collect()
    }
}

/// Returns, for each subset, the probability that no sketch outside it has a given bit set. `reach` comes from
/// [`Regions::reach`], and `rate` is the probability that one value hits the bit.
pub(super) fn within(reach: &[f64], rate: f64) -> Vec<f64> {
    reach.iter().map(|values| (-values * rate).exp()).collect()
}
