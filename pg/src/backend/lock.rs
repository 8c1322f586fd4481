//! Heavyweight locks, and ways to wait for them so that a deadlock cancels this session rather than another.

use std::ffi::CString;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Oid};

use crate::catalog::Relation;

bind! {
    fn RegisterTimeout(id: i32, handler: unsafe extern "C-unwind" fn()) -> i32;
    fn enable_timeout_every(id: i32, first: pg_sys::TimestampTz, milliseconds: i32);
    fn disable_timeout(id: i32, keep_indicator: bool);
}

unsafe extern "C-unwind" {
    // The handler of `deadlock_timeout`. It runs in a signal handler, so it must not be wrapped by `bind!`.
    fn CheckDeadLockAlert();
}

/// The lock modes of `lockdefs.h` that we take on relations.
#[derive(Clone, Copy)]
pub enum LockMode {
    AccessShare = pg_sys::AccessShareLock as isize,
    RowExclusive = pg_sys::RowExclusiveLock as isize,
    /// Allows reads and writes, but conflicts with itself.
    ShareUpdateExclusive = pg_sys::ShareUpdateExclusiveLock as isize,
    /// Allows only reads, including `SELECT … FOR UPDATE`.
    ShareRowExclusive = pg_sys::ShareRowExclusiveLock as isize,
    /// Allows only reads that lock no rows.
    Exclusive = pg_sys::ExclusiveLock as isize,
    AccessExclusive = pg_sys::AccessExclusiveLock as isize,
}

/// `USER_TIMEOUT` from `timeout.h`, which asks `RegisterTimeout` for any free timeout ID.
const USER_TIMEOUT: i32 = if pg_sys::PG_MAJORVERSION_NUM >= 17 { 13 } else { 12 };

/// Runs `work`, and makes this session the victim of any deadlock that it waits in.
///
/// PostgreSQL checks for a deadlock once, after a session has waited for `deadlock_timeout`, and cancels the
/// session that finds it. If we wait for a table whose index is being built concurrently, and the build later
/// waits for our snapshot, the build would be cancelled. So a timer calls `CheckDeadLockAlert` three times in
/// each `deadlock_timeout`, and we find the deadlock first.
pub fn as_deadlock_victim<R>(work: impl FnOnce() -> R) -> R {
    struct Timer(i32);
    impl Drop for Timer {
        fn drop(&mut self) {
            // SAFETY: the timeout is registered, so `disable_timeout` raises no error.
            unsafe { disable_timeout(self.0, false) }
        }
    }
    static TIMEOUT: OnceLock<i32> = OnceLock::new();
    // SAFETY: the handler only sets the latch and a flag, which `ProcSleep` clears when a lock wait begins.
    let _timer = unsafe {
        let id = *TIMEOUT.get_or_init(|| RegisterTimeout(USER_TIMEOUT, CheckDeadLockAlert));
        let interval = (pg_sys::DeadlockTimeout / 3).max(1);
        let first = super::transaction::now() + i64::from(interval) * 1000;
        enable_timeout_every(id, first, interval);
        Timer(id)
    };
    work()
}

/// Runs `work` with `lock_timeout` set to a quarter of `deadlock_timeout`, and to 100 ms at most. A lock wait
/// then fails before PostgreSQL would check for a deadlock, log the wait, or cancel a blocking autovacuum.
pub fn with_short_timeout<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: this only reads a GUC.
    let milliseconds = (unsafe { pg_sys::DeadlockTimeout } / 4).clamp(1, 100);
    let timeout = CString::new(milliseconds.to_string()).expect("a number has no zero byte");
    super::settings::with(&[(c"lock_timeout", &timeout)], work)
}

/// Locks a relation with `LockRelationOid`, until the transaction ends.
pub fn relation(oid: Oid, mode: LockMode) {
    // SAFETY: any OID may be locked.
    unsafe { pg!(LockRelationOid(oid, mode as i32)) }
}

/// Locks a relation with `ConditionalLockRelationOid`, which never waits. Returns whether the lock was taken.
pub fn try_relation(oid: Oid, mode: LockMode) -> bool {
    // SAFETY: any OID may be locked.
    unsafe { pg!(ConditionalLockRelationOid(oid, mode as i32)) }
}

/// `AccessShareLock`s on some relations, which are released when this value is dropped.
#[derive(Default)]
pub(crate) struct ReadLocks(Vec<Oid>);

