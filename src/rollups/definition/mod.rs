//! Taking a roll-up's query apart into a condition, keys, and the states of its aggregates.
//!
//! The keys and the states are the columns of the table of parts, so their order must never change.

mod aggregates;
pub mod settings;
mod stability;

use std::ffi::CString;
use std::ops::Range;

use pg::MemoryContext;
use pg::builtin::{DATEOID, TIMESTAMPOID, TIMESTAMPTZOID};
use pg::catalog::Table;
use pg::nodes::{Aggref, Expr, ExprKind, Select, SimpleSelect};

pub use self::aggregates::{AggregateKind, MergeRule, StateColumn, built_in_aggregate};
use crate::buckets::Bucket;
use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};

/// The most columns of its table that a roll-up may read. A trigger's condition passes an updated row's columns
/// twice, in one call, and a call has at most 100 arguments.
const MOST_COLUMNS: usize = 48;

/// `MaxHeapAttributeNumber`: no table of parts could have more states than this.
const MOST_STATES: usize = 1600;

/// A roll-up's query. Its table is varno 1 in all the expressions.
pub struct Definition<'m> {
    pub table: Table,
    /// The attribute numbers that the query reads, in ascending order.
    pub attnums: Vec<i16>,
    pub condition: Option<Expr<'m>>,
    /// The expressions of GROUP BY. After those come any outputs that are computed from them in a way that depends
    /// on the roll-up's settings.
    pub keys: Vec<Expr<'m>>,
    /// The expressions of GROUP BY as they are written, with any repeats.
    pub group_by: Vec<Expr<'m>>,
    pub calls: Vec<AggregateCall<'m>>,
    pub states: Vec<StateColumn<'m>>,
    /// The name and the expression of each output.
    pub outputs: Vec<(CString, Expr<'m>)>,
    pub memory: MemoryContext<'m>,
}

/// An aggregate as it is written in an output.
#[derive(Clone, Copy)]
pub struct AggregateCall<'m> {
    pub aggregate: Aggref<'m>,
    pub kind: AggregateKind,
    /// The index of its first state in [`Definition::states`].
    pub first_state: usize,
}

impl AggregateCall<'_> {
    /// Whether its last state is a count.
    pub fn has_count(&self) -> bool {
        matches!(self.kind, AggregateKind::Count | AggregateKind::Sum | AggregateKind::Average)
    }

    /// Returns the indexes of its states.
    pub fn states(&self) -> Range<usize> {
        let count =
            if matches!(self.kind, AggregateKind::Sum | AggregateKind::Average) { 2 } else { 1 };
        self.first_state..self.first_state + count
    }
}

/// A subexpression of an output that is read from the parts.
#[derive(Clone, Copy)]
pub enum Stored {
    /// The key at this index.
    Key(usize),
    /// The result of the aggregate whose first state is at this index.
    Aggregate(usize),
}

fn refusal(what: impl std::fmt::Display, hint: &str) -> SqlError {
    SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, format!("a roll-up cannot have {what}")).hint(hint)
}

pub fn too_many_aggregates() -> SqlError {
    refusal("so many aggregates that a group might not fit in a page", "Make several roll-ups.")
}

pub fn has_aggregate(expression: Expr) -> bool {
    expression.any(|node| Aggref::of(node).is_some())
}

