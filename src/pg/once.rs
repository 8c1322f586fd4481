//! Doing something once in a statement, however many rows, calls and parallel workers it has.
//!
//! A statement and a topic give a key, which is swapped into a small table in shared memory. Only
//! the first process to do so finds another key there. Should another session overwrite the key
//! meanwhile, the thing is done a second time, so this suits warnings and little else.

use std::cell::OnceCell;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::{AtomicU64, Ordering};

use pgrx::pg_sys;

use super::error::recover;

type Table = [AtomicU64; 256];

/// Whether this is the first time that the client's current statement has asked about `topic`.
pub fn is_first_in_statement(topic: &str) -> bool {
    thread_local!(static TABLE: OnceCell<&'static Table> = const { OnceCell::new() });
    let table = TABLE.with(|table| *table.get_or_init(attach));
    let key = BuildHasherDefault::<DefaultHasher>::new().hash_one((statement(), topic));
    table[key as usize % table.len()].swap(key, Ordering::Relaxed) != key
}

/// The leader's process ID and the statement's start, which its workers inherit.
fn statement() -> (i32, pg_sys::TimestampTz) {
    // SAFETY: a process that runs SQL has a `MyProc`, and a leader outlives its workers.
    unsafe {
        let leader = (*pg_sys::MyProc).lockGroupLeader.as_ref();
        let pid = leader.map_or(pg_sys::MyProcPid, |leader| leader.pid);
        (pid, pg!(GetCurrentStatementStartTimestamp()))
    }
}

/// PostgreSQL keeps some shared memory spare for libraries that are not preloaded. If that has run
/// out, each process has a table of its own.
fn attach() -> &'static Table {
    static PRIVATE: Table = [const { AtomicU64::new(0) }; 256];
    let name = c"hyperbit: once a statement".as_ptr();
    // SAFETY: the memory is aligned and lasts as long as the server, and any bytes are a valid
    // table. On failure the function has already released its lock.
    unsafe {
        let shared = recover(|| pg!(ShmemInitStruct(name, size_of::<Table>(), &mut false)));
        shared.map_or(&PRIVATE, |memory| &*memory.cast::<Table>())
    }
}
