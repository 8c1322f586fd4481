//! Choosing between our plan for a join and PostgreSQL's.
//!
//! Our costs are a model, with errors of its own. So for a join that is worth the planning time, the search is
//! run twice: with our estimates and costs, and with PostgreSQL's. A last small search over the steps (single
//! joins) of both plans takes a step of ours only where it wins by more than that error. The step must also not
//! be a gamble:
//!
//! - Where a step's input rows are only PostgreSQL's guess, PostgreSQL's step stays; see `guesses`.
//! - Where a table's pages may or may not be in memory, our step must win in both cases.

use foldhash::HashSet;
use pg::planner::search::{Estimator, RelPaths, Search};
use pg::planner::{Adjustments, Join, JoinKind, JoinMethod, Path, PathKind, Rel, explain, jit};

use super::budget::{Budget, MICROSECOND, Work};
use super::evidence::JoinEvidence;
use super::residence::{CacheCoverage, Residence};
use super::steps::{AnyStep, JoinStep, MixedSteps};
use super::{estimator, surcharges};
use crate::neighbours::CUSTOM_APPENDS;

/// The fraction of its cost by which our step must beat PostgreSQL's, if samples give the rows.
const SAMPLED_MARGIN: f64 = 0.15;
/// The fraction of its cost by which our step must beat PostgreSQL's, if there are only measured distinct
/// counts.
const COUNTED_MARGIN: f64 = 1.0;

/// The work of rebuilding the paths for one index.
const RESCAN: Work = 15 * MICROSECOND;

type Steps = HashSet<JoinStep>;

/// A table, and where its pages are assumed to be.
type TableResidence<'p> = (Rel<'p>, Residence);

/// Runs a join search in the way that suits the evidence. If there is none, leaves the search to PostgreSQL.
pub fn search_joins(search: &mut Search<'_>) {
    let Some(joins) = estimator::begin(search.planner, &search.rels) else { return };
    if joins.has_samples() && search.allows_own_costs() {
        let tables = residences(search, &joins);
        match joins.has_guesses() || is_in_doubt(&tables) {
            true => with_guesses(search, &joins, &tables),
            false => with_samples(search, &joins, &tables),
        }
    } else if joins.has_counts && has_semi_or_anti_join(search) && search.allows_own_costs() {
        with_counts(search, &joins);
    } else if joins.has_estimates() {
        joins.estimate_base_rels(&search.rels);
        match search.allows_own_costs() {
            true => _ = search.run_by_levels(&joins, None),
            false => _ = search.run_standard(Some(&joins)),
        }
        distrust_early_end(search, &joins);
    }
}

fn has_semi_or_anti_join(search: &Search) -> bool {
    let kinds = search.planner.special_joins().into_iter().map(|join| join.kind());
    kinds.into_iter().any(|kind| matches!(kind, JoinKind::Semi | JoinKind::Anti))
}

/// Raises the startup cost of the final join's paths, if the query has a LIMIT and we have raised the join's
/// rows.
///
/// The more rows a join has, the sooner PostgreSQL expects a LIMIT to end it, as if the rows were spread evenly
/// over the outermost scan. They may all lie at the scan's far end. So the rows that we have added count toward
/// an early end only where being wrong would be no great loss.
fn distrust_early_end<'p>(search: &mut Search<'p>, joins: &JoinEvidence<'p>) {
    const MOST_DELAY: f64 = 0.5;
    let rel = search.result().expect("a search has been run").cheapest().rel();
    let can_end_early = rel.is_whole_query() && !rel.is_dummy();
    let (Some(limit), true) = (search.planner.limit_tuples(), can_end_early) else { return };
    let share = limit / joins.standard_rows(rel) - limit / rel.rows();
    search.shift_cost_to_startup(share.clamp(0.0, MOST_DELAY));
}

/// Plans a join in which no row estimate is a guess and no table's caching is in doubt. Our search runs first,
/// and PostgreSQL's is skipped for a cheap join.
fn with_samples<'p>(
    search: &mut Search<'p>,
    joins: &JoinEvidence<'p>,
    tables: &[TableResidence<'p>],
) {
    let (standard, earned) = (search.save_scans(), joins.budget.earned());
    joins.estimate_base_rels(&search.rels);
    let recosted = recost_tables(search, joins, tables);
    search.run_by_levels(joins, Some(&AnyStep::new()));
    distrust_early_end(search, joins);
    let joinrel = search.result().expect("every pair is considered");
    let gambles =
        joinrel.paths().into_iter().flat_map(Path::nodes).any(|it| joins.is_loop_over_guess(it));
    if !gambles && !is_worth_searching_again(&joinrel, joins, joins.budget.earned() - earned) {
        return publish_costs(search, joins, &recosted, 0.0);
    }
    let (ours, scans) = (JoinStep::all_of(&joinrel, &joins.numbering), search.save_scans());
    search.restore(&standard);
    let theirs = JoinStep::all_of(&search.run_standard(None), &joins.numbering);
    search.restore(&scans);
    match decide(search, joins, &recosted, ours, &theirs, SAMPLED_MARGIN) {
        true => publish_costs(search, joins, &recosted, SAMPLED_MARGIN),
        false => search.restore(&standard),
    }
}

