//! Reading what an expression does.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid};

use super::Expr;
use crate::pg::executor::Type;
use crate::pg::nodes::cast;
use crate::pg::{Array, FromDatum, varlena};

/// What an expression does, as far as anything here cares.
pub enum Form {
    /// The column of the table that has this number.
    Column(i16),
    Call(FunctionCall),
    /// A value and an array, which are compared with `ANY` or with `ALL`.
    List {
        call: FunctionCall,
        is_any: bool,
    },
    /// `ROW(…)` of no named type.
    Row(Vec<Expr>),
    NullTest {
        value: Expr,
        wants_null: bool,
    },
    And(Vec<Expr>),
    Other,
}

/// A call of a function, or of the operator that stands for it.
pub struct FunctionCall {
    pub function: Oid,
    pub arguments: Vec<Expr>,
    pub collation: Oid,
}

impl FunctionCall {
    /// Such a function raises no error that depends on its arguments.
    pub fn is_leakproof(&self) -> bool {
        // SAFETY: it raises an error if there is no such function.
        unsafe { pg!(get_func_leakproof(self.function)) }
    }
}

impl Expr {
    pub(in crate::pg) fn tag(self) -> NodeTag {
        // SAFETY: every node begins with its tag.
        unsafe { (*self.0).type_ }
    }

    /// The form, under any casts that leave the value as it is.
    pub fn form(self) -> Form {
        // SAFETY: each kind of node is read as its tag says, and holds expressions.
        unsafe {
            let call = |function, arguments, collation| FunctionCall {
                function,
                arguments: Self::list(arguments),
                collation,
            };
            let operation = |operator, arguments, collation| {
                call(pg!(get_opcode(operator)), arguments, collation)
            };
            if let Some(column) = cast::<pg_sys::Var>(self.0) {
                Form::Column(column.varattno)
            } else if let Some(relabel) = cast::<pg_sys::RelabelType>(self.0) {
                Self(relabel.arg.cast()).form()
            } else if let Some(it) = cast::<pg_sys::FuncExpr>(self.0) {
                Form::Call(call(it.funcid, it.args, it.inputcollid))
            } else if let Some(it) = cast::<pg_sys::OpExpr>(self.0) {
                Form::Call(operation(it.opno, it.args, it.inputcollid))
            } else if let Some(it) = cast::<pg_sys::ScalarArrayOpExpr>(self.0) {
                Form::List { call: operation(it.opno, it.args, it.inputcollid), is_any: it.useOr }
            } else if let Some(row) = cast::<pg_sys::RowExpr>(self.0)
                && row.row_typeid == pg_sys::RECORDOID
            {
                Form::Row(Self::list(row.args))
            } else if let Some(test) = cast::<pg_sys::NullTest>(self.0)
                && !test.argisrow
            {
                let wants_null = test.nulltesttype == pg_sys::NullTestType::IS_NULL;
                Form::NullTest { value: Self(test.arg.cast()), wants_null }
            } else if let Some(it) = cast::<pg_sys::BoolExpr>(self.0)
                && it.boolop == pg_sys::BoolExprType::AND_EXPR
            {
                Form::And(Self::list(it.args))
            } else {
                Form::Other
            }
        }
    }

    pub fn result_type(self) -> Type {
        Type::of(self.type_oid())
    }

    /// The value and type of a constant that is not NULL.
    pub(in crate::pg) fn constant(self) -> Option<(Datum, Oid)> {
        // SAFETY: the node is live.
        let constant = unsafe { cast::<pg_sys::Const>(self.0) }.filter(|it| !it.constisnull)?;
        Some((constant.constvalue, constant.consttype))
    }

    pub fn is_constant(self) -> bool {
        self.constant().is_some()
    }

    /// The value of an integer constant of any width.
    pub fn integer(self) -> Option<i64> {
        let (value, type_oid) = self.constant()?;
        let is_integer = [pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID].contains(&type_oid);
        is_integer.then(|| Type::of(type_oid).integer(value))
    }

    /// The value of a `float8` constant.
    pub fn float(self) -> Option<f64> {
        let (value, _) = self.constant().filter(|it| it.1 == pg_sys::FLOAT8OID)?;
        // SAFETY: the type has been checked.
        Some(unsafe { f64::from_datum(value) })
    }