impl ReadLocks {
    /// Locks a table, its TOAST table and their indexes. Returns `None` rather than wait for any of the locks.
    pub fn for_reading(table: Oid) -> Option<Self> {
        let (mut held, mut wanted) = (Self::default(), vec![table]);
        while let Some(oid) = wanted.pop() {
            held.try_add(oid)?;
            if let Some(relation) = Relation::open(oid, LockMode::AccessShare) {
                relation.indexes().into_iter().try_for_each(|index| held.try_add(index))?;
                wanted.extend(relation.toast_table());
            }
        }
        Some(held)
    }

    /// Locks one more relation. Returns `None` rather than wait for the lock.
    pub fn try_add(&mut self, oid: Oid) -> Option<()> {
        try_relation(oid, LockMode::AccessShare).then(|| self.0.push(oid))
    }
}

impl Drop for ReadLocks {
    fn drop(&mut self) {
        // After an error, the transaction's abort releases the locks.
        if !std::thread::panicking() {
            for &oid in &self.0 {
                // SAFETY: the lock is held.
                unsafe { pg!(UnlockRelationOid(oid, pg_sys::AccessShareLock as i32)) }
            }
        }
    }
}

/// Runs `work` with a table and its indexes locked for reading. Returns `None` rather than wait for a lock.
pub fn if_readable<R>(table: Oid, work: impl FnOnce() -> R) -> Option<R> {
    let _locks = ReadLocks::for_reading(table)?;
    Some(work())
}

/// Runs `work` under a resource owner of its own, and then releases the locks that it took.
pub fn releasing_locks<R>(work: impl FnOnce() -> R) -> R {
    use pg_sys::ResourceReleasePhase::{
        RESOURCE_RELEASE_AFTER_LOCKS, RESOURCE_RELEASE_BEFORE_LOCKS,
    };
    // SAFETY: `work` leaves only locks in the resource owner, and they are released before it is deleted. After
    // an error, it is released with its parent.
    unsafe {
        let parent = pg_sys::CurrentResourceOwner;
        let owner = pg!(ResourceOwnerCreate(parent, c"hyperbit brief locks".as_ptr()));
        pg_sys::CurrentResourceOwner = owner;
        let result = work();
        pg_sys::CurrentResourceOwner = parent;
        for phase in RESOURCE_RELEASE_BEFORE_LOCKS..=RESOURCE_RELEASE_AFTER_LOCKS {
            pg!(ResourceOwnerRelease(owner, phase, false, false));
        }
        pg!(ResourceOwnerDelete(owner));
        result
    }
}

/// Takes an exclusive lock with `LockDatabaseObject`, until the transaction ends. `class` is the OID of one of
/// our own tables, so no statement of anyone else takes the same lock.
pub fn database_object(class: Oid, object: Oid) {
    // SAFETY: any pair of OIDs may be locked.
    unsafe { pg!(LockDatabaseObject(class, object, 0, pg_sys::ExclusiveLock as i32)) }
}

fn tag(kind: pg_sys::LockTagType::Type, fields: [Oid; 3]) -> pg_sys::LOCKTAG {
    pg_sys::LOCKTAG {
        locktag_field1: fields[0].to_u32(),
        locktag_field2: fields[1].to_u32(),
        locktag_field3: fields[2].to_u32(),
        locktag_field4: 0,
        locktag_type: kind as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
    }
}

/// Whether this session holds a lock on a relation in exactly `mode`, by `LockHeldByMe`.
pub fn is_held(oid: Oid, mode: LockMode) -> bool {
    // SAFETY: `LockHeldByMe` accepts any lock tag.
    unsafe {
        let tag =
            tag(pg_sys::LockTagType::LOCKTAG_RELATION, [pg_sys::MyDatabaseId, oid, Oid::INVALID]);
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return pg!(LockHeldByMe(&tag, mode as i32));
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        return pg!(LockHeldByMe(&tag, mode as i32, false));
    }
}

/// Whether another session has locked a database to drop, rename, move or copy it, and so is waiting for the
/// database's sessions to end.
pub fn is_database_locked(database: Oid) -> bool {
    let fields = [Oid::INVALID, pg_sys::DatabaseRelationId, database];
    let tag = tag(pg_sys::LockTagType::LOCKTAG_OBJECT, fields);
    // SAFETY: this is the lock that `InitPostgres` takes. The end of the transaction releases it.
    let result = unsafe { pg!(LockAcquire(&tag, pg_sys::RowExclusiveLock as i32, false, true)) };
    result == pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
}
