//! Breaking a plan into its individual joins, or steps, so that two plans can be compared and mixed.

use std::mem::{Discriminant, discriminant};

use foldhash::HashSet;
use hyperbit_core::join::Tables;
use pg::planner::search::{CostModel, Pruner, RelPaths};
use pg::planner::{Cost, JoinMethod, Path, PathKind, Rel};

use super::evidence::JoinEvidence;
use super::pruning::MinRowCosts;
use super::surcharges;
use super::tables::RelNumbering;

/// One join in a plan, identified by its inputs' tables and its join method.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct JoinStep {
    /// The tables of the outer side, and of the inner side.
    sides: [Tables; 2],
    method: Discriminant<JoinMethod>,
    /// Whether the join is a nested loop with a parameterized inner path.
    looks_up: bool,
}

impl JoinStep {
    fn of(path: Path, numbering: &RelNumbering) -> Option<Self> {
        let PathKind::Join { method, outer, inner } = path.kind() else { return None };
        let sides = [outer, inner].map(|side| numbering.tables_of(side.rel().relids()));
        let looks_up = method == JoinMethod::NestLoop && inner.is_parameterized();
        Some(Self { sides, method: discriminant(&method), looks_up })
    }

    /// Returns the steps of all the paths that later planning may choose. If the query has `query_pathkeys`, an
    /// unsorted path would need a sort, which makes its low startup cost useless. Such a path counts only if it
    /// is the cheapest or is parameterized.
    pub fn all_of(joinrel: &RelPaths, numbering: &RelNumbering) -> HashSet<Self> {
        let is_useful =
            |path: &Path| path.is_sorted() || !joinrel.rel().planner.has_query_pathkeys();
        let cheapest = joinrel.partial_pathlist().next().into_iter().chain([joinrel.cheapest()]);
        let others =
            joinrel.paths().into_iter().filter(|it| is_useful(it) || it.is_parameterized());
        cheapest.chain(others).flat_map(|path| Self::all_in(path, numbering)).collect()
    }

    /// Returns the steps of one path.
    pub fn all_in(path: Path, numbering: &RelNumbering) -> HashSet<Self> {
        path.nodes().into_iter().filter_map(|node| Self::of(node, numbering)).collect()
    }
}

/// The cost model of a full search: it considers every pair of relations, and adds our surcharges.
pub struct AnyStep(MinRowCosts);

impl AnyStep {
    pub fn new() -> Self {
        Self(surcharges::min_row_costs())
    }
}

impl CostModel for AnyStep {
    fn considers(&self, _: [Rel; 2]) -> bool {
        true
    }

    fn pruner(&self) -> Option<&dyn Pruner> {
        Some(&self.0)
    }

    fn surcharge(&self, path: Path) -> Option<Cost> {
        surcharge_on_our_step(path)
    }
}

/// Returns the surcharge on a join path that we propose, or `None` if the path is to be dropped.
fn surcharge_on_our_step(path: Path) -> Option<Cost> {
    // Samples can't tell what the look-ups inside a parameterized join find, so such a path is kept only if
    // join order restrictions may require it.
    let is_blind = path.is_parameterized() && !path.rel().planner.constrains_joins();
    (!is_blind).then(|| surcharges::of_join(path))
}

/// The cost model of a search over only the steps of our plan and PostgreSQL's. A step that is not PostgreSQL's
/// pays a margin, for the chance that we have misjudged it.
pub struct MixedSteps<'a, 'p> {
    pub joins: &'a JoinEvidence<'p>,
    pub ours: HashSet<JoinStep>,
    /// The steps of PostgreSQL's plan.
    pub theirs: &'a HashSet<JoinStep>,
    /// The fraction that is added to the cost of a step that is not PostgreSQL's.
    pub margin: f64,
    /// Whether the sides of a step may also be joined by another method, or the other way round.
    pub takes_other_methods: bool,
}

/// The cost of a step that is not allowed, which is PostgreSQL's `disable_cost`. Dropping the step instead
/// could leave a join with no path.
const DISABLE_COST: f64 = 1e10;

impl MixedSteps<'_, '_> {
    /// Whether the top node of a path may be in the plan.
    pub fn allows(&self, path: Path) -> bool {
        JoinStep::of(path, &self.joins.numbering).is_none_or(|step| {
            let is_offered = self.takes_other_methods || self.ours.contains(&step);
            self.theirs.contains(&step) || is_offered && !self.joins.is_gamble(path)
        })
    }
}

impl CostModel for MixedSteps<'_, '_> {
    fn considers(&self, sides: [Rel; 2]) -> bool {
        let [a, b] = sides.map(|side| self.joins.tables(side));
        self.ours.iter().chain(self.theirs).any(|it| it.sides == [a, b] || it.sides == [b, a])
    }

    fn pruner(&self) -> Option<&dyn Pruner> {
        None
    }

    fn surcharge(&self, path: Path) -> Option<Cost> {
        if JoinStep::of(path, &self.joins.numbering).is_some_and(|step| self.theirs.contains(&step))
        {
            return Some(surcharges::of_join(path));
        }
        let more = surcharge_on_our_step(path)?;
        if !self.allows(path) {
            return Some(Cost { startup: DISABLE_COST, run: 0.0 });
        }
        // The margin applies only to this step's share of the cost, since the joins below have paid any margin
        // of their own.
        let joins = path.inputs().into_iter().filter(|side| !side.rel().is_base());
        let paid: f64 = joins.map(|side| side.cost().total()).sum();
        let whole = path.cost().total() + more.total();
        let penalty = self.margin * (1.0 - paid / whole).max(0.0);
        Some(Cost {
            startup: more.startup + penalty * (path.cost().startup + more.startup),
            run: more.run + penalty * (path.cost().run + more.run),
        })
    }
}
