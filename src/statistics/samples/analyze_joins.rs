//! `hyperbit_analyze_joins`: from a query or the foreign keys to the pairs of keys that are joined.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;

use pg::backend::lock::{self, Mode};
use pg::backend::settings::{self, SAFE_SEARCH_PATH};
use pg::backend::spi::Sql;
use pg::backend::{text, transaction};
use pg::catalog::{Attribute, Table, is_user_defined};
use pg::fmgr::{List, ResultSet};
use pg::{Call, export};

use super::equijoins::{self, Equality, Mention, Operand};
use super::sampler;
use crate::error::{ERRCODE_DATATYPE_MISMATCH, ERRCODE_SUCCESSFUL_COMPLETION, Result, SqlError};
use crate::statistics::access::locked_table;
use crate::statistics::store::catalog::Catalog;
use crate::statistics::store::keys::{self, Key};
use crate::statistics::store::{join_keys, removal};
use crate::{hashing, neighbours};

export!(hyperbit_analyze_joins = |call| lock::yielding(|| hyperbit_analyze_joins(call)));

/// A column of one mention of a table.
type Place = (Mention, i16);

fn hyperbit_analyze_joins(call: &Call) -> Result<()> {
    let results = ResultSet::new(call);
    transaction::check_writable(c"hyperbit_analyze_joins()");
    let catalog = Catalog::require()?;
    let internal = catalog.require_internal()?;
    let (pairs, absence) = match call.nullable::<CString>(0) {
        Some(query) => (
            joined_keys(&equijoins::of_query(&query, call.memory())?),
            "the query has no equi-join of tables' columns that can be sampled",
        ),
        None => (foreign_keys()?, "no foreign key joins two tables of yours"),
    };
    if pairs.is_empty() {
        SqlError::new(ERRCODE_SUCCESSFUL_COMPLETION, absence).notify();
        return Ok(());
    }
    let tables: BTreeSet<_> = pairs.iter().flatten().map(|key| key.table.to_u32()).collect();
    for table in tables {
        let table = locked_table(table.into(), Mode::Select, Table::is_owned_by_user)?;
        neighbours::check_readable(&table.tree(Some(Mode::Select)))?;
    }
    removal::delete_orphans(catalog);
    let (numbers, groups): (Vec<_>, Vec<_>) = keys::join(internal, &pairs).into_iter().unzip();
    sampler::sample(internal, &groups)?;

    let keys = join_keys::all(internal)
        .into_iter()
        .filter(|key| numbers.contains(&key.group) && key.table.is_owned_by_user());
    keys.for_each(|key| key.write(&results, &[]));
    Ok(())
}

/// Each foreign key that is not a partition's copy of its parent's.
const FOREIGN_KEYS: &str = "
    SELECT conrelid, conkey, confrelid, confkey FROM pg_constraint WHERE contype = 'f' AND conparentid = 0 ORDER BY oid";

fn foreign_keys() -> Result<Vec<[Key; 2]>> {
    let mut declared = Vec::new();
    settings::with(&[SAFE_SEARCH_PATH], || {
        Sql::default().push(FOREIGN_KEYS).for_each_row(|row| {
            let key = |table, columns| Key {
                table: row.get(table),
                columns: row.get::<List<_>>(columns).0,
            };
            declared.push([key("conrelid", "conkey"), key("confrelid", "confkey")]);
            Ok(())
        })
    })?;
    let pairs = declared.iter().filter_map(|[a, b]| Some([keys::resolve(a)?, keys::resolve(b)?]));
    let own = pairs.filter(|ends| {
        ends.iter().all(|(table, _)| table.is_owned_by_user() && table.is_reachable())
    });
    let joined = own.flat_map(|[(a, a_columns), (b, b_columns)]| {
        let ends = Mention::ends([a.oid, b.oid]);
        let operand = |end: usize, it: &Attribute| Operand {
            columns: vec![(ends[end], it.number)],
            type_oid: it.type_oid,
        };
        let equality = |(a, b): (&Attribute, &Attribute)| Equality {
            operands: [operand(0, a), operand(1, b)],
            collation: b.collation,
        };
        joined_keys(&a_columns.iter().zip(&b_columns).map(equality).collect::<Vec<_>>())
    });
    Ok(joined.collect())
}

/// For every two mentions of tables, the columns of each that are equal to the other's, directly or
/// through a third. The planner may join any two first, so each pair needs its keys.
fn joined_keys(equalities: &[Equality]) -> Vec<[Key; 2]> {
    let mut classes: Vec<BTreeSet<Place>> = Vec::new();
    for equality in equalities {
        match places(equality) {
            Ok(mut class) => {
                let overlapping: Vec<_> =
                    classes.extract_if(.., |other| !other.is_disjoint(&class)).collect();
                class.extend(overlapping.into_iter().flatten());
                classes.push(class);
            }
            Err(reason) => reason.during("skipping a join condition").notify(),
        }
    }
    let mut shared = BTreeMap::<[Mention; 2], Vec<[i16; 2]>>::new();
    for class in &classes {
        let by_mention: Vec<_> =
            class.iter().copied().collect::<BTreeMap<_, _>>().into_iter().collect();
        for (i, &(a, a_column)) in by_mention.iter().enumerate() {
            for &(b, b_column) in &by_mention[i + 1..] {
                shared.entry([a, b]).or_default().push([a_column, b_column]);
            }
        }
    }
    let key = |mentions: [Mention; 2], columns: &[[i16; 2]], side: usize| Key {
        table: mentions[side].table(),
        columns: columns.iter().map(|pair| pair[side]).collect(),
    };
    shared
        .iter()
        .map(|(&mentions, columns)| [0, 1].map(|side| key(mentions, columns, side)))
        .collect()
}

/// The columns that an equality joins, or why it can't be sampled.
fn places(equality: &Equality) -> Result<BTreeSet<Place>> {
    let refuse = |message: String| Err(SqlError::new(ERRCODE_DATATYPE_MISMATCH, message));
    let mut first: Option<(Vec<u8>, String)> = None;
    for operand in &equality.operands {
        if operand.columns.is_empty() {
            return refuse(
                "one side is an expression, a cast, or something else that is not a table's column"
                    .into(),
            );
        }
        for &(mention, number) in &operand.columns {
            let table = Table::get(mention.table()).filter(Table::can_be_analyzed);
            let Some((column, table)) =
                table.and_then(|table| Some((table.column(number)?, table)))
            else {
                return refuse("one side is not a table's column".into());
            };
            let (name, family) = (
                format!("column {column} of {table}"),
                hashing::family(column.type_oid, column.collation),
            );
            if table.is_foreign() || !is_user_defined(table.oid) {
                return refuse(format!("{table} is a foreign table or a system catalog"));
            }
            if !keys::is_hashable(&column) {
                return refuse(format!("{name} cannot be hashed"));
            }
            if !hashing::compares_as_hashed(&column, operand.type_oid, equality.collation) {
                return refuse(format!(
                    "{name} is compared under a type or collation that it doesn't hash alike with"
                ));
            }
            let (other, other_name) = first.get_or_insert_with(|| (family.clone(), name.clone()));
            if *other != family {
                let [a, b] = [&*other, &family].map(|it| text::display(it));
                return refuse(format!(
                    "{other_name} and {name} do not hash alike: one is hashed as {a}, the other as {b}"
                ));
            }
        }
    }
    Ok(equality.operands.iter().flat_map(|operand| operand.columns.clone()).collect())
}
