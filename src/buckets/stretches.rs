//! Caching a bucket's result for each stretch of its column.
//!
//! The bucket is evaluated only for values that rows really have, since another value might raise an error that
//! the query never would. Rows in order of time cost one evaluation for each batch. In any other order, a
//! stretch of n rows costs about 2 ln n, which is how often a row is the lowest or the highest so far.

use std::hint::select_unpredictable;
use std::mem::take;
use std::ops::Range;

use pg::backend::memory::hash_memory_limit;
use pg::executor::{BatchExpr, ExprSetup};
use pg::heap::{ColumnVector, Rows, ValueList};
use pg::nodes::Expr;
use pg::{MemoryContext, Type};

use super::Bucket;
use super::key_values::KeyValues;
use super::witness::{self, Witness};

/// This many rows are evaluated without the cache at first, since a statement may have no more.
const FIRST_ROWS: usize = 16;
/// With more stretches than this, keeping them sorted would take longer than evaluating each row.
const MOST_STRETCHES: usize = 1 << 14;
/// The bytes that a stretch usually takes, and the bytes that each witness adds.
const STRETCH_BYTES: usize = 112;
const WITNESS_BYTES: usize = 16;
/// The size in bytes of the largest result that is cached.
const LARGEST_RESULT: usize = 256;

/// Evaluates a bucket for batches of rows, through a cache of its result for each stretch.
pub struct Stretches<'m> {
    column: BatchExpr<'m>,
    expression: BatchExpr<'m>,
    witnesses: Vec<Witness<BatchExpr<'m>>>,
    cache: StretchCache,
    /// How many times the cache has been emptied.
    edition: u64,
    /// How many stretches the cache may hold before it is emptied.
    capacity: usize,
    /// How many more rows are to be evaluated without the cache.
    bypass_rows: usize,
    /// For each row of the current batch, the column's value and the number of the row's result.
    values: Vec<i64>,
    numbers: Vec<u32>,
}

/// The stretches that have been found since the cache was last emptied.
struct StretchCache {
    /// Sorted in ascending order. No two stretches overlap.
    stretches: Vec<Stretch>,
    /// The stretches that the current batch has started, also sorted. They are yet to be merged into `stretches`.
    fresh: Vec<Stretch>,
    /// The bucket's result and the witnesses' values for each stretch, indexed by the stretch's number.
    results: ValueList,
    witnessed: Vec<Vec<u8>>,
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

/// A value of the column, and the witnesses' values there, encoded as bytes.
struct Probe {
    value: i64,
    witness_values: Vec<u8>,
}

impl<'m> Stretches<'m> {
    pub fn new(setup: &ExprSetup<'m>, expr: Expr<'m>, bucket: Bucket<'m>) -> Self {
        // Any key, aggregate or qual may have a bucket, so with more than four of those, each gets less memory.
        let sharers = setup.keys.len() + setup.aggregates().len() + setup.quals.len();
        let memory = hash_memory_limit() / 16 / sharers.div_ceil(4).max(1);
        let stretch_bytes = STRETCH_BYTES + WITNESS_BYTES * bucket.witnesses.len();
        Self {
            column: setup.expression(bucket.column, false),
            expression: setup.expression(expr, false),
            witnesses: bucket.witnesses.into_iter().map(|it| it.prepare(setup)).collect(),
            cache: StretchCache::new(expr.of_type()),
            edition: 0,
            capacity: (memory / stretch_bytes).min(MOST_STRETCHES),
            bypass_rows: FIRST_ROWS,
            values: Vec::new(),
            numbers: Vec::new(),
        }
    }

    pub fn of_type(&self) -> Type {
        self.expression.of_type()
    }

    /// Returns the bucket's value in each row, like [`BatchExpr::evaluate`], but from the cache if possible.
    pub fn evaluate<'a>(&'a mut self, rows: Rows<'a>, budget: usize) -> ColumnVector<'a> {
        match self.try_cache(rows) {
            true => self.cache.results.gather(&self.numbers, rows.memory()),
            false => self.expression.evaluate(rows, budget),
        }
    }

    /// Evaluates the bucket as a grouping key. Each row gets the index of a cached result, rather than a copy.
    pub fn evaluate_key<'a>(&'a mut self, rows: Rows<'a>, budget: usize) -> KeyValues<'a> {
        if !self.try_cache(rows) {
            return KeyValues::Plain(self.expression.evaluate(rows, budget).within_budget(budget));
        }
        let (list, edition) = (self.cache.results.column(rows.memory()), self.edition);
        KeyValues::Listed { list, edition, indexes: &self.numbers }
    }

