//! Transactions: what they may do, as whom, and where they end.

use std::ffi::{CStr, c_void};

use pgrx::pg_sys::{self, Oid};

use super::bridge::{Raised, catch, guard};
use super::memory::scratch;
use super::settings::{self, SAFE_SEARCH_PATH};
use crate::Call;
use crate::nodes::cast;

pub fn is_standby() -> bool {
    // SAFETY: it only reads shared state.
    unsafe { pg!(RecoveryInProgress()) }
}

/// Whether this process is part of a parallel query, in which no subtransaction can be begun.
pub fn is_in_parallel_mode() -> bool {
    // SAFETY: it only reads the transaction's state.
    unsafe { pg!(IsInParallelMode()) }
}

/// Whether all the transaction's statements have one snapshot.
pub fn uses_xact_snapshot() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// Whether the transaction has an XID, as it has once it has written anything.
pub fn has_written() -> bool {
    // SAFETY: it only reads the transaction's state.
    unsafe { pg!(GetTopTransactionIdIfAny()) != pg_sys::InvalidTransactionId }
}

/// Whether `session_replication_role` has turned ordinary triggers off.
pub fn is_replica() -> bool {
    // SAFETY: it only reads a setting.
    unsafe { pg_sys::SessionReplicationRole == pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32 }
}

/// Whether this process applies what a subscription brings.
pub fn is_subscriber() -> bool {
    // SAFETY: it only reads a global.
    unsafe { pg!(IsLogicalWorker()) }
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
#[derive(Clone, Copy, PartialEq)]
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
pub(crate) fn unrecorded_snapshot() -> Option<pg_sys::Snapshot> {
    // SAFETY: a backend has one thread.
    let level = unsafe { pg_sys::XactIsoLevel };
    (level == pg_sys::XACT_SERIALIZABLE as i32).then_some(&raw mut pg_sys::SnapshotSelfData)
}

/// Does `work` as ANALYZE does its own: as another role, and unable to leave anything behind in the
/// session. From PostgreSQL 17, that includes a fixed search path.
pub fn as_role<R>(role: Oid, work: impl FnOnce() -> R) -> R {
    let fixed = (pg_sys::PG_MAJORVERSION_NUM >= 17).then_some(SAFE_SEARCH_PATH);
    as_role_with(role, fixed.as_slice(), work)
}

/// Likewise, with just these settings changed.
pub fn as_role_with<R>(role: Oid, settings: &[(&CStr, &CStr)], work: impl FnOnce() -> R) -> R {
    let (mut user, mut context) = (Oid::INVALID, 0);
    // SAFETY: after an error, the transaction puts the user back.
    unsafe {
        pg!(GetUserIdAndSecContext(&mut user, &mut context));
        pg!(SetUserIdAndSecContext(role, context | pg_sys::SECURITY_RESTRICTED_OPERATION as i32,));
        let result = settings::with(settings, work);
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

/// The right to do several pieces of work in a transaction each.
pub struct Transactions(Way);

enum Way {
    /// The caller's transaction can't be ended, so all share it.
    Shared,
    Procedure,
    Worker,
}

impl Transactions {
    /// Whether they are a background worker's.
    pub fn is_workers(&self) -> bool {
        matches!(self.0, Way::Worker)
    }

    /// Runs the body of a procedure.
    pub fn of_call(call: &Call, body: impl FnOnce(&mut Self)) {
        // SAFETY: the caller is a node or null. After an error, the transaction leaves SPI.
        unsafe {
            if cast::<pg_sys::CallContext>(call.caller()).is_none_or(|caller| caller.atomic) {
                return body(&mut Self(Way::Shared));
            }
            pg!(SPI_connect_ext(pg_sys::SPI_OPT_NONATOMIC as i32));
            body(&mut Self(Way::Procedure));
            pg!(SPI_finish());
        }
    }

    pub(super) fn of_worker() -> Self {
        Self(Way::Worker)
    }

    pub fn run<R>(&mut self, work: impl FnOnce() -> R) -> R {
        // SAFETY: a worker is between transactions, and a procedure is connected to SPI.
        unsafe {
            if let Way::Worker = self.0 {
                pg!(SetCurrentStatementStartTimestamp());
                pg!(StartTransactionCommand());
            }
            let result = with_snapshot(|| scratch(|_| work()));
            match self.0 {
                Way::Shared => {}
                Way::Procedure => pg!(SPI_commit()),
                Way::Worker => pg!(CommitTransactionCommand()),
            }
            result
        }
    }

    /// As [`Self::run`], but a worker outlives the failure or cancellation of `work`. That is logged,
    /// the transaction is rolled back, and the result is `None`.
    pub fn try_run<R>(&mut self, work: impl FnOnce() -> R) -> Option<R> {
        let Way::Worker = self.0 else { return Some(self.run(work)) };
        // SAFETY: these are autovacuum's steps after an error, which is still on PostgreSQL's stack.
        unsafe {
            let memory = pg_sys::CurrentMemoryContext;
            match catch(|| Ok(self.run(work))) {
                Ok(result) => return Some(result),
                Err(panic) if panic.is::<Raised>() => {}
                Err(panic) => std::panic::resume_unwind(panic),
            }
            pg_sys::InterruptHoldoffCount += 1;
            pg!(EmitErrorReport());
            pg!(AbortOutOfAnyTransaction());
            pg!(FlushErrorState());
            pg_sys::InterruptHoldoffCount -= 1;
            pg_sys::CurrentMemoryContext = memory;
        }
        None
    }
}
