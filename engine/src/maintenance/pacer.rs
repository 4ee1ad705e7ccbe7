//! Keeping long runs of page writes out of the way of commits.
//!
//! A commit's flush also waits for every page written before it. So while small commits are under way, and the log has
//! room, pages go in small batches with pauses between them.

use std::time::{Duration, Instant};

use crate::txn::Txns;

/// Bytes of pages in a small batch. Much fewer would leave a large part of each write's last group empty.
const SMALL_BATCH: usize = 512 << 10;
/// Batches that stay small after the last sign of a commit.
const SMALL_BATCHES_AFTER_A_COMMIT: u32 = 4;
const LONGEST_BATCH: Duration = Duration::from_millis(5);

pub(super) struct Pacer<'a> {
    txns: &'a Txns,
    small_commits: u64,
    /// Of any size. `None` before the first batch.
    commits: Option<u64>,
    small_batches_left: u32,
    batch_began: Instant,
}

impl Pacer<'_> {
    pub(super) fn new(txns: &Txns) -> Pacer<'_> {
        Pacer {
            txns,
            small_commits: txns.small_commits(),
            commits: None,
            small_batches_left: 0,
            batch_began: Instant::now(),
        }
    }

    /// False if no one has committed since the last call.
    pub(super) fn may_have_writers(&mut self) -> bool {
        let commits = self.txns.commits();
        self.commits.replace(commits) != Some(commits)
    }

    /// May pause. Gives the most pages that the next batch should have.
    pub(super) fn next_batch(&mut self) -> usize {
        let commits = self.txns.small_commits();
        if std::mem::replace(&mut self.small_commits, commits) != commits {
            self.small_batches_left = SMALL_BATCHES_AFTER_A_COMMIT;
            std::thread::sleep(2 * self.batch_began.elapsed().min(LONGEST_BATCH));
        }
        self.batch_began = Instant::now();
        if self.small_batches_left == 0 {
            return usize::MAX;
        }
        self.small_batches_left -= 1;
        SMALL_BATCH / self.txns.trees.pool.page_size
    }
}
