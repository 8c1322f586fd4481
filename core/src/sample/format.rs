//! The stored form of a sample, which `docs/format.md` specifies. Numbers are little-endian.

use super::{Column, Label, MAX_CELL_BYTES, MAX_VALUES, Sample, Value};
use crate::Error;
use crate::error::ensure;

const VERSION: u8 = 1;

/// The most bytes in the stored form of a sample that [`super::Reservoir`] makes.
pub const MAX_BYTES: usize = 999_000;

/// The lowest π that a value may have. With this limit and `MOST_ROWS`, which no real table nears, the number
/// of rows that a value stands for fits an `f32`.
pub(super) const LEAST_PROBABILITY: f32 = 1e-9;
const MOST_ROWS: u64 = 1 << 48;

/// Returns the size in bytes of each code of a column whose dictionary has `cells` entries.
fn code_len(cells: usize) -> usize {
    if cells + usize::from(Column::FIRST) <= 256 { 1 } else { 2 }
}

impl Column {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.label.number.to_le_bytes());
        out.extend(self.label.type_id.to_le_bytes());
        out.extend((self.dictionary.len() as u16).to_le_bytes());
        for cell in &self.dictionary {
            out.push(cell.len() as u8);
            out.extend(cell);
        }
        let len = code_len(self.dictionary.len());
        self.codes.iter().for_each(|code| out.extend(&code.to_le_bytes()[..len]));
    }

    /// Returns the column's part of a sample's stored form.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(&mut out);
        out
    }

    pub(super) fn stored_len(&self) -> usize {
        self.to_bytes().len()
    }

    fn read(input: &mut &[u8], rows: usize) -> Result<Self, Error> {
        let StoredColumn { label, dictionary, codes } = StoredColumn::read(input, rows)?;
        Ok(Self { label, dictionary: dictionary.into_iter().map(Box::from).collect(), codes })
    }
}

/// A [`Column`] whose cells are borrowed from the stored bytes.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredColumn<'a> {
    /// The column's attribute number and type.
    pub label: Label,
    /// The distinct cells. Code [`Column::FIRST`] stands for the first, and so on.
    pub dictionary: Vec<&'a [u8]>,
    /// A code for each sampled row, as in [`Column::codes`].
    pub codes: Vec<u16>,
}

impl<'a> StoredColumn<'a> {
    /// Decodes and checks the column whose attribute number is `number`. `bytes` holds the stored columns of a
    /// sample of `rows` rows.
    pub fn find(mut bytes: &'a [u8], rows: u16, number: i16) -> Result<Self, Error> {
        loop {
            let column = Self::read(&mut bytes, rows.into())?;
            if column.label.number == number {
                return Ok(column);
            }
        }
    }

    fn read(input: &mut &'a [u8], rows: usize) -> Result<Self, Error> {
        let label = Label {
            number: i16::from_le_bytes(array(input)?),
            type_id: u32::from_le_bytes(array(input)?),
        };
        let cells = u16::from_le_bytes(array(input)?);
        let mut dictionary = Vec::with_capacity(input.len().min(cells.into()));
        for _ in 0..cells {
            let [len] = array(input)?;
            ensure(usize::from(len) <= MAX_CELL_BYTES, "a sampled cell is too wide")?;
            dictionary.push(take(input, len.into())?);
        }
        let len = code_len(dictionary.len());
        let bytes = take(input, rows * len)?;
        let codes: Vec<u16> = match len {
            1 => bytes.iter().map(|&code| code.into()).collect(),
            _ => bytes.as_chunks().0.iter().map(|&code| u16::from_le_bytes(code)).collect(),
        };
        let highest = usize::from(codes.iter().copied().max().unwrap_or(0));
        ensure(
            highest < dictionary.len() + usize::from(Column::FIRST),
            "a sampled code has no cell",
        )?;
        Ok(Self { label, dictionary, codes })
    }
}

impl Sample {
    /// Returns the stored form.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = self.values_to_bytes();
        self.columns.iter().for_each(|column| column.write(&mut out));
        out
    }

    /// Returns the stored form without the columns, which is itself a valid sample. A caller that stores each
    /// column separately need decode only the columns that it uses.
    pub fn values_to_bytes(&self) -> Vec<u8> {
        let mut out = vec![VERSION];
        out.extend((self.values.len() as u16).to_le_bytes());
        for value in &self.values {
            out.extend(value.slot.to_le_bytes());
            out.extend(value.hash.to_le_bytes());
            out.extend(value.probability.to_le_bytes());
            out.extend(value.rows.to_le_bytes());
            out.extend(value.kept.to_le_bytes());
        }
        out
    }

    /// Decodes and checks a stored sample.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let (mut sample, mut rest) = Self::values_from_bytes(bytes)?;
        let rows = sample.rows();
        while !rest.is_empty() {
            sample.columns.push(Column::read(&mut rest, rows)?);
        }
        Ok(sample)
    }

    /// Decodes and checks only the values. Returns a sample without columns, and the remaining bytes for
    /// [`StoredColumn::find`].
    pub fn values_from_bytes(mut bytes: &[u8]) -> Result<(Self, &[u8]), Error> {
        let input = &mut bytes;
        let [version] = array(input)?;
        if version != VERSION {
            return Err(Error::Version(version));
        }
        let count = u16::from_le_bytes(array(input)?);
        let mut values = Vec::with_capacity(usize::from(count).min(MAX_VALUES + 1));
        for _ in 0..count {
            values.push(read_value(input)?);
        }
        ensure(values.is_sorted_by(|a, b| a.slot < b.slot), "sampled values are out of order")?;
        let sample = Self { values, columns: Vec::new() };
        ensure(sample.rows() <= u16::MAX.into(), "a sample has too many rows")?;
        Ok((sample, bytes))
    }
}

fn read_value(input: &mut &[u8]) -> Result<Value, Error> {
    let value = Value {
        slot: u16::from_le_bytes(array(input)?),
        hash: u64::from_le_bytes(array(input)?),
        probability: f32::from_le_bytes(array(input)?),
        rows: u64::from_le_bytes(array(input)?),
        kept: u16::from_le_bytes(array(input)?),
    };
    ensure(usize::from(value.slot) <= MAX_VALUES, "a sampled value's slot is out of range")?;
    ensure(
        (LEAST_PROBABILITY..=1.0).contains(&value.probability),
        "a probability is out of range",
    )?;
    ensure(
        value.rows <= MOST_ROWS && (1..=value.rows).contains(&value.kept.into()),
        "a value's sampled rows are out of range",
    )?;
    Ok(value)
}

fn take<'a>(input: &mut &'a [u8], len: usize) -> Result<&'a [u8], Error> {
    input.split_off(..len).ok_or(Error::Truncated)
}

fn array<const N: usize>(input: &mut &[u8]) -> Result<[u8; N], Error> {
    take(input, N).map(|bytes| bytes.try_into().expect("there are N bytes"))
}
