//! Estimating one join of two relations from samples.
//!
//! The model covers only sampled tables and equalities of their keys. A relation's *rest* is the factor by
//! which its rows differ from the model's: it stands for the rows of tables without a sample, and for the
//! selectivity of other join clauses.

use hyperbit_core::join::{Estimate, Gate, GateKind, Tables};

use super::evidence::JoinEvidence;
use pg::backend::check_stack_depth;
use pg::nodes::{Expr, ExprKind};
use pg::planner::{Clause, Join, JoinKind, Rel, Selectivity};

/// The samples' estimate for one join.
pub struct SampledJoin {
    pub rows: Estimate,
    /// Whether nothing in the estimate is left to PostgreSQL's selectivities.
    pub is_modelled: bool,
    /// The factor of `rows` that the model doesn't account for, if it is known.
    pub rest: Option<f64>,
    /// For an outer, semi- or anti-join, the selectivity of all its join clauses together.
    pub matches: Option<Selectivity>,
}

fn scaled(estimate: Estimate, factor: f64) -> Estimate {
    estimate.times(Estimate::exact(factor))
}

/// Whether a qual is sure to be true for a row in which all the columns of `side` are NULL.
fn holds_for_nulls(qual: Expr, side: Rel) -> bool {
    check_stack_depth();
    match qual.kind() {
        ExprKind::NullTest { value, wants_null } => {
            wants_null && value.var().is_some_and(|var| side.relids().contains(var.varno))
        }
        ExprKind::Or(parts) => parts.into_iter().any(|part| holds_for_nulls(part, side)),
        ExprKind::And(parts) => parts.into_iter().all(|part| holds_for_nulls(part, side)),
        _ => false,
    }
}

impl<'p> JoinEvidence<'p> {
    /// Estimates a join from samples. Returns `None` if they don't connect its two sides, or can't model it.
    pub(super) fn sampled(&self, join: &Join<'p>) -> Option<SampledJoin> {
        // Tables that the model left out of a side are counted in that side's rest, so they must stay out here.
        let sides = join.sides.map(|side| self.tables(side));
        let gates = [self.gates(sides[0])?, self.gates(sides[1])?];
        let [a, b] = [0, 1].map(|i| self.model.linked(sides[i], &gates[i]));
        if !self.model.bridges(a, b) {
            return None;
        }
        let (mut others, later) = join.clauses();
        others.retain(|&clause| !self.is_modelled(clause, a, b));
        let is_modelled = [a, b] == sides
            && others.is_empty()
            && later.iter().all(|it| it.is_null_test())
            && join.sides.iter().all(|&side| self.is_wholly_modelled(side));
        let others = join.selectivity(&others);
        let rests = [self.rest(join.sides[0])?, self.rest(join.sides[1])?];
        let (rest, gates) = (rests[0] * rests[1] * others.pairs, gates.concat());
        let pairs = || self.model.rows(a | b, &gates).map(|it| scaled(it, rest));
        if join.kind() == JoinKind::Inner {
            return Some(SampledJoin {
                rows: pairs()?,
                is_modelled,
                rest: ([a, b] == sides).then_some(rest),
                matches: None,
            });
        }

        // Estimates the rows of one side that have a match in the other (`Semi`), or that have none (`Anti`).
        let through = |side: usize, kind| {
            let gate = Gate { tables: [b, a][side], kind };
            self.model
                .rows(a | b, &[&gates[..], &[gate]].concat())
                .map(|it| scaled(it, rests[side]))
        };
        let share = |side: usize| others.matched * rests[1 - side].min(1.0);
        let matched = || through(0, GateKind::Semi).map(|it| scaled(it, share(0)));
        let unmatched = |side: usize| match (through(side, GateKind::Anti)?, 1.0 - share(side)) {
            (unmatched, 0.0) => Some(unmatched),
            (unmatched, refused) => {
                Some(unmatched.plus(scaled(through(side, GateKind::Semi)?, refused)))
            }
        };
        let pairs = pairs()?;
        // Some quals that are applied after an outer join, such as IS NULL, pass every null-extended row.
        let passing = |nulled: Option<Rel>| {
            let is_sure = |it: &Clause| nulled.is_some_and(|side| holds_for_nulls(it.expr(), side));
            let tests: Vec<_> = later.iter().copied().filter(|it| !is_sure(it)).collect();
            join.selectivity(&tests).matched
        };
        let [left_rows, right_rows] = join.sides.map(Rel::rows);
        // A side may have kept PostgreSQL's estimate because ours was close. That estimate must still bound the
        // join.
        let within =
            |it: Estimate, least, most| Estimate { rows: it.rows.clamp(least, most), ..it };
        let rows = match join.kind() {
            JoinKind::Semi => within(matched()?, 0.0, left_rows),
            JoinKind::Anti => scaled(within(unmatched(0)?, 0.0, left_rows), passing(None)),
            kind => {
                let mut rows = scaled(pairs, passing(None));
                for side in 0..if kind == JoinKind::Full { 2 } else { 1 } {
                    rows = rows.plus(scaled(unmatched(side)?, passing(Some(join.sides[1 - side]))));
                }
                within(rows, left_rows * passing(None), f64::INFINITY)
            }
        };
        let pairs = pairs.rows / (left_rows * right_rows);
        let is_test = matches!(join.kind(), JoinKind::Semi | JoinKind::Anti);
        let matches = Selectivity {
            pairs,
            matched: if is_test { matched()?.rows / left_rows } else { pairs },
        };
        Some(SampledJoin { rows, is_modelled, rest: None, matches: Some(matches) })
    }

