//! Calling a function of two values of one type, such as an addition.

use pgrx::pg_sys::Oid;

use super::function::FunctionCaller;
use crate::backend::bridge::protect;
use crate::backend::error::recover;
use crate::catalog::Function;
use crate::nodes::Expr;
use crate::{MemoryContext, Result, Type, Value};

/// A function whose two arguments and result all have one type.
pub struct BinaryFunction<'m> {
    function: FunctionCaller,
    of_type: Type,
    _memory: MemoryContext<'m>,
}

impl<'m> BinaryFunction<'m> {
    /// Looks up `function`, for arguments that have the type and collation of `like`.
    pub fn new(function: Oid, like: Expr<'m>) -> Self {
        let definition = Function::get(function).expect("the function exists");
        definition.check_arguments(&[like, like]);
        assert!(definition.result == definition.arguments[0]);
        let (memory, none) = (like.memory, std::ptr::null_mut());
        // SAFETY: `fn_expr` and the call's `context` may both be null.
        let function = memory
            .run(|| unsafe { FunctionCaller::new(function, 2, like.collation(), none, none) });
        Self { function, of_type: like.of_type(), _memory: memory }
    }

    pub fn call<'a>(
        &mut self,
        operands: [Value<'a>; 2],
        memory: MemoryContext<'a>,
    ) -> Option<Value<'a>> {
        assert!(operands.iter().all(|it| it.of_type() == self.of_type));
        // SAFETY: the operands are live and of the function's type. The result is an operand, or is allocated in
        // `memory`.
        memory.run(|| unsafe {
            (0..)
                .zip(operands)
                .for_each(|(index, it)| self.function.set_argument(index, it.datum, false));
            protect(|| self.function.invoke()).map(|datum| Value::new(datum, self.of_type, memory))
        })
    }

    /// As [`Self::call`], but returns an error rather than raise it. No subtransaction is used, so the function
    /// must be written in C and do nothing but compute.
    pub fn try_call<'a>(
        &mut self,
        operands: [Value<'a>; 2],
        memory: MemoryContext<'a>,
    ) -> Result<Option<Value<'a>>> {
        let detoast = |it: Value<'a>| match it.of_type().is_varlena() {
            // SAFETY: the result is the same value, detoasted.
            true => unsafe { Value::new(it.detoasted::<u8>().into(), self.of_type, memory) },
            false => it,
        };
        let operands = operands.map(detoast);
        // SAFETY: the operands are detoasted, so the function reads no table and holds no resource but memory.
        unsafe { recover(|| self.call(operands, memory)) }
    }
}
