//! Building expressions. The executor takes their types on trust, so a wrong one is a panic here.

use pgrx::pg_sys::{self, CoercionForm, Datum, NodeTag, Oid};

use super::walk::rewrite;
use super::{Expr, list};
use crate::catalog::{Attribute, Function, Table};
use crate::fmgr::ToValue;
use crate::{MemoryContext, Type, Value};

impl<'m> Expr<'m> {
    /// Runs `make` in `memory`, and wraps the node that it returns.
    ///
    /// # Safety
    /// `make` must return a new expression, allocated in the current memory context, whose subnodes live for `'m`.
    pub(crate) unsafe fn build<T>(
        memory: MemoryContext<'m>,
        make: impl FnOnce() -> *mut T,
    ) -> Self {
        // SAFETY: the node is allocated in `memory`, so it lives for `'m`.
        unsafe { Self::new(memory.run(make), memory) }
    }

    /// Makes a `Var` for a column, with varno 1 (`makeVar`).
    pub fn of_column(column: &Attribute, memory: MemoryContext<'m>) -> Self {
        let Attribute { attnum, type_oid, collation, .. } = *column;
        // SAFETY: the node is new.
        unsafe { Self::build(memory, || pg!(makeVar(1, attnum, type_oid, -1, collation, 0))) }
    }

    /// Makes a `Var` for the system column `ctid`, with varno 1.
    pub(crate) fn ctid(memory: MemoryContext<'m>) -> Self {
        Self::of_system_column(pg_sys::SelfItemPointerAttributeNumber, pg_sys::TIDOID, memory)
    }

    /// Makes a `Var` for the system column `tableoid`, with varno 1.
    pub fn tableoid(memory: MemoryContext<'m>) -> Self {
        Self::of_system_column(pg_sys::TableOidAttributeNumber, pg_sys::OIDOID, memory)
    }

    fn of_system_column(attnum: i32, type_oid: Oid, memory: MemoryContext<'m>) -> Self {
        // SAFETY: the node is new.
        unsafe {
            Self::build(memory, || pg!(makeVar(1, attnum as i16, type_oid, -1, Oid::INVALID, 0)))
        }
    }

    /// Makes a `Const` of a type that has no collation (`makeConst`).
    pub fn of_value(value: &impl ToValue, of_type: Type, memory: MemoryContext<'m>) -> Self {
        let (oid, len, by_value) = (of_type.oid(), of_type.len.into(), of_type.is_by_value());
        // SAFETY: the datum is newly allocated, and has the type `of_type`.
        unsafe {
            Self::build(memory, || {
                let datum = value.to_datum(of_type);
                let (datum, is_null) = (datum.unwrap_or(Datum::null()), datum.is_none());
                pg!(makeConst(oid, -1, Oid::INVALID, len, datum, is_null, by_value))
            })
        }
    }

    /// Makes a `FuncExpr` (`makeFuncExpr`). The function must not be an aggregate, and must have at least one
    /// argument.
    pub fn call(function: &Function, arguments: &[Self], collation: Oid) -> Self {
        function.check_arguments(arguments);
        assert!(!function.is_aggregate);
        let (oid, result, format) =
            (function.oid, function.result, CoercionForm::COERCE_EXPLICIT_CALL);
        // SAFETY: the arguments have been checked against the function, and `result` is its return type.
        unsafe {
            Self::build(arguments[0].memory, || {
                let arguments = list(arguments.iter().map(|it| it.raw));
                pg!(makeFuncExpr(oid, result, arguments, Oid::INVALID, collation, format))
            })
        }
    }

    /// Makes a NULL `Const` with this expression's type and collation (`makeNullConst`).
    pub fn null_like(self) -> Self {
        // SAFETY: the node is new.
        unsafe {
            Self::build(self.memory, || pg!(makeNullConst(self.type_oid(), -1, self.collation())))
        }
    }

    /// Applies the assignment cast to a type (`coerce_to_target_type`), or returns `None` if there is none.
    pub fn cast_to(self, type_oid: Oid, typmod: i32) -> Option<Self> {
        let (state, from) = (std::ptr::null_mut(), self.type_oid());
        let (context, format) =
            (pg_sys::CoercionContext::COERCION_ASSIGNMENT, CoercionForm::COERCE_IMPLICIT_CAST);
        // SAFETY: the function needs no parse state, and returns null or an expression of the type.
        self.memory.run(|| unsafe {
            let cast = pg!(coerce_to_target_type(
                state, self.raw, from, type_oid, typmod, context, format, -1
            ));
            Some(Self::new(cast.as_mut()?, self.memory))
        })
    }

