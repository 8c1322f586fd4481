//! The planner's settings for the cost of work.

use pgrx::pg_sys;

#[derive(Clone, Copy)]
pub struct Prices {
    pub tuple: f64,
    pub operator: f64,
    pub parallel_setup: f64,
    /// `shared_buffers` and `effective_cache_size`.
    pub buffer_pages: f64,
    pub cache_pages: f64,
    /// Whether a common node is turned off, as by `enable_hashjoin`. Costs alone then don't rank paths.
    pub has_disabled_method: bool,
}

impl Prices {
    pub fn current() -> Self {
        // SAFETY: a backend has one thread.
        unsafe {
            Self {
                tuple: pg_sys::cpu_tuple_cost,
                operator: pg_sys::cpu_operator_cost,
                parallel_setup: pg_sys::parallel_setup_cost,
                buffer_pages: pg_sys::NBuffers.into(),
                cache_pages: pg_sys::effective_cache_size.into(),
                has_disabled_method: !(pg_sys::enable_hashjoin
                    && pg_sys::enable_nestloop
                    && pg_sys::enable_seqscan
                    && pg_sys::enable_indexscan
                    && pg_sys::enable_sort),
            }
        }
    }
}
