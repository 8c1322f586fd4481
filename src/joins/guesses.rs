//! Telling which row estimates rest on statistics, and which are only PostgreSQL's guess.
//!
//! A guess may be wrong by orders of magnitude, and a nested loop that is best for one outer row is ruinous for
//! thousands. PostgreSQL takes that risk with its own costs. Our costs must not add to the risk.

use hyperbit_core::join::Tables;
use pg::nodes::Expr;
use pg::planner::{JoinMethod, Path, PathKind, Rel};

use super::evidence::JoinEvidence;
use super::safe_quals::is_plain_qual;

impl<'p> JoinEvidence<'p> {
    /// Whether it is clear, before any search, that the row estimate of some table or join will be a guess.
    pub fn has_guesses(&self) -> bool {
        let rels = &self.numbering.rels;
        let mut clauses = rels.iter().flat_map(|rel| rel.join_clauses());
        let is_sampled = |rel: &Rel| self.model.sampled() & self.tables(*rel) != 0;
        !rels.iter().all(|rel| is_sampled(rel) && self.is_measured(*rel))
            || clauses.any(|it| {
                self.classes.of_clause(&self.numbering, it).is_none() && !it.is_null_test()
            })
    }

    /// Whether the top node of a path is a join that may look cheap only because of a guessed row estimate.
    pub fn is_gamble(&self, path: Path) -> bool {
        let PathKind::Join { method, .. } = path.kind() else { return false };
        if method == JoinMethod::NestLoop {
            return self.is_loop_over_guess(path);
        }
        // A hash or merge join reads each side once, so it is safe if we have corrected the row estimate of any
        // relation within it.
        let tables = self.tables(path.rel());
        let knows_more = self.changed.borrow().iter().any(|changed| changed & !tables == 0);
        !knows_more && self.has_guessed_input(path)
    }

    /// Whether the top node of a path is a nested loop whose outer side, or whose unparameterized inner side,
    /// has a guessed row estimate.
    pub fn is_loop_over_guess(&self, path: Path) -> bool {
        let PathKind::Join { method: JoinMethod::NestLoop, outer, inner } = path.kind() else {
            return false;
        };
        !self.is_measured(outer.rel())
            || !inner.is_parameterized() && !self.is_measured(inner.rel())
    }

    /// Whether any input of a path's top node has a guessed row estimate.
    pub fn has_guessed_input(&self, path: Path) -> bool {
        path.inputs().iter().any(|input| !self.is_measured(input.rel()))
    }

    /// Whether a relation's row estimate rests on statistics rather than on a guess.
    fn is_measured(&self, rel: Rel) -> bool {
        let tables = self.tables(rel);
        let is_sized = || {
            let sized = self.join_sizes.borrow().get(&self.join_id(rel)).copied();
            sized.is_some_and(|it| it.is_modelled && it.rows.is_some())
        };
        tables & !self.measured_tables() == 0 && (rel.is_base() || is_sized())
    }

    /// Returns the tables whose quals were all evaluated on a sample, or are simple enough for PostgreSQL's
    /// statistics.
    fn measured_tables(&self) -> Tables {
        *self.measured.get_or_init(|| {
            let judged = self.model.sampled() & !self.model.source().unjudged();
            let rels = self.numbering.rels.iter().enumerate();
            let others =
                rels.filter(|&(number, &rel)| judged >> number & 1 == 0 && has_plain_quals(rel));
            others.fold(judged, |all, (number, _)| all | 1 << number)
        })
    }
}

/// Whether a relation is a table whose quals, if any, only compare one column that has statistics with
/// constants.
fn has_plain_quals(rel: Rel) -> bool {
    let quals = rel.quals();
    let mut columns: Vec<Expr> = quals.iter().flat_map(|it| it.expr().columns()).collect();
    columns.dedup_by_key(|column| column.var());
    let has_statistics = match columns[..] {
        [] => true,
        [column] => rel.planner.shows_statistics_of(column),
        _ => false,
    };
    rel.table().is_some() && has_statistics && quals.into_iter().all(is_plain_qual)
}
