//! Finding the columns that a query makes equal, without planning or running it.

use std::ffi::CStr;

use pg::backend::{check_stack_depth, lock};
use pg::catalog::is_equality;
use pg::nodes::{Entry, Expr, Form, Query};
use pg::{Memory, Oid};

use crate::error::Result;

/// One mention of a table in a query. A table that is joined to itself has two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mention {
    table: u32,
    identity: usize,
}

impl Mention {
    pub fn table(self) -> Oid {
        self.table.into()
    }

    /// The two ends of a foreign key, which may be one table.
    pub fn ends(tables: [Oid; 2]) -> [Self; 2] {
        [0, 1].map(|i| Self { table: tables[i].to_u32(), identity: i })
    }
}

/// One side of an equality.
#[derive(Clone, Debug)]
pub struct Operand {
    /// The columns that its value comes from: several through a UNION, and none if it is computed.
    pub columns: Vec<(Mention, i16)>,
    /// The type as which it is compared.
    pub type_oid: Oid,
}

/// Two operands that a query joins by.
#[derive(Clone, Debug)]
pub struct Equality {
    pub operands: [Operand; 2],
    pub collation: Oid,
}

/// The equalities of one statement, through its views, subqueries and common table expressions. It
/// may have parameters, as in `pg_stat_statements`.
///
/// The parser locks the tables as if the statement were to be run. None of those locks is kept.
pub fn of_query(text: &CStr, memory: Memory<'_>) -> Result<Vec<Equality>> {
    lock::briefly(|| {
        let mut finder = Finder { levels: Vec::new(), found: Vec::new() };
        Query::parse(text, memory)?.into_iter().for_each(|query| finder.query(query));
        Ok(finder.found)
    })
}

struct Finder<'m> {
    /// The query in hand, after those that it is nested in.
    levels: Vec<Query<'m>>,
    found: Vec<Equality>,
}

impl<'m> Finder<'m> {
    fn query(&mut self, query: Query<'m>) {
        check_stack_depth();
        self.levels.push(query);
        let (conditions, subqueries) = query.conditions_and_subqueries();
        conditions.into_iter().for_each(|condition| self.condition(condition));
        subqueries.into_iter().for_each(|subquery| self.query(subquery));
        self.levels.pop();
    }

    /// Notes the equalities that must all hold for a condition to.
    fn condition(&mut self, condition: Expr<'m>) {
        check_stack_depth();
        match condition.form() {
            Form::And(parts) => parts.into_iter().for_each(|part| self.condition(part)),
            // Under a NOT, only an IN is a join: an anti-join.
            Form::Not(part) if matches!(part.form(), Form::In { .. }) => self.condition(part),
            Form::In { test, subquery } => match test.form() {
                Form::And(tests) => {
                    tests.into_iter().for_each(|test| self.equality(test, Some(subquery)))
                }
                _ => self.equality(test, Some(subquery)),
            },
            _ => self.equality(condition, None),
        }
    }

    /// The test of an IN refers to the outputs of its `subquery`.
    fn equality(&mut self, test: Expr<'m>, subquery: Option<Query<'m>>) {
        let Form::Call(call) = test.form() else { return };
        let ([left, right], true) = (&call.arguments[..], call.operator.is_some_and(is_equality))
        else {
            return;
        };
        if let [Some(a), Some(b)] = [*left, *right].map(|it| self.operand(it, subquery)) {
            self.found.push(Equality { operands: [a, b], collation: call.collation });
        }
    }

    /// One side of an equality, unless it is the same in every row.
    fn operand(&self, side: Expr<'m>, subquery: Option<Query<'m>>) -> Option<Operand> {
        let (columns, varies) = match (side.form(), subquery) {
            (Form::SubqueryOutput(number), Some(subquery)) => {
                (output_columns(&self.levels, subquery, number), true)
            }
            _ => (columns(&self.levels, side), side.has_column()),
        };
        (varies || !columns.is_empty()).then(|| Operand { columns, type_oid: side.type_oid() })
    }
}

/// The tables' columns whose values an expression of the last of `levels` has.
fn columns<'m>(levels: &[Query<'m>], expression: Expr<'m>) -> Vec<(Mention, i16)> {
    check_stack_depth();
    let Form::Column(var) = expression.form() else { return Vec::new() };
    let levels = &levels[..levels.len() - var.levels_up];
    let found = match levels[levels.len() - 1].entry(var.relation) {
        _ if var.number <= 0 => None,
        Entry::Table { oid, identity } => {
            Some(vec![(Mention { table: oid.to_u32(), identity }, var.number)])
        }
        Entry::Alias(meanings) => {
            meanings.get(var.number as usize - 1).copied().flatten().map(|it| columns(levels, it))
        }
        Entry::Subquery(query) => Some(output_columns(levels, query, var.number)),
        Entry::CommonTable { name, levels_up } => {
            let levels = &levels[..levels.len() - levels_up];
            let query = levels[levels.len() - 1].common_table(name);
            query.map(|query| output_columns(levels, query, var.number))
        }
        Entry::Other => None,
    };
    found.unwrap_or_default()
}

/// Likewise for one of the outputs of a query that is nested in `levels`.
fn output_columns<'m>(levels: &[Query<'m>], query: Query<'m>, number: i16) -> Vec<(Mention, i16)> {
    check_stack_depth();
    let levels = &[levels, &[query]].concat();
    match query.branches() {
        Some(branches) => {
            branches.into_iter().flat_map(|it| output_columns(levels, it, number)).collect()
        }
        None => query.output(number).map_or_else(Vec::new, |output| columns(levels, output)),
    }
}
