//! The `sketch` type's input and output functions, and its cast from `bytea`. Every input is validated in full,
//! so the functions that later read a datum can decode only what they need.

use std::cell::Cell;

use hyperbit_core::{Error, MAX_STORED_BYTES, Sketch};
use pg::{Call, export};

use super::typmod;
use crate::error::{ERRCODE_INVALID_TEXT_REPRESENTATION, Result, SqlError, invalid_sketch, to_sql};

export!(sketch_in, sketch_out, sketch_recv, sketch_from_bytea);

thread_local! {
static HAS_PARSED: Cell<bool> = const { Cell::new(false) };
}

/// Whether this process has called `sketch_in`. Until it has, no statement sent to it has had a sketch literal.
pub fn has_parsed_a_sketch() -> bool {
    HAS_PARSED.get()
}

fn sketch_in(call: &Call) -> Result<Vec<u8>> {
    HAS_PARSED.set(true);
    let syntax_error = |cause: &str| {
        SqlError::new(
            ERRCODE_INVALID_TEXT_REPRESENTATION,
            format!("invalid input syntax for type sketch: {cause}"),
        )
    };
    let input = call.get::<&[u8]>(0).trim_ascii();
    let [b'\\', b'x' | b'X', digits @ ..] = input else {
        return Err(syntax_error("it must begin with \\x")
            .hint("Build a sketch from values with hyperbit_agg, or add one with sketch_add."));
    };
    if digits.len() > 2 * MAX_STORED_BYTES {
        return Err(to_sql(Error::Malformed("data is longer than any sketch")));
    }
    let bytes = hex::decode(digits).map_err(|error| match error {
        hex::FromHexError::OddLength => syntax_error("odd number of hexadecimal digits"),
        _ => syntax_error("invalid hexadecimal digit"),
    })?;
    accept(&bytes, call.nullable(2))
}

fn sketch_out(call: &Call) -> Result<Vec<u8>> {
    Ok(text_form(call.get(0)))
}

/// Returns a sketch's text form: `\x` and the stored bytes in hex.
pub fn text_form(bytes: &[u8]) -> Vec<u8> {
    let mut output = vec![b'\\'; 2 + 2 * bytes.len()];
    output[1] = b'x';
    hex::encode_to_slice(bytes, &mut output[2..]).expect("there are two digits for each byte");
    output
}

fn sketch_recv(call: &Call) -> Result<Vec<u8>> {
    accept(call.received_bytes(), call.nullable(2))
}

fn sketch_from_bytea(call: &Call) -> Result<Vec<u8>> {
    accept(call.get(0), None)
}

fn accept(bytes: &[u8], modifier: Option<i32>) -> Result<Vec<u8>> {
    Sketch::from_bytes(bytes).map_err(|error| invalid_sketch(bytes, error))?;
    Ok(typmod::fit(bytes, modifier.unwrap_or(-1))?.unwrap_or_else(|| bytes.to_vec()))
}
