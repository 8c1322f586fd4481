//! Choosing how the node reads each table: all its pages, or those that a bitmap of its indexes names.

use pg::nodes::Expr;
use pg::planner::{Bitmap, Clause, CostSettings, Leaf};

use super::extra_rows::has_safe_quals;
use crate::exprs::ExprProperties;

/// The fraction of its reading cost that a bitmap is charged if its conditions have parameters of a generic plan. Such
/// a plan is costed for an average tenant and a very short period. The node loses microseconds if that is right, and
/// gains several times over when it is not.
const GUESSED_ROWS: f64 = 0.8;

/// If PostgreSQL's scan fetches this many tuples that its quals reject, looking for a better bitmap is worth the time.
const MANY_USELESS_TUPLES: f64 = 2000.0;

/// One way to read a table.
pub struct Access<'p> {
    pub table: Leaf<'p>,
    /// `None` if every page is read.
    pub bitmap: Option<Bitmap<'p>>,
    pub pages: f64,
    pub tuples: f64,
    /// The cost of the indexes and the pages, without any work on their tuples.
    pub reading_cost: f64,
    /// Whether the bitmap's conditions have parameters of a generic plan, so that these estimates mean little.
    pub is_guess: bool,
}

impl<'p> Access<'p> {
    /// Returns the cheapest way that the GUCs allow, and in which no qual can fail on a row that PostgreSQL would skip.
    pub fn choose(table: &Leaf<'p>) -> Option<Self> {
        let (settings, rel, planned) =
            (CostSettings::current(), table.rel(), table.planned_bitmap());
        let fetched = planned.filter(|it| it.is_as_planned).map_or(rel.tuples(), |it| it.tuples);
        // PostgreSQL may prefer an index that finds many useless rows, if they are in order on their pages.
        let best =
            (fetched - rel.rows() > MANY_USELESS_TUPLES).then(|| table.best_bitmap()).flatten();
        let bitmaps = [planned, best].into_iter().flatten().map(|it| Self::through(table, it));

        // A tuple that is read in vain costs us about what it costs PostgreSQL, which is mostly the wait for memory.
        let for_tuple =
            settings.cpu_tuple_cost + rel.quals().len() as f64 * settings.cpu_operator_cost;
        let cost = |it: &Self| it.reading_cost + it.tuples * for_tuple;
        let mut ways: Vec<_> =
            bitmaps.chain(settings.enable_seqscan.then(|| Self::whole(table))).collect();
        ways.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
        let is_as_planned =
            |it: &Self| it.bitmap.map_or_else(|| table.is_seq_scanned(), |it| it.is_as_planned);
        let mut chosen = ways.into_iter().find(|it| is_as_planned(it) || has_safe_quals(table))?;
        if chosen.bitmap.is_some() {
            // Our lower estimate of the same pages must not make the node win whatever its groups cost.
            chosen.reading_cost = chosen.reading_cost.max(table.planned_reading_cost(fetched));
            chosen.reading_cost *= if chosen.is_guess { GUESSED_ROWS } else { 1.0 };
        }
        Some(chosen)
    }

    fn whole(table: &Leaf<'p>) -> Self {
        let (pages, tuples) = (table.rel().pages(), table.rel().tuples());
        Self {
            table: table.clone(),
            bitmap: None,
            pages,
            tuples,
            reading_cost: pages * table.page_costs().0,
            is_guess: false,
        }
    }

    /// Costs a bitmap as `cost_bitmap_heap_scan` does, except that its pages lie within [`span`].
    fn through(table: &Leaf<'p>, bitmap: Bitmap<'p>) -> Self {
        let (sequential, random) = table.page_costs();
        let span = (table.rel().pages() * span(table, bitmap)).max(1.0);
        let pages = bitmap.pages.min(span);
        let for_page = if pages < 2.0 {
            random
        } else {
            random - (random - sequential) * (pages / span).sqrt()
        };
        let reading_cost = bitmap.index_cost + pages * for_page;
        // A bitmap that overflows keeps half of its entries exact.
        let lossy_pages = if pages > bitmap.most_exact_pages {
            pages - bitmap.most_exact_pages / 2.0
        } else {
            0.0
        };
        let is_guess =
            bitmap.conditions().iter().any(|it| it.expr().any(Expr::is_external_parameter));
        Self {
            table: table.clone(),
            bitmap: Some(bitmap),
            pages,
            tuples: bitmap
                .tuples
                .max(lossy_pages * table.rel().tuples() / table.rel().pages().max(1.0)),
            is_guess,
            reading_cost,
        }
    }
}

/// Estimates the fraction of a table's pages among which a bitmap's tuples lie. If the rows are stored in the order
/// of a column, as a log's are by time, a condition on that column confines them. PostgreSQL allows for that only in
/// an index scan's leading column, and weighs it by the squared correlation as we do.
fn span<'p>(table: &Leaf<'p>, bitmap: Bitmap<'p>) -> f64 {
    let (conditions, rel) = (bitmap.conditions(), table.rel());
    let mut columns: Vec<_> = conditions.iter().flat_map(|it| it.expr().columns()).collect();
    columns.dedup();
    let span_by = |column: Expr<'p>| {
        let mut own = conditions.clone();
        own.retain(|it| it.expr().compares(column));
        1.0 - rel.planner.correlation(column).powi(2) * (1.0 - Clause::selectivity(&own, rel))
    };
    columns.into_iter().map(span_by).fold(1.0, f64::min)
}
