//! What a column stands for, through joins, subqueries and common table expressions.

use pgrx::pg_sys::Oid;

use super::{Expr, Query, RangeTableEntry, Var};
use crate::backend::check_stack_depth;

/// A level of a query, after those that it is nested in.
#[derive(Clone)]
pub struct Scope<'m>(Vec<Query<'m>>);

pub enum ColumnSource<'m> {
    /// A column of a table. Each mention of a table has an identity of its own.
    Stored { table: Oid, identity: usize },
    /// Expressions of other levels: several through a UNION, and none if it is anything else.
    Computed(Vec<(Scope<'m>, Expr<'m>)>),
}

impl<'m> Scope<'m> {
    /// The scopes of a query and of all those in it, each before those in it.
    pub fn all_in(query: Query<'m>) -> Vec<Self> {
        let (mut scopes, mut waiting) = (Vec::new(), vec![Self(vec![query])]);
        while let Some(scope) = waiting.pop() {
            let (_, subqueries) = scope.query().conditions_and_subqueries();
            waiting.extend(subqueries.into_iter().rev().map(|it| scope.inside(it)));
            scopes.push(scope);
        }
        scopes
    }

    pub fn query(&self) -> Query<'m> {
        self.0[self.0.len() - 1]
    }

    fn inside(&self, query: Query<'m>) -> Self {
        Self([&self.0[..], &[query]].concat())
    }

    fn outer(&self, levels: usize) -> Self {
        Self(self.0[..self.0.len() - levels].to_vec())
    }

    pub fn source_of(&self, column: Var) -> ColumnSource<'m> {
        let (scope, number) = (self.outer(column.levels_up), column.varattno);
        ColumnSource::Computed(match scope.query().entry(column.varno) {
            _ if number <= 0 => Vec::new(),
            RangeTableEntry::Table { oid, identity } => {
                return ColumnSource::Stored { table: oid, identity };
            }
            RangeTableEntry::Alias(meanings) => {
                let meaning = meanings.get(number as usize - 1).copied().flatten();
                Vec::from_iter(meaning.map(|it| (scope, it)))
            }
            RangeTableEntry::Subquery(query) => scope.outputs(query, number),
            RangeTableEntry::CommonTable { name, levels_up } => {
                let scope = scope.outer(levels_up);
                let query = scope.query().common_table(name);
                query.map_or_else(Vec::new, |query| scope.outputs(query, number))
            }
            RangeTableEntry::Other => Vec::new(),
        })
    }

    /// What gives one of the outputs of a query that is nested in this level.
    pub fn outputs(&self, query: Query<'m>, number: i16) -> Vec<(Self, Expr<'m>)> {
        check_stack_depth();
        let scope = self.inside(query);
        match query.branches() {
            Some(branches) => {
                branches.into_iter().flat_map(|it| scope.outputs(it, number)).collect()
            }
            None => Vec::from_iter(query.output(number).map(|it| (scope, it))),
        }
    }
}
