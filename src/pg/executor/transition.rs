//! Advancing an aggregate's states through its own transition function, as an Agg node does.

use std::ptr::null_mut;

use allocator_api2::vec::Vec;
use pgrx::pg_sys::{self, Datum, Oid};

use super::function::Callable;
use super::{Aggregate, Column, Expr, Rows, Setup, Type, list};
use crate::pg::Context;
use crate::pg::bridge::protect;

/// The state of one aggregate in one group.
#[derive(Clone, Copy)]
pub struct State {
    value: Datum,
    is_null: bool,
    /// With a strict function and no initial state, the first value becomes the state.
    awaits_value: bool,
}

/// It serves aggregates that ask no more of their caller than a memory context.
pub struct Transition {
    advance: Callable,
    serialize: Option<Callable>,
    /// What the functions take for their caller. A window node needs only its memory filled in.
    caller: *mut pg_sys::WindowAggState,
    argument_types: std::vec::Vec<Oid>,
    state_type: Type,
    initial: Option<Datum>,
}

impl Setup<'_> {
    /// The transition of the plan's aggregate at `index`, which has these functions.
    pub fn transition(&self, index: usize, advance: Oid, serialize: Oid) -> Transition {
        let Aggregate(aggregate) = self.aggregates[index];
        let (arguments, initial) = (Aggregate(aggregate).arguments(), self.initial_states[index]);
        let (collation, state_type) = (aggregate.inputcollid, aggregate.aggtranstype);
        let caller = Context::current().leak(pg_sys::WindowAggState::default());
        caller.ss.ps.type_ = pg_sys::NodeTag::T_WindowAggState;
        let caller = std::ptr::from_mut(caller);
        // SAFETY: the call's expression gives a polymorphic function the types that it is passed.
        unsafe {
            let inputs = list([initial].iter().chain(&arguments).map(|input| input.0));
            let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
            let call =
                pg!(makeFuncExpr(advance, state_type, inputs, Oid::INVALID, collation, form));
            Transition {
                advance: Callable::new(
                    advance,
                    1 + arguments.len(),
                    collation,
                    call.cast(),
                    caller.cast(),
                ),
                serialize: (serialize != Oid::INVALID)
                    .then(|| Callable::new(serialize, 1, Oid::INVALID, null_mut(), caller.cast())),
                caller,
                argument_types: arguments.into_iter().map(Expr::type_oid).collect(),
                state_type: Type::of(state_type),
                initial: initial.constant().map(|(value, _)| value),
            }
        }
    }
}

impl Transition {
    /// Adds states of no rows until there are `len`.
    pub fn extend(&self, states: &mut Vec<State, Context>, len: usize) {
        let (memory, is_null) = (*states.allocator(), self.initial.is_none());
        // SAFETY: the initial state is of the state's type, and the guard catches errors.
        let copy = |value| memory.run(|| unsafe { protect(|| self.state_type.copy(value)) });
        states.resize_with(len, || State {
            value: self.initial.map_or(Datum::null(), copy),
            is_null,
            awaits_value: is_null,
        });
    }

    /// Adds each row of `arguments` to the state of its group. The states must be this one's own.
    pub fn advance(
        &self,
        states: &mut Vec<State, Context>,
        rows: Rows<'_>,
        groups: &[u32],
        arguments: &[Column<'_>],
    ) {
        let types = arguments.iter().map(|column| column.of_type.oid());
        assert!(types.eq(self.argument_types.iter().copied()));
        let (memory, function, state_type) = (*states.allocator(), &self.advance, self.state_type);
        // SAFETY: the arguments and states are live and of the function's types, and the step has
        // nothing to drop.
        unsafe {
            (*self.caller).curaggcontext = memory.raw();
            let keep = |value| memory.run(|| state_type.copy(value));
            rows.for_each(|row| {
                let (state, mut has_null) = (&mut states[groups[row] as usize], false);
                for (index, column) in arguments.iter().enumerate() {
                    function.set(index + 1, column.datums[row], column.nulls[row]);
                    has_null |= column.nulls[row];
                }
                if function.is_strict && (has_null || state.is_null) {
                    if state.awaits_value && !has_null {
                        let value = keep(arguments[0].datums[row]);
                        *state = State { value, is_null: false, awaits_value: false };
                    }
                    return true;
                }
                function.set(0, state.value, state.is_null);
                let mut result = function.invoke();
                if !state_type.is_by_value() && result != state.get() {
                    result = result.map(keep);
                    state.get().inspect(|old| super::pfree(old.cast_mut_ptr()));
                }
                (state.value, state.is_null) = (result.unwrap_or(Datum::null()), result.is_none());
                true
            })
        }
    }

    /// The state as a partial aggregate hands it on.
    pub fn finish(&self, state: State) -> Option<Datum> {
        let (value, Some(function)) = (state.get()?, &self.serialize) else { return state.get() };
        // SAFETY: the function takes such a state, and the guard catches errors.
        unsafe {
            function.set(0, value, false);
            protect(|| function.invoke())
        }
    }
}

impl State {
    #[inline(always)]
    fn get(self) -> Option<Datum> {
        (!self.is_null).then_some(self.value)
    }
}
