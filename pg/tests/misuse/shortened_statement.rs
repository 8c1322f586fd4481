// lifetime may not live long enough
//! A statement can't pass for one that lives less long, to take a short-lived replacement.

use pg::planner::Statement;

#[cfg(misuse)]
pub fn shorten<'a, 'long: 'short, 'short>(
    statement: &'a Statement<'long>,
) -> &'a Statement<'short> {
    statement
}

pub fn keep<'a, 'm>(statement: &'a Statement<'m>) -> &'a Statement<'m> {
    statement
}
