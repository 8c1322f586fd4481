//! Making the partial state of `count`, `sum` or `avg` from a total and a count of values.

use pgrx::pg_sys::{self, Datum, FLOAT4OID, FLOAT8OID, INT8OID, NUMERICOID, Oid};

use super::OutputRow;
use crate::fmgr::List;
use crate::nodes::Aggref;
use crate::{Type, Value};

/// The form in which a Partial Aggregate outputs the state of a built-in `count`, `sum` or `avg`.
#[derive(Clone, Copy)]
pub enum SumState {
    /// The total as a `bigint`.
    Bigint,
    /// The total, in its own type.
    Total,
    /// The count and the total, as an array of `bigint`s (`Int8TransTypeData`).
    Integers,
    /// The count, the total and a sum of squares that `avg` ignores, as an array of `float8`s.
    Floats,
    /// The output of `int8_avg_serialize`.
    SerializedBigint,
    /// The output of `numeric_avg_serialize`.
    SerializedNumeric,
}

/// The signs by which `numeric_send` shows a NaN, and a positive and a negative infinity.
const SPECIAL_SIGNS: [u16; 3] = [0xC000, 0xD000, 0xF000];

impl SumState {
    /// Returns the form for a planned call of one of those aggregates, or `None` if we can't make it.
    pub fn of(aggregate: Aggref<'_>) -> Option<Self> {
        let argument = aggregate.arguments().first().map(|it| it.of_type().oid());
        Some(match (aggregate.raw().aggtranstype, argument) {
            (INT8OID, _) => Self::Bigint,
            (pg_sys::INT8ARRAYOID, _) => Self::Integers,
            (pg_sys::FLOAT8ARRAYOID, _) => Self::Floats,
            (pg_sys::INTERNALOID, Some(INT8OID)) => Self::SerializedBigint,
            (pg_sys::INTERNALOID, Some(NUMERICOID)) => Self::SerializedNumeric,
            (FLOAT4OID | FLOAT8OID | pg_sys::MONEYOID | pg_sys::INTERVALOID, _) => Self::Total,
            _ => return None,
        })
    }

    /// Appends the state to a row. A total of integers and the count must be `numeric`s, as sums of `bigint`s are.
    /// They are NULL if there was no value.
    pub fn write(
        self,
        total: Option<Value<'_>>,
        count: Option<Value<'_>>,
        row: &mut OutputRow<'_>,
    ) {
        let Some((total, count)) = total.zip(count.map(bigint)) else {
            return row.push(&None::<bool>);
        };
        match self {
            Self::Bigint => row.push(&bigint(total)),
            Self::Total => row.push(&total),
            Self::Integers => row.push(&List(vec![count, bigint(total)])),
            Self::Floats => row.push(&List(vec![count as f64, total.get(), 0.0])),
            Self::SerializedBigint | Self::SerializedNumeric => {
                row.push(&self.serialize(total, count))
            }
        }
    }

    fn serialize(self, total: Value<'_>, count: i64) -> Vec<u8> {
        // `numeric_send` gives the number of digits, the weight, the sign and the scale, and then the digits.
        let sent = call(pg_sys::F_NUMERIC_SEND, total, pg_sys::BYTEAOID).bytes();
        let field = |index: usize| u16::from_be_bytes([sent[2 * index], sent[2 * index + 1]]);
        let specials = SPECIAL_SIGNS.map(|sign| if field(2) == sign { count } else { 0 });
        let finite = count - specials.iter().sum::<i64>();
        let header = [field(0).into(), (field(1) as i16).into(), field(2).into(), field(3).into()];
        let header: [i32; 4] = if finite == count { header } else { [0; 4] };

        let mut bytes = finite.to_be_bytes().to_vec();
        bytes.extend(header.map(i32::to_be_bytes).as_flattened());
        bytes.extend(&sent[8..]);
        if let Self::SerializedNumeric = self {
            // These are `maxScale`, `maxScaleCount`, and the counts of the special values.
            bytes.extend(header[3].to_be_bytes());
            bytes.extend(finite.to_be_bytes());
            bytes.extend(specials.map(i64::to_be_bytes).as_flattened());
        }
        bytes
    }
}

fn bigint(number: Value<'_>) -> i64 {
    call(pg_sys::F_INT8_NUMERIC, number, INT8OID).integer()
}

/// Calls a built-in function of one `numeric`, whose result has this type.
fn call(function: u32, number: Value<'_>, result: Oid) -> Value<'_> {
    assert!(number.of_type().oid() == NUMERICOID);
    // SAFETY: our callers name strict functions that take a numeric, and never return NULL.
    unsafe {
        let datum: Datum = number
            .memory
            .run(|| pg!(OidFunctionCall1Coll(function.into(), Oid::INVALID, number.datum)));
        Value::new(datum, Type::of(result), number.memory)
    }
}
