//! Finding the columns that a query makes equal, without planning or running it.

use std::ffi::CStr;

use pg::backend::{check_stack_depth, lock};
use pg::catalog::{Table, is_btree_equality};
use pg::nodes::{ColumnSource, Expr, ExprKind, Query, Scope};
use pg::{MemoryContext, Oid};

use crate::error::{ERRCODE_STATEMENT_TOO_COMPLEX, Result, SqlError};
use crate::fuel::Fuel;

/// The limit on how many columns and expression nodes of one query are traced back to their tables.
const STEPS: usize = 100_000;

/// One reference to a table in a query. A table that is joined to itself has two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TableReference {
    table: u32,
    identity: usize,
}

impl TableReference {
    pub fn table(self) -> Oid {
        self.table.into()
    }

    /// Returns distinct references for the two tables of a foreign key, even if they are the same table.
    pub fn ends(tables: [Oid; 2]) -> [Self; 2] {
        [0, 1].map(|i| Self { table: tables[i].to_u32(), identity: i })
    }
}

/// A table reference, and a column of it or an expression over its columns. The `Var`s have `varno` 1.
pub type ColumnOrigin<'m> = (TableReference, Expr<'m>);

/// One side of an equality.
pub struct JoinOperand<'m> {
    /// Where the operand's value comes from. There are several origins through a UNION, and none if the value
    /// is not computed from one table.
    pub origins: Vec<ColumnOrigin<'m>>,
    /// The type as which the operand is compared.
    pub type_oid: Oid,
}

/// An equality between two operands on which a query joins.
pub struct Equality<'m> {
    pub operands: [JoinOperand<'m>; 2],
    pub collation: Oid,
}

/// Parses one statement and returns its equalities, including those in its views, subqueries and CTEs. The
/// statement may have parameters, as in `pg_stat_statements`.
///
/// The parser locks the tables as if the statement were to be run. None of those locks is kept.
pub fn of_query<'m>(text: &CStr, memory: MemoryContext<'m>) -> Result<Vec<Equality<'m>>> {
    lock::releasing_locks(|| {
        let (mut found, fuel) = (Vec::new(), Fuel::new(STEPS));
        for scope in Query::parse(text, memory)?.into_iter().flat_map(Scope::all_in) {
            let (quals, _) = scope.query().quals_and_subqueries();
            let mut finder = EqualityFinder { scope, found: &mut found, fuel: &fuel };
            quals.into_iter().for_each(|qual| finder.qual(qual));
        }
        if fuel.is_spent() {
            let message = "the query's join conditions come from too many columns to be sampled";
            return Err(SqlError::new(ERRCODE_STATEMENT_TOO_COMPLEX, message)
                .hint("Give a simpler query that joins the same keys."));
        }
        Ok(found)
    })
}

struct EqualityFinder<'a, 'm> {
    scope: Scope<'m>,
    found: &'a mut Vec<Equality<'m>>,
    fuel: &'a Fuel,
}

impl<'m> EqualityFinder<'_, 'm> {
    /// Collects the equalities among a qual's ANDed terms, including the tests of IN and NOT IN subqueries.
    fn qual(&mut self, qual: Expr<'m>) {
        check_stack_depth();
        match qual.kind() {
            ExprKind::And(parts) => parts.into_iter().for_each(|part| self.qual(part)),
            // Under a NOT, only an IN is a join: an anti-join.
            ExprKind::Not(part) if matches!(part.kind(), ExprKind::In { .. }) => self.qual(part),
            ExprKind::In { test, subquery } => match test.kind() {
                ExprKind::And(tests) => {
                    tests.into_iter().for_each(|test| self.equality(test, Some(subquery)))
                }
                _ => self.equality(test, Some(subquery)),
            },
            _ => self.equality(qual, None),
        }
    }

    /// Collects `test` if it is an equality with no constant operand. For the test of an IN, `subquery` is the
    /// query whose outputs it refers to.
    fn equality(&mut self, test: Expr<'m>, subquery: Option<Query<'m>>) {
        let ExprKind::Call(call) = test.kind() else { return };
        let ([left, right], true) =
            (&call.arguments[..], call.operator.is_some_and(is_btree_equality))
        else {
            return;
        };
        if let [Some(a), Some(b)] = [*left, *right].map(|it| self.operand(it, subquery)) {
            self.found.push(Equality { operands: [a, b], collation: call.collation });
        }
    }

    /// Traces one side of an equality to its origins. Returns `None` if it has the same value in every row.
    fn operand(&self, side: Expr<'m>, subquery: Option<Query<'m>>) -> Option<JoinOperand<'m>> {
        let (origins, varies) = match (side.kind(), subquery) {
            (ExprKind::SubqueryOutput(number), Some(subquery)) => {
                (all_origins(self.scope.outputs(subquery, number), self.fuel), true)
            }
            _ => (origins(&self.scope, side, self.fuel), side.has_column()),
        };
        (varies || !origins.is_empty()).then(|| JoinOperand { origins, type_oid: side.type_oid() })
    }
}

/// Returns the table columns, or expressions over one table, from which an expression's values come.
fn origins<'m>(scope: &Scope<'m>, expression: Expr<'m>, fuel: &Fuel) -> Vec<ColumnOrigin<'m>> {
    check_stack_depth();
    if fuel.burn(1).is_none() {
        return Vec::new();
    }
    let ExprKind::Var(var) = expression.kind() else {
        return computed_origin(scope, expression, fuel).into_iter().collect();
    };
    match scope.source_of(var) {
        ColumnSource::Stored { table, identity } => {
            let column = Table::get(table).and_then(|table| table.column(var.varattno));
            let (reference, memory) =
                (TableReference { table: table.to_u32(), identity }, scope.query().memory());
            Vec::from_iter(column.map(|it| (reference, Expr::of_column(&it, memory))))
        }
        ColumnSource::Computed(sources) => all_origins(sources, fuel),
    }
}

fn all_origins<'m>(sources: Vec<(Scope<'m>, Expr<'m>)>, fuel: &Fuel) -> Vec<ColumnOrigin<'m>> {
    sources.into_iter().flat_map(|(scope, expression)| origins(&scope, expression, fuel)).collect()
}

/// Returns the origin of an expression, if all its columns come from one table reference.
fn computed_origin<'m>(
    scope: &Scope<'m>,
    expression: Expr<'m>,
    fuel: &Fuel,
) -> Option<ColumnOrigin<'m>> {
    let mut references = Vec::new();
    let rewritten = expression.without_relabel().rewritten(|node| {
        // Once the fuel is spent, the rest of the expression is not copied.
        if fuel.burn(1).is_none() {
            return Some(node);
        }
        if node.relabel().is_some() || !matches!(node.kind(), ExprKind::Var(_)) {
            return None;
        }
        let origin = match origins(scope, node, fuel)[..] {
            [origin] if origin.1.type_oid() == node.type_oid() => Some(origin),
            _ => None,
        };
        references.push(origin.map(|(reference, _)| reference));
        origin.map(|(_, column)| column)
    });
    references.dedup();
    if let [Some(reference)] = references[..] { Some((reference, rewritten)) } else { None }
}
