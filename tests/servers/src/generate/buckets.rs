//! Time buckets as dashboards write them, and in random compositions. In each piece, `#` stands for
//! the one below it, and `$` for the name of a zone.

use fastrand::Rng;

use super::{Generator, ZONES, choose};

/// From a timestamp, with a zone or without, to another.
const MOVES: &[&str] = &[
    "(# + interval '1 day')",
    "(# - interval '90 minutes')",
    "(# + interval '3 months')",
    "(# - interval '1 month 2 days 3 hours')",
    "(# AT TIME ZONE $)",
    "(# AT TIME ZONE interval '-03:30')",
    "#::timestamp",
    "#::timestamptz",
    "#::timestamp(0)",
    "date_trunc('minute', #)",
    "date_trunc('hour', #)",
    "to_timestamp(date_part('epoch', #))",
];

/// From a timestamp to a bucket, whose equal values look the same.
const BUCKETS: &[&str] = &[
    "#::date",
    "date_trunc('hour', #)",
    "date_trunc('day', #)",
    "(date_trunc('week', #) + interval '-1 day')",
    "(date_trunc('month', #) AT TIME ZONE $)",
    "date_trunc('day', #::timestamptz, $)",
    "date_trunc('quarter', #::date)",
    "date_bin('50 minutes', #::timestamp, '2000-01-01 00:07')",
    "(floor(extract(epoch FROM #) / 3600) * 3600)",
    "(ceil(date_part('epoch', #) / -1800) + 0)",
    "round(extract(epoch FROM #) * 0.001, -1)",
    "floor(date_part('epoch', #) * 0)::text",
    "to_timestamp(trunc(extract(epoch FROM #) / 900) * 900)",
    "trunc(extract(epoch FROM #) - extract(epoch FROM #) % 7200)",
    "(date_trunc('hour', #) + interval '10 minutes' * coalesce(floor(extract(minute FROM #) / 10), 0))",
    "(date_trunc('day', #::date) - coalesce(extract(dow FROM #), 0) * interval '1 day')::date",
    "extract(hour FROM #)",
    "floor(date_part('hour', #) / 5)",
    "(extract(year FROM #) * 100 + extract(week FROM #))",
    "to_char(#, 'YYYY-MM-DD')",
    "to_char(#, 'Dy hh12 am OF')",
    "to_char(#, 'HH24:MI')",
    "CASE WHEN extract(isodow FROM #) > 5 THEN 'weekend' WHEN #::timestamp < '2010-11-07' THEN 'early' END",
    "coalesce(#::date, '2000-01-01')",
];

/// Buckets of `t`'s whole numbers, some of them taken for milliseconds.
const OF_NUMBERS: &[&str] = &[
    "(medium / 100)",
    "(medium - medium % 250)",
    "floor(medium / -7.5 / 20)",
    "(large / 1000000000000000000)",
    "date_trunc('day', to_timestamp(medium * 60000::bigint / 1000))",
    "date_trunc('hour', timestamp 'epoch' + medium * interval '10 seconds')",
    "CASE WHEN medium < 0 THEN 'low' WHEN medium * 2 <= 1001 THEN 'middle' ELSE 'high' END",
];

/// A bucket of a timestamp, which fails for no time that is far from the ends of the calendar.
pub fn bucket_of(rng: &mut Rng, time: &str) -> String {
    let mut pieces: Vec<_> = (0..rng.usize(..3)).map(|_| choose(rng, MOVES)).collect();
    pieces.push(choose(rng, BUCKETS));
    pieces.into_iter().fold(time.to_owned(), |inner, piece| {
        piece.replace('$', &format!("'{}'", choose(rng, &ZONES))).replace('#', &inner)
    })
}

pub(super) fn any(generator: &mut Generator) -> String {
    match generator.rng.u8(..6) {
        0 => generator.pick(OF_NUMBERS),
        1 => bucket_of(generator.rng, "local"),
        _ => bucket_of(generator.rng, "at"),
    }
}
