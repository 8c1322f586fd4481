//! The `sketch` type's ways in and out. Every way in checks the bytes in full, so the functions
//! that later read a datum can decode only what they need.

use std::ffi::CStr;

use allocator_api2::alloc::Allocator;
use hyperbit_core::{Error, MAX_STORED_BYTES, Sketch};
use pgrx::pg_sys::{self, Datum};

use crate::error::{ERRCODE_INVALID_TEXT_REPRESENTATION, Result, SqlError, refused_sketch};
use crate::pg::{Call, IntoDatum, text, varlena};
use crate::typmod;

export!(sketch_in, sketch_out, sketch_recv, sketch_from_bytea);

impl<A: Allocator + Clone> IntoDatum for Sketch<A> {
    fn into_datum(self) -> Option<Datum> {
        self.to_bytes().into_datum()
    }
}

fn sketch_in(call: &Call) -> Result<Datum> {
    let syntax_error = |cause: &str| {
        SqlError::new(
            ERRCODE_INVALID_TEXT_REPRESENTATION,
            format!("invalid input syntax for type sketch: {cause}"),
        )
    };
    let input = call.get::<&CStr>(0).to_bytes().trim_ascii();
    let [b'\\', b'x' | b'X', digits @ ..] = input else {
        return Err(syntax_error("it must begin with \\x")
            .hint("Build a sketch from values with hyperbit_agg, or add one with sketch_add."));
    };
    if digits.len() > 2 * MAX_STORED_BYTES {
        return Err(Error::Malformed("data is longer than any sketch").into());
    }
    let bytes = hex::decode(digits).map_err(|error| match error {
        hex::FromHexError::OddLength => syntax_error("odd number of hexadecimal digits"),
        _ => syntax_error("invalid hexadecimal digit"),
    })?;
    accept(&bytes, call.nullable(2))
}

fn sketch_out(call: &Call) -> Result<Datum> {
    Ok(text::cstring(&text_form(call.get(0))))
}

/// `\x` and the stored bytes in hex.
pub fn text_form(bytes: &[u8]) -> Vec<u8> {
    let mut output = vec![b'\\'; 2 + 2 * bytes.len()];
    output[1] = b'x';
    hex::encode_to_slice(bytes, &mut output[2..]).expect("there are two digits for each byte");
    output
}

fn sketch_recv(call: &Call) -> Result<Datum> {
    let buffer = call.get::<Datum>(0).cast_mut_ptr::<pg_sys::StringInfoData>();
    // SAFETY: a receive function is given a buffer, of which all that is unread is the value.
    let bytes = unsafe {
        let len = (*buffer).len - (*buffer).cursor;
        std::slice::from_raw_parts(pg!(pq_getmsgbytes(buffer, len)).cast(), len as usize)
    };
    accept(bytes, call.nullable(2))
}

fn sketch_from_bytea(call: &Call) -> Result<Datum> {
    accept(call.get(0), None)
}

fn accept(bytes: &[u8], modifier: Option<i32>) -> Result<Datum> {
    Sketch::from_bytes(bytes).map_err(|error| refused_sketch(bytes, error))?;
    let fitted = typmod::fit(bytes, modifier.unwrap_or(-1))?;
    Ok(varlena::new(fitted.as_deref().unwrap_or(bytes)))
}
