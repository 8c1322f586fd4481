//! Making the figures that a join's costs rest on agree with its rows.
//!
//! PostgreSQL counts a hash or merge join's matches by its clauses' selectivities, and takes every
//! index look-up of a nested loop to find the mean number of rows. If the outer rows have the most
//! frequent keys, such a loop can be a thousand times dearer than it seems.

use std::cell::RefCell;

use foldhash::HashMap;

use crate::pg::planner::{Adjustments, Clause, Join, Selectivity};

/// A figure within this factor of the truth changes no choice that is worth the time to correct it.
const TOLERANCE: f64 = 1.5;

fn is_off(factor: f64) -> bool {
    !(1.0 / TOLERANCE..=TOLERANCE).contains(&factor)
}

#[derive(Default)]
pub struct Costs {
    /// The rows that PostgreSQL believes a look-up by some clauses to find, which is slow to work out.
    assumed: RefCell<HashMap<Vec<Clause>, f64>>,
}

impl Costs {
    /// `truth` is what all the join's conditions let through. Given a side that is a filtered table,
    /// `passing` may know what share of the rows that a look-up finds there pass the filters.
    pub fn agreeing(
        &self,
        join: &Join,
        truth: Selectivity,
        passing: impl Fn(usize) -> Option<f64>,
    ) -> Adjustments {
        let mut adjustments = Adjustments::default();
        let (clauses, _) = join.clauses();
        let equalities: Vec<_> =
            clauses.iter().copied().filter(|it| it.equality().is_some()).collect();
        let believed = join.selectivity(&clauses);
        let factors = [truth.pairs / believed.pairs, truth.matched / believed.matched];
        if equalities.is_empty()
            || !factors.iter().all(|it| it.is_finite())
            || !factors.into_iter().any(is_off)
        {
            return adjustments;
        }
        let [of_pairs, of_matched] =
            factors.map(|factor| factor.powf(1.0 / equalities.len() as f64));
        for &clause in &equalities {
            let Selectivity { pairs, matched } = join.selectivity(&[clause]);
            adjustments.clauses.push((
                clause,
                Selectivity { pairs: pairs * of_pairs, matched: matched * of_matched },
            ));
        }

        for (side, rel) in join.sides.into_iter().enumerate() {
            let given = truth.pairs * rel.rows();
            let mut found = None;
            for mut probe in join.probes(side) {
                let assume = || (rel.tuples() * Clause::selectivity(&probe.clauses, rel)).max(1.0);
                let assumed =
                    *self.assumed.borrow_mut().entry(probe.clauses.clone()).or_insert_with(assume);
                // Unless the filters go together with the key, a look-up finds more as it gives more.
                let independent = truth.pairs * rel.tuples();
                if independent > TOLERANCE * assumed {
                    let share = || (!rel.filters().is_empty()).then(|| passing(side)).flatten();
                    let found = *found
                        .get_or_insert_with(|| share().map_or(independent, |share| given / share));
                    probe.cost_factor = (found / assumed).max(1.0);
                }
                // A look-up by only some of the conditions finds at least as much as one by all.
                let is_partial = probe.clauses.len() < clauses.len();
                probe.rows = if is_partial { given.max(probe.rows) } else { given };
                adjustments.probes.push(probe);
            }
        }
        adjustments
    }
}
