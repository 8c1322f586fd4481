//! Finding the columns that a query makes equal, without planning or running it.

use std::ffi::{CStr, c_void};
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::{ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_INVALID_PARAMETER_VALUE};
use pgrx::pg_sys::{self, CmdType, Node, Oid, Query, RTEKind, RangeTblEntry};

use super::bridge::guard;
use super::error::{Result, SqlError};
use super::expr::Expr;
use super::nodes::{cast, pointers};

/// One mention of a table in a query. A table that is joined to itself has two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mention {
    table: u32,
    entry: *const RangeTblEntry,
}

impl Mention {
    pub fn table(self) -> Oid {
        self.table.into()
    }

    /// The two ends of a foreign key, which may be one table.
    pub fn ends(tables: [Oid; 2]) -> [Self; 2] {
        [0, 1].map(|i| Self { table: tables[i].to_u32(), entry: std::ptr::without_provenance(i) })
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
pub fn of_query(text: &CStr) -> Result<Vec<Equality>> {
    super::lock::briefly(|| parse(text))
}

fn parse(text: &CStr) -> Result<Vec<Equality>> {
    let mut finder = Finder { levels: Vec::new(), found: Vec::new() };
    // SAFETY: the parser gives a list of statements, and the rewriter one of queries.
    unsafe {
        let statements: Vec<_> =
            pointers::<pg_sys::RawStmt>(pg!(pg_parse_query(text.as_ptr()))).collect();
        let [statement] = statements[..] else {
            let message =
                format!("the text must be one query, but has {} statements", statements.len());
            return Err(SqlError::new(ERRCODE_INVALID_PARAMETER_VALUE, message));
        };
        let (mut types, mut count) = (null_mut(), 0);
        let query = pg!(parse_analyze_varparams(
            statement,
            text.as_ptr(),
            &mut types,
            &mut count,
            null_mut(),
        ));
        if (*query).commandType == CmdType::CMD_UTILITY {
            return Err(SqlError::new(
                ERRCODE_FEATURE_NOT_SUPPORTED,
                "the text must be a query, not a utility statement",
            )
            .hint("Give a SELECT, INSERT, UPDATE, DELETE or MERGE by itself."));
        }
        pointers(pg!(QueryRewrite(query))).for_each(|query| finder.query(query));
    }
    Ok(finder.found)
}

/// A walk over a query's tree. All its methods take nodes of the queries in `levels`.
struct Finder {
    /// The query in hand, after those that it is nested in.
    levels: Vec<*mut Query>,
    found: Vec<Equality>,
}

impl Finder {
    unsafe fn query(&mut self, query: *mut Query) {
        self.levels.push(query);
        // SAFETY: the walker calls `visit` with this finder, for the query's parts and subqueries.
        unsafe { pg_sys::query_tree_walker(query, Some(visit), (&raw mut *self).cast(), 0) };
        self.levels.pop();
    }

    /// Notes the equalities that must all hold for a condition to.
    unsafe fn condition(&mut self, node: *mut Node) {
        // SAFETY: the node is null, a list or an expression.
        unsafe {
            let both = cast::<pg_sys::BoolExpr>(node)
                .filter(|it| it.boolop != pg_sys::BoolExprType::OR_EXPR);
            if let Some(it) = both {
                // Under a NOT, only an IN is a join: an anti-join.
                let is_join = |&it: &*mut Node| cast::<pg_sys::SubLink>(it).is_some();
                let is_negated = it.boolop == pg_sys::BoolExprType::NOT_EXPR;
                pointers(it.args)
                    .filter(|it| !is_negated || is_join(it))
                    .for_each(|it| self.condition(it));
            } else if let Some(it) = cast::<pg_sys::SubLink>(node)
                .filter(|it| it.subLinkType == pg_sys::SubLinkType::ANY_SUBLINK)
            {
                let tests = cast::<pg_sys::BoolExpr>(it.testexpr)
                    .map_or(vec![it.testexpr], |all| pointers(all.args).collect());
                tests.into_iter().for_each(|test| self.equality(test, it.subselect.cast()));
            } else {
                self.equality(node, null_mut());
            }
        }
    }

    /// In the test of an IN, a parameter stands for a column of `subquery`.
    unsafe fn equality(&mut self, node: *mut Node, subquery: *mut Query) {
        // SAFETY: an operator's arguments are expressions.
        unsafe {
            let Some(operator) = cast::<pg_sys::OpExpr>(node) else { return };
            let Ok(operands) = <[Expr; 2]>::try_from(Expr::list(operator.args)) else { return };
            let operands = operands.map(|it| {
                let output = it
                    .unlabelled()
                    .node::<pg_sys::Param>()
                    .filter(|it| it.paramkind == pg_sys::ParamKind::PARAM_SUBLINK);
                let columns = match output {
                    Some(output) if !subquery.is_null() => {
                        output_columns(&self.levels, subquery, output.paramid as i16)
                    }
                    _ => columns(&self.levels, it),
                };
                let has_column =
                    output.is_some() || pg!(contain_var_clause(it.raw())) || !columns.is_empty();
                has_column.then_some(Operand { columns, type_oid: it.type_oid() })
            });
            if let [Some(a), Some(b)] = operands
                && !pg!(get_mergejoin_opfamilies(operator.opno)).is_null()
            {
                self.found.push(Equality { operands: [a, b], collation: operator.inputcollid });
            }
        }
    }
}

unsafe extern "C-unwind" fn visit(node: *mut Node, finder: *mut c_void) -> bool {
    // SAFETY: the walker passes a node or null, and our finder. This frame has nothing to drop.
    unsafe {
        guard(|| {
            let this = &mut *finder.cast::<Finder>();
            if cast::<Query>(node).is_some() {
                this.query(node.cast());
                return Ok(false);
            }
            let condition = cast::<pg_sys::FromExpr>(node).map(|it| it.quals);
            this.condition(
                condition
                    .or(cast::<pg_sys::JoinExpr>(node).map(|it| it.quals))
                    .unwrap_or(null_mut()),
            );
            Ok(pg_sys::expression_tree_walker(node, Some(visit), finder))
        })
    }
}

/// The tables' columns whose values an expression of the last of `levels` has.
unsafe fn columns(levels: &[*mut Query], expression: Expr) -> Vec<(Mention, i16)> {
    let Some(var) = expression.unlabelled().node::<pg_sys::Var>().filter(|var| var.varattno > 0)
    else {
        return Vec::new();
    };
    let levels = &levels[..levels.len() - var.varlevelsup as usize];
    // SAFETY: a column is of an entry of its level's range table.
    unsafe { entry_columns(levels, var.varno as usize, var.varattno) }
}

unsafe fn entry_columns(levels: &[*mut Query], place: usize, number: i16) -> Vec<(Mention, i16)> {
    // SAFETY: each kind of entry has the fields that are read of it.
    unsafe {
        pg!(check_stack_depth());
        let entry = pointers::<RangeTblEntry>((*levels[levels.len() - 1]).rtable).nth(place - 1);
        let entry = &*entry.expect("a column is of an entry");
        let nth = |list| pointers::<Node>(list).nth(number as usize - 1).filter(|it| !it.is_null());
        let through = |list| nth(list).map_or_else(Vec::new, |it| columns(levels, Expr::new(it)));
        match entry.rtekind {
            RTEKind::RTE_RELATION => vec![(Mention { table: entry.relid.to_u32(), entry }, number)],
            RTEKind::RTE_JOIN => through(entry.joinaliasvars),
            #[cfg(feature = "pg18")]
            RTEKind::RTE_GROUP => through(entry.groupexprs),
            RTEKind::RTE_SUBQUERY => output_columns(levels, entry.subquery, number),
            RTEKind::RTE_CTE if !entry.self_reference => {
                let levels = &levels[..levels.len() - entry.ctelevelsup as usize];
                let named = |it: &*mut pg_sys::CommonTableExpr| {
                    CStr::from_ptr((**it).ctename) == CStr::from_ptr(entry.ctename)
                };
                let query = pointers((*levels[levels.len() - 1]).cteList)
                    .find(named)
                    .map(|it| (*it).ctequery);
                query.map_or_else(Vec::new, |query| output_columns(levels, query.cast(), number))
            }
            _ => Vec::new(),
        }
    }
}

/// Likewise for one of the outputs of a query that is nested in `levels`.
unsafe fn output_columns(
    levels: &[*mut Query],
    query: *mut Query,
    number: i16,
) -> Vec<(Mention, i16)> {
    let levels = &[levels, &[query]].concat();
    // SAFETY: the range table of a set operation begins with its branches.
    unsafe {
        if !(*query).setOperations.is_null() {
            let branches = pointers::<RangeTblEntry>((*query).rtable)
                .zip(1..)
                .filter(|&(it, _)| (*it).rtekind == RTEKind::RTE_SUBQUERY);
            return branches.flat_map(|(_, place)| entry_columns(levels, place, number)).collect();
        }
        let outputs = if (*query).returningList.is_null() {
            (*query).targetList
        } else {
            (*query).returningList
        };
        let output = pointers::<pg_sys::TargetEntry>(outputs).find(|&it| (*it).resno == number);
        output.map_or_else(Vec::new, |output| columns(levels, Expr::new((*output).expr)))
    }
}
