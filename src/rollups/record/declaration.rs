//! The copy of a roll-up's record that its view carries through a dump.
//!
//! The view's subquery reads the parts, `WHERE is_rollup(source, entries)`. Each entry is `name=value`. Those whose
//! names begin with `rollup.` give the rest of the record, and the others are the saved settings. Format 1 has only
//! the settings. If the roll-up keeps no history, the subquery reads the query instead, and the view's own WHERE names
//! the parts.
//!
//! Anybody can write such a view. So it counts only if the source and the parts have the view's owner, and the table
//! has a trigger with the roll-up's id.

use std::ffi::{CStr, CString};
use std::rc::Rc;
use std::str::FromStr;

use pg::backend::memory;
use pg::builtin::{INT8OID, REGCLASSOID, TEXTARRAYOID};
use pg::catalog::{ObjectAddress, Table, ViewRule};
use pg::fmgr::List;
use pg::nodes::{ExprKind, Select};
use pg::{MemoryContext, Oid};

use super::rollup::{Format, Rollup};
use super::triggers;
use crate::exprs::INTEGERS;
use crate::extension::functions::own_function;
use crate::rollups::definition::settings::Setting;

const PREFIX: &[u8] = b"rollup.";
const FORMAT: &CStr = c"rollup.format";
const ID: &CStr = c"rollup.id";
/// The index of the item of GROUP BY whose column is the time column. A restore may change attribute numbers.
const TIME_KEY: &CStr = c"rollup.time_key";
/// Each of these is present only if it differs from format 1.
const KEEPS_HISTORY: &CStr = c"rollup.keeps_history";
const COUNTS_VALUES: &CStr = c"rollup.counts_values";

/// Writes a setting as `name=value`.
pub fn to_entry((name, value): &Setting) -> CString {
    CString::new([name.to_bytes(), b"=", value.to_bytes()].concat())
        .expect("neither has a zero byte")
}

pub fn from_entry(entry: &[u8]) -> Option<Setting> {
    let (name, value) = entry.split_at(entry.iter().position(|&byte| byte == b'=')?);
    Some((CString::new(name).ok()?, CString::new(&value[1..]).ok()?))
}

/// Returns the entries for a roll-up's view.
pub fn entries(rollup: &Rollup, time_key: Option<usize>) -> Vec<CString> {
    let numbers = [
        (FORMAT, Some(rollup.format.number().into())),
        (ID, Some(rollup.id)),
        (TIME_KEY, time_key.map(|it| it as i64)),
        (KEEPS_HISTORY, (!rollup.keeps_history).then_some(0)),
        (COUNTS_VALUES, rollup.counts_values.then_some(1)),
    ];
    let setting = |(name, number): (&CStr, Option<i64>)| {
        Some((name.into(), CString::new(number?.to_string()).ok()?))
    };
    let own = numbers.into_iter().filter_map(setting).filter(|_| rollup.format != Format::One);
    own.chain(rollup.settings.iter().cloned()).map(|it| to_entry(&it)).collect()
}

/// Returns the roll-ups that views declare, apart from some that are known. If two claim the same triggers, one whose
/// owner owns the table gets them.
pub fn all_besides(known: &[Rc<Rollup>]) -> Vec<Rc<Rollup>> {
    let Some(marker) = own_function(c"is_rollup") else { return Vec::new() };
    let mut views = ViewRule::views_using(ObjectAddress::of_function(marker.oid));
    views.retain(|&view| known.iter().all(|it| it.view != view));
    let mut declared: Vec<_> = views
        .into_iter()
        .filter_map(|view| memory::scratch(|it| read(view, marker.oid, it)))
        .collect();
    declared.sort_by_cached_key(|it| !it.is_entitled());
    let mut found: Vec<Rc<Rollup>> = Vec::new();
    for rollup in declared {
        if known
            .iter()
            .chain(&found)
            .all(|it| (it.table, it.id) != (rollup.table, rollup.id) && it.parts != rollup.parts)
        {
            found.push(rollup.into());
        }
    }
    found
}

fn read(view: Oid, marker: Oid, memory: MemoryContext<'_>) -> Option<Rollup> {
    let outer = Select::of_view(view, memory)?;
    let groups = outer.first_subquery()?;
    let ExprKind::Call(call) = groups.query().quals_and_subqueries().0.first()?.kind() else {
        return None;
    };
    let [source, entries] = Some(&call).filter(|it| it.function == marker)?.arguments[..] else {
        return None;
    };
    let source: Oid = source.constant_of(&[REGCLASSOID])?.get();
    let List::<&[u8]>(entries) = entries.constant_of(&[TEXTARRAYOID])?.get();
    let (own, settings): (Vec<_>, Vec<_>) = entries
        .into_iter()
        .filter_map(from_entry)
        .partition(|it| it.0.as_bytes().starts_with(PREFIX));

    let keeps_history = number(&own, KEEPS_HISTORY) != Some(0);
    let parts = match keeps_history {
        true => std::iter::successors(Some(groups), |it| it.first_subquery())
            .last()?
            .first_relation()?,
        false => outer
            .query()
            .quals_and_subqueries()
            .0
            .first()?
            .operands()
            .first()?
            .constant_of(&[REGCLASSOID])?
            .get(),
    };
    let (parts, query) = (Table::get(parts)?, Select::of_view(source, memory)?.simple().ok()?);
    let owner = Table::get(view)?.owner;
    let is_its_own =
        |oid| Table::get(oid).is_some_and(|it| it.owner == owner && !it.is_temporary());
    if !parts.is_heap()
        || parts.oid == query.relation
        || ![view, source, parts.oid].into_iter().all(is_its_own)
    {
        return None;
    }
    let counts = parts.columns().take(4).filter(|it| it.type_oid == INT8OID);
    if counts.count() != 4 {
        return None;
    }
    let format = number(&own, FORMAT).map_or(Format::One, Format::of);
    let own = if format == Format::One { Vec::new() } else { own };
    let time_key = number::<usize>(&own, TIME_KEY).and_then(|index| query.keys.get(index));
    let rollup = Rollup {
        format,
        id: if format == Format::One { view.to_u32().into() } else { number(&own, ID)? },
        view,
        source,
        parts: parts.oid,
        table: query.relation,
        columns: parts.columns().map(|it| it.attnum).collect(),
        time_column: time_key.and_then(|key| key.columns().pop()).and_then(|column| {
            INTEGERS.contains(&column.of_type().oid()).then_some(column.var()?.varattno)
        }),
        settings,
        keeps_history,
        counts_values: number(&own, COUNTS_VALUES) == Some(1),
    };
    (!triggers::on_table(&rollup).is_empty()).then_some(rollup)
}

fn number<T: FromStr>(entries: &[Setting], name: &CStr) -> Option<T> {
    entries.iter().find(|it| *it.0 == *name)?.1.to_str().ok()?.parse().ok()
}
