//! Estimating the rows of each join relation as the join search reaches it.
//!
//! The prior is PostgreSQL's estimate, computed from the inputs' rows and bounded by the overlap that sketches
//! show. Where samples can join the two inputs, their estimate is weighed against the prior.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use hyperbit_core::join::{Model, Source, Tables, each};

use super::adjuster::{Adjuster, Lookups};
use super::budget::{Budget, MICROSECOND, Work};
use super::classes::Classes;
use super::evidence::{JoinEvidence, JoinSize, is_close};
use super::links::Samples;
use super::overlaps;
use super::tables::RelNumbering;
use crate::error::Result;
use crate::statistics::cache;
use crate::statistics::store::catalog::Catalog;
use pg::backend::error::try_in_subtransaction;
use pg::backend::transaction;
use pg::planner::search::Estimator;
use pg::planner::{
    Adjustments, Join, JoinKind, ParameterizedPath, Planner, Rel, Selectivity, explain,
};

/// The work of preparing one table. Like the constants below, it leaves out the work that `Model` counts.
const TABLE: Work = 5 * MICROSECOND;
/// The work of estimating one join's rows.
const ESTIMATE_JOIN: Work = 10 * MICROSECOND;
/// The work of adjusting a join's costs for one pair of inputs.
const ADJUST: Work = 4 * MICROSECOND;
/// The work that each join clause adds to estimating a join's rows.
const CLAUSE: Work = MICROSECOND / 2;

/// Gathers the evidence for a join search over `rels`. Returns `None` if the search is left to PostgreSQL, as
/// when fewer than two tables have our statistics, the join is trivial, or an error is raised on the way.
pub fn begin<'p>(planner: Planner<'p>, rels: &[Rel<'p>]) -> Option<JoinEvidence<'p>> {
    let (catalog, numbering) = (cache::catalog()?, RelNumbering::of(planner, rels)?);
    let tables = numbering.sources().filter_map(Rel::table);
    if tables.filter(|&(table, _)| cache::has_statistics(catalog, table)).count() < 2 {
        return None;
    }
    let budget = Budget::of(planner);
    budget.earn_for_tables(rels.iter().filter(|rel| rel.is_base()).count());
    if numbering.is_tiny() || !budget.try_spend(TABLE * numbering.rels.len()) {
        return None;
    }
    let classes = Classes::of(&numbering);
    if classes.is_lookup(&numbering) || transaction::is_in_parallel_mode() {
        return None;
    }
    // The query itself might never pass the sampled rows to its functions, so an error here must not fail it,
    // and is caught in a subtransaction. A standby does without: it has no samples, and there a recovery
    // conflict terminates a session that is in a subtransaction.
    let work = || gather_evidence(catalog, numbering, classes, budget);
    let outcome =
        if transaction::recovery_in_progress() { work() } else { try_in_subtransaction(work) };
    outcome.ok()
}

/// Gathers the evidence from samples and sketches, without changing any planner state.
fn gather_evidence<'p>(
    catalog: Catalog,
    numbering: RelNumbering<'p>,
    classes: Classes<'p>,
    budget: Rc<Budget>,
) -> Result<JoinEvidence<'p>> {
    let (samples, links) = Samples::find(catalog, &numbering, &classes, &budget);
    let mut bounded: Vec<_> = classes.0.iter().map(|it| it.to_class(&numbering)).collect();
    for (class_index, class) in bounded.iter_mut().enumerate() {
        overlaps::bound(catalog, &numbering, &classes, class_index, class, &budget)?;
        // Samples show the overlap too, which matters when the class includes a table that has no sample.
        let partial = |it: &hyperbit_core::join::Link| {
            it.classes == [class_index] && it.tables != classes.0[class_index].tables()
        };
        for (i, link) in links.iter().enumerate().filter(|(_, link)| partial(link)) {
            for (a, b) in each(link.tables)
                .flat_map(|a| each(link.tables >> a >> 1 << a << 1).map(move |b| (a, b)))
            {
                if !budget.try_spend(10 * MICROSECOND) {
                    break;
                }
                let containment = samples.filtered(a, i).containment(&samples.filtered(b, i));
                class.bound(
                    [a, b],
                    containment + samples.new_rows(a).reach + samples.new_rows(b).reach,
                );
            }
        }
    }
    Ok(JoinEvidence {
        has_counts: overlaps::has_counts(catalog, &numbering, &classes),
        numbering,
        classes,
        model: Model::new(samples, links, bounded),
        join_sizes: RefCell::default(),
        adjuster: Adjuster::default(),
        budget,
        charged_work: Cell::new(0),
        standard_rows: RefCell::default(),
        changed: RefCell::default(),
        measured: OnceCell::new(),
    })
}

