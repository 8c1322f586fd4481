//! Whether two outcomes of a statement agree.
//!
//! Rows must be the same. Errors need more care, since PostgreSQL does not promise in what order it
//! evaluates rows or expressions, nor that it evaluates none that the answer could do without.
//!
//! - Two errors with the same message must be the same in their other fields.
//! - Two different errors agree if the statement can raise both, since either may be met first.
//! - An error on one side only is a fault, unless PostgreSQL itself has the same outcome with another
//!   plan. For example, a parallel plan runs its subqueries before it knows whether a row needs them.

use super::{Errors, Failure, Features, Outcome, RACING_ERROR, Session, Statement};

/// None of these allows workers where the statement's own settings forbid them.
const OTHER_PLANS: [&str; 7] = [
    "SET LOCAL max_parallel_workers_per_gather = 0",
    "SET LOCAL cpu_tuple_cost = 1; SET LOCAL cpu_operator_cost = 1",
    "SET LOCAL enable_hashagg = off",
    "SET LOCAL enable_sort = off",
    "SET LOCAL enable_nestloop = off; SET LOCAL enable_mergejoin = off",
    "SET LOCAL enable_nestloop = off; SET LOCAL enable_hashjoin = off",
    "SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Same,
    /// They differ in a way that PostgreSQL allows itself.
    Allowed,
    WrongAnswer,
    WrongError,
    Crash,
}

/// Judges the outcomes with our features off and on. It may run the statement again.
pub fn judge(session: &mut Session, statement: &Statement, off: &Outcome, on: &Outcome) -> Verdict {
    use Outcome::{Disconnected, Failed, Rows};
    match (off, on) {
        (Disconnected, _) | (_, Disconnected) => Verdict::Crash,
        _ if off == on => Verdict::Same,
        (Rows(_), Rows(_)) => Verdict::WrongAnswer,
        (Failed(off), Failed(on)) if either_may_come_first(statement, off, on) => Verdict::Allowed,
        (Failed(failure), Rows(_)) | (Rows(_), Failed(failure))
            if failure.message == RACING_ERROR =>
        {
            Verdict::Allowed
        }
        (Rows(_), Failed(_)) if matches!(statement.errors, Errors::Avoidable(_)) => {
            Verdict::WrongError
        }
        (Rows(_), Failed(_)) if rewrite_allowed_workers(session, statement, off) => {
            Verdict::Allowed
        }
        _ if another_plan_gives(session, statement, on) => Verdict::Allowed,
        _ => Verdict::WrongError,
    }
}

/// Whether PostgreSQL by itself can give something other than `outcome`, as it may if a statement
/// is volatile or leaves an order open.
pub fn depends_on_plan(session: &mut Session, statement: &Statement, outcome: &Outcome) -> bool {
    OTHER_PLANS.iter().any(|plan| session.run(&statement.with(plan), Features::Off) != *outcome)
}

/// Whether the only fault is that of PostgreSQL's own parallel aggregate, which runs InitPlans early. An exact
/// `count(DISTINCT)` can't have that plan, so no other plan of the statement as written can show it.
fn rewrite_allowed_workers(session: &mut Session, statement: &Statement, off: &Outcome) -> bool {
    let plan = session.explain(statement, "COSTS off", Features::On);
    ["Hyperbit Rewrite", "InitPlan", "Gather"].iter().all(|it| plan.contains(it))
        && !plan.contains("HyperbitScan")
        && session.run(&statement.with(OTHER_PLANS[0]), Features::On) == *off
}

fn either_may_come_first(statement: &Statement, a: &Failure, b: &Failure) -> bool {
    a.message != b.message && statement.may_raise(a) && statement.may_raise(b)
}

fn another_plan_gives(session: &mut Session, statement: &Statement, outcome: &Outcome) -> bool {
    OTHER_PLANS.iter().any(|plan| session.run(&statement.with(plan), Features::Off) == *outcome)
}
