//! Tracing a `Var` to its source, through joins, subqueries and CTEs.

use pgrx::pg_sys::Oid;

use super::{Expr, Query, RangeTableEntry, Var};
use crate::backend::check_stack_depth;

/// A query level and the levels that enclose it, outermost first.
#[derive(Clone)]
pub struct Scope<'m>(Vec<Query<'m>>);

/// What a `Var` refers to.
pub enum ColumnSource<'m> {
    /// A column of a table. `identity` tells apart two range table entries for the same table.
    Stored { table: Oid, identity: usize },
    /// The expressions that compute the column, each with its scope. A set operation has one for each branch.
    /// There are none if the source can't be traced, as for a function in FROM or a system column.
    Computed(Vec<(Scope<'m>, Expr<'m>)>),
}

impl<'m> Scope<'m> {
    /// Returns the scopes of a query and of its subqueries at any depth, each before the scopes nested in it.
    pub fn all_in(query: Query<'m>) -> Vec<Self> {
        let (mut scopes, mut waiting) = (Vec::new(), vec![Self(vec![query])]);
        while let Some(scope) = waiting.pop() {
            let (_, subqueries) = scope.query().quals_and_subqueries();
            waiting.extend(subqueries.into_iter().rev().map(|it| scope.inside(it)));
            scopes.push(scope);
        }
        scopes
    }

    /// Returns the innermost query level.
    pub fn query(&self) -> Query<'m> {
        self.0[self.0.len() - 1]
    }

    fn inside(&self, query: Query<'m>) -> Self {
        Self([&self.0[..], &[query]].concat())
    }

    fn outer(&self, levels: usize) -> Self {
        Self(self.0[..self.0.len() - levels].to_vec())
    }

    /// Follows a `Var` of this scope one step, to its table or to the expressions that compute it.
    pub fn source_of(&self, column: Var) -> ColumnSource<'m> {
        let (scope, attnum) = (self.outer(column.levels_up), column.varattno);
        ColumnSource::Computed(match scope.query().entry(column.varno) {
            _ if attnum <= 0 => Vec::new(),
            RangeTableEntry::Table { oid, identity } => {
                return ColumnSource::Stored { table: oid, identity };
            }
            RangeTableEntry::Alias(aliases) => {
                let alias = aliases.get(attnum as usize - 1).copied().flatten();
                Vec::from_iter(alias.map(|it| (scope, it)))
            }
            RangeTableEntry::Subquery(query) => scope.outputs(query, attnum),
            RangeTableEntry::Cte { name, levels_up } => {
                let scope = scope.outer(levels_up);
                let query = scope.query().cte(name);
                query.map_or_else(Vec::new, |query| scope.outputs(query, attnum))
            }
            RangeTableEntry::Other => Vec::new(),
        })
    }

    /// Returns the expression for an output column of `query`, which is nested directly in this level. A set
    /// operation has one for each branch.
    pub fn outputs(&self, query: Query<'m>, attnum: i16) -> Vec<(Self, Expr<'m>)> {
        check_stack_depth();
        let scope = self.inside(query);
        match query.branches() {
            Some(branches) => {
                branches.into_iter().flat_map(|it| scope.outputs(it, attnum)).collect()
            }
            None => Vec::from_iter(query.output(attnum).map(|it| (scope, it))),
        }
    }
}
