//! Background workers.

use std::ffi::{CStr, c_char};
use std::ptr::null_mut;
use std::time::Duration;

use pgrx::pg_sys::{self, BackgroundWorker, BgwHandleStatus, Oid};

use super::transaction::Transactions;
use super::{settings, throttle};
use crate::MemoryContext;

unsafe extern "C-unwind" {
    // Signal handlers, which must not go through pgrx's guard, and `pqsignal`, which installs them.
    fn die(signal: i32);
    fn SignalHandlerForConfigReload(signal: i32);
    #[cfg_attr(feature = "pg18", link_name = "pqsignal_be")]
    fn pqsignal(signal: i32, handler: unsafe extern "C-unwind" fn(i32));
}

/// Exports a `fn(Worker) -> Result<()>` as the main function of a worker.
#[macro_export]
macro_rules! export_worker {
    ($name:ident) => {
        const _: () = {
            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn entry(argument: $crate::builtin::Datum) {
                // SAFETY: only PostgreSQL calls this, and this frame has nothing to drop.
                unsafe {
                    $crate::backend::enter(|| $name($crate::backend::worker::Worker::new(argument)))
                }
            }
        };
    };
}

/// A kind of worker: its name in `pg_stat_activity`, and where its main function is.
pub struct WorkerType {
    pub name: &'static CStr,
    pub library: &'static CStr,
    pub function: &'static CStr,
}

impl WorkerType {
    /// Returns the `BackgroundWorker` struct for this type. It starts only after recovery, so never on a standby.
    fn background_worker(&self) -> BackgroundWorker {
        let copy = |text: &CStr, field: &mut [c_char]| {
            field.iter_mut().zip(text.to_bytes()).for_each(|(to, &from)| *to = from as c_char);
        };
        let mut worker = BackgroundWorker {
            bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS
                | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION) as i32,
            bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
            bgw_restart_time: pg_sys::BGW_NEVER_RESTART,
            ..Default::default()
        };
        copy(self.name, &mut worker.bgw_name);
        copy(self.name, &mut worker.bgw_type);
        copy(self.library, &mut worker.bgw_library_name);
        copy(self.function, &mut worker.bgw_function_name);
        worker
    }

    /// Registers a permanent worker with `RegisterBackgroundWorker`, if the library is being preloaded. It is
    /// restarted 5 seconds after a failure. In binary upgrade mode only `pg_upgrade` may write, so the worker
    /// is not registered, just as autovacuum does not run.
    pub fn register(&self) {
        let mut worker = BackgroundWorker { bgw_restart_time: 5, ..self.background_worker() };
        // SAFETY: the postmaster copies the struct.
        unsafe {
            if pg_sys::process_shared_preload_libraries_in_progress && !pg_sys::IsBinaryUpgrade {
                pg!(RegisterBackgroundWorker(&mut worker));
            }
        }
    }

    /// Starts a worker for a database with `RegisterDynamicBackgroundWorker`. Returns `None` if no worker slot is free.
    pub fn start(&self, database: Oid) -> Option<WorkerHandle> {
        let (mut worker, mut handle) = (self.background_worker(), null_mut());
        // SAFETY: the struct is copied, and the handle lives in `TopMemoryContext` until we free it.
        unsafe {
            (worker.bgw_main_arg, worker.bgw_notify_pid) = (database.into(), pg_sys::MyProcPid);
            let register = || pg!(RegisterDynamicBackgroundWorker(&mut worker, &mut handle));
            MemoryContext::from_raw(pg_sys::TopMemoryContext)
                .run(register)
                .then(|| WorkerHandle(handle))
        }
    }
}

/// The current process, when it is a background worker that has not yet connected to a database.
pub struct Worker {
    database: Oid,
}

impl Worker {
    /// # Safety
    /// Only a worker's main function may call this, once.
    #[doc(hidden)]
    pub unsafe fn new(argument: pg_sys::Datum) -> Self {
        Self { database: Oid::from(argument.value() as u32) }
    }

