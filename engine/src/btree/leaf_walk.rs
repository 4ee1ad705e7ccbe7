//! Finding the leaves of a scan, one after the other.
//!
//! Each is found by a fence of the one before, so no latch is held in between. The first few take a descent each. The
//! others are found in a copy of their parent, and their fences are checked against that. A leaf that agrees with it
//! has the rows that the scan sees, however old the copy is. But it may since have been cut off beneath a lost branch.

use super::descend::Pointer;
use super::scan_ahead::{Rest, ScanAhead};
use super::{Ahead, ScanLeaf, Seek, Trees};
use crate::Result;
use crate::counters::{Counter, count};
use crate::ids::{PageId, TreeId};
use crate::page::{Node, PackedLeaf};
use crate::pool::{Guard, Mode};
use crate::prefetch::Prefetcher;

/// Fewer leaves than this are not worth a copy of their parent.
const SHORT_SCAN: usize = 2;
/// How many leaves ahead a header is brought into the processor's cache.
const HEADER_AHEAD: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Ascending,
    Descending,
}

impl Direction {
    pub(super) fn seek_beyond(self, fence: &[u8]) -> Seek<'_> {
        if self == Direction::Ascending { Seek::At(fence) } else { Seek::Before(fence) }
    }

    pub(super) fn ahead(self, count: usize) -> Ahead {
        if self == Direction::Ascending { Ahead::Right(count) } else { Ahead::Left(count) }
    }

    /// The child of `branch` that comes `away` after the one in `slot`.
    #[inline]
    fn child_after(self, branch: Node<'_>, slot: usize, away: usize) -> Option<PageId> {
        let slot = if self == Direction::Ascending { slot + away } else { slot.checked_sub(away)? };
        if slot < branch.len() { Some(branch.child(slot)) } else { None }
    }
}

pub(crate) struct LeafWalk<'a> {
    trees: &'a Trees,
    tree: TreeId,
    pub direction: Direction,
    /// Whether a leaf may be as it was at any time since the walk began. One that is read past the cache is.
    takes_old_leaves: bool,
    visited: usize,
    has_missed: bool,
    /// Empty, or the bytes of a branch at level 1.
    parent: Vec<u8>,
    /// The last leaf's slot there.
    slot: usize,
    ahead: ScanAhead,
    /// For the next leaf that is read past the cache.
    buffer: Option<Box<PackedLeaf>>,
    /// For the leaf that probably comes next.
    pub upcoming: Prefetcher,
}

