//! Evaluating a table's quals on its sample.

use hyperbit_core::join::Filtered;
use pg::MemoryContext;
use pg::backend::memory;
use pg::catalog::Table;
use pg::executor::CompiledExpr;
use pg::heap::{ColumnVector, GatheredColumn};
use pg::nodes::{Expr, ExprKind, Strategy};
use pg::planner::{Clause, Rel};

use super::budget::{Budget, MICROSECOND};
use super::safe_quals::safe_expr;
use super::work::work_of;
use crate::statistics::samples::loaded::{LoadedSample, SampledColumn};

/// One of a table's restriction clauses (`baserestrictinfo`), prepared for evaluation on a sample.
pub struct SampleQual<'p> {
    clause: Clause<'p>,
    /// The attribute numbers of the columns that the qual references, in ascending order.
    columns: Vec<i16>,
    /// The qual after constant folding, or `None` if it is not safe to evaluate on a sample.
    safe_expr: Option<Expr<'p>>,
}

impl<'p> SampleQual<'p> {
    pub fn all_on(rel: Rel<'p>) -> Vec<Self> {
        let new = |clause: Clause<'p>| {
            let safe_expr = safe_expr(clause);
            let columns =
                safe_expr.unwrap_or(clause.expr()).vars().iter().map(|var| var.varattno).collect();
            Self { clause, columns, safe_expr }
        };
        rel.quals().into_iter().map(new).collect()
    }

    /// Charges the budget for evaluating this qual on `rows` sampled rows, and returns the expression and the
    /// sample's columns that it needs. Returns `None` if the qual is unsafe, references no column or one that
    /// the sample lacks, or is beyond the budget.
    fn prepare<'a>(
        &self,
        sample: &'a LoadedSample,
        rows: usize,
        budget: &Budget,
    ) -> Option<(Expr<'p>, Vec<SampledColumn<'a>>)> {
        let expression = self.safe_expr.filter(|_| !self.columns.is_empty())?;
        if !budget.try_spend(10 * MICROSECOND + 3 * rows) {
            return None;
        }
        let mut cells = Vec::new();
        for &attnum in &self.columns {
            let column = budget.has_room().then(|| sample.column(attnum))??;
            budget.count_bytes(column.bytes);
            cells.push(column);
        }
        let work = match cells[..] {
            [only] if comparison(expression).is_some() => 2 * only.dictionary.len(),
            [only] => work_of(expression, rows.min(only.dictionary.len())),
            _ => work_of(expression, rows).saturating_add(5 * rows * cells.len()),
        };
        budget.try_spend(work).then_some((expression, cells))
    }
}

/// The result of evaluating a table's quals on its sample.
pub struct FilterOutcome {
    pub filtered: Filtered,
    /// The columns of the quals that were not evaluated, or that no sampled row passed. Those quals are
    /// estimated from PostgreSQL's selectivity.
    pub unjudged: Vec<i16>,
    /// Whether any qual was not evaluated at all. In contrast, a qual that no sampled row passed is known to be
    /// selective.
    pub has_untried: bool,
    /// The fraction of the table's passing rows that may be newer than the sample.
    pub new_share: f64,
}

/// Evaluates a table's quals on its sample. Since the sample was made, the fraction `drift` of the table's rows
/// has changed, and the table has grown by the factor `growth`.
pub fn apply<'p>(
    rel: Rel<'p>,
    quals: &[SampleQual<'p>],
    sample: &LoadedSample,
    (drift, growth): (f64, f64),
    budget: &Budget,
) -> FilterOutcome {
    let mut passing: Option<Vec<u16>> = None;
    let (mut untried, mut unseen) = (Vec::new(), Vec::new());
    let mut max_selectivity = 1.0;
    for qual in quals {
        let remaining = passing.as_ref().map_or(sample.rows(), Vec::len);
        let Some((expression, cells)) = qual.prepare(sample, remaining, budget) else {
            untried.push(qual);
            continue;
        };
        let rows = passing.get_or_insert_with(|| (0..sample.rows() as u16).collect());
        let share = || Clause::selectivity(&[qual.clause], rel);
        let kept =
            memory::scratch(|memory| passing_rows(sample, expression, &cells, rows, share, memory));
        if kept.is_empty() {
            // Few rows pass, but perhaps not none, and the rows that have changed are unknown.
            max_selectivity *= 0.5 / rows.len().max(1) as f64 + drift;
            unseen.push(qual);
        } else {
            *rows = kept;
        }
    }
    let selectivity = |quals: &[&SampleQual<'p>]| match quals {
        [] => 1.0,
        _ => Clause::selectivity(&quals.iter().map(|it| it.clause).collect::<Vec<_>>(), rel),
    };
    let scale = growth * selectivity(&untried) * selectivity(&unseen).min(max_selectivity);
    let unjudged = untried.iter().chain(&unseen).flat_map(|it| it.columns.clone()).collect();
    let filtered = Filtered::new(
        sample.weights.clone(),
        passing.filter(|rows| rows.len() < sample.rows()),
        scale,
    );
    let seen = if unseen.is_empty() { filtered.rows().rows } else { 0.0 };
    let new_share = new_share(sample, seen, rel.rows(), drift);
    let filtered = filtered.allowing_for(drift, rel.rows());
    FilterOutcome { filtered, unjudged, has_untried: !untried.is_empty(), new_share }
}

