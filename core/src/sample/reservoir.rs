//! The second read of a table, which keeps some rows of each chosen value.
//!
//! Every row draws a random number, and each value keeps the rows that drew the lowest. Each value's quota of
//! rows is settled as the read goes on. It is proportional to the square root of the number of the table's rows
//! that the value stands for, and all quotas shrink whenever too many rows are held.

use std::collections::HashMap;

use super::{Choice, Column, Label, MAX_BYTES, Sample, Slot, Value};
use crate::hash;

/// The most rows in a sample. Planning time grows with this number.
const MAX_ROWS: usize = 20_000;

/// To fit in [`MAX_BYTES`], a sample first gives up rows, down to this many, and then its largest columns.
const ENOUGH_ROWS: usize = 10_000;

/// The most bytes in a cell. A wider one is recorded only as [`Cell::Wide`].
pub const MAX_CELL_BYTES: usize = 128;

/// One column of one row.
#[derive(Clone, Copy, Debug)]
pub enum Cell<'a> {
    /// NULL.
    Null,
    /// A value that is too wide to keep.
    Wide,
    /// A value, in bytes that are equal only for equal values.
    Bytes(&'a [u8]),
}

/// In a packed row, each cell is a length byte followed by that many bytes, or else the single byte `NULL` or
/// `WIDE`.
const NULL: u8 = 255;
const WIDE: u8 = 254;

/// The rows that are kept for one slot.
#[derive(Clone, Debug)]
struct Bucket {
    /// How many rows have had the value.
    seen: u64,
    /// Every row whose random number is below this is in `rows`.
    threshold: u64,
    /// Each kept row's random number and packed cells.
    rows: Vec<(u64, Box<[u8]>)>,
}

/// Collects the sample of one key during the second read.
#[derive(Clone, Debug)]
pub struct Reservoir<'a> {
    choice: &'a Choice,
    labels: Vec<Label>,
    buckets: Vec<Bucket>,
    held: usize,
    draws: i64,
}

impl<'a> Reservoir<'a> {
    /// Creates a reservoir for rows with the columns in `labels`. The same `seed` and rows give the same
    /// sample.
    pub fn new(choice: &'a Choice, labels: Vec<Label>, seed: u32) -> Self {
        let empty = Bucket { seen: 0, threshold: u64::MAX, rows: Vec::new() };
        let buckets = vec![empty; choice.values.len()];
        Self { choice, labels, buckets, held: 0, draws: i64::from(seed) << 40 }
    }

    /// Offers one row, given the hash of its key, or `None` for NULL. If the row is kept, `cells` is called,
    /// and must pass each of the row's cells to its argument, in the order of the labels.
    #[inline]
    pub fn add(&mut self, key: Option<u64>, cells: impl FnOnce(&mut dyn FnMut(Cell<'_>))) {
        let Some(slot) = self.choice.slot(key) else { return };
        let bucket = &mut self.buckets[usize::from(slot)];
        bucket.seen += 1;
        self.draws = self.draws.wrapping_add(1);
        let drawn = hash::integer(self.draws) >> 1;
        if drawn < bucket.threshold {
            let mut packed = Vec::new();
            cells(&mut |cell| match cell {
                Cell::Null => packed.push(NULL),
                Cell::Bytes(bytes) if bytes.len() <= MAX_CELL_BYTES => {
                    packed.push(bytes.len() as u8);
                    packed.extend(bytes);
                }
                _ => packed.push(WIDE),
            });
            bucket.rows.push((drawn, packed.into()));
            self.held += 1;
            if self.held > 2 * MAX_ROWS {
                self.thin(MAX_ROWS * 5 / 4);
            }
        }
    }

    /// Drops rows until at most `limit` are left, but keeps at least one row of each value.
    fn thin(&mut self, limit: usize) {
        let claim = |(bucket, value): (&Bucket, &(u64, f32))| {
            (bucket.seen as f64 / f64::from(value.1)).sqrt()
        };
        let claims: Vec<_> = self.buckets.iter().zip(&self.choice.values).map(claim).collect();
        // The rounding varies by slot. Otherwise values with equal claims would all gain a row at once, and the
        // total could move only in large steps.
        let quota = |slot: usize, scale: f64| {
            ((claims[slot] * scale + (slot % 16) as f64 / 16.0) as usize).max(1)
        };
        let (mut low, mut high) = (0.0_f64, limit as f64);
        for _ in 0..50 {
            let scale = low.midpoint(high);
            let kept = self
                .buckets
                .iter()
                .enumerate()
                .map(|(slot, it)| it.rows.len().min(quota(slot, scale)));
            if kept.sum::<usize>() <= limit { low = scale } else { high = scale }
        }
        for (slot, bucket) in self.buckets.iter_mut().enumerate() {
            let quota = quota(slot, low);
            if bucket.rows.len() > quota {
                bucket.threshold = bucket.rows.select_nth_unstable_by_key(quota, |row| row.0).1.0;
                bucket.rows.truncate(quota);
                bucket.rows.shrink_to_fit();
            }
        }
        self.held = self.buckets.iter().map(|bucket| bucket.rows.len()).sum();
    }

    /// Returns the sample, cut down to fit in [`MAX_BYTES`].
    pub fn finish(mut self) -> Sample {
        let mut limit = MAX_ROWS;
        let mut sample = loop {
            self.thin(limit);
            let sample = self.sample();
            if sample.to_bytes().len() <= MAX_BYTES || self.held <= ENOUGH_ROWS {
                break sample;
            }
            limit = (self.held * 5 / 6).max(ENOUGH_ROWS);
        };
        sample.columns.sort_by_cached_key(Column::stored_len);
        let mut len = sample.to_bytes().len();
        while len > MAX_BYTES {
            len -= sample.columns.pop().expect("the values alone fit").stored_len();
        }
        sample.columns.sort_by_key(|column| column.label.number);
        sample
    }

    /// Builds a sample from the rows now held, without any column in which most cells are too wide.
    fn sample(&self) -> Sample {
        let empty = |&label| Column { label, dictionary: Vec::new(), codes: Vec::new() };
        let mut columns: Vec<_> = self.labels.iter().map(empty).collect();
        let mut known = vec![HashMap::<&[u8], u16>::new(); columns.len()];
        for (_, packed) in self.buckets.iter().flat_map(|bucket| &bucket.rows) {
            let mut rest = &packed[..];
            for (column, known) in columns.iter_mut().zip(&mut known) {
                let code = match *rest.split_off_first().expect("a row has a cell for each label") {
                    NULL => Column::NULL,
                    WIDE => Column::WIDE,
                    len => {
                        let cell = rest.split_off(..len.into()).expect("a cell has its length");
                        *known.entry(cell).or_insert_with(|| {
                            column.dictionary.push(cell.into());
                            column.dictionary.len() as u16 - 1 + Column::FIRST
                        })
                    }
                };
                column.codes.push(code);
            }
        }
        let wide =
            |column: &Column| column.codes.iter().filter(|&&code| code == Column::WIDE).count();
        columns.retain(|column| 2 * wide(column) <= column.codes.len());

        let present = self
            .buckets
            .iter()
            .zip(&self.choice.values)
            .enumerate()
            .filter(|(_, it)| it.0.seen > 0);
        let value =
            |(slot, (bucket, &(hash, probability))): (usize, (&Bucket, &(u64, f32)))| Value {
                slot: slot as Slot,
                hash,
                probability,
                rows: bucket.seen,
                kept: bucket.rows.len() as u16,
            };
        Sample { values: present.map(value).collect(), columns }
    }
}
