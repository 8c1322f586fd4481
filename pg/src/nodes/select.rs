//! A `SELECT` that defines a view, or is about to.

use std::ffi::{CStr, CString};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, Oid};

use super::query::{is_plannable, sole_statement};
use super::{Expr, cast, pointers};
use crate::SqlState::ERRCODE_FEATURE_NOT_SUPPORTED;
use crate::backend::text;
use crate::catalog::{Table, ViewRule};
use crate::{MemoryContext, Result, SqlError};

/// A `SELECT` after parse analysis and before rewriting, so its views and policies have not been expanded.
#[derive(Clone, Copy)]
pub struct Select<'m> {
    raw: &'m pg_sys::Query,
    memory: MemoryContext<'m>,
}

/// The clauses of a `SELECT` that only filters and groups one relation, which is varno 1 in the expressions.
pub struct SimpleSelect<'m> {
    pub relation: Oid,
    /// `RangeTblEntry.inh`: whether the relation's partitions or inheritance children are read too.
    pub has_children: bool,
    pub qual: Option<Expr<'m>>,
    /// The expressions of GROUP BY.
    pub keys: Vec<Expr<'m>>,
    /// The name and expression of each target entry that is not `resjunk`.
    pub outputs: Vec<(CString, Expr<'m>)>,
}

impl<'m> Select<'m> {
    /// Parses and analyses one `SELECT`, with `parse_analyze_fixedparams`. Locks its tables as if it were to
    /// be run.
    pub fn parse(text: &CStr, memory: MemoryContext<'m>) -> Result<Self> {
        // SAFETY: analysing a SELECT returns a `Query`, which is allocated in `memory`.
        memory.run(|| unsafe {
            let statement = sole_statement(text)?;
            if cast::<pg_sys::SelectStmt>((*statement).stmt).is_none()
                || !is_plannable((*statement).stmt)
            {
                return Err(SqlError::new(
                    ERRCODE_FEATURE_NOT_SUPPORTED,
                    "the text must be a SELECT",
                )
                .hint("Give the query by itself, with no INTO."));
            }
            let raw =
                pg!(parse_analyze_fixedparams(statement, text.as_ptr(), null_mut(), 0, null_mut()));
            Ok(Self { raw: &*raw, memory })
        })
    }

    /// Reads a view's query from its `_RETURN` rule, or returns `None` if there is no such view. Unlike
    /// `get_view_query`, this takes no lock on the view, and so never waits for a command on it.
    pub fn of_view(view: Oid, memory: MemoryContext<'m>) -> Option<Self> {
        let action = ViewRule::of(view)?.action;
        Table::get(view).filter(Table::is_view)?;
        // SAFETY: the action of a `_RETURN` rule is a list of one `Query`.
        memory.run(|| unsafe {
            let queries = pg!(stringToNode(action.as_ptr())).cast();
            Some(Self { raw: &*pointers::<pg_sys::Query>(queries).next()?, memory })
        })
    }

