//! A call of an aggregate, and the functions that define it.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::Expr;
use crate::pg::nodes::{cast, pointers};
use crate::pg::text;

/// A call of an aggregate in a query or a plan.
#[derive(Clone, Copy)]
pub struct Aggregate(pub(super) &'static pg_sys::Aggref);

impl Aggregate {
    pub(super) fn of(expr: Expr) -> Option<Self> {
        // SAFETY: the expression is live.
        unsafe { cast(expr.0) }.map(Self)
    }

    pub fn expr(self) -> Expr {
        Expr(std::ptr::from_ref(self.0).cast_mut().cast())
    }

    pub fn arguments(self) -> Vec<Expr> {
        // SAFETY: an aggregate's arguments are target entries.
        unsafe {
            pointers::<pg_sys::TargetEntry>(self.0.args).map(|it| Expr((*it).expr.cast())).collect()
        }
    }

    pub fn filter(self) -> Option<Expr> {
        (!self.0.aggfilter.is_null()).then_some(Expr(self.0.aggfilter.cast()))
    }

    pub fn collation(self) -> Oid {
        self.0.inputcollid
    }

    /// Whether its state is of the type of its first argument, as that of `max` is.
    pub fn keeps_a_value(self) -> bool {
        self.arguments().first().is_some_and(|it| it.type_oid() == self.0.aggtranstype)
    }

    /// Calls with the same number share a state, as `sum(x)` and `avg(x)` can.
    pub fn state_number(self) -> i32 {
        self.0.aggtransno
    }

    /// The aggregate's name, if it is one of PostgreSQL's own.
    pub fn built_in_name(self) -> Option<Vec<u8>> {
        let function =
            Some(self.0.aggfnoid).filter(|it| it.to_u32() < pg_sys::FirstGenbkiObjectId)?;
        // SAFETY: the result is null or a terminated string.
        unsafe { text::owned(pg!(get_func_name(function))) }.map(|name| name.into_bytes())
    }
}

/// How an aggregate keeps its state, as the planner has looked it up.
#[derive(Clone, Copy)]
pub struct Definition(pub(super) &'static pg_sys::AggTransInfo);

impl Definition {
    pub fn transition(self) -> Oid {
        self.0.transfn_oid
    }

    /// The function that turns an `internal` state into bytes, or the invalid OID.
    pub fn serialization(self) -> Oid {
        self.0.serialfn_oid
    }

    /// The transition function's name in C, if it is in this library.
    pub fn own_symbol(self) -> Option<Vec<u8>> {
        own_symbol(self.transition())
    }

    pub fn has_own_serialization(self) -> bool {
        own_symbol(self.serialization()).is_some()
    }

    /// A new constant that holds the state of no rows.
    pub(super) fn initial_state(self) -> *mut pg_sys::Const {
        let it = self.0;
        let (len, value, is_null) = (it.transtypeLen, it.initValue, it.initValueIsNull);
        // SAFETY: the value is of that type, and lives as long as the plan.
        unsafe {
            pg!(makeConst(
                it.aggtranstype,
                -1,
                Oid::INVALID,
                len,
                value,
                is_null,
                it.transtypeByVal,
            ))
        }
    }
}

/// A function's name in C, if it is in this library.
fn own_symbol(function: Oid) -> Option<Vec<u8>> {
    if function.to_u32() < pg_sys::FirstNormalObjectId {
        return None;
    }
    let (mut library, mut symbol) = (null_mut(), null_mut());
    // SAFETY: the function exists, and both results are null or terminated strings.
    let (library, symbol) = unsafe {
        pg!(fmgr_symbol(function, &mut library, &mut symbol));
        (text::owned(library)?, text::owned(symbol)?)
    };
    let file = library.as_bytes().rsplit(|&byte| byte == b'/').next()?;
    (file == env!("CARGO_PKG_NAME").as_bytes()).then(|| symbol.into_bytes())
}
