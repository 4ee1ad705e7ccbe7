//! Walks through all trees: to name the keys that are lost, and to free the pages that nothing points to.
//!
//! Pages are cut off by a lost branch, or come back when a lost part of the index is rebuilt. They are freed only once
//! every loss has been accepted, so that rows beneath a lost branch stay on the device until then.
//!
//! Invariant: a walk descends into a tree only while clean-up is held, and after it has seen under that hold that the
//! tree still exists. A dropped table's pages may be freed and used again between any two steps.

use std::sync::Arc;

use super::checkpoint::Checkpointer;
use super::cleanup::{Cleanup, HeldCleanup};
use crate::btree::{Ahead, Seek};
use crate::ids::{Lsn, PageId, TreeId, TxnId};
use crate::lost::LostRange;
use crate::options::Options;
use crate::page::{Node, PageState};
use crate::page_set::PageSet;
use crate::pool::{Mode, Step};
use crate::recovery::Sought;
use crate::txn::{Bounds, Reader, Scan, Txns};
use crate::{Error, Result};

const STEPS_AFTER_A_WAIT: usize = 1024;

pub(crate) struct Sweep {
    pub(super) options: Arc<Options>,
    pub(super) txns: Arc<Txns>,
    pub(super) cleanup: Arc<Cleanup>,
    pub(super) checkpointer: Arc<Checkpointer>,
}

/// A walk over the leaves of one tree, from left to right.
pub(super) struct TreeWalk {
    tree: TreeId,
    next_key: Option<Vec<u8>>,
    /// Writers who keep adding at the end must not keep the walk going.
    leaves_left: u64,
    /// Whether it has passed over keys that are lost.
    pub met_loss: bool,
}

impl TreeWalk {
    pub(super) fn new(txns: &Txns, tree: TreeId) -> TreeWalk {
        let leaves_left = 2 * txns.trees.pool.index.allocated_pages() + 1024;
        TreeWalk { tree, next_key: Some(Vec::new()), leaves_left, met_loss: false }
    }

    /// Descends to the next leaf, and shows `visit` the key that it is for and each node on the way. False at the end.
    pub(super) fn step(
        &mut self,
        txns: &Txns,
        _no_frees: &HeldCleanup<'_>,
        mut visit: impl FnMut(&[u8], Node<'_>),
    ) -> Result<bool> {
        let pool = &txns.trees.pool;
        let Some(key) = self.next_key.take().filter(|_| self.leaves_left > 0) else { return Ok(false) };
        self.leaves_left -= 1;
        let is_root = pool.read(self.tree.0)?.map(|root| root.node().tree() == self.tree);
        if is_root != Some(true) {
            self.met_loss |= is_root.is_none() && !pool.index.entry(self.tree.0)?.is_free();
            return Ok(false);
        }
        let ahead = Ahead::Right(pool.batch() / 2);
        match txns.trees.descend(self.tree, Seek::At(&key), Mode::Shared, ahead, |node| visit(&key, node)) {
            Ok(leaf) => {
                self.met_loss |= leaf.node().void() == TxnId::NEVER;
                self.next_key = leaf.node().high().map(Vec::from);
            }
            Err(Error::Lost { to, .. }) => {
                self.met_loss = true;
                self.next_key = to;
            }
            Err(error) => return Err(error),
        }
        Ok(true)
    }
}

impl Sweep {
    /// Reads every row, so that every loss is met and remembered.
    pub(crate) fn find_losses(&self) -> Result<()> {
        self.txns.with_view(|view| {
            let reader = Reader::new(&self.txns, view);
            for table in self.txns.list_tables(reader, |_| Ok(()))? {
                let mut scan = Scan::new(reader, table, Bounds::default());
                loop {
                    self.options.check_cancelled()?;
                    match scan.advance() {
                        Ok(true) | Err(Error::Lost { .. }) => {}
                        Ok(false) => break,
                        Err(error) => return Err(error),
                    }
                }
            }
            Ok(())
        })
    }

    /// The losses that are remembered, less those that have been accepted or have turned out well.
    pub(crate) fn lost_ranges(&self) -> Vec<LostRange> {
        for range in self.txns.lost.list() {
            if self.txns.is_readable(&range) {
                self.txns.lost.forget(&range);
            }
        }
        self.txns.lost.list()
    }

    /// Whether anything suggests that a sweep would find losses, or pages to free.
    pub(super) fn is_due(&self) -> Result<bool> {
        let index = &self.txns.trees.pool.index;
        Ok(index.needs_sweep() || index.has_lost_pages()? || !self.txns.lost.list().is_empty())
    }

