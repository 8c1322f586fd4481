//! Remembering a bucket's result over each stretch of its column.
//!
//! Only the rows' own values are ever evaluated, since another might raise an error that the query
//! never would. Rows in order of time cost one evaluation for each batch. In any other order, a stretch
//! of n rows costs about 2 ln n, as often as a row is the lowest or the highest so far.

use std::hint::select_unpredictable;
use std::mem::take;
use std::ops::Range;

use pg::backend::memory::hash_memory_limit;
use pg::builtin::{TIMESTAMPOID, TIMESTAMPTZOID};
use pg::executor::{BatchExpr, ExprSetup};
use pg::heap::{ColumnVector, Rows, ValueList};
use pg::nodes::Expr;
use pg::{MemoryContext, Type};

use super::Bucket;
use super::calendar::{is_infinite, is_ordinary};
use super::key_values::KeyValues;
use super::witness::Witness;

/// So many rows are evaluated plainly at first, since a statement may have no more.
const FIRST_ROWS: usize = 16;
/// With more stretches, it would take longer to keep them in order than to evaluate each row.
const MOST_STRETCHES: usize = 1 << 14;
/// The bytes that a stretch usually takes, and what each witness adds to that.
const STRETCH_BYTES: usize = 112;
const WITNESS_BYTES: usize = 16;
/// The most bytes in a result that is kept.
const LARGEST_RESULT: usize = 256;

pub struct Stretches<'m> {
    column: BatchExpr<'m>,
    expression: BatchExpr<'m>,
    witnesses: Vec<Witness<BatchExpr<'m>>>,
    known: Known,
    /// How often it has started afresh.
    edition: u64,
    /// How many stretches it may know at once.
    room: usize,
    /// How many more rows are to be evaluated plainly.
    pause: usize,
    /// The rows in hand: their values, and the numbers of their results.
    values: Vec<i64>,
    numbers: Vec<u32>,
}

struct Known {
    /// In rising order. None overlaps another.
    stretches: Vec<Stretch>,
    /// Those that the rows in hand have begun, in rising order too.
    fresh: Vec<Stretch>,
    /// By a stretch's number, its result and what the witnesses saw.
    results: ValueList,
    testimonies: Vec<Vec<u8>>,
    of_null: Option<u32>,
    rows: usize,
    has_large_result: bool,
}

#[derive(Clone, Copy)]
struct Stretch {
    first: i64,
    last: i64,
    number: u32,
}

/// A value of the column, and what the witnesses saw there.
struct Probe {
    value: i64,
    testimony: Vec<u8>,
}

impl<'m> Stretches<'m> {
    pub fn new(setup: &ExprSetup<'m>, expr: Expr<'m>, bucket: Bucket<'m>) -> Self {
        // Any output or filter may have a bucket, so with over four of those, each gets less memory.
        let sharers = setup.keys.len() + setup.aggregates().len() + setup.quals.len();
        let memory = hash_memory_limit() / 16 / sharers.div_ceil(4).max(1);
        let stretch_bytes = STRETCH_BYTES + WITNESS_BYTES * bucket.witnesses.len();
        Self {
            column: setup.expression(bucket.column, false),
            expression: setup.expression(expr, false),
            witnesses: bucket.witnesses.into_iter().map(|it| it.prepare(setup)).collect(),
            known: Known::new(expr.of_type()),
            edition: 0,
            room: (memory / stretch_bytes).min(MOST_STRETCHES),
            pause: FIRST_ROWS,
            values: Vec::new(),
            numbers: Vec::new(),
        }
    }

    pub fn of_type(&self) -> Type {
        self.expression.of_type()
    }

    /// As [`BatchExpr::evaluate`].
    pub fn evaluate<'a>(&'a mut self, rows: Rows<'a>, budget: usize) -> ColumnVector<'a> {
        match self.knows(rows) {
            true => self.known.results.gather(&self.numbers, rows.memory()),
            false => self.expression.evaluate(rows, budget),
        }
    }

    /// The same for a key, whose rows need not each have a copy of their result.
    pub fn evaluate_key<'a>(&'a mut self, rows: Rows<'a>, budget: usize) -> KeyValues<'a> {
        if !self.knows(rows) {
            return KeyValues::Plain(self.expression.evaluate(rows, budget).within(budget));
        }
        let (list, edition) = (self.known.results.column(rows.memory()), self.edition);
        KeyValues::Listed { list, edition, places: &self.numbers }
    }

