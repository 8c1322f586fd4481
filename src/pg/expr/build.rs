//! Taking a statement's expressions apart, and building new ones.

use pgrx::pg_sys::{self, CoercionForm, Const, Datum, NodeTag, Oid};

use super::Expr;
use crate::pg::nodes::{cast, list};
use crate::pg::query::Function;
use crate::pg::{Context, varlena};

impl Expr {
    /// # Safety
    /// `node` must be a whole expression, with its tag.
    pub(in crate::pg) unsafe fn allocate<T>(node: T) -> Self {
        Self(std::ptr::from_mut(Context::current().leak(node)).cast())
    }

    /// Whether it has one value for all the rows of its query, which takes no subquery and no
    /// setting to work out.
    pub fn is_immutable_value(self) -> bool {
        let node = self.0.cast();
        // SAFETY: the expression is live, and these only read it.
        unsafe {
            !pg!(contain_subplans(node))
                && !pg!(contain_var_clause(node))
                && !pg!(contain_mutable_functions(node))
        }
    }

    /// The content of a constant of variable length.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        // SAFETY: the expression is live, and a value of that length is a varlena.
        unsafe {
            let constant =
                cast::<Const>(self.0).filter(|it| it.constlen == -1 && !it.constisnull)?;
            Some(varlena::content(constant.constvalue))
        }
    }

    /// The fields of a `ROW(…)` of no named type.
    pub fn as_row(self) -> Option<Vec<Self>> {
        // SAFETY: the expression is live, and a row's arguments are expressions.
        unsafe {
            let row = cast::<pg_sys::RowExpr>(self.0)?;
            (row.row_typeid == pg_sys::RECORDOID).then(|| Self::list(row.args))
        }
    }

    /// The function that this calls, its arguments, and the collation that it compares them under.
    pub fn as_call(self) -> Option<(Oid, Vec<Self>, Oid)> {
        // SAFETY: the expression is live, and a call's arguments are expressions.
        unsafe {
            let call = cast::<pg_sys::FuncExpr>(self.0)?;
            let arguments = Self::list(call.args);
            // Named arguments are not yet in the function's order.
            let is_named = |argument: &Self| (*argument.raw()).type_ == NodeTag::T_NamedArgExpr;
            (!arguments.iter().any(is_named)).then_some((call.funcid, arguments, call.inputcollid))
        }
    }

    /// A constant of a type that is stored as these bytes, as `sketch` is.
    pub fn bytes(type_oid: Oid, content: &[u8]) -> Self {
        // SAFETY: any OID may be asked about.
        assert_eq!(unsafe { pg!(get_typlen(type_oid)) }, -1);
        let value: Datum = varlena::new(content);
        // SAFETY: the type is a varlena, as the value is.
        Self(unsafe { pg!(makeConst(type_oid, -1, Oid::INVALID, -1, value, false, false)) }.cast())
    }

    /// A call of a function that is not an aggregate.
    pub fn call(function: &Function, arguments: &[Self], collation: Oid) -> Self {
        function.check_arguments(arguments);
        let (form, list) =
            (CoercionForm::COERCE_EXPLICIT_CALL, list(arguments.iter().map(|it| it.raw())));
        // SAFETY: the function takes these arguments, and has this result.
        let call = unsafe {
            pg!(makeFuncExpr(function.oid, function.result, list, Oid::INVALID, collation, form))
        };
        Self(call.cast())
    }

    /// A copy, for an expression that is to stand in two places.
    pub fn copy(self) -> Self {
        // SAFETY: the expression is live.
        Self(unsafe { pg!(copyObjectImpl(self.0.cast())) }.cast())
    }

    /// `COALESCE(self, other)`, for a type that has no collation.
    pub fn or_else(self, other: Self) -> Self {
        assert_eq!(self.type_oid(), other.type_oid());
        // SAFETY: the node has its tag, and both arguments have its type.
        unsafe {
            Self::allocate(pg_sys::CoalesceExpr {
                xpr: pg_sys::Expr { type_: NodeTag::T_CoalesceExpr },
                coalescetype: self.type_oid(),
                args: list([self.raw(), other.raw()]),
                location: -1,
                ..Default::default()
            })
        }
    }
}
