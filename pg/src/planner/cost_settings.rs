//! The planner's cost GUCs.

use pgrx::pg_sys;

/// The values of the GUCs that our own cost estimates use.
#[derive(Clone, Copy)]
pub struct CostSettings {
    pub cpu_tuple_cost: f64,
    pub cpu_operator_cost: f64,
    pub parallel_setup_cost: f64,
    /// `NBuffers`, in pages.
    pub shared_buffers: f64,
    /// In pages.
    pub effective_cache_size: f64,
    pub enable_seqscan: bool,
    /// Whether a GUC such as `enable_hashjoin` turns off a common plan node. Costs alone then don't rank paths.
    pub has_disabled_method: bool,
}

impl CostSettings {
    pub fn current() -> Self {
        // SAFETY: a backend has one thread.
        unsafe {
            Self {
                cpu_tuple_cost: pg_sys::cpu_tuple_cost,
                cpu_operator_cost: pg_sys::cpu_operator_cost,
                parallel_setup_cost: pg_sys::parallel_setup_cost,
                shared_buffers: pg_sys::NBuffers.into(),
                effective_cache_size: pg_sys::effective_cache_size.into(),
                enable_seqscan: pg_sys::enable_seqscan,
                has_disabled_method: !(pg_sys::enable_hashjoin
                    && pg_sys::enable_nestloop
                    && pg_sys::enable_seqscan
                    && pg_sys::enable_indexscan
                    && pg_sys::enable_sort),
            }
        }
    }
}
