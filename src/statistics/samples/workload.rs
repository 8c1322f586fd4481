//! Finding the joins in whatever `pg_stat_statements` has recorded.
//!
//! A recorded text may be truncated, may not be a query at all, or may name tables that have been dropped or
//! belong to somebody else. So whatever can't be used is skipped with a notice.

use std::collections::BTreeSet;
use std::ffi::{CStr, CString};

use pg::MemoryContext;
use pg::backend::allocator::append;
use pg::backend::error::try_in_subtransaction;
use pg::backend::text;

use super::equijoins::{self, Equality};
use super::pairs::Pairs;
use crate::error::{ERRCODE_SYNTAX_ERROR, Result};

/// Adds the pairs of keys that `queries` join, except pairs with a table for which `admit` fails.
pub fn add(
    pairs: &mut Pairs,
    queries: impl Iterator<Item = Option<CString>>,
    admit: fn(pg::Oid) -> Result<()>,
    memory: MemoryContext<'_>,
) {
    for query in queries.flatten() {
        match equalities(&query, memory) {
            Ok(equalities) => pairs.add(&equalities),
            Err(error) => {
                let text = text::display(query.as_bytes());
                let opening: Vec<_> = text.split_whitespace().take(8).collect();
                error.during(format!("skipping \"{:.60}\"", opening.join(" "))).notify();
            }
        }
    }
    let tables: BTreeSet<_> = pairs.keys.iter().flatten().map(|key| key.table.to_u32()).collect();
    for table in tables.into_iter().map(pg::Oid::from) {
        if let Err(error) = try_in_subtransaction(|| admit(table)) {
            error.during("skipping the joins of a table").notify();
            pairs.keys.retain(|pair| pair.iter().all(|key| key.table != table));
        }
    }
}

fn equalities<'m>(query: &CStr, memory: MemoryContext<'m>) -> Result<Vec<Equality<'m>>> {
    let parse = |text: &CStr| try_in_subtransaction(|| equijoins::of_query(text, memory));
    parse(query).or_else(|error| match error.is(ERRCODE_SYNTAX_ERROR) {
        true => parse(&with_legal_parameters(query)).map_err(|_| error),
        false => Err(error),
    })
}

/// Returns a query with constants in place of the parameters that the grammar rejects. `pg_stat_statements`
/// replaces every constant with a parameter, even in `interval $1`. The query is never run, so any constant
/// will do.
fn with_legal_parameters(query: &CStr) -> CString {
    const STAND_INS: [(&str, &str); 7] = [
        ("interval ", "'0'"),
        ("date ", "'epoch'"),
        ("timestamp ", "'epoch'"),
        ("timestamptz ", "'epoch'"),
        ("time zone ", "'epoch'"),
        ("time ", "'00:00'"),
        ("extract(", "'epoch'"),
    ];
    let mut parts = query.to_bytes().split(|&byte| byte == b'$');
    let mut text = Vec::new();
    append(&mut text, parts.next().unwrap_or_default());
    for part in parts {
        let digits = part.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let before = text[text.len().saturating_sub(16)..].to_ascii_lowercase();
        let follows = |words: &str| before.ends_with(words.as_bytes());
        let stand_in = STAND_INS.iter().find(|(words, _)| follows(words));
        let (parameter, rest) = match stand_in.filter(|_| digits > 0 && !follows("at time zone ")) {
            Some((_, constant)) => (*constant, &part[digits..]),
            None => ("$", part),
        };
        append(&mut text, parameter.as_bytes());
        append(&mut text, rest);
    }
    CString::new(text).expect("no zero byte was added")
}
