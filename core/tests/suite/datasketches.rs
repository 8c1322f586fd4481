//! Apache DataSketches' bytes, as its Java library writes them, and damaged.

use std::collections::BTreeSet;

use fastrand::Rng;
use hyperbit_core::datasketches::{export, import};
use hyperbit_core::{Batched, Precision, Shape, Sketch};

use crate::checks;

/// Each has its precision, its last integer, its bytes, and those of our sketch.
fn golden() -> impl Iterator<Item = (u8, i64, Vec<u8>, Vec<u8>)> {
    let lines = include_str!("../golden/datasketches.tsv").lines();
    lines.filter(|line| !line.starts_with('#')).map(|line| {
        let [_, p, n, theirs, ours] = line.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        (
            p.parse().unwrap(),
            n.parse().unwrap(),
            hex::decode(theirs).unwrap(),
            hex::decode(ours).unwrap(),
        )
    })
}

fn empty(p: u8) -> Sketch {
    Sketch::with_shape(Shape::datasketches(Precision::constant(p)))
}

#[test]
fn what_java_writes_is_the_sketch_of_the_same_values() {
    assert!(golden().count() > 20);
    for (p, n, theirs, ours) in golden() {
        let mut built = empty(p);
        (1..=n).for_each(|i| _ = built.add(i));
        assert_eq!(built.to_bytes(), ours, "{p}, {n}");
        assert_eq!(import(&theirs).unwrap().to_bytes(), ours, "{p}, {n}");
    }
}

#[test]
fn coupons_of_any_level_are_kept_at_every_precision() {
    let rng = &mut Rng::with_seed(1);
    for (p, n) in [(4, 7), (4, 8), (8, 24), (8, 25), (10, 5000)] {
        let coupons: BTreeSet<u32> = (0..n).map(|_| rng.u32(1 << 26..)).collect();
        let (mut fine, mut batched) = (empty(p + 3), Batched::new(empty(p)));
        let mut registers = vec![0; 1 << p];
        for &coupon in &coupons {
            fine.add_hash(coupon.into());
            batched.add_hash(coupon.into());
            let register = &mut registers[coupon as usize % (1 << p)];
            *register = ((coupon >> 26) as u8).max(*register);
        }
        let mut folded = empty(p);
        folded.add_hash(coupons.first().copied().unwrap().into());
        folded.union(&Sketch::from_bytes(&fine.to_bytes()).unwrap()).unwrap();
        assert_eq!(folded.to_bytes(), batched.sketch().to_bytes());

        let bytes = export(&folded).unwrap();
        let (preamble, content) = bytes.split_at(usize::from(bytes[0]) * 4);
        if preamble.len() == 40 {
            assert_eq!(content, registers);
        } else {
            assert_eq!(
                coupons,
                content.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()
            );
        }
        assert_eq!(preamble.len() == 40, [8, 25, 5000].contains(&n));
        checks::worker_states(&[&folded.to_bytes(), &fine.to_bytes()]);
    }
}

#[test]
fn damaged_bytes_are_refused_or_harmless() {
    let rng = &mut Rng::with_seed(2);
    for (.., bytes, _) in golden() {
        assert!(import(&[&bytes[..], &[0]].concat()).is_err());
        assert!(import(&bytes[..bytes.len() - 1]).is_err());
        for _ in 0..400 {
            let mut damaged = bytes.clone();
            for _ in 0..rng.usize(1..4) {
                let reach = if rng.bool() { 8 } else { damaged.len() };
                damaged[rng.usize(..reach)] ^= 1 << rng.u8(..8);
            }
            checks::datasketches_import(&damaged);
        }
    }
}
