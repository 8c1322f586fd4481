//! The distinct counts that ANALYZE keeps for expression indexes and for extended statistics objects.
//!
//! PostgreSQL has no option to override these counts, so we overwrite them in its catalogs.

use pgrx::pg_sys::{self, Oid};

use super::cache::{PgStatisticExt, PgStatisticExtData};
use super::{ColumnId, SysCacheTuple, Table, distinct_in};
use crate::backend::text;
use crate::fmgr::{Array, List, Row, varlena};
use crate::nodes::Expr;
use crate::{MemoryContext, Value};

/// A table's index expressions and extended statistics objects.
pub struct ExtendedStatistics<'m> {
    /// The index columns that are expressions, each with its expression.
    indexed: Vec<(ColumnId, Expr<'m>)>,
    objects: Vec<StatisticsObject<'m>>,
    inherited: bool,
}

/// An extended statistics object, from `pg_statistic_ext`.
struct StatisticsObject<'m> {
    oid: Oid,
    /// The object's columns and expressions, each with its number in an `MVNDistinctItem`: a column's attnum,
    /// or −1 for the first expression, −2 for the second, and so on.
    dimensions: Vec<(i16, Expr<'m>)>,
    /// Whether `stxkind` includes `ndistinct`.
    has_ndistinct: bool,
}

impl<'m> ExtendedStatistics<'m> {
    /// Reads the definitions from the catalogs. It opens no index, which could run a function of the table's owner.
    pub fn of(table: &Table, inherited: bool, memory: MemoryContext<'m>) -> Self {
        let relation = table.open();
        let indexes = if inherited { Vec::new() } else { relation.indexes() };
        let indexed = indexes.into_iter().flat_map(|index| indexed_expressions(index, memory));
        let objects = relation.statistics_objects().into_iter();
        let objects = objects.filter_map(|oid| StatisticsObject::get(table, oid, memory));
        Self { indexed: indexed.collect(), objects: objects.collect(), inherited }
    }

    /// Returns everything for which ANALYZE keeps a distinct count here: each single expression, and each
    /// combination of an `ndistinct` object's columns and expressions.
    pub fn counted(&self) -> Vec<Vec<Expr<'m>>> {
        let mut counted: Vec<_> = self.indexed.iter().map(|&(_, it)| vec![it]).collect();
        for StatisticsObject { dimensions, has_ndistinct, .. } in &self.objects {
            // An object has at most eight columns and expressions (`STATS_MAX_DIMENSIONS`).
            for subset in 1..1u32 << dimensions.len() {
                let chosen =
                    (0..dimensions.len()).filter(|i| subset >> i & 1 == 1).map(|i| dimensions[i]);
                let (attnums, group): (Vec<_>, Vec<_>) = chosen.unzip();
                let is_counted = if attnums.len() == 1 { attnums[0] < 0 } else { *has_ndistinct };
                if is_counted {
                    counted.push(group);
                }
            }
        }
        counted
    }

    /// Overwrites each count for which `measured` returns a value, which must be in the form of `n_distinct`.
    /// `rows` is the table's row count, by which a negative value is scaled for `pg_ndistinct`.
    pub fn overwrite(&self, rows: f64, measured: impl Fn(&[Expr]) -> Option<f64>) {
        for &(column, expression) in &self.indexed {
            if let Some(distinct) = measured(&[expression]) {
                column.set_distinct(distinct as f32);
            }
        }
        for object in &self.objects {
            let measured = |attnums: &[i16]| {
                let dimensions =
                    object.dimensions.iter().filter(|(attnum, _)| attnums.contains(attnum));
                measured(&dimensions.map(|&(_, dimension)| dimension).collect::<Vec<_>>())
            };
            let in_rows =
                |attnums: &[i16]| measured(attnums).map(|it| distinct_in(it, rows).round());
            let Some(data) =
                SysCacheTuple::<PgStatisticExtData>::find((object.oid, self.inherited))
            else {
                continue;
            };
            data.with_row(|row| {
                let groups = row
                    .nullable("stxdndistinct")
                    .and_then(|old| with_ndistinct_counts(old, in_rows));
                let expressions =
                    row.nullable("stxdexpr").and_then(|old| with_expression_counts(old, measured));
                if groups.is_some() || expressions.is_some() {
                    let groups = groups.or(row.nullable("stxdndistinct"));
                    let expressions = expressions.or(row.nullable("stxdexpr"));
                    data.update(&[("stxdndistinct", &groups), ("stxdexpr", &expressions)]);
                }
            });
        }
    }
}

/// Reads a list of expressions from a `pg_node_tree` column, with `stringToNode`. NULL gives an empty list.
fn expressions<'m>(row: &Row<'_>, column: &str, memory: MemoryContext<'m>) -> Vec<Expr<'m>> {
    let Some(tree) = row.nullable::<&[u8]>(column) else { return Vec::new() };
    // SAFETY: PostgreSQL wrote the text from a list of expressions.
    memory.run(|| unsafe { Expr::all(pg!(stringToNode(text::cstring(tree))).cast(), memory) })
}

