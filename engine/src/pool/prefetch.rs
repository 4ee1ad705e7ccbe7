//! Bringing parts of cached pages into the processor's cache. None of this waits, or keeps a page in the cache.

use super::frame::LEAF_FRONT;
use super::{Guard, Mode, Pool};
use crate::ids::PageId;
use crate::page::row_size;
use crate::prefetch::Prefetcher;

/// The header, the fences and the slots of a typical branch.
const BRANCH_FRONT: usize = 1600;

/// What is about to be done with a key.
#[derive(Clone, Copy)]
pub(crate) enum RowAccess {
    Get,
    Put { value_len: usize },
}

impl RowAccess {
    pub(crate) fn mode(self) -> Mode {
        match self {
            RowAccess::Get => Mode::Shared,
            RowAccess::Put { .. } => Mode::Exclusive,
        }
    }
}

impl Pool {
    #[inline(always)]
    pub(super) fn prefetch_frame(&self, index: u32, mode: Mode) {
        self.frames.prefetch_header(index);
        if mode == Mode::Exclusive {
            // Every change also counts itself in the trailer.
            self.frames.prefetch(index, self.page_size - 128, 128);
        }
    }

    #[inline]
    pub(crate) fn prefetch_header(&self, page: PageId, mode: Mode) {
        if let Some(index) = self.table.get(page) {
            self.prefetch_frame(index, mode);
        }
    }

    #[inline]
    pub(crate) fn prefetch_branch(&self, page: PageId) {
        if let Some(index) = self.table.get(page) {
            self.prefetch_frame(index, Mode::Shared);
            self.frames.prefetch(index, LEAF_FRONT, BRANCH_FRONT - LEAF_FRONT);
        }
    }

    /// For the cells of a page whose header has been brought in.
    #[inline]
    pub(crate) fn prefetcher_of_cells(&self, page: PageId) -> Prefetcher {
        self.try_peek(page).map_or_else(Prefetcher::default, |guard| Prefetcher::new(guard.node().cells()))
    }

    /// Starts to bring in the cell that a leaf has for `key`, or else the place where it would go.
    #[inline]
    pub(crate) fn prefetch_cell(&self, page: PageId, key: &[u8], access: RowAccess) {
        let Some(leaf) = self.try_peek(page) else { return };
        let node = leaf.node();
        let value_len = match access {
            RowAccess::Get => 0,
            RowAccess::Put { value_len } => value_len,
        };
        let len = (row_size(key, &[]) + value_len).clamp(192, self.page_size / 2);
        match (node.probable_cell(key), access) {
            (Some(offset), _) => self.frames.prefetch(leaf.index, offset, len),
            (None, RowAccess::Get) => {}
            (None, RowAccess::Put { .. }) if len <= node.free() => {
                self.frames.prefetch(leaf.index, node.heap().saturating_sub(len), len)
            }
            // It will be split.
            (None, RowAccess::Put { .. }) => Prefetcher::new(node.cells()).finish(),
        }
    }

    /// Starts to bring `len` bytes of a cached page into the processor's cache.
    #[inline]
    pub(crate) fn prefetch(&self, page: PageId, from: usize, len: usize) {
        if let Some(index) = self.table.get(page) {
            self.frames.prefetch(index, from, len);
        }
    }

    /// Starts to bring in the place where the leaf's next cell will go.
    #[inline]
    pub(crate) fn prefetch_for_insert(&self, leaf: &Guard<'_>) {
        self.frames.prefetch(leaf.index, leaf.node().heap().saturating_sub(160), 192);
    }
}
