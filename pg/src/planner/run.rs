//! Telling the planning of one statement from that of the next.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys;

use super::Planner;

/// One planning of a statement, which all its query levels share. No other has the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PlannerRun(u64);

thread_local! {
    /// The planner's global state when it was last asked for, until that is freed, and its run.
    static LATEST: Cell<(*mut c_void, PlannerRun)> = const { Cell::new((null_mut(), PlannerRun(0))) };
}

impl Planner<'_> {
    /// After another statement has asked in the midst of this one, it counts as a new run.
    pub fn run(self) -> PlannerRun {
        let ((latest, run), state) = (LATEST.get(), self.get().glob.cast());
        if latest == state {
            return run;
        }
        // The next statement's state may have the same address, but only after this one's is freed.
        // SAFETY: the callback is allocated in the context that it watches, which holds the state.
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
