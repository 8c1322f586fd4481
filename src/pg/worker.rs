//! Background workers.

use std::ffi::{CStr, c_char};
use std::ptr::null_mut;
use std::time::Duration;

use pgrx::pg_sys::{self, BackgroundWorker, BgwHandleStatus, Oid};

use super::bridge::{Raised, catch};
use super::transaction::Transactions;

unsafe extern "C-unwind" {
    // Signal handlers, which must not go through pgrx's guard, and the way to install them.
    fn die(signal: i32);
    fn SignalHandlerForConfigReload(signal: i32);
    #[cfg_attr(feature = "pg18", link_name = "pqsignal_be")]
    fn pqsignal(signal: i32, handler: unsafe extern "C-unwind" fn(i32));
}

/// Exports a `fn(Oid) -> Result<()>` as the main function of a worker.
macro_rules! export_worker {
    ($name:ident) => {
        const _: () = {
            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn entry(argument: pgrx::pg_sys::Datum) {
                let database = pgrx::pg_sys::Oid::from(argument.value() as u32);
                // SAFETY: only PostgreSQL calls this, and this frame has nothing to drop.
                unsafe { $crate::pg::bridge::guard(|| $name(database)) }
            }
        };
    };
}

/// A worker that starts only once the server accepts writes, so never on a standby.
fn describe(name: &CStr, function: &CStr) -> BackgroundWorker {
    let copy = |text: &CStr, field: &mut [c_char]| {
        field.iter_mut().zip(text.to_bytes()).for_each(|(to, &from)| *to = from as c_char);
    };
    let mut worker = BackgroundWorker {
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION)
            as i32,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
        bgw_restart_time: pg_sys::BGW_NEVER_RESTART,
        ..Default::default()
    };
    copy(name, &mut worker.bgw_name);
    copy(name, &mut worker.bgw_type);
    copy(c"hyperbit", &mut worker.bgw_library_name);
    copy(function, &mut worker.bgw_function_name);
    worker
}

/// Has the server keep a worker running, if the library is being preloaded. While `pg_upgrade` has the
/// server, nothing else may write to it, so there is then no worker, as there is no autovacuum.
pub fn register(name: &CStr, function: &CStr) {
    let mut worker = BackgroundWorker { bgw_restart_time: 5, ..describe(name, function) };
    // SAFETY: the postmaster copies the description.
    unsafe {
        if pg_sys::process_shared_preload_libraries_in_progress && !pg_sys::IsBinaryUpgrade {
            pg!(RegisterBackgroundWorker(&mut worker));
        }
    }
}

/// A worker's first step. Without a database, it can read only the shared catalogs.
pub fn connect(database: Option<Oid>, settings: &[(&CStr, &CStr)]) {
    // SAFETY: these are PostgreSQL's usual handlers, and signals are blocked until they are set.
    unsafe {
        pqsignal(pg_sys::SIGTERM as i32, die);
        pqsignal(pg_sys::SIGHUP as i32, SignalHandlerForConfigReload);
        pg!(BackgroundWorkerUnblockSignals());
        let database = database.unwrap_or_default();
        pg!(BackgroundWorkerInitializeConnectionByOid(database, Oid::INVALID, 0));
        for (name, value) in settings {
            let (context, source) =
                (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_OVERRIDE);
            pg!(SetConfigOption(name.as_ptr(), value.as_ptr(), context, source));
        }
    }
}

/// Has other sessions treat this worker as they do autovacuum. One that has waited `deadlock_timeout`
/// for our lock cancels us, and a concurrent index build doesn't wait for our snapshot.
pub fn give_way_like_autovacuum() {
    /// The place of `ProcArrayLock` among the named locks, which is the same in every release.
    const PROC_ARRAY_LOCK: usize = 4;
    // SAFETY: a process changes its own flags, and their copy in the shared array, under that lock.
    unsafe {
        let lock = pg_sys::MainLWLockArray.add(PROC_ARRAY_LOCK).cast::<pg_sys::LWLock>();
        let process = pg_sys::MyProc;
        pg!(LWLockAcquire(lock, pg_sys::LWLockMode::LW_EXCLUSIVE));
        (*process).statusFlags |= pg_sys::PROC_IS_AUTOVACUUM as u8;
        let copy = (*pg_sys::ProcGlobal).statusFlags.add((*process).pgxactoff as usize);
        *copy = (*process).statusFlags;
        pg!(LWLockRelease(lock));
    }
}

