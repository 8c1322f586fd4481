//! Columns that a query makes equal.

use super::Tables;

/// A containment above this isn't worth changing a plan for.
const WEAKEST_CONTAINMENT: f64 = 0.8;

/// One table's column in a [`Class`].
#[derive(Clone, Copy, Debug)]
pub struct Member {
    /// The table's number in the query.
    pub table: usize,
    /// The column's distinct values in the whole table.
    pub distinct: f64,
    /// The table's rows under the query's filters.
    pub rows: f64,
}

/// A set of columns that a query makes equal, at most one for each table.
#[derive(Clone, Debug, Default)]
pub struct Class {
    members: Vec<Member>,
    /// Pairs of members, each with the most of the smaller's values that the other can have.
    overlaps: Vec<([Member; 2], f64)>,
}

impl Class {
    /// A class of which nothing has been measured yet.
    pub fn new(members: Vec<Member>) -> Self {
        Self { members, overlaps: Vec::new() }
    }

    /// Notes that of the values of whichever of two tables has fewer, at most this share is in both.
    pub fn bound(&mut self, tables: [usize; 2], containment: f64) {
        let member = |table| self.members.iter().copied().find(|member| member.table == table);
        if let [Some(a), Some(b)] = tables.map(member)
            && containment < WEAKEST_CONTAINMENT
        {
            self.overlaps.push(([a, b], containment));
        }
    }

    /// Whether any overlap is known to be small.
    pub fn is_bounded(&self) -> bool {
        !self.overlaps.is_empty()
    }

    pub(super) fn members(&self, tables: Tables) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| tables >> member.table & 1 == 1)
    }

    /// A planner takes the values that some tables share to be all those of the table with fewest.
    /// This is the most of that which can be true.
    ///
    /// They share no more values than any two of them do, and that is all that can be said: a third
    /// table with few values may have just the ones that the two share.
    pub fn containment(&self, tables: Tables) -> f64 {
        let within =
            |([a, b], _): &&([Member; 2], f64)| tables >> a.table & tables >> b.table & 1 == 1;
        let of_pair = |([a, b], containment): &([Member; 2], f64)| {
            let fewer = a.distinct.min(b.distinct);
            let others = self.members(tables & !(1 << a.table | 1 << b.table));
            containment * fewer
                / others.map(|it| it.distinct.min(it.rows)).fold(fewer, f64::min).max(1.0)
        };
        self.overlaps.iter().filter(within).map(of_pair).fold(1.0, f64::min)
    }

    /// What a planner's selectivity for joining two sets of tables should be multiplied by, given that
    /// the size of each has been corrected already.
    pub fn correction(&self, a: Tables, b: Tables) -> f64 {
        self.containment(a | b) / (self.containment(a) * self.containment(b))
    }
}
