// error[E0521]
//! What replaces an aggregate must live as long as the query.

use pg::nodes::Aggref;
use pg::planner::Statement;

pub fn replace(statement: &Statement<'_>) {
    let place = statement.contents().aggregates[0];
    place.replace(Aggref::count_of_rows(statement.query.memory()).expr());
    #[cfg(misuse)]
    pg::backend::memory::scratch(|memory| place.replace(Aggref::count_of_rows(memory).expr()));
}
