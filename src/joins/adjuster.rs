//! Making the inputs of a join's cost agree with our estimate of its rows.
//!
//! PostgreSQL derives a hash or merge join's matches from its clauses' selectivities, and assumes that every
//! index look-up of a nested loop finds the mean number of rows. If the outer rows have the most frequent keys,
//! such a loop can cost a thousand times more than it seems to.

use std::cell::RefCell;

use foldhash::HashMap;

use pg::planner::{Adjustments, Clause, Join, ParameterizedPath, Rel, Selectivity};

/// An estimate within this factor of ours is left alone: correcting it would not repay the planning time.
const TOLERANCE: f64 = 1.5;

/// The lowest factor by which a parameterized path's run cost is scaled, however few rows it is thought to
/// find.
const LEAST_FACTOR: f64 = 0.1;

fn is_off(factor: f64) -> bool {
    factor.is_finite() && !(1.0 / TOLERANCE..=TOLERANCE).contains(&factor)
}

/// What samples can tell about a nested loop's look-ups, where the inner side of the join is a table.
pub trait Lookups<'p> {
    /// Returns the fraction of the rows found by look-ups in `join.sides[side]` that pass that table's quals.
    fn passing(&self, join: &Join<'p>, side: usize) -> Option<f64>;

    /// Returns the rows that a parameterized path yields for each row of the relations that supply its
    /// parameters.
    fn fanout(&self, path: &ParameterizedPath<'p>, table: Rel<'p>) -> Option<f64>;

    /// Returns an upper bound on the number of distinct keys looked up in `join.sides[side]`, if the key is
    /// composite.
    fn keys(&self, join: &Join<'p>, side: usize) -> Option<f64>;
}

/// Our selectivities for a join's clauses.
#[derive(Clone, Copy)]
struct JoinSelectivities {
    /// The number of join clauses.
    clauses: usize,
    /// The fraction of all pairs of rows that pass every clause.
    pairs: f64,
    /// The fraction of all pairs of rows that pass the equality clauses.
    matching: f64,
}

/// Works out the clause selectivities and parameterized paths that agree with our estimate of a join's rows.
#[derive(Default)]
pub struct Adjuster<'p> {
    /// Caches PostgreSQL's estimate of the rows that one look-up by these clauses finds, which is slow to
    /// compute.
    assumed: RefCell<HashMap<Vec<Clause<'p>>, f64>>,
}

impl<'p> Adjuster<'p> {
    /// Returns the adjustments under which a join is costed as if its clauses together had the selectivity
    /// `truth`.
    pub fn adjustments_for(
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
        let selectivities = JoinSelectivities {
            clauses: clauses.len(),
            pairs: truth.pairs,
            matching: (truth.pairs / by_others).min(1.0),
        };
        for side in 0..2 {
            let paths = join.parameterized_paths(side);
            // `estimate_num_groups` usually clamps a composite key's distinct values to a tenth of the rows, so
            // PostgreSQL expects nine look-ups in ten to hit a Memoize cache.
            let repeats = |keys: f64| join.sides[1 - side].rows() / keys;
            adjustments.has_no_repeats |= !paths.is_empty()
                && lookups.keys(join, side).is_some_and(|it| repeats(it) < TOLERANCE);
            let adjust = |path| self.adjust(path, join, side, selectivities, lookups);
            adjustments.paths.extend(paths.into_iter().filter_map(adjust));
        }
        adjustments
    }

    /// Returns a parameterized path with corrected rows and cost factor, or `None` if PostgreSQL's are near
    /// enough.
    fn adjust(
        &self,
        mut path: ParameterizedPath<'p>,
        join: &Join<'p>,
        side: usize,
        JoinSelectivities { clauses, pairs, matching }: JoinSelectivities,
        lookups: &impl Lookups<'p>,
    ) -> Option<ParameterizedPath<'p>> {
        let rel = join.sides[side];
        // Clauses other than equalities are tested after a row has been fetched, so they save no work.
        let keys: Vec<_> =
            path.clauses.iter().copied().filter(|it| it.equality().is_some()).collect();
        let assume = || (rel.tuples() * Clause::selectivity(&keys, rel)).max(1.0);
        let assumed = *self.assumed.borrow_mut().entry(keys.clone()).or_insert_with(assume);
        // Unless the table's quals are correlated with the key, a look-up fetches rows in proportion to those
        // that it returns.
        let (given, independent) = (pairs * rel.rows(), matching * rel.tuples());
        let is_by_all = path.clauses.len() >= clauses;
        if is_off(independent / assumed) && (independent > assumed || is_by_all) {
            let passing =
                if rel.quals().is_empty() { Some(1.0) } else { lookups.passing(join, side) };
            let found =
                passing.map_or(independent.max(assumed), |share| matching * rel.rows() / share);
            path.cost_factor = (found / assumed).max(if is_by_all { LEAST_FACTOR } else { 1.0 });
        }
        let mut rows = given.max(1.0);
        if !is_by_all {
            // The path applies only some of the join clauses. It returns as many rows as a join on just those
            // clauses, and no fewer than a join on all of them.
            let alone = lookups.fanout(&path, rel).unwrap_or(0.0).max(path.rows);
            path.cost_factor = path.cost_factor.max(alone / path.rows);
            rows = rows.max(alone);
        }
        let is_wrong = is_off(rows / path.rows) || is_off(path.cost_factor);
        path.rows = rows;
        is_wrong.then_some(path)
    }
}

/// Returns new selectivities for a join's equality clauses, scaled so that all its clauses together have the
/// selectivity `truth`. Returns none if PostgreSQL's selectivities are near enough.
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
