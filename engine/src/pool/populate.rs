//! Getting memory for a cache that is filling, one region of 2 MiB at a time.
//!
//! Huge pages spare each descent some misses of the TLB. But a virtual machine that reports its free memory to its host
//! gives away whole huge pages first, and takes twenty times as long to get one back as to supply small ones. So each
//! is timed, and after a slow one the next regions have small pages.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Pool;
use crate::arena::HUGE_PAGE as REGION;

/// A small store keeps to small pages, and so takes only the memory that it uses.
const SMALL_REGIONS: usize = 4;
const MAX_AHEAD: usize = 4;
/// Small pages would be quicker than this.
const SLOW: Duration = Duration::from_millis(2);
const MIN_SKIPPED: usize = 32;

/// Both count regions.
pub(super) struct Populated {
    next: AtomicUsize,
    huge_from: AtomicUsize,
}

impl Default for Populated {
    fn default() -> Populated {
        Populated { next: SMALL_REGIONS.into(), huge_from: 0.into() }
    }
}

impl Populated {
    fn is_huge(&self, region: usize) -> bool {
        region >= self.huge_from.load(Relaxed)
    }

    fn note_time(&self, region: usize, took: Duration) {
        if took > SLOW {
            // Each change of advice splits the mapping, so the stretches grow.
            self.huge_from.store(region + (region / 2).max(MIN_SKIPPED), Relaxed);
        }
    }
}

impl Pool {
    fn region_of(&self, frame: u32) -> usize {
        frame as usize * self.page_size / REGION
    }

    /// Keeps some memory ready. Call it in the background.
    pub(crate) fn populate_ahead(&self) {
        let region = self.region_of(self.fresh.load(Relaxed));
        let last = (region + (region / 4).min(MAX_AHEAD)).min(self.region_of(self.frames.count() - 1));
        while self.populate_next(last) {}
    }

    /// Before a frame is used for the first time.
    pub(super) fn populate_for(&self, frame: u32) {
        let region = self.region_of(frame);
        if (frame as usize * self.page_size).is_multiple_of(REGION) && region >= SMALL_REGIONS {
            self.work.raise();
            while self.populate_next(region) {}
        }
    }

    /// False if the regions up to `last` have all been seen to.
    fn populate_next(&self, last: usize) -> bool {
        let next = &self.populated.next;
        let Ok(region) = next.fetch_update(Relaxed, Relaxed, |next| (next <= last).then_some(next + 1))
        else {
            return false;
        };
        let bytes = region * REGION..(region + 1) * REGION;
        let is_huge = self.populated.is_huge(region);
        if is_huge {
            self.frames.arena().prefer_huge_pages(bytes.clone());
        }
        let began = Instant::now();
        self.frames.arena().populate(bytes);
        if is_huge {
            self.populated.note_time(region, began.elapsed());
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_cache_tries_few_huge_pages_where_they_are_slow_and_takes_all_where_they_are_not() {
        let huge_regions = |took| {
            let populated = Populated::default();
            let huge = (0..8192).filter(|region| populated.is_huge(*region));
            huge.inspect(|region| populated.note_time(*region, took)).count()
        };
        assert_eq!(huge_regions(SLOW / 2), 8192);
        assert!((10..20).contains(&huge_regions(2 * SLOW)));
    }
}
