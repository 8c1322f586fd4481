//! Whether anything that the features change while planning is seen afterwards.

use hyperbit_tests::compare::{Features, Session, Statement};
use hyperbit_tests::number_after;

use crate::report::{Finding, Kind};

pub fn check_settings(session: &mut Session, before: Option<String>) -> Option<Finding> {
    let after = session.planner_settings();
    let story = format!("the settings were {before:?}, and are {after:?}");
    (after.is_some() && after != before).then(|| Finding::new(Kind::LeakedState, story))
}

/// Where we have changed only the costs of a plan, it must not be compiled unless PostgreSQL's would be.
pub fn check_jit(session: &mut Session, statement: &Statement, plan: &str) -> Option<Finding> {
    if !plan.contains("Hyperbit Price") || plan.contains("Hyperbit Estimate") {
        return None;
    }
    let shapes =
        [Features::Off, Features::On].map(|it| session.explain(statement, "COSTS off", it));
    let cost = number_after(&session.explain(statement, "COSTS", Features::Off), "..")?;
    let jit =
        statement.with(&format!("SET LOCAL jit = on; SET LOCAL jit_above_cost = {}", 1.25 * cost));
    let is_compiled = shapes[0] == shapes[1] && session.plan(&jit).contains("JIT:");
    is_compiled.then(|| Finding::new(Kind::LeakedState, "our costs switch on JIT"))
}
