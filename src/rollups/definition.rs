//! What a roll-up's query comes to: a condition, keys, and the states of its aggregates.
//!
//! The columns of the table of parts follow from this, and are worked out anew by every session and
//! release. So their order must never change.

use std::ffi::CString;

use pg::MemoryContext;
use pg::catalog::Table;
use pg::nodes::{Aggref, Expr, ExprKind, Select, SimpleSelect};

use super::aggregates::{Recipe, State};
use super::stability;
use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};

/// A trigger's condition is one call, which passes an updated row's columns twice.
const MOST_COLUMNS: usize = 48;

pub struct Definition<'m> {
    /// Relation 1 in all the expressions.
    pub table: Table,
    pub condition: Option<Expr<'m>>,
    /// Those of GROUP BY, and then the outputs that follow from those only under the roll-up's settings.
    pub keys: Vec<Expr<'m>>,
    pub is_grouped: bool,
    /// Each aggregate as it is written, with the place of its first state.
    pub calls: Vec<(Aggref<'m>, Recipe, usize)>,
    pub states: Vec<State<'m>>,
    pub outputs: Vec<(CString, Expr<'m>)>,
    pub memory: MemoryContext<'m>,
}

pub fn refusal(what: impl std::fmt::Display, hint: &str) -> SqlError {
    SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, format!("a roll-up cannot have {what}")).hint(hint)
}

pub fn has_aggregate(expression: Expr) -> bool {
    expression.any(|node| Aggref::of(node).is_some())
}

/// The number of the column that a node itself is.
pub fn column_of(node: Expr) -> Option<i16> {
    let ExprKind::Var(column) = node.kind() else { return None };
    node.relabel().is_none().then_some(column.varattno)
}

impl<'m> Definition<'m> {
    pub fn of(select: Select<'m>) -> Result<Self> {
        let hint = "It filters and groups one table. Do the rest in the queries that read it.";
        let SimpleSelect { relation, has_children, qual: condition, keys, outputs } =
            select.simple().map_err(|what| refusal(what, hint))?;
        let table = Table::get(relation).expect("the query has locked it");
        if table.is_partitioned() && !has_children {
            return Err(refusal("ONLY before a partitioned table", "Leave out the word."));
        }
        let (is_grouped, memory) = (!keys.is_empty(), select.query().memory());
        let (written, keys, calls, states) = (keys, Vec::new(), Vec::new(), Vec::new());
        let mut it = Self { table, condition, keys, is_grouped, calls, states, outputs, memory };
        written.into_iter().for_each(|key| it.add_key(key));
        for (_, output) in it.outputs.clone() {
            it.take_apart(output)?;
        }
        if !is_grouped && it.calls.is_empty() {
            return Err(refusal(
                "a row for each of its table's",
                "Give it GROUP BY or an aggregate.",
            ));
        }
        it.check_columns()?;
        Ok(it)
    }

    /// Refuses what would not give the same rows later. It is asked only when a roll-up is made, so that no
    /// later change can stop the table's writers.
    pub fn check_stability(&self) -> Result<()> {
        self.expressions().try_for_each(stability::check)?;
        // What is done with the aggregates' results is done as the view is read, with the reader's settings.
        for &(_, output) in self.outputs.iter().filter(|it| has_aggregate(it.1) || !self.is_grouped)
        {
            if self.is_mutable_when_read(output) {
                let hint = "Apply it when you read the roll-up.";
                return Err(refusal("a function that isn't IMMUTABLE around an aggregate", hint));
            }
        }
        Ok(())
    }

    /// Likewise refuses values that its sketches can't take.
    pub fn check_arguments(&self) -> Result<()> {
        self.calls.iter().try_for_each(|&(aggregate, recipe, _)| recipe.check_argument(aggregate))
    }

    /// Whether what an output does with its keys and aggregates isn't IMMUTABLE.
    fn is_mutable_when_read(&self, output: Expr<'m>) -> bool {
        self.in_terms_of(output, |_, piece| piece.null_like()).is_mutable()
    }

    fn add_key(&mut self, key: Expr<'m>) {
        if !self.keys.contains(&key) {
            self.keys.push(key);
        }
    }

    fn take_apart(&mut self, output: Expr<'m>) -> Result<()> {
        let (mut aggregates, mut is_ungrouped) = (Vec::new(), false);
        output.walk(|node| {
            let is_known = self.keys.contains(&node);
            is_ungrouped |= !is_known && column_of(node).is_some();
            aggregates.extend(Aggref::of(node));
            !is_known && Aggref::of(node).is_none()
        });
        // A primary key allows that, but a restore could then make the triggers before the query.
        if is_ungrouped && self.is_grouped {
            return Err(refusal(
                "a column that it neither groups by nor aggregates",
                "Add it to GROUP BY.",
            ));
        }
        if self.is_grouped && aggregates.is_empty() && self.is_mutable_when_read(output) {
            self.add_key(output);
        }
        for aggregate in aggregates {
            let recipe = Recipe::of(aggregate)?;
            self.calls.push((aggregate, recipe, self.states.len()));
            self.states.extend(recipe.states(aggregate));
        }
        Ok(())
    }

    /// An output, with each key and each aggregate in it replaced.
    pub fn in_terms_of(
        &self,
        output: Expr<'m>,
        replace: impl Fn(Piece, Expr<'m>) -> Expr<'m>,
    ) -> Expr<'m> {
        output.rewritten(|node| {
            let key = self.keys.iter().position(|&key| key == node).map(Piece::Key);
            let call =
                || self.calls.iter().find(|it| it.0.expr() == node).map(|it| Piece::Result(it.2));
            key.or_else(call).map(|piece| replace(piece, node))
        })
    }

    fn expressions(&self) -> impl Iterator<Item = Expr<'m>> {
        self.outputs.iter().map(|it| it.1).chain(self.keys.iter().copied()).chain(self.condition)
    }

    /// The numbers of the table's columns that it reads, in rising order.
    pub fn columns(&self) -> Vec<i16> {
        let mut numbers: Vec<_> =
            self.expressions().flat_map(Expr::vars).map(|it| it.varattno).collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }

    fn check_columns(&self) -> Result<()> {
        let numbers = self.columns();
        if numbers.iter().any(|&it| self.table.column(it).is_none_or(|column| column.is_virtual)) {
            let hint = "Name the stored columns that it needs.";
            return Err(refusal("a whole row, a system column or a virtual column", hint));
        }
        if numbers.len() > MOST_COLUMNS {
            return Err(refusal(
                format!("over {MOST_COLUMNS} of a table's columns"),
                "Make several roll-ups.",
            ));
        }
        Ok(())
    }
}

/// What part of an output stands for.
#[derive(Clone, Copy)]
pub enum Piece {
    /// The key at this place.
    Key(usize),
    /// The result of the aggregate whose first state is at this place.
    Result(usize),
}
