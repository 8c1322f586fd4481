//! The running node: it reads rows until its memory is full or the table ends, and gives out groups.

use std::ops::Range;

use pg::backend::check_for_interrupts;
use pg::backend::memory::hash_memory_limit;
use pg::executor::{CustomNode, ExprSetup, OutputRow, PageSource};

use super::plan::Plan;
use crate::error::Result;
use crate::grouping::filter::Filter;
use crate::grouping::grouper::Grouper;

/// The bytes that groups may take. The rest of the limit is for a new block of their memory, for
/// the values of the rows in hand, and for what is remembered of timestamps.
pub fn usable_memory() -> usize {
    hash_memory_limit() / 8 * 7
}

pub struct FusedScan<'m> {
    filter: Filter<'m>,
    grouper: Grouper<'m>,
    keeps_order: bool,
    progress: Progress,
}

#[derive(Default)]
struct Progress {
    /// The groups that are waiting to be given out.
    ungiven: Range<usize>,
    has_flushed: bool,
    is_at_end: bool,
}

impl<'m> FusedScan<'m> {
    pub fn new(plan: &[u8], setup: &ExprSetup<'m>) -> Self {
        let Plan { methods, keeps_order } = Plan::decode(plan);
        let grouper = Grouper::new(setup, methods, usable_memory());
        Self {
            filter: Filter::of_table(setup),
            grouper,
            keeps_order,
            progress: Progress::default(),
        }
    }

    /// Reads rows until the memory is full or there are no more.
    fn fill(&mut self, source: &mut PageSource) -> Result<()> {
        // A second partial sum would round differently, so from now on the final aggregate is given
        // each row's value by itself. That is slow, but the planner expected no flush.
        let apart = self.keeps_order && self.progress.has_flushed;
        loop {
            while source.remaining() == 0 {
                if !source.read_page(|rows| self.filter.apply(rows)) {
                    self.progress.is_at_end = true;
                    return Ok(());
                }
            }
            let Some(room) = self.grouper.room() else {
                self.progress.has_flushed = true;
                source.count_event();
                return Ok(());
            };
            source.take(source.remaining().min(room), |rows| self.grouper.add(rows, apart))?;
        }
    }

    fn forget(&mut self) {
        self.filter.forget();
        self.grouper.forget();
    }
}

impl<'m> CustomNode<'m> for FusedScan<'m> {
    fn next(&mut self, source: &mut PageSource<'m>, row: &mut OutputRow<'_>) -> Result<bool> {
        check_for_interrupts();
        loop {
            if let Some(group) = self.progress.ungiven.next() {
                self.grouper.write(group, row);
                return Ok(true);
            }
            self.grouper.clear();
            if self.progress.is_at_end {
                // A query may have thousands of partitions, each with a node.
                self.forget();
                return Ok(false);
            }
            self.fill(source)?;
            self.progress.ungiven = 0..self.grouper.groups();
        }
    }

    fn restart(&mut self) {
        self.grouper.clear();
        self.forget();
        self.progress = Progress::default();
    }

    fn peak_memory(&self) -> usize {
        self.grouper.peak_memory
    }
}
