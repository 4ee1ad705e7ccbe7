//! Giving pages back: removing ghosts, and merging nodes that have little left in them.

use super::{Ahead, Horizon, Seek, Trees};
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

impl Trees {
    /// Removes what no one needs from the leaf `page`, and merges it if little is left.
    pub(crate) fn tidy(&self, page: PageId, horizon: Horizon) -> Result<()> {
        let Some((tree, key)) = self.way_to(page)? else { return Ok(()) };
        let mut leaf = self.leaf(tree, Seek::At(&key), Mode::Exclusive)?;
        if leaf.node().has_waste(horizon.seen, horizon.settled) {
            let purge = Change::Purge { horizon: horizon.seen, settled: horizon.settled };
            self.pool.system([(&mut leaf, Step::Change(purge))])?;
        }
        if leaf.node().ghosts() > 0 {
            self.pool.note_untidy(leaf.page(), leaf.node().lsn());
        }
        drop(leaf);
        self.merge_along(tree, &key, horizon, Toward::Either)
    }

    /// Merges the sparse nodes on the way to `key`, from the leaf up, until none can be.
    pub(super) fn merge_along(
        &self,
        tree: TreeId,
        key: &[u8],
        horizon: Horizon,
        toward: Toward,
    ) -> Result<()> {
        'merged: loop {
            self.adopt_along(tree, key);
            let mut path = Vec::new();
            drop(self.descend(tree, Seek::At(key), Mode::Shared, Ahead::Right(0), |node| {
                path.truncate(if node.id() == tree.0 { 0 } else { path.len() });
                path.push((node.id(), node.is_sparse(), !node.is_leaf() && node.len() == 1));
            })?);
            for pair in path.windows(2).rev() {
                let [(parent, _, only_child), (_, sparse, _)] = *pair else { continue };
                let merged = match only_child {
                    true => {
                        parent == tree.0
                            && self
                                .branch(tree, parent, key)
                                .map_or(Ok(false), |(root, _)| self.collapse(root))?
                    }
                    false => sparse && self.merge_beneath(tree, parent, key, horizon, toward)?,
                };
                if merged {
                    continue 'merged;
                }
            }
            return Ok(());
        }
    }

    fn merge_beneath(
        &self,
        tree: TreeId,
        parent: PageId,
        key: &[u8],
        horizon: Horizon,
        toward: Toward,
    ) -> Result<bool> {
        for side in if toward == Toward::Left { &[1][..] } else { &[1, 0] } {
            // The parent, and the pair's first slot.
            let pair = || {
                let (guard, slot) = self.branch(tree, parent, key)?;
                let left = slot.checked_sub(*side).filter(|left| left + 1 < guard.node().len())?;
                Some((guard, left))
            };
            let Some((guard, left)) = pair() else { continue };
            let (pages, left_key) =
                ([left, left + 1].map(|slot| guard.node().child(slot)), guard.node().key(left));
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
    fn merge<'a>(&'a self, mut parent: Guard<'a>, slot: usize, horizon: Horizon) -> Result<bool> {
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
        let shape =
            Shape { fences: Fences { low: a.low(), ..b.fences() }, void: TxnId::NONE, ..Shape::of(a) };
        let mut merged = NodeBuilder::new(self.pool.page_size, shape);
        let fits = merged.copy(a, 0..a.len()) && merged.copy(b, 0..b.len());
        if !fits
            || !merged.is_sound()
            || !(a.is_spent() || b.is_spent() || merged.node().free() * 8 > self.pool.page_size)
        {
            return Ok(false);
        }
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
