//! The columns of a table of parts.
//!
//! | columns | hold |
//! | --- | --- |
//! | `group_hash`, `row_count` | [`Part::hash`] and [`Part::rows`]. |
//! | `updated_rows`, `deleted_rows` | [`Part::changed_rows`] in format 1, and NULL in format 2. |
//! | `key1`, … and `state1`, … | The definition's keys and states. |
//!
//! Format 2 ends with more, which are NULL in the parts that format 1 wrote:
//!
//! | columns | hold |
//! | --- | --- |
//! | `least_time`, `greatest_time` | [`Part::bounds`], if the roll-up has a time column. |
//! | `is_indexed` | True if the [`variable_key`] is short enough for a B-tree, if there is such a key. |
//! | `is_extra` | True if [`Part::is_extra`] is. |

use hyperbit_core::Sketch;
use pg::builtin::{BOOLOID, INT8OID};
use pg::catalog::{Attribute, TypeKind, is_built_in};
use pg::fmgr::ToValue;
use pg::{Type, Value};

use super::part::{Part, is_same};
use crate::error::Result;
use crate::extension::functions::sketch_type;
use crate::rollups::definition::{Definition, MergeRule, StateColumn};
use crate::rollups::record::{Format, Rollup};

/// The columns that come before the keys.
pub const COUNTS: [&str; 4] = ["group_hash", "row_count", "updated_rows", "deleted_rows"];

/// The most keys of a fixed size in an index.
const MOST_INDEXED_KEYS: usize = 4;

/// The most bytes of a variable key that is indexed. A B-tree refuses an entry of over a third of a page.
const LONGEST_INDEXED_KEY: usize = 2000;

/// The bytes that are left for the values of a tuple that fills a page: `MaxHeapTupleSize`, less a header with a
/// bitmap of NULLs for the most columns.
const LARGEST_TUPLE: usize = 8160 - 224;

/// The most bytes that a varlena takes in a tuple once it has been toasted, with its padding.
const LARGEST_TOASTED: usize = 28;

/// Returns the indexes of the keys that always fit in a B-tree.
pub fn fixed_keys(definition: &Definition<'_>) -> Vec<usize> {
    let is_fixed = |of_type: Type| {
        of_type.less_than().is_some() && of_type.fixed_size().is_some_and(|it| it <= 64)
    };
    let indexes = 0..definition.keys.len();
    indexes.filter(|&it| is_fixed(definition.keys[it].of_type())).take(MOST_INDEXED_KEYS).collect()
}

/// Returns the index of the first key that has an order, but whose values may be too long for a B-tree.
pub fn variable_key(definition: &Definition<'_>) -> Option<usize> {
    definition
        .keys
        .iter()
        .position(|key| key.of_type().is_varlena() && key.of_type().less_than().is_some())
}

/// Returns the type of each state's column.
pub fn state_types(definition: &Definition<'_>) -> Vec<Type> {
    let sketch = sketch_type().expect("a roll-up needs the extension");
    let states = definition.states.iter();
    states
        .map(|it| if it.rule == MergeRule::Unite { sketch } else { it.aggregate.expr().of_type() })
        .collect()
}

/// Whether a part with keys and states of these types is sure to fit in a page.
pub fn always_fits(types: impl Iterator<Item = Type>) -> bool {
    let others = 8 * (COUNTS.len() + 3);
    let widths =
        types.map(|it| it.fixed_size().map_or(LARGEST_TOASTED, |size| size.next_multiple_of(8)));
    others + widths.sum::<usize>() <= LARGEST_TUPLE
}

/// Where each field of a [`Part`] is in a row of one roll-up's table of parts.
pub struct Layout {
    /// The type of every attribute up to the last of ours. One that isn't ours is always NULL.
    pub types: Vec<Type>,
    counts: Vec<Attribute>,
    pub keys: Vec<Attribute>,
    pub states: Vec<Attribute>,
    /// The stored form of each state's empty sketch. Format 1 has NULL instead.
    pub empty_states: Vec<Option<Vec<u8>>>,
    pub bounds: Vec<Attribute>,
    /// The column `is_indexed`, with the index of the variable key.
    pub is_indexed: Option<(Attribute, usize)>,
    pub is_extra: Option<Attribute>,
    /// Whether a part could be too wide for a page. Release 0.3.0 did not refuse such a roll-up.
    pub may_be_too_wide: bool,
    /// Whether the keys have the same bytes after a restore. Enums and other values that hold an OID do not.
    pub has_lasting_keys: bool,
}

impl Layout {
    /// Finds the recorded columns, and checks that they have the types that the definition needs.
    pub fn new(rollup: &Rollup, definition: &Definition<'_>) -> Result<Self> {
        Self::find(rollup, definition).ok_or_else(|| rollup.damaged())
    }

