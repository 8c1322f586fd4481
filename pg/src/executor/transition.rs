//! Advancing an aggregate's states through its own transition function, as an Agg node does.

use std::ptr::null_mut;

use allocator_api2::vec::Vec as VecIn;
use pgrx::pg_sys::{self, Datum, Oid};

use super::function::FunctionCaller;
use super::program::PerTupleMemory;
use super::{ExprSetup, OutputRow};
use crate::backend::bridge::protect;
use crate::catalog::{AggregateFunctions, Function, is_built_in};
use crate::heap::ColumnVector;
use crate::nodes::list;
use crate::{MemoryContext, Type, Value};

/// One aggregate's transition state for each group.
pub struct TransitionStates<'a> {
    states: VecIn<GroupState, MemoryContext<'a>>,
    /// Identifies the [`Transition`] that made the states, since only it knows their type.
    owner: *const pg_sys::WindowAggState,
}

#[derive(Clone, Copy)]
struct GroupState {
    value: Option<Datum>,
    /// With a strict function and no initial state, the first value becomes the state.
    no_trans_value: bool,
}

/// Calls one aggregate's support functions. They must need nothing from their calling node but the memory context
/// that `AggCheckCallContext` returns.
pub struct Transition<'m> {
    transfn: FunctionCaller,
    /// The serialisation or final function, if there is one, and its result type.
    finish: Option<(FunctionCaller, Type)>,
    /// A made-up node to pass as the functions' `context`. It is a `WindowAggState` because `AggCheckCallContext`
    /// reads only the tag and `curaggcontext` of such a node.
    caller: *mut pg_sys::WindowAggState,
    argument_types: Vec<Type>,
    state_type: Type,
    initial: Option<Value<'m>>,
    row_memory: PerTupleMemory<'m>,
}

impl<'m> Transition<'m> {
    /// The bytes that each group takes in a [`TransitionStates`], not counting what its state points to.
    pub const STATE_SIZE: usize = size_of::<GroupState>();

    /// Looks up the support functions of the aggregate at `index` in `setup`.
    pub fn new(setup: &ExprSetup<'m>, index: usize) -> Self {
        let (aggregate, initial) = (setup.aggregates[index], setup.initial_states[index]);
        let functions = AggregateFunctions::get(aggregate.function()).expect("it is an aggregate");
        let (arguments, collation, state_type) =
            (aggregate.arguments(), aggregate.collation(), initial.type_oid());
        let caller = setup.memory.keep(pg_sys::WindowAggState::default());
        caller.ss.ps.type_ = pg_sys::NodeTag::T_WindowAggState;
        let caller = std::ptr::from_mut(caller);
        // SAFETY: the `FuncExpr` tells a polymorphic transition function the types that it is really passed.
        setup.memory.run(|| unsafe {
            let inputs = list([initial].iter().chain(&arguments).map(|input| input.raw));
            let (transfn, format) =
                (functions.transition, pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
            let call =
                pg!(makeFuncExpr(transfn, state_type, inputs, Oid::INVALID, collation, format));
            // Outside a plan no Finalize Aggregate follows, so a built-in aggregate's final function is called here.
            let (finish, result_type) =
                match setup.parent.is_null() && is_built_in(aggregate.function()) {
                    true => (functions.finalization, aggregate.expr().of_type()),
                    false => (functions.serialization, Type::of(pg_sys::BYTEAOID)),
                };
            let finish = Some(finish).filter(|&it| it != Oid::INVALID);
            assert!(finish.and_then(Function::get).is_none_or(|it| it.arguments.len() == 1));
            Self {
                transfn: FunctionCaller::new(
                    transfn,
                    1 + arguments.len(),
                    collation,
                    call.cast(),
                    caller.cast(),
                ),
                finish: finish.map(|it| {
                    (
                        FunctionCaller::new(it, 1, Oid::INVALID, null_mut(), caller.cast()),
                        result_type,
                    )
                }),
                caller,
                argument_types: arguments.iter().map(|argument| argument.of_type()).collect(),
                state_type: Type::of(state_type),
                initial: initial.constant(),
                row_memory: setup.row_memory(),
            }
        })
    }

    /// Returns an empty list of states, which will be allocated in `memory`.
    pub fn new_states<'a>(&self, memory: MemoryContext<'a>) -> TransitionStates<'a> {
        TransitionStates { states: VecIn::new_in(memory), owner: self.caller }
    }

    /// Calls the transition function for each row of `arguments`, on the state of the row's group in `groups`.
    /// `len` is the number of groups, and new groups start with the initial state.
    pub fn advance(
        &mut self,
        states: &mut TransitionStates<'_>,
        len: usize,
        groups: &[u32],
        arguments: &[ColumnVector<'_>],
    ) {
        assert!(states.owner == self.caller);
        assert!(arguments.iter().map(|it| it.of_type()).eq(self.argument_types.iter().copied()));
        let (memory, function, state_type) =
            (*states.states.allocator(), &self.transfn, self.state_type);
        let new = || {
            let value = self.initial.map(|initial| initial.copy(memory).datum);
            GroupState { value, no_trans_value: value.is_none() }
        };
        states.states.resize_with(len, new);
        // SAFETY: the arguments and states are live and of the function's types, and the closure has nothing to
        // drop. A state that is passed by reference is our own copy.
        unsafe {
            (*self.caller).curaggcontext = memory.raw();
            let keep = |datum| Value::new(datum, state_type, memory).copy(memory).datum;
            self.row_memory.for_each(groups.iter().enumerate(), |(row, &group)| {
                let (state, mut has_null) = (&mut states.states[group as usize], false);
                for (index, column) in arguments.iter().enumerate() {
                    function.set_argument(index + 1, column.datums[row], column.nulls[row]);
                    has_null |= column.nulls[row];
                }
                if function.is_strict && (has_null || state.value.is_none()) {
                    if state.no_trans_value && !has_null {
                        *state = GroupState {
                            value: Some(keep(arguments[0].datums[row])),
                            no_trans_value: false,
                        };
                    }
                    return true;
                }
                function.set_argument(
                    0,
                    state.value.unwrap_or(Datum::null()),
                    state.value.is_none(),
                );
                let mut result = function.invoke();
                if !state_type.is_by_value() && result != state.value {
                    result = result.map(keep);
                    state.value.inspect(|old| pg!(pfree(old.cast_mut_ptr())));
                }
                state.value = result;
                true
            })
        }
    }

    /// Appends a group's state to `output`, as a Partial Aggregate would. For a built-in aggregate outside a plan,
    /// appends the aggregate's final result instead.
    pub fn finish(
        &mut self,
        states: &TransitionStates<'_>,
        group: usize,
        output: &mut OutputRow<'_>,
    ) {
        assert!(states.owner == self.caller);
        let (memory, state) = (output.memory(), states.states[group].value);
        // SAFETY: the state is of the transition type, which the function takes.
        let value = state.and_then(|state| unsafe {
            let Some((function, result_type)) = &self.finish else {
                return Some(Value::new(state, self.state_type, memory));
            };
            function.set_argument(0, state, false);
            let result = memory.run(|| protect(|| function.invoke()))?;
            Some(Value::new(result, *result_type, memory))
        });
        match value {
            // A serialised state is pushed as bytes, so that it can fill a column of another type with that format.
            Some(value) if value.of_type().oid() == pg_sys::BYTEAOID => output.push(&value.bytes()),
            _ => output.push(&value),
        }
    }
}
