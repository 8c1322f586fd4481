//! Running a statement with our features and without, and judging the difference.

mod outcome;
mod session;
mod statement;
mod verdict;

pub use outcome::{Failure, Outcome};
pub use session::{Features, Session};
pub use statement::{Errors, RACING_ERROR, Statement};
pub use verdict::{Verdict, depends_on_plan, judge};
