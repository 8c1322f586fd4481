//! Samples in memory.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use foldhash::HashMap;
use hyperbit_core::join::{UNSAMPLED, Weights};
use hyperbit_core::sample::{self, NULL_SLOT, Sample, Slot, StoredColumn};
use pg::backend::error::try_in_subtransaction;
use pg::backend::memory;
use pg::catalog::{ColumnId, Table};
use pg::heap::{Dictionary, GatheredColumn};
use pg::{MemoryContext, Oid, Type};

use super::cells;
use crate::error::Result;
use crate::hashing::BatchHasher;
use crate::statistics::overlap::mcv_frequencies;
use crate::statistics::store::catalog::InternalTables;
use crate::statistics::store::samples::{self, SampleHeader};
use crate::statistics::store::{computed, keys};

/// A sample in a backend's memory, with the columns and slots that earlier queries have needed.
pub struct LoadedSample {
    pub header: Rc<SampleHeader>,
    internal: InternalTables,
    sample: Sample,
    /// The encoded columns, if the sample was stored whole rather than in pieces.
    undecoded: Vec<u8>,
    pub weights: Rc<Weights>,
    /// One entry for each of the header's columns, decoded when it is first needed.
    columns: Vec<OnceCell<Option<DecodedColumn>>>,
    /// Caches the results of [`Self::slots_in`], keyed by the other sample's choice and key columns.
    slots: RefCell<HashMap<(Oid, Vec<i16>), Slots>>,
    /// The bytes taken by `undecoded`, `columns` and `slots`.
    added_bytes: Cell<usize>,
}

struct DecodedColumn {
    codes: Vec<u16>,
    dictionary: Dictionary,
    has_wide: bool,
}

impl DecodedColumn {
    fn bytes(&self) -> usize {
        size_of_val(&self.codes[..]) + self.dictionary.bytes()
    }
}

type Slots = Rc<[Slot]>;

/// One column of the sampled rows.
#[derive(Clone, Copy)]
pub struct SampledColumn<'a> {
    /// For each row, the index of its value in the dictionary.
    pub codes: &'a [u16],
    pub dictionary: &'a Dictionary,
    /// Whether any of the column's values was too wide to be stored.
    pub has_wide: bool,
    /// The bytes of memory that the column takes.
    pub bytes: usize,
}

impl<'a> SampledColumn<'a> {
    pub fn is_wide(self, row: usize) -> bool {
        self.codes[row] == sample::Column::WIDE
    }

    /// Returns the column's values in the given rows.
    pub fn values(
        self,
        rows: impl Iterator<Item = usize>,
        memory: MemoryContext<'a>,
    ) -> GatheredColumn<'a> {
        GatheredColumn::new(self.dictionary.column(memory), rows.map(|row| self.codes[row].into()))
    }
}

impl LoadedSample {
    pub fn load(internal: InternalTables, header: &Rc<SampleHeader>) -> Option<Self> {
        let (sample, undecoded) = samples::load(internal, header)?;
        Some(Self {
            header: header.clone(),
            internal,
            weights: Rc::new(Weights::of(&sample)),
            sample,
            columns: header.columns.iter().map(|_| OnceCell::new()).collect(),
            slots: RefCell::default(),
            added_bytes: Cell::new(undecoded.len()),
            undecoded,
        })
    }

    /// Returns the bytes taken by the key values and their weights, which every use of the sample needs.
    pub fn value_bytes(&self) -> usize {
        self.weights.bytes() + size_of_val(self.sample.values())
    }

    /// Returns all the bytes that the sample takes now, including the columns decoded so far.
    pub fn bytes(&self) -> usize {
        self.value_bytes() + self.added_bytes.get()
    }

    pub fn rows(&self) -> usize {
        self.header.sampled_rows as usize
    }

