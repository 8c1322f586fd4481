//! Warnings for SQL that is legal, but is probably not what its writer meant.
//!
//! Each such call worked in an earlier release, so it keeps its result. A statement gives each
//! warning once.

mod lookalikes;
mod once;

pub use lookalikes::warn_of_lookalikes;

use pg::backend::allocator::append;
use pg::{Call, Type, export};

use super::io::text_form;
use crate::error::Result;
use crate::extension;
use once::warn_once;

export!(sketch_text_concat, text_sketch_concat);

const COUNTED_SKETCHES: &str = "each sketch is counted as one value, whatever it holds";

/// Warns that an aggregate's precision comes from a column. The user may have meant to count pairs, as
/// `approx_count_distinct(a, b)` does in other databases.
pub fn warn_of_column_precision(hint: &str) {
    warn_once("the precision comes from a column, whose values are not counted", |it| {
        it.hint(hint)
    });
}

/// The kind of function that was given a value to count, which decides the hint in a warning.
#[derive(Clone, Copy)]
pub enum CountingFunction {
    /// Any aggregate of values.
    Aggregate,
    /// `sketch_add` or `sketch_add_all`.
    Adder,
}

/// Warns if values of this type are sketches, ours or postgresql-hll's, or arrays of them.
pub fn warn_if_sketch(of_type: Option<Type>, receiver: CountingFunction) {
    let Some(of_type) = of_type else { return };
    let element = of_type.element().unwrap_or(of_type);
    let sketch = if element.is_of_extension(extension::NAME, c"sketch") {
        "s"
    } else if element.is_of_extension(c"hll", c"hll") {
        "sketch_from_pghll(hll_send(h))"
    } else {
        return;
    };
    let meant = match receiver {
        CountingFunction::Adder if element == of_type => format!("sketch_union(total, {sketch})"),
        CountingFunction::Aggregate | CountingFunction::Adder => {
            format!("sketch_union_agg({sketch})")
        }
    };
    warn_once(COUNTED_SKETCHES, |it| {
        it.hint(format!("To unite sketches, use {meant}. Its cardinality counts their values."))
    });
}

fn sketch_text_concat(call: &Call) -> Result<Vec<u8>> {
    let mut text = spell_out(call.get(0));
    append(&mut text, call.get(1));
    Ok(text)
}

fn text_sketch_concat(call: &Call) -> Result<Vec<u8>> {
    let mut text = call.get(0);
    append(&mut text, &spell_out(call.get(1)));
    Ok(text)
}

/// Returns a sketch's text form for `||`, with a warning. PostgreSQL's own `||` concatenates any type with
/// text, and our operator gives the same result.
fn spell_out(sketch: &[u8]) -> Vec<u8> {
    warn_once("|| joins a sketch and text into text, and adds no value to the sketch", |it| {
        it.hint("To add a value, use sketch_add(s, value). To join text, write s::text.")
    });
    text_form(sketch)
}
