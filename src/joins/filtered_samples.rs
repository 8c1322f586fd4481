//! Finding each joined table's sample of a key, and applying the query's quals to it.

use std::rc::Rc;

use hyperbit_core::join::Filtered;
use pg::nodes::Expr;
use pg::planner::GroupedSubquery;

use super::budget::{Budget, MICROSECOND};
use super::classes::Classes;
use super::filter::{self, FilterOutcome, SampleQual};
use super::tables::RelNumbering;
use crate::statistics::cache;
use crate::statistics::samples::loaded::LoadedSample;
use crate::statistics::store::catalog::Catalog;
use crate::statistics::store::keys;
use crate::statistics::store::samples::SampleHeader;

/// One table's sample of a join key, with the result of applying the table's quals.
pub struct FilteredSample {
    /// The table's number in the [`RelNumbering`].
    pub table: usize,
    pub sample: Rc<LoadedSample>,
    pub filtered: Rc<Filtered>,
    /// The fraction of the table's rows that has changed since the sample was made.
    pub drift: f64,
    /// Whether any qual, or a subquery's grouping, was left to PostgreSQL's estimate.
    pub has_guess: bool,
    /// The fraction of the passing rows that may be newer than the sample.
    pub new_share: f64,
}

/// A key whose sample is fresh and may be used, but has not been read.
struct UsableKey<'p> {
    table: usize,
    header: Rc<SampleHeader>,
    /// The key's columns or expressions, as they appear in the query.
    parts: Vec<Expr<'p>>,
    /// See [`SampleHeader::drift`].
    drift: (f64, f64),
}

/// Loads and filters samples for one join search.
pub struct SampleFinder<'a, 'p> {
    catalog: Catalog,
    numbering: &'a RelNumbering<'p>,
    classes: &'a Classes<'p>,
    budget: &'a Budget,
    /// Each table's quals, prepared when they are first needed.
    quals: Vec<Option<Vec<SampleQual<'p>>>>,
}

impl<'a, 'p> SampleFinder<'a, 'p> {
    pub fn new(
        catalog: Catalog,
        numbering: &'a RelNumbering<'p>,
        classes: &'a Classes<'p>,
        budget: &'a Budget,
    ) -> Self {
        let quals = numbering.rels.iter().map(|_| None).collect();
        Self { catalog, numbering, classes, budget, quals }
    }

    /// Returns the filtered samples of the usable keys among `keys`, or none if fewer than two are usable. Each
    /// key comes with its table's number. `class_indexes` gives the equivalence class of each key column.
    pub fn samples_for(
        &mut self,
        class_indexes: &[usize],
        keys: Vec<(usize, Rc<SampleHeader>)>,
    ) -> Vec<FilteredSample> {
        let usable = |(table, header)| self.usable(class_indexes, table, header);
        let keys: Vec<_> = keys.into_iter().filter_map(usable).collect();
        if keys.len() < 2 {
            return Vec::new();
        }
        let budget = self.budget;
        let keys =
            keys.iter().take_while(|_| budget.has_room() && budget.try_spend(25 * MICROSECOND));
        keys.filter_map(|key| self.filtered_sample(key)).collect()
    }

    /// Checks that the query compares a key as it was hashed, that the user may see its sample, and that the
    /// sample is fresh.
    fn usable(
        &self,
        class_indexes: &[usize],
        table: usize,
        header: Rc<SampleHeader>,
    ) -> Option<UsableKey<'p>> {
        let (in_catalog, columns) = keys::resolve(&header.key)?;
        let mut parts = Vec::new();
        for (&class_index, column) in class_indexes.iter().zip(&columns) {
            let member = self.classes.0[class_index].member_in_source(table, column.attnum)?;
            parts.push(member.source.filter(|_| member.compares_as_hashed(column))?.0);
        }
        self.numbering.planner.depend_on_role();
        if self.numbering.source(table).has_security_quals() || !header.is_visible(&in_catalog) {
            return None;
        }
        let drift = header.drift(self.numbering.table_state(table, self.budget)?).ok()?;
        Some(UsableKey { table, header, parts, drift })
    }

    fn filtered_sample(&mut self, key: &UsableKey<'p>) -> Option<FilteredSample> {
        let (table, drift, budget) = (key.table, key.drift, self.budget);
        let (rel, sample) =
            (self.numbering.source(table), cache::sample(self.catalog, &key.header)?);
        budget.count_bytes(sample.value_bytes());
        if drift.0 > 0.0 {
            budget.spend(30 * MICROSECOND);
            if sample.lacks_an_mcv(rel.table().is_some_and(|it| it.1), drift.0) {
                return None;
            }
        }
        let quals = self.quals[table].get_or_insert_with(|| SampleQual::all_on(rel));
        let FilterOutcome { mut filtered, unjudged, has_untried, new_share } =
            filter::apply(rel, quals, &sample, drift, budget);
        // A qual that the sample can't judge is assumed to be independent of the key. That is too unlikely for
        // a qual on the key itself or on a partition key, so the sample is then not used.
        if !unjudged.is_empty() {
            let of_key = key.parts.iter().flat_map(|part| part.vars()).map(|var| var.varattno);
            if of_key.chain(rel.partitioned_by()).any(|column| unjudged.contains(&column)) {
                return None;
            }
        }
        if let Some(subquery) = &self.numbering.grouped[table] {
            budget.spend(100 * MICROSECOND);
            filtered = grouped(filtered, subquery, &key.parts, self.numbering.rels[table].rows());
        }
        let has_guess = has_untried || self.numbering.grouped[table].is_some();
        Some(FilteredSample {
            table,
            sample,
            filtered: Rc::new(filtered),
            drift: drift.0,
            has_guess,
            new_share,
        })
    }
}

/// Applies a subquery's GROUP BY or DISTINCT to its table's filtered sample. Of the groups that PostgreSQL
/// expects, `rows` pass any HAVING clause and any outer qual, and those quals are assumed to be independent of
/// the key.
fn grouped<'p>(
    filtered: Filtered,
    subquery: &GroupedSubquery<'p>,
    key: &[Expr<'p>],
    rows: f64,
) -> Filtered {
    let (planner, table_rows) = (subquery.table.planner, subquery.table.rows());
    let others: Vec<_> = subquery.keys.iter().copied().filter(|it| !key.contains(it)).collect();
    let groups = |keys: &[Expr<'p>]| planner.estimate_groups(keys, table_rows);
    filtered.grouped(groups(&others), (rows / groups(&subquery.keys)).min(1.0))
}