/// Does `work` in a worker's transaction. If it fails or is cancelled, that is logged and the
/// transaction is rolled back, so that the worker can go on to its next.
pub(super) fn survive<R>(work: impl FnOnce() -> R) -> Option<R> {
    let memory = super::Context::current();
    match catch(|| Ok(work())) {
        Ok(result) => return Some(result),
        Err(panic) if panic.is::<Raised>() => {}
        Err(panic) => std::panic::resume_unwind(panic),
    }
    // SAFETY: these are autovacuum's steps after an error, which is still on PostgreSQL's stack.
    unsafe {
        pg_sys::InterruptHoldoffCount += 1;
        pg!(EmitErrorReport());
        pg!(AbortOutOfAnyTransaction());
        pg!(FlushErrorState());
        pg_sys::InterruptHoldoffCount -= 1;
        pg_sys::MemoryContextSwitchTo(memory.raw());
    }
    None
}

/// Sleeps for at most that long, and then heeds any signal.
pub fn nap(longest: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    let milliseconds = longest.as_millis().min(i32::MAX as u128) as _;
    // SAFETY: the latch is this process's, and a signal handler writes the flag.
    unsafe {
        pg!(WaitLatch(pg_sys::MyLatch, events as i32, milliseconds, pg_sys::PG_WAIT_EXTENSION));
        pg!(ResetLatch(pg_sys::MyLatch));
        super::check_for_interrupts();
        if (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0 {
            (&raw mut pg_sys::ConfigReloadPending).write_volatile(0);
            pg!(ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP));
        }
    }
}

/// The databases that accept connections, other than templates.
pub fn databases() -> Vec<Oid> {
    /// The connection limit of a database whose drop was interrupted.
    const INVALID: i32 = -2;
    let mut found = Vec::new();
    // SAFETY: the rows are of `pg_database`, which is open for as long as the scan.
    Transactions::Worker.run(|| unsafe {
        let table = pg!(table_open(pg_sys::DatabaseRelationId, pg_sys::AccessShareLock as i32));
        let scan = pg!(systable_beginscan(table, Oid::INVALID, false, null_mut(), 0, null_mut()));
        while let Some(row) = pg!(systable_getnext(scan)).as_mut() {
            let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(row);
            if row.datallowconn && !row.datistemplate && row.datconnlimit != INVALID {
                found.push(row.oid);
            }
        }
        pg!(systable_endscan(scan));
        pg!(table_close(table, pg_sys::AccessShareLock as i32));
    });
    found
}

/// A worker that this process has started. Dropping it asks the worker to stop.
pub struct Child(*mut pg_sys::BackgroundWorkerHandle);

impl Child {
    /// Gives `None` if the server has no room for another worker.
    pub fn start(name: &CStr, function: &CStr, database: Oid) -> Option<Self> {
        let (mut worker, mut handle) = (describe(name, function), null_mut());
        // SAFETY: the description is copied, and the handle lives until we free it.
        super::Context::top().run(|| unsafe {
            (worker.bgw_main_arg, worker.bgw_notify_pid) = (database.into(), pg_sys::MyProcPid);
            pg!(RegisterDynamicBackgroundWorker(&mut worker, &mut handle)).then(|| Self(handle))
        })
    }

    pub fn has_ended(&self) -> bool {
        // SAFETY: the handle is live.
        unsafe { pg!(GetBackgroundWorkerPid(self.0, &mut 0)) == BgwHandleStatus::BGWH_STOPPED }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and a worker that has ended is left alone.
        unsafe {
            pg!(TerminateBackgroundWorker(self.0));
            pg!(pfree(self.0.cast()));
        }
    }
}
