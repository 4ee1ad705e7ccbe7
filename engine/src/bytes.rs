//! Work on short strings of bytes, where a loop over single bytes or a call of the C library would take longer.

/// How many bytes at their starts are the same.
#[inline]
pub(crate) fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let mut same = 0;
    for (a, b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        let differences = u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b);
        if differences != 0 {
            return same + differences.trailing_zeros() as usize / 8;
        }
        same += 8;
    }
    same + a[same..].iter().zip(&b[same..]).take_while(|(a, b)| a == b).count()
}

/// Like `copy_from_slice`.
#[inline(always)]
pub(crate) fn copy_short(to: &mut [u8], from: &[u8]) {
    /// The two ends may overlap.
    #[inline(always)]
    fn copy_ends<const N: usize>(to: &mut [u8], from: &[u8]) {
        let last = from.len() - N;
        to[..N].copy_from_slice(&from[..N]);
        to[last..][..N].copy_from_slice(&from[last..][..N]);
    }
    assert_eq!(to.len(), from.len());
    match from.len() {
        4..8 => copy_ends::<4>(to, from),
        8..=16 => copy_ends::<8>(to, from),
        17..=32 => copy_ends::<16>(to, from),
        33..=64 => copy_ends::<32>(to, from),
        65..=128 => copy_ends::<64>(to, from),
        _ => to.copy_from_slice(from),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_are_right_at_every_length() {
        for len in 0..140 {
            let from = Vec::from_iter(1..=len as u8);
            let mut to = vec![0; len];
            copy_short(&mut to, &from);
            assert_eq!(to, from);
            for same in 0..len {
                to[same] = 0;
                assert_eq!(common_prefix(&from, &to), same);
                assert_eq!(common_prefix(&from, &from[..same]), same);
                to[same] = from[same];
            }
        }
    }
}