impl<'a> LeafWalk<'a> {
    pub(crate) fn new(trees: &'a Trees, tree: TreeId, takes_old_leaves: bool) -> LeafWalk<'a> {
        LeafWalk {
            trees,
            tree,
            direction: Direction::Ascending,
            takes_old_leaves,
            visited: 0,
            has_missed: false,
            parent: Vec::new(),
            slot: 0,
            ahead: ScanAhead::default(),
            buffer: None,
            upcoming: Prefetcher::default(),
        }
    }

    pub(crate) fn visited(&self) -> usize {
        self.visited
    }

    /// Takes back the last leaf.
    #[inline]
    pub(crate) fn put_back(&mut self, leaf: ScanLeaf<'a>) {
        if let ScanLeaf::Packed(buffer) = leaf {
            self.buffer = Some(buffer);
        }
    }

    /// For a forked child, where giving buffers back could wait for a lock forever.
    pub(crate) fn leak(&mut self) {
        std::mem::forget(std::mem::take(&mut self.ahead));
    }

    /// The leaf at the near end of the keys from `from` up to `to`. A leaf without a live row always takes a descent,
    /// and `look` sees it latched.
    pub(crate) fn next(
        &mut self,
        from: &[u8],
        to: Option<&[u8]>,
        look: impl FnOnce(&Guard<'_>),
    ) -> Result<ScanLeaf<'a>> {
        let (pool, tree, direction) = (&*self.trees.pool, self.tree, self.direction);
        let (seek, limit) = match direction {
            Direction::Ascending => (Seek::At(from), to),
            Direction::Descending => (to.map_or(Seek::Last, Seek::Before), Some(from)),
        };
        std::mem::take(&mut self.upcoming).finish();
        self.visited += 1;
        if self.visited > self.trees.long_scan && self.has_missed {
            let rest = Rest { tree, direction, next: seek, limit };
            self.ahead.keep_ahead(self.trees, rest, self.visited, self.takes_old_leaves);
        }

        if self.visited > SHORT_SCAN
            && let Some(slot) = self.find_in_parent(seek)
        {
            self.slot = slot;
            let parent = Node::new(&self.parent);
            let page = parent.child(slot);
            let is_right = |leaf: Node<'_>| Pointer::Child(slot).agrees(parent, leaf) && seek.leads_to(leaf);
            if let Some((batch, position)) = self.ahead.find(page) {
                let mut leaf = self.buffer.take().unwrap_or_else(|| PackedLeaf::new(pool.page_size).into());
                if leaf.read(&pool.index.codec, |buffer| batch.image(pool, position, buffer))
                    && is_right(leaf.without_rows())
                    && leaf.has_live_row()
                {
                    count(Counter::Descents);
                    count(Counter::LeavesPastTheCache);
                    self.upcoming = batch.prefetcher(position + 1);
                    return Ok(ScanLeaf::Packed(leaf));
                }
                self.buffer = Some(leaf);
            }
            match pool.fix(page, Mode::Shared) {
                Some(leaf) if !is_right(leaf.node()) => self.parent.clear(),
                Some(leaf) if leaf.node().ghosts() < leaf.node().len() => {
                    count(Counter::Descents);
                    let leaf = leaf.pin();
                    self.prefetch_after(slot);
                    return Ok(ScanLeaf::Cached(leaf));
                }
                Some(_) => {}
                None => self.has_missed = true,
            }
        }
        let leaf = self.descend(seek)?;
        look(&leaf);
        Ok(ScanLeaf::Cached(leaf.pin()))
    }

    /// The slot for `seek` in the copy of its parent, which is made anew if need be.
    #[inline]
    fn find_in_parent(&mut self, seek: Seek<'_>) -> Option<usize> {
        if !self.parent.is_empty() {
            // Mostly it is the next child, and the fence that the seek has stands between the two.
            let parent = Node::new(&self.parent);
            let is_fence = |slot, key| (1..parent.len()).contains(&slot) && parent.key_is(slot, key);
            match seek {
                Seek::At(key) if is_fence(self.slot + 1, key) => return Some(self.slot + 1),
                Seek::Before(key) if is_fence(self.slot, key) => return Some(self.slot - 1),
                _ => {}
            }
        }
        if self.parent.is_empty() || !seek.leads_to(Node::new(&self.parent)) {
            self.parent.clear();
            // The descent to the leaf meets an error again.
            let branch = self.trees.lowest_branch(self.tree, seek, Ahead::Right(0)).ok()?;
            if branch.node().is_leaf() {
                return None;
            }
            self.parent.extend_from_slice(branch.node().bytes());
        }
        match Pointer::toward(Node::new(&self.parent), seek)? {
            Pointer::Child(slot) => Some(slot),
            Pointer::Foster => None,
        }
    }

    #[inline]
    fn prefetch_after(&mut self, slot: usize) {
        let (pool, parent) = (&self.trees.pool, Node::new(&self.parent));
        if let Some(page) = self.direction.child_after(parent, slot, HEADER_AHEAD) {
            pool.prefetch_header(page, Mode::Shared);
        }
        if let Some(page) = self.direction.child_after(parent, slot, 1) {
            self.upcoming = pool.prefetcher_of_cells(page);
        }
    }

    fn descend(&self, seek: Seek<'_>) -> Result<Guard<'a>> {
        // A short scan reads no leaf in vain, and a long one soon reads many at once.
        let ahead = self.direction.ahead((2 * (self.visited - 1)).min(self.trees.pool.batch() / 2));
        let leaf = self.trees.descend(self.tree, seek, Mode::Shared, ahead, |_| {})?;
        Prefetcher::new(leaf.node().cells()).finish();
        Ok(leaf)
    }
}
