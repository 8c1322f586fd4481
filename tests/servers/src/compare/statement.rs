//! A statement to compare, with what it needs and how it may fail.

use std::fmt;

use super::Failure;

/// An error that is raised only if a worker starts soon enough to be given a row.
pub const RACING_ERROR: &str = "a worker failed";

#[derive(Clone)]
pub struct Statement {
    /// What must be run before it, in the same transaction.
    pub preamble: String,
    /// One statement that `EXPLAIN` accepts.
    pub sql: String,
    pub errors: Errors,
}

/// The errors that some order of evaluation could reach.
#[derive(Clone)]
pub enum Errors {
    /// Those whose messages begin like one of these.
    Planted(Vec<&'static str>),
    /// The same, but our features must not raise one where PostgreSQL's own plan doesn't.
    Avoidable(Vec<&'static str>),
    /// Any but an internal one. Someone else wrote the statement.
    Unknown,
}

impl Statement {
    pub fn may_raise(&self, failure: &Failure) -> bool {
        match &self.errors {
            Errors::Planted(starts) | Errors::Avoidable(starts) => {
                starts.iter().any(|start| failure.message.starts_with(start))
            }
            Errors::Unknown => !failure.is_internal(),
        }
    }

    /// The same statement, after some more settings.
    pub fn with(&self, settings: &str) -> Self {
        // A prepared statement may have a plan by the end of the preamble, which must not be kept.
        Self { preamble: format!("{}{settings}; DISCARD PLANS;\n", self.preamble), ..self.clone() }
    }
}

impl fmt::Display for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{};", self.preamble, self.sql)
    }
}
