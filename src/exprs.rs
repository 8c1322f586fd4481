//! Properties of expressions that buckets, grouping and the fused scan all ask about.

use pg::builtin::{
    DATEOID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID, TEXTOID, TIMESTAMPOID,
    TIMESTAMPTZOID,
};
use pg::nodes::{Expr, ExprKind};
use pg::{Oid, Value};

/// The types that [`pg::nodes::Strategy`] knows to be signed numbers.
pub const INTEGERS: [Oid; 6] = [INT2OID, INT4OID, INT8OID, DATEOID, TIMESTAMPOID, TIMESTAMPTZOID];

pub trait ExprProperties<'m> {
    /// Whether it gives one value, for which it needs nothing of a row but its ordinary columns.
    fn needs_only_columns(self) -> bool;
    /// Whether it can have side effects, or another value each time.
    fn is_volatile(&self) -> bool;
    /// Whether it has the same value for every row of a scan, as `now() - $1` has.
    fn is_fixed(&self) -> bool;
    fn is_constant(&self) -> bool;
    /// The value of a constant that is one of the [`INTEGERS`].
    fn integer(self) -> Option<i64>;
    /// About the value of a constant number, or else NaN.
    fn number(self) -> f64;
    /// The value of a text constant that is short enough to be a unit, a zone or a format.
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
        // The functions in a subquery can no longer be seen, so it is taken for the worst.
        self.has_subquery() || self.has_volatile_function()
    }

    fn is_fixed(&self) -> bool {
        self.is_constant() || (!self.has_column() && !self.is_volatile())
    }

    fn is_constant(&self) -> bool {
        matches!(self.kind(), ExprKind::Const(_))
    }

    fn integer(self) -> Option<i64> {
        self.constant_of(&INTEGERS).map(Value::integer)
    }

    fn number(self) -> f64 {
        match self.constant().map(|value| (value, value.of_type().oid())) {
            Some((value, INT2OID | INT4OID | INT8OID)) => value.integer() as f64,
            Some((value, FLOAT8OID)) => value.get(),
            Some((value, NUMERICOID)) => value.approximation(),
            _ => f64::NAN,
        }
    }

    fn text(self) -> Option<&'m [u8]> {
        const LONGEST: usize = 1024;
        self.constant_of(&[TEXTOID]).filter(|it| it.size() <= LONGEST).map(Value::bytes)
    }
}
