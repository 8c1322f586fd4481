//! Choosing between our plan for a join and PostgreSQL's.
//!
//! Our costs are a model, with errors of its own. So a join that is worth the planning is searched for
//! twice, our way and PostgreSQL's, and a last small search over the steps of both plans takes one of ours
//! only where it wins by more than that error. It must also not be a gamble:
//!
//! - Where the rows that a step rests on are only PostgreSQL's guess, PostgreSQL's step stays; see `guesses`.
//! - Where a table's pages may or may not be in memory, our step must win in both cases.

use foldhash::HashSet;
use pg::planner::search::{Estimator, RelPaths, Search};
use pg::planner::{Adjustments, Join, JoinKind, JoinMethod, Path, PathKind, Rel, explain, jit};

use super::budget::{Budget, MICROSECOND, Work};
use super::evidence::JoinEvidence;
use super::residence::{CacheCoverage, Residence};
use super::steps::{AnyStep, Contest, JoinStep};
use super::{estimator, surcharges};
use crate::neighbours::CUSTOM_APPENDS;

/// By how much a step must beat PostgreSQL's if samples give the rows, and if only counts do.
const SAMPLED_MARGIN: f64 = 0.15;
const COUNTED_MARGIN: f64 = 1.0;

/// Making the paths by one index again.
const RESCAN: Work = 15 * MICROSECOND;

type Steps = HashSet<JoinStep>;

/// A table, and what is assumed of its pages.
type Resident<'p> = (Rel<'p>, Residence);

pub fn search_joins(search: &mut Search<'_>) {
    let Some(joins) = estimator::begin(search.planner, &search.rels) else { return };
    if joins.has_samples() && search.allows_own_costs() {
        let tables = residences(search, &joins);
        match joins.has_guesses() || is_in_doubt(&tables) {
            true => with_guesses(search, &joins, &tables),
            false => with_samples(search, &joins, &tables),
        }
    } else if joins.has_counts && has_test_of_existence(search) && search.allows_own_costs() {
        with_counts(search, &joins);
    } else if joins.has_estimates() {
        joins.resize_tables(&search.rels);
        match search.allows_own_costs() {
            true => _ = search.run_by_levels(&joins, None),
            false => _ = search.run_standard(Some(&joins)),
        }
        distrust_early_end(search, &joins);
    }
}

fn has_test_of_existence(search: &Search) -> bool {
    let kinds = search.planner.special_joins().into_iter().map(|join| join.kind());
    kinds.into_iter().any(|kind| matches!(kind, JoinKind::Semi | JoinKind::Anti))
}

/// The more rows a join has, the sooner a LIMIT seems to end it, as if they were spread evenly over the
/// scan that it starts from. They may all lie at its far end. So the rows that PostgreSQL doesn't know of
/// count toward an early end only where that would be no great loss.
fn distrust_early_end<'p>(search: &mut Search<'p>, joins: &JoinEvidence<'p>) {
    const MOST_DELAY: f64 = 0.5;
    let rel = search.result().expect("a search has been run").cheapest().rel();
    let can_end_early = rel.is_whole_query() && !rel.is_dummy();
    let (Some(limit), true) = (search.planner.limit_tuples(), can_end_early) else { return };
    let share = limit / joins.standard_rows(rel) - limit / rel.rows();
    search.delay(share.clamp(0.0, MOST_DELAY));
}

/// Where nothing is in doubt, our plan comes first, and PostgreSQL's is not made for a quick join.
fn with_samples<'p>(search: &mut Search<'p>, joins: &JoinEvidence<'p>, tables: &[Resident<'p>]) {
    let (standard, earned) = (search.save_scans(), joins.budget.earned());
    joins.resize_tables(&search.rels);
    let recosted = recost_tables(search, joins, tables);
    search.run_by_levels(joins, Some(&AnyStep::new()));
    distrust_early_end(search, joins);
    let draft = search.result().expect("every pair is considered");
    let gambles = draft.paths().into_iter().flat_map(Path::nodes).any(|it| joins.is_blind_loop(it));
    if !gambles && !is_worth_searching_again(&draft, joins, joins.budget.earned() - earned) {
        return publish_costs(search, joins, &recosted, 0.0);
    }
    let (ours, scans) = (JoinStep::all_of(&draft, &joins.numbering), search.save_scans());
    search.restore(&standard);
    let theirs = JoinStep::all_of(&search.run_standard(None), &joins.numbering);
    search.restore(&scans);
    match decide(search, joins, &recosted, ours, &theirs, SAMPLED_MARGIN) {
        true => publish_costs(search, joins, &recosted, SAMPLED_MARGIN),
        false => search.restore(&standard),
    }
}

