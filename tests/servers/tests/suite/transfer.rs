//! COPY, and a driver that sends and receives binary values.

use std::error::Error;
use std::io::{Read, Write};

use hyperbit_core::{Algorithm, Precision, Sketch};
use hyperbit_tests::{Server, Sql};
use postgres::error::SqlState;
use postgres::types::private::BytesMut;
use postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};

use crate::{FIXTURE, stored_sketches};

/// A `sketch` as it is on the wire.
#[derive(Debug, PartialEq)]
struct Wire(Vec<u8>);

impl ToSql for Wire {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        out.extend_from_slice(&self.0);
        Ok(IsNull::No)
    }
    fn accepts(column: &Type) -> bool {
        column.name() == "sketch"
    }
    to_sql_checked!();
}

impl FromSql<'_> for Wire {
    fn from_sql(_: &Type, raw: &[u8]) -> Result<Self, Box<dyn Error + Sync + Send>> {
        Ok(Self(raw.to_vec()))
    }
    fn accepts(column: &Type) -> bool {
        column.name() == "sketch"
    }
}

#[test]
fn copy_keeps_every_byte_in_every_format() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    client.run(FIXTURE);
    let expected = stored_sketches(client);
    for format in ["text", "csv", "binary"] {
        let mut data = Vec::new();
        client
            .copy_out(&format!("COPY sketches TO STDOUT (FORMAT {format})"))
            .unwrap()
            .read_to_end(&mut data)
            .unwrap();
        client.run("TRUNCATE sketches");
        let mut writer =
            client.copy_in(&format!("COPY sketches FROM STDIN (FORMAT {format})")).unwrap();
        writer.write_all(&data).unwrap();
        writer.finish().unwrap();
        assert_eq!(stored_sketches(client), expected, "{format}");
    }
}

#[test]
fn an_application_and_the_server_build_the_same_bytes() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    let mut sketch = Sketch::new(Algorithm::Hyperbit, Precision::DEFAULT);
    for i in 1..=50_000 {
        sketch.add(format!("user {i}"));
    }
    let ours = Wire(sketch.to_bytes());
    let query = "SELECT hyperbit_agg('user ' || i), hyperbit_agg('user ' || i) = $1 FROM generate_series(1, 50000) AS i";
    let row = client.query_one(query, &[&ours]).unwrap();
    assert_eq!(row.get::<_, Wire>(0), ours);
    assert!(row.get::<_, bool>(1));

    // The example in the core crate's documentation.
    let example: Wire = client
        .value("SELECT hyperbit_agg(name) FROM unnest(ARRAY['ada', 'grace', 'edsger']) AS name");
    assert!(
        include_str!("../../../../core/src/lib.rs")
            .contains(&format!("\"{}\"", hex::encode(example.0)))
    );
}

#[test]
fn binary_input_is_checked_and_fitted() {
    let server = Server::new(&[]);
    let client = &mut server.client();
    client.run("CREATE TABLE t (s sketch(hll, 8))");
    let good: Wire = client.value("SELECT hyperbit_agg(i) FROM generate_series(1, 5000) AS i");
    let column = client.prepare("SELECT s FROM t").unwrap().columns()[0].type_().clone();
    let mut copy = |bytes: &[u8]| {
        let sink = client.copy_in("COPY t FROM STDIN (FORMAT binary)")?;
        let mut writer =
            postgres::binary_copy::BinaryCopyInWriter::new(sink, std::slice::from_ref(&column));
        writer.write(&[&Wire(bytes.to_vec())])?;
        writer.finish()
    };
    for (bytes, code, cause) in [
        (&good.0[..100], SqlState::INVALID_BINARY_REPRESENTATION, "truncated"),
        (&[], SqlState::INVALID_BINARY_REPRESENTATION, "truncated"),
        (&[&good.0[..], &[0]].concat(), SqlState::INVALID_BINARY_REPRESENTATION, "trailing"),
        (&[1, 0x11, 12, 0x80, 0], SqlState::INVALID_BINARY_REPRESENTATION, "shortest form"),
        (&[9, 0x11, 12, 0], SqlState::FEATURE_NOT_SUPPORTED, "format version 9"),
    ] {
        let error = copy(bytes).unwrap_err();
        let error = error.as_db_error().unwrap();
        assert_eq!((error.code(), error.detail()), (&code, None));
        assert!(error.message().contains(cause), "{error}");
    }
    copy(&good.0).unwrap();
    assert!(client.value::<bool>(
        "SELECT s = (SELECT hll_agg(i, 8) FROM generate_series(1, 5000) AS i) FROM t"
    ));
}
