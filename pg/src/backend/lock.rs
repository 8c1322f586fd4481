//! Locks, taken so that a deadlock is never somebody else's loss.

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
    // A signal handler, which must be called as it is.
    fn CheckDeadLockAlert();
}

/// The modes of a lock on a relation, each named for what takes it.
#[derive(Clone, Copy)]
pub enum LockMode {
    AccessShare = pg_sys::AccessShareLock as isize,
    RowExclusive = pg_sys::RowExclusiveLock as isize,
    /// It lets reads and writes through, and makes those who take it take turns.
    ShareUpdateExclusive = pg_sys::ShareUpdateExclusiveLock as isize,
    /// It lets only reads through.
    ShareRowExclusive = pg_sys::ShareRowExclusiveLock as isize,
    /// Likewise, but not those that lock rows.
    Exclusive = pg_sys::ExclusiveLock as isize,
    AccessExclusive = pg_sys::AccessExclusiveLock as isize,
}

/// The value of `USER_TIMEOUT`, which asks for any timeout that is free.
const ANY_TIMEOUT: i32 = if pg_sys::PG_MAJORVERSION_NUM >= 17 { 13 } else { 12 };

/// Does `work`, and makes this session the victim of any deadlock that it waits in.
///
/// PostgreSQL looks for a deadlock once, after a session has waited for `deadlock_timeout`, and
/// cancels the session that finds it. If we wait for a table whose index is being built
/// concurrently, and the build later comes to wait for our snapshot, that would be the build. So
/// we look several times in each `deadlock_timeout`, and find it first.
pub fn as_deadlock_victim<R>(work: impl FnOnce() -> R) -> R {
    struct Timer(i32);
    impl Drop for Timer {
        fn drop(&mut self) {
            // SAFETY: the timeout is registered, so this raises no error.
            unsafe { disable_timeout(self.0, false) }
        }
    }
    static TIMEOUT: OnceLock<i32> = OnceLock::new();
    // SAFETY: the handler only sets a flag, which a lock wait clears when it begins.
    let _timer = unsafe {
        let id = *TIMEOUT.get_or_init(|| RegisterTimeout(ANY_TIMEOUT, CheckDeadLockAlert));
        let interval = (pg_sys::DeadlockTimeout / 3).max(1);
        let first = super::transaction::now() + i64::from(interval) * 1000;
        enable_timeout_every(id, first, interval);
        Timer(id)
    };
    work()
}

/// Does `work`, which fails if it has to wait over a moment for a lock. It gives up before PostgreSQL
/// would look for a deadlock, log the wait, or cancel an autovacuum that is in the way.
pub fn with_short_timeout<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: it only reads a setting.
    let milliseconds = (unsafe { pg_sys::DeadlockTimeout } / 4).clamp(1, 100);
    let timeout = CString::new(milliseconds.to_string()).expect("a number has no zero byte");
    super::settings::with(&[(c"lock_timeout", &timeout)], work)
}

/// Takes a lock until the end of the transaction.
pub fn relation(oid: Oid, mode: LockMode) {
    // SAFETY: any OID may be locked.
    unsafe { pg!(LockRelationOid(oid, mode as i32)) }
}

/// As [`relation`], unless the lock would have to be waited for. Returns whether it was taken.
pub fn try_relation(oid: Oid, mode: LockMode) -> bool {
    // SAFETY: any OID may be locked.
    unsafe { pg!(ConditionalLockRelationOid(oid, mode as i32)) }
}

/// The locks of a SELECT on some relations, which are released when this is dropped.
#[derive(Default)]
pub(crate) struct ReadLocks(Vec<Oid>);

impl ReadLocks {
    /// Locks a table with its indexes and its TOAST table, unless any would have to be waited for.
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

    pub fn try_add(&mut self, oid: Oid) -> Option<()> {
        try_relation(oid, LockMode::AccessShare).then(|| self.0.push(oid))
    }
}

impl Drop for ReadLocks {
    fn drop(&mut self) {
        // After an error, the transaction releases the locks.
        if !std::thread::panicking() {
            for &oid in &self.0 {
                // SAFETY: the lock is held.
                unsafe { pg!(UnlockRelationOid(oid, pg_sys::AccessShareLock as i32)) }
            }
        }
    }
}

/// Does `work`, and releases the locks that it has taken.
pub fn releasing_locks<R>(work: impl FnOnce() -> R) -> R {
    use pg_sys::ResourceReleasePhase::{
        RESOURCE_RELEASE_AFTER_LOCKS, RESOURCE_RELEASE_BEFORE_LOCKS,
    };
    // SAFETY: the owner has only locks when it is deleted. After an error, it goes with its parent.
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

/// Waits for this transaction's turn at an object of a class that is ours. No statement of anyone
/// else takes such a lock.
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

/// Whether this session holds just that lock on a relation.
pub fn is_held(oid: Oid, mode: LockMode) -> bool {
    // SAFETY: any lock may be asked about.
    unsafe {
        let tag =
            tag(pg_sys::LockTagType::LOCKTAG_RELATION, [pg_sys::MyDatabaseId, oid, Oid::INVALID]);
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return pg!(LockHeldByMe(&tag, mode as i32));
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        return pg!(LockHeldByMe(&tag, mode as i32, false));
    }
}

/// Whether someone is dropping, renaming, moving or copying a database, and so waits for its
/// sessions to end.
pub fn is_database_locked(database: Oid) -> bool {
    let fields = [Oid::INVALID, pg_sys::DatabaseRelationId, database];
    let tag = tag(pg_sys::LockTagType::LOCKTAG_OBJECT, fields);
    // SAFETY: this is the lock that connecting takes. The transaction releases it.
    let result = unsafe { pg!(LockAcquire(&tag, pg_sys::RowExclusiveLock as i32, false, true)) };
    result == pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
}
