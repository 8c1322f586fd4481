//! Calling PostgreSQL's functions directly.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NullableDatum, Oid};

use super::{Column, Expr, Rows};
use crate::pg::Context;
use crate::pg::nodes::cast;
use crate::pg::privilege::may_call;

/// A function that has been looked up, with room for its arguments.
pub(super) struct Callable {
    call: FunctionCallInfo,
    address: unsafe extern "C-unwind" fn(FunctionCallInfo) -> Datum,
    pub is_strict: bool,
}

impl Callable {
    /// It lives in the current memory context.
    ///
    /// # Safety
    /// `expr` must be null or describe the call, and `caller` null or a node. Both must outlive it.
    pub unsafe fn new(
        function: Oid,
        arguments: usize,
        collation: Oid,
        expr: *mut pg_sys::Node,
        caller: *mut pg_sys::Node,
    ) -> Self {
        let info = Context::current().leak(pg_sys::FmgrInfo::default());
        let size =
            size_of::<pg_sys::FunctionCallInfoBaseData>() + arguments * size_of::<NullableDatum>();
        // SAFETY: the lookup raises an error if there is no such function, and the call has room.
        unsafe {
            pg!(fmgr_info(function, info));
            info.fn_expr = expr;
            let call = &mut *pg!(palloc0(size)).cast::<pg_sys::FunctionCallInfoBaseData>();
            (call.flinfo, call.context) = (&raw mut *info, caller);
            (call.fncollation, call.nargs) = (collation, arguments as i16);
            Self {
                call,
                address: info.fn_addr.expect("a function has code"),
                is_strict: info.fn_strict,
            }
        }
    }

    /// # Safety
    /// The function must have an argument at `index`.
    #[inline(always)]
    pub unsafe fn set(&self, index: usize, value: Datum, isnull: bool) {
        // SAFETY: the call has room for every argument.
        unsafe {
            *(&raw mut (*self.call).args).cast::<NullableDatum>().add(index) =
                NullableDatum { value, isnull }
        }
    }

    /// # Safety
    /// The arguments must be live and of their types, and the caller must guard against errors.
    #[inline(always)]
    pub unsafe fn invoke(&self) -> Option<Datum> {
        // SAFETY: the caller has filled in the call.
        unsafe {
            (*self.call).isnull = false;
            let result = (self.address)(self.call);
            (!(*self.call).isnull).then_some(result)
        }
    }
}

/// One of PostgreSQL's own strict operators, from two values to a boolean.
pub struct Operator {
    function: Callable,
    types: [Oid; 2],
}

impl Operator {
    /// Whether `expr` calls such an operator, and the user may call it.
    pub fn is_called_by(expr: Expr) -> bool {
        // SAFETY: the expression is live, and its operator and function exist.
        unsafe {
            cast::<pg_sys::OpExpr>(expr.0).is_some_and(|it| {
                let function = pg!(get_opcode(it.opno));
                function.to_u32() < pg_sys::FirstGenbkiObjectId
                    && it.opresulttype == pg_sys::BOOLOID
                    && (*it.args).length == 2
                    && pg!(func_strict(function))
                    && may_call(function)
            })
        }
    }

    pub fn new(expr: Expr) -> Self {
        assert!(Self::is_called_by(expr));
        // SAFETY: it is an operator with two arguments, in a plan that outlives the result.
        unsafe {
            let it = &*expr.0.cast::<pg_sys::OpExpr>();
            let (function, no_caller) = (pg!(get_opcode(it.opno)), std::ptr::null_mut());
            let arguments = Expr::list(it.args);
            Self {
                function: Callable::new(function, 2, it.inputcollid, expr.0, no_caller),
                types: [0, 1].map(|i| arguments[i].type_oid()),
            }
        }
    }

    /// Sets each flag to whether the operator is true of that row's values.
    pub fn test(&self, rows: Rows<'_>, left: Column<'_>, right: Column<'_>, flags: &mut [bool]) {
        assert!(self.types == [left.of_type.oid(), right.of_type.oid()]);
        // SAFETY: the values are live and of the operator's types, and the step has nothing to drop.
        unsafe {
            rows.for_each(|row| {
                flags[row] = !left.nulls[row] && !right.nulls[row] && {
                    self.function.set(0, left.datums[row], false);
                    self.function.set(1, right.datums[row], false);
                    self.function.invoke().is_some_and(|it| it.value() != 0)
                };
                true
            })
        }
    }
}

/// The `timestamp` that clocks show at a `timestamptz`, in the zone that a text constant names or
/// else in the session's.
pub fn local_time(instant: i64, zone: Option<Expr>) -> i64 {
    let instant = Datum::from(instant);
    let name =
        zone.map(|zone| zone.constant().filter(|it| it.1 == pg_sys::TEXTOID).expect("a name").0);
    // SAFETY: each function is given arguments of its types, and returns a timestamp.
    let local = unsafe {
        match name {
            Some(name) => {
                let function = pg_sys::F_TIMEZONE_TEXT_TIMESTAMPTZ.into();
                pg!(OidFunctionCall2Coll(function, Oid::INVALID, name, instant))
            }
            None => pg!(OidFunctionCall1Coll(
                pg_sys::F_TIMESTAMP_TIMESTAMPTZ.into(),
                Oid::INVALID,
                instant,
            )),
        }
    };
    local.value() as i64
}
