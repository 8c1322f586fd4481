//! Apache DataSketches' scheme, for the types that all its libraries hash alike.

use hyperbit_core::HashScheme::DataSketches;
use hyperbit_core::hash::Value as _;
use pg::backend::text;
use pg::builtin::*;
use pg::{Type, Value};

use crate::error::{ERRCODE_UNDEFINED_FUNCTION, Result, SqlError};

pub(super) type DataSketchesHasher = fn(Value<'_>) -> u64;

pub(super) fn resolve(of_type: Type) -> Result<DataSketchesHasher> {
    Ok(match of_type.oid() {
        INT2OID | INT4OID | INT8OID => |it| it.integer().hash_as(DataSketches),
        FLOAT4OID => |it| it.get::<f32>().hash_as(DataSketches),
        FLOAT8OID => |it| it.get::<f64>().hash_as(DataSketches),
        TEXTOID | VARCHAROID => |it| text::with_utf8(it.bytes(), |utf8| utf8.hash_as(DataSketches)),
        BYTEAOID => |it| it.bytes().hash_as(DataSketches),
        _ => {
            let name = text::display(of_type.name(false).as_bytes());
            let message = format!("DataSketches has no agreed way to hash type {name}");
            let hint = "Cast the value to bigint, text, bytea or double precision, as the other side does.";
            return Err(SqlError::new(ERRCODE_UNDEFINED_FUNCTION, message).hint(hint));
        }
    })
}
