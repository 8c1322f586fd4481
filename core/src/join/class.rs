//! Equivalence classes: the columns that a query makes equal, and how far their values overlap.
//!
//! The *containment* of two columns is the share of the values of the column with fewer that also occur in the
//! other. The planner assumes that it is 1.

use super::Tables;

/// A containment above this isn't worth changing a plan for.
const WEAKEST_CONTAINMENT: f64 = 0.8;

/// One table's column in a [`Class`].
#[derive(Clone, Copy, Debug)]
pub struct Member {
    /// The table's number in the query.
    pub table: usize,
    /// The number of distinct values in the column, ignoring the table's quals.
    pub distinct: f64,
    /// The number of the table's rows that pass its quals.
    pub rows: f64,
}

/// A set of columns that a query makes equal, like PostgreSQL's `EquivalenceClass`, but with at most one for
/// each table.
#[derive(Clone, Debug, Default)]
pub struct Class {
    members: Vec<Member>,
    /// Pairs of members, each with an upper bound on its containment.
    overlaps: Vec<([Member; 2], f64)>,
}

impl Class {
    /// Creates a class in which no overlap has been measured yet.
    pub fn new(members: Vec<Member>) -> Self {
        Self { members, overlaps: Vec::new() }
    }

    /// Records an upper bound on the containment of two tables' columns: the share of the values of the column
    /// with fewer that also occur in the other. A bound that is close to 1 is ignored.
    pub fn bound(&mut self, tables: [usize; 2], containment: f64) {
        let member = |table| self.members.iter().copied().find(|member| member.table == table);
        if let [Some(a), Some(b)] = tables.map(member)
            && containment < WEAKEST_CONTAINMENT
        {
            self.overlaps.push(([a, b], containment));
        }
    }

    /// Whether [`Self::bound`] has recorded a small overlap for any pair of members.
    pub fn is_bounded(&self) -> bool {
        !self.overlaps.is_empty()
    }

    /// Returns the members that belong to any of `tables`.
    pub(super) fn members(&self, tables: Tables) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| tables >> member.table & 1 == 1)
    }

    /// Returns an upper bound, from 0 to 1, on the values that all of `tables` share, as a fraction of what the
    /// planner assumes. It assumes that they share all the values of the table with fewest.
    ///
    /// The tables share no more values than any two of them do, and that is all that can be said: a third table
    /// with few values may have just the ones that the two share.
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

    /// Returns the factor by which to multiply the planner's selectivity for joining `a` to `b`, given that the
    /// rows of each set have been corrected already.
    pub fn correction(&self, a: Tables, b: Tables) -> f64 {
        self.containment(a | b) / (self.containment(a) * self.containment(b))
    }
}
