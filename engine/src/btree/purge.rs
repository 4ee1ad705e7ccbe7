//! Removing keys that no transaction can reach any more: old large values and dropped tables.

use super::descend::Pointer;
use super::merge::Toward;
use super::{Ahead, Horizons, Seek, Trees};
use crate::ids::{PageId, TreeId, TxnId};
use crate::page::{Change, Fences, Node, NodeBuilder, Shape};
use crate::pool::{Guard, Mode, Seized, Step};
use crate::{Error, Result};

/// Each takes a frame meanwhile.
const MAX_FREED_AT_ONCE: usize = 128;
/// So many leaves are freed unread in the time that one takes to cut.
const FREES_FOR_A_CUT: usize = 16;
/// The lowest branches of one range whose edges are loaded ahead.
const MAX_BRANCHES_AHEAD: usize = 4;

impl Trees {
    /// The leaf for `key`, latched exclusively, in a tree where a lost page can be replaced by an empty one.
    pub(crate) fn leaf_or_blank(&self, tree: TreeId, key: &[u8], ahead: Ahead) -> Result<Guard<'_>> {
        loop {
            match self.descend(tree, Seek::At(key), Mode::Exclusive, ahead, |_| {}) {
                Err(Error::Lost { .. }) => self.replace_lost(tree, key, TxnId::NONE)?,
                leaf => return leaf,
            }
        }
    }

    /// Adds the leaves that a [`purge`](Self::purge) will read: the first and the last beneath each branch, and those
    /// that they may merge with.
    pub(crate) fn leaves_to_cut(
        &self,
        tree: TreeId,
        from: &[u8],
        to: Option<&[u8]>,
        leaves: &mut Vec<PageId>,
    ) {
        let mut key = from.to_vec();
        for _ in 0..MAX_BRANCHES_AHEAD {
            // The purge meets the error again, and knows what to do about it.
            let Ok(guard) = self.lowest_branch(tree, Seek::At(&key), Ahead::Right(0)) else { return };
            let branch = guard.node();
            let Some(Pointer::Child(first)) = Pointer::toward(branch, Seek::At(&key)) else { return };
            let last = slot_of_end(branch, to);
            let slots = [first.saturating_sub(1), first, last, last + 1].into_iter();
            leaves.extend(slots.filter(|slot| *slot < branch.len()).map(|slot| branch.child(slot)));
            match branch.high().filter(|high| to.is_none_or(|to| *high < to)) {
                Some(high) => high.clone_into(&mut key),
                None => return,
            }
        }
    }

    /// Removes the keys from `from` up to `to`, and gives back their pages. It stops when it has cut `budget`
    /// leaves, which it counts down. True if it has finished.
    pub(crate) fn purge(
        &self,
        tree: TreeId,
        from: &[u8],
        to: Option<&[u8]>,
        horizon: Horizons,
        budget: &mut usize,
    ) -> Result<bool> {
        let mut key = from.to_vec();
        // Most leaves go unread, so it reads ahead only while that fails.
        let mut ahead = 0;
        while *budget > 0 {
            let mut leaf = self.leaf_or_blank(tree, &key, Ahead::Right(ahead))?;
            let node = leaf.node();
            let start = node.lower_bound(&key);
            let end = to.map_or(node.len(), |to| node.lower_bound(to));
            let next = node.high().filter(|high| to.is_none_or(|to| *high < to)).map(Vec::from);
            let void = node.void();
            if start < end {
                *budget -= 1;
                self.pool.system([(
                    &mut leaf,
                    Step::Change(Change::Cut { from: start as u16, to: end as u16 }),
                )])?;
            }
            if void != TxnId::NONE {
                self.pool.system([(
                    &mut leaf,
                    Step::Change(Change::Void { txn: TxnId::NONE, low: &[], high: None }),
                )])?;
            }
            drop(leaf);
            if next.is_some() {
                let freed = self.free_leaves_after(tree, &key, to)?;
                *budget = budget.saturating_sub(freed.div_ceil(FREES_FOR_A_CUT));
                if freed > 0 {
                    ahead = 0;
                    continue;
                }
                ahead = (ahead + 1).min(self.pool.batch() / 4);
            }
            self.merge_along(
                tree,
                &key,
                horizon,
                if next.is_some() { Toward::Left } else { Toward::Either },
            )?;
            let Some(next) = next else { return Ok(true) };
            key = next;
        }
        Ok(false)
    }

    /// Frees the leaves that follow the one for `key` under its parent and end by `to`, without reading them. That leaf
    /// takes over their keys. Gives how many it has freed.
    fn free_leaves_after(&self, tree: TreeId, key: &[u8], to: Option<&[u8]>) -> Result<usize> {
        let mut parent = PageId::NONE;
        let mut doomed = Vec::new();
        drop(self.descend(tree, Seek::At(key), Mode::Shared, Ahead::Right(0), |node| {
            if node.level() == 1 {
                parent = node.id();
                doomed = self.children_ending_by(node, key, to);
            }
        })?);
        // This must not wait until latches are held.
        self.pool.index.load_entries(&doomed)?;

        let Some((mut parent, slot)) = self.branch(tree, parent, key) else { return Ok(0) };
        let Some(mut leaf) = self.child(&parent, slot) else { return Ok(0) };
        let (branch, node) = (parent.node(), leaf.node());
        if branch.level() != 1 || node.foster().is_some() || node.void() != TxnId::NONE {
            return Ok(0);
        }
        // A foster child would leak, since only its foster parent points to it.
        let is_alone = |page: &Seized<'_>| match page {
            Seized::Cached(guard) => guard.node().tree() == tree && guard.node().foster().is_none(),
            Seized::Unread(vacant) => self.pool.index.is_plain_leaf(vacant.page()),
        };
        let doomed = self.children_ending_by(branch, key, to);
        let mut freed: Vec<Seized<'_>> = Vec::new();
        for page in doomed {
            // A damaged branch may name a page twice, and its second latch would never be had.
            let is_held =
                [parent.page(), leaf.page()].contains(&page) || freed.iter().any(|held| held.page() == page);
            let seized = if is_held { None } else { self.pool.try_seize(page) };
            let Some(seized) = seized.filter(is_alone) else { break };
            freed.push(seized);
        }
        let count = freed.len();
        let (_, high) = Pointer::Child(slot + count).range(branch);
        let fences = Fences { high: high.as_deref(), ..node.fences() };
        let mut wider = NodeBuilder::new(self.pool.page_size, Shape { fences, ..Shape::of(node) });
        if count == 0 || !wider.copy(node, 0..node.len()) {
            return Ok(0);
        }
        let cut = Change::Cut { from: slot as u16 + 1, to: (slot + 1 + count) as u16 };
        let steps = [
            (&mut leaf, Step::Change(Change::Image(wider.node().image()))),
            (&mut parent, Step::Change(cut)),
        ];
        self.pool.system_freeing(steps, freed).map(|()| count)
    }

    /// The children of `branch` that follow the one for `key`, as far as all their keys lie below `to`.
    fn children_ending_by(&self, branch: Node<'_>, key: &[u8], to: Option<&[u8]>) -> Vec<PageId> {
        let Some(Pointer::Child(slot)) = Pointer::toward(branch, Seek::At(key)) else { return Vec::new() };
        (slot + 1..slot_of_end(branch, to))
            .take(MAX_FREED_AT_ONCE.min(self.pool.batch()))
            .map(|slot| branch.child(slot))
            .collect()
    }
}

/// The slot of the child that holds `to`, or the one after the last.
fn slot_of_end(branch: Node<'_>, to: Option<&[u8]>) -> usize {
    match to {
        Some(to) if branch.covers(to) => branch.slot_for(to),
        _ => branch.len(),
    }
}
