//! All that is asked of one statement.

use std::time::Duration;

use hyperbit_tests::compare::{
    Errors, Features, Outcome, Session, Statement, Verdict, depends_on_plan, judge,
};
use postgres::error::SqlState;

use crate::memory::{self, Watch};
use crate::report::{Finding, Kind};
use crate::{leaks, speed, sqlsmith};

pub struct Trial<'a> {
    pub statement: &'a Statement,
    /// How long it may run with the features off.
    pub limit: Duration,
    pub is_timed: bool,
    pub seeks_small_leaks: bool,
}

#[derive(Default)]
pub struct Examination {
    /// How the outcomes compared, unless that could not be told.
    pub verdict: Option<Verdict>,
    pub gave_rows: bool,
    pub timed_out: bool,
    pub plan: String,
    pub findings: Vec<Finding>,
}

pub fn examine(session: &mut Session, trial: &Trial) -> Examination {
    let statement = within(trial.statement, trial.limit);
    let settings = session.planner_settings();
    let watch = Watch::start(session);
    let (off, off_time) = session.time(&statement, Features::Off);
    if off == Outcome::Disconnected {
        return Examination::of(Finding::new(Kind::Crash, "with the features off"));
    }
    let off_usage = watch.stop(session);

    // A statement that had time to finish is given enough of it to be found too slow.
    let statement =
        if timed_out(&off) { statement } else { within(trial.statement, 4 * trial.limit) };
    let watch = Watch::start(session);
    let (on, on_time) = session.time(&statement, Features::On);
    if on == Outcome::Disconnected {
        return Examination::of(Finding::new(Kind::Crash, "with the features on"));
    }
    let on_usage = watch.stop(session);

    let mut result = Examination {
        gave_rows: matches!(on, Outcome::Rows(_)),
        timed_out: timed_out(&off) || timed_out(&on),
        plan: session.plan(&statement),
        ..Examination::default()
    };
    if result.plan.contains("cost=NaN") || result.plan.contains("..NaN rows=") {
        result.findings.push(Finding::new(Kind::InternalError, "a cost is not a number"));
    }
    result.findings.extend(leaks::check_settings(session, settings));
    result.findings.extend(leaks::check_jit(session, &statement, &result.plan));
    if let Some(finding) = internal_error(&off, &on) {
        result.findings.push(finding);
    } else if !result.timed_out {
        result.verdict = verdict(session, &statement, &off, &on);
        result.findings.extend(result.verdict.and_then(|it| disagreement(it, &off, &on)));
    }
    // One that fails may have done any share of its work.
    if trial.is_timed && (off.failure().is_none() || timed_out(&off)) {
        result.findings.extend(speed::check(session, &statement, off_time, on_time));
    }
    if !result.timed_out {
        result.findings.extend(memory::check_peak(session, &statement, &off_usage, &on_usage));
        if trial.seeks_small_leaks || on_usage.may_have_leaked() {
            result.findings.extend(memory::check_leak(session, &statement, on_time));
        }
    }
    if session.client.simple_query("").is_err() {
        return Examination::of(Finding::new(Kind::Crash, "when it was run again"));
    }
    result
}

impl Examination {
    fn of(finding: Finding) -> Self {
        Self { findings: vec![finding], ..Self::default() }
    }
}

fn within(statement: &Statement, limit: Duration) -> Statement {
    let timeout = format!("SET LOCAL statement_timeout = {};\n", limit.as_millis());
    Statement { preamble: timeout + &statement.preamble, ..statement.clone() }
}

fn timed_out(outcome: &Outcome) -> bool {
    outcome.failure().is_some_and(|failure| failure.code == SqlState::QUERY_CANCELED)
}

/// Many of PostgreSQL's own functions raise an internal error for nonsense, which is not our doing.
fn internal_error(off: &Outcome, on: &Outcome) -> Option<Finding> {
    let [internal_off, internal_on] =
        [off, on].map(|it| it.failure().filter(|it| it.is_internal()));
    let failure = internal_on.or(internal_off)?;
    let finding = Finding::new(Kind::InternalError, format!("off: {off}; on: {on}"));
    Some(if internal_off.is_some() && !failure.is_ours {
        finding.without_us_too()
    } else {
        finding
    })
}

/// sqlsmith's statements can be volatile, or take the first rows of an order that nothing fixes.
fn verdict(
    session: &mut Session,
    statement: &Statement,
    off: &Outcome,
    on: &Outcome,
) -> Option<Verdict> {
    let verdict = judge(session, statement, off, on);
    let is_doubtful = matches!(statement.errors, Errors::Unknown)
        && matches!(verdict, Verdict::WrongAnswer | Verdict::WrongError);
    let is_open = is_doubtful
        && (depends_on_plan(session, statement, off) || agrees_without_limits(session, statement));
    (!is_open).then_some(verdict)
}

/// Whether a statement has a LIMIT, and has the same rows either way once that is gone. If it then runs out
/// of time, nothing can be told.
fn agrees_without_limits(session: &mut Session, statement: &Statement) -> bool {
    let whole = Statement { sql: sqlsmith::without_limits(&statement.sql), ..statement.clone() };
    whole.sql != statement.sql && {
        let [off, on] = [Features::Off, Features::On].map(|it| session.run(&whole, it));
        off == on || timed_out(&off) || timed_out(&on)
    }
}

fn disagreement(verdict: Verdict, off: &Outcome, on: &Outcome) -> Option<Finding> {
    let kind = match verdict {
        Verdict::Same | Verdict::Allowed => return None,
        Verdict::WrongAnswer => Kind::WrongAnswer,
        Verdict::WrongError => Kind::WrongError,
        Verdict::Crash => Kind::Crash,
    };
    Some(Finding::new(kind, format!("off: {}; on: {}", off.beside(on), on.beside(off))))
}
