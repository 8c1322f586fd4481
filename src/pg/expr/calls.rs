//! The calls of functions that evaluating an expression makes.

use pgrx::pg_sys::{self, Oid};

use super::Expr;
use crate::pg::relation::from_cache;
use crate::pg::varlena;

/// One place in an expression at which a function is called.
pub struct Invocation {
    pub function: Oid,
    /// The function's `COST`, which is 1 for most that are built in.
    pub cost: f32,
    /// The elements of the list that it is tried against, or 1 if there is no list.
    pub elements: usize,
    /// Whether that list is put in a hash table, once, and not searched for each row.
    pub is_hashed: bool,
    /// Whether any argument has values of varying length, and the bytes of those that are constant.
    pub takes_varlena: bool,
    pub constant_bytes: usize,
}

impl Expr {
    /// Those in operators, functions, lists, and the tests and relabellings around them. Any other
    /// kind of node counts as calling nothing.
    pub fn invocations(self) -> Vec<Invocation> {
        let (mut found, mut unvisited) = (Vec::new(), vec![self]);
        while let Some(node) = unvisited.pop() {
            let (function, arguments) = node.function_and_arguments();
            found.extend(function.map(|function| node.invocation(function, &arguments)));
            unvisited.extend(arguments);
        }
        found
    }

    fn function_and_arguments(self) -> (Option<Oid>, Vec<Self>) {
        // SAFETY: each node's arguments are expressions, and its operator exists.
        unsafe {
            if let Some(it) = self.node::<pg_sys::OpExpr>() {
                (Some(pg!(get_opcode(it.opno))), Self::list(it.args))
            } else if let Some(it) = self.node::<pg_sys::ScalarArrayOpExpr>() {
                (Some(pg!(get_opcode(it.opno))), Self::list(it.args))
            } else if let Some(it) = self.node::<pg_sys::FuncExpr>() {
                (Some(it.funcid), Self::list(it.args))
            } else if let Some(it) = self.node::<pg_sys::BoolExpr>() {
                (None, Self::list(it.args))
            } else if let Some(it) = self.node::<pg_sys::CoalesceExpr>() {
                (None, Self::list(it.args))
            } else if let Some(it) = self.node::<pg_sys::NullTest>() {
                (None, vec![Self::new(it.arg)])
            } else if let Some(it) = self.node::<pg_sys::BooleanTest>() {
                (None, vec![Self::new(it.arg)])
            } else if let Some(it) = self.node::<pg_sys::RelabelType>() {
                (None, vec![Self::new(it.arg)])
            } else {
                (None, Vec::new())
            }
        }
    }

    fn invocation(self, function: Oid, arguments: &[Self]) -> Invocation {
        let list = self.node::<pg_sys::ScalarArrayOpExpr>();
        let mut invocation = Invocation {
            function,
            cost: declared_cost(function),
            elements: 1,
            is_hashed: list.is_some_and(|it| it.hashfuncid != Oid::INVALID),
            takes_varlena: false,
            constant_bytes: 0,
        };
        for (place, argument) in arguments.iter().enumerate() {
            let constant =
                argument.unlabelled().node::<pg_sys::Const>().filter(|it| !it.constisnull);
            let is_list = list.is_some() && place == 1;
            // SAFETY: the type exists, and a constant is of it. A list is an array, whose lengths follow
            // its header.
            unsafe {
                let is_varlena = pg!(get_typlen(argument.type_oid())) == -1;
                invocation.takes_varlena |= is_varlena && !is_list;
                let Some(constant) = constant.filter(|_| is_varlena) else { continue };
                invocation.constant_bytes += pg!(toast_raw_datum_size(constant.constvalue));
                if is_list {
                    let array = varlena::aligned::<pg_sys::ArrayType>(constant.constvalue);
                    invocation.elements =
                        pg!(ArrayGetNItems((*array).ndim, array.add(1).cast())) as usize;
                }
            }
        }
        invocation
    }
}

fn declared_cost(function: Oid) -> f32 {
    let cache = pg_sys::SysCacheIdentifier::PROCOID as i32;
    let read = |row: &pg_sys::FormData_pg_proc| row.procost;
    // SAFETY: the search is in a cache of `pg_proc`.
    unsafe { from_cache(pg!(SearchSysCache1(cache, function.into())), read) }.unwrap_or(1.0)
}