/// Returns the aggregates in an expression, from left to right.
pub fn aggregates_in(expression: Expr<'_>) -> Vec<Aggref<'_>> {
    let mut found = Vec::new();
    expression.walk(|node| {
        found.extend(Aggref::of(node));
        true
    });
    found
}

/// Returns the attribute number of a node that is a bare `Var`.
pub fn column_of(node: Expr) -> Option<i16> {
    let ExprKind::Var(column) = node.kind() else { return None };
    node.relabel().is_none().then_some(column.varattno)
}

impl<'m> Definition<'m> {
    pub fn of(select: Select<'m>) -> Result<Self> {
        let hint = "It filters and groups one table. Do the rest in the queries that read it.";
        let simple = select.simple().map_err(|what| refusal(what, hint))?;
        let (attnums, memory) = (simple.attnums(), select.query().memory());
        let SimpleSelect { relation, has_children, qual: condition, keys: group_by, outputs } =
            simple;
        let table = Table::get(relation).expect("the table is locked");
        if table.is_partitioned() && !has_children {
            return Err(refusal("ONLY before a partitioned table", "Leave out the word."));
        }
        let (keys, calls, states) = (Vec::new(), Vec::new(), Vec::new());
        let mut it =
            Self { table, attnums, condition, keys, group_by, calls, states, outputs, memory };
        it.group_by.clone().into_iter().for_each(|key| it.add_key(key));
        for (_, output) in it.outputs.clone() {
            it.take_apart(output)?;
        }
        if !it.is_grouped() && it.calls.is_empty() {
            return Err(refusal(
                "a row for each of its table's",
                "Give it GROUP BY or an aggregate.",
            ));
        }
        it.check_columns()?;
        Ok(it)
    }

    /// Adds a count of the values of each sketch that lacks one. An approximate `count(DISTINCT x)` never exceeds that
    /// count, so the planner needs it to answer one.
    pub fn counting_values(mut self) -> Self {
        for count in
            self.calls.clone().into_iter().filter_map(|it| it.kind.count_of_values(it.aggregate))
        {
            let is_same = |it: &StateColumn| {
                let it = it.aggregate;
                (it.function(), it.arguments(), it.filter())
                    == (count.function(), count.arguments(), count.filter())
            };
            if !self.states.iter().any(is_same) {
                self.states.push(StateColumn {
                    aggregate: count,
                    rule: MergeRule::Add,
                    shape: None,
                });
            }
        }
        self
    }

    /// Whether some sketch may be given fewer values than its group has rows.
    pub fn may_skip_values(&self) -> bool {
        let not_null = self.table.not_null_columns(None);
        let mut counts = self.calls.iter().filter_map(|it| it.kind.count_of_values(it.aggregate));
        counts.any(|it| {
            it.filter().is_some()
                || it.expr().vars().iter().any(|it| !not_null.contains(&it.varattno))
        })
    }

    /// Returns the first call of an aggregate that is in an output. That is the one whose states the view reads.
    pub fn call_of(&self, aggregate: Aggref<'m>) -> AggregateCall<'m> {
        *self
            .calls
            .iter()
            .find(|it| it.aggregate.expr() == aggregate.expr())
            .expect("every aggregate has a call")
    }

    /// Returns the names of the outputs.
    pub fn names(&self) -> Vec<CString> {
        self.outputs.iter().map(|it| it.0.clone()).collect()
    }

    pub fn is_grouped(&self) -> bool {
        !self.group_by.is_empty()
    }

    /// Chooses the item of GROUP BY whose column is the roll-up's *time column*, and returns its index. That is a
    /// date or a timestamp, or a bucket of one, or failing those a bucket of an integer.
    pub fn choose_time_key(&self) -> Option<usize> {
        let rank = |key: &Expr| {
            let [column] = key.columns()[..] else { return None };
            let is_time = [DATEOID, TIMESTAMPOID, TIMESTAMPTZOID].contains(&column.of_type().oid());
            let is_bucket = Bucket::of(key.simplified()).is_some();
            (is_bucket || is_time && key.var().is_some()).then_some(!is_time)
        };
        let ranked =
            self.group_by.iter().enumerate().filter_map(|(index, key)| Some((rank(key)?, index)));
        ranked.min().map(|(_, index)| index)
    }

    /// Refuses a query that might give other rows later. Only creation asks this, so that no later change to a
    /// function can stop the table's writers.
    pub fn check_stability(&self) -> Result<()> {
        self.expressions().try_for_each(stability::check)?;
        // What is done with the aggregates' results is done as the view is read, with the reader's settings.
        for &(_, output) in
            self.outputs.iter().filter(|it| has_aggregate(it.1) || !self.is_grouped())
        {
            if self.is_mutable_when_read(output) {
                let hint = "Apply it when you read the roll-up.";
                return Err(refusal("a function that isn't IMMUTABLE around an aggregate", hint));
            }
        }
        Ok(())
    }

    /// Refuses an argument that a sketch can't hash, which would fail every writer.
    pub fn check_arguments(&self) -> Result<()> {
        self.calls.iter().try_for_each(|call| call.kind.check_argument(call.aggregate))
    }

    /// Whether an output applies a function that isn't IMMUTABLE to its keys and aggregates.
    fn is_mutable_when_read(&self, output: Expr<'m>) -> bool {
        self.in_terms_of(output, |_, node| node.null_like()).is_mutable()
    }

    fn add_key(&mut self, key: Expr<'m>) {
        if !self.keys.contains(&key) {
            self.keys.push(key);
        }
    }

    /// Adds the aggregates in an output, or the output itself as a key if the view could not compute it.
    fn take_apart(&mut self, output: Expr<'m>) -> Result<()> {
        let (mut aggregates, mut is_ungrouped) = (Vec::new(), false);
        output.walk(|node| {
            let is_known = self.keys.contains(&node);
            is_ungrouped |= !is_known && column_of(node).is_some();
            aggregates.extend(Aggref::of(node));
            !is_known && Aggref::of(node).is_none()
        });
        // Grouping by a primary key allows an ungrouped column, but a restore may then create the triggers before
        // the source has its query.
        if is_ungrouped && self.is_grouped() {
            return Err(refusal(
                "a column that it neither groups by nor aggregates",
                "Add it to GROUP BY.",
            ));
        }
        if self.is_grouped() && aggregates.is_empty() && self.is_mutable_when_read(output) {
            self.add_key(output);
        }
        for aggregate in aggregates {
            let kind = AggregateKind::of(aggregate)?;
            self.calls.push(AggregateCall { aggregate, kind, first_state: self.states.len() });
            self.states.extend(kind.states(aggregate));
            if self.states.len() > MOST_STATES {
                return Err(too_many_aggregates());
            }
        }
        Ok(())
    }

    /// Returns an output with each key and each aggregate in it replaced.
    pub fn in_terms_of(
        &self,
        output: Expr<'m>,
        replace: impl Fn(Stored, Expr<'m>) -> Expr<'m>,
    ) -> Expr<'m> {
        output.rewritten(|node| {
            let key = self.keys.iter().position(|&key| key == node).map(Stored::Key);
            let call = || {
                self.calls
                    .iter()
                    .find(|it| it.aggregate.expr() == node)
                    .map(|it| Stored::Aggregate(it.first_state))
            };
            key.or_else(call).map(|stored| replace(stored, node))
        })
    }

    /// Returns the outputs, the keys and the condition.
    pub fn expressions(&self) -> impl Iterator<Item = Expr<'m>> {
        self.outputs.iter().map(|it| it.1).chain(self.keys.iter().copied()).chain(self.condition)
    }

    fn check_columns(&self) -> Result<()> {
        if self
            .attnums
            .iter()
            .any(|&it| self.table.column(it).is_none_or(|column| column.is_virtual))
        {
            let hint = "Name the stored columns that it needs.";
            return Err(refusal("a whole row, a system column or a virtual column", hint));
        }
        if self.attnums.len() > MOST_COLUMNS {
            return Err(refusal(
                format!("over {MOST_COLUMNS} of a table's columns"),
                "Make several roll-ups.",
            ));
        }
        Ok(())
    }
}