    /// Returns a prior for an inner join's rows from the join selectivity of the unfiltered samples, or else
    /// `prior`.
    ///
    /// Even if quals leave too few sampled rows to estimate a join, the samples still show how the keys join
    /// without the quals. That matters most for a composite key, whose join PostgreSQL may underestimate badly.
    pub(super) fn better_prior(&self, join: &Join<'p>, prior: f64) -> f64 {
        let [a, b] = join.sides.map(|side| self.tables(side));
        let Some((link, share)) =
            self.model.selectivity(a, b).filter(|_| join.kind() == JoinKind::Inner)
        else {
            return prior;
        };
        let mut others = join.clauses().0;
        others.retain(|&it| {
            self.classes.of_clause(&self.numbering, it).is_none_or(|it| !link.classes.contains(&it))
        });
        let rows =
            join.sides[0].rows() * join.sides[1].rows() * share * join.selectivity(&others).pairs;
        let is_narrowed = link.classes.iter().any(|&class| self.classes.0[class].is_constant);
        if is_narrowed { prior } else { rows.max(1.0) }
    }

    /// Returns the outer, semi- and anti-joins that have been performed within a set of tables. Returns `None`
    /// if one is a full join, since samples can't estimate a join that has a full join inside it.
    pub(super) fn gates(&self, tables: Tables) -> Option<Vec<Gate>> {
        let mut gates = Vec::new();
        for join in self.numbering.planner.special_joins() {
            let ([left, right], inside) = (
                join.min_sides().map(|it| self.numbering.tables_of(it)),
                self.numbering.tables_of(join.syn_righthand()) & tables,
            );
            let kind = match join.kind() {
                // A semi-join's right side can be unique-ified, and then joined to any relation.
                JoinKind::Semi if inside != 0 && inside != tables && right & !tables == 0 => {
                    GateKind::Semi
                }
                _ if left == 0 || right == 0 || (left | right) & !tables != 0 => continue,
                JoinKind::Left => GateKind::Left,
                JoinKind::Anti => GateKind::Anti,
                _ => return None,
            };
            gates.push(Gate { tables: inside, kind });
        }
        Some(gates)
    }

    /// Returns the factor of a side's rows that the model doesn't account for: the rows of tables without a
    /// sample, and the selectivity of clauses other than equalities.
    fn rest(&self, side: Rel) -> Option<f64> {
        self.known_rest(side).or_else(|| {
            let tables = self.tables(side);
            let modelled = self.model.rows(tables, &self.gates(tables)?)?;
            (!modelled.is_ceiling).then(|| side.rows() / modelled.rows.max(1.0))
        })
    }

    fn is_wholly_modelled(&self, side: Rel) -> bool {
        match side.is_base() {
            true => self.model.sampled() & self.tables(side) != 0,
            false => {
                self.join_sizes.borrow().get(&self.join_id(side)).is_some_and(|it| it.is_modelled)
            }
        }
    }

    fn known_rest(&self, side: Rel) -> Option<f64> {
        let tables = self.tables(side);
        if tables.is_power_of_two() {
            return Some(if self.model.sampled() & tables != 0 { 1.0 } else { side.rows() });
        }
        self.join_sizes.borrow().get(&self.join_id(side))?.rest
    }

    /// Returns the factor that the model doesn't account for, in a join that the budget leaves to PostgreSQL.
    /// If the factor were derived from that join's rows instead, it would take in PostgreSQL's error and pass
    /// it on to the final join.
    pub(super) fn rest_over_budget(&self, join: &Join<'p>) -> Option<f64> {
        let [a, b] = join.sides.map(|side| self.tables(side));
        let rests = self.known_rest(join.sides[0])? * self.known_rest(join.sides[1])?;
        if !self.model.bridges(a, b) || !self.gates(a | b)?.is_empty() {
            return None;
        }
        let mut others = join.clauses().0;
        others.retain(|&clause| !self.is_modelled(clause, a, b));
        Some(if others.is_empty() { rests } else { rests * join.selectivity(&others).pairs })
    }

    fn is_modelled(&self, clause: Clause, a: Tables, b: Tables) -> bool {
        let class = self.classes.of_clause(&self.numbering, clause);
        class.is_some_and(|class| self.model.covers(class, a, b))
    }
}
