//! A frame's sketch is the one that its rows would make afresh.

use std::collections::VecDeque;

use allocator_api2::alloc::Global;
use fastrand::Rng;
use hyperbit_core::{Algorithm, Precision, Shape, Sketch, SlidingSketch, SlidingUnion};

fn shapes(p: u8) -> [Shape; 4] {
    let precision = Precision::constant(p);
    let native = |algorithm| Shape::new(algorithm, precision);
    [
        native(Algorithm::Hyperbit),
        native(Algorithm::Hll),
        Shape::pghll(precision),
        Shape::datasketches(precision),
    ]
}

#[test]
fn values_leave_as_they_came() {
    let rng = &mut Rng::with_seed(1);
    for shape in [4, 7, 9].into_iter().flat_map(shapes) {
        // Some hashes have the last level, and some only one bit.
        let mut hashes: Vec<u64> = (0..900).map(|_| rng.u64(..)).collect();
        hashes.extend([0, 1, 1 << 63]);
        let (mut sliding, mut frame) = (SlidingSketch::new_in(shape, Global), VecDeque::new());
        // The frame grows and shrinks through the sizes at which a sketch changes its form.
        for width in [3, 700, 20, 300, 0, 150, 40] {
            let kinds = rng.usize(2..=hashes.len());
            for _ in 0..400 {
                for _ in 0..rng.usize(..5) {
                    frame.push_back(hashes[hashes.len() - 1 - rng.usize(..kinds)]);
                    sliding.add_hash(frame[frame.len() - 1]);
                }
                for hash in frame.drain(..frame.len().saturating_sub(width).min(6)) {
                    assert!(sliding.remove_hash(hash));
                }
                let mut afresh = Sketch::with_shape(shape);
                frame.iter().for_each(|&hash| _ = afresh.add_hash(hash));
                assert_eq!(sliding.sketch().to_bytes(), afresh.to_bytes(), "{shape:?}");
                assert_eq!(sliding.cardinality(), afresh.cardinality(), "{shape:?}");
            }
        }
    }
}

fn random_sketch(rng: &mut Rng) -> Sketch {
    let shape = shapes([6, 8, 8, 8][rng.usize(..4)])[usize::from(rng.u8(..9) == 0)];
    let mut sketch = Sketch::with_shape(shape);
    (0..[0, 0, 5, 40, 900][rng.usize(..5)]).for_each(|_| _ = sketch.add_hash(rng.u64(..)));
    sketch
}

/// Slides a frame over some sketches, and counts how often one is added.
fn additions(sketches: &[Sketch], width: usize, room: usize) -> usize {
    let (mut sliding, mut additions) = (SlidingUnion::new_in(room, Global), 0);
    for end in 1..=sketches.len() {
        let frame = &sketches[end.saturating_sub(width)..end];
        let mut new = &frame[frame.len() - 1..];
        if end > width && !sliding.remove().unwrap() {
            (sliding, new) = (SlidingUnion::new_in(room, Global), frame);
        }
        new.iter().for_each(|sketch| sliding.add(&sketch.to_bytes()).unwrap());
        additions += new.len();
        let mut afresh = frame[0].clone();
        frame.iter().for_each(|sketch| afresh.union(sketch).unwrap());
        assert_eq!(sliding.to_bytes().unwrap(), Some(afresh.to_bytes()), "{width}, {room}, {end}");
    }
    additions
}

#[test]
fn a_sketch_is_added_twice_at_most_where_there_is_room() {
    let rng = &mut Rng::with_seed(2);
    let sketches: Vec<_> = (0..300).map(|_| random_sketch(rng)).collect();
    for width in [1, 2, 3, 10, 60] {
        assert!(additions(&sketches, width, 1 << 20) <= 2 * sketches.len());
    }
    let [with_little, with_none] = [6000, 0].map(|room| additions(&sketches, 60, room));
    assert!(2 * sketches.len() < with_little && with_little < with_none / 4);
}
