//! Keeping long runs of page writes out of the way of commits.
//!
//! A commit's flush also waits for every page written before it. So while small commits are under way, and the
//! log has room, pages go in small batches with pauses between them.

use std::time::Instant;

use super::Store;
use crate::Result;
use crate::ids::PageId;
use crate::pool::Overseer;

const GENTLE_BATCH: usize = 16;
/// Batches that stay gentle after the last sign of a commit.
const MEMORY: u32 = 8;

pub(super) struct Pacer<'a> {
    store: &'a Store,
    small_commits: u64,
    gentle_for: u32,
    batch_began: Instant,
}

impl Pacer<'_> {
    pub(super) fn new(store: &Store) -> Pacer<'_> {
        Pacer { store, small_commits: store.txns.small_commits(), gentle_for: 1, batch_began: Instant::now() }
    }
}

impl Overseer for Pacer<'_> {
    fn vouch(&mut self, page: PageId) -> Result<()> {
        self.store.txns.trees.vouch(page)
    }

    fn pace(&mut self) -> usize {
        let commits = self.store.txns.small_commits();
        let busy = std::mem::replace(&mut self.small_commits, commits) != commits;
        if busy {
            self.gentle_for = MEMORY;
        }
        if self.gentle_for == 0 || !self.store.options.background || self.store.log_pressure() > 0.5 {
            return usize::MAX;
        }
        self.gentle_for -= 1;
        if busy {
            std::thread::sleep(self.batch_began.elapsed().min(std::time::Duration::from_millis(5)) * 2);
        }
        self.batch_began = Instant::now();
        GENTLE_BATCH
    }
}