    /// The value of a text constant.
    pub fn text(self) -> Option<Vec<u8>> {
        let (value, _) = self.constant().filter(|it| it.1 == pg_sys::TEXTOID)?;
        // SAFETY: a text is a varlena.
        Some(unsafe { varlena::content(value) }.to_vec())
    }

    /// The elements of an array constant, each as a new constant.
    pub fn elements(self) -> Option<Vec<Self>> {
        // SAFETY: any type may be asked for its elements' type, and only an array has one.
        unsafe {
            let is_array = |it: &(Datum, Oid)| pg!(get_element_type(it.1)) != Oid::INVALID;
            let array = Array::from_datum(self.constant().filter(is_array)?.0);
            let of_type = Type::of(array.element_type());
            let (oid, len, by_value) = (of_type.oid(), of_type.len.into(), of_type.is_by_value());
            let constant = |value: Option<Datum>| {
                let (datum, is_null) = (value.unwrap_or(Datum::null()), value.is_none());
                Self(pg!(makeConst(oid, -1, Oid::INVALID, len, datum, is_null, by_value)).cast())
            };
            Some(array.elements().map(constant).collect())
        }
    }

    /// The microseconds in an interval constant that has no months.
    pub fn microseconds(self) -> Option<i64> {
        let (value, _) = self.constant().filter(|it| it.1 == pg_sys::INTERVALOID)?;
        // SAFETY: an interval is passed as a pointer to this struct.
        let interval = unsafe { &*value.cast_mut_ptr::<pg_sys::Interval>() };
        let days = i64::from(interval.day).checked_mul(86_400_000_000)?;
        days.checked_add(interval.time).filter(|_| interval.month == 0)
    }

    /// Calls `visit` on this node and, wherever that returns true, on the nodes right under it.
    pub(in crate::pg) fn walk(self, visit: &mut impl FnMut(Self) -> bool) {
        unsafe extern "C-unwind" fn collect(node: *mut Node, children: *mut c_void) -> bool {
            // SAFETY: `walk` passes its vector.
            unsafe { &mut *children.cast::<Vec<Expr>>() }
                .extend((!node.is_null()).then_some(Expr(node)));
            false
        }
        if visit(self) {
            let mut children = Vec::<Self>::new();
            // SAFETY: the node is live, and the walker checks the depth of the stack.
            unsafe {
                pg_sys::expression_tree_walker(self.0, Some(collect), (&raw mut children).cast())
            };
            children.into_iter().for_each(|child| child.walk(visit));
        }
    }

    /// The distinct columns that it reads.
    pub fn columns(self) -> Vec<Self> {
        let mut columns = Vec::new();
        self.walk(&mut |node| {
            if node.tag() == NodeTag::T_Var && !columns.contains(&node) {
                columns.push(node);
            }
            true
        });
        columns
    }

    pub(in crate::pg) fn column_number(self) -> Option<i16> {
        if let Form::Column(number) = self.form() { Some(number) } else { None }
    }

    /// Whether it gives one value, for which it needs nothing of a row but its ordinary columns.
    pub fn needs_only_columns(self) -> bool {
        let mut is_plain = true;
        self.walk(&mut |node| {
            is_plain &= match node.tag() {
                NodeTag::T_Var => node.column_number() > Some(0),
                NodeTag::T_PlaceHolderVar | NodeTag::T_GroupingFunc => false,
                _ => true,
            };
            is_plain
        });
        // SAFETY: the node is live.
        is_plain && !unsafe { pg!(expression_returns_set(self.0)) }
    }

    /// Whether it can have side effects, or another value each time.
    pub fn is_volatile(self) -> bool {
        let mut is_volatile = false;
        self.walk(&mut |node| {
            // The functions in a subquery can no longer be seen, so it is taken for the worst.
            is_volatile |= node.tag() == NodeTag::T_SubPlan;
            !is_volatile
        });
        // SAFETY: the node is live.
        is_volatile || unsafe { pg!(contain_volatile_functions(self.0)) }
    }

    /// Whether it can depend on settings or on the database.
    pub fn is_mutable(self) -> bool {
        // SAFETY: the node is live.
        unsafe { pg!(contain_mutable_functions(self.0)) }
    }

    /// Whether it has the same value for every row of a scan, as `now() - $1` has.
    pub fn is_fixed(self) -> bool {
        self.is_constant() || (self.columns().is_empty() && !self.is_volatile())
    }
}
