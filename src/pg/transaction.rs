//! Transactions: what they may do, as whom, and where they end.

use std::ffi::{CStr, c_void};

use pgrx::pg_sys::{self, Oid};

use super::bridge::guard;
use super::error::Result;
use super::nodes::cast;
use super::{Call, Context};

pub fn is_standby() -> bool {
    // SAFETY: it only reads shared state.
    unsafe { pg!(RecoveryInProgress()) }
}

/// Whether this process is part of a parallel query, in which no subtransaction can be begun.
pub fn is_parallel() -> bool {
    // SAFETY: it only reads the transaction's state.
    unsafe { pg!(IsInParallelMode()) }
}

/// Raises an error in a read-only transaction, as every one on a standby is.
pub fn check_writable(function: &CStr) {
    // SAFETY: the name is terminated.
    unsafe { pg!(PreventCommandIfReadOnly(function.as_ptr())) }
}

pub fn now() -> pg_sys::TimestampTz {
    // SAFETY: it only reads the clock.
    unsafe { pg!(GetCurrentTimestamp()) }
}

pub fn statement_start() -> pg_sys::TimestampTz {
    // SAFETY: it only reads a global.
    unsafe { pg!(GetCurrentStatementStartTimestamp()) }
}

/// Something that changes whenever this session writes or commits.
pub fn own_writes() -> (pg_sys::XLogRecPtr, pg_sys::CommandId) {
    // SAFETY: both only read a global.
    unsafe { (pg_sys::XactLastCommitEnd, pg!(GetCurrentCommandId(false))) }
}

/// The transaction, or the part of it since a savepoint, in which something was done.
#[derive(Clone, Copy)]
pub struct Subtransaction(pg_sys::TransactionId);

impl Subtransaction {
    pub fn current() -> Self {
        // SAFETY: it raises an error where nothing may be written.
        Self(unsafe { pg!(GetCurrentTransactionId()) })
    }

    /// Whether it is part of the transaction in progress, and has not been rolled back.
    pub fn is_in_force(self) -> bool {
        // SAFETY: any transaction may be asked about.
        unsafe { pg!(TransactionIdIsCurrentTransactionId(self.0)) }
    }
}

/// A number that nothing else in the cluster has been given lately.
pub fn new_oid() -> Oid {
    // SAFETY: it raises an error on a standby.
    unsafe { pg!(GetNewObjectId()) }
}

/// In a serialisable transaction, a snapshot of the latest rows that takes no predicate locks, with
/// which a read can't make any transaction fail. Other transactions need none.
pub(super) fn unrecorded_snapshot() -> Option<pg_sys::Snapshot> {
    // SAFETY: a backend has one thread.
    let level = unsafe { pg_sys::XactIsoLevel };
    (level == pg_sys::XACT_SERIALIZABLE as i32).then_some(&raw mut pg_sys::SnapshotSelfData)
}

/// Does `work` with some settings changed.
pub fn with_settings<R>(settings: &[(&CStr, &CStr)], work: impl FnOnce() -> R) -> R {
    use pg_sys::{GucAction::GUC_ACTION_SAVE, GucContext::PGC_USERSET, GucSource::PGC_S_SESSION};
    // SAFETY: the strings are terminated. After an error, the transaction puts the settings back.
    unsafe {
        let level = pg!(NewGUCNestLevel());
        for (name, value) in settings.iter().map(|(name, value)| (name.as_ptr(), value.as_ptr())) {
            let (context, source) = (PGC_USERSET, PGC_S_SESSION);
            pg!(set_config_option(name, value, context, source, GUC_ACTION_SAVE, true, 0, false,));
        }
        let result = work();
        pg!(AtEOXact_GUC(false, level));
        result
    }
}

pub const SAFE_SEARCH_PATH: (&CStr, &CStr) = (c"search_path", c"pg_catalog, pg_temp");

/// Does `work` as ANALYZE does its own: as another role, and unable to leave anything behind in the
/// session. From PostgreSQL 17, that includes a fixed search path.
pub fn as_role<R>(role: Oid, work: impl FnOnce() -> R) -> R {
    let (mut user, mut context) = (Oid::INVALID, 0);
    let settings = (pg_sys::PG_MAJORVERSION_NUM >= 17).then_some(SAFE_SEARCH_PATH);
    // SAFETY: after an error, the transaction puts the user back.
    unsafe {
        pg!(GetUserIdAndSecContext(&mut user, &mut context));
        pg!(SetUserIdAndSecContext(role, context | pg_sys::SECURITY_RESTRICTED_OPERATION as i32,));
        let result = with_settings(settings.as_slice(), work);
        pg!(SetUserIdAndSecContext(user, context));
        result
    }
}

