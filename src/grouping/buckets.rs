//! Remembering the results of an expression of one timestamp or date, which is slow to evaluate
//! and has few values.
//!
//! A cell is no longer than the expression's unit, so while clocks run steadily it touches at most
//! two units, one at each end. If the expression has one value at both ends, it has it throughout.
//! A cell in which clocks change is never trusted: going back across midnight, they can visit a day
//! that is at neither end. A date is a cell of its own, and needs no such proof.

use std::mem::take;

use pg::backend::memory::hash_memory_limit;
use pg::builtin::DATEOID;
use pg::executor::{Expression, Setup};
use pg::fmgr::local_time;
use pg::heap::{Column, Rows};
use pg::nodes::{Expr, Form};
use pg::{Type, Value};

use super::exprs::Traits;
use super::time_unit::{Clock, TimeUnit};

/// About 3,000 years. Further from 2000, the end of a cell might be out of range where a row is not.
const FURTHEST: u64 = 100_000_000_000_000_000;

pub struct Buckets<'m> {
    expression: Expression<'m>,
    input: Expression<'m>,
    input_type: Type,
    /// `None` for a date.
    unit: Option<TimeUnit<'m>>,
    /// Each cell has one place, which it shares with others. The length is a power of two.
    cells: Vec<Cell>,
    longest: usize,
    evictions: usize,
    numbers: Vec<i64>,
    nulls: Vec<bool>,
}

#[derive(Clone, Copy)]
struct Cell {
    number: i64,
    value: Known,
}

#[derive(Clone, Copy)]
enum Known {
    Nothing,
    /// It has had one row. A proof waits for a second, which scattered rows may never bring.
    SeenOnce,
    Throughout(i64),
    Varies,
}

impl<'m> Buckets<'m> {
    pub fn new(setup: &Setup<'_, 'm>, expr: Expr<'m>) -> Option<Self> {
        let unit = TimeUnit::of(expr);
        let [column] = expr.columns()[..] else { return None };
        let is_of_date = column.of_type().oid() == DATEOID
            && !matches!(expr.form(), Form::Column(_))
            && !expr.is_volatile();
        ((unit.is_some() || is_of_date) && expr.of_type().is_by_value()).then(|| Self {
            expression: setup.expression(expr, false),
            input: setup.expression(column, false),
            input_type: column.of_type(),
            unit,
            cells: Vec::new(),
            // That is nearly two years of quarters of an hour.
            longest: (hash_memory_limit() / 16 / size_of::<Cell>()).min(1 << 16),
            evictions: 0,
            numbers: Vec::new(),
            nulls: Vec::new(),
        })
    }

    pub fn expression(&self) -> &Expression<'m> {
        &self.expression
    }

    pub fn evaluate<'a>(&'a mut self, rows: Rows<'a>) -> Column<'a> {
        if self.evictions >= self.cells.len() {
            let len = if self.cells.len() * 4 <= self.longest {
                self.cells.len() * 4
            } else {
                self.cells.len()
            };
            self.cells.resize(len.max(64), Cell { number: 0, value: Known::Nothing });
            self.evictions = 0;
        }
        let (mut numbers, mut nulls) = (take(&mut self.numbers), take(&mut self.nulls));
        numbers.clear();
        nulls.clear();
        let input = self.input.evaluate(rows, usize::MAX);
        numbers.extend(input.integers().map(|(time, _)| time));
        nulls.extend(input.nulls());

        let (width, mut row) = (self.unit.map_or(1, |unit| unit.cell), 0);
        while let Some(time) = numbers.get(row).copied() {
            let number = time.div_euclid(width);
            let known = if nulls[row] { None } else { self.look_up(rows, number) };
            let result = match known {
                Some(_) => known,
                // Every function that `TimeUnit` knows is strict.
                None if nulls[row] && self.unit.is_some() => None,
                None => self.compute(rows, (!nulls[row]).then_some(time)),
            };
            (numbers[row], nulls[row]) = (result.unwrap_or(0), result.is_none());
            row += 1;
            // Rows mostly come in order of time, so the next are likely to be in the same cell.
            let Some(value) = known else { continue };
            let start = number * width;
            for (time, &is_null) in numbers[row..].iter_mut().zip(&nulls[row..]) {
                if is_null || time.wrapping_sub(start) as u64 >= width as u64 {
                    break;
                }
                (*time, row) = (value, row + 1);
            }
        }
        (self.numbers, self.nulls) = (numbers, nulls);
        Column::of_integers(&self.numbers, &self.nulls, self.expression.of_type(), rows.memory())
    }

    /// The value throughout a cell, if it is known to have one.
    #[inline]
    fn look_up(&mut self, rows: Rows<'_>, number: i64) -> Option<i64> {
        let place = number as usize & (self.cells.len() - 1);
        let cell = self.cells[place];
        let value = match cell.value {
            Known::Throughout(value) if cell.number == number => return Some(value),
            Known::Varies if cell.number == number => return None,
            Known::SeenOnce if cell.number == number => self.prove(rows, number),
            _ => {
                self.evictions += 1;
                Known::SeenOnce
            }
        };
        self.cells[place] = Cell { number, value };
        if let Known::Throughout(value) = value { Some(value) } else { None }
    }

    #[cold]
    fn prove(&mut self, rows: Rows<'_>, number: i64) -> Known {
        let Some(TimeUnit { cell, clock, .. }) = self.unit else {
            return self.compute(rows, Some(number)).map_or(Known::Varies, Known::Throughout);
        };
        if number.unsigned_abs() > FURTHEST / cell as u64 {
            return Known::Varies;
        }
        let (first, last) = (number * cell, number * cell + cell - 1);
        let is_steady = match clock {
            Clock::Steady => true,
            Clock::Zone(zone) => local_time(last, zone) - local_time(first, zone) == last - first,
        };
        match [first, last].map(|end| self.compute(rows, Some(end))) {
            [Some(first), Some(last)] if is_steady && first == last => Known::Throughout(first),
            _ => Known::Varies,
        }
    }

    fn compute(&mut self, rows: Rows<'_>, time: Option<i64>) -> Option<i64> {
        let (times, nulls) = ([time.unwrap_or(0)], [time.is_none()]);
        let input = Column::of_integers(&times, &nulls, self.input_type, rows.memory());
        self.expression.evaluate_for(input, rows.memory()).map(Value::integer)
    }

    /// Forgets all results, since the next scan may have another time zone or other parameters.
    pub fn forget(&mut self) {
        self.cells = Vec::new();
    }
}