/// Returns a lower bound on the work that PostgreSQL spends on a join's paths. It tries each outer path with a
/// few inner paths, and with the sort order of each clause.
pub fn standard_work(join: &Join) -> Work {
    let [outer, inner] = join.sides.map(Rel::path_count);
    250 * outer * inner.min(3) * join.clause_count().clamp(1, 3)
}

impl<'p> Estimator<'p> for JoinEvidence<'p> {
    fn rows(&self, join: &Join<'p>) -> f64 {
        self.budget.earn(standard_work(join));
        let known = self.join_sizes.borrow().get(&self.join_id(join.rel)).copied();
        let sized = known.unwrap_or_else(|| {
            let sized = self.size(join);
            self.join_sizes.borrow_mut().insert(self.join_id(join.rel), sized);
            sized
        });
        sized.rows.unwrap_or(join.rel.rows())
    }

    fn adjust(&self, join: &Join<'p>) -> Adjustments<'p> {
        let sized =
            self.join_sizes.borrow().get(&self.join_id(join.rel)).copied().unwrap_or_default();
        let (Some(rows), tables) = (sized.rows, self.tables(join.rel)) else {
            return Adjustments::default();
        };
        // Parameterized paths are adjusted whatever the budget says. One that wrongly looks cheap can ruin a
        // plan, and PostgreSQL spends more on each than we do.
        let is_wanted = if join.sides.iter().any(|side| side.has_parameterized_paths()) {
            self.budget.spend(ADJUST);
            true
        } else {
            self.changed.borrow().iter().any(|it| it & !tables == 0)
                && self.settled_budget().try_spend(ADJUST)
        };
        match (join.kind(), sized.matches) {
            _ if !is_wanted => Adjustments::default(),
            (JoinKind::Inner, _) => self.agreeing(join, rows),
            (_, Some((left, matches))) if left == self.tables(join.sides[0]) => {
                self.adjuster.adjustments_for(join, matches, self)
            }
            _ => self.bounded(join),
        }
    }
}

impl<'p> JoinEvidence<'p> {
    fn size(&self, join: &Join<'p>) -> JoinSize {
        // The rest of the plan is built on the final join's rows, so that join is estimated whatever the budget
        // says.
        let is_last = self.tables(join.rel).count_ones() as usize == self.numbering.rels.len();
        if !self.has_estimates() {
            return JoinSize::default();
        } else if self.settled_budget().is_spent() && !is_last {
            let rest = self.rest_over_budget(join);
            return JoinSize { rest, is_modelled: rest == Some(1.0), ..JoinSize::default() };
        }
        self.budget.spend(ESTIMATE_JOIN + CLAUSE * join.clause_count());
        let (pg_rows, bounded) = (join.rel.rows(), self.bounded(join));
        let prior = if bounded.clauses.is_empty() {
            pg_rows
        } else {
            join.rows_from(join.sides.map(Rel::rows), &bounded)
        };
        let sampled = self.sampled(join);
        let drift = self.model.source().drift(self.tables(join.rel));
        let rows = match &sampled {
            Some(sampled) => {
                let rows = sampled.rows.weigh(self.better_prior(join, prior), drift);
                self.allowing_for_changes(join, rows, pg_rows)
            }
            None => prior,
        };
        // If allowing for changed rows has moved the estimate, the samples' selectivities no longer agree with
        // it.
        let is_outweighed =
            drift > 0.0 && sampled.as_ref().is_some_and(|it| !is_close(it.rows.rows, rows));
        let source = if rows == prior { "sketches" } else { "samples" };
        let rows = if is_close(rows, pg_rows) { pg_rows } else { rows.round().max(1.0) };
        self.record_rows(
            join.rel,
            || {
                join.rows_from(
                    join.sides.map(|side| self.standard_rows(side)),
                    &Adjustments::default(),
                )
            },
            rows,
            (rows != pg_rows).then_some(source),
        );

        let matches = sampled.as_ref().and_then(|it| it.matches);
        let matches = matches.filter(|_| source == "samples" && !is_outweighed);
        JoinSize {
            rows: (sampled.is_some() || rows != pg_rows).then_some(rows),
            is_modelled: sampled.as_ref().is_some_and(|it| it.is_modelled),
            rest: sampled.and_then(|it| it.rest),
            matches: matches.map(|matches| (self.tables(join.sides[0]), matches)),
        }
    }