    /// Reads every page, notes the losses, and frees what nothing points to. Gives how many pages that was.
    pub(super) fn run(&self) -> Result<u64> {
        let index = &self.txns.trees.pool.index;
        // While the trees move, this only tells whether it is worth holding them still.
        let mut suspects = self.unreachable(None, self.txns.log.end())?;
        if suspects.is_none() || index.has_lost_pages()? {
            self.find_losses()?;
            self.replace_lost_garbage()?;
            suspects = self.unreachable(None, self.txns.log.end())?;
        }
        let Some(suspects) = suspects else { return Ok(0) };
        if !self.lost_ranges().is_empty() {
            return Ok(0);
        }
        let freed = if suspects.is_empty() { 0 } else { self.free_unreachable()? };
        index.note_swept();
        Ok(freed)
    }

    /// Lost chunks fail their values whether or not their page is replaced.
    fn replace_lost_garbage(&self) -> Result<()> {
        let trees = &self.txns.trees;
        for tree in [TreeId::CHUNKS, TreeId::GARBAGE] {
            let mut rest = Some(Vec::new());
            let mut leaves_left = 2 * trees.pool.index.allocated_pages();
            while leaves_left > 0
                && let Some(key) = rest
            {
                leaves_left -= 1;
                self.checkpointer.find_log_room()?;
                let leaf = trees.leaf_or_blank(tree, &key, Ahead::Right(trees.pool.batch() / 2))?;
                rest = leaf.node().high().map(Vec::from);
            }
        }
        Ok(())
    }

    /// A check holds that lock for long, so a walk that had to wait for it takes many steps. False at the walk's end.
    fn step_holding_cleanup(&self, mut step: impl FnMut(&HeldCleanup<'_>) -> Result<bool>) -> Result<bool> {
        if let Some(held) = self.cleanup.try_hold() {
            return step(&held);
        }
        let held = self.cleanup.hold();
        for _ in 0..STEPS_AFTER_A_WAIT {
            if !step(&held)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The pages older than `before` that no descent reaches. `None` if any part of a tree cannot be read. Without
    /// `held`, clean-up goes on between the steps.
    fn unreachable(&self, held: Option<&HeldCleanup<'_>>, before: Lsn) -> Result<Option<Vec<PageId>>> {
        let txns = &*self.txns;
        let trees = match txns.with_view(|view| txns.all_trees(Reader::new(txns, view))) {
            Err(Error::Lost { .. } | Error::SnapshotExpired) => return Ok(None),
            trees => trees?,
        };
        let mut reached = PageSet::default();
        for tree in trees {
            let mut walk = TreeWalk::new(txns, tree);
            let mut step =
                |held: &HeldCleanup<'_>| walk.step(txns, held, |_, node| reached.insert(node.id()));
            let mut has_more = true;
            while has_more {
                self.options.check_cancelled()?;
                has_more = match held {
                    Some(held) => step(held)?,
                    None => self.step_holding_cleanup(&mut step)?,
                };
            }
            if walk.met_loss {
                return Ok(None);
            }
        }
        let pool = &txns.trees.pool;
        let mut unreachable = Vec::new();
        pool.index.for_each_batch(Sought::Allocated, |pages| {
            let is_old = |state, lsn| lsn < before || state == PageState::Lost;
            let missed = pages
                .into_iter()
                .filter(|(page, entry)| !reached.contains(*page) && is_old(entry.state, entry.lsn));
            unreachable.extend(missed.map(|(page, _)| page));
            Ok(())
        })?;
        Ok(Some(unreachable))
    }

    fn free_unreachable(&self) -> Result<u64> {
        let held = self.cleanup.hold();
        let frozen = self.txns.trees.freeze();
        let pages = self.unreachable(Some(&held), Lsn::MAX)?.unwrap_or_default();
        // No one can reach these pages again, or allocate them, so the trees may move on.
        drop(frozen);
        let pool = &self.txns.trees.pool;
        for &page in &pages {
            loop {
                let freed = match pool.peek(page, Mode::Exclusive) {
                    Some(mut guard) => Some(pool.system([(&mut guard, Step::Free)])),
                    None => pool.claim(page).map(|mut frame| pool.system([(&mut frame, Step::Free)])),
                };
                match freed {
                    Some(Err(Error::LogFull)) => self.checkpointer.find_log_room()?,
                    Some(freed) => break freed?,
                    None => std::thread::yield_now(),
                }
            }
        }
        Ok(pages.len() as u64)
    }
}
