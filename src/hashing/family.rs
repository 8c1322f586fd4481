//! Which types hash alike, so that their sketches and samples can be compared.

use pg::builtin::{
    BPCHAROID, FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NAMEOID, NUMERICOID, TEXTOID,
    VARCHAROID,
};
use pg::catalog::{Attribute, collation_name, is_deterministic, is_pseudo_type};
use pg::{Oid, Type};

/// Returns a name that two types share if values that are equal across them have the same hash. The name is
/// stored with the planner's sketches, so it contains no OID.
pub fn family(type_oid: Oid, collation: Oid) -> Vec<u8> {
    let of_type = Type::of(type_oid);
    let mut name = match of_type.oid() {
        INT2OID | INT4OID | INT8OID | NUMERICOID => b"number".to_vec(),
        FLOAT4OID | FLOAT8OID => b"float".to_vec(),
        TEXTOID | VARCHAROID | BPCHAROID | NAMEOID => b"text".to_vec(),
        _ => of_type.name(true).into_bytes(),
    };
    if !is_deterministic(collation) {
        name.extend(b" collate ");
        name.extend(collation_name(collation).as_bytes());
    }
    name
}

/// Whether values of a column that compare as equal, as this type and under this collation, have the same hash.
pub fn compares_as_hashed(column: &Attribute, type_oid: Oid, collation: Oid) -> bool {
    let own = column.of_type().oid();
    // The operators of enums, arrays and ranges take a pseudo-type, which stands for the column's own type.
    let type_oid = if is_pseudo_type(type_oid) { own } else { type_oid };
    // Compared as char(n), a varchar loses its trailing spaces, but its hash includes them.
    let loses_spaces = type_oid == BPCHAROID && own != BPCHAROID;
    (type_oid, collation) == (own, column.collation)
        || !loses_spaces && family(type_oid, collation) == family(own, column.collation)
}