    /// Looks up the number of each row's result. Returns false if the rows must be evaluated without the cache.
    fn try_cache(&mut self, rows: Rows<'_>) -> bool {
        self.reset_if_needed();
        let is_cached = self.bypass_rows == 0 && self.look_up(rows).is_some();
        self.bypass_rows = self.bypass_rows.saturating_sub(rows.len());
        is_cached
    }

    fn reset(&mut self, bypass_rows: usize) {
        (self.cache, self.bypass_rows) = (StretchCache::new(self.of_type()), bypass_rows);
        self.edition += 1;
    }

    /// Empties the cache, since the next scan may have another time zone or other parameters.
    pub fn forget(&mut self) {
        self.witnesses.iter_mut().for_each(Witness::forget);
        self.reset(FIRST_ROWS);
    }

    /// Empties the cache if it is full or is not saving work. If it is not saving work, it is also bypassed for
    /// so many rows that trying it again costs little.
    fn reset_if_needed(&mut self) {
        let StretchCache { rows, has_large_result, .. } = self.cache;
        let (count, is_full) =
            (self.cache.stretches.len(), self.cache.stretches.len() > self.capacity);
        // If n rows in random order fall into N stretches, about n² / 2N of them fall into a cached stretch.
        let are_too_many = count > 512 && count * count > 4 * self.capacity * (rows - count);
        let is_in_vain = has_large_result || are_too_many || is_full && rows < 4 * count;
        if is_full || is_in_vain {
            self.reset(if is_in_vain { 64 * rows } else { 0 });
        }
    }

    /// Sets `numbers` to the number of each row's result. Returns `None` if a result is too large to cache.
    fn look_up(&mut self, rows: Rows<'_>) -> Option<()> {
        let (column, memory) = (self.column.evaluate(rows, usize::MAX), rows.memory());
        let mut values = take(&mut self.values);
        values.clear();
        values.extend(column.integers().map(|(value, _)| value));
        let nulls = if column.has_null() { column.nulls().to_vec() } else { Vec::new() };
        if !nulls.is_empty() {
            // Each NULL is replaced by another row's value for the search, and gets its own result afterwards.
            let other = nulls.iter().position(|is_null| !is_null).map(|row| values[row]);
            values = other.map_or(Vec::new(), |other| {
                values
                    .iter()
                    .zip(&nulls)
                    .map(|(&it, &null)| if null { other } else { it })
                    .collect()
            });
        }
        self.cache.rows += rows.len();
        self.numbers.clear();
        self.numbers.resize(rows.len(), 0);
        self.number(&values, memory)?;
        self.values = values;
        if !nulls.is_empty() {
            let of_null = self.cache.of_null.or_else(|| self.compute(None, Vec::new(), memory))?;
            self.cache.of_null = Some(of_null);
            self.numbers.iter_mut().zip(nulls).filter(|it| it.1).for_each(|it| *it.0 = of_null);
        }
        Some(())
    }

    fn number(&mut self, values: &[i64], memory: MemoryContext<'_>) -> Option<()> {
        let Some(&first) = values.first() else { return Some(()) };
        let (low, high) = values.iter().fold((first, first), |(a, b), &it| (a.min(it), b.max(it)));
        // Usually all the rows are in one stretch, which the highest and the lowest value are enough to show.
        for end in [high, low] {
            if self.cache.find(end).is_none() {
                self.cover(&[end], memory)?;
            }
        }
        let mut unknown = self.cache.search(values, low..high, &mut self.numbers);
        if !unknown.is_empty() {
            unknown.sort_unstable();
            unknown.dedup();
            self.cover(&unknown, memory)?;
            let unknown = self.cache.search(values, low..high, &mut self.numbers);
            return unknown.is_empty().then_some(());
        }
        Some(())
    }

    /// Extends or starts stretches to cover some values, which must be sorted and in no stretch yet.
    fn cover(&mut self, values: &[i64], memory: MemoryContext<'_>) -> Option<()> {
        let first = self.probe(values[0], memory);
        self.record(&first, memory)?;
        if let [_, between @ .., last] = values {
            let last = self.probe(*last, memory);
            self.bisect(&first, between, &last, memory)?;
            self.record(&last, memory)?;
        }
        self.cache.merge_fresh();
        Some(())
    }

    fn bisect(
        &mut self,
        low: &Probe,
        between: &[i64],
        high: &Probe,
        memory: MemoryContext,
    ) -> Option<()> {
        if between.is_empty() || low.witness_values == high.witness_values {
            return Some(());
        }
        let half = between.len() / 2;
        let middle = self.probe(between[half], memory);
        self.bisect(low, &between[..half], &middle, memory)?;
        self.record(&middle, memory)?;
        self.bisect(&middle, &between[half + 1..], high, memory)
    }

