//! One call of an aggregate, in a query or a plan.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, TargetEntry};

use super::{Expr, pointers};
use crate::MemoryContext;
use crate::catalog::Function;

/// An expression that is known to be an `Aggref` node.
#[derive(Clone, Copy)]
pub struct Aggref<'m>(Expr<'m>);

impl<'m> Aggref<'m> {
    pub fn of(expr: Expr<'m>) -> Option<Self> {
        expr.node::<pg_sys::Aggref>().map(|_| Self(expr))
    }

    pub(crate) fn raw(self) -> pg_sys::Aggref {
        *self.0.node().expect("the call has not been replaced")
    }

    pub fn expr(self) -> Expr<'m> {
        self.0
    }

    pub fn function(self) -> Oid {
        self.raw().aggfnoid
    }

    /// Returns the aggregated arguments, without the `resjunk` ones that only the call's `ORDER BY` needs.
    pub fn arguments(self) -> Vec<Expr<'m>> {
        // SAFETY: an aggregate's arguments are target entries, each with an expression.
        unsafe {
            let entries = pointers::<TargetEntry>(self.raw().args).filter(|&it| !(*it).resjunk);
            entries.map(|entry| Expr::new((*entry).expr, self.0.memory)).collect()
        }
    }

    pub fn filter(self) -> Option<Expr<'m>> {
        let filter = self.raw().aggfilter;
        (!filter.is_null()).then_some(Expr { raw: filter.cast(), ..self.0 })
    }

    /// Returns `inputcollid`, the collation under which the arguments are compared.
    pub fn collation(self) -> Oid {
        self.raw().inputcollid
    }

    pub fn is_distinct(self) -> bool {
        !self.raw().aggdistinct.is_null()
    }

    /// Whether the call's DISTINCT compares each argument by its type's default equality operator.
    /// `ORDER BY … USING` can select another.
    pub fn has_default_equality(self) -> bool {
        // SAFETY: `aggdistinct` is a list of `SortGroupClause`s.
        let clauses = unsafe { pointers::<pg_sys::SortGroupClause>(self.raw().aggdistinct) };
        // SAFETY: the clauses live as long as the call.
        let operators = clauses.map(|clause| Some(unsafe { (*clause).eqop }));
        operators.eq(self.arguments().iter().map(|argument| argument.of_type().equality()))
    }

    pub fn is_ordered(self) -> bool {
        !self.raw().aggorder.is_null()
    }

    /// Whether the call is written in a subquery, but aggregates the rows of an outer query (`agglevelsup > 0`).
    pub fn belongs_to_outer_query(self) -> bool {
        self.raw().agglevelsup > 0
    }

    /// Returns `aggtransno`, which the planner sets. Calls with the same number share a transition state, as
    /// `sum(x)` and `avg(x)` can.
    pub fn aggtransno(self) -> i32 {
        self.raw().aggtransno
    }

    /// Whether `aggtranstype`, which the planner sets, is the type of the first argument, as it is for `max`.
    pub fn has_state_of_argument_type(self) -> bool {
        self.arguments().first().is_some_and(|it| it.type_oid() == self.raw().aggtranstype)
    }

    /// Makes a call of another aggregate over the same rows: with the same `FILTER`, and with no `DISTINCT`
    /// or `ORDER BY`.
    pub fn over_same_rows(
        self,
        function: &Function,
        arguments: &[Expr<'m>],
        collation: Oid,
    ) -> Expr<'m> {
        let filter = self.filter().map_or(null_mut(), |it| it.copy().raw.cast());
        let template = pg_sys::Aggref { inputcollid: collation, aggfilter: filter, ..self.raw() };
        Self::build(function, arguments, template, self.0.memory).0
    }

    /// Makes another call of the same aggregate. Each argument must have the base type of the one that it replaces.
    pub fn with_inputs(self, arguments: &[Expr<'m>], filter: Option<Expr<'m>>) -> Self {
        assert!(
            arguments
                .iter()
                .map(|it| it.of_type())
                .eq(self.arguments().iter().map(|it| it.of_type()))
        );
        assert!(filter.is_none_or(|it| it.of_type().oid() == pg_sys::BOOLOID));
        let aggfilter = filter.map_or(null_mut(), |it| it.raw.cast());
        Self::assemble(arguments, pg_sys::Aggref { aggfilter, ..self.raw() }, self.0.memory)
    }

    /// Makes a call of `count(*)`.
    pub fn count_of_rows(memory: MemoryContext<'m>) -> Self {
        let xpr = pg_sys::Expr { type_: pg_sys::NodeTag::T_Aggref };
        let template =
            pg_sys::Aggref { xpr, aggkind: b'n' as _, location: -1, ..Default::default() };
        let count = Function::get(pg_sys::F_COUNT_.into()).expect("it is built in");
        Self::build(&count, &[], template, memory)
    }

    fn build(
        function: &Function,
        arguments: &[Expr<'m>],
        template: pg_sys::Aggref,
        memory: MemoryContext<'m>,
    ) -> Self {
        function.check_arguments(arguments);
        assert!(function.is_aggregate);
        Self::assemble(
            arguments,
            pg_sys::Aggref { aggfnoid: function.oid, aggtype: function.result, ..template },
            memory,
        )
    }

    /// Makes a copy of `template` with other arguments, which must suit its function.
    fn assemble(
        arguments: &[Expr<'m>],
        template: pg_sys::Aggref,
        memory: MemoryContext<'m>,
    ) -> Self {
        // SAFETY: `args` gets target entries and `aggargtypes` their types. The new node takes its tag from an
        // `Aggref`.
        Self(unsafe {
            Expr::build(memory, || {
                let (mut args, mut aggargtypes) = (null_mut(), null_mut());
                for (resno, argument) in (1..).zip(arguments) {
                    let entry = pg!(makeTargetEntry(argument.raw.cast(), resno, null_mut(), false));
                    args = pg!(lappend(args, entry.cast()));
                    aggargtypes = pg!(lappend_oid(aggargtypes, argument.type_oid()));
                }
                std::ptr::from_mut(memory.keep(pg_sys::Aggref {
                    aggtranstype: Oid::INVALID,
                    aggargtypes,
                    args,
                    aggstar: arguments.is_empty(),
                    aggorder: null_mut(),
                    aggdistinct: null_mut(),
                    ..template
                }))
            })
        })
    }
}