    fn knows(&mut self, rows: Rows<'_>) -> bool {
        self.review();
        let knows = self.pause == 0 && self.look_up(rows).is_some();
        self.pause = self.pause.saturating_sub(rows.len());
        knows
    }

    fn start_afresh(&mut self, pause: usize) {
        (self.known, self.pause) = (Known::new(self.of_type()), pause);
        self.edition += 1;
    }

    /// Forgets all results, since the next scan may have another time zone or other parameters.
    pub fn forget(&mut self) {
        self.witnesses.iter_mut().for_each(Witness::forget);
        self.start_afresh(FIRST_ROWS);
    }

    /// Starts afresh when there is no more room. If the stretches don't pay, it first pauses for long
    /// enough that trying again costs little.
    fn review(&mut self) {
        let Known { rows, has_large_result, .. } = self.known;
        let (count, is_full) = (self.known.stretches.len(), self.known.stretches.len() > self.room);
        // If n rows in no order fall into N stretches, about n² / 2N fall into one that is known.
        let are_too_many = count > 512 && count * count > 4 * self.room * (rows - count);
        let is_in_vain = has_large_result || are_too_many || is_full && rows < 4 * count;
        if is_full || is_in_vain {
            self.start_afresh(if is_in_vain { 64 * rows } else { 0 });
        }
    }

    /// Sets the number of each row's result, unless one of those is too large to keep.
    fn look_up(&mut self, rows: Rows<'_>) -> Option<()> {
        let (column, memory) = (self.column.evaluate(rows, usize::MAX), rows.memory());
        let mut values = take(&mut self.values);
        values.clear();
        values.extend(column.integers().map(|(value, _)| value));
        let nulls = if column.has_null() { column.nulls().to_vec() } else { Vec::new() };
        if !nulls.is_empty() {
            // A NULL goes along as one of the other rows.
            let other = nulls.iter().position(|is_null| !is_null).map(|row| values[row]);
            values = other.map_or(Vec::new(), |other| {
                values
                    .iter()
                    .zip(&nulls)
                    .map(|(&it, &null)| if null { other } else { it })
                    .collect()
            });
        }
        self.known.rows += rows.len();
        self.numbers.clear();
        self.numbers.resize(rows.len(), 0);
        self.number(&values, memory)?;
        self.values = values;
        if !nulls.is_empty() {
            let of_null = self.known.of_null.or_else(|| self.compute(None, Vec::new(), memory))?;
            self.known.of_null = Some(of_null);
            self.numbers.iter_mut().zip(nulls).filter(|it| it.1).for_each(|it| *it.0 = of_null);
        }
        Some(())
    }

    fn number(&mut self, values: &[i64], memory: MemoryContext<'_>) -> Option<()> {
        let Some(&first) = values.first() else { return Some(()) };
        let (low, high) = values.iter().fold((first, first), |(a, b), &it| (a.min(it), b.max(it)));
        // Mostly the rows are of one stretch, which one of these shows.
        for end in [high, low] {
            if self.known.find(end).is_none() {
                self.learn(&[end], memory)?;
            }
        }
        let mut unknown = self.known.search(values, low..high, &mut self.numbers);
        if !unknown.is_empty() {
            unknown.sort_unstable();
            unknown.dedup();
            self.learn(&unknown, memory)?;
            let unknown = self.known.search(values, low..high, &mut self.numbers);
            return unknown.is_empty().then_some(());
        }
        Some(())
    }

    /// Puts some rising values, which no stretch has, into stretches.
    fn learn(&mut self, values: &[i64], memory: MemoryContext<'_>) -> Option<()> {
        let first = self.probe(values[0], memory);
        self.note(&first, memory)?;
        if let [_, between @ .., last] = values {
            let last = self.probe(*last, memory);
            self.bisect(&first, between, &last, memory)?;
            self.note(&last, memory)?;
        }
        self.known.file_fresh();
        Some(())
    }

    fn bisect(
        &mut self,
        low: &Probe,
        between: &[i64],
        high: &Probe,
        memory: MemoryContext,
    ) -> Option<()> {
        if between.is_empty() || low.testimony == high.testimony {
            return Some(());
        }
        let half = between.len() / 2;
        let middle = self.probe(between[half], memory);
        self.bisect(low, &between[..half], &middle, memory)?;
        self.note(&middle, memory)?;
        self.bisect(&middle, &between[half + 1..], high, memory)
    }

