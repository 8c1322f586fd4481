//! Calling SQL functions directly, without the expression interpreter.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NullableDatum, Oid};

use super::ExprSetup;
use super::program::PerTupleMemory;
use crate::catalog::{Function, is_built_in};
use crate::heap::ColumnVector;
use crate::nodes::{Expr, ExprKind};
use crate::{MemoryContext, Type};

/// A function's `FmgrInfo` and a `FunctionCallInfo` that is reused for each call.
pub(super) struct FunctionCaller {
    call: FunctionCallInfo,
    fn_addr: unsafe extern "C-unwind" fn(FunctionCallInfo) -> Datum,
    pub is_strict: bool,
}

impl FunctionCaller {
    /// Looks up a function with `fmgr_info`, allocating in the current memory context.
    ///
    /// # Safety
    /// `expr`, which becomes `fn_expr`, must be null or describe the call. `caller`, which becomes the call's
    /// `context`, must be null or a node. Both must outlive the result.
    pub unsafe fn new(
        function: Oid,
        arguments: usize,
        collation: Oid,
        expr: *mut pg_sys::Node,
        caller: *mut pg_sys::Node,
    ) -> Self {
        let size =
            size_of::<pg_sys::FunctionCallInfoBaseData>() + arguments * size_of::<NullableDatum>();
        // SAFETY: `fmgr_info` raises an error if there is no such function, and `size` has room for every argument.
        unsafe {
            let info = MemoryContext::current().keep(pg_sys::FmgrInfo::default());
            pg!(fmgr_info(function, info));
            info.fn_expr = expr;
            let call = &mut *pg!(palloc0(size)).cast::<pg_sys::FunctionCallInfoBaseData>();
            (call.flinfo, call.context) = (&raw mut *info, caller);
            (call.fncollation, call.nargs) = (collation, arguments as i16);
            Self {
                call,
                fn_addr: info.fn_addr.expect("a function has code"),
                is_strict: info.fn_strict,
            }
        }
    }

    /// # Safety
    /// The function must have an argument at `index`.
    #[inline(always)]
    pub unsafe fn set_argument(&self, index: usize, value: Datum, isnull: bool) {
        // SAFETY: the call has room for every argument.
        unsafe {
            *(&raw mut (*self.call).args).cast::<NullableDatum>().add(index) =
                NullableDatum { value, isnull }
        }
    }

    /// Calls the function as `FunctionCallInvoke` does, and returns `None` for NULL. Strictness is not checked.
    ///
    /// # Safety
    /// The arguments must be live and of the function's types, and the call must be made inside `protect`.
    #[inline(always)]
    pub unsafe fn invoke(&self) -> Option<Datum> {
        // SAFETY: the caller has set the arguments.
        unsafe {
            (*self.call).isnull = false;
            let result = (self.fn_addr)(self.call);
            (!(*self.call).isnull).then_some(result)
        }
    }
}

/// A built-in strict function that takes two arguments and returns a boolean.
pub struct Operator<'m> {
    function: FunctionCaller,
    types: [Type; 2],
    row_memory: PerTupleMemory<'m>,
}

impl<'m> Operator<'m> {
    /// Whether `expr` calls a built-in strict boolean function of two arguments, which the user may execute.
    pub fn is_called_by(expr: Expr<'_>) -> bool {
        let ExprKind::Call(call) = expr.kind() else { return false };
        let is_predicate = |it: Function| {
            it.is_strict && it.result == pg_sys::BOOLOID && it.may_be_executed_by_user()
        };
        is_built_in(call.function)
            && call.arguments.len() == 2
            && !expr.returns_set()
            && Function::get(call.function).is_some_and(is_predicate)
    }

    pub fn new(setup: &ExprSetup<'m>, expr: Expr<'m>) -> Self {
        let (ExprKind::Call(call), true) = (expr.kind(), Self::is_called_by(expr)) else {
            panic!("the expression calls no such function");
        };
        let (fn_expr, no_caller) = (expr.without_relabel().raw, std::ptr::null_mut());
        // SAFETY: the expression describes the call, and lives as long as the result.
        let look_up =
            || unsafe { FunctionCaller::new(call.function, 2, call.collation, fn_expr, no_caller) };
        let types = [0, 1].map(|i| call.arguments[i].of_type());
        Self { function: setup.memory.run(look_up), types, row_memory: setup.row_memory() }
    }

    /// Sets each row's flag to whether the function returns true for the row's left and right values.
    pub fn test(&mut self, left: ColumnVector<'_>, right: ColumnVector<'_>, flags: &mut [bool]) {
        assert!(self.types == [left.of_type(), right.of_type()]);
        // SAFETY: the values are live and of the function's types, and the closure has nothing to drop.
        unsafe {
            self.row_memory.for_each(0..flags.len(), |row| {
                flags[row] = !left.nulls[row] && !right.nulls[row] && {
                    self.function.set_argument(0, left.datums[row], false);
                    self.function.set_argument(1, right.datums[row], false);
                    self.function.invoke().is_some_and(|it| it.value() != 0)
                };
                true
            })
        }
    }
}
