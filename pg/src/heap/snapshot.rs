//! Snapshots.

use pgrx::pg_sys;

/// An MVCC snapshot, which is active or registered for as long as it is lent out.
pub struct Snapshot(pub(crate) pg_sys::Snapshot);

impl Snapshot {
    /// Runs `work` under `GetLatestSnapshot`, which sees all committed work and all that this transaction has done.
    pub fn latest<R>(work: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: a transaction is in progress.
        Self::with_pushed(|| unsafe { pg!(GetLatestSnapshot()) }, work)
    }

    /// Runs `work` under `GetTransactionSnapshot`, the snapshot that the transaction's next statement would have.
    pub fn of_transaction<R>(work: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: a transaction is in progress.
        Self::with_pushed(|| unsafe { pg!(GetTransactionSnapshot()) }, work)
    }

    /// Runs `work` under a copy of the active snapshot or, if there is none, of the transaction's snapshot.
    pub fn active<R>(work: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: `GetActiveSnapshot` is called only if there is an active snapshot.
        unsafe {
            if pg!(ActiveSnapshotSet()) {
                return Self::with_pushed(|| pg!(GetActiveSnapshot()), work);
            }
        }
        Self::of_transaction(work)
    }

    /// Whether a command of this transaction is too late for the snapshot to see.
    pub fn misses(&self, command: Command) -> bool {
        // SAFETY: the snapshot is live.
        unsafe {
            command.transaction == pg!(GetTopTransactionIdIfAny()) && (*self.0).curcid <= command.id
        }
    }

    fn with_pushed<R>(take: impl FnOnce() -> pg_sys::Snapshot, work: impl FnOnce(&Self) -> R) -> R {
        // SAFETY: the copy is ours until it is popped. After an error, the transaction's abort pops it.
        unsafe {
            pg!(CommandCounterIncrement());
            pg!(PushCopiedSnapshot(take()));
            let result = work(&Self(pg!(GetActiveSnapshot())));
            pg!(PopActiveSnapshot());
            result
        }
    }
}

/// A command of a transaction that has written.
#[derive(Clone, Copy)]
pub struct Command {
    transaction: pg_sys::TransactionId,
    id: pg_sys::CommandId,
}

impl Command {
    /// Returns the current command, which is marked as used, so that the next statement's snapshot sees it.
    pub fn current() -> Self {
        // SAFETY: both functions raise an error where nothing may be written.
        unsafe {
            Self { transaction: pg!(GetTopTransactionId()), id: pg!(GetCurrentCommandId(true)) }
        }
    }

    /// Returns a command that no snapshot of the current transaction sees.
    pub fn last_of_transaction() -> Self {
        Self { id: pg_sys::CommandId::MAX, ..Self::current() }
    }
}
