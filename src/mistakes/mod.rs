//! Warnings for SQL that is legal, but is probably not what its writer meant.
//!
//! Each such call worked in an earlier release, so it keeps its result. A statement gives each
//! warning once.

mod lookalikes;

pub use lookalikes::warn_of_lookalikes;

use pgrx::pg_sys::Oid;

use crate::error::{ERRCODE_WARNING, Result, SqlError};
use crate::pg::{Call, once, types};

export!(sketch_text_concat, text_sketch_concat);

const COUNTED_SKETCHES: &str = "each sketch is counted as one value, whatever it holds";

fn warn_once(message: &str, explain: impl FnOnce(SqlError) -> SqlError) {
    if once::is_first_in_statement(message) {
        explain(SqlError::new(ERRCODE_WARNING, message)).warn();
    }
}

/// In other databases, `approx_count_distinct(a, b)` counts pairs.
pub fn warn_of_column_precision(hint: &str) {
    warn_once("the precision comes from a column, whose values are not counted", |it| {
        it.hint(hint)
    });
}

/// What was given a value.
#[derive(Clone, Copy)]
pub enum Receiver {
    /// Any aggregate of values.
    Aggregate,
    /// `sketch_add` or `sketch_add_all`.
    Adder,
}

/// Warns if values of this type are sketches, ours or postgresql-hll's, or arrays of them.
pub fn warn_if_sketch(type_oid: Oid, receiver: Receiver) {
    let element = types::without_array(type_oid);
    let sketch = if types::is_extension_type(element, c"hyperbit", c"sketch") {
        "s"
    } else if types::is_extension_type(element, c"hll", c"hll") {
        "sketch_from_pghll(hll_send(h))"
    } else {
        return;
    };
    let meant = match receiver {
        Receiver::Adder if element == type_oid => format!("sketch_union(total, {sketch})"),
        Receiver::Aggregate | Receiver::Adder => format!("sketch_union_agg({sketch})"),
    };
    warn_once(COUNTED_SKETCHES, |it| {
        it.hint(format!("To unite sketches, use {meant}. Its cardinality counts their values."))
    });
}

fn sketch_text_concat(call: &Call) -> Result<Vec<u8>> {
    Ok([&spell_out(call.get(0)), call.get::<&[u8]>(1)].concat())
}

fn text_sketch_concat(call: &Call) -> Result<Vec<u8>> {
    Ok([call.get::<&[u8]>(0), &spell_out(call.get(1))].concat())
}

/// PostgreSQL's own `||` joins any type with text. Ours gives the same text, with a warning.
fn spell_out(sketch: &[u8]) -> Vec<u8> {
    warn_once("|| joins a sketch and text into text, and adds no value to the sketch", |it| {
        it.hint("To add a value, use sketch_add(s, value). To join text, write s::text.")
    });
    crate::sketch_type::text_form(sketch)
}