/// Where rows or the whereabouts of pages are guesses, PostgreSQL's plan comes first, and a quick join keeps
/// its order.
fn with_guesses<'p>(search: &mut Search<'p>, joins: &JoinEvidence<'p>, tables: &[Resident<'p>]) {
    let (standard, earned) = (search.save_scans(), joins.budget.earned());
    let draft = search.run_standard(Some(&Unchanged(&joins.budget)));
    // How soon a LIMIT is reached rests on all the rows, and so on the guesses too.
    if joins.has_guesses() && can_end_early(&draft) {
        return;
    }
    let theirs = JoinStep::all_of(&draft, &joins.numbering);
    let work = joins.budget.earned() - earned;
    search.restore(&standard);
    joins.resize_tables(&search.rels);
    let recosted = recost_tables(search, joins, tables);
    let mut has_plan = decide(search, joins, &recosted, Steps::default(), &theirs, SAMPLED_MARGIN);
    if search.result().is_none_or(|draft| is_worth_searching_again(&draft, joins, work)) {
        let draft =
            search.run_by_levels(joins, Some(&AnyStep::new())).expect("every pair is considered");
        let ours = JoinStep::all_of(&draft, &joins.numbering);
        has_plan = decide(search, joins, &recosted, ours, &theirs, SAMPLED_MARGIN);
    }
    match has_plan {
        true => publish_costs(search, joins, &recosted, SAMPLED_MARGIN),
        false => search.restore(&standard),
    }
}

/// A right count changes the share of the rows that are thought to have a match, which can take away an
/// error that made up for a wrong price. But the rows are otherwise PostgreSQL's guesses, so its plan and
/// its costs stand unless the prices make a great difference.
fn with_counts<'p>(search: &mut Search<'p>, joins: &JoinEvidence<'p>) {
    let (standard, earned) = (search.save_scans(), joins.budget.earned());
    let draft = search.run_by_levels(joins, None).expect("every pair is considered");
    if !is_worth_searching_again(&draft, joins, 2 * (joins.budget.earned() - earned)) {
        return;
    }
    let theirs = JoinStep::all_of(&draft, &joins.numbering);
    let recosted = recost_tables(search, joins, &residences(search, joins));
    let draft =
        search.run_by_levels(joins, Some(&AnyStep::new())).expect("every pair is considered");
    let ours = JoinStep::all_of(&draft, &joins.numbering);
    let is_new =
        |draft: RelPaths| !JoinStep::all_in(draft.cheapest(), &joins.numbering).is_subset(&theirs);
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
fn can_end_early(draft: &RelPaths) -> bool {
    let starts_soon = |path: Path| path.cost().startup < path.cost().run;
    draft.rel().planner.limit_tuples().is_some()
        && draft.pathlist().any(|path| path.begins_in_query_order() && starts_soon(path))
}

/// PostgreSQL's own rows, with a note in the budget of the work that its search does.
struct Unchanged<'a>(&'a Budget);

impl<'p> Estimator<'p> for Unchanged<'_> {
    fn rows(&self, join: &Join<'p>) -> f64 {
        self.0.earn(estimator::own_work(join));
        join.rel.rows()
    }

    fn adjust(&self, _: &Join<'p>) -> Adjustments<'p> {
        Adjustments::default()
    }
}