    fn find(rollup: &Rollup, definition: &Definition<'_>) -> Option<Self> {
        let (parts, bigint, boolean) = (rollup.parts().ok()?, Type::of(INT8OID), Type::of(BOOLOID));
        let take = |attnums: &mut dyn Iterator<Item = &i16>, types: &[Type]| -> Option<Vec<_>> {
            types
                .iter()
                .map(|&of_type| parts.column(*attnums.next()?).filter(|it| it.of_type() == of_type))
                .collect()
        };
        let mut attnums = rollup.columns.iter();
        let counts = take(&mut attnums, &[bigint; COUNTS.len()])?;
        let keys =
            take(&mut attnums, &Vec::from_iter(definition.keys.iter().map(|it| it.of_type())))?;
        let states = take(&mut attnums, &state_types(definition))?;

        // A user may have added columns to a table of format 1, before ours were.
        let (mut attnums, is_second) = (attnums.rev(), rollup.format == Format::Two);
        let variable_key = variable_key(definition).filter(|_| is_second);
        let time = rollup.time_column_in(&definition.table).map(|it| it.of_type());
        let is_extra = take(&mut attnums, is_second.then_some(boolean).as_slice())?.pop();
        let is_indexed =
            take(&mut attnums, variable_key.map(|_| boolean).as_slice())?.pop().zip(variable_key);
        let mut bounds = take(&mut attnums, &time.as_slice().repeat(2))?;
        bounds.reverse();

        let last =
            is_extra.iter().chain(&counts).chain(&keys).chain(&states).map(|it| it.attnum).max()?;
        let types = (1..=last)
            .map(|attnum| parts.column(attnum).map_or(bigint, |it| it.of_type()))
            .collect();
        let may_be_too_wide = !always_fits(keys.iter().chain(&states).map(Attribute::of_type));
        let has_lasting_keys = keys.iter().all(|it| is_lasting(it.of_type()));
        let empty =
            |it: &StateColumn| Some(Sketch::with_shape(it.shape.filter(|_| is_second)?).to_bytes());
        Some(Self {
            empty_states: definition.states.iter().map(empty).collect(),
            types,
            counts,
            keys,
            states,
            bounds,
            is_indexed,
            is_extra,
            may_be_too_wide,
            has_lasting_keys,
        })
    }

    /// Returns the number of columns that format 1 has.
    pub fn width(&self) -> usize {
        self.counts.len() + self.keys.len() + self.states.len()
    }

    pub fn hash(&self) -> &Attribute {
        &self.counts[0]
    }

    pub fn row_count(&self) -> &Attribute {
        &self.counts[1]
    }

    /// Reads a part from the values of a row.
    pub fn read<'a>(&self, row: &[Option<Value<'a>>]) -> Part<'a> {
        let value = |column: &Attribute| row[index_of(column)];
        let count = |index: usize| value(&self.counts[index]).map_or(0, Value::get);
        Part {
            hash: count(0),
            rows: count(1),
            changed_rows: [count(2), count(3)],
            keys: self.keys.iter().map(value).collect(),
            states: self.states.iter().map(value).collect(),
            bounds: self
                .bounds
                .first()
                .and_then(|least| Some([value(least)?, value(&self.bounds[1])?])),
            is_extra: self.is_extra.as_ref().and_then(value).is_some_and(Value::get),
        }
    }

    /// Returns the key or the state that a part has in one column.
    pub fn value_in<'a>(&self, part: &Part<'a>, attnum: i16) -> Option<Value<'a>> {
        let mut columns =
            self.keys.iter().chain(&self.states).zip(part.keys.iter().chain(&part.states));
        *columns.find(|it| it.0.attnum == attnum)?.1
    }

    /// Whether a row has keys with the same bytes as a part's.
    pub fn has_keys_of(&self, row: &[Option<Value<'_>>], part: &Part<'_>) -> bool {
        self.keys.iter().zip(&part.keys).all(|(column, &key)| is_same(row[index_of(column)], key))
    }

    /// Whether a stored row lacks the flag that puts it into the index of its variable key.
    pub fn lacks_index_flag(&self, row: &[Option<Value<'_>>]) -> bool {
        self.is_indexed.as_ref().is_some_and(|(flag, key)| {
            row[index_of(flag)].is_none() && fits_index(row[index_of(&self.keys[*key])])
        })
    }

    /// Returns the values of a part's row.
    pub fn write<'p>(&self, part: &'p Part<'_>) -> Vec<&'p dyn ToValue> {
        let mut row: Vec<&dyn ToValue> = vec![&None::<bool>; self.types.len()];
        let mut set = |column: &Attribute, value: &'p dyn ToValue| row[index_of(column)] = value;
        let counts = [&part.hash, &part.rows, &part.changed_rows[0], &part.changed_rows[1]];
        let filled = if self.is_extra.is_some() { 2 } else { COUNTS.len() };
        self.counts.iter().zip(counts).take(filled).for_each(|(column, count)| set(column, count));
        self.keys.iter().zip(&part.keys).for_each(|(column, key)| set(column, key));
        self.states.iter().zip(&part.states).for_each(|(column, state)| set(column, state));
        self.bounds
            .iter()
            .zip(part.bounds.iter().flatten())
            .for_each(|(column, bound)| set(column, bound));
        self.is_indexed
            .iter()
            .filter(|it| fits_index(part.keys[it.1]))
            .for_each(|it| set(&it.0, &true));
        self.is_extra.iter().filter(|_| part.is_extra).for_each(|column| set(column, &true));
        row
    }
}

pub fn index_of(column: &Attribute) -> usize {
    column.attnum as usize - 1
}

fn fits_index(key: Option<Value<'_>>) -> bool {
    key.is_none_or(|it| it.size() <= LONGEST_INDEXED_KEY)
}

fn is_lasting(of_type: Type) -> bool {
    let names_an_object = of_type.name(false).as_bytes().starts_with(b"reg");
    !names_an_object && (is_built_in(of_type.oid()) || of_type.kind() == TypeKind::Scalar)
}
