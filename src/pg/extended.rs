//! The distinct counts that ANALYZE keeps for expressions and for groups of columns: those of
//! indexes, and those of statistics objects.
//!
//! PostgreSQL has no option to override these, so we write over them in its catalogs.

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

use super::expr::Expr;
use super::relation::{Table, from_cache};
use super::statistic::{ColumnId, distinct_in};
use super::store::update_catalog;
use super::{Array, FromDatum, IntoDatum, nodes, varlena};

// pgrx has no binding for `pg_statistic_ext` in every release, nor for `pg_statistic_ext_data`.
const OBJECT_KEYS: i16 = if cfg!(any(feature = "pg15", feature = "pg16")) { 7 } else { 6 };
const OBJECT_KINDS: i16 = 8;
const OBJECT_EXPRESSIONS: u32 = 9;
const KIND_GROUPS: u8 = b'd';
const DATA_CATALOG: Oid = Oid::from_u32(3429);
const DATA_GROUPS: u32 = 3;
const DATA_EXPRESSIONS: u32 = 6;

/// A locked table's indexes and statistics objects, in the current memory context.
pub struct Extended {
    /// The columns of indexes that are expressions.
    indexed: Vec<(ColumnId, Expr)>,
    objects: Vec<Object>,
    inherited: bool,
}

struct Object {
    oid: Oid,
    /// Each part, with the number by which its groups name it: a column's own, or −1 for the first
    /// expression, −2 for the second, and so on.
    parts: Vec<(i16, Expr)>,
    has_groups: bool,
}

impl Extended {
    /// No function of the table's owner is run here, as opening an index would.
    pub fn of(table: &Table, inherited: bool) -> Self {
        // SAFETY: the table is locked, and both lists are of OIDs.
        let (indexes, objects) = unsafe {
            let relation = pg!(table_open(table.oid, pg_sys::NoLock as i32));
            let indexes = nodes::oids(pg!(RelationGetIndexList(relation)));
            let objects = nodes::oids(pg!(RelationGetStatExtList(relation)));
            pg!(table_close(relation, pg_sys::NoLock as i32));
            (indexes, objects)
        };
        let indexes = indexes.into_iter().filter(|_| !inherited);
        let indexed = indexes.filter_map(indexed_expressions).flatten().collect();
        let objects = objects.into_iter().filter_map(|oid| Object::get(table, oid)).collect();
        Self { indexed, objects, inherited }
    }

    /// All that has a count: each expression by itself, and each group.
    pub fn counted(&self) -> Vec<Vec<Expr>> {
        let mut counted: Vec<_> = self.indexed.iter().map(|&(_, it)| vec![it]).collect();
        for Object { parts, has_groups, .. } in &self.objects {
            // An object has at most eight parts.
            for subset in 1..1u32 << parts.len() {
                let chosen = (0..parts.len()).filter(|i| subset >> i & 1 == 1).map(|i| parts[i]);
                let (numbers, group): (Vec<_>, Vec<_>) = chosen.unzip();
                if if numbers.len() == 1 { numbers[0] < 0 } else { *has_groups } {
                    counted.push(group);
                }
            }
        }
        counted
    }

    /// Overwrites the counts that `measured` knows, which it gives in the form of `n_distinct`. The
    /// caller must hold ANALYZE's lock.
    pub fn overwrite(&self, rows: f64, measured: impl Fn(&[Expr]) -> Option<f64>) {
        for &(column, expression) in &self.indexed {
            if let Some(distinct) = measured(&[expression]) {
                column.set_distinct(distinct as f32);
            }
        }
        for object in &self.objects {
            let measured = |numbers: &[i16]| {
                let parts = object.parts.iter().filter(|(number, _)| numbers.contains(number));
                measured(&parts.map(|&(_, part)| part).collect::<Vec<_>>())
            };
            let in_rows =
                |numbers: &[i16]| measured(numbers).map(|it| distinct_in(it, rows).round());
            let cache = SysCacheIdentifier::STATEXTDATASTXOID as i32;
            // SAFETY: those are the cache's keys, and the two columns have the types read here.
            unsafe {
                let found = pg!(SearchSysCache2(cache, object.oid.into(), self.inherited.into()));
                update_catalog(DATA_CATALOG, found, |row| {
                    let groups = row.nullable(DATA_GROUPS as usize - 1);
                    let groups =
                        groups.and_then(|old| with_group_counts(old, in_rows)).into_datum();
                    let expressions = row.nullable(DATA_EXPRESSIONS as usize - 1);
                    let expressions = expressions.and_then(|old| with_counts(old, measured));
                    let changes = [(DATA_GROUPS, groups), (DATA_EXPRESSIONS, expressions)];
                    changes.into_iter().filter(|(_, value)| value.is_some()).collect()
                });
            }
        }
    }
}

