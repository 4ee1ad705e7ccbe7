//! What describes a node apart from its cells.

use super::format::{HEADER, TRAILER};
use crate::bytes::common_prefix;
use crate::ids::{PageId, TreeId, TxnId};

/// A node's key range. `None` is above every key.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fences<'a> {
    pub low: &'a [u8],
    pub high: Option<&'a [u8]>,
    /// The foster child, and the high fence of the whole chain.
    pub foster: Option<(PageId, Option<&'a [u8]>)>,
}

/// All about a node but its cells.
#[derive(Clone, Copy)]
pub(crate) struct Shape<'a> {
    pub page: PageId,
    pub tree: TreeId,
    pub level: u8,
    pub void: TxnId,
    pub fences: Fences<'a>,
}

impl<'a> Shape<'a> {
    pub(crate) fn root(tree: TreeId, level: u8) -> Shape<'a> {
        Shape { page: tree.0, tree, level, void: TxnId::NONE, fences: Fences::default() }
    }
}

impl Fences<'_> {
    /// The bytes that all keys between the fences share, and that the node therefore stores once.
    pub(crate) fn prefix_len(&self) -> usize {
        self.high.map_or(0, |high| common_prefix(self.low, high))
    }

    pub(super) fn keys(&self) -> [&[u8]; 3] {
        [self.low, self.high.unwrap_or_default(), self.foster.and_then(|(_, high)| high).unwrap_or_default()]
    }

    /// The bytes that are left for slots and cells beside these fences.
    pub(crate) fn capacity(&self, page_size: usize) -> usize {
        page_size - HEADER - TRAILER - self.keys().iter().map(|key| key.len()).sum::<usize>()
    }
}
