//! Trying a query's conditions on a table's sample.

use hyperbit_core::join::Filtered;
use pg::MemoryContext;
use pg::backend::memory;
use pg::catalog::Table;
use pg::executor::CompiledExpr;
use pg::heap::{ColumnVector, Gathered};
use pg::nodes::{Expr, ExprKind, Strategy};
use pg::planner::{Clause, Rel};

use super::budget::{Budget, MICROSECOND};
use super::safe_quals::harmless;
use super::work::work_of;
use crate::statistics::samples::loaded::{Cells, LoadedSample};

/// One of the conditions on a table alone.
pub struct SampleQual<'p> {
    clause: Clause<'p>,
    /// The columns that it mentions, in rising order.
    columns: Vec<i16>,
    harmless: Option<Expr<'p>>,
}

impl<'p> SampleQual<'p> {
    pub fn all_on(rel: Rel<'p>) -> Vec<Self> {
        let new = |clause: Clause<'p>| {
            let harmless = harmless(clause);
            let columns =
                harmless.unwrap_or(clause.expr()).vars().iter().map(|var| var.varattno).collect();
            Self { clause, columns, harmless }
        };
        rel.quals().into_iter().map(new).collect()
    }

    /// The expression and the sample's columns for it, if it may be tried on so many of the sample's
    /// rows and the budget has paid for that.
    fn admit<'a>(
        &self,
        sample: &'a LoadedSample,
        rows: usize,
        budget: &Budget,
    ) -> Option<(Expr<'p>, Vec<Cells<'a>>)> {
        let expression = self.harmless.filter(|_| !self.columns.is_empty())?;
        if !budget.afford(10 * MICROSECOND + 3 * rows) {
            return None;
        }
        let mut cells = Vec::new();
        for &number in &self.columns {
            let column = budget.has_room().then(|| sample.column(number))??;
            budget.hold(column.bytes);
            cells.push(column);
        }
        let work = match cells[..] {
            [only] if comparison(expression).is_some() => 2 * only.dictionary.len(),
            [only] => work_of(expression, rows.min(only.dictionary.len())),
            _ => work_of(expression, rows).saturating_add(5 * rows * cells.len()),
        };
        budget.afford(work).then_some((expression, cells))
    }
}

/// What came of trying a table's conditions on its sample.
pub struct FilterOutcome {
    pub filtered: Filtered,
    /// The columns of the conditions that it could not judge. For those, PostgreSQL's selectivity stands.
    pub unjudged: Vec<i16>,
    /// Whether any of those was not tried at all. Each of the others is known to pass few rows.
    pub has_untried: bool,
    /// The share of the table's passing rows that may be newer than the sample.
    pub new_share: f64,
}

