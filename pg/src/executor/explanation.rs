//! A custom scan's own lines in EXPLAIN.

use std::ffi::CStr;
use std::ptr::null;

use pgrx::pg_sys::{ExplainState, Instrumentation};

/// The output of an EXPLAIN that has come to one of our nodes.
pub struct NodeExplanation {
    state: *mut ExplainState,
    /// `None` unless the node has been run under EXPLAIN ANALYZE.
    counters: Option<Instrumentation>,
}

impl NodeExplanation {
    /// # Safety
    /// `state` must be live for as long as the result is, and `counters` must be null or live.
    pub(super) unsafe fn new(state: *mut ExplainState, counters: *const Instrumentation) -> Self {
        // SAFETY: the caller vouches for the pointer.
        Self { state, counters: unsafe { counters.as_ref() }.filter(|it| it.nloops > 0.0).copied() }
    }

    pub fn text(&self, label: &CStr, value: &CStr) {
        // SAFETY: the state is live, and the strings are terminated.
        unsafe { pg!(ExplainPropertyText(label.as_ptr(), value.as_ptr(), self.state)) }
    }

    /// Shows a count as an average over the node's loops, as "Rows Removed by Filter" is, if the node has run.
    pub fn count(&self, label: &CStr, total: f64) {
        if let Some(counters) = self.counters {
            // SAFETY: the state is live, and the label is terminated.
            unsafe {
                pg!(ExplainPropertyFloat(
                    label.as_ptr(),
                    null(),
                    total / counters.nloops,
                    0,
                    self.state
                ))
            }
        }
    }

    /// Shows an amount of memory, if the node has run and has used any.
    pub fn memory(&self, label: &CStr, bytes: usize) {
        if self.counters.is_some() && bytes > 0 {
            // SAFETY: the state is live, and the strings are terminated.
            unsafe {
                pg!(ExplainPropertyInteger(
                    label.as_ptr(),
                    c"kB".as_ptr(),
                    bytes.div_ceil(1024) as i64,
                    self.state
                ))
            }
        }
    }

    /// Returns the rows that the node's [`super::PageSource`] has read and the events that it has counted, in all
    /// processes.
    pub fn rows_and_events(&self) -> (f64, f64) {
        self.counters.map_or((0.0, 0.0), |it| (it.ntuples2, it.nfiltered2))
    }
}