    /// Corrects the row estimates of base relations from their samples, so that they agree with those of the
    /// joins.
    pub fn estimate_base_rels(&self, rels: &[Rel]) {
        rels.iter().filter(|rel| rel.is_base()).for_each(|&rel| self.resize_table(rel));
    }

    fn resize_table(&self, rel: Rel) {
        let table = self.tables(rel);
        let is_whole = rel.table().is_some() && rel.quals().is_empty();
        let estimate =
            self.model.rows(table, &[]).filter(|_| self.model.sampled() & table != 0 && !is_whole);
        let rows = estimate.map(|it| it.weigh(rel.rows(), 0.0).max(1.0));
        let rows = rows.map(|rows| self.table_allowing_for_changes(rel, rows).round().max(1.0));
        if let Some(rows) = rows.filter(|&rows| !is_close(rows, rel.rows())) {
            self.record_rows(rel, || rel.rows(), rows, Some("samples"));
            rel.set_rows(rows);
        }
    }

    /// Records a relation's row estimate, for `changed`, `standard_rows` and EXPLAIN. `standard` computes what
    /// PostgreSQL alone would expect. `source` names the evidence, if we changed this relation's estimate
    /// directly.
    fn record_rows(
        &self,
        rel: Rel,
        standard: impl FnOnce() -> f64,
        rows: f64,
        source: Option<&str>,
    ) {
        let (tables, mut changed) = (self.tables(rel), self.changed.borrow_mut());
        if source.is_some() && changed.iter().all(|it| it & !tables != 0) {
            changed.push(tables);
        }
        drop(changed);
        if !explain::is_wanted() && rel.planner.limit_tuples().is_none() {
            return;
        }
        let standard = standard();
        self.standard_rows.borrow_mut().insert(tables, standard);
        if explain::is_wanted() && !is_close(rows, standard) {
            let (names, source) = (self.aliases(rel), source.unwrap_or("its inputs"));
            let line = format!(
                "{names}: {rows:.0} rows from {source}, where PostgreSQL expected {standard:.0}"
            );
            explain::note_rows(rel, line);
        }
    }

    /// Returns PostgreSQL's selectivities for a join's equality clauses, corrected for the overlap of their
    /// columns. Clauses that need no correction are left out.
    fn bounded(&self, join: &Join<'p>) -> Adjustments<'p> {
        let [a, b] = join.sides.map(|side| self.tables(side));
        let mut adjustments = Adjustments::default();
        if self.model.classes().iter().any(|class| class.is_bounded()) {
            for clause in join.clauses().0 {
                let class = self.classes.of_clause(&self.numbering, clause);
                let factor =
                    class.map_or(1.0, |class| self.model.classes()[class].correction(a, b));
                if factor != 1.0 {
                    let Selectivity { pairs, matched } = join.selectivity(&[clause]);
                    adjustments.clauses.push((
                        clause,
                        Selectivity { pairs: pairs * factor, matched: matched * factor },
                    ));
                }
            }
        }
        adjustments
    }

    /// Returns the adjustments under which an inner join is costed as yielding `rows`.
    fn agreeing(&self, join: &Join<'p>, rows: f64) -> Adjustments<'p> {
        let pairs = rows / (join.sides[0].rows() * join.sides[1].rows());
        self.adjuster.adjustments_for(join, Selectivity { pairs, matched: pairs }, self)
    }
}

impl<'p> Lookups<'p> for JoinEvidence<'p> {
    fn passing(&self, join: &Join<'p>, side: usize) -> Option<f64> {
        let (all, table) = (self.tables(join.rel), self.tables(join.sides[side]));
        let is_plain = self.model.sampled() & table != 0
            && self.settled_budget().spare() > 0
            && self.gates(all)?.is_empty();
        let unfiltered =
            is_plain.then(|| self.model.rows_unfiltered(all, each(table).next()?))??;
        let filtered =
            self.model.rows(all, &[]).filter(|it| !it.is_ceiling && !unfiltered.is_ceiling)?;
        Some(filtered.rows / unfiltered.rows)
    }

    fn fanout(&self, path: &ParameterizedPath<'p>, table: Rel<'p>) -> Option<f64> {
        let rows = |tables: Tables| match tables.count_ones() {
            1 => Some(self.numbering.rels[each(tables).next()?].rows()),
            count => self.join_sizes.borrow().get(&(tables, count as usize))?.rows,
        };
        let outer = self.numbering.tables_of(path.required);
        Some(rows(outer | self.tables(table))? / rows(outer)?)
    }

    fn keys(&self, join: &Join<'p>, side: usize) -> Option<f64> {
        self.model.composite_keys(self.tables(join.sides[1 - side]), self.tables(join.sides[side]))
    }
}
