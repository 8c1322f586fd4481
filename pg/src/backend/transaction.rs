//! Transactions: their state, running work as another role, and starting and committing them.

use std::cell::Cell;
use std::ffi::{CStr, c_void};

use pgrx::pg_sys::{self, Oid};

use super::bridge::{Raised, catch, guard};
use super::memory::scratch;
use super::settings::{self, SAFE_SEARCH_PATH};
use crate::Call;
use crate::nodes::cast;

/// Whether the server is in recovery, by `RecoveryInProgress`.
pub fn recovery_in_progress() -> bool {
    // SAFETY: the function only reads shared state.
    unsafe { pg!(RecoveryInProgress()) }
}

/// Whether this process is in parallel mode, by `IsInParallelMode`. That can forbid subtransactions.
pub fn is_in_parallel_mode() -> bool {
    // SAFETY: the function only reads the transaction's state.
    unsafe { pg!(IsInParallelMode()) }
}

/// Whether all the transaction's statements share one snapshot, as `IsolationUsesXactSnapshot` tests.
pub fn uses_xact_snapshot() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// Whether the isolation level is SERIALIZABLE, as `IsolationIsSerializable` tests.
pub fn is_serializable() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

/// Returns 1 plus the number of open subtransactions, by `GetCurrentTransactionNestLevel`.
pub fn nest_level() -> i32 {
    // SAFETY: the function only reads the transaction's state.
    unsafe { pg!(GetCurrentTransactionNestLevel()) }
}

/// Whether the transaction has an XID, by `GetTopTransactionIdIfAny`. Its first write assigns one.
pub fn has_written() -> bool {
    // SAFETY: the function only reads the transaction's state.
    unsafe { pg!(GetTopTransactionIdIfAny()) != pg_sys::InvalidTransactionId }
}

/// Whether `session_replication_role` has turned ordinary triggers off.
pub fn has_replica_role() -> bool {
    // SAFETY: this only reads a GUC.
    unsafe { pg_sys::SessionReplicationRole == pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32 }
}

/// Whether this process is a logical replication worker, by `IsLogicalWorker`.
pub fn is_logical_worker() -> bool {
    // SAFETY: the function only reads a global.
    unsafe { pg!(IsLogicalWorker()) }
}

/// Raises an error that names `function` if the transaction is read-only, with `PreventCommandIfReadOnly`.
/// Every transaction on a standby is read-only.
pub fn check_writable(function: &CStr) {
    // SAFETY: the name is terminated.
    unsafe { pg!(PreventCommandIfReadOnly(function.as_ptr())) }
}

/// Makes this transaction's writes visible to its later reads, with `CommandCounterIncrement`.
pub fn increment_command_counter() {
    // SAFETY: a transaction is in progress.
    unsafe { pg!(CommandCounterIncrement()) }
}

/// Returns the role whose privileges apply now, by `GetUserId`.
pub fn current_user() -> Oid {
    // SAFETY: the function only reads a global.
    unsafe { pg!(GetUserId()) }
}

/// Returns the role whose privileges apply outside any `SECURITY DEFINER` function, by `GetOuterUserId`.
pub fn outer_user() -> Oid {
    // SAFETY: the function only reads a global.
    unsafe { pg!(GetOuterUserId()) }
}

/// Returns the clock's time, by `GetCurrentTimestamp`.
pub fn now() -> pg_sys::TimestampTz {
    // SAFETY: the function only reads the clock.
    unsafe { pg!(GetCurrentTimestamp()) }
}

/// Returns the time at which the statement began, by `GetCurrentStatementStartTimestamp`.
pub fn statement_start() -> pg_sys::TimestampTz {
    // SAFETY: the function only reads a global.
    unsafe { pg!(GetCurrentStatementStartTimestamp()) }
}

/// Returns `XactLastCommitEnd` and the current command ID. The pair changes whenever this session writes, or
/// commits a write.
pub fn write_position() -> (pg_sys::XLogRecPtr, pg_sys::CommandId) {
    // SAFETY: both expressions only read a global.
    unsafe { (pg_sys::XactLastCommitEnd, pg!(GetCurrentCommandId(false))) }
}

/// The XID of a subtransaction, or of the top-level transaction.
#[derive(Clone, Copy, PartialEq)]
pub struct Subtransaction(pg_sys::TransactionId);

impl Subtransaction {
    /// Returns the current subtransaction, by `GetCurrentTransactionId`, which assigns an XID if there is none.
    pub fn current() -> Self {
        // SAFETY: the function raises an error if no XID can be assigned, as on a standby.
        Self(unsafe { pg!(GetCurrentTransactionId()) })
    }

    /// Whether this subtransaction belongs to the transaction in progress and has not been rolled back, by
    /// `TransactionIdIsCurrentTransactionId`.
    pub fn is_in_force(self) -> bool {
        // SAFETY: the function accepts any XID.
        unsafe { pg!(TransactionIdIsCurrentTransactionId(self.0)) }
    }
}

/// Returns the next OID from `GetNewObjectId`. It is unique in the cluster until the counter wraps around.
pub fn new_oid() -> Oid {
    // SAFETY: the function raises an error on a standby.
    unsafe { pg!(GetNewObjectId()) }
}

/// Returns `SnapshotSelf` in a serialisable transaction, and `None` in any other. That snapshot sees the latest
/// rows and takes no predicate locks, so reading with it can't cause a serialisation failure in any
/// transaction.
pub(crate) fn snapshot_without_predicate_locks() -> Option<pg_sys::Snapshot> {
    is_serializable().then_some(&raw mut pg_sys::SnapshotSelfData)
}

