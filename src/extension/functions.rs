//! Finding the extension's own functions, in whatever schema they are.

use std::ffi::CStr;

use pg::builtin::ANYCOMPATIBLEOID;
use pg::catalog::Function;
use pg::planner::Statement;
use pg::{Oid, Type};

use super::NAME;

/// Whether a function is a member of the extension.
pub fn is_ours(function: &Function) -> bool {
    function.is_of_extension(NAME)
}

/// Returns a function's C symbol, if it is implemented in our library.
pub fn own_symbol(function: Oid) -> Option<Vec<u8>> {
    Function::symbol(function, NAME)
}

/// Finds one of our functions that is not overloaded. It is missing if the database has no hyperbit, or a
/// version that is too old.
pub fn own_function(name: &CStr) -> Option<Function> {
    Function::named(name).into_iter().find(is_ours)
}

/// Finds one of our functions by its name and its declared argument types.
fn own_overload(name: &CStr, arguments: &[Oid]) -> Option<Function> {
    Function::named(name).into_iter().find(|it| it.takes(arguments) && is_ours(it))
}

/// Whether the user has EXECUTE on a function. This also marks the statement's plan as dependent on the role.
pub fn may_call(statement: &Statement, function: &Function) -> bool {
    statement.depend_on_role();
    function.may_be_executed_by_user()
}

/// Finds one of our functions, if this database has it and the user may call it. Given `None`, callers leave
/// the query as it was written, so a rewrite never makes a query fail.
pub fn callable(statement: &Statement, name: &CStr, arguments: &[Oid]) -> Option<Function> {
    own_overload(name, arguments).filter(|function| may_call(statement, function))
}

/// Returns the type `sketch`, if this database has it.
pub fn sketch_type() -> Option<Type> {
    Some(own_overload(c"hyperbit_agg", &[ANYCOMPATIBLEOID])?.result())
}
