//! What one reader sees.

use std::sync::{Arc, OnceLock};

use super::writer::Writer;
use crate::Error;
use crate::ids::{Lsn, TxnId};

/// The transactions that had committed at one moment. The default is registered nowhere, and serves only in a
/// forked child, where every read fails.
#[derive(Default)]
pub(crate) struct View {
    /// Views are numbered in the order in which they were taken.
    pub(super) number: u64,
    /// Transactions from here on began later.
    pub(super) upper: Lsn,
    /// Those below `upper` that were not yet visible, ascending.
    pub(super) unseen: Vec<TxnId>,
    /// The first LSN of the oldest writer that it cannot see. Rows and whole pages below it need no check.
    pub horizon: Lsn,
    /// How many commits it sees, of those since the store was opened.
    pub(super) commits: u64,
    /// Once the log is durable up to here, no crash can take back anything that it sees.
    pub(super) last_commit_end: Lsn,
    /// The transaction that reads through this view, from its first write on.
    pub(super) writer: OnceLock<Arc<Writer>>,
}

impl View {
    #[inline]
    pub(crate) fn sees(&self, txn: TxnId) -> bool {
        txn.first_lsn() < self.horizon
            || (txn.first_lsn() < self.upper && self.unseen.binary_search(&txn).is_err())
    }

    /// Why its transaction was rolled back against its will.
    #[inline]
    pub(super) fn failure(&self) -> Option<&Error> {
        self.writer.get()?.failure()
    }
}
