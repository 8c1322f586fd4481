//! Telling the planning of one statement from that of the next.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys;

use super::Planner;

/// Identifies one call of the planner, which all of a statement's query levels share. A backend never reuses
/// an identifier.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PlannerRun(u64);

thread_local! {
    /// The `PlannerGlobal` that was last seen, or null once it has been freed, and the identifier of its run.
    static LATEST: Cell<(*mut c_void, PlannerRun)> = const { Cell::new((null_mut(), PlannerRun(0))) };
}

impl Planner<'_> {
    /// Returns the identifier of this planning. If a nested statement has called this meanwhile, the outer
    /// statement gets a new identifier.
    pub fn run(self) -> PlannerRun {
        let ((latest, run), state) = (LATEST.get(), self.get().glob.cast());
        if latest == state {
            return run;
        }
        // A later `PlannerGlobal` may have the same address, so a reset callback forgets this one when it is freed.
        // SAFETY: the callback is allocated in the memory context that it watches, which holds the `PlannerGlobal`.
        unsafe {
            let memory = self.get().planner_cxt;
            let callback =
                pg!(MemoryContextAlloc(memory, size_of::<pg_sys::MemoryContextCallback>()))
                    .cast::<pg_sys::MemoryContextCallback>();
            callback.write(pg_sys::MemoryContextCallback {
                func: Some(freed),
                arg: state,
                next: null_mut(),
            });
            pg!(MemoryContextRegisterResetCallback(memory, callback));
        }
        LATEST.set((state, PlannerRun(run.0 + 1)));
        PlannerRun(run.0 + 1)
    }
}

extern "C-unwind" fn freed(state: *mut c_void) {
    let (latest, run) = LATEST.get();
    if latest == state {
        LATEST.set((null_mut(), run));
    }
}
