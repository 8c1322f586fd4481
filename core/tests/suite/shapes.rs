//! Choosing a precision, and fitting a sketch to a shape.

use hyperbit_core::{Algorithm, Error, Precision, Shape, Sketch};

use crate::law::ALGORITHMS;

fn built(shape: Shape, n: i64) -> Sketch {
    let mut sketch = Sketch::with_shape(shape);
    for value in 0..n {
        sketch.add(value);
    }
    sketch
}

#[test]
fn an_error_rate_gives_the_lowest_precision_that_meets_it() {
    for p in 4..=18 {
        // The published constant is 0.649.
        let (precision, root) = (Precision::constant(p), f64::from(1 << p).sqrt());
        assert_eq!(Precision::for_error(0.650 / root), Ok(precision));
        assert_eq!(Precision::for_error(0.648 / root).ok(), Precision::new(i64::from(p) + 1).ok());
        assert_eq!(Precision::for_error(precision.standard_error()), Ok(precision));
    }
    assert_eq!(Precision::for_error(0.99), Ok(Precision::MIN));
    for error in [0.0, -0.01, 1.0, 0.001, f64::NAN, f64::INFINITY] {
        let message = Precision::for_error(error).unwrap_err().to_string();
        assert!(message.contains("at least 0.00127 and less than 1"), "{message}");
    }
}

#[test]
fn a_sparse_sketch_fits_every_shape_of_its_scheme_exactly() {
    let precisions = [4, 8, 12, 18].map(Precision::constant);
    let native: Vec<_> =
        precisions.iter().flat_map(|&p| ALGORITHMS.map(|a| Shape::new(a, p))).collect();
    for (shapes, n) in [(native, 4), (precisions.map(Shape::pghll).to_vec(), 1)] {
        for (&from, &to) in shapes.iter().flat_map(|from| shapes.iter().map(move |to| (from, to))) {
            // Each size is the most that the sketch holds as tokens, up to a point.
            for n in [0, n << (from.precision().get().min(12) - 4)] {
                let mut sketch = built(from, n);
                sketch.fit(to.algorithm(), to.precision()).unwrap();
                assert_eq!(sketch.to_bytes(), built(to, n).to_bytes(), "{from} to {to}, {n}");
            }
        }
    }
}

#[test]
fn fitting_never_invents_what_a_sketch_has_not_kept() {
    let [p12, p14] = [12, 14].map(Precision::constant);
    for (mut sketch, algorithm, precision) in [
        (built(Shape::default(), 1025), Algorithm::Hyperbit, p14),
        (built(Shape::new(Algorithm::Hll, p12), 1025), Algorithm::Hyperbit, p12),
        (built(Shape::pghll(p12), 1), Algorithm::Hyperbit, p12),
    ] {
        assert!(matches!(sketch.fit(algorithm, precision), Err(Error::Unreachable { .. })));
    }
    let mut empty = built(Shape::pghll(p12), 0);
    empty.fit(Algorithm::Hyperbit, p14).unwrap();
    assert_eq!(empty.shape(), Shape::new(Algorithm::Hyperbit, p14));
}
