//! Trying a query's conditions on a table's sample.

use hyperbit_core::join::Filtered;
use pgrx::pg_sys;

use super::budget::{Budget, MICROSECOND, Work};
use crate::pg::Context;
use crate::pg::expr::{Expr, Invocation, Program};
use crate::pg::planner::{Clause, Comparison, Rel};
use crate::statistics::loaded::{Cells, Loaded};

/// One of the conditions on a table alone.
pub struct Condition {
    clause: Clause,
    /// The columns that it mentions, in rising order.
    columns: Vec<i16>,
    harmless: Option<Expr>,
}

impl Condition {
    pub fn all_on(rel: Rel) -> Vec<Self> {
        let new = |clause: Clause| {
            let harmless = clause.harmless();
            let columns =
                harmless.unwrap_or(clause.expr()).vars().iter().map(|var| var.number).collect();
            Self { clause, columns, harmless }
        };
        rel.filters().into_iter().map(new).collect()
    }

    /// The expression and the sample's columns for it, if it may be tried on so many of the sample's
    /// rows and the budget has paid for that.
    fn admit<'a>(
        &self,
        sample: &'a Loaded,
        rows: usize,
        budget: &Budget,
    ) -> Option<(Expr, Vec<Cells<'a>>)> {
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
            [only] if Comparison::of(expression).is_some() => 2 * only.dictionary.datums.len(),
            [only] => work_of(expression, rows.min(only.dictionary.datums.len())),
            _ => work_of(expression, rows).saturating_add(5 * rows * cells.len()),
        };
        budget.afford(work).then_some((expression, cells))
    }
}

/// Functions that copy a text in another case, through the locale.
const CASE_FOLDING: [u32; 6] = [
    pg_sys::F_LOWER_TEXT,
    pg_sys::F_UPPER_TEXT,
    pg_sys::F_TEXTICLIKE,
    pg_sys::F_TEXTICNLIKE,
    pg_sys::F_BPCHARICLIKE,
    pg_sys::F_BPCHARICNLIKE,
];

/// The work of evaluating an expression so many times.
fn work_of(expression: Expr, times: usize) -> Work {
    let of_invocation = |it: &Invocation| {
        let plain = match it.takes_varlena {
            true if CASE_FOLDING.contains(&it.function.to_u32()) => 150.0,
            true => 40.0,
            false => 8.0,
        };
        let (elements, times) = (it.elements.max(1) as f64, times as f64);
        let call = plain * f64::from(it.cost).max(1.0) + it.constant_bytes as f64 / elements / 4.0;
        if it.is_hashed { 3.0 * call * (elements + times) } else { call * elements * times }
    };
    (expression.invocations().iter().map(of_invocation).sum::<f64>() as Work)
        .saturating_add(10 * times)
}

/// What came of trying a table's conditions on its sample.
pub struct Outcome {
    pub filtered: Filtered,
    /// The columns of the conditions that it could not judge. For those, PostgreSQL's selectivity stands.
    pub unjudged: Vec<i16>,
    /// The share of the table's passing rows that may be newer than the sample.
    pub new_share: f64,
}

/// The table has `drift` of its rows changed, and has grown by `growth`, since it was sampled.
pub fn apply(
    rel: Rel,
    conditions: &[Condition],
    sample: &Loaded,
    (drift, growth): (f64, f64),
    budget: &Budget,
) -> Outcome {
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
        let kept = Context::scratch(|_| keep(sample, expression, &cells, rows, share));
        if kept.is_empty() {
            // Few rows pass, but perhaps not none, and the rows that have changed are unknown.
            most *= 0.5 / rows.len().max(1) as f64 + drift;
            unseen.push(condition);
        } else {
            *rows = kept;
        }
    }
    let selectivity = |conditions: &[&Condition]| match conditions {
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
    Outcome { filtered: filtered.allowing_for(drift, rel.rows()), unjudged, new_share }
}

/// A filter may pick just the rows that have changed. The sign of that is that PostgreSQL has `expected`
/// more rows than the sample has `seen`, by more than the sample could have missed.
fn new_share(sample: &Loaded, seen: f64, expected: f64, drift: f64) -> f64 {
    let all = sample.header.rows as f64;
    let missed = 3.0 * (all / sample.rows().max(1) as f64 - 1.0);
    let new = (expected - seen - missed).min(drift * all);
    if new > 0.0 { drift.max(new / (seen + new)) } else { drift }
}

/// Those of `rows` that pass. Of the rows that have a cell too wide to have been kept, that `share`
/// is let through.
fn keep(
    sample: &Loaded,
    condition: Expr,
    cells: &[Cells<'_>],
    rows: &[u16],
    share: impl FnOnce() -> f64,
) -> Vec<u16> {
    let numbers = || rows.iter().map(|&row| usize::from(row));
    let program = || Program::new(sample.header.key.table, condition);
    let mut verdicts: Vec<bool> = if let [only] = cells {
        let by_code = judge_codes(*only, condition, rows, program);
        numbers().map(|row| by_code[usize::from(only.codes[row])]).collect()
    } else {
        let values: Vec<_> = cells.iter().map(|cells| cells.values(numbers())).collect();
        program().test(&values.iter().collect::<Vec<_>>(), 0..rows.len())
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
    program: impl FnOnce() -> Program,
) -> Vec<bool> {
    let dictionary = cells.dictionary;
    if let Some(comparison) = Comparison::of(condition) {
        return dictionary
            .datums
            .iter()
            .zip(&dictionary.nulls)
            .map(|(&it, &is_null)| !is_null & comparison.holds(it))
            .collect();
    }
    let mut verdicts = vec![false; dictionary.datums.len()];
    rows.iter().for_each(|&row| verdicts[usize::from(cells.codes[usize::from(row)])] = true);
    let codes: Vec<_> = (0..verdicts.len()).filter(|&code| verdicts[code]).collect();
    for (&code, verdict) in codes.iter().zip(program().test(&[dictionary], codes.iter().copied())) {
        verdicts[code] = verdict;
    }
    verdicts
}