/// Runs `work` as `role` in a security-restricted operation, as ANALYZE does, so that it can leave nothing
/// behind in the session. From PostgreSQL 17, `search_path` is also restricted, as it is for ANALYZE.
pub fn as_role<R>(role: Oid, work: impl FnOnce() -> R) -> R {
    let fixed = (pg_sys::PG_MAJORVERSION_NUM >= 17).then_some(SAFE_SEARCH_PATH);
    as_role_with(role, fixed.as_slice(), work)
}

/// Runs `work` as `role` in a security-restricted operation, with only the GUCs in `settings` changed.
pub fn as_role_with<R>(role: Oid, settings: &[(&CStr, &CStr)], work: impl FnOnce() -> R) -> R {
    let (mut user, mut context) = (Oid::INVALID, 0);
    // SAFETY: after an error, the transaction's abort restores the user ID and the security context.
    unsafe {
        pg!(GetUserIdAndSecContext(&mut user, &mut context));
        pg!(SetUserIdAndSecContext(role, context | pg_sys::SECURITY_RESTRICTED_OPERATION as i32,));
        let result = settings::with(settings, work);
        pg!(SetUserIdAndSecContext(user, context));
        result
    }
}

/// Runs `work` with `creating_extension` off, so that an extension's script can change objects that are not the
/// extension's, and create some that don't become its members.
pub fn outside_extension<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: a backend has one thread. After an error, `execute_extension_script` clears the flag itself.
    unsafe {
        let was_creating = std::ptr::replace(&raw mut pg_sys::creating_extension, false);
        let result = work();
        pg_sys::creating_extension = was_creating;
        result
    }
}

fn with_snapshot<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: a transaction is in progress. After an error, its abort pops the snapshot.
    unsafe {
        pg!(PushActiveSnapshot(pg!(GetTransactionSnapshot())));
        let result = work();
        pg!(PopActiveSnapshot());
        result
    }
}

/// Registers `hook` with `RegisterXactCallback`, to run just before each transaction that has an XID commits or
/// is prepared.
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
                    // This processes the last command's invalidations, on which `is_due` may depend.
                    pg!(CommandCounterIncrement());
                    if (hook.is_due)() {
                        let _committing = Committing::begin();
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

thread_local! {
    static IS_COMMITTING: Cell<bool> = const { Cell::new(false) };
}

/// While this lives, a [`before_commit`] hook is at work.
struct Committing;

impl Committing {
    fn begin() -> Self {
        IS_COMMITTING.set(true);
        Self
    }
}

impl Drop for Committing {
    fn drop(&mut self) {
        IS_COMMITTING.set(false);
    }
}

/// Whether a [`before_commit`] hook is at work, outside any subtransaction.
pub(super) fn is_committing() -> bool {
    // SAFETY: this only reads the transaction's state.
    IS_COMMITTING.get() && !unsafe { pg!(IsSubTransaction()) }
}

/// A hook for [`before_commit`]. If `is_due` returns true, `work` is run with an active snapshot.
pub struct BeforeCommit {
    pub is_due: fn() -> bool,
    pub work: fn(),
}

/// Runs pieces of work in a transaction each, where the caller allows transaction control.
pub struct Transactions(TransactionControl);

enum TransactionControl {
    /// An atomic context: the caller's transaction can't be ended, so all the work shares it.
    Atomic,
    /// A procedure in a non-atomic context, which commits with `SPI_commit`.
    Procedure,
    /// A background worker, which starts and commits its own transactions.
    Worker,
}

impl Transactions {
    /// Whether these transactions are run by a background worker.
    pub fn in_background_worker(&self) -> bool {
        matches!(self.0, TransactionControl::Worker)
    }

    /// Runs the body of a procedure. It can commit only if its `CallContext` is not atomic.
    pub fn of_call(call: &Call, body: impl FnOnce(&mut Self)) {
        // SAFETY: `fcinfo->context` is a node or null. After an error, the transaction's abort disconnects from SPI.
        unsafe {
            if cast::<pg_sys::CallContext>(call.caller()).is_none_or(|caller| caller.atomic) {
                return body(&mut Self(TransactionControl::Atomic));
            }
            pg!(SPI_connect_ext(pg_sys::SPI_OPT_NONATOMIC as i32));
            body(&mut Self(TransactionControl::Procedure));
            pg!(SPI_finish());
        }
    }

    pub(super) fn of_worker() -> Self {
        Self(TransactionControl::Worker)
    }

    /// Runs `work` with an active snapshot in a temporary memory context, and then commits if that is allowed.
    pub fn run<R>(&mut self, work: impl FnOnce() -> R) -> R {
        // SAFETY: a worker is between transactions, and a procedure is connected to SPI.
        unsafe {
            if let TransactionControl::Worker = self.0 {
                pg!(SetCurrentStatementStartTimestamp());
                pg!(StartTransactionCommand());
            }
            let result = with_snapshot(|| scratch(|_| work()));
            match self.0 {
                TransactionControl::Atomic => {}
                TransactionControl::Procedure => pg!(SPI_commit()),
                TransactionControl::Worker => pg!(CommitTransactionCommand()),
            }
            result
        }
    }

    /// Runs `work` as [`Self::run`] does, but a background worker survives an error or a cancellation. The
    /// worker logs the error, aborts the transaction and returns `None`.
    pub fn try_run<R>(&mut self, work: impl FnOnce() -> R) -> Option<R> {
        let TransactionControl::Worker = self.0 else { return Some(self.run(work)) };
        // SAFETY: these are `do_autovacuum`'s steps after an error, and the error is still on the error stack.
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
