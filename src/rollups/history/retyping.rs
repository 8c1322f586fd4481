//! Keeping a roll-up's parts as they are through a change of a column's type.

use std::ffi::CString;
use std::rc::Rc;

use pg::backend::lock::LockMode;
use pg::backend::memory;
use pg::builtin::{FLOAT4OID, NUMERICOID};
use pg::heap::{Heap, Snapshot};
use pg::nodes::{DeclaredType, Expr};
use pg::{MemoryContext, Value};

use super::conversions::{computes_alike, hash_alike, with_scale_of};
use super::mapping::Mapping;
use crate::error::{ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, Result, SqlError};
use crate::rollups::definition::{Definition, MergeRule, StateColumn};
use crate::rollups::record::Rollup;
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::layout::Layout;
use crate::rollups::writing::part::Part;

/// A change of a column that a roll-up reads.
pub struct Change {
    pub attnum: i16,
    pub name: CString,
    /// Its old type and its new one.
    pub types: [DeclaredType; 2],
    pub keeps_values: bool,
}

impl Change {
    /// Returns why the stored parts are no longer right after the change, if they aren't.
    pub fn obstacle(&self, old: &Definition<'_>, new: &Definition<'_>) -> Option<&'static str> {
        let has_same_layout = (&old.attnums, old.keys.len(), old.states.len())
            == (&new.attnums, new.keys.len(), new.states.len());
        let keeps_hashes = old.states.iter().zip(&new.states).all(|(old, new)| {
            new.shape.is_none_or(|it| {
                hash_alike(old.aggregate.arguments()[0], new.aggregate.arguments()[0], it.scheme())
            })
        });
        if !self.keeps_values
            || !has_same_layout
            || !computes_alike(old, new, self.attnum, self.types)
        {
            Some("Its query could give other values for the new type than those in its history.")
        } else {
            (!keeps_hashes).then_some(
                "The column's values would have other hashes than those in its sketches.",
            )
        }
    }
}

/// Whether a sum of `real`s has become one of doubles. The stored sums are then rounded more than the table's.
pub fn widens_a_sum(old: &Definition<'_>, new: &Definition<'_>) -> bool {
    let is_real = |it: &StateColumn<'_>| {
        it.rule == MergeRule::Add && it.aggregate.expr().type_oid() == FLOAT4OID
    };
    old.states.iter().zip(&new.states).any(|(old, new)| is_real(old) && !is_real(new))
}

/// Copies each old part into the new table, casting its keys and its states. `layout` is that of the old parts.
pub fn copy_parts(
    old: &Rollup,
    layout: &Layout,
    new: &Rc<Rollup>,
    definition: &Definition<'_>,
) -> Result<()> {
    let (table, column) =
        (PartsTable::new(new, definition)?, |it| Expr::of_column(it, definition.memory));
    let keys = layout
        .keys
        .iter()
        .zip(&definition.keys)
        .map(|(stored, &key)| Some(with_scale_of(column(stored), key)));
    let states = layout.states.iter().zip(&definition.states).map(|(stored, state)| {
        let is_numeric = state.aggregate.expr().type_oid() == NUMERICOID;
        let value = state.aggregate.arguments().first().copied().filter(|_| is_numeric);
        Some(value.map_or(column(stored), |it| with_scale_of(column(stored), it)))
    });
    let mut mapping = Mapping::new(
        &old.parts()?,
        [&Vec::from_iter(keys), &Vec::from_iter(states)],
        definition,
        &table.layout,
    );
    let time_type = table
        .layout
        .bounds
        .first()
        .filter(|_| old.time_column == new.time_column)
        .map(|it| it.of_type());

    Snapshot::latest(|snapshot| {
        table.open(snapshot, |folder| {
            let mut copy = |stored: Part<'_>, memory: MemoryContext<'_>| {
                let part =
                    mapping.part(|attnum| layout.value_in(&stored, attnum), stored.rows, memory)?;
                let bounds = stored.bounds.zip(time_type).map(|(ends, of_type)| {
                    ends.map(|it| Value::of_integer(it.integer(), of_type, memory))
                });
                let part = Part { bounds, ..part };
                if bounds.is_some() && part.times() != stored.times() {
                    let message = format!(
                        "the history of {new} has a value that is out of range for the new type"
                    );
                    return Err(SqlError::new(ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, message)
                        .hint("Delete its group first."));
                }
                folder.insert(&part, stored.is_extra);
                Ok::<_, SqlError>(())
            };
            let read = |heap: &Heap<'_>| {
                heap.for_each_where(&[], |row| {
                    memory::scratch(|it| copy(layout.read(&row.values), it))
                        .unwrap_or_else(|it| it.raise())
                })
            };
            Heap::open(old.parts, None, LockMode::AccessShare, snapshot, read)
                .ok_or_else(|| old.damaged())
        })
    })
}