    /// Returns a column by attribute number, unless it wasn't sampled or its type has changed. The result can
    /// be kept, because any change to the table's definition evicts the sample from the cache.
    pub fn column(&self, attnum: i16) -> Option<SampledColumn<'_>> {
        let entry = &self.columns[self.header.columns.iter().position(|&it| it == attnum)?];
        if entry.get().is_none() {
            // If the column can't be read now, as during a REINDEX, a later query tries again.
            let read = |_: MemoryContext| samples::load_column(self.internal, &self.header, attnum);
            let decoded = match &self.undecoded[..] {
                [] => self.decode(&memory::scratch(read)?, attnum),
                columns => self.decode(columns, attnum),
            };
            self.added_bytes
                .update(|bytes| bytes + decoded.as_ref().map_or(0, DecodedColumn::bytes));
            entry.get_or_init(|| decoded);
        }
        let decoded @ DecodedColumn { codes, dictionary, has_wide } = entry.get()?.as_ref()?;
        Some(SampledColumn { codes, dictionary, has_wide: *has_wide, bytes: decoded.bytes() })
    }

    fn decode(&self, stored: &[u8], attnum: i16) -> Option<DecodedColumn> {
        let column = StoredColumn::find(stored, self.rows().try_into().ok()?, attnum).ok()?;
        let type_oid = Table::get(self.header.key.table)?.column(attnum)?.type_oid;
        if type_oid.to_u32() != column.label.type_id {
            return None;
        }
        Some(DecodedColumn {
            dictionary: cells::dictionary(&column, Type::of(type_oid))?,
            has_wide: column.codes.contains(&sample::Column::WIDE),
            codes: column.codes,
        })
    }

    /// Whether the key has an MCV that is much more frequent than the sample shows, by an amount that the
    /// changed rows (the fraction `drift`) could explain. A few rows with one key can then outweigh all the
    /// rest of a join, and PostgreSQL's estimate is the better one.
    pub fn lacks_an_mcv(&self, inherited: bool, drift: f64) -> bool {
        /// A value with a lower frequency than this may not have been sampled, nor counted well by ANALYZE.
        const RARE: f64 = 0.002;
        let (table, &[attnum]) = (self.header.key.table, &self.header.key.columns[..]) else {
            return false;
        };
        if computed::is_computed(attnum) {
            return false;
        }
        let Ok(mut unexplained) = mcv_frequencies(ColumnId { table, attnum, inherited }) else {
            return false;
        };
        let rows = self.header.rows as f64;
        for value in self.sample.values().iter().filter(|it| it.rows as f64 > RARE / 2.0 * rows) {
            unexplained
                .entry(value.hash)
                .and_modify(|share| *share -= 1.3 * value.rows as f64 / rows);
        }
        unexplained.values().any(|&share| RARE < share && share < 2.0 * drift)
    }

    /// Returns, for each row of this sample, the slot that its value of `other`'s key has in `other`, which
    /// must be a sample of the same table. See [`hyperbit_core::join::Source::slots`].
    pub fn slots_in(&self, other: &Self) -> Option<Rc<[Slot]>> {
        let name = (other.header.choice, other.header.key.columns.clone());
        if let Some(known) = self.slots.borrow().get(&name) {
            return Some(known.clone());
        }
        // A type's hash function may fail on a sampled value.
        let slots =
            try_in_subtransaction(|| memory::scratch(|memory| self.find_slots(other, memory)))
                .ok()??;
        self.added_bytes.update(|bytes| bytes + size_of_val(&slots[..]));
        self.slots.borrow_mut().insert(name, slots.clone());
        Some(slots)
    }

    fn find_slots(&self, other: &Self, memory: MemoryContext<'_>) -> Result<Option<Rc<[Slot]>>> {
        let cells: Option<Vec<_>> =
            other.header.key.columns.iter().map(|&attnum| self.column(attnum)).collect();
        let Some((cells, (_, columns))) = cells.zip(keys::resolve(&other.header.key)) else {
            return Ok(None);
        };
        let certain =
            other.sample.values().iter().filter(|it| it.probability == 1.0 && it.slot != NULL_SLOT);
        let certain: HashMap<_, _> = certain.map(|value| (value.hash, value.slot)).collect();
        let mut hasher = BatchHasher::of_columns(&columns, memory);
        let slot = |hash: Option<u64>, is_wide: bool| match hash {
            Some(hash) => certain.get(&hash).copied().unwrap_or(UNSAMPLED),
            None if is_wide => UNSAMPLED,
            None => NULL_SLOT,
        };
        if let [only] = cells[..] {
            // Each value of a single column need be hashed only once.
            let hashes = hasher.keys(&[only.dictionary.column(memory)])?;
            let of_code = |(&hash, code)| slot(hash, code == usize::from(sample::Column::WIDE));
            let by_code: Vec<_> = hashes.iter().zip(0..).map(of_code).collect();
            return Ok(Some(only.codes.iter().map(|&code| by_code[usize::from(code)]).collect()));
        }
        let values: Vec<_> =
            cells.iter().map(|cells| cells.values(0..self.rows(), memory)).collect();
        let hashes = hasher.keys(&values.iter().map(GatheredColumn::column).collect::<Vec<_>>())?;
        let of_row = |(&hash, row)| slot(hash, cells.iter().any(|cells| cells.is_wide(row)));
        Ok(Some(hashes.iter().zip(0..).map(of_row).collect()))
    }
}
