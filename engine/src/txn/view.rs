//! What one reader sees.

use crate::ids::{Lsn, TxnId};

/// The transactions that had committed at one moment.
pub(crate) struct View {
    pub(super) number: u64,
    /// Transactions from here on began later.
    pub(super) upper: Lsn,
    /// Those below `upper` that were not yet visible, ascending.
    pub(super) unseen: Vec<TxnId>,
    /// The first LSN of the oldest writer that it cannot see. Rows and whole pages below it need no check.
    pub horizon: Lsn,
    /// How many commits it sees, of those since the store was opened.
    pub(super) commits: u64,
}

impl View {
    #[inline]
    pub(crate) fn sees(&self, txn: TxnId) -> bool {
        txn.first_lsn() < self.horizon
            || (txn.first_lsn() < self.upper && self.unseen.binary_search(&txn).is_err())
    }
}
