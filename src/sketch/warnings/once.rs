//! Warning once in a statement, however many rows, calls and parallel workers it has.
//!
//! The statement's identity and the message are hashed to a key, which is atomically swapped into a small table
//! in shared memory. Only the first process to do so finds a different key there, and that process warns. If
//! another session overwrites the key meanwhile, the warning is given a second time.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use pg::backend::{shared_words, statement_id};

use crate::error::{ERRCODE_WARNING, SqlError};

type Table = [AtomicU64; 256];

/// If shared memory has run out, each process has a table of its own.
static PRIVATE: Table = [const { AtomicU64::new(0) }; 256];
static TABLE: LazyLock<&Table> =
    LazyLock::new(|| shared_words(c"once a statement").unwrap_or(&PRIVATE));

pub fn warn_once(message: &str, explain: impl FnOnce(SqlError) -> SqlError) {
    let key = BuildHasherDefault::<DefaultHasher>::new().hash_one((statement_id(), message));
    if TABLE[key as usize % TABLE.len()].swap(key, Ordering::Relaxed) != key {
        explain(SqlError::new(ERRCODE_WARNING, message)).warn();
    }
}
