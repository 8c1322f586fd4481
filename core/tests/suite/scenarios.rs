//! Families of sets whose intersection is known. `make accuracy` shares this file.

use std::ops::Range;

use hyperbit_core::Sketch;

use crate::simulation::sketch_of;

/// Some sets, given as the regions of their Venn diagram.
pub struct Scenario {
    pub name: &'static str,
    pub sets: usize,
    /// For each region, a number whose bit i says whether it is in set i, and its size.
    pub regions: Vec<(usize, u64)>,
}

impl Scenario {
    /// Each of `people` is in set i with probability `shares[i]`, independently of the other sets.
    pub fn independent(name: &'static str, people: f64, shares: &[f64]) -> Self {
        let size = |region: usize| {
            let share =
                |(i, share): (usize, &f64)| if region >> i & 1 == 1 { *share } else { 1.0 - share };
            (people * shares.iter().enumerate().map(share).product::<f64>()).round() as u64
        };
        let regions = (1..1 << shares.len()).map(|region| (region, size(region))).collect();
        Self { name, sets: shares.len(), regions }
    }

    /// `shared` values are in every set, and set i has `own[i]` more that are in no other.
    pub fn core(name: &'static str, shared: u64, own: &[u64]) -> Self {
        let mut regions: Vec<_> = own.iter().enumerate().map(|(i, &own)| (1 << i, own)).collect();
        regions.push(((1 << own.len()) - 1, shared));
        Self { name, sets: own.len(), regions }
    }

    /// Each step keeps the share `kept` of the step before, and `direct` people join it afresh.
    pub fn funnel(name: &'static str, steps: usize, first: f64, kept: f64, direct: f64) -> Self {
        let mut regions = Vec::new();
        for start in 0..steps {
            let joined = if start == 0 { first } else { direct };
            for end in start..steps {
                let leaving = if end + 1 < steps { 1.0 - kept } else { 1.0 };
                let size = joined * kept.powi((end - start) as i32) * leaving;
                regions.push(((2 << end) - (1 << start), size.round() as u64));
            }
        }
        Self { name, sets: steps, regions }
    }

    /// The number of values in all the sets.
    pub fn truth(&self) -> u64 {
        let all = (1 << self.sets) - 1;
        self.regions.iter().filter(|(region, _)| *region == all).map(|(_, size)| size).sum()
    }

    /// Each set's sketch in one trial.
    pub fn sketches(&self, p: u8, trial: u64) -> Vec<Sketch> {
        self.summaries(sketch_of(p, trial, 0..0), |values| sketch_of(p, trial, values), unite)
    }

    /// Each set's summary, from `empty` and the summary that `build` makes of each region's values.
    pub fn summaries<T: Clone>(
        &self,
        empty: T,
        build: impl Fn(Range<u64>) -> T,
        unite: impl Fn(&mut T, &T),
    ) -> Vec<T> {
        let (mut sets, mut start) = (vec![empty; self.sets], 0);
        for &(region, size) in &self.regions {
            let part = build(start..start + size);
            (0..self.sets)
                .filter(|i| region >> i & 1 == 1)
                .for_each(|i| unite(&mut sets[i], &part));
            start += size;
        }
        sets
    }
}

fn unite(sketch: &mut Sketch, other: &Sketch) {
    sketch.union(other).expect("there is one hash scheme");
}

/// The intersection from the cardinalities of all unions, kept between zero and the smallest set.
pub fn inclusion_exclusion(sketches: &[Sketch]) -> f64 {
    let mut terms = vec![(Sketch::with_shape(sketches[0].shape()), -1.0)];
    for sketch in sketches {
        let mut more = terms.clone();
        for (union, sign) in &mut more {
            unite(union, sketch);
            *sign = -*sign;
        }
        terms.extend(more);
    }
    let sum: f64 = terms.iter().map(|(union, sign)| sign * union.summary().estimate()).sum();
    sketches.iter().map(|sketch| sketch.summary().estimate()).fold(sum.max(0.0), f64::min)
}