    /// Returns the range table entry of the first item in FROM, or of the first branch of a set operation.
    fn first_entry(self) -> Option<&'m pg_sys::RangeTblEntry> {
        // SAFETY: each list and field holds the node type that it is read as.
        unsafe {
            let item = match self.raw.setOperations.cast::<pg_sys::SetOperationStmt>().as_ref() {
                Some(operation) => operation.larg,
                None => pointers::<Node>((*self.raw.jointree).fromlist).next()?,
            };
            let rtindex = cast::<pg_sys::RangeTblRef>(item)?.rtindex;
            pointers::<pg_sys::RangeTblEntry>(self.raw.rtable).nth(rtindex as usize - 1)?.as_ref()
        }
    }

    /// Returns the subquery that FROM begins with, or the first branch of a set operation.
    pub fn first_subquery(self) -> Option<Self> {
        // SAFETY: `subquery` is null or a `Query` of the same tree.
        Some(Self { raw: unsafe { self.first_entry()?.subquery.as_ref()? }, ..self })
    }

    /// Returns the relation that FROM begins with.
    pub fn first_relation(self) -> Option<Oid> {
        self.first_entry()
            .filter(|it| it.rtekind == pg_sys::RTEKind::RTE_RELATION)
            .map(|it| it.relid)
    }

    /// Returns the query as SQL, from `pg_get_querydef`. Names that the search path doesn't find are qualified.
    pub fn deparse(self) -> CString {
        // SAFETY: `pg_get_querydef` changes its argument, so it is given a copy. It returns a C string.
        unsafe {
            let copy = pg!(copyObjectImpl(std::ptr::from_ref(self.raw).cast()));
            text::owned(pg!(pg_get_querydef(copy.cast(), false))).unwrap_or_default()
        }
    }

    /// Returns this SELECT as a `Query`.
    pub fn query(self) -> super::Query<'m> {
        // SAFETY: the query lives for `'m`, and is never given to the planner.
        unsafe { super::Query::new(std::ptr::from_ref(self.raw).cast_mut(), self.memory) }
    }

    /// Returns the query as a [`SimpleSelect`], or else the name of a construct that keeps it from being one.
    pub fn simple(self) -> Result<SimpleSelect<'m>, &'static str> {
        let it = self.raw;
        let others = [
            (!it.setOperations.is_null(), "UNION, INTERSECT or EXCEPT"),
            (!it.cteList.is_null(), "WITH"),
            (it.hasSubLinks, "a subquery"),
            (!it.distinctClause.is_null(), "DISTINCT"),
            (!it.havingQual.is_null(), "HAVING"),
            (!it.groupingSets.is_null(), "grouping sets"),
            (it.hasWindowFuncs, "a window function"),
            (it.hasTargetSRFs, "a function that returns a set"),
            (!it.sortClause.is_null(), "ORDER BY"),
            (!it.limitCount.is_null() || !it.limitOffset.is_null(), "LIMIT or OFFSET"),
            (!it.rowMarks.is_null(), "a locking clause"),
        ];
        if let Some((_, name)) = others.into_iter().find(|it| it.0) {
            return Err(name);
        }
        // SAFETY: each list holds the node type that it is read as, and only copies of expressions are changed.
        self.memory.run(|| unsafe {
            let from: Vec<*mut Node> = pointers((*it.jointree).fromlist).collect();
            let rtindex = match from[..] {
                [] => return Err("a query without a table"),
                [item] => cast::<pg_sys::RangeTblRef>(item).ok_or("a join")?.rtindex,
                _ => return Err("a join"),
            };
            let entry = pointers::<pg_sys::RangeTblEntry>(it.rtable).nth(rtindex as usize - 1);
            let entry = &*entry.expect("the relid is in the range table");
            if entry.rtekind != pg_sys::RTEKind::RTE_RELATION || !entry.tablesample.is_null() {
                return Err("a subquery, a function or a sample in FROM");
            }
            let of_table = |node: *mut Node| {
                #[cfg(feature = "pg18")]
                let node =
                    pg!(flatten_group_exprs(null_mut(), std::ptr::from_ref(it).cast_mut(), node));
                let copy = pg!(copyObjectImpl(node.cast())).cast();
                pg!(ChangeVarNodes(copy, rtindex, 1, 0));
                Expr::new(copy, self.memory)
            };
            let outputs =
                pointers::<pg_sys::TargetEntry>(it.targetList).filter(|&it| !(*it).resjunk);
            let named = |it: *mut pg_sys::TargetEntry| {
                (text::owned((*it).resname).unwrap_or_default(), of_table((*it).expr.cast()))
            };
            Ok(SimpleSelect {
                relation: entry.relid,
                has_children: entry.inh,
                qual: Some((*it.jointree).quals).filter(|it| !it.is_null()).map(of_table),
                keys: pointers(pg!(get_sortgrouplist_exprs(it.groupClause, it.targetList)))
                    .map(of_table)
                    .collect(),
                outputs: outputs.map(named).collect(),
            })
        })
    }
}

impl<'m> SimpleSelect<'m> {
    /// Returns the outputs, the keys and the qual.
    pub fn expressions(&self) -> impl Iterator<Item = Expr<'m>> {
        self.outputs.iter().map(|it| it.1).chain(self.keys.iter().copied()).chain(self.qual)
    }

    /// Returns the attribute numbers that the query reads, in ascending order.
    pub fn attnums(&self) -> Vec<i16> {
        let mut attnums: Vec<_> =
            self.expressions().flat_map(Expr::vars).map(|it| it.varattno).collect();
        attnums.sort_unstable();
        attnums.dedup();
        attnums
    }
}