/// More `work` is spent only on a join that takes far longer. It goes beyond the budget only if it is lost
/// in the time of a part of the join that rests on no guess.
fn is_worth_searching_again(draft: &RelPaths, joins: &JoinEvidence, work: Work) -> bool {
    // What a search has earned is the least that it can have taken.
    let work = 2 * work + 20 * MICROSECOND * joins.numbering.rels.len();
    let times = |cost: f64| surcharges::duration(cost.min(draft.cost())) / work as f64;
    let parts = draft.cheapest().nodes().into_iter().filter(|&part| !joins.has_guessed_input(part));
    let known_cost = parts.map(|part| part.cost().total()).fold(0.0, f64::max);
    times(known_cost) > 100.0 || (times(draft.cost()) > 10.0 && joins.settle().afford(work))
}

/// Searches the steps of both plans. Returns false if no plan can be made of them without a gamble.
fn decide<'p>(
    search: &mut Search<'p>,
    joins: &JoinEvidence<'p>,
    recosted: &[Resident<'p>],
    ours: Steps,
    theirs: &Steps,
    margin: f64,
) -> bool {
    let mut contest = Contest { joins, ours, theirs, margin, takes_other_methods: true };
    if is_in_doubt(recosted) {
        // Only the steps that win if all pages are in memory go on to be tried at the cost of reading them.
        let scans = search.save_scans();
        let in_memory: Vec<_> = recosted.iter().map(|it| (it.0, Residence::WHOLE)).collect();
        recost_tables(search, joins, &in_memory);
        let winners = search.run_by_levels(joins, Some(&contest));
        contest.ours =
            winners.map_or_else(Steps::default, |it| JoinStep::all_of(&it, &joins.numbering));
        contest.takes_other_methods = false;
        search.restore(&scans);
    }
    let Some(draft) = search.run_by_levels(joins, Some(&contest)) else { return false };
    if !draft.cheapest().nodes().into_iter().all(|path| contest.allows(path)) {
        return false;
    }
    distrust_early_end(search, joins);
    true
}

fn residences<'p>(search: &Search<'p>, joins: &JoinEvidence<'p>) -> Vec<Resident<'p>> {
    let caches = CacheCoverage::of(&joins.numbering.rels);
    let residence = |table: Rel| {
        let seen = joins.numbering.number(table.relid());
        let seen = seen.and_then(|number| joins.numbering.observe(number, &joins.budget));
        caches.residence(seen.map(|it| it.activity))
    };
    search.rels.iter().filter(|rel| rel.is_base()).map(|&it| (it, residence(it))).collect()
}

fn is_in_doubt(tables: &[Resident]) -> bool {
    tables.iter().any(|(table, residence)| table.index_count() > 0 && residence.is_in_doubt())
}

/// Makes the paths of tables again, at our prices. Returns those for which that can be done.
fn recost_tables<'p>(
    search: &mut Search<'p>,
    joins: &JoinEvidence<'p>,
    tables: &[Resident<'p>],
) -> Vec<Resident<'p>> {
    let mut recost = |&(table, residence): &Resident<'p>| {
        // PostgreSQL has spent as much on them.
        joins.budget.earn(RESCAN * table.index_count());
        joins.budget.spend(RESCAN * table.index_count());
        let surcharge = |path: Path| surcharges::of_scan(path, residence.buffered);
        search.recost(table, CUSTOM_APPENDS, 1.0 - residence.in_memory, &surcharge)
    };
    tables.iter().copied().filter(|it| recost(it)).collect()
}

/// Tells those who read the costs that they are ours, and include up to `margin` for doubt.
fn publish_costs<'p>(
    search: &Search<'p>,
    joins: &JoinEvidence<'p>,
    recosted: &[Resident<'p>],
    margin: f64,
) {
    let draft = search.result().expect("a search has been run");
    // Compiling saves nothing of what we have added, so that must not be what makes a query seem worth it.
    let (cheapest, buffered) = (draft.cheapest(), recosted.first().map(|it| it.1.buffered));
    let total = cheapest.cost().total();
    let surcharge = surcharges::of_plan(cheapest, buffered) + total * margin / (1.0 + margin);
    jit::discount(search.planner, surcharge.min(total), total);

    if explain::is_wanted() {
        for path in draft.paths().into_iter().flat_map(Path::nodes) {
            if let Some(change) = describe(path, recosted) {
                explain::note_cost(path, format!("{}: {change}", joins.aliases(path.rel())));
            }
        }
    }
}

fn describe(path: Path, recosted: &[Resident]) -> Option<String> {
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
