//! One call of an aggregate in a query, and its replacement by another expression.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Aggref, Node, NodeTag, Oid, RelabelType, TargetEntry};

use super::walk::walk;
use super::{Expr, Function, Query};
use crate::pg::nodes::{cast, pointers};

pub struct Aggregate<'q> {
    node: *mut Node,
    /// A copy, which stays an aggregate even if the node is replaced.
    call: Aggref,
    guards_access: bool,
    query: PhantomData<&'q Query>,
}

impl Aggregate<'_> {
    /// # Safety
    /// `node` must be a live part of a query that has not been planned, and that may be changed.
    pub(super) unsafe fn new(node: *mut Node, guards_access: bool) -> Option<Self> {
        // SAFETY: the caller passes a live node.
        let call = *unsafe { cast::<Aggref>(node) }?;
        Some(Self { node, call, guards_access, query: PhantomData })
    }

    pub fn function(&self) -> Oid {
        self.call.aggfnoid
    }

    /// The arguments, without what only its `ORDER BY` needs.
    pub fn arguments(&self) -> Vec<Expr> {
        // SAFETY: an aggregate's arguments are target entries, each with an expression.
        unsafe {
            pointers::<TargetEntry>(self.call.args)
                .filter(|&entry| !(*entry).resjunk)
                .map(|entry| Expr::new((*entry).expr))
                .collect()
        }
    }

    /// The collation under which the arguments are compared.
    pub fn collation(&self) -> Oid {
        self.call.inputcollid
    }

    pub fn is_distinct(&self) -> bool {
        !self.call.aggdistinct.is_null()
    }

    /// Whether it is written in a subquery, but aggregates the rows of a query outside that.
    pub fn belongs_to_outer_query(&self) -> bool {
        self.call.agglevelsup > 0
    }

    /// Whether it is inside a row security policy or a security barrier view.
    pub fn guards_access(&self) -> bool {
        self.guards_access
    }

    /// Whether it has `COLLATE "default"`, or a cast that changes only a type's name, such as
    /// `citext::text`, under another collation. The planner makes one node of a cast and a
    /// collation, and SQL that is written from that node keeps only one of them.
    pub fn mixes_cast_and_collation(&self) -> bool {
        let default = pg_sys::DEFAULT_COLLATION_OID;
        let mut mixes = false;
        // SAFETY: the walk gives live nodes, which are only read.
        unsafe {
            walk(self.node, |place| {
                if let Some(collate) = cast::<pg_sys::CollateExpr>(place.node) {
                    mixes |=
                        collate.collOid == default || cast::<RelabelType>(collate.arg).is_some();
                } else if let Some(relabel) = cast::<RelabelType>(place.node) {
                    mixes |= relabel.relabelformat != pg_sys::CoercionForm::COERCE_IMPLICIT_CAST
                        && ![Oid::INVALID, default].contains(&relabel.resultcollid);
                }
            });
        }
        mixes
    }

    /// A call of another aggregate over the same rows: with the same `FILTER`, and with no
    /// `DISTINCT` or `ORDER BY`.
    pub fn over_same_rows(&self, function: &Function, arguments: &[Expr], collation: Oid) -> Expr {
        function.check_arguments(arguments);
        let (mut args, mut aggargtypes) = (null_mut(), null_mut());
        // SAFETY: the lists begin empty and get what an aggregate's hold, and the function takes
        // these arguments. The new node has the tag of the call that it is copied from.
        unsafe {
            for (number, argument) in (1..).zip(arguments) {
                let entry = pg!(makeTargetEntry(argument.raw().cast(), number, null_mut(), false));
                args = pg!(lappend(args, entry.cast()));
                aggargtypes = pg!(lappend_oid(aggargtypes, argument.type_oid()));
            }
            Expr::allocate(Aggref {
                aggfnoid: function.oid,
                aggtype: function.result,
                inputcollid: collation,
                aggtranstype: Oid::INVALID,
                aggargtypes,
                args,
                aggorder: null_mut(),
                aggdistinct: null_mut(),
                aggfilter: pg!(copyObjectImpl(self.call.aggfilter.cast())).cast(),
                ..self.call
            })
        }
    }

    /// Puts an expression of the same type in the call's place. It is written over the call's own
    /// node, which saves copying the whole query to change one pointer.
    pub fn replace(self, new: Expr) {
        assert_eq!(new.type_oid(), self.call.aggtype);
        // SAFETY: an expression is a node, which begins with its tag.
        let size = match unsafe { (*new.raw()).type_ } {
            NodeTag::T_Aggref => size_of::<Aggref>(),
            NodeTag::T_CoalesceExpr => size_of::<pg_sys::CoalesceExpr>(),
            NodeTag::T_FuncExpr => size_of::<pg_sys::FuncExpr>(),
            tag => unreachable!("no rewrite builds a {tag:?}"),
        };
        assert!(size <= size_of::<Aggref>());
        // SAFETY: the node was allocated as an aggregate, so it has room. Nodes are only ever
        // reached through pointers and read as their tags say.
        unsafe { self.node.cast::<u8>().copy_from(new.raw().cast(), size) }
    }
}
