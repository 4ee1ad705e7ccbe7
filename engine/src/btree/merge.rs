//! Giving pages back: removing ghosts, and merging nodes that have little left in them.

use super::{Ahead, Horizons, Seek, Trees};
use crate::Result;
use crate::ids::{PageId, TreeId, TxnId};
use crate::page::{Change, Fences, Node, NodeBuilder, Shape};
use crate::pool::{Guard, Mode, Step};

/// Which neighbours a node may merge with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Toward {
    /// For a pass from left to right, where merging with the right would only log what is about to go.
    Left,
    Either,
}

/// A node on the way to a key, as a descent saw it.
struct PathNode {
    page: PageId,
    is_sparse: bool,
    has_one_child: bool,
}

impl Trees {
    /// Removes what no one needs from the leaf `page`, and merges it if little is left.
    pub(crate) fn clean_up_leaf(&self, page: PageId, horizon: Horizons) -> Result<()> {
        let Some((tree, key)) = self.way_to(page)? else { return Ok(()) };
        let mut leaf = self.leaf(tree, Seek::At(&key), Mode::Exclusive)?;
        if leaf.node().needs_purge(horizon.seen, horizon.settled) {
            let purge = Change::Purge { horizon: horizon.seen, settled: horizon.settled };
            self.pool.system([(&mut leaf, Step::Change(purge))])?;
        }
        if leaf.node().ghosts() > 0 {
            self.pool.queue_for_cleanup(leaf.page(), leaf.node().lsn());
        }
        drop(leaf);
        self.merge_along(tree, &key, horizon, Toward::Either)
    }

    /// Merges the sparse nodes on the way to `key`, from the leaf up, until none can be.
    pub(super) fn merge_along(
        &self,
        tree: TreeId,
        key: &[u8],
        horizon: Horizons,
        toward: Toward,
    ) -> Result<()> {
        'merged: loop {
            self.adopt_along(tree, key);
            let mut path = Vec::new();
            drop(self.descend(tree, Seek::At(key), Mode::Shared, Ahead::Right(0), |node| {
                if node.id() == tree.0 {
                    // The descent has started afresh.
                    path.clear();
                }
                let has_one_child = !node.is_leaf() && node.len() == 1;
                path.push(PathNode { page: node.id(), is_sparse: node.is_sparse(), has_one_child });
            })?);
            for [parent, child] in path.array_windows().rev() {
                let merged = if !parent.has_one_child {
                    child.is_sparse && self.merge_beneath(tree, parent.page, key, horizon, toward)?
                } else if parent.page == tree.0
                    && let Some((root, _)) = self.branch(tree, parent.page, key)
                {
                    self.collapse(root)?
                } else {
                    false
                };
                if merged {
                    continue 'merged;
                }
            }
            return Ok(());
        }
    }

    /// Merges the child of `parent` for `key` with a neighbour. False if neither is worth it.
    fn merge_beneath(
        &self,
        tree: TreeId,
        parent: PageId,
        key: &[u8],
        horizon: Horizons,
        toward: Toward,
    ) -> Result<bool> {
        // How far to the left of the child each pair starts.
        let offsets: &[usize] = if toward == Toward::Left { &[1] } else { &[1, 0] };
        for offset in offsets {
            // The parent, and the pair's first slot. Asked twice, since no latch is held while pages load.
            let pair = || {
                let (guard, slot) = self.branch(tree, parent, key)?;
                let left = slot.checked_sub(*offset).filter(|left| left + 1 < guard.node().len())?;
                Some((guard, left))
            };
            let Some((guard, left)) = pair() else { continue };
            let pages = [left, left + 1].map(|slot| guard.node().child(slot));
            let left_key = guard.node().key(left);
            drop(guard);
            for page in pages {
                self.pool.load(&[page])?;
            }
            if self.pool.peek(pages[0], Mode::Shared).is_some_and(|left| left.node().foster().is_some()) {
                self.adopt_along(tree, &left_key);
            }
            if let Some((guard, left)) = pair()
                && self.merge(guard, left, horizon)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Merges the children in `slot` and the next, if they are worth it.
    fn merge<'a>(&'a self, mut parent: Guard<'a>, slot: usize, horizon: Horizons) -> Result<bool> {
        if parent.node().child(slot) == parent.node().child(slot + 1) {
            return Ok(false);
        }
        let Some(mut left) = self.child(&parent, slot) else { return Ok(false) };
        let Some(mut right) = self.child(&parent, slot + 1) else { return Ok(false) };
        let (a, b) = (left.node(), right.node());
        if a.level() != b.level() {
            // Beside a leaf that replaced a lost branch. Levels even out as the taller one empties.
            let (taller, other) = if a.level() > b.level() { (left, right) } else { (right, left) };
            drop(other);
            return self.collapse(taller);
        }
        let readable = |node: Node<'_>| node.void().first_lsn() < horizon.seen;
        if a.foster().is_some() || b.foster() == Some(a.id()) || !readable(a) || !readable(b) {
            return Ok(false);
        }
        assert_eq!(a.high(), Some(b.low()), "neighbours that agree with their parent share a fence");
        let shape =
            Shape { fences: Fences { low: a.low(), ..b.fences() }, void: TxnId::NONE, ..Shape::of(a) };
        let mut merged = NodeBuilder::new(self.pool.page_size, shape);
        let fits = merged.copy(a, 0..a.len()) && merged.copy(b, 0..b.len());
        if !fits || !merged.is_sound() {
            return Ok(false);
        }
        // A node that is nearly full would soon split again.
        if !a.is_empty() && !b.is_empty() && merged.node().free() * 8 <= self.pool.page_size {
            return Ok(false);
        }
        assert_eq!(merged.node().len(), a.len() + b.len(), "a merge keeps every cell");
        let cut = Change::Cut { from: slot as u16 + 1, to: slot as u16 + 2 };
        let image = Change::Image(merged.node().image());
        self.pool.system([
            (&mut left, Step::Change(image)),
            (&mut right, Step::Free),
            (&mut parent, Step::Change(cut)),
        ])?;
        Ok(true)
    }

    /// Has a branch with one child take that child's place.
    fn collapse<'a>(&'a self, mut branch: Guard<'a>) -> Result<bool> {
        let node = branch.node();
        if node.is_leaf() || node.len() != 1 || node.foster().is_some() {
            return Ok(false);
        }
        let Some(mut child) = self.child(&branch, 0).filter(|child| child.node().foster().is_none()) else {
            return Ok(false);
        };
        let mut moved =
            NodeBuilder::new(self.pool.page_size, Shape { page: branch.page(), ..Shape::of(child.node()) });
        if !moved.copy(child.node(), 0..child.node().len()) || !moved.is_sound() {
            return Ok(false);
        }
        self.pool.system([
            (&mut branch, Step::Change(Change::Image(moved.node().image()))),
            (&mut child, Step::Free),
        ])?;
        Ok(true)
    }
}
