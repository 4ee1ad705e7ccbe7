//! Compressing the bodies of images: as LZ4 blocks, or with the store's dictionary once it has one.
//!
//! A page holds few rows, so by itself it spells out every field name and common word anew. A dictionary holds those
//! once for all pages.
//!
//! Invariants:
//! - A store has at most one dictionary in its life, and its label has that before any image needs it.
//! - A body never expands to more than the buffer that the caller gives.

mod dictionary;
mod matches;
mod sequences;

use std::sync::{Arc, OnceLock};

pub(crate) use self::dictionary::Dictionary;
use crate::layout::Compression;

/// How one body is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    Plain,
    Lz4,
    Dictionary,
}

/// What one store, or one backup, compresses with.
pub(crate) struct Codec {
    compression: Compression,
    dictionary: OnceLock<Arc<Dictionary>>,
}

impl Codec {
    pub(crate) fn new(compression: Compression, dictionary: Option<Arc<Dictionary>>) -> Codec {
        Codec { compression, dictionary: dictionary.map_or_else(OnceLock::new, OnceLock::from) }
    }

    pub(crate) fn compresses(&self) -> bool {
        self.compression != Compression::None
    }

    pub(crate) fn dictionary(&self) -> Option<&Arc<Dictionary>> {
        self.dictionary.get()
    }

    /// The label must have it.
    pub(crate) fn adopt(&self, dictionary: Arc<Dictionary>) {
        assert!(self.dictionary.set(dictionary).is_ok(), "a store has one dictionary in its life");
    }

    /// Appends `body` to `out`, and says how.
    pub(super) fn compress(&self, body: &[u8], out: &mut Vec<u8>) -> Method {
        let start = out.len();
        let method = match (self.compression, self.dictionary()) {
            (Compression::None, _) => Method::Plain,
            (Compression::Lz4, Some(dictionary)) => {
                dictionary.encode(body, out);
                Method::Dictionary
            }
            (Compression::Lz4, None) => {
                out.resize(start + lz4_flex::block::get_maximum_output_size(body.len()), 0);
                let len = lz4_flex::block::compress_into(body, &mut out[start..]);
                out.truncate(start + len.expect("room for any outcome"));
                Method::Lz4
            }
        };
        // A smaller gain is not worth the time that every read would spend on it.
        if method != Method::Plain && out.len() - start <= body.len() - body.len() / 8 {
            return method;
        }
        out.truncate(start);
        out.extend_from_slice(body);
        Method::Plain
    }

    /// `None` if `stored` is malformed, or comes to more than `max_len` bytes.
    pub(super) fn decompress<'a>(
        &self,
        method: Method,
        stored: &'a [u8],
        max_len: usize,
        scratch: &'a mut Vec<u8>,
    ) -> Option<&'a [u8]> {
        if method == Method::Plain {
            return Some(stored);
        }
        scratch.resize(max_len, 0);
        let len = if method == Method::Lz4 {
            lz4_flex::block::decompress_into(stored, scratch).ok()
        } else {
            sequences::decode(stored, self.dictionary()?.bytes(), scratch)
        };
        Some(&scratch[..len?])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Words from a small vocabulary, between runs of one byte and of random bytes.
    fn text(len: usize, random: &mut fastrand::Rng) -> Vec<u8> {
        let mut text = Vec::new();
        while text.len() < len {
            match random.u8(..40) {
                0 => text.resize(text.len() + random.usize(..600), random.u8(..)),
                1 => text.extend((0..random.usize(..300)).map(|_| random.u8(..))),
                _ => {
                    let mut word = fastrand::Rng::with_seed(random.u64(..300));
                    text.extend((0..word.usize(1..30)).map(|_| word.u8(b'a'..b'f')));
                }
            }
        }
        text.truncate(len);
        text
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 48, failure_persistence: None, ..ProptestConfig::default() })]
        #[test]
        fn any_body_comes_back_with_any_dictionary(
            seed: u64,
            dictionary_len in prop::sample::select(vec![1, 3, 4, 500, 5000, Dictionary::MAX_LEN]),
        ) {
            let random = &mut fastrand::Rng::with_seed(seed);
            let dictionary = Dictionary::from_bytes(&text(dictionary_len, random)).unwrap();
            let codec = Codec::new(Compression::Lz4, Some(dictionary));
            for len in [0, 5, 12, 13, 20, random.usize(..4000), 4000, 65_400] {
                let (body, mut stored, mut scratch) = (text(len, random), vec![7], Vec::new());
                let method = codec.compress(&body, &mut stored);
                prop_assert!(len < 65_400 || method == Method::Dictionary);
                prop_assert_eq!(codec.decompress(method, &stored[1..], len, &mut scratch), Some(&body[..]));
                if method == Method::Dictionary {
                    prop_assert_eq!(codec.decompress(method, &stored[1..], len - 1, &mut scratch), None);
                    for _ in 0..20 {
                        let mut damaged = stored[1..].to_vec();
                        damaged[random.usize(..stored.len() - 1)] = random.u8(..);
                        let decoded = codec.decompress(method, &damaged, len, &mut scratch);
                        prop_assert!(decoded.is_none_or(|body| body.len() <= len));
                    }
                }
            }
        }
    }
}
