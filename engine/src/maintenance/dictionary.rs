//! Giving a store its dictionary. Compaction does that, since it is about to write every page anew.

use super::label::Label;
use crate::Result;
use crate::ids::PageId;
use crate::layout::Compression;
use crate::options::Options;
use crate::page::{Packed, VersionsNeeded};
use crate::pool::Pool;
use crate::recovery::Sought;
use crate::stripe::Dictionary;

/// The dictionary is for life, so it waits until there are rows enough to stand for those that will come.
const MIN_STORED_BYTES: u64 = 2 << 20;
/// Of pages. Training takes about six times as much memory.
const SAMPLED_BYTES: usize = 3 << 20;

/// Does nothing if the store has a dictionary, or would gain little from one. For one thread at a time.
pub(super) fn train_dictionary(pool: &Pool, label: &Label, options: &Options) -> Result<()> {
    let index = &pool.index;
    let is_large_enough =
        index.usage().live + pool.dirty.bytes() >= MIN_STORED_BYTES || options.small_thresholds;
    if index.layout.compression == Compression::None || index.codec.dictionary().is_some() || !is_large_enough
    {
        return Ok(());
    }
    let mut samples = Vec::new();
    let mut packed = Packed::default();
    for pages in sample_of_pages(pool)?.chunks(pool.batch()) {
        options.check_cancelled()?;
        pool.load(pages)?;
        for page in pages {
            if let Some(guard) = pool.read(*page)? {
                packed.pack(guard.node(), &VersionsNeeded::NONE);
                samples.push(packed.body().to_vec());
            }
        }
    }
    if let Some(dictionary) = Dictionary::train(&samples) {
        label.update(|root| root.dictionary = Some(dictionary.clone()))?;
        index.codec.adopt(dictionary);
    }
    Ok(())
}

/// A reservoir sample, in random order. The seed is fixed, so that a simulation replays.
fn sample_of_pages(pool: &Pool) -> Result<Vec<PageId>> {
    let mut random = fastrand::Rng::with_seed(0);
    let mut sample = Vec::new();
    let mut seen = 0;
    pool.index.for_each_batch(Sought::Allocated, |pages| {
        for (page, _) in pages {
            seen += 1;
            if sample.len() < (SAMPLED_BYTES / pool.page_size).max(64) {
                sample.push(page);
            } else if let Some(replaced) = sample.get_mut(random.usize(..seen)) {
                *replaced = page;
            }
        }
        Ok(())
    })?;
    random.shuffle(&mut sample);
    Ok(sample)
}