    fn probe(&mut self, value: i64, memory: MemoryContext<'_>) -> Probe {
        // A value at which the witnesses prove nothing gets a stretch of its own.
        let witnessed =
            witness::evaluate_all(&mut self.witnesses, value, self.column.of_type(), memory);
        Probe { value, witness_values: witnessed.unwrap_or_else(|| value.to_le_bytes().into()) }
    }

    /// Extends a neighbouring stretch to cover the probe's value, or else starts a new stretch there.
    fn record(&mut self, probe: &Probe, memory: MemoryContext<'_>) -> Option<()> {
        if !self.cache.try_extend(probe) {
            let number = self.compute(Some(probe.value), probe.witness_values.clone(), memory)?;
            self.cache.fresh.push(Stretch { first: probe.value, last: probe.value, number });
        }
        Some(())
    }

    /// Evaluates the bucket itself for one value of the column, caches the result and returns its number.
    /// Returns `None` if the result is too large to cache.
    fn compute(
        &mut self,
        value: Option<i64>,
        witness_values: Vec<u8>,
        memory: MemoryContext,
    ) -> Option<u32> {
        let (values, nulls) = ([value.unwrap_or(0)], [value.is_none()]);
        let column = ColumnVector::of_integers(&values, &nulls, self.column.of_type(), memory);
        let result = self.expression.evaluate_for(column, memory);
        if result.is_some_and(|it| it.size() > LARGEST_RESULT) {
            self.cache.has_large_result = true;
            return None;
        }
        self.cache.witnessed.push(witness_values);
        Some(self.cache.results.push(result))
    }
}

impl StretchCache {
    fn new(of_type: Type) -> Self {
        Self {
            stretches: Vec::new(),
            fresh: Vec::new(),
            results: ValueList::new(of_type),
            witnessed: Vec::new(),
            of_null: None,
            rows: 0,
            has_large_result: false,
        }
    }

    /// Returns the index of the first stretch that does not end before a value.
    fn index_of(&self, value: i64) -> usize {
        self.stretches.partition_point(|it| it.last < value)
    }

    fn find(&self, value: i64) -> Option<&Stretch> {
        self.stretches.get(self.index_of(value)).filter(|it| it.first <= value)
    }

    /// Sets the number of each value's stretch, and returns the values that are in no stretch. `ends` runs from
    /// the lowest value to the highest, and both of those must be in stretches.
    fn search(&self, values: &[i64], ends: Range<i64>, numbers: &mut [u32]) -> Vec<i64> {
        let stretches = &self.stretches[self.index_of(ends.start)..=self.index_of(ends.end)];
        if let [only] = stretches {
            numbers.fill(only.number);
            return Vec::new();
        }
        // All the rows take each step of a binary search together, so that the processor can overlap their loads.
        numbers.fill(0);
        let mut len = stretches.len();
        while len > 1 {
            let half = len / 2;
            for (index, &value) in numbers.iter_mut().zip(values) {
                let later = *index + half as u32;
                *index =
                    select_unpredictable(stretches[later as usize].first <= value, later, *index);
            }
            len -= half;
        }
        let mut unknown = Vec::new();
        for (index, &value) in numbers.iter_mut().zip(values) {
            let stretch = stretches[*index as usize];
            *index = stretch.number;
            if value > stretch.last {
                unknown.push(value);
            }
        }
        unknown
    }

    /// Extends a neighbouring stretch to the probe's value if their witnesses agree, and returns whether it did.
    fn try_extend(&mut self, probe: &Probe) -> bool {
        let index = self.index_of(probe.value);
        let (before, after) = self.stretches.split_at_mut(index);
        let mut neighbours =
            [before.last_mut(), after.first_mut(), self.fresh.last_mut()].into_iter().flatten();
        let alike =
            neighbours.find(|it| self.witnessed[it.number as usize] == probe.witness_values);
        let Some(stretch) = alike else { return false };
        (stretch.first, stretch.last) =
            (stretch.first.min(probe.value), stretch.last.max(probe.value));
        true
    }

    /// Merges `fresh` into `stretches`, from the highest down.
    fn merge_fresh(&mut self) {
        let mut end = self.stretches.len();
        self.stretches.extend(&self.fresh);
        while let Some(stretch) = self.fresh.pop() {
            let index = self.stretches[..end].partition_point(|it| it.first < stretch.first);
            self.stretches.copy_within(index..end, index + self.fresh.len() + 1);
            self.stretches[index + self.fresh.len()] = stretch;
            end = index;
        }
    }
}