/// The table has `drift` of its rows changed, and has grown by `growth`, since it was sampled.
pub fn apply<'p>(
    rel: Rel<'p>,
    conditions: &[SampleQual<'p>],
    sample: &LoadedSample,
    (drift, growth): (f64, f64),
    budget: &Budget,
) -> FilterOutcome {
    let mut passing: Option<Vec<u16>> = None;
    let (mut untried, mut unseen) = (Vec::new(), Vec::new());
    let mut most = 1.0;
    for condition in conditions {
        let remaining = passing.as_ref().map_or(sample.rows(), Vec::len);
        let Some((expression, cells)) = condition.admit(sample, remaining, budget) else {
            untried.push(condition);
            continue;
        };
        let rows = passing.get_or_insert_with(|| (0..sample.rows() as u16).collect());
        let share = || Clause::selectivity(&[condition.clause], rel);
        let kept = memory::scratch(|memory| keep(sample, expression, &cells, rows, share, memory));
        if kept.is_empty() {
            // Few rows pass, but perhaps not none, and the rows that have changed are unknown.
            most *= 0.5 / rows.len().max(1) as f64 + drift;
            unseen.push(condition);
        } else {
            *rows = kept;
        }
    }
    let selectivity = |conditions: &[&SampleQual<'p>]| match conditions {
        [] => 1.0,
        _ => Clause::selectivity(&conditions.iter().map(|it| it.clause).collect::<Vec<_>>(), rel),
    };
    let scale = growth * selectivity(&untried) * selectivity(&unseen).min(most);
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

/// A filter may pick just the rows that have changed. The sign of that is that PostgreSQL has `expected`
/// more rows than the sample has `seen`, by more than the sample could have missed.
fn new_share(sample: &LoadedSample, seen: f64, expected: f64, drift: f64) -> f64 {
    let all = sample.header.rows as f64;
    let missed = 3.0 * (all / sample.rows().max(1) as f64 - 1.0);
    let new = (expected - seen - missed).min(drift * all);
    if new > 0.0 { drift.max(new / (seen + new)) } else { drift }
}

/// Those of `rows` that pass. Of the rows that have a cell too wide to have been kept, that `share`
/// is let through.
fn keep(
    sample: &LoadedSample,
    condition: Expr,
    cells: &[Cells<'_>],
    rows: &[u16],
    share: impl FnOnce() -> f64,
    memory: MemoryContext<'_>,
) -> Vec<u16> {
    let numbers = || rows.iter().map(|&row| usize::from(row));
    let test = |columns: &[ColumnVector]| {
        let table = Table::get(sample.header.key.table).expect("the query has locked the table");
        let mut program = CompiledExpr::new(&table, condition, memory);
        let results = program.run(columns, 0..columns[0].len(), usize::MAX, memory);
        results.integers().map(|(truth, is_null)| !is_null && truth != 0).collect()
    };
    let mut verdicts: Vec<bool> = if let [only] = cells {
        let by_code = judge_codes(*only, condition, rows, test, memory);
        numbers().map(|row| by_code[usize::from(only.codes[row])]).collect()
    } else {
        let values: Vec<_> = cells.iter().map(|cells| cells.values(numbers(), memory)).collect();
        test(&values.iter().map(Gathered::column).collect::<Vec<_>>())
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
    // Whether a row passes is unpredictable, so copy first and decide after.
    let (mut kept, mut len) = (vec![0; rows.len()], 0);
    for (&row, passes) in rows.iter().zip(verdicts) {
        kept[len] = row;
        len += usize::from(passes);
    }
    kept.truncate(len);
    kept
}

/// A condition on one column is tried once for each of its values that any of `rows` has.
fn judge_codes(
    cells: Cells<'_>,
    condition: Expr,
    rows: &[u16],
    test: impl FnOnce(&[ColumnVector]) -> Vec<bool>,
    memory: MemoryContext<'_>,
) -> Vec<bool> {
    let dictionary = cells.dictionary.column(memory);
    if let Some((strategy, constant)) = comparison(condition) {
        let holds = |(value, is_null): (i64, bool)| !is_null & strategy.holds(value, constant);
        return dictionary.integers().map(holds).collect();
    }
    let mut verdicts = vec![false; dictionary.len()];
    rows.iter().for_each(|&row| verdicts[usize::from(cells.codes[usize::from(row)])] = true);
    let codes: Vec<_> = (0..verdicts.len()).filter(|&code| verdicts[code]).collect();
    let values = Gathered::new(dictionary, codes.iter().copied());
    for (&code, verdict) in codes.iter().zip(test(&[values.column()])) {
        verdicts[code] = verdict;
    }
    verdicts
}

/// How a condition compares a column with a constant, if both are whole numbers, dates or times.
fn comparison(condition: Expr) -> Option<(Strategy, i64)> {
    let ExprKind::Call(call) = condition.kind() else { return None };
    let strategy = Strategy::of_integers(call.function)?;
    call.arguments[0].var()?;
    Some((strategy, call.arguments[1].constant()?.integer()))
}
