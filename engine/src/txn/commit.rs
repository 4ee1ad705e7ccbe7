//! The ends of a transaction.

use std::sync::atomic::Ordering;

use super::reads::Validation;
use super::write::Context;
use super::{Txn, Txns};
use crate::ids::Lsn;
use crate::{Error, Result};

/// A transaction that spans less log than this is a small one.
const SMALL: u64 = 16 << 10;

impl Txns {
    pub(crate) fn small_commits(&self) -> u64 {
        self.small_commits.load(Ordering::Relaxed)
    }

    pub(super) fn too_large(&self) -> Error {
        let log_bytes = u64::from(self.log.zone_count()) * mendb_blockdev::ZONE_BYTES;
        self.log.writable().err().unwrap_or(Error::TransactionTooLarge { log_bytes })
    }
}

impl Txn {
    /// After an error, call [`rollback`](Self::rollback).
    pub(crate) fn commit(&mut self, cx: Context<'_>, durable: bool) -> Result<()> {
        let txns = cx.txns;
        // Without a change, it is a snapshot, and takes its place in the serial order as one.
        let Some((own, chain)) = self.writer.clone().filter(|_| self.last.is_some()) else {
            self.check(cx)?;
            return self.rollback(txns);
        };
        let validation = Validation { txns, view: cx.view, own, covers_unseen: self.covers_unseen };
        let mut validate = || match validation.run(&self.reads) {
            Ok(Some(overtaken)) => {
                self.blocker = Some(overtaken.by);
                Err(overtaken.error)
            }
            // An expired view may have missed a delete, or caused the error.
            result => txns.check_view(cx.view).and(result.map(drop)),
        };
        // The first round loads and repairs pages without holding up other commits.
        let first = validate();
        let order = txns.order.lock();
        let validated = first.and_then(|()| validate()).and_then(|()| self.reads.check_tables());

        let mut chain = chain.lock();
        if !chain.open {
            return Err(txns.too_large());
        }
        validated?;
        let needed = txns.log_commit(own, durable)?;
        (chain.open, self.writer) = (false, None);
        drop((chain, order));
        if durable && self.last.since(own.first_lsn()) < SMALL {
            txns.small_commits.fetch_add(1, Ordering::Relaxed);
        }
        txns.log.flush_to(needed)?;
        txns.publish();
        Ok(())
    }

    pub(crate) fn savepoint(&self) -> Lsn {
        self.last
    }

    pub(crate) fn rollback_to(&mut self, txns: &Txns, savepoint: Lsn) -> Result<()> {
        let Some((_, chain)) = self.writer.clone() else { return Ok(()) };
        // Half a rollback must never commit.
        txns.undo(&chain, savepoint, usize::MAX).inspect_err(|_| self.abandon(txns))?;
        self.last = savepoint;
        Ok(())
    }

    /// Leaves the transaction to be undone by whoever meets it. No one will ever see it.
    pub(super) fn abandon(&mut self, txns: &Txns) {
        if let Some((txn, chain)) = &self.writer {
            chain.lock().open = false;
            txns.mark_loser(*txn);
        }
    }

    pub(crate) fn rollback(&mut self, txns: &Txns) -> Result<()> {
        self.abandon(txns);
        self.writer.take().map_or(Ok(()), |(txn, _)| txns.undo_all(txn))
    }
}
