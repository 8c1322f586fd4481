//! Properties of expressions that buckets, grouping and the fused scan all ask about.

use pg::builtin::{
    DATEOID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID, TEXTOID, TIMESTAMPOID,
    TIMESTAMPTZOID,
};
use pg::nodes::{Expr, ExprKind};
use pg::{Oid, Value};

/// The types whose datums are signed integers, and whose comparisons [`pg::nodes::Strategy`] recognises.
pub const INTEGERS: [Oid; 6] = [INT2OID, INT4OID, INT8OID, DATEOID, TIMESTAMPOID, TIMESTAMPTZOID];

/// Tests on an expression, and accessors for the values of constants.
pub trait ExprProperties<'m> {
    /// Whether the expression needs only a row's user columns and returns one value. That rules out system
    /// columns, whole-row Vars, PlaceHolderVars and set-returning functions.
    fn needs_only_columns(self) -> bool;
    /// Whether the expression may have side effects, or give a different value each time that it is evaluated.
    fn is_volatile(&self) -> bool;
    /// Whether the expression has the same value for every row of a scan, as `now() - $1` has.
    fn is_fixed(&self) -> bool;
    fn is_constant(&self) -> bool;
    /// Whether the expression is a call that has `column` itself as an argument, as `ts < $1` has `ts`.
    fn compares(self, column: Self) -> bool;
    /// Returns the value of a non-null `Const` whose type is one of the [`INTEGERS`].
    fn integer(self) -> Option<i64>;
    /// Returns the approximate value of an integer, `float8` or `numeric` `Const`, or NaN for any other expression.
    fn number(self) -> f64;
    /// Returns the bytes of a text `Const` that is short enough to be a unit, a time zone or a format.
    fn text(self) -> Option<&'m [u8]>;
}

impl<'m> ExprProperties<'m> for Expr<'m> {
    fn needs_only_columns(self) -> bool {
        let needs_more = |node: Self| match node.kind() {
            ExprKind::Var(column) => column.varattno <= 0,
            ExprKind::PlaceHolderVar => true,
            _ => false,
        };
        !self.any(needs_more) && !self.returns_set()
    }

    fn is_volatile(&self) -> bool {
        // After planning, the functions in a subquery can't be seen, so any subquery is assumed to be volatile.
        self.has_subquery() || self.has_volatile_function()
    }

    fn is_fixed(&self) -> bool {
        self.is_constant() || (!self.has_column() && !self.is_volatile())
    }

    fn is_constant(&self) -> bool {
        matches!(self.kind(), ExprKind::Const(_))
    }

    fn compares(self, column: Self) -> bool {
        matches!(self.kind(), ExprKind::Call(call) if call.arguments.contains(&column))
    }

    fn integer(self) -> Option<i64> {
        self.constant_of(&INTEGERS).map(Value::integer)
    }

    fn number(self) -> f64 {
        match self.constant().map(|value| (value, value.of_type().oid())) {
            Some((value, INT2OID | INT4OID | INT8OID)) => value.integer() as f64,
            Some((value, FLOAT8OID)) => value.get(),
            Some((value, NUMERICOID)) => value.numeric_to_f64(),
            _ => f64::NAN,
        }
    }

    fn text(self) -> Option<&'m [u8]> {
        const LONGEST: usize = 1024;
        self.constant_of(&[TEXTOID]).filter(|it| it.size() <= LONGEST).map(Value::bytes)
    }
}
