//! Making room: a node splits by itself into a foster child, and its parent adopts that child later.

use parking_lot::RwLockReadGuard;

use super::descend::Pointer;
use super::{Ahead, Horizon, Seek, Trees};
use crate::Result;
use crate::ids::{PageId, TreeId};
use crate::page::{Change, Fences, Node, NodeBuilder, Shape};
use crate::pool::{Guard, Mode, Step, Vacant};
use crate::space::{Need, Reservation};

/// A page that is ready to be formatted.
pub(crate) struct NewPage<'a> {
    pub frame: Vacant<'a>,
    _reservation: Reservation<'a>,
    _reshaping: RwLockReadGuard<'a, ()>,
}

impl Trees {
    /// Does no I/O. After `None`, call [`prepare_page`](Self::prepare_page) without any latch.
    pub(crate) fn try_new_page(&self, need: Need) -> Option<NewPage<'_>> {
        let _reshaping = self.reshaping.try_read()?;
        let _reservation = self.space.try_reserve(need)?;
        Some(NewPage { frame: self.pool.try_claim(_reservation.page)?, _reservation, _reshaping })
    }

    pub(crate) fn prepare_page(&self, need: Need) -> Result<()> {
        drop(self.reshaping.read());
        self.space.prepare(need)?;
        self.pool.prepare_frame();
        Ok(())
    }

    /// Takes a step toward room for `key` in a full leaf. The caller then descends again.
    pub(crate) fn make_room(
        &self,
        mut leaf: Guard<'_>,
        key: &[u8],
        horizon: Horizon,
        need: Need,
    ) -> Result<()> {
        let (tree, Horizon { seen, settled }) = (leaf.node().tree(), horizon);
        if leaf.node().has_waste(seen, settled) {
            return self.pool.system([(&mut leaf, Step::Change(Change::Purge { horizon: seen, settled }))]);
        }
        self.split(leaf, key, need)?;
        self.adopt_along(tree, key);
        Ok(())
    }

    /// Splits a node that has no room for `key`, or gets ready to.
    fn split<'a>(&'a self, mut guard: Guard<'a>, key: &[u8], need: Need) -> Result<()> {
        let Some(mut new) = self.try_new_page(need) else {
            drop(guard);
            return self.prepare_page(need);
        };
        let (node, page) = (guard.node(), new.frame.page());
        if node.id() == node.tree().0 {
            // A root never moves: its contents go down a level, and split there.
            let mut child = NodeBuilder::new(self.pool.page_size, Shape { page, ..Shape::of(node) });
            let level = node
                .level()
                .checked_add(1)
                .filter(|_| child.copy(node, 0..node.len()))
                .ok_or_else(|| Trees::lost_keys(node))?;
            let mut root = NodeBuilder::new(self.pool.page_size, Shape::root(node.tree(), level));
            root.only_child(page);
            let (format, image) = (Change::Format(child.node().image()), Change::Image(root.node().image()));
            return self
                .pool
                .system([(&mut new.frame, Step::Change(format)), (&mut guard, Step::Change(image))]);
        }
        let (separator, right) = candidates(node, key)
            .find_map(|at| self.try_split(node, at, key, page))
            .ok_or_else(|| Trees::lost_keys(node))?;
        let (format, split) =
            (Change::Format(right.node().image()), Change::Split { key: &separator, foster: page });
        self.pool.system([(&mut new.frame, Step::Change(format)), (&mut guard, Step::Change(split))])
    }

    /// The separator and the foster child, if both halves of a split before slot `at` fit.
    fn try_split(
        &self,
        node: Node<'_>,
        at: usize,
        key: &[u8],
        page: PageId,
    ) -> Option<(Vec<u8>, NodeBuilder)> {
        let mut separator = if at < node.len() { node.key(at) } else { key.to_vec() };
        if node.is_leaf() {
            // Suffix truncation: the shortest key above all that stays.
            let shared = node.key(at - 1).iter().zip(&separator).take_while(|(a, b)| a == b).count();
            separator.truncate(shared + 1);
        }
        let left =
            Fences { low: node.low(), high: Some(&separator), foster: Some((page, node.chain_high())) };
        let gain = left.prefix_len() - node.prefix().len();
        if (0..at).map(|slot| node.size_of(slot) - gain).sum::<usize>() > left.capacity(self.pool.page_size) {
            return None;
        }
        let fences = Fences { low: &separator, ..node.fences() };
        let mut right = NodeBuilder::new(self.pool.page_size, Shape { page, fences, ..Shape::of(node) });
        right.copy(node, at..node.len()).then_some((separator, right))
    }

    /// Has the foster children on the way to `key` adopted. The tree is whole without that, so whatever is in
    /// the way leaves the work to a later writer.
    pub(crate) fn adopt_along(&self, tree: TreeId, key: &[u8]) {
        for _ in 0..64 {
            let (mut above, mut adopter) = (PageId::NONE, None);
            let descent = self.descend(tree, Seek::At(key), Mode::Shared, Ahead::Right(0), |node| {
                adopter = adopter.filter(|_| node.id() != tree.0).or(node.foster().map(|_| above));
                above = node.id();
            });
            let Some(adopter) = descent.ok().and(adopter) else { return };
            if !matches!(self.adopt(tree, adopter, key), Ok(true)) {
                return;
            }
        }
    }

    /// Latches `page`, if it is still a branch of `tree` for `key`, and gives the slot for the key.
    pub(super) fn branch(&self, tree: TreeId, page: PageId, key: &[u8]) -> Option<(Guard<'_>, usize)> {
        let guard = self
            .pool
            .fix(page, Mode::Exclusive)
            .filter(|guard| guard.node().tree() == tree && guard.node().covers(key))?;
        match Pointer::toward(guard.node(), Seek::At(key))? {
            Pointer::Child(slot) => Some((guard, slot)),
            Pointer::Foster => None,
        }
    }

    pub(super) fn child(&self, parent: &Guard<'_>, slot: usize) -> Option<Guard<'_>> {
        let child = self.pool.fix(parent.node().child(slot), Mode::Exclusive)?;
        Pointer::Child(slot).agrees(parent.node(), child.node()).then_some(child)
    }

    /// False if there is no use in trying again now.
    fn adopt(&self, tree: TreeId, parent: PageId, key: &[u8]) -> Result<bool> {
        let Some((mut parent, slot)) = self.branch(tree, parent, key) else { return Ok(true) };
        let Some(mut child) = self.child(&parent, slot) else { return Ok(true) };
        let Some((foster, separator)) = child.node().foster().zip(child.node().high().map(Vec::from)) else {
            return Ok(true);
        };
        if foster == parent.page() {
            return Ok(false);
        }
        if !parent.node().fits_child(&separator) {
            drop(child);
            return self.split(parent, &separator, Need::Urgent).map(|()| true);
        }
        let Some(_reshaping) = self.reshaping.try_read() else { return Ok(false) };
        let link = Change::Link { key: &separator, child: foster };
        self.pool
            .system([(&mut parent, Step::Change(link)), (&mut child, Step::Change(Change::Adopted))])
            .map(|()| true)
    }
}

/// Where to split, best first: behind a run of ascending keys, which leaves full nodes, or in the middle.
fn candidates(node: Node<'_>, key: &[u8]) -> impl Iterator<Item = usize> {
    let (len, place) = (node.len(), node.search(key));
    // Only a leaf can start a foster child with no key in it.
    let last = if node.is_leaf() && place == Err(len) { len } else { len.saturating_sub(1) };
    let best = match place {
        Err(slot) if node.continues_run(slot) && slot > len / 2 => slot.min(last),
        _ => {
            let half = (0..len).map(|slot| node.size_of(slot)).sum::<usize>() / 2;
            let mut sum = 0;
            (0..len)
                .take_while(|slot| {
                    sum += node.size_of(*slot);
                    sum <= half
                })
                .count()
        }
    };
    (0..=len)
        .flat_map(move |away| [best.wrapping_sub(away), best + away + 1])
        .filter(move |at| (1..=last).contains(at))
}
