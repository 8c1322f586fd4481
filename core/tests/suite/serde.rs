//! Sketches inside other structures, in a binary format and in a textual one.

use bincode::config::standard;
use bincode::serde::{decode_from_slice, encode_to_vec};
use hyperbit_core::{MAX_STORED_BYTES, Sketch};

use crate::law::ALGORITHMS;
use crate::simulation::{converted, sketch_of};

type Day = (String, Option<Sketch>, u8);

#[test]
fn a_sketch_travels_as_its_stored_bytes() {
    for (n, algorithm) in [0, 10, 50_000].into_iter().flat_map(|n| ALGORITHMS.map(|a| (n, a))) {
        let sketch = converted(&sketch_of(12, 0, 0..n), algorithm, 12);
        let bytes = sketch.to_bytes();
        let (day, plain) = (("Monday", Some(&sketch), 7u8), ("Monday", Some(&bytes), 7u8));

        let (binary, json) = (encode_to_vec(day, standard()), serde_json::to_string(&day));
        let (binary, json) = (binary.unwrap(), json.unwrap());
        assert_eq!(binary, encode_to_vec(plain, standard()).unwrap());
        assert_eq!(json, serde_json::to_string(&plain).unwrap());

        let from_binary: Day = decode_from_slice(&binary, standard()).unwrap().0;
        for (_, read, last) in [from_binary, serde_json::from_str(&json).unwrap()] {
            assert_eq!((read.unwrap().to_bytes(), last), (bytes.clone(), 7));
        }
    }
}

#[test]
fn damaged_bytes_are_refused() {
    let whole = sketch_of(12, 0, 0..50_000).to_bytes();
    for (bytes, cause) in [
        (whole[..1000].to_vec(), "truncated"),
        ([&whole[..], &[0]].concat(), "trailing bytes"),
        (vec![2, 0x11, 12, 0], "format version 2"),
    ] {
        let binary = encode_to_vec(&bytes, standard()).unwrap();
        let error = decode_from_slice::<Sketch, _>(&binary, standard()).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        let error = serde_json::from_value::<Sketch>(bytes.into()).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    let endless = format!("[{}", "1,".repeat(MAX_STORED_BYTES + 1));
    let error = serde_json::from_str::<Sketch>(&endless).unwrap_err();
    assert!(error.to_string().contains("longer than any sketch"), "{error}");
}