    fn probe(&mut self, value: i64, memory: MemoryContext<'_>) -> Probe {
        let (values, of_type) = ([value], self.column.of_type());
        let column = ColumnVector::of_integers(&values, &[false], of_type, memory);
        let mut testimony = Vec::with_capacity(WITNESS_BYTES * self.witnesses.len());
        // Both infinities can give NaN, with numbers between them. And near the ends of the calendar a
        // witness may fail, where a CASE keeps the query from evaluating it.
        let is_timestamp = [TIMESTAMPOID, TIMESTAMPTZOID].contains(&of_type.oid());
        let is_apart = is_infinite(value, of_type) || is_timestamp && !is_ordinary(value);
        let mut witnesses = self.witnesses.iter_mut();
        if is_apart || witnesses.any(|it| it.evaluate(column, memory, &mut testimony).is_none()) {
            testimony = value.to_le_bytes().into();
        }
        Probe { value, testimony }
    }

    /// Lengthens a stretch to take in a value, or begins one with it.
    fn note(&mut self, probe: &Probe, memory: MemoryContext<'_>) -> Option<()> {
        if !self.known.lengthen(probe) {
            let number = self.compute(Some(probe.value), probe.testimony.clone(), memory)?;
            self.known.fresh.push(Stretch { first: probe.value, last: probe.value, number });
        }
        Some(())
    }

    /// Evaluates the expression itself, and gives the number of its result.
    fn compute(
        &mut self,
        value: Option<i64>,
        testimony: Vec<u8>,
        memory: MemoryContext,
    ) -> Option<u32> {
        let (values, nulls) = ([value.unwrap_or(0)], [value.is_none()]);
        let column = ColumnVector::of_integers(&values, &nulls, self.column.of_type(), memory);
        let result = self.expression.evaluate_for(column, memory);
        if result.is_some_and(|it| it.size() > LARGEST_RESULT) {
            self.known.has_large_result = true;
            return None;
        }
        self.known.testimonies.push(testimony);
        Some(self.known.results.push(result))
    }
}

impl Known {
    fn new(of_type: Type) -> Self {
        Self {
            stretches: Vec::new(),
            fresh: Vec::new(),
            results: ValueList::new(of_type),
            testimonies: Vec::new(),
            of_null: None,
            rows: 0,
            has_large_result: false,
        }
    }

    /// The place of the first stretch that does not end before a value.
    fn place_of(&self, value: i64) -> usize {
        self.stretches.partition_point(|it| it.last < value)
    }

    fn find(&self, value: i64) -> Option<&Stretch> {
        self.stretches.get(self.place_of(value)).filter(|it| it.first <= value)
    }

    /// Sets the numbers of values whose lowest and highest are known, and returns those that are not.
    fn search(&self, values: &[i64], ends: Range<i64>, numbers: &mut [u32]) -> Vec<i64> {
        let stretches = &self.stretches[self.place_of(ends.start)..=self.place_of(ends.end)];
        if let [only] = stretches {
            numbers.fill(only.number);
            return Vec::new();
        }
        // All the rows take each step of a binary search together, so that none waits for another.
        numbers.fill(0);
        let mut len = stretches.len();
        while len > 1 {
            let half = len / 2;
            for (place, &value) in numbers.iter_mut().zip(values) {
                let later = *place + half as u32;
                *place =
                    select_unpredictable(stretches[later as usize].first <= value, later, *place);
            }
            len -= half;
        }
        let mut unknown = Vec::new();
        for (place, &value) in numbers.iter_mut().zip(values) {
            let stretch = stretches[*place as usize];
            *place = stretch.number;
            if value > stretch.last {
                unknown.push(value);
            }
        }
        unknown
    }

    /// Whether a value could join a stretch next to it.
    fn lengthen(&mut self, probe: &Probe) -> bool {
        let place = self.place_of(probe.value);
        let (before, after) = self.stretches.split_at_mut(place);
        let mut neighbours =
            [before.last_mut(), after.first_mut(), self.fresh.last_mut()].into_iter().flatten();
        let alike = neighbours.find(|it| self.testimonies[it.number as usize] == probe.testimony);
        let Some(stretch) = alike else { return false };
        (stretch.first, stretch.last) =
            (stretch.first.min(probe.value), stretch.last.max(probe.value));
        true
    }

    /// Merges the fresh stretches into the others, from the highest down.
    fn file_fresh(&mut self) {
        let mut end = self.stretches.len();
        self.stretches.extend(&self.fresh);
        while let Some(stretch) = self.fresh.pop() {
            let place = self.stretches[..end].partition_point(|it| it.first < stretch.first);
            self.stretches.copy_within(place..end, place + self.fresh.len() + 1);
            self.stretches[place + self.fresh.len()] = stretch;
            end = place;
        }
    }
}