/// Returns an index's expression columns, each with its expression. It returns none for a partial or an invalid
/// index, from which the planner takes no count.
fn indexed_expressions(index: Oid, memory: MemoryContext<'_>) -> Vec<(ColumnId, Expr<'_>)> {
    let Some(found) = SysCacheTuple::<pg_sys::FormData_pg_index>::find(index) else {
        return Vec::new();
    };
    found.with_row(|row| {
        if !found.indisvalid || row.nullable::<Value>("indpred").is_some() {
            return Vec::new();
        }
        // `indkey` has a 0 for each expression.
        let expression_keys =
            (1..).zip(row.get::<List<i16>>("indkey").0).filter(|&(_, key)| key == 0);
        let columns =
            expression_keys.map(|(attnum, _)| ColumnId { table: index, attnum, inherited: false });
        columns.zip(expressions(row, "indexprs", memory)).collect()
    })
}

impl<'m> StatisticsObject<'m> {
    fn get(table: &Table, oid: Oid, memory: MemoryContext<'m>) -> Option<Self> {
        const STATS_EXT_NDISTINCT: i8 = b'd' as i8;
        Some(SysCacheTuple::<PgStatisticExt>::find(oid)?.with_row(|row| {
            let columns =
                row.get::<List<i16>>("stxkeys").0.into_iter().filter_map(|it| table.column(it));
            let mut dimensions: Vec<_> =
                columns.map(|it| (it.attnum, Expr::of_column(&it, memory))).collect();
            dimensions.extend((1..).map(|i: i16| -i).zip(expressions(row, "stxexprs", memory)));
            Self {
                oid,
                dimensions,
                has_ndistinct: row.get::<List<i8>>("stxkind").0.contains(&STATS_EXT_NDISTINCT),
            }
        }))
    }
}

/// Makes a varlena that holds `content`, with the type and in the memory context of `old`.
///
/// # Safety
/// The content must be valid for that type.
unsafe fn varlena_like<'a>(old: Value<'a>, content: &[u8]) -> Value<'a> {
    // SAFETY: the caller vouches for the content.
    unsafe { Value::new(old.memory.run(|| varlena(content)), old.of_type(), old.memory) }
}

/// Returns a copy of a `pg_ndistinct` with new counts, or `None` if no count changes.
///
/// The layout is that of `statext_ndistinct_serialize`. After a header of three 32-bit words, each item has a
/// float8 count, the number of its attributes, and their attribute numbers.
fn with_ndistinct_counts<'a>(
    old: Value<'a>,
    count: impl Fn(&[i16]) -> Option<f64>,
) -> Option<Value<'a>> {
    const MAGIC_AND_TYPE: [u32; 2] = [0xA352_BFA4, 1];
    let mut new = old.bytes().to_vec();
    let (header, mut rest) = new.split_first_chunk_mut::<12>()?;
    if header[..8] != *MAGIC_AND_TYPE.map(u32::to_ne_bytes).as_flattened() {
        return None;
    }
    while let Some((stored, item)) = rest.split_first_chunk_mut::<8>() {
        let (len, item) = item.split_first_chunk_mut::<4>()?;
        let dimensions;
        (dimensions, rest) = item.split_at_mut_checked(2 * u32::from_ne_bytes(*len) as usize)?;
        let dimensions: Vec<_> =
            dimensions.as_chunks().0.iter().map(|&it| i16::from_ne_bytes(it)).collect();
        if let Some(count) = count(&dimensions) {
            *stored = count.max(1.0).to_ne_bytes();
        }
    }
    // SAFETY: only counts have changed.
    (new != old.bytes()).then(|| unsafe { varlena_like(old, &new) })
}

/// Returns a copy of `stxdexpr`, the array of `pg_statistic` tuples for an object's expressions, with new
/// values of `stadistinct`. Returns `None` if no value changes.
fn with_expression_counts<'a>(
    old: Value<'a>,
    count: impl Fn(&[i16]) -> Option<f64>,
) -> Option<Value<'a>> {
    let mut has_changed = false;
    // SAFETY: the elements point into our own copy of the array, and a tuple's fixed-width attributes start at
    // `t_hoff`.
    unsafe {
        let new = varlena_like(old, old.bytes());
        for (i, row) in (1i16..).zip(new.get::<Array>().elements()) {
            let (Some(row), Some(count)) = (row, count(&[-i])) else { continue };
            let header = row.datum.cast_mut_ptr::<pg_sys::HeapTupleHeaderData>();
            let row =
                header.byte_add((*header).t_hoff.into()).cast::<pg_sys::FormData_pg_statistic>();
            has_changed |= std::mem::replace(&mut (*row).stadistinct, count as f32) != count as f32;
        }
        has_changed.then_some(new)
    }
}