fn with_snapshot<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: a transaction is in progress. After an error, it drops the snapshot.
    unsafe {
        pg!(PushActiveSnapshot(pg!(GetTransactionSnapshot())));
        let result = work();
        pg!(PopActiveSnapshot());
        result
    }
}

/// Has `work` done just before each transaction that has written anything commits, if `is_due`.
pub fn before_commit(hook: &'static BeforeCommit) {
    unsafe extern "C-unwind" fn callback(event: pg_sys::XactEvent::Type, hook: *mut c_void) {
        use pg_sys::XactEvent::{XACT_EVENT_PRE_COMMIT, XACT_EVENT_PRE_PREPARE};
        if event != XACT_EVENT_PRE_COMMIT && event != XACT_EVENT_PRE_PREPARE {
            return;
        }
        // SAFETY: the argument is the static hook, and this frame has nothing to drop.
        unsafe {
            let hook = &*hook.cast::<BeforeCommit>();
            guard(|| {
                if pg!(GetTopTransactionIdIfAny()) != pg_sys::InvalidTransactionId {
                    // This delivers the last command's invalidations, which `is_due` may go by.
                    pg!(CommandCounterIncrement());
                    if (hook.is_due)() {
                        with_snapshot(hook.work);
                    }
                }
                Ok(())
            });
        }
    }
    // SAFETY: the callback and its argument live as long as the process.
    unsafe { pg!(RegisterXactCallback(Some(callback), (&raw const *hook).cast_mut().cast())) }
}

pub struct BeforeCommit {
    pub is_due: fn() -> bool,
    pub work: fn(),
}

/// A way to do several pieces of work in a transaction each.
#[derive(Clone, Copy)]
pub enum Transactions {
    /// The caller's transaction can't be ended, so all share it.
    Shared,
    Procedure,
    Worker,
}

impl Transactions {
    /// Runs the body of a procedure.
    pub fn of_call(call: &Call, body: impl FnOnce(Self) -> Result<()>) -> Result<()> {
        // SAFETY: the caller is a node or null. After an error, the transaction leaves SPI.
        unsafe {
            if cast::<pg_sys::CallContext>(call.caller()).is_none_or(|caller| caller.atomic) {
                return body(Self::Shared);
            }
            pg!(SPI_connect_ext(pg_sys::SPI_OPT_NONATOMIC as i32));
            body(Self::Procedure)?;
            pg!(SPI_finish());
        }
        Ok(())
    }

    /// As [`Self::run`], but a worker outlives the failure or cancellation of `work`, and gives `None`.
    pub fn try_run<R>(self, work: impl FnOnce() -> R) -> Option<R> {
        match self {
            Self::Worker => super::worker::survive(|| self.run(work)),
            _ => Some(self.run(work)),
        }
    }

    /// Whatever `work` has from PostgreSQL's memory must not be in its result.
    pub fn run<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: a worker is between transactions, and a procedure is connected to SPI.
        unsafe {
            if let Self::Worker = self {
                pg!(SetCurrentStatementStartTimestamp());
                pg!(StartTransactionCommand());
            }
            let result = with_snapshot(|| Context::scratch(|_| work()));
            match self {
                Self::Shared => {}
                Self::Procedure => pg!(SPI_commit()),
                Self::Worker => pg!(CommitTransactionCommand()),
            }
            result
        }
    }
}

/// Calls `callback` whenever a relation's definition changes, or with the invalid OID if all may
/// have. It is called in the middle of any catalog access, so it must make none, nor panic.
pub fn on_relation_change(callback: fn(Oid)) {
    unsafe extern "C-unwind" fn relay(callback: pg_sys::Datum, relation: Oid) {
        // SAFETY: the argument is the function that was registered.
        unsafe { std::mem::transmute::<*mut (), fn(Oid)>(callback.cast_mut_ptr())(relation) }
    }
    // SAFETY: a function lives as long as the process.
    unsafe { pg!(CacheRegisterRelcacheCallback(Some(relay), (callback as *mut ()).into())) }
}

/// Likewise, whenever any column's statistics change.
pub fn on_statistics_change(callback: fn()) {
    unsafe extern "C-unwind" fn relay(callback: pg_sys::Datum, _: i32, _: u32) {
        // SAFETY: the argument is the function that was registered.
        unsafe { std::mem::transmute::<*mut (), fn()>(callback.cast_mut_ptr())() }
    }
    let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
    // SAFETY: a function lives as long as the process.
    unsafe { pg!(CacheRegisterSyscacheCallback(cache, Some(relay), (callback as *mut ()).into())) }
}
