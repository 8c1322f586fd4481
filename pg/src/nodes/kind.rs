//! Reading what one node of an expression does.

use pgrx::pg_sys::{self, BoolExprType, NodeTag, Oid};

use super::{Aggref, Expr, Query, Var};
use crate::Value;
use crate::backend::{check_for_interrupts, check_stack_depth};
use crate::catalog::{TypeKind, is_built_in};

/// The top node of an expression, in a form that can be matched on.
pub enum ExprKind<'m> {
    Var(Var),
    Const(Option<Value<'m>>),
    Call(FunctionCall<'m>),
    /// A `ScalarArrayOpExpr`, which compares a value with `ANY` or `ALL` of an array. `is_hashed` is set if
    /// the planner has chosen a hash table for a long array of constants.
    ScalarArrayOp {
        call: FunctionCall<'m>,
        is_any: bool,
        is_hashed: bool,
    },
    /// A `RowExpr` of type `record`.
    Row(Vec<Expr<'m>>),
    /// `IS NULL` or `IS NOT NULL` of a value as a whole, and not field by field (`argisrow`).
    NullTest {
        value: Expr<'m>,
        wants_null: bool,
    },
    /// `IS TRUE` and the like.
    BooleanTest(Expr<'m>),
    And(Vec<Expr<'m>>),
    Or(Vec<Expr<'m>>),
    Not(Expr<'m>),
    Coalesce(Vec<Expr<'m>>),
    Aggref(Aggref<'m>),
    /// An `ANY_SUBLINK`: `IN` or `ANY` of a subquery that has not been planned.
    In {
        test: Expr<'m>,
        subquery: Query<'m>,
    },
    /// A `PARAM_SUBLINK`, which in a `SubLink`'s test stands for the subquery's output column with this number.
    SubqueryOutput(i16),
    /// A `PlaceHolderVar` or a `GroupingFunc`, whose value comes from another part of the plan.
    PlaceHolderVar,
    Other,
}

/// A call of a function, or of the operator that stands for it.
pub struct FunctionCall<'m> {
    pub function: Oid,
    pub operator: Option<Oid>,
    pub arguments: Vec<Expr<'m>>,
    pub collation: Oid,
}

/// A `CollateExpr` or a `RelabelType`, neither of which changes its argument's value.
pub enum Relabel<'m> {
    Collate { value: Expr<'m>, collation: Oid },
    Cast { is_implicit: bool, collation: Oid },
}

impl<'m> Expr<'m> {
    /// Classifies the top node, under any `RelabelType`s. Every analysis of a query calls this for each node,
    /// so it also checks for interrupts.
    pub fn kind(self) -> ExprKind<'m> {
        check_for_interrupts();
        let (this, memory) = (self.without_relabel(), self.memory);
        // SAFETY: each kind of node is read as its tag says, and holds expressions that live as long.
        unsafe {
            let (one, all) = (|node| Self::new(node, memory), |list| Self::all(list, memory));
            let operation = |operator, function, arguments, collation| FunctionCall {
                function: if function == Oid::INVALID {
                    pg!(get_opcode(operator))
                } else {
                    function
                },
                operator: Some(operator),
                arguments: all(arguments),
                collation,
            };
            if let Some(var) = this.node() {
                ExprKind::Var(Var::of(var))
            } else if let Some(it) = this.node::<pg_sys::Const>() {
                ExprKind::Const(
                    (!it.constisnull).then(|| Value::new(it.constvalue, this.of_type(), memory)),
                )
            } else if let Some(it) = this.node::<pg_sys::FuncExpr>() {
                let (function, arguments, collation) = (it.funcid, all(it.args), it.inputcollid);
                // Until a call is planned, its named arguments are not in the function's order.
                if arguments.iter().any(|argument| argument.tag() == NodeTag::T_NamedArgExpr) {
                    return ExprKind::Other;
                }
                ExprKind::Call(FunctionCall { function, operator: None, arguments, collation })
            } else if let Some(it) = this.node::<pg_sys::OpExpr>() {
                ExprKind::Call(operation(it.opno, it.opfuncid, it.args, it.inputcollid))
            } else if let Some(it) = this.node::<pg_sys::ScalarArrayOpExpr>() {
                let call = operation(it.opno, it.opfuncid, it.args, it.inputcollid);
                ExprKind::ScalarArrayOp {
                    call,
                    is_any: it.useOr,
                    is_hashed: it.hashfuncid != Oid::INVALID,
                }
            } else if let Some(it) = this.node::<pg_sys::RowExpr>()
                && it.row_typeid == pg_sys::RECORDOID
            {
                ExprKind::Row(all(it.args))
            } else if let Some(it) = this.node::<pg_sys::NullTest>()
                && !it.argisrow
            {
                let wants_null = it.nulltesttype == pg_sys::NullTestType::IS_NULL;
                ExprKind::NullTest { value: one(it.arg), wants_null }
            } else if let Some(it) = this.node::<pg_sys::BooleanTest>() {
                ExprKind::BooleanTest(one(it.arg))
            } else if let Some(it) = this.node::<pg_sys::BoolExpr>() {
                match it.boolop {
                    BoolExprType::AND_EXPR => ExprKind::And(all(it.args)),
                    BoolExprType::OR_EXPR => ExprKind::Or(all(it.args)),
                    _ => ExprKind::Not(all(it.args)[0]),
                }
            } else if let Some(it) = this.node::<pg_sys::CoalesceExpr>() {
                ExprKind::Coalesce(all(it.args))
            } else if let Some(it) = this.node::<pg_sys::SubLink>()
                && it.subLinkType == pg_sys::SubLinkType::ANY_SUBLINK
            {
                ExprKind::In {
                    test: one(it.testexpr.cast()),
                    subquery: Query::new(it.subselect.cast(), memory),
                }
            } else if let Some(it) = this.node::<pg_sys::Param>()
                && it.paramkind == pg_sys::ParamKind::PARAM_SUBLINK
            {
                ExprKind::SubqueryOutput(it.paramid as i16)
            } else if let NodeTag::T_PlaceHolderVar | NodeTag::T_GroupingFunc = this.tag() {
                ExprKind::PlaceHolderVar
            } else {
                Aggref::of(this).map_or(ExprKind::Other, ExprKind::Aggref)
            }
        }
    }

    /// Whether the top node does nothing but compute with its operands and call its [`Self::functions`].
    pub fn is_plain_computation(self) -> bool {
        use NodeTag::*;
        const PLAIN: [NodeTag; 18] = [
            T_BoolExpr,
            T_BooleanTest,
            T_CaseExpr,
            T_CaseTestExpr,
            T_CaseWhen,
            T_CoalesceExpr,
            T_CoerceViaIO,
            T_CollateExpr,
            T_Const,
            T_DistinctExpr,
            T_FuncExpr,
            T_NullIfExpr,
            T_NullTest,
            T_OpExpr,
            T_RelabelType,
            T_ScalarArrayOpExpr,
            T_SubscriptingRef,
            T_Var,
        ];
        // The input function of a domain, or of a container of one, runs its constraints.
        let may_check = self.tag() == T_CoerceViaIO && !is_built_in(self.type_oid());
        PLAIN.contains(&self.tag()) && !may_check
    }

    /// Whether evaluating the top node looks at the definition of a type that can be altered: the constraints of a
    /// domain, or the fields of a row type.
    pub fn uses_type_definition(self) -> bool {
        use NodeTag::*;
        match self.tag() {
            T_CoerceToDomain | T_FieldSelect | T_ConvertRowtypeExpr => true,
            T_ArrayCoerceExpr | T_CoerceViaIO | T_RowExpr => !is_built_in(self.type_oid()),
            T_Var | T_Const | T_FuncExpr | T_OpExpr => {
                let of_type = self.of_type();
                !is_built_in(of_type.oid())
                    && !matches!(of_type.kind(), TypeKind::Scalar | TypeKind::Enum)
            }
            _ => false,
        }
    }

    /// Whether the node is an `IS DISTINCT FROM`, a `NULLIF`, or a `CASE x WHEN …`, which all use an equality
    /// operator.
    pub fn tests_equality(self) -> bool {
        matches!(self.tag(), NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr)
            || self.node::<pg_sys::CaseExpr>().is_some_and(|it| !it.arg.is_null())
    }

    /// Returns the fields of a `ROW(…)`, with nested rows flattened. Any other expression is returned alone.
    pub fn innermost_fields(self) -> Vec<Self> {
        check_stack_depth();
        match self.kind() {
            ExprKind::Row(fields) => fields.into_iter().flat_map(Self::innermost_fields).collect(),
            _ => vec![self],
        }
    }

    /// Returns the query of an `EXPR_SUBLINK`, which is a scalar subquery that has not been planned.
    pub fn subquery(self) -> Option<Query<'m>> {
        let link = self.node::<pg_sys::SubLink>()?;
        // SAFETY: a `SubLink` in an analysed tree has a `Query`.
        (link.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK)
            .then(|| unsafe { Query::new(link.subselect.cast(), self.memory) })
    }

    pub fn relabel(self) -> Option<Relabel<'m>> {
        if let Some(it) = self.node::<pg_sys::CollateExpr>() {
            return Some(Relabel::Collate {
                value: Self { raw: it.arg.cast(), ..self },
                collation: it.collOid,
            });
        }
        let it = self.node::<pg_sys::RelabelType>()?;
        let is_implicit = it.relabelformat == pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
        Some(Relabel::Cast { is_implicit, collation: it.resultcollid })
    }

    /// Returns the value, if the node is a `Const` that is not NULL.
    pub fn constant(self) -> Option<Value<'m>> {
        self.node::<pg_sys::Const>()?;
        if let ExprKind::Const(value) = self.kind() { value } else { None }
    }

    /// Returns the value, if the node is a `Const` that is not NULL and has one of these types.
    pub fn constant_of(self, types: &[Oid]) -> Option<Value<'m>> {
        self.constant().filter(|value| types.contains(&value.of_type().oid()))
    }
}
