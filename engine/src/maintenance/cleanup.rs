//! Clean-up: giving back the pages of deleted rows, of old large values and of dropped tables, once no view can reach
//! them. It is the only job that frees pages, besides the sweep, which takes the same lock.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::checkpoint::Checkpointer;
use crate::ids::{Lsn, PageId};
use crate::lock::{Mutex, MutexGuard, rank};
use crate::recovery::Sought;
use crate::txn::Txns;
use crate::{Error, Result};

/// Leaves that one step may change.
pub(super) const STEP: usize = 256;
/// Bytes of log, or of pages that pass it by, that writers may add after clean-up last caught up, before they must help it. This bounds the garbage.
const MAX_LEAD: u64 = 16 << 20;

pub(crate) struct Cleanup {
    txns: Arc<Txns>,
    checkpointer: Arc<Checkpointer>,
    /// How far the index has been searched for leaves that an earlier run of the store left with ghosts.
    searched: Mutex<rank::Cleanup, Option<PageId>>,
    /// Where the log stood when a step last left nothing to do.
    caught_up_at: AtomicU64,
    /// Bytes of pages that have gone straight to the stripes since.
    unlogged: AtomicU64,
    has_backlog: AtomicBool,
}

/// While this is held no page is freed, so a tree that exists goes on existing.
pub(super) struct HeldCleanup<'a> {
    of: &'a Cleanup,
    searched: MutexGuard<'a, rank::Cleanup, Option<PageId>>,
}

impl Cleanup {
    pub(super) fn new(txns: Arc<Txns>, checkpointer: Arc<Checkpointer>) -> Cleanup {
        let caught_up_at = txns.log.end().0.into();
        Cleanup {
            txns,
            checkpointer,
            searched: Some(PageId::FIRST).into(),
            caught_up_at,
            unlogged: 0.into(),
            has_backlog: false.into(),
        }
    }

    pub(super) fn hold(&self) -> HeldCleanup<'_> {
        HeldCleanup { of: self, searched: self.searched.lock() }
    }

    pub(super) fn try_hold(&self) -> Option<HeldCleanup<'_>> {
        Some(HeldCleanup { of: self, searched: self.searched.try_lock()? })
    }

    /// Changes about `leaves` leaves. False if there was nothing to do.
    pub(super) fn step(&self, leaves: usize) -> Result<bool> {
        self.hold().step(leaves)
    }

    /// Does all that there is to do now. It ends also while writers go on making more.
    pub(crate) fn finish(&self) -> Result<()> {
        let max_steps = 4 * self.txns.trees.pool.index.allocated_pages() / STEP as u64 + 64;
        for _ in 0..max_steps {
            if !self.step(STEP)? {
                break;
            }
            self.checkpointer.run_if_due()?;
        }
        Ok(())
    }

    /// Has a writer who is too far ahead do a step.
    pub(super) fn keep_up(&self, log_end: Lsn) -> Result<()> {
        if log_end.0 < self.caught_up_at.load(Relaxed) + MAX_LEAD { Ok(()) } else { self.help() }
    }

    /// The same before so many leaves are written past the log, which may leave as many as garbage.
    pub(super) fn keep_up_with_unlogged(&self, leaves: usize) -> Result<()> {
        self.unlogged.fetch_add((leaves * self.txns.trees.pool.page_size) as u64, Relaxed);
        self.checkpointer.due.raise();
        for _ in 0..=leaves.div_ceil(STEP) {
            if self.unlogged.load(Relaxed) >= MAX_LEAD {
                self.help()?;
            }
        }
        Ok(())
    }

    fn help(&self) -> Result<()> {
        // A check may hold the lock for long, and a writer waits for that only if there is garbage.
        let searched = if self.has_backlog.load(Relaxed) {
            Some(self.searched.lock())
        } else {
            self.searched.try_lock()
        };
        match searched.map(|searched| HeldCleanup { of: self, searched }.step(STEP)) {
            // The writer's own next record meets that too, and knows what to do about it.
            None | Some(Ok(_) | Err(Error::LogFull | Error::Full)) => Ok(()),
            Some(Err(error)) => Err(error),
        }
    }
}

impl HeldCleanup<'_> {
    fn step(&mut self, leaves: usize) -> Result<bool> {
        let of = self.of;
        let log_end = of.txns.log.end();
        let is_searching = self.search_index()?;
        let (did_work, is_behind) = match self.clean(leaves) {
            Err(Error::LogFull) => of.checkpointer.find_log_room().map(|()| (true, true))?,
            Ok(Progress { leaves_done, has_more }) => {
                (leaves_done > 0 || has_more, leaves_done == leaves || has_more)
            }
            Err(error) => return Err(error),
        };
        of.has_backlog.store(is_behind, Relaxed);
        if !is_behind {
            of.caught_up_at.store(log_end.0, Relaxed);
            of.unlogged.store(0, Relaxed);
        }
        Ok(did_work || is_searching)
    }

    /// Queues the leaves that one leaf of the index has marked. False once all of the index has been searched.
    fn search_index(&mut self) -> Result<bool> {
        let pool = &self.of.txns.trees.pool;
        let Some(from) = *self.searched else { return Ok(false) };
        let pages = pool.index.pages_from(from, Sought::NeedingCleanup)?;
        pages.iter().for_each(|(page, entry)| pool.queue_for_cleanup(*page, entry.lsn));
        *self.searched = pages.last().map(|(last, _)| PageId(last.0 + 1));
        Ok(self.searched.is_some())
    }

    fn clean(&self, leaves: usize) -> Result<Progress> {
        let txns = &self.of.txns;
        let (pool, horizon) = (&txns.trees.pool, txns.horizon());
        let pages = pool.take_cleanup_queue(horizon.seen, leaves);
        for (i, page) in pages.iter().enumerate() {
            match txns.trees.clean_up_leaf(*page, horizon) {
                Ok(()) | Err(Error::Lost { .. }) => {}
                Err(error) => {
                    pages[i..].iter().for_each(|page| pool.queue_for_cleanup(*page, Lsn::NONE));
                    return Err(error);
                }
            }
        }
        let has_more = match txns.collect_garbage(leaves) {
            Err(Error::Lost { .. }) => false,
            has_more => has_more?,
        };
        Ok(Progress { leaves_done: pages.len(), has_more })
    }
}

struct Progress {
    /// Of the queue of leaves with ghosts.
    leaves_done: usize,
    /// Of large values and dropped tables.
    has_more: bool,
}
