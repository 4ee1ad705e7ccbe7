//! The leaf that a scan is in.

use crate::page::{Node, PackedLeaf, RowPlace, Version};
use crate::pool::Pinned;

pub(crate) enum ScanLeaf<'a> {
    Cached(Pinned<'a>),
    /// Read past the cache.
    Packed(Box<PackedLeaf>),
}

impl ScanLeaf<'_> {
    /// For its header and its fences. It may lack the rows.
    #[inline]
    pub(crate) fn header(&self) -> Node<'_> {
        match self {
            ScanLeaf::Cached(page) => page.node(),
            ScanLeaf::Packed(leaf) => leaf.without_rows(),
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        match self {
            ScanLeaf::Cached(page) => page.node().len(),
            ScanLeaf::Packed(leaf) => leaf.len(),
        }
    }

    #[inline]
    pub(crate) fn lower_bound(&self, key: &[u8]) -> usize {
        match self {
            ScanLeaf::Cached(page) => page.node().lower_bound(key),
            ScanLeaf::Packed(leaf) => leaf.lower_bound(key),
        }
    }

    /// What the [places](Self::place_of_row) of its rows refer to.
    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8] {
        match self {
            ScanLeaf::Cached(page) => page.node().bytes(),
            ScanLeaf::Packed(leaf) => leaf.bytes(),
        }
    }

    #[inline(always)]
    pub(crate) fn place_of_row(&self, slot: usize) -> RowPlace {
        match self {
            ScanLeaf::Cached(page) => page.node().place_of_row(slot),
            ScanLeaf::Packed(leaf) => leaf.place_of_row(slot),
        }
    }

    #[inline]
    pub(crate) fn version(&self, slot: usize) -> Version<'_> {
        match self {
            ScanLeaf::Cached(page) => page.node().version(slot),
            ScanLeaf::Packed(leaf) => leaf.version(slot),
        }
    }
}