    /// Connects to the worker's database with `BackgroundWorkerInitializeConnectionByOid`, and overrides the
    /// GUCs in `settings`. A worker that was started without a database can read only the shared catalogs.
    pub fn connect(self, settings: &[(&CStr, &CStr)]) -> Transactions {
        // SAFETY: these are PostgreSQL's usual handlers, and signals are blocked until they are set.
        unsafe {
            pqsignal(pg_sys::SIGTERM as i32, die);
            pqsignal(pg_sys::SIGHUP as i32, SignalHandlerForConfigReload);
            pg!(BackgroundWorkerUnblockSignals());
            pg!(BackgroundWorkerInitializeConnectionByOid(self.database, Oid::INVALID, 0));
        }
        settings.iter().for_each(|(name, value)| settings::set_override(name, value));
        Transactions::of_worker()
    }

    /// Connects as [`Self::connect`] does, and then poses as autovacuum, by setting `PROC_IS_AUTOVACUUM` and
    /// adopting its cost-based delay. A session that has waited `deadlock_timeout` for a lock of this worker
    /// then cancels the worker, and a concurrent index build doesn't wait for the worker's snapshot.
    pub fn connect_like_autovacuum(self, settings: &[(&CStr, &CStr)]) -> Transactions {
        /// The index of `ProcArrayLock` in `MainLWLockArray`, which is the same in every release.
        const PROC_ARRAY_LOCK: usize = 4;
        let transactions = self.connect(settings);
        // SAFETY: a process may change its own `statusFlags`, and their copy in `ProcGlobal`, under `ProcArrayLock`.
        unsafe {
            let lock = pg_sys::MainLWLockArray.add(PROC_ARRAY_LOCK).cast::<pg_sys::LWLock>();
            let process = pg_sys::MyProc;
            pg!(LWLockAcquire(lock, pg_sys::LWLockMode::LW_EXCLUSIVE));
            (*process).statusFlags |= pg_sys::PROC_IS_AUTOVACUUM as u8;
            let copy = (*pg_sys::ProcGlobal).statusFlags.add((*process).pgxactoff as usize);
            *copy = (*process).statusFlags;
            pg!(LWLockRelease(lock));
        }
        throttle::adopt_autovacuums_settings();
        transactions
    }
}

/// Sleeps in `WaitLatch` for at most `longest`. Then processes any interrupt or configuration reload.
pub fn wait_latch(longest: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    let milliseconds = longest.as_millis().min(i32::MAX as u128) as _;
    // SAFETY: the latch is this process's. A signal handler writes the flag, hence the volatile accesses.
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

/// Returns the databases that accept connections, other than templates.
///
/// This needs a transaction, but no connection to a database. So it reads the tuples as C structs, since a
/// [`crate::fmgr::Row`] would need `pg_type`.
pub fn databases() -> Vec<Oid> {
    /// `DATCONNLIMIT_INVALID_DB`: the `datconnlimit` of a database whose drop was interrupted.
    const DATCONNLIMIT_INVALID_DB: i32 = -2;
    let (mut found, lock) = (Vec::new(), pg_sys::AccessShareLock as i32);
    // SAFETY: the tuples are from `pg_database`, which stays open during the scan.
    unsafe {
        let table = pg!(table_open(pg_sys::DatabaseRelationId, lock));
        let scan = pg!(systable_beginscan(table, Oid::INVALID, false, null_mut(), 0, null_mut()));
        while let Some(row) = pg!(systable_getnext(scan)).as_mut() {
            let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(row);
            if row.datallowconn && !row.datistemplate && row.datconnlimit != DATCONNLIMIT_INVALID_DB
            {
                found.push(row.oid);
            }
        }
        pg!(systable_endscan(scan));
        pg!(table_close(table, lock));
    }
    found
}

/// The `BackgroundWorkerHandle` of a worker that this process started. Dropping it calls `TerminateBackgroundWorker`.
pub struct WorkerHandle(*mut pg_sys::BackgroundWorkerHandle);

impl WorkerHandle {
    pub fn has_ended(&self) -> bool {
        // SAFETY: the handle is live.
        unsafe { pg!(GetBackgroundWorkerPid(self.0, &mut 0)) == BgwHandleStatus::BGWH_STOPPED }
    }
}

impl Drop for WorkerHandle {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and a worker that has ended is left alone.
        unsafe {
            pg!(TerminateBackgroundWorker(self.0));
            pg!(pfree(self.0.cast()));
        }
    }
}