/// Plans a join in which some row estimate is a guess, or some table's caching is in doubt. PostgreSQL's search
/// runs first, and a cheap join keeps PostgreSQL's join order.
fn with_guesses<'p>(
    search: &mut Search<'p>,
    joins: &JoinEvidence<'p>,
    tables: &[TableResidence<'p>],
) {
    let (standard, earned) = (search.save_scans(), joins.budget.earned());
    let joinrel = search.run_standard(Some(&StandardEstimator(&joins.budget)));
    // How soon a LIMIT is reached depends on every row estimate, including the guesses.
    if joins.has_guesses() && can_end_early(&joinrel) {
        return;
    }
    // The plan doesn't show how a dummy join was made, so its steps couldn't be searched again.
    if joinrel.cheapest().nodes().iter().any(|it| it.rel().is_join() && it.rel().is_dummy()) {
        return;
    }
    let theirs = JoinStep::all_of(&joinrel, &joins.numbering);
    let work = joins.budget.earned() - earned;
    search.restore(&standard);
    joins.estimate_base_rels(&search.rels);
    let recosted = recost_tables(search, joins, tables);
    let mut has_plan = decide(search, joins, &recosted, Steps::default(), &theirs, SAMPLED_MARGIN);
    if search.result().is_some_and(|joinrel| is_worth_searching_again(&joinrel, joins, work)) {
        let joinrel =
            search.run_by_levels(joins, Some(&AnyStep::new())).expect("every pair is considered");
        let ours = JoinStep::all_of(&joinrel, &joins.numbering);
        has_plan = decide(search, joins, &recosted, ours, &theirs, SAMPLED_MARGIN);
    }
    match has_plan {
        true => publish_costs(search, joins, &recosted, SAMPLED_MARGIN),
        false => search.restore(&standard),
    }
}

/// Plans a query with a semi- or anti-join, whose tables have measured distinct counts but no samples.
///
/// A correct count changes the fraction of rows expected to have a match, which can remove an error that had
/// made up for a wrong cost. But the row estimates are otherwise PostgreSQL's guesses, so its plan and its
/// costs stand unless our costs make a great difference.
fn with_counts<'p>(search: &mut Search<'p>, joins: &JoinEvidence<'p>) {
    let (standard, earned) = (search.save_scans(), joins.budget.earned());
    let joinrel = search.run_by_levels(joins, None).expect("every pair is considered");
    if !is_worth_searching_again(&joinrel, joins, 2 * (joins.budget.earned() - earned)) {
        return;
    }
    let theirs = JoinStep::all_of(&joinrel, &joins.numbering);
    let recosted = recost_tables(search, joins, &residences(search, joins));
    let joinrel =
        search.run_by_levels(joins, Some(&AnyStep::new())).expect("every pair is considered");
    let ours = JoinStep::all_of(&joinrel, &joins.numbering);
    let is_new = |joinrel: RelPaths| {
        !JoinStep::all_in(joinrel.cheapest(), &joins.numbering).is_subset(&theirs)
    };
    if decide(search, joins, &recosted, ours, &theirs, COUNTED_MARGIN)
        && search.result().is_some_and(is_new)
    {
        publish_costs(search, joins, &recosted, COUNTED_MARGIN);
    } else {
        search.restore(&standard);
        search.run_by_levels(joins, None);
    }
}

/// Whether a LIMIT could stop one of the join's paths before it has read everything.
fn can_end_early(joinrel: &RelPaths) -> bool {
    let starts_soon = |path: Path| path.cost().startup < path.cost().run;
    joinrel.rel().planner.limit_tuples().is_some()
        && joinrel.pathlist().any(|path| path.begins_in_query_order() && starts_soon(path))
}

/// An estimator that keeps PostgreSQL's row estimates, and only credits the budget with the search's work.
struct StandardEstimator<'a>(&'a Budget);

impl<'p> Estimator<'p> for StandardEstimator<'_> {
    fn rows(&self, join: &Join<'p>) -> f64 {
        self.0.earn(estimator::standard_work(join));
        join.rel.rows()
    }

    fn adjust(&self, _: &Join<'p>) -> Adjustments<'p> {
        Adjustments::default()
    }
}

/// Whether another search is worthwhile, given that the last one took at least `work`.
///
/// The join must be expected to run over 10 times as long as the search, and the search is then charged to the
/// budget. The budget is ignored if a part of the join with no guessed input runs over 100 times as long.
fn is_worth_searching_again(joinrel: &RelPaths, joins: &JoinEvidence, work: Work) -> bool {
    // `work` is only a lower bound on what the last search took.
    let work = 2 * work + 20 * MICROSECOND * joins.numbering.rels.len();
    let times = |cost: f64| surcharges::duration(cost.min(joinrel.cost())) / work as f64;
    let nodes =
        joinrel.cheapest().nodes().into_iter().filter(|&node| !joins.has_guessed_input(node));
    let known_cost = nodes.map(|node| node.cost().total()).fold(0.0, f64::max);
    times(known_cost) > 100.0
        || (times(joinrel.cost()) > 10.0 && joins.settled_budget().try_spend(work))
}

