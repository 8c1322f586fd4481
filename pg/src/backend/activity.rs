//! PostgreSQL's cumulative statistics and progress reporting.

use pgrx::pg_sys::{self, Oid};

/// The leading fields of `PgStat_LocalState`, up to `snapshot.mode`. pgrx has no binding for that struct.
#[repr(C)]
struct PgStatLocalState {
    shared: [*mut std::ffi::c_void; 3],
    snapshot_mode: i32,
}

unsafe extern "C" {
    static mut pgStatLocal: PgStatLocalState;
}

/// A table's cumulative statistics, mostly from its `PgStat_StatTabEntry`. A standby counts no changed rows.
#[derive(Clone, Copy, Debug, Default)]
pub struct TableStats {
    /// The tuples updated or deleted so far, including those that this session has not yet reported.
    pub changed_rows: i64,
    /// When the table was last vacuumed or analysed, either of which updates `reltuples`. It is 0 for never.
    pub last_vacuum_or_analyze: pg_sys::TimestampTz,
    /// The database's `stat_reset_timestamp`, or 0. PostgreSQL doesn't record which table's counters were reset.
    pub reset_at: pg_sys::TimestampTz,
    /// How many times one of the table's blocks was requested.
    pub blocks_fetched: i64,
    /// How many of the requested blocks were found in shared buffers.
    pub blocks_hit: i64,
}

impl TableStats {
    /// Combines the statistics of two tables, by adding the counters and taking the later timestamps.
    pub fn and(self, other: Self) -> Self {
        Self {
            changed_rows: self.changed_rows + other.changed_rows,
            last_vacuum_or_analyze: self.last_vacuum_or_analyze.max(other.last_vacuum_or_analyze),
            reset_at: self.reset_at.max(other.reset_at),
            blocks_fetched: self.blocks_fetched + other.blocks_fetched,
            blocks_hit: self.blocks_hit + other.blocks_hit,
        }
    }
}

fn recounted_at(it: &pg_sys::PgStat_StatTabEntry) -> pg_sys::TimestampTz {
    #[cfg(feature = "pg15")]
    let times = [
        it.vacuum_timestamp,
        it.autovac_vacuum_timestamp,
        it.analyze_timestamp,
        it.autovac_analyze_timestamp,
    ];
    #[cfg(not(feature = "pg15"))]
    let times = [
        it.last_vacuum_time,
        it.last_autovacuum_time,
        it.last_analyze_time,
        it.last_autoanalyze_time,
    ];
    times.into_iter().fold(0, i64::max)
}

/// Returns a table's current statistics, by `pgstat_fetch_stat_tabentry`. This neither takes nor discards the
/// snapshot of the statistics that the user's transaction sees.
pub fn of(table: Oid) -> TableStats {
    /// Restores `stats_fetch_consistency` and `pgStatLocal.snapshot.mode`. A fetch overwrites the mode, which
    /// would make PostgreSQL take a new snapshot.
    struct Restore(i32, i32);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: a backend has one thread.
            unsafe {
                (pg_sys::pgstat_fetch_consistency, pgStatLocal.snapshot_mode) = (self.0, self.1)
            }
        }
    }
    let unreported =
        [pg_sys::F_PG_STAT_GET_XACT_TUPLES_UPDATED, pg_sys::F_PG_STAT_GET_XACT_TUPLES_DELETED];
    // SAFETY: each SQL function takes an OID and returns a bigint, and a fetched entry is null or a copy.
    unsafe {
        // Changing `stats_fetch_consistency` marks the snapshot to be cleared. This call does any such clearing
        // now, before we save the snapshot's mode.
        pg!(pgstat_get_stat_snapshot_timestamp(&mut false));
        let _restore = Restore(pg_sys::pgstat_fetch_consistency, pgStatLocal.snapshot_mode);
        pg_sys::pgstat_fetch_consistency =
            pg_sys::PgStat_FetchConsistency::PGSTAT_FETCH_CONSISTENCY_NONE as i32;
        let count =
            |function: u32| pg!(OidFunctionCall1Coll(function.into(), Oid::INVALID, table.into()));
        let unreported: i64 = unreported.into_iter().map(|it| count(it).value() as i64).sum();
        let entry = pg!(pgstat_fetch_stat_tabentry(table)).as_ref();
        let database = pg!(pgstat_fetch_stat_dbentry(pg_sys::MyDatabaseId)).as_ref();
        TableStats {
            changed_rows: unreported + entry.map_or(0, |it| it.tuples_updated + it.tuples_deleted),
            last_vacuum_or_analyze: entry.map_or(0, recounted_at),
            reset_at: database.map_or(0, |it| it.stat_reset_timestamp),
            blocks_fetched: entry.map_or(0, |it| it.blocks_fetched),
            blocks_hit: entry.map_or(0, |it| it.blocks_hit),
        }
    }
}

/// This session's row in `pg_stat_progress_analyze`, while it reads a table and its children.
pub struct AnalyzeProgress(());

impl AnalyzeProgress {
    /// Starts reporting progress on a table, with `pgstat_progress_start_command`.
    pub fn start(table: Oid, children: usize) -> Self {
        // SAFETY: the function only writes this backend's status entry, which an abort clears.
        unsafe {
            let command = pg_sys::ProgressCommandType::PROGRESS_COMMAND_ANALYZE;
            pg!(pgstat_progress_start_command(command, table));
        }
        let phase = match children {
            0 => pg_sys::PROGRESS_ANALYZE_PHASE_ACQUIRE_SAMPLE_ROWS,
            _ => pg_sys::PROGRESS_ANALYZE_PHASE_ACQUIRE_SAMPLE_ROWS_INH,
        };
        let progress = Self(());
        progress.set(pg_sys::PROGRESS_ANALYZE_PHASE, phase);
        progress.set(pg_sys::PROGRESS_ANALYZE_CHILD_TABLES_TOTAL, children as u32);
        progress
    }

    /// Reports which table of the inheritance tree is being read, given its position and OID. The parent is at 0.
    pub fn reading(&self, position: usize, member: Oid) {
        if position > 0 {
            self.set(pg_sys::PROGRESS_ANALYZE_CHILD_TABLES_DONE, position as u32 - 1);
            self.set(pg_sys::PROGRESS_ANALYZE_CURRENT_CHILD_TABLE_RELID, member.to_u32());
        }
    }

    /// Reports how many of the current table's blocks have been read.
    pub fn blocks(&self, done: u32, total: u32) {
        self.set(pg_sys::PROGRESS_ANALYZE_BLOCKS_TOTAL, total);
        self.set(pg_sys::PROGRESS_ANALYZE_BLOCKS_DONE, done);
    }

    fn set(&self, field: u32, value: u32) {
        // SAFETY: the function only writes this backend's status entry.
        unsafe { pg!(pgstat_progress_update_param(field as i32, value.into())) }
    }
}

impl Drop for AnalyzeProgress {
    fn drop(&mut self) {
        // SAFETY: the function only writes this backend's status entry, and raises no error.
        unsafe { pg!(pgstat_progress_end_command()) }
    }
}
