//! What came of a statement.

use std::fmt;

use postgres::error::{DbError, Severity, SqlState};
use postgres::{Error, SimpleQueryMessage};

#[derive(Clone, PartialEq)]
pub enum Outcome {
    /// Each row as text, in sorted order.
    Rows(Vec<String>),
    Failed(Failure),
    /// The backend is gone, as after a crash.
    Disconnected,
}

/// The fields of an error that do not depend on the plan.
#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub code: SqlState,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
    /// Whether it was raised in a Rust file, and so by us.
    pub is_ours: bool,
}

impl Outcome {
    pub(super) fn of(result: Result<Vec<SimpleQueryMessage>, Error>) -> Self {
        match result {
            Ok(messages) => {
                let mut rows: Vec<_> = messages.iter().filter_map(row_as_text).collect();
                rows.sort();
                Self::Rows(rows)
            }
            Err(error) => match error.as_db_error() {
                Some(error) if error.parsed_severity() == Some(Severity::Error) => {
                    Self::Failed(Failure::of(error))
                }
                _ => Self::Disconnected,
            },
        }
    }

    pub fn failure(&self) -> Option<&Failure> {
        match self {
            Self::Failed(failure) => Some(failure),
            _ => None,
        }
    }

    /// A description that shows how this differs from another outcome.
    pub fn beside(&self, other: &Self) -> String {
        if let (Self::Rows(rows), Self::Rows(others)) = (self, other)
            && let Some(row) = rows.iter().find(|row| others.binary_search(row).is_err())
        {
            return format!("{self}, among them {row:.300}");
        }
        self.to_string()
    }
}

fn row_as_text(message: &SimpleQueryMessage) -> Option<String> {
    let SimpleQueryMessage::Row(row) = message else { return None };
    // A query can make text that is not valid in its own encoding.
    let cell = |index| row.try_get(index).unwrap_or(Some("<invalid>")).unwrap_or("<null>");
    Some((0..row.len()).map(cell).collect::<Vec<_>>().join(" | "))
}

impl Failure {
    fn of(error: &DbError) -> Self {
        Self {
            code: error.code().clone(),
            message: error.message().to_owned(),
            detail: error.detail().map(str::to_owned),
            hint: error.hint().map(str::to_owned),
            is_ours: error.file().is_some_and(|file| file.ends_with(".rs")),
        }
    }

    /// Whether it reports what should never happen. A panic can arrive under another error's code.
    pub fn is_internal(&self) -> bool {
        const PANICS: [&str; 4] = ["panicked", "unwrap()", "assertion", "index out of bounds"];
        self.code == SqlState::INTERNAL_ERROR
            || PANICS.iter().any(|text| self.message.contains(text))
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rows(rows) => write!(f, "{} rows", rows.len()),
            Self::Failed(failure) => {
                write!(f, "error {}: {:.300}", failure.code.code(), failure.message)
            }
            Self::Disconnected => write!(f, "the connection was lost"),
        }
    }
}
