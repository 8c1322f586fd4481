//! Executing the fused scan, which reads rows until its memory is full or the table ends, and then outputs groups.

use std::ops::Range;

use pg::backend::check_for_interrupts;
use pg::backend::memory::hash_memory_limit;
use pg::executor::{
    CustomNode, CustomScanProvider, ExprSetup, NodeExplanation, OutputRow, PageSource,
};

use super::plan::{self, FusedScanPlan};
use crate::error::Result;
use crate::grouping::filter::Filter;
use crate::grouping::grouper::Grouper;

pub static PROVIDER: CustomScanProvider = CustomScanProvider {
    name: c"HyperbitScan",
    begin: |plan, setup| Box::new(FusedScan::new(plan, setup)),
};

/// Returns the bytes that groups may take. The rest of the hash memory limit is for a new block in the groups'
/// memory context, for the values of the current batch, and for the buckets' cached stretches.
pub fn usable_memory() -> usize {
    hash_memory_limit() / 8 * 7
}

/// The executor state of a `HyperbitScan` node.
struct FusedScan<'m> {
    /// Tests the conditions of a bitmap's indexes, on pages where they may not hold.
    recheck: Filter<'m>,
    filter: Filter<'m>,
    grouper: Grouper<'m>,
    keeps_order: bool,
    progress: Progress,
}

#[derive(Default)]
struct Progress {
    /// The numbers of the groups that are waiting to be output.
    pending: Range<usize>,
    has_flushed: bool,
    is_at_end: bool,
}

impl<'m> FusedScan<'m> {
    fn new(plan: &[u8], setup: &ExprSetup<'m>) -> Self {
        let FusedScanPlan { methods, keeps_order } = plan::decode(plan);
        let grouper = Grouper::new(setup, methods, usable_memory());
        Self {
            recheck: Filter::of_quals(setup, &setup.rechecks),
            filter: Filter::of_quals(setup, &setup.quals),
            grouper,
            keeps_order,
            progress: Progress::default(),
        }
    }

    /// Reads rows until the memory is full or there are no more.
    fn fill(&mut self, source: &mut PageSource) -> Result<()> {
        // A second partial sum of floats would round differently, so after a flush the final aggregate is given
        // each row as a group of its own. That is slow, but the planner expected no flush.
        let group_per_row = self.keeps_order && self.progress.has_flushed;
        loop {
            while source.remaining() == 0 {
                let has_rows = source.read(|rows, needs_recheck| {
                    self.filter.apply(if needs_recheck { self.recheck.apply(rows) } else { rows })
                });
                if !has_rows {
                    self.progress.is_at_end = true;
                    return Ok(());
                }
            }
            let Some(room) = self.grouper.rows_that_fit() else {
                self.progress.has_flushed = true;
                source.count_event();
                return Ok(());
            };
            source
                .take(source.remaining().min(room), |rows| self.grouper.add(rows, group_per_row))?;
        }
    }

    fn forget(&mut self) {
        self.recheck.forget();
        self.filter.forget();
        self.grouper.forget();
    }
}

impl<'m> CustomNode<'m> for FusedScan<'m> {
    fn next(&mut self, source: &mut PageSource<'m>, row: &mut OutputRow<'_>) -> Result<bool> {
        check_for_interrupts();
        loop {
            if let Some(group) = self.progress.pending.next() {
                self.grouper.write(group, row);
                return Ok(true);
            }
            self.grouper.clear();
            if self.progress.is_at_end {
                // Free the cached values now, since a query may have thousands of partitions, each with a node.
                self.forget();
                return Ok(false);
            }
            self.fill(source)?;
            self.progress.pending = 0..self.grouper.groups();
        }
    }

    fn restart(&mut self) {
        self.grouper.clear();
        self.forget();
        self.progress = Progress::default();
    }

    fn explain(&self, output: &NodeExplanation) {
        let (rows, flushes) = output.rows_and_events();
        output.count(c"Rows Read", rows);
        output.count(c"Flushes", flushes);
        // Only the leader's peak is known, and it is zero if the workers did all the work.
        output.memory(c"Peak Memory Usage", self.grouper.peak_memory);
    }
}
