//! `hyperbit_analyze_joins`: from a query or the foreign keys to the pairs of keys that are joined.

use std::collections::BTreeSet;
use std::ffi::CString;

use pg::backend::lock::{self, LockMode};
use pg::backend::settings::{self, SAFE_SEARCH_PATH};
use pg::backend::spi::Sql;
use pg::backend::transaction;
use pg::catalog::{Attribute, Table};
use pg::fmgr::{Array, List, ResultSet};
use pg::nodes::Expr;
use pg::{Call, MemoryContext, Value, export};

use super::equijoins::{self, Equality, JoinOperand, TableReference};
use super::pairs::Pairs;
use super::{sampler, workload};
use crate::error::{ERRCODE_SUCCESSFUL_COMPLETION, Result, SqlError};
use crate::neighbours;
use crate::statistics::access::locked_table;
use crate::statistics::store::catalog::Catalog;
use crate::statistics::store::keys::{self, SampleKey};
use crate::statistics::store::{computed, join_keys, removal};

export!(
    hyperbit_analyze_joins = |call| analyze(call, of_query_or_foreign_keys),
    hyperbit_analyze_workload = |call| analyze(call, of_workload),
);

fn of_query_or_foreign_keys(call: &Call, pairs: &mut Pairs) -> Result<&'static str> {
    let Some(query) = call.nullable::<CString>(0) else {
        add_foreign_keys(pairs, call.memory())?;
        return Ok("no foreign key joins two tables of yours");
    };
    pairs.add(&equijoins::of_query(&query, call.memory())?);
    Ok("the query has no equi-join of tables' columns that can be sampled")
}

fn of_workload(call: &Call, pairs: &mut Pairs) -> Result<&'static str> {
    let queries = call.nullable::<Array>(0).into_iter().flat_map(|it| it.elements());
    workload::add(pairs, queries.map(|it| it.map(Value::get)), lock_for_sampling, call.memory());
    Ok("none of the queries has an equi-join that can be sampled")
}

/// Samples the key groups of the pairs that `find` adds, and returns a result row for each of the user's keys
/// in them. `find` returns the notice to give if it adds no pair.
fn analyze(call: &Call, find: fn(&Call, &mut Pairs) -> Result<&'static str>) -> Result<()> {
    let results = ResultSet::new(call);
    transaction::check_writable(c"hyperbit_analyze_joins()");
    let catalog = Catalog::require()?;
    let internal = catalog.require_internal()?;
    lock::as_deadlock_victim(|| {
        let mut pairs = Pairs::new(internal);
        let notice = find(call, &mut pairs)?;
        if pairs.keys.is_empty() {
            SqlError::new(ERRCODE_SUCCESSFUL_COMPLETION, notice).notify();
            return Ok(());
        }
        let tables: BTreeSet<_> =
            pairs.keys.iter().flatten().map(|key| key.table.to_u32()).collect();
        tables.iter().try_for_each(|&table| lock_for_sampling(table.into()))?;
        removal::delete_orphans(catalog);
        let (numbers, groups): (Vec<_>, Vec<_>) =
            keys::join(internal, &pairs.keys).into_iter().unzip();
        for (table, part) in pairs.computed.iter().filter(|it| tables.contains(&it.0.to_u32())) {
            computed::record(internal, *table, part);
        }
        sampler::sample(internal, &groups)?;

        let keys = join_keys::all(internal)
            .into_iter()
            .filter(|key| numbers.contains(&key.group) && key.table.is_owned_by_user());
        keys.for_each(|key| key.write(&results, &[]));
        Ok(())
    })
}

fn lock_for_sampling(table: pg::Oid) -> Result<()> {
    let table = locked_table(table, LockMode::AccessShare, Table::is_owned_by_user)?;
    neighbours::check_readable(&table.inheritance_tree(Some(LockMode::AccessShare)))
}

/// Lists each foreign key that is not a partition's copy of its parent's.
const FOREIGN_KEYS: &str = "
    SELECT conrelid, conkey, confrelid, confkey FROM pg_constraint WHERE contype = 'f' AND conparentid = 0 ORDER BY oid";

fn add_foreign_keys(pairs: &mut Pairs, memory: MemoryContext<'_>) -> Result<()> {
    let mut declared = Vec::new();
    settings::with(&[SAFE_SEARCH_PATH], || {
        Sql::default().push(FOREIGN_KEYS).for_each_row(|row| {
            let key = |table, columns| SampleKey {
                table: row.get(table),
                columns: row.get::<List<_>>(columns).0,
            };
            declared.push([key("conrelid", "conkey"), key("confrelid", "confkey")]);
            Ok(())
        })
    })?;
    let resolved =
        declared.iter().filter_map(|[a, b]| Some([keys::resolve(a)?, keys::resolve(b)?]));
    let own = resolved.filter(|sides| {
        sides.iter().all(|(table, _)| table.is_owned_by_user() && table.has_accessible_storage())
    });
    for [(a, a_columns), (b, b_columns)] in own {
        let sides = TableReference::ends([a.oid, b.oid]);
        let operand = |side: usize, it: &Attribute| JoinOperand {
            origins: vec![(sides[side], Expr::of_column(it, memory))],
            type_oid: it.type_oid,
        };
        let equality = |(a, b): (&Attribute, &Attribute)| Equality {
            operands: [operand(0, a), operand(1, b)],
            collation: b.collation,
        };
        pairs.add(&a_columns.iter().zip(&b_columns).map(equality).collect::<Vec<_>>());
    }
    Ok(())
}
