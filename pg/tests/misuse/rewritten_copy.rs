// error[E0624]
//! Only a statement hands out aggregates to replace. A `Query` can be shortened, or be a view's own.

pub fn count(statement: &pg::planner::Statement<'_>) -> usize {
    #[cfg(misuse)]
    statement.query.contents();
    statement.contents().aggregates.len()
}
