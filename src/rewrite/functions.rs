//! Finding the extension's own functions, in whatever schema they are.

use std::ffi::CStr;

use pg::builtin::ANYCOMPATIBLEOID;
use pg::catalog::Function;
use pg::planner::Statement;
use pg::{Oid, Type};

pub fn is_ours(function: &Function) -> bool {
    function.is_of_extension(c"hyperbit")
}

/// There is none if the database has no hyperbit, or one too old to have that function.
fn ours(name: &CStr, arguments: &[Oid]) -> Option<Function> {
    Function::named(name).into_iter().find(|it| it.takes(arguments) && is_ours(it))
}

/// Whether the user may call a function. A plan that rests on that serves no other user.
pub fn may_call(statement: &Statement, function: &Function) -> bool {
    statement.depend_on_role();
    function.may_be_called()
}

/// One of our functions, if this database has it and the user may call it. Without it a query is
/// left as it was written, so a rewrite never makes one fail.
pub fn callable(statement: &Statement, name: &CStr, arguments: &[Oid]) -> Option<Function> {
    ours(name, arguments).filter(|function| may_call(statement, function))
}

/// The type `sketch`, if this database has it.
pub fn sketch_type() -> Option<Type> {
    Some(ours(c"hyperbit_agg", &[ANYCOMPATIBLEOID])?.result())
}
