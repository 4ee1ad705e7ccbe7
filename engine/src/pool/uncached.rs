//! Reading pages past the cache, for a scan that would only push everything else out of it.
//!
//! Another thread reads the blocks and verifies their seals. The scan unpacks each page into a buffer of its own.
//!
//! Invariant: each page is as it was at some moment after it was asked for. It was not in the cache then, so the index
//! knew of all its changes.

use std::sync::{Arc, OnceLock};

use super::{Pool, ReadRequest};
use crate::ids::PageId;
use crate::prefetch::Prefetcher;
use crate::recovery::StoredPages;

/// Pages that are on their way.
pub(crate) struct UncachedPages {
    pages: Vec<PageId>,
    /// Whoever comes first reads them. After an error there are none, and the cache meets that error again.
    stored: OnceLock<Option<StoredPages>>,
}

impl Pool {
    /// Starts to read those of `pages` that are not in the cache.
    pub(crate) fn read_uncached(&self, pages: Vec<PageId>) -> Arc<UncachedPages> {
        let uncached = Arc::new(UncachedPages { pages, stored: OnceLock::new() });
        self.read_ahead(ReadRequest::Uncached(Arc::downgrade(&uncached)));
        uncached
    }
}

impl UncachedPages {
    pub(crate) fn pages(&self) -> &[PageId] {
        &self.pages
    }

    pub(super) fn read(&self, pool: &Pool) {
        self.stored(pool);
    }

    fn stored(&self, pool: &Pool) -> Option<&StoredPages> {
        let read = || {
            let if_absent = |page: &PageId| if pool.is_resident(*page) { PageId::NONE } else { *page };
            pool.index.read_stored(&Vec::from_iter(self.pages.iter().map(if_absent))).ok()
        };
        self.stored.get_or_init(read).as_ref()
    }

    /// Fills `buf` with the page at `position`. False if that was in the cache, or needs redo or repair. No latch may
    /// be held.
    #[must_use]
    pub(crate) fn unpack(&self, pool: &Pool, position: usize, scratch: &mut Vec<u8>, buf: &mut [u8]) -> bool {
        let page = self.pages[position];
        self.stored(pool).is_some_and(|stored| stored.unpack(position, page, &pool.index.codec, scratch, buf))
    }

    /// For the image at `position`, if there is one and it has been read.
    pub(crate) fn prefetcher(&self, position: usize) -> Prefetcher {
        self.stored.get().and_then(|stored| stored.as_ref()?.prefetcher(position)).unwrap_or_default()
    }
}
