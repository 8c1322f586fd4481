//! Making the figures that a join's costs rest on agree with its rows.
//!
//! PostgreSQL counts a hash or merge join's matches by its clauses' selectivities, and takes every
//! index look-up of a nested loop to find the mean number of rows. If the outer rows have the most
//! frequent keys, such a loop can be a thousand times dearer than it seems.

use std::cell::RefCell;

use foldhash::HashMap;

use pg::planner::{Adjustments, Clause, Join, ParameterizedPath, Rel, Selectivity};

/// A figure within this factor of the truth changes no choice that is worth the time to correct it.
const TOLERANCE: f64 = 1.5;

/// However little look-ups are thought to find, their cost is cut to no less than this share.
const LEAST_FACTOR: f64 = 0.1;

fn is_off(factor: f64) -> bool {
    factor.is_finite() && !(1.0 / TOLERANCE..=TOLERANCE).contains(&factor)
}

/// What samples may know of the look-ups in a side of a join that is a table.
pub trait Lookups<'p> {
    /// The share of the rows that they find which pass the table's filters.
    fn passing(&self, join: &Join<'p>, side: usize) -> Option<f64>;

    /// The rows that one gives for each row of the tables that its parameters come from.
    fn fanout(&self, probe: &ParameterizedPath<'p>, table: Rel<'p>) -> Option<f64>;

    /// At most how many different keys they are for, if the key is composite.
    fn keys(&self, join: &Join<'p>, side: usize) -> Option<f64>;
}

/// What a join's clauses let through.
#[derive(Clone, Copy)]
struct Shares {
    /// How many clauses there are.
    clauses: usize,
    /// The share of all pairs that pass every clause, and the share that pass the equalities.
    pairs: f64,
    matching: f64,
}

#[derive(Default)]
pub struct Adjuster<'p> {
    /// The rows that PostgreSQL believes a look-up by some clauses to find, which is slow to work out.
    assumed: RefCell<HashMap<Vec<Clause<'p>>, f64>>,
}

impl<'p> Adjuster<'p> {
    /// `truth` is what all the join's conditions let through.
    pub fn agreeing(
        &self,
        join: &Join<'p>,
        truth: Selectivity,
        lookups: &impl Lookups<'p>,
    ) -> Adjustments<'p> {
        let (clauses, _) = join.clauses();
        let mut adjustments =
            Adjustments { clauses: equalities(join, &clauses, truth), ..Default::default() };
        let others: Vec<_> = clauses.iter().copied().filter(|it| it.equality().is_none()).collect();
        let by_others = join.selectivity(&others).pairs;
        let shares = Shares {
            clauses: clauses.len(),
            pairs: truth.pairs,
            matching: (truth.pairs / by_others).min(1.0),
        };
        for side in 0..2 {
            let probes = join.parameterized_paths(side);
            // PostgreSQL believes a composite key to have at most a tenth as many values as rows, and so
            // expects nine look-ups in ten to come from a cache.
            let repeats = |keys: f64| join.sides[1 - side].rows() / keys;
            adjustments.has_no_repeats |= !probes.is_empty()
                && lookups.keys(join, side).is_some_and(|it| repeats(it) < TOLERANCE);
            let adjust = |probe| self.adjust(probe, join, side, shares, lookups);
            adjustments.paths.extend(probes.into_iter().filter_map(adjust));
        }
        adjustments
    }

    fn adjust(
        &self,
        mut probe: ParameterizedPath<'p>,
        join: &Join<'p>,
        side: usize,
        Shares { clauses, pairs, matching }: Shares,
        lookups: &impl Lookups<'p>,
    ) -> Option<ParameterizedPath<'p>> {
        let rel = join.sides[side];
        // Other conditions are tested after a row has been fetched, so they save no work.
        let keys: Vec<_> =
            probe.clauses.iter().copied().filter(|it| it.equality().is_some()).collect();
        let assume = || (rel.tuples() * Clause::selectivity(&keys, rel)).max(1.0);
        let assumed = *self.assumed.borrow_mut().entry(keys.clone()).or_insert_with(assume);
        // Unless the filters go together with the key, a look-up finds more as it gives more.
        let (given, independent) = (pairs * rel.rows(), matching * rel.tuples());
        let is_by_all = probe.clauses.len() >= clauses;
        if is_off(independent / assumed) && (independent > assumed || is_by_all) {
            let passing =
                if rel.quals().is_empty() { Some(1.0) } else { lookups.passing(join, side) };
            let found =
                passing.map_or(independent.max(assumed), |share| matching * rel.rows() / share);
            probe.cost_factor = (found / assumed).max(if is_by_all { LEAST_FACTOR } else { 1.0 });
        }
        let mut rows = given.max(1.0);
        if !is_by_all {
            // It gives what the join by those conditions alone does, and no less than by all of them.
            let alone = lookups.fanout(&probe, rel).unwrap_or(0.0).max(probe.rows);
            probe.cost_factor = probe.cost_factor.max(alone / probe.rows);
            rows = rows.max(alone);
        }
        let is_wrong = is_off(rows / probe.rows) || is_off(probe.cost_factor);
        probe.rows = rows;
        is_wrong.then_some(probe)
    }
}

/// Selectivities for a join's equalities, with which all its clauses come to the `truth`.
fn equalities<'p>(
    join: &Join<'p>,
    clauses: &[Clause<'p>],
    truth: Selectivity,
) -> Vec<(Clause<'p>, Selectivity)> {
    let believed = join.selectivity(clauses);
    let factors = [truth.pairs / believed.pairs, truth.matched / believed.matched];
    if !factors.into_iter().any(is_off) || !factors.iter().all(|it| it.is_finite()) {
        return Vec::new();
    }
    let equalities: Vec<_> = clauses.iter().copied().filter(|it| it.equality().is_some()).collect();
    let [of_pairs, of_matched] = factors.map(|factor| factor.powf(1.0 / equalities.len() as f64));
    let adjust = |clause| {
        let Selectivity { pairs, matched } = join.selectivity(&[clause]);
        (clause, Selectivity { pairs: pairs * of_pairs, matched: matched * of_matched })
    };
    equalities.into_iter().map(adjust).collect()
}
