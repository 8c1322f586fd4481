//! A query, with all the subqueries, views and policies inside it.

use std::cell::Cell;

use pgrx::pg_sys::{self, CmdType, Node, Oid, RTEKind, RangeTblEntry};

use super::walk::{Place, walk};
use super::{Aggregate, Function};
use crate::pg::nodes::{cast, pointers};
use crate::pg::privilege;

pub struct Query {
    root: *mut pg_sys::Query,
    contents: Contents,
    depends_on_role: Cell<bool>,
}

/// What a query holds at any depth. It is left empty if there can be no aggregate.
#[derive(Default)]
struct Contents {
    aggregates: Vec<Place>,
    tables: Vec<Oid>,
    locks_rows: bool,
}

impl Query {
    /// # Safety
    /// `root` must be a query on its way to the planner, which nothing else reads meanwhile.
    pub(super) unsafe fn new(root: *mut pg_sys::Query) -> Self {
        // SAFETY: the caller passes a live query, whose range table is a list of entries.
        let contents = unsafe {
            let query = &*root;
            let may_aggregate = query.hasAggs
                || query.hasSubLinks
                || !query.cteList.is_null()
                || pointers::<RangeTblEntry>(query.rtable).any(|it| !(*it).subquery.is_null());
            if may_aggregate { Contents::of(root.cast()) } else { Contents::default() }
        };
        Self { root, contents, depends_on_role: Cell::new(false) }
    }

    /// The calls of aggregates, as they are when the iterator reaches them.
    pub fn aggregates(&self) -> impl Iterator<Item = Aggregate<'_>> {
        // SAFETY: the nodes are part of this query.
        let aggregate = |place: &Place| unsafe { Aggregate::new(place.node, place.guards_access) };
        self.contents.aggregates.iter().filter_map(aggregate)
    }

    /// The tables that a query with aggregates reads or writes.
    pub fn tables(&self) -> &[Oid] {
        &self.contents.tables
    }

    /// Whether a query with aggregates can change nothing: it is a `SELECT` that locks no row, and
    /// has no part that writes, and no volatile function, which might.
    pub fn only_reads(&self) -> bool {
        // SAFETY: the query is live, and the function only reads it.
        unsafe {
            (*self.root).commandType == CmdType::CMD_SELECT
                && !(*self.root).hasModifyingCTE
                && !self.contents.locks_rows
                && !pg!(contain_volatile_functions(self.root.cast()))
        }
    }

    /// Whether the current role may call a function. Once this has been asked, a cached plan of the
    /// query is used for that role alone.
    pub fn may_call(&self, function: &Function) -> bool {
        self.depends_on_role.set(true);
        privilege::may_call(function.oid)
    }

    pub(super) fn depends_on_role(&self) -> bool {
        self.depends_on_role.get()
    }
}

impl Contents {
    /// # Safety
    /// `root` must be a live query that has not been planned.
    unsafe fn of(root: *mut Node) -> Self {
        let mut contents = Self::default();
        // SAFETY: the walk gives live nodes, which are only read.
        unsafe {
            walk(root, |place| {
                if let Some(query) = cast::<pg_sys::Query>(place.node) {
                    contents.locks_rows |= !query.rowMarks.is_null();
                } else if let Some(entry) = cast::<RangeTblEntry>(place.node) {
                    let is_table = entry.rtekind == RTEKind::RTE_RELATION;
                    contents.tables.extend(is_table.then_some(entry.relid));
                } else if cast::<pg_sys::Aggref>(place.node).is_some() {
                    contents.aggregates.push(place);
                }
            });
        }
        contents
    }
}
