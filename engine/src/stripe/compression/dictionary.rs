//! A dictionary: phrases that the pages of one store have in common.

use std::collections::HashSet;
use std::fmt;
use std::sync::{Arc, OnceLock};

use super::Codec;
use super::matches::Suffixes;
use super::sequences::encode;
use crate::codec::{Decoder, Encode};
use crate::layout::Compression;

/// A byte is kept only within a phrase of this length that so many pages have. A dictionary outlives the rows that it
/// was made from, so it must not hold what is peculiar to one of them.
const PHRASE: usize = 8;
const MIN_PAGES_WITH_PHRASE: usize = 4;
/// What one page may contribute, so that large pages too give a mix.
const MAX_FROM_A_PAGE: usize = 4 << 10;

pub(crate) struct Dictionary {
    bytes: Vec<u8>,
    /// Made for the first write.
    suffixes: OnceLock<Suffixes>,
}

impl Dictionary {
    /// A match reaches back 64 KiB, so all of this is in reach of a whole page of 4 KiB.
    pub(super) const MAX_LEN: usize = 60 << 10;

    /// `None` unless it has 1 to [`MAX_LEN`](Self::MAX_LEN) bytes.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Arc<Dictionary>> {
        let is_valid = (1..=Dictionary::MAX_LEN).contains(&bytes.len());
        is_valid.then(|| Arc::new(Dictionary { bytes: bytes.into(), suffixes: OnceLock::new() }))
    }

    /// Makes one from most of `samples`, which are packed pages in random order. `None` unless it saves an eighth of
    /// what the others take without it.
    pub(crate) fn train(samples: &[Vec<u8>]) -> Option<Arc<Dictionary>> {
        let (training, trial) = samples.split_at(samples.len() / 8 * 7);
        let training = Vec::from_iter(training.iter().map(|page| &page[..page.len().min(MAX_FROM_A_PAGE)]));
        let dictionary = Dictionary::from_bytes(&common_runs(&training))?;
        let [with, without] = [Some(dictionary.clone()), None].map(|dictionary| {
            let (codec, mut out) = (Codec::new(Compression::Lz4, dictionary), Vec::new());
            trial.iter().for_each(|page| _ = codec.compress(page, &mut out));
            out.len()
        });
        (with <= without - without / 8).then_some(dictionary)
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn encode(&self, body: &[u8], out: &mut Vec<u8>) {
        encode(body, &self.bytes, self.suffixes.get_or_init(|| Suffixes::of(&self.bytes)), out);
    }

    /// For the label and for a backup's contents.
    pub(crate) fn write_field(dictionary: Option<&Dictionary>, out: &mut Vec<u8>) {
        out.bytes(dictionary.map_or(&[], Dictionary::bytes));
    }

    /// False if the field is malformed.
    #[must_use]
    pub(crate) fn read_field(input: &mut Decoder<'_>, dictionary: &mut Option<Arc<Dictionary>>) -> bool {
        let Some(bytes) = input.bytes() else { return false };
        *dictionary = Dictionary::from_bytes(bytes);
        bytes.len() <= Dictionary::MAX_LEN
    }
}

/// The pages' bytes in their order, less the rare ones. Long runs beat a choice of the most frequent phrases, since
/// every match costs three bytes however long it is.
fn common_runs<'a>(pages: &[&'a [u8]]) -> Vec<u8> {
    let phrases = |page: &'a [u8]| page.array_windows::<PHRASE>().map(|phrase| u64::from_ne_bytes(*phrase));
    let mut all = Vec::new();
    for page in pages {
        let mut of_page = Vec::from_iter(phrases(page));
        of_page.sort_unstable();
        of_page.dedup();
        all.extend(of_page);
    }
    all.sort_unstable();
    let common = all.chunk_by(|a, b| a == b).filter(|pages| pages.len() >= MIN_PAGES_WITH_PHRASE);
    let common = Vec::from_iter(common.map(|pages| pages[0]));

    let mut taken = HashSet::new();
    let mut bytes = Vec::new();
    for mut page in pages.iter().copied() {
        let mut is_common = vec![false; page.len()];
        for (start, phrase) in phrases(page).enumerate() {
            if common.binary_search(&phrase).is_ok() {
                is_common[start..start + PHRASE].fill(true);
            }
        }
        for alike in is_common.chunk_by(|a, b| a == b) {
            let run = page.split_off(..alike.len()).expect("the runs add up to the page");
            if alike[0] && bytes.len() + run.len() <= Dictionary::MAX_LEN && taken.insert(run) {
                bytes.extend_from_slice(run);
            }
        }
        if Dictionary::MAX_LEN - bytes.len() < 8 * PHRASE {
            break;
        }
    }
    bytes
}

impl PartialEq for Dictionary {
    fn eq(&self, other: &Dictionary) -> bool {
        self.bytes == other.bytes
    }
}

impl Eq for Dictionary {}

impl fmt::Debug for Dictionary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a dictionary of {} bytes", self.bytes.len())
    }
}