/// Runs a search over only the steps of our plan and PostgreSQL's. Returns false if no plan can be made from
/// them without a gamble.
fn decide<'p>(
    search: &mut Search<'p>,
    joins: &JoinEvidence<'p>,
    recosted: &[TableResidence<'p>],
    ours: Steps,
    theirs: &Steps,
    margin: f64,
) -> bool {
    let mut contest = MixedSteps { joins, ours, theirs, margin, takes_other_methods: true };
    if is_in_doubt(recosted) {
        // Search first as if all pages were in memory. Only the steps that win there go on to the search that
        // charges for disk reads.
        let scans = search.save_scans();
        let in_memory: Vec<_> = recosted.iter().map(|it| (it.0, Residence::FULLY_CACHED)).collect();
        recost_tables(search, joins, &in_memory);
        let winners = search.run_by_levels(joins, Some(&contest));
        contest.ours =
            winners.map_or_else(Steps::default, |it| JoinStep::all_of(&it, &joins.numbering));
        contest.takes_other_methods = false;
        search.restore(&scans);
    }
    let Some(joinrel) = search.run_by_levels(joins, Some(&contest)) else { return false };
    if !joinrel.cheapest().nodes().into_iter().all(|path| contest.allows(path)) {
        return false;
    }
    distrust_early_end(search, joins);
    true
}

fn residences<'p>(search: &Search<'p>, joins: &JoinEvidence<'p>) -> Vec<TableResidence<'p>> {
    let coverage = CacheCoverage::of(&joins.numbering.rels);
    let residence = |table: Rel| {
        let seen = joins.numbering.number(table.relid());
        let seen = seen.and_then(|number| joins.numbering.table_state(number, &joins.budget));
        coverage.residence(seen.map(|it| it.activity))
    };
    search.rels.iter().filter(|rel| rel.is_base()).map(|&it| (it, residence(it))).collect()
}

fn is_in_doubt(tables: &[TableResidence]) -> bool {
    tables.iter().any(|(table, residence)| table.index_count() > 0 && residence.is_in_doubt())
}

/// Rebuilds the scan paths of `tables` with our costs. Returns the tables for which that could be done.
fn recost_tables<'p>(
    search: &mut Search<'p>,
    joins: &JoinEvidence<'p>,
    tables: &[TableResidence<'p>],
) -> Vec<TableResidence<'p>> {
    let mut recost = |&(table, residence): &TableResidence<'p>| {
        // PostgreSQL spent as much work on building these paths the first time.
        joins.budget.earn(RESCAN * table.index_count());
        joins.budget.spend(RESCAN * table.index_count());
        let surcharge = |path: Path| surcharges::of_scan(path, residence.buffered);
        search.recost(table, CUSTOM_APPENDS, 1.0 - residence.in_memory, &surcharge)
    };
    tables.iter().copied().filter(|it| recost(it)).collect()
}

/// Reports our surcharges to the JIT decision and to EXPLAIN. The costs may also include up to the fraction
/// `margin`, which was added to steps that are not PostgreSQL's.
fn publish_costs<'p>(
    search: &Search<'p>,
    joins: &JoinEvidence<'p>,
    recosted: &[TableResidence<'p>],
    margin: f64,
) {
    let joinrel = search.result().expect("a search has been run");
    // JIT compilation saves none of the cost that we added, so that cost must not count toward
    // `jit_above_cost`.
    let (cheapest, buffered) = (joinrel.cheapest(), recosted.first().map(|it| it.1.buffered));
    let total = cheapest.cost().total();
    let surcharge = surcharges::of_plan(cheapest, buffered) + total * margin / (1.0 + margin);
    jit::discount(search.planner, surcharge.min(total), total);

    if explain::is_wanted() {
        for path in joinrel.paths().into_iter().flat_map(Path::nodes) {
            if let Some(change) = describe(path, recosted) {
                explain::note_cost(path, format!("{}: {change}", joins.aliases(path.rel())));
            }
        }
    }
}

/// Returns EXPLAIN's note on how we changed the cost of a path's top node, if we did.
fn describe(path: Path, recosted: &[TableResidence]) -> Option<String> {
    let by_index = match path.kind() {
        PathKind::Join { method, .. } => {
            let name = match method {
                JoinMethod::NestLoop => "nested loop",
                JoinMethod::Hash { .. } => "hash join",
                JoinMethod::Merge { .. } => "merge join",
            };
            return Some(format!("{:.2} added for the {name}", surcharges::of_join(path).total()));
        }
        PathKind::IndexScan(_) | PathKind::BitmapScan { .. } => true,
        _ => path.is_parameterized() && path.inputs().is_empty(),
    };
    let (_, residence) =
        recosted.iter().find(|it| by_index && it.0.relid() == path.rel().relid())?;
    Some(format!("read by index with {:.0} % of its pages in memory", 100.0 * residence.in_memory))
}
