//! Telling the rows that a dump loads from new ones.
//!
//! A dump has a table's rows and also the parts that count them. Usually the triggers are created after both, but not
//! in a parallel restore of a partitioned table, nor where the schema is restored before the data. PostgreSQL tells
//! nobody when a restore ends. So the fact that the parts have come from a dump is recorded, as the mark `Restoring`.
//! While that is there, rows are not counted if the session runs under the settings that every dump begins with. Such
//! rows also leave the mark `Restored`, so the roll-up says that it may be wrong until it has been checked.

use pg::backend::settings;

/// Whether the session has the settings that `pg_dump` and `pg_restore` give each of their scripts and connections,
/// leaving aside `search_path`, which our event triggers set for themselves.
pub fn has_dump_settings() -> bool {
    settings::has(c"check_function_bodies", c"off") && settings::has(c"row_security", c"off")
}

/// Whether the session has all those settings.
pub fn is_restore_session() -> bool {
    has_dump_settings() && settings::has(c"search_path", c"")
}
