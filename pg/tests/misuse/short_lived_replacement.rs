// error[E0521]
//! What replaces an aggregate must live as long as the query.

use pg::nodes::Aggregate;
use pg::planner::Statement;

pub fn replace(statement: &Statement<'_>) {
    let place = statement.contents().aggregates[0];
    place.replace(Aggregate::count_of_rows(statement.query.memory()).expr());
    #[cfg(misuse)]
    pg::backend::memory::scratch(|memory| place.replace(Aggregate::count_of_rows(memory).expr()));
}