    /// Makes a qual that holds where this expression would be grouped with a value: `self = value` by the type's
    /// default equality, or `self IS NULL`.
    pub fn is_not_distinct_from(self, value: Option<Value<'_>>) -> Self {
        let Some(value) = value else { return self.null_test(true) };
        let operator = self.of_type().equality().expect("a key has an equality");
        let (left, right) =
            (self.raw.cast(), Self::of_value(&value, self.of_type(), self.memory).raw.cast());
        // SAFETY: the operator compares two values of this type.
        unsafe {
            Self::build(self.memory, || {
                pg!(make_opclause(
                    operator,
                    pg_sys::BOOLOID,
                    false,
                    left,
                    right,
                    Oid::INVALID,
                    self.collation()
                ))
            })
        }
    }

    /// Returns a deep copy (`copyObject`), for an expression that is to appear twice in a tree.
    pub fn copy(self) -> Self {
        self.copy_into(self.memory)
    }

    /// Returns a deep copy in another memory context.
    pub fn copy_into(self, memory: MemoryContext<'_>) -> Expr<'_> {
        // SAFETY: the expression is live.
        unsafe { Expr::build(memory, || pg!(copyObjectImpl(self.raw.cast()))) }
    }

    /// Copies the tree from the top down, with `expression_tree_mutator`. Wherever `replace` returns an
    /// expression, which must have the same type, that is used instead of the node.
    pub fn rewritten(self, mut replace: impl FnMut(Self) -> Option<Self>) -> Self {
        let mut replace = |raw| {
            let old = Self { raw, ..self };
            replace(old).inspect(|new| assert_eq!(new.type_oid(), old.type_oid())).map(|it| it.raw)
        };
        // SAFETY: the expression is live, and each replacement is checked to have the type of the node that
        // it replaces.
        unsafe { Self::build(self.memory, || rewrite(self.raw, &mut replace)) }
    }

    /// Returns the operands of a top-level AND in order, or else the expression alone (`make_ands_implicit`).
    pub fn conjuncts(self) -> Vec<Self> {
        // SAFETY: the result is a list of the expression's own nodes.
        self.memory
            .run(|| unsafe { Self::all(pg!(make_ands_implicit(self.raw.cast())), self.memory) })
    }

    /// Returns a partition's constraint with those of its ancestors, from `get_partition_qual_relid`, or `None` if it
    /// has none. The partition is varno 1.
    pub fn partition_constraint(partition: &Table, memory: MemoryContext<'m>) -> Option<Self> {
        bind!(
            fn get_partition_qual_relid(partition: Oid) -> *mut pg_sys::Expr;
        );
        // SAFETY: the constraint is null or a new expression.
        memory.run(|| unsafe {
            Some(Self::new(get_partition_qual_relid(partition.oid).as_mut()?, memory))
        })
    }

    /// Makes the two quals of `self BETWEEN first AND last`, for a type that is stored as an integer.
    pub fn between(self, ends: [i64; 2]) -> [Self; 2] {
        let (of_type, memory) = (self.of_type(), self.memory);
        self.between_bounds(
            ends.map(|it| Self::of_value(&Value::of_integer(it, of_type, memory), of_type, memory)),
        )
    }

    /// Makes the two quals of `self BETWEEN $1 AND $2`.
    pub(crate) fn between_parameters(self) -> [Self; 2] {
        let node = |paramid| pg_sys::Param {
            xpr: pg_sys::Expr { type_: NodeTag::T_Param },
            paramkind: pg_sys::ParamKind::PARAM_EXTERN,
            paramid,
            paramtype: self.of_type().oid(),
            paramtypmod: -1,
            paramcollid: Oid::INVALID,
            location: -1,
        };
        // SAFETY: each node has its tag.
        self.between_bounds(
            [1, 2].map(|it| unsafe { Self::new(self.memory.keep(node(it)), self.memory) }),
        )
    }

    fn between_bounds(self, [first, last]: [Self; 2]) -> [Self; 2] {
        [(pg_sys::BTGreaterEqualStrategyNumber, first), (pg_sys::BTLessEqualStrategyNumber, last)]
            .map(|(strategy, bound)| {
                let (operator, none) = (self.of_type().btree_operator(strategy), Oid::INVALID);
                assert!(operator != none);
                let (left, right) = (self.copy().raw.cast(), bound.raw.cast());
                // SAFETY: the operator compares two values of this type.
                unsafe {
                    Self::build(self.memory, || {
                        pg!(make_opclause(
                            operator,
                            pg_sys::BOOLOID,
                            false,
                            left,
                            right,
                            none,
                            none
                        ))
                    })
                }
            })
    }

    /// Makes the AND of some conditions (`make_ands_explicit`), or returns `None` if there are none.
    pub fn all_of(conditions: &[Self]) -> Option<Self> {
        assert!(conditions.iter().all(|it| it.of_type().oid() == pg_sys::BOOLOID));
        let memory = conditions.first()?.memory;
        // SAFETY: the operands are boolean expressions.
        Some(unsafe {
            Self::build(memory, || {
                pg!(make_ands_explicit(list(conditions.iter().map(|it| it.raw))))
            })
        })
    }

    /// Whether a condition is true whenever all of some others are, as far as `predicate_implied_by` can prove.
    pub fn is_implied_by(self, others: &[Self]) -> bool {
        // SAFETY: both lists are of live expressions.
        unsafe {
            pg!(predicate_implied_by(list([self.raw]), list(others.iter().map(|it| it.raw)), false))
        }
    }

    /// Copies an expression of one table, which gets this varno. The columns lose their typmods, so that expressions
    /// from different queries can be compared.
    pub fn with_varno(self, varno: u32) -> Self {
        self.rewritten(|node| {
            let pg_sys::Var { varattno, vartype, varcollid, .. } = *node.node()?;
            // SAFETY: the node is new.
            Some(unsafe {
                Self::build(self.memory, || {
                    pg!(makeVar(varno as i32, varattno, vartype, -1, varcollid, 0))
                })
            })
        })
    }

    /// Makes `self IS NULL`, or `self IS NOT NULL`.
    pub fn null_test(self, wants_null: bool) -> Self {
        use pg_sys::NullTestType::{IS_NOT_NULL, IS_NULL};
        let node = || pg_sys::NullTest {
            xpr: pg_sys::Expr { type_: NodeTag::T_NullTest },
            arg: self.raw.cast(),
            nulltesttype: if wants_null { IS_NULL } else { IS_NOT_NULL },
            argisrow: false,
            location: -1,
        };
        // SAFETY: the node has its tag and an argument.
        unsafe { Self::build(self.memory, || std::ptr::from_mut(self.memory.keep(node()))) }
    }

    /// Returns the result of `expression_planner`, which folds constants and inlines simple SQL functions.
    pub fn simplified(self) -> Self {
        // SAFETY: the expression is live, and is only read.
        unsafe { Self::build(self.memory, || pg!(expression_planner(self.raw.cast()))) }
    }

    /// Makes `LEAST(self, other)`, for a type that has a sort order and no collation.
    pub fn least(self, other: Self) -> Self {
        assert_eq!(self.type_oid(), other.type_oid());
        let node = || pg_sys::MinMaxExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_MinMaxExpr },
            minmaxtype: self.type_oid(),
            op: pg_sys::MinMaxOp::IS_LEAST,
            args: list([self.raw, other.raw]),
            location: -1,
            ..Default::default()
        };
        // SAFETY: the node has its tag, and both arguments have its type.
        unsafe { Self::build(self.memory, || std::ptr::from_mut(self.memory.keep(node()))) }
    }

    /// Makes `COALESCE(self, other)`, for a type that has no collation.
    pub fn coalesce(self, other: Self) -> Self {
        assert_eq!(self.type_oid(), other.type_oid());
        let node = || pg_sys::CoalesceExpr {
            xpr: pg_sys::Expr { type_: NodeTag::T_CoalesceExpr },
            coalescetype: self.type_oid(),
            args: list([self.raw, other.raw]),
            location: -1,
            ..Default::default()
        };
        // SAFETY: the node has its tag, and both arguments have its type.
        unsafe { Self::build(self.memory, || std::ptr::from_mut(self.memory.keep(node()))) }
    }
}