/// # Safety
/// `tuple` must be an entry of `cache`, and the column a `pg_node_tree` that lists expressions.
unsafe fn expressions(cache: i32, tuple: pg_sys::HeapTuple, column: u32) -> Vec<Expr> {
    let mut is_null = true;
    // SAFETY: the caller vouches for the column.
    unsafe {
        let text = pg!(SysCacheGetAttr(cache, tuple, column as i16, &mut is_null));
        if is_null {
            return Vec::new();
        }
        Expr::list(pg!(stringToNode(pg!(text_to_cstring(text.cast_mut_ptr())))).cast())
    }
}

/// The planner takes no count from a partial index, nor from one that is not valid.
fn indexed_expressions(index: Oid) -> Option<Vec<(ColumnId, Expr)>> {
    let cache = SysCacheIdentifier::INDEXRELID as i32;
    // SAFETY: the cache is of `pg_index`, and `indkey` has a 0 for each expression.
    unsafe {
        let tuple = pg!(SearchSysCache1(cache, index.into()));
        from_cache(tuple, |row: &pg_sys::FormData_pg_index| {
            let predicate = pg_sys::Anum_pg_index_indpred as i32;
            let is_used =
                row.indisvalid && pg!(heap_attisnull(tuple, predicate, std::ptr::null_mut()));
            let keys = (1..).zip(row.indkey.values.as_slice(row.indnatts as usize));
            keys.filter(|&(_, &key)| key == 0 && is_used)
                .map(|(number, _)| ColumnId { table: index, number, inherited: false })
                .zip(expressions(cache, tuple, pg_sys::Anum_pg_index_indexprs))
                .collect()
        })
    }
}

impl Object {
    fn get(table: &Table, oid: Oid) -> Option<Self> {
        let cache = SysCacheIdentifier::STATEXTOID as i32;
        // SAFETY: the cache is of `pg_statistic_ext`, whose keys and kinds are arrays and not NULL.
        unsafe {
            let tuple = pg!(SearchSysCache1(cache, oid.into()));
            from_cache(tuple, |_: &Oid| {
                let array = |column| {
                    Array::from_datum(pg!(SysCacheGetAttr(cache, tuple, column, &mut false)))
                };
                let (keys, kinds) = (array(OBJECT_KEYS), array(OBJECT_KINDS));
                let columns = keys.elements().filter_map(|it| table.column(i16::from_datum(it?)));
                let mut parts: Vec<_> =
                    columns.map(|it| (it.number, Expr::of_column(&it))).collect();
                let expressions = expressions(cache, tuple, OBJECT_EXPRESSIONS);
                parts.extend((1..).map(|i: i16| -i).zip(expressions));
                let is_groups = |kind: Datum| kind.value() as u8 == KIND_GROUPS;
                Self { oid, parts, has_groups: kinds.elements().flatten().any(is_groups) }
            })
        }
    }
}

/// A `pg_ndistinct` with new counts, if any differs. After a header of three words, each of its
/// items has a float8 count, the number of its parts, and the parts.
fn with_group_counts(old: &[u8], count: impl Fn(&[i16]) -> Option<f64>) -> Option<Vec<u8>> {
    const MAGIC_AND_TYPE: [u32; 2] = [0xA352_BFA4, 1];
    let mut new = old.to_vec();
    let (header, mut rest) = new.split_first_chunk_mut::<12>()?;
    if header[..8] != *MAGIC_AND_TYPE.map(u32::to_ne_bytes).as_flattened() {
        return None;
    }
    while let Some((stored, item)) = rest.split_first_chunk_mut::<8>() {
        let (len, item) = item.split_first_chunk_mut::<4>()?;
        let parts;
        (parts, rest) = item.split_at_mut_checked(2 * u32::from_ne_bytes(*len) as usize)?;
        let parts: Vec<_> = parts.as_chunks().0.iter().map(|&it| i16::from_ne_bytes(it)).collect();
        if let Some(count) = count(&parts) {
            *stored = count.max(1.0).to_ne_bytes();
        }
    }
    (new != old).then_some(new)
}

/// An object's statistics of its expressions with new counts, if any differs.
///
/// # Safety
/// `old` must be an array of `pg_statistic` rows.
unsafe fn with_counts(old: Datum, count: impl Fn(&[i16]) -> Option<f64>) -> Option<Datum> {
    let mut has_changed = false;
    // SAFETY: the elements point into our own copy of the array, and a row's fixed columns follow
    // its header.
    unsafe {
        let new = varlena::new(varlena::content(old));
        for (i, row) in (1i16..).zip(Array::from_datum(new).elements::<Datum>()) {
            let (Some(row), Some(count)) = (row, count(&[-i])) else { continue };
            let header = row.cast_mut_ptr::<pg_sys::HeapTupleHeaderData>();
            let row =
                header.byte_add((*header).t_hoff.into()).cast::<pg_sys::FormData_pg_statistic>();
            has_changed |= std::mem::replace(&mut (*row).stadistinct, count as f32) != count as f32;
        }
        has_changed.then_some(new)
    }
}
