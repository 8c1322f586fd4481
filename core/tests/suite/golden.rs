//! The golden sketches of format 1 are still written, read and estimated as they were.

use hyperbit_core::{Algorithm, Precision, Shape, Sketch};

#[test]
fn stored_sketches_keep_their_bytes_and_estimates() {
    let records =
        include_str!("../golden/sketches.tsv").lines().filter(|line| !line.starts_with('#'));
    for record in records {
        let [kind, p, n, estimate, bytes] = record.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{record}");
        };
        let precision = Precision::constant(p.parse().unwrap());
        let shape =
            kind.parse::<Algorithm>().map_or(Shape::pghll(precision), |a| Shape::new(a, precision));
        let mut built = Sketch::with_shape(shape);
        for value in 1..=n.parse::<i64>().unwrap() {
            built.add(value);
        }
        assert_eq!(hex::encode(built.to_bytes()), bytes, "{kind} {p} {n}");
        let read = Sketch::from_bytes(&hex::decode(bytes).unwrap()).unwrap();
        assert_eq!(format!("{:.0}", read.summary().estimate()), estimate, "{kind} {p} {n}");
    }
}
