//! A plain model of both sketches, which writes the stored format one bit at a time, straight
//! from `docs/format.md`.

use std::collections::BTreeSet;

use hyperbit_core::Algorithm;

pub fn stored(algorithm: Algorithm, p: u8, hashes: &[u64]) -> Vec<u8> {
    let m = 1usize << p;
    let split = |hash: u64, bits: u8| {
        (
            (hash % (1 << bits)) as usize,
            (hash >> bits).trailing_zeros().min(64 - bits as u32) as usize,
        )
    };
    let tokens: BTreeSet<_> = hashes.iter().map(|&hash| split(hash, 26)).collect();
    let dense = tokens.len() > m / 4;
    let kind = if algorithm == Algorithm::Hyperbit { 0x11 } else { 0x21 };
    let mut out = vec![1, kind, if dense { 32 + p } else { p }];

    let mut arrays = vec![vec![false; m]; 65 - p as usize];
    let mut registers = vec![0; m];
    for &hash in hashes {
        let (substream, level) = split(hash, p);
        arrays[level][substream] = true;
        registers[substream] = registers[substream].max(level as u8 + 1);
    }
    match algorithm {
        _ if !dense => sparse(&mut out, &tokens),
        Algorithm::Hyperbit => hyperbit(&mut out, &arrays),
        _ => hll(&mut out, &registers),
    }
    out
}

fn sparse(out: &mut Vec<u8>, tokens: &BTreeSet<(usize, usize)>) {
    count(out, tokens.len());
    if !tokens.is_empty() {
        let lows: Vec<_> = std::iter::once(0).chain(tokens.iter().map(|token| token.0)).collect();
        let differences: Vec<_> = lows.windows(2).map(|pair| pair[1] - pair[0]).collect();
        rice(out, &differences, parameter(1 << 26, tokens.len()));
        rice(out, &tokens.iter().map(|token| token.1).collect::<Vec<_>>(), 0);
    }
}

fn hyperbit(out: &mut Vec<u8>, arrays: &[Vec<bool>]) {
    let floor = arrays.iter().take_while(|bits| !bits.contains(&false)).count();
    let ceiling = arrays.iter().rposition(|bits| bits.contains(&true)).unwrap() + 1;
    out.extend([floor as u8, ceiling as u8]);
    let m = arrays[0].len();
    for level in floor..ceiling {
        let below = if level == floor { m } else { ones(&arrays[level - 1]) };
        let (predicted, actual) = (m - ((m - below) * m).isqrt(), ones(&arrays[level]));
        let code = if actual >= predicted {
            2 * (actual - predicted)
        } else {
            2 * (predicted - actual) - 1
        };
        count(out, code);
    }
    arrays[floor..ceiling].iter().for_each(|bits| array(out, bits));
}

fn hll(out: &mut Vec<u8>, registers: &[u8]) {
    let floor = *registers.iter().min().unwrap();
    let map: Vec<_> = registers.iter().map(|&value| value > 0).collect();
    out.push(floor);
    count(out, ones(&map));
    let mut values = registers.to_vec();
    if ones(&map) <= registers.len() / 4 {
        array(out, &map);
        values.retain(|&value| value > 0);
    }
    let nibble = |i: usize| values.get(i).map_or(0, |value| (value - floor).min(15));
    let half = values.len().div_ceil(2);
    out.extend((0..half).map(|i| nibble(i) + 16 * nibble(half + i)));
    out.extend(values.iter().filter(|&&value| value - floor >= 15));
}

fn array(out: &mut Vec<u8>, bits: &[bool]) {
    let rare_bit = ones(bits) <= bits.len() / 2;
    let rare = bits.iter().filter(|&&bit| bit == rare_bit).count();
    if 8 * rare > 3 * bits.len() {
        bytes(out, bits);
    } else if rare > 0 {
        let gaps: Vec<_> = bits.split(|&bit| bit == rare_bit).take(rare).map(<[_]>::len).collect();
        rice(out, &gaps, parameter(bits.len(), rare));
    }
}

fn parameter(universe: usize, n: usize) -> usize {
    (universe as f64 / n as f64 - 0.5).log2().floor() as usize
}

fn rice(out: &mut Vec<u8>, numbers: &[usize], k: usize) {
    let low = numbers.iter().flat_map(|n| (0..k).map(move |bit| n >> bit & 1 == 1));
    let unary = numbers.iter().flat_map(|n| std::iter::repeat_n(false, n >> k).chain([true]));
    bytes(out, &low.chain(unary).collect::<Vec<_>>());
}

fn bytes(out: &mut Vec<u8>, bits: &[bool]) {
    out.extend(bits.chunks(8).map(|bits| bits.iter().rfold(0, |byte, &bit| 2 * byte + bit as u8)));
}

fn count(out: &mut Vec<u8>, n: usize) {
    if n < 128 {
        out.push(n as u8);
    } else {
        out.push(128 + (n % 128) as u8);
        count(out, n / 128);
    }
}

fn ones(bits: &[bool]) -> usize {
    bits.iter().filter(|&&bit| bit).count()
}