/// Returns the fraction of the passing rows that may be newer than the sample, which is at least `drift`.
///
/// A qual may select just the changed rows. The sign of this is that PostgreSQL's estimate, `expected`, exceeds
/// the sample's, `seen`, by more rows than the sample could have missed.
fn new_share(sample: &LoadedSample, seen: f64, expected: f64, drift: f64) -> f64 {
    let all = sample.header.rows as f64;
    let missed = 3.0 * (all / sample.rows().max(1) as f64 - 1.0);
    let new = (expected - seen - missed).min(drift * all);
    if new > 0.0 { drift.max(new / (seen + new)) } else { drift }
}

/// Returns the members of `rows` that pass a qual. The qual can't be evaluated on a row whose value was too
/// wide to be stored in the sample, so of such rows the fraction that `share` returns is let through.
fn passing_rows(
    sample: &LoadedSample,
    qual: Expr,
    cells: &[SampledColumn<'_>],
    rows: &[u16],
    share: impl FnOnce() -> f64,
    memory: MemoryContext<'_>,
) -> Vec<u16> {
    let numbers = || rows.iter().map(|&row| usize::from(row));
    let test = |columns: &[ColumnVector]| {
        let table = Table::get(sample.header.key.table).expect("the query has locked the table");
        let mut compiled = CompiledExpr::new(&table, qual, memory);
        let results = compiled.run(columns, 0..columns[0].len(), usize::MAX, memory);
        results.integers().map(|(truth, is_null)| !is_null && truth != 0).collect()
    };
    let mut verdicts: Vec<bool> = if let [only] = cells {
        let by_code = evaluate_by_code(*only, qual, rows, test, memory);
        numbers().map(|row| by_code[usize::from(only.codes[row])]).collect()
    } else {
        let values: Vec<_> = cells.iter().map(|cells| cells.values(numbers(), memory)).collect();
        test(&values.iter().map(GatheredColumn::column).collect::<Vec<_>>())
    };
    if cells.iter().any(|cells| cells.has_wide) {
        let (share, mut owed) = (share(), 0.5);
        for (verdict, _) in verdicts
            .iter_mut()
            .zip(numbers())
            .filter(|&(_, row)| cells.iter().any(|it| it.is_wide(row)))
        {
            owed += share;
            *verdict = owed >= 1.0;
            owed -= f64::from(*verdict);
        }
    }
    // A branch on whether a row passes would be unpredictable, so copy every row and advance only if it passes.
    let (mut kept, mut len) = (vec![0; rows.len()], 0);
    for (&row, passes) in rows.iter().zip(verdicts) {
        kept[len] = row;
        len += usize::from(passes);
    }
    kept.truncate(len);
    kept
}

/// Evaluates a single-column qual once for each distinct value among `rows`. Returns the results, indexed by
/// dictionary code.
fn evaluate_by_code(
    cells: SampledColumn<'_>,
    qual: Expr,
    rows: &[u16],
    test: impl FnOnce(&[ColumnVector]) -> Vec<bool>,
    memory: MemoryContext<'_>,
) -> Vec<bool> {
    let dictionary = cells.dictionary.column(memory);
    if let Some((strategy, constant)) = comparison(qual) {
        let holds = |(value, is_null): (i64, bool)| !is_null & strategy.holds(value, constant);
        return dictionary.integers().map(holds).collect();
    }
    let mut verdicts = vec![false; dictionary.len()];
    rows.iter().for_each(|&row| verdicts[usize::from(cells.codes[usize::from(row)])] = true);
    let codes: Vec<_> = (0..verdicts.len()).filter(|&code| verdicts[code]).collect();
    let values = GatheredColumn::new(dictionary, codes.iter().copied());
    for (&code, verdict) in codes.iter().zip(test(&[values.column()])) {
        verdicts[code] = verdict;
    }
    verdicts
}

/// Returns the B-tree strategy and the constant of a qual of the form `column op constant`, if both operands
/// are integers, dates or times.
fn comparison(qual: Expr) -> Option<(Strategy, i64)> {
    let ExprKind::Call(call) = qual.kind() else { return None };
    let strategy = Strategy::of_integers(call.function)?;
    call.arguments[0].var()?;
    Some((strategy, call.arguments[1].constant()?.integer()))
}
