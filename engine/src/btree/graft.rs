//! Linking whole leaves, which were built and written elsewhere, into a gap between a tree's keys.
//!
//! A gap is the front of one leaf: that leaf starts where the new ones do, and all its rows lie beyond them. One system
//! transaction gives the new leaves their index entries, adds them to its parent, and raises its low fence behind them.
//! So a page is never allocated without being reachable.

use super::split_point::SplitPoint;
use super::{Ahead, Seek, Trees};
use crate::ids::{PageId, Span, TreeId, TxnId};
use crate::lock::{ReadGuard, rank};
use crate::page::{Change, Fences, LogImage, Node, NodeBuilder, Packed, Record, Shape, VersionsNeeded};
use crate::pool::{Guard, Mode, Step};
use crate::{Error, Result};

/// Keeps one system transaction within the room that the log guarantees.
const MAX_LINKS: usize = 200;

/// A leaf that waits to be linked. Its low fence is the high fence of the one before.
pub(crate) struct NewLeaf<'a> {
    pub page: PageId,
    pub high: &'a [u8],
}

/// The leaf in whose front new leaves go, with its parent.
pub(crate) struct Gap<'a> {
    pub leaf: Guard<'a>,
    parent: Guard<'a>,
    slot: usize,
    _reshaping: ReadGuard<'a, rank::Reshaping, ()>,
}

pub(crate) enum Opening<'a> {
    Open(Gap<'a>),
    /// The tree has been brought nearer to the right shape.
    Again,
    /// Rows, ghosts, fences or a lost page lie among these keys.
    Blocked,
}

fn is_vacant(leaf: Node<'_>, low: &[u8], high: &[u8]) -> bool {
    leaf.void() == TxnId::NONE && leaf.covers(high) && leaf.lower_bound(low) == leaf.lower_bound(high)
}

impl Trees {
    /// Takes a step toward a gap for the keys from `low` up to `high`.
    pub(crate) fn open_gap(&self, tree: TreeId, low: &[u8], high: &[u8]) -> Result<Opening<'_>> {
        let mut parent = PageId::NONE;
        let descent = self.descend(tree, Seek::At(low), Mode::Exclusive, Ahead::Right(0), |node| {
            if !node.is_leaf() {
                parent = node.id();
            }
        });
        let leaf = match descent {
            Ok(leaf) if is_vacant(leaf.node(), low, high) => leaf,
            Ok(_) | Err(Error::Lost { .. }) => return Ok(Opening::Blocked),
            Err(error) => return Err(error),
        };
        if leaf.page() == tree.0 || leaf.node().low() != low {
            let at_low = SplitPoint { at: leaf.node().lower_bound(low), separator: low.to_vec() };
            self.split(leaf, low, Some(at_low))?;
        } else {
            drop(leaf);
            if let Some(gap) = self.latch_gap(tree, parent, low, high) {
                return Ok(Opening::Open(gap));
            }
            drop(self.reshaping.read());
        }
        self.adopt_along(tree, low);
        Ok(Opening::Again)
    }

    fn latch_gap(&self, tree: TreeId, parent: PageId, low: &[u8], high: &[u8]) -> Option<Gap<'_>> {
        let (parent, slot) = self.branch(tree, parent, low)?;
        let leaf = self.child(&parent, slot)?;
        let node = leaf.node();
        if !node.is_leaf() || node.foster().is_some() || node.low() != low || !is_vacant(node, low, high) {
            return None;
        }
        Some(Gap { leaf, parent, slot, _reshaping: self.reshaping.try_read()? })
    }

    /// Links as many of `leaves` as the parent has room for, and gives their number. If that is none, it has made room
    /// instead. `append` logs the given records together with the index entries of so many leaves.
    pub(crate) fn graft(
        &self,
        gap: Gap<'_>,
        leaves: &[NewLeaf<'_>],
        append: impl FnOnce(usize, &[Record<'_>; 2]) -> Result<[Span; 2]>,
    ) -> Result<usize> {
        let Gap { mut leaf, mut parent, slot, _reshaping: reshaping } = gap;
        let (tree, low) = (leaf.node().tree(), leaf.node().low().to_vec());
        let count = links_that_fit(parent.node(), leaves);
        let Some(last) = leaves[..count].last() else {
            drop((leaf, reshaping));
            // The children before the gap stay together, since no more come between them.
            let at_gap = SplitPoint { at: slot, separator: low.clone() };
            self.split(parent, &low, Some(at_gap).filter(|_| slot > 0))?;
            self.adopt_along(tree, &low);
            return Ok(0);
        };

        let node = leaf.node();
        let fences = Fences { low: last.high, ..node.fences() };
        let mut behind = NodeBuilder::new(self.pool.page_size, Shape { fences, ..Shape::of(node) });
        if !behind.copy(node, 0..node.len()) {
            drop((parent, reshaping));
            self.split(leaf, &low, None)?;
            self.adopt_along(tree, &low);
            return Ok(0);
        }
        let node = parent.node();
        let mut linked = NodeBuilder::new(self.pool.page_size, Shape::of(node));
        let lows = [&low[..]].into_iter().chain(leaves.iter().map(|leaf| leaf.high));
        let pages = leaves[..count].iter().map(|leaf| leaf.page).chain([leaf.page()]);
        let fits = linked.copy(node, 0..slot)
            && lows.zip(pages).all(|(low, page)| linked.push_child(low, page))
            && linked.copy(node, slot + 1..node.len());
        assert!(fits && linked.is_sound(), "the links were counted, and lie in order");

        let mut packed = Packed::default();
        packed.pack(linked.node(), &VersionsNeeded::NONE);
        let steps = [
            (&mut parent, Step::Change(Change::Image(LogImage::Packed(packed.body())))),
            (&mut leaf, Step::Change(Change::Image(behind.node().image()))),
        ];
        self.pool.system_by(steps, |records| append(count, records)).map(|()| count)
    }
}

/// Each leaf costs the parent one more separator: its high fence.
fn links_that_fit(parent: Node<'_>, leaves: &[NewLeaf<'_>]) -> usize {
    let mut free = parent.free();
    let mut count = 0;
    for leaf in leaves.iter().take(MAX_LINKS) {
        let Some(left) = free.checked_sub(parent.size_of_child(leaf.high)) else { break };
        free = left;
        count += 1;
    }
    count
}
