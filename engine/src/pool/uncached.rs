//! Reading pages past the cache, for a scan that would only push everything else out of it.
//!
//! Another thread reads the blocks and verifies their seals. The scan verifies each image, and reads it as it is.
//!
//! Invariant: each page is as it was at some moment after it was asked for. It was not in the cache then, so the index
//! knew of all its changes.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::{Pool, ReadRequest};
use crate::ids::PageId;
use crate::prefetch::Prefetcher;
use crate::recovery::StoredPages;
use crate::stripe::Image;

/// Batches lie outside the cache, and an open scan keeps its own. Further scans go through the cache.
const MAX_BATCHES: usize = 16;

/// Counts the batches that are read past the cache.
#[derive(Default)]
pub(super) struct Permits(Arc<AtomicUsize>);

/// The right to one batch, until this is dropped.
pub(crate) struct Permit(Arc<AtomicUsize>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Pages that are on their way.
pub(crate) struct UncachedPages {
    pages: Vec<PageId>,
    /// Whoever comes first reads them. After an error there are none, and the cache meets that error again.
    stored: OnceLock<Option<StoredPages>>,
    _permit: Permit,
}

impl Pool {
    /// `None` while too many batches are read past the cache.
    pub(crate) fn permit_uncached(&self) -> Option<Permit> {
        let Permits(taken) = &self.uncached_permits;
        taken.fetch_update(Relaxed, Relaxed, |count| (count < MAX_BATCHES).then_some(count + 1)).ok()?;
        Some(Permit(taken.clone()))
    }

    /// Starts to read those of `pages` that are not in the cache.
    pub(crate) fn read_uncached(&self, pages: Vec<PageId>, permit: Permit) -> Arc<UncachedPages> {
        let uncached = Arc::new(UncachedPages { pages, stored: OnceLock::new(), _permit: permit });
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
            self.pages.iter().for_each(|page| pool.table.prefetch(*page));
            let if_absent = |page: &PageId| if pool.is_resident(*page) { PageId::NONE } else { *page };
            pool.index.read_stored(&Vec::from_iter(self.pages.iter().map(if_absent))).ok()
        };
        self.stored.get_or_init(read).as_ref()
    }

    /// Of the page at `position`. `None` if that was in the cache, or needs redo or repair. No latch may be held.
    pub(crate) fn image<'b>(
        &self,
        pool: &Pool,
        position: usize,
        buffer: &'b mut Vec<u8>,
    ) -> Option<Image<'b>> {
        self.stored(pool)?.image(position, self.pages[position], buffer)
    }

    /// For the image at `position`, if there is one and it has been read.
    pub(crate) fn prefetcher(&self, position: usize) -> Prefetcher {
        self.stored.get().and_then(|stored| stored.as_ref()?.prefetcher(position)).unwrap_or_default()
    }
}
