//! The part of a write transaction that other threads can reach, so that they can roll it back.
//!
//! Invariants:
//! - A record of the transaction is logged or undone only under the lock of its `chain`.
//! - The failure is set before anything is undone because of it. So a read that finds no failure after it has
//!   ended saw all of the transaction's own changes.

use std::sync::{Arc, OnceLock};

use crate::Error;
use crate::ids::{Lsn, TxnId};
use crate::lock::{Mutex, rank};

pub(super) struct Writer {
    pub txn: TxnId,
    pub chain: Mutex<rank::UndoChain, UndoChain>,
    failure: OnceLock<Error>,
}

/// The transaction's log records, each of which points to the one before (§5.1.1).
pub(super) struct UndoChain {
    pub txn: TxnId,
    /// The newest change that has not been undone.
    pub undo_next: Lsn,
    /// False once it has committed or become a loser. It then logs no more changes.
    pub open: bool,
}

impl Writer {
    pub(super) fn new(chain: UndoChain) -> Arc<Writer> {
        Arc::new(Writer { txn: chain.txn, chain: chain.into(), failure: OnceLock::new() })
    }

    #[inline]
    pub(super) fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    /// The first cause stands.
    pub(super) fn fail(&self, cause: Error) {
        self.failure.get_or_init(|| cause);
    }

    /// The error for a transaction that finds its chain closed by someone else.
    pub(super) fn closed(&self) -> Error {
        self.failure().expect("whoever closes another's chain gives the cause").clone()
    }
}
