//! The bytes of a body that is compressed with a dictionary: LZ4's sequences, with a token of another shape.
//!
//! ```text
//! | token | more literal length | literals | distance (2 bytes) | more match length |
//! ```
//!
//! The token has three bits for the number of literals, and five for the match's length beyond four. Where all are
//! set, the rest follows in LEB128. With a dictionary, literals are few and matches long, so LZ4's four and four bits
//! would cost a byte more for every third match. The last sequence ends after its literals.
//!
//! A match that reaches back beyond the body's start lies wholly in the dictionary, counted from its end.

use super::matches::{Finder, MIN_MATCH, Match, Suffixes};
use crate::codec::{Decoder, Encode};

const MATCH_BITS: u32 = 5;
const MAX_MATCH_CODE: usize = (1 << MATCH_BITS) - 1;
const MAX_LITERAL_CODE: usize = u8::MAX as usize >> MATCH_BITS;
/// A token and a distance.
const MATCH_COST: usize = 3;
/// After each so many bytes without a match, the search skips one more. This keeps random data quick.
const MISSES_PER_SKIP: usize = 32;

/// Appends the sequences of `body`, which is shorter than 64 KiB, to `out`.
pub(super) fn encode(body: &[u8], dictionary: &[u8], suffixes: &Suffixes, out: &mut Vec<u8>) {
    let mut finder = Finder::new(body, dictionary, suffixes);
    let mut literals_start = 0;
    let mut at = 0;
    while at < body.len() {
        let Some(mut found) = finder.longest(at) else {
            at += 1 + (at - literals_start) / MISSES_PER_SKIP;
            continue;
        };
        // One more literal pays if a much longer match starts behind it.
        while let Some(longer) = finder.longest(at + 1).filter(|next| next.len >= found.len + MATCH_COST) {
            found = longer;
            at += 1;
        }
        put_sequence(&body[literals_start..at], Some(found), out);
        at += found.len;
        literals_start = at;
    }
    put_sequence(&body[literals_start..], None, out);
}

fn put_sequence(literals: &[u8], found: Option<Match>, out: &mut Vec<u8>) {
    let match_code = found.map_or(0, |found| found.len - MIN_MATCH);
    out.push((literals.len().min(MAX_LITERAL_CODE) << MATCH_BITS | match_code.min(MAX_MATCH_CODE)) as u8);
    put_rest(literals.len(), MAX_LITERAL_CODE, out);
    out.extend_from_slice(literals);
    if let Some(found) = found {
        out.extend(found.distance.to_le_bytes());
        put_rest(match_code, MAX_MATCH_CODE, out);
    }
}

fn put_rest(value: usize, max_code: usize, out: &mut Vec<u8>) {
    if let Some(rest) = value.checked_sub(max_code) {
        out.int(rest as u64);
    }
}

fn with_rest(code: usize, max_code: usize, input: &mut Decoder<'_>) -> Option<usize> {
    if code < max_code { Some(code) } else { Some(code + usize::from(input.int::<u16>()?)) }
}

/// Gives the body's length. `None` if `stored` is malformed, or does not fit in `out`.
pub(super) fn decode(stored: &[u8], dictionary: &[u8], out: &mut [u8]) -> Option<usize> {
    let input = &mut Decoder(stored);
    let mut at = 0;
    loop {
        let token = usize::from(*input.0.split_off_first()?);
        let len = with_rest(token >> MATCH_BITS, MAX_LITERAL_CODE, input)?;
        out.get_mut(at..at + len)?.copy_from_slice(input.0.split_off(..len)?);
        at += len;
        if input.0.is_empty() {
            return Some(at);
        }
        let distance = usize::from(u16::from_le_bytes(input.fixed()?));
        let len = MIN_MATCH + with_rest(token & MAX_MATCH_CODE, MAX_MATCH_CODE, input)?;
        if distance == 0 || at + len > out.len() {
            return None;
        }
        if distance > at {
            let start = dictionary.len().checked_sub(distance - at)?;
            out[at..at + len].copy_from_slice(dictionary.get(start..start + len)?);
        } else if distance >= len {
            out.copy_within(at - distance..at - distance + len, at);
        } else {
            // It repeats the bytes that it is writing.
            (at..at + len).for_each(|i| out[i] = out[i - distance]);
        }
        at += len;
    }
}
