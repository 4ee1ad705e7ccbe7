//! Finding the longest match for a place in a body: in the dictionary, or earlier in the body.
//!
//! A dictionary has many phrases that start alike, so the first match that a hash leads to would gain little.

pub(super) const MIN_MATCH: usize = 4;

const DICTIONARY_HASH_BITS: u32 = 15;
const BODY_HASH_BITS: u32 = 11;

/// The suffixes of a dictionary, by the hash of their first bytes and then in order.
pub(super) struct Suffixes {
    starts: Vec<u16>,
    /// Where in `starts` each hash begins.
    buckets: Vec<u16>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Match {
    pub len: usize,
    pub distance: u16,
}

fn hash(bytes: &[u8], bits: u32) -> usize {
    let first = u32::from_le_bytes(*bytes.first_chunk().expect("a match has four bytes"));
    (first.wrapping_mul(0x9e37_79b1) >> (u32::BITS - bits)) as usize
}

fn common_len(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
}

impl Suffixes {
    pub(super) fn of(dictionary: &[u8]) -> Suffixes {
        let suffix = |start: u16| &dictionary[start.into()..];
        let bucket = |start: u16| hash(suffix(start), DICTIONARY_HASH_BITS);
        let mut starts = Vec::from_iter(0..dictionary.len().saturating_sub(MIN_MATCH - 1) as u16);
        starts.sort_unstable_by_key(|start| (bucket(*start), suffix(*start)));
        let mut buckets = vec![0; (1 << DICTIONARY_HASH_BITS) + 1];
        starts.iter().for_each(|start| buckets[bucket(*start) + 1] += 1);
        for i in 1..buckets.len() {
            buckets[i] += buckets[i - 1];
        }
        Suffixes { starts, buckets }
    }

    /// The longest start of `wanted` that the dictionary has, for a position `at` bytes into the body.
    fn longest(&self, dictionary: &[u8], wanted: &[u8], at: usize) -> Match {
        let bucket = hash(wanted, DICTIONARY_HASH_BITS);
        let starts = &self.starts[self.buckets[bucket].into()..self.buckets[bucket + 1].into()];
        // In sorted order, the best is a neighbour of the place where `wanted` would go.
        let place = starts.partition_point(|start| &dictionary[usize::from(*start)..] < wanted);
        let mut best = Match::default();
        for start in starts[place.saturating_sub(1)..].iter().take(2).map(|start| usize::from(*start)) {
            let len = common_len(&dictionary[start..], wanted);
            if len > best.len
                && let Ok(distance) = u16::try_from(dictionary.len() - start + at)
            {
                best = Match { len, distance };
            }
        }
        best
    }
}

pub(super) struct Finder<'a> {
    body: &'a [u8],
    dictionary: &'a [u8],
    suffixes: &'a Suffixes,
    /// For each hash, the last place in the body that was asked for.
    last_seen: [u16; 1 << BODY_HASH_BITS],
}

impl<'a> Finder<'a> {
    pub(super) fn new(body: &'a [u8], dictionary: &'a [u8], suffixes: &'a Suffixes) -> Finder<'a> {
        assert!(body.len() <= u16::MAX.into(), "a packed page is shorter than the largest page");
        Finder { body, dictionary, suffixes, last_seen: [0; _] }
    }

    pub(super) fn longest(&mut self, at: usize) -> Option<Match> {
        let wanted = self.body.get(at..).filter(|wanted| wanted.len() >= MIN_MATCH)?;
        let mut best = self.suffixes.longest(self.dictionary, wanted, at);
        let earlier = std::mem::replace(&mut self.last_seen[hash(wanted, BODY_HASH_BITS)], at as u16);
        if usize::from(earlier) < at {
            let len = common_len(&self.body[earlier.into()..], wanted);
            if len > best.len {
                best = Match { len, distance: at as u16 - earlier };
            }
        }
        (best.len >= MIN_MATCH).then_some(best)
    }
}
