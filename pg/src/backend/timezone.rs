//! Time zones. Where a name is optional, `None` is the session's zone.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid};

use super::text;
use crate::fmgr::varlena;

/// In seconds.
const DAY: i64 = 86_400;
const YEAR: i64 = 366 * DAY;

/// Finds a zone of the tz database, or parses a POSIX zone, with `pg_tzset`. Zones are never freed.
fn find(name: &[u8]) -> Option<&'static pg_sys::pg_tz> {
    // SAFETY: the name is terminated, and an unknown one gives null.
    unsafe { pg!(pg_tzset(text::cstring(name))).as_ref() }
}

/// Whether `pg_tzset` accepts `name` as a time zone, as opposed to an abbreviation or an unknown name.
pub fn exists(name: &[u8]) -> bool {
    find(name).is_some()
}

/// Whether a zone's UTC offset changes by a day at most, and never twice within two days. PostgreSQL's
/// `DetermineTimeZoneOffset` assumes this, but a POSIX rule can break it. An abbreviation counts as steady.
pub fn is_steady(name: Option<&[u8]>) -> bool {
    thread_local! {
        static KNOWN: RefCell<HashMap<Vec<u8>, bool>> = RefCell::default();
    }
    // SAFETY: a session always has a zone, whose name is terminated.
    let name = name.unwrap_or_else(|| unsafe {
        CStr::from_ptr(pg!(pg_get_timezone_name(pg_sys::session_timezone))).to_bytes()
    });
    let name = &name[..name.len().min(pg_sys::TZ_STRLEN_MAX as usize)];
    KNOWN.with_borrow(|known| known.get(name).copied()).unwrap_or_else(|| {
        let is_steady = find(name).is_none_or(has_steady_transitions);
        KNOWN.with_borrow_mut(|known| known.insert(name.to_vec(), is_steady));
        is_steady
    })
}

/// Checks each transition that `pg_next_dst_boundary` finds from about 1770 to 2470. That range is enough,
/// because no zone records a change before 1800, and rules repeat with the calendar every 400 years.
fn has_steady_transitions(zone: &pg_sys::pg_tz) -> bool {
    let mut last = -200 * YEAR;
    while last < 500 * YEAR {
        let (mut before, mut after, mut next) = (0, 0, 0);
        // SAFETY: the zone is live, and the function only fills in the other arguments.
        let found = unsafe {
            pg!(pg_next_dst_boundary(
                &last,
                &mut before,
                &mut 0,
                &mut next,
                &mut after,
                &mut 0,
                zone
            ))
        };
        if found != 1 {
            return found == 0;
        }
        if next - last <= 2 * DAY || (after - before).abs() > DAY {
            return false;
        }
        last = next;
    }
    true
}

/// Converts a `timestamptz` to a `timestamp`, as `AT TIME ZONE` does, or as a cast does if `zone` is `None`.
/// Both values are in microseconds since 2000.
pub fn local_time(instant: i64, zone: Option<&[u8]>) -> i64 {
    let (in_zone, in_session) =
        (pg_sys::F_TIMEZONE_TEXT_TIMESTAMPTZ, pg_sys::F_TIMESTAMP_TIMESTAMPTZ);
    let instant = Datum::from(instant);
    // SAFETY: each function is given arguments of its types, and returns a timestamp.
    let local = unsafe {
        match zone {
            Some(name) => {
                pg!(OidFunctionCall2Coll(in_zone.into(), Oid::INVALID, varlena(name), instant))
            }
            None => pg!(OidFunctionCall1Coll(in_session.into(), Oid::INVALID, instant)),
        }
    };
    local.value() as i64
}
