//! The Reed-Solomon code of RAID 6, over GF(2⁸) with the polynomial 0x11d.
//!
//! P is the XOR of a group's data blocks, and Q is the sum of each block `i` times 2ⁱ. Any two missing blocks follow
//! from the others. Every byte position is a code of its own, so callers may overwrite the header afterwards.

use mendb_blockdev::BLOCK;

/// Bytes of each block that are summed at once. Their sums stay in registers.
const COLUMN: usize = 64;

/// P and Q of some blocks.
struct Sums {
    p: [u8; BLOCK],
    q: [u8; BLOCK],
}

/// Without a branch, so that the compiler can double many at once.
#[inline(always)]
fn double(byte: u8) -> u8 {
    (byte << 1) ^ ((byte.cast_signed() >> 7).cast_unsigned() & 0x1d)
}

fn multiply(mut a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        if b >> bit & 1 == 1 {
            product ^= a;
        }
        a = double(a);
    }
    product
}

fn power_of_two(exponent: usize) -> u8 {
    (0..exponent).fold(1, |power, _| multiply(power, 2))
}

fn inverse(a: u8) -> u8 {
    (1..=u8::MAX).find(|b| multiply(a, *b) == 1).expect("every element but zero has an inverse")
}

fn multiples_of(factor: u8) -> [u8; 256] {
    std::array::from_fn(|byte| multiply(byte as u8, factor))
}

/// Leaves the `missing` blocks out, as if they were zeroes.
fn sums(data: &[impl AsRef<[u8]>], missing: &[usize]) -> Sums {
    let block = |i: usize| if missing.contains(&i) { &[0; BLOCK][..] } else { data[i].as_ref() };
    let blocks = Vec::from_iter((0..data.len()).rev().map(|i| block(i).as_chunks::<COLUMN>().0));
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn with_avx2(blocks: &[&[[u8; COLUMN]]]) -> Sums {
            add_up(blocks)
        }
        // SAFETY: the processor has these instructions.
        return unsafe { with_avx2(&blocks) };
    }
    add_up(&blocks)
}

/// The last block comes first.
#[inline(always)]
fn add_up(blocks: &[&[[u8; COLUMN]]]) -> Sums {
    let mut sums = Sums { p: [0; BLOCK], q: [0; BLOCK] };
    for column in 0..BLOCK / COLUMN {
        let (mut p, mut q) = ([0; COLUMN], [0; COLUMN]);
        for block in blocks {
            for ((p, q), byte) in p.iter_mut().zip(&mut q).zip(&block[column]) {
                *p ^= byte;
                *q = double(*q) ^ byte;
            }
        }
        sums.p.as_chunks_mut().0[column] = p;
        sums.q.as_chunks_mut().0[column] = q;
    }
    sums
}

/// Fills the one or two `parities` of a group.
pub(super) fn encode<'a>(data: &[&[u8]], parities: impl Iterator<Item = &'a mut [u8]>) {
    let Sums { p, q } = sums(data, &[]);
    for (block, sum) in parities.zip([&p, &q]) {
        block.copy_from_slice(sum);
    }
}

/// Whether the parities agree with the data, from byte `from` on.
pub(super) fn agrees(group: &[&mut [u8]], width: usize, from: usize) -> bool {
    let Sums { p, q } = sums(&group[..width], &[]);
    group[width..].iter().zip([&p, &q]).all(|(block, sum)| block[from..] == sum[from..])
}

/// Fills the `missing` blocks of `group`, which ascend and are no more than its parities.
pub(super) fn decode(group: &mut [&mut [u8]], width: usize, missing: &[usize]) {
    assert!(missing.len() <= group.len() - width, "a group has a parity for each missing block");
    let (data, parities) = group.split_at_mut(width);
    let partial = sums(data, missing);
    // What the missing data blocks add up to.
    let p = |i: usize| parities[0][i] ^ partial.p[i];
    let q = |i: usize| parities[1][i] ^ partial.q[i];
    match *missing {
        [x, y] if y < width => {
            let divisor = inverse(power_of_two(x) ^ power_of_two(y));
            let times_p = multiples_of(multiply(power_of_two(y), divisor));
            let times_q = multiples_of(divisor);
            for i in 0..BLOCK {
                data[x][i] = times_p[usize::from(p(i))] ^ times_q[usize::from(q(i))];
                data[y][i] = data[x][i] ^ p(i);
            }
        }
        [x, y] if y == width => {
            let times_q = multiples_of(inverse(power_of_two(x)));
            for (i, byte) in data[x].iter_mut().enumerate() {
                *byte = times_q[usize::from(q(i))];
            }
        }
        [x, ..] if x < width => {
            for ((byte, stored), summed) in data[x].iter_mut().zip(&*parities[0]).zip(partial.p) {
                *byte = stored ^ summed;
            }
        }
        _ => {}
    }
    if missing.iter().any(|block| *block >= width) {
        let Sums { p, q } = sums(data, &[]);
        for block in missing.iter().filter_map(|block| block.checked_sub(width)) {
            parities[block].copy_from_slice([&p, &q][block]);
        }
    }
}

#[cfg(test)]
mod tests {
    use mendb_blockdev::AlignedBuf;

    use super::*;

    fn encode_in(group: &mut [u8], width: usize) {
        let (data, parities) = group.split_at_mut(width * BLOCK);
        encode(&Vec::from_iter(data.chunks(BLOCK)), parities.chunks_mut(BLOCK));
    }

    fn group_of(width: usize, parities: usize) -> AlignedBuf {
        let mut bytes = AlignedBuf::zeroed((width + parities) * BLOCK);
        fastrand::Rng::with_seed(width as u64).fill(&mut bytes);
        encode_in(&mut bytes, width);
        bytes
    }

    #[test]
    fn the_parities_are_those_of_raid_6() {
        let mut bytes = AlignedBuf::zeroed(5 * BLOCK);
        for (block, byte) in [0x01, 0x80, 0xff].into_iter().enumerate() {
            bytes[block * BLOCK] = byte;
        }
        encode_in(&mut bytes, 3);
        // Q is 0x01 + 2 × 0x80 + 4 × 0xff, which is 0x01 + 0x1d + 0xdb.
        assert_eq!([bytes[3 * BLOCK], bytes[4 * BLOCK]], [0x7e, 0xc7]);
    }

    #[test]
    fn any_blocks_up_to_the_number_of_parities_are_decoded() {
        for (width, parities) in [(1, 1), (2, 2), (6, 2), (16, 2)] {
            let whole = group_of(width, parities);
            let len = width + parities;
            let singles = (0..len).map(|x| vec![x]);
            let pairs = (0..len).flat_map(|x| (x + 1..len).map(move |y| vec![x, y]));
            for missing in singles.chain(pairs).filter(|missing| missing.len() <= parities) {
                let mut bytes = whole.clone();
                let mut group = Vec::from_iter(bytes.chunks_mut(BLOCK));
                missing.iter().for_each(|block| group[*block].fill(0x5a));
                assert!(!agrees(&group, width, 0));
                decode(&mut group, width, &missing);
                assert!(*bytes == *whole, "{width} wide, without {missing:?}");
            }
        }
    }
}
