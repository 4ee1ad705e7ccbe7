//! The ends of a transaction.

use std::sync::atomic::Ordering;

use super::validate::Validation;
use super::write::Context;
use super::{Txn, Txns};
use crate::ids::Lsn;
use crate::{Durability, Error, Result};

/// A transaction that spans less log than this is a small one.
const SMALL_TXN_BYTES: u64 = 16 << 10;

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
    pub(crate) fn commit(&mut self, cx: Context<'_>, durability: Durability) -> Result<()> {
        let txns = cx.txns;
        let writer = match &self.writer {
            Some(writer) if self.last.is_some() => writer.clone(),
            _ => return self.commit_unchanged(cx, durability),
        };
        // The first round loads and repairs pages without holding up other commits.
        self.validate(cx)?;
        let order = txns.commit_order.lock();
        self.validate(cx)?;
        self.reads.check_tables()?;

        let mut chain = writer.chain.lock();
        if !chain.open {
            return Err(writer.closed());
        }
        assert_eq!(
            chain.undo_next, self.last,
            "a commit covers exactly the changes that its transaction kept"
        );
        let wait_for = txns.log_commit(writer.txn, durability)?;
        chain.open = false;
        self.writer = None;
        drop(chain);
        drop(order);

        if durability == Durability::Immediate && self.last.since(writer.txn.first_lsn()) < SMALL_TXN_BYTES {
            txns.small_commits.fetch_add(1, Ordering::Relaxed);
        }
        txns.log.flush_for_commit(wait_for)?;
        txns.publish();
        Ok(())
    }

    /// Without a change, a transaction is a snapshot, and takes its place in the serial order as one.
    fn commit_unchanged(&mut self, cx: Context<'_>, durability: Durability) -> Result<()> {
        self.check(cx)?;
        self.rollback(cx.txns)?;
        // The caller may act on what it read, such as a key being gone, and a relaxed commit may have made it so.
        if durability == Durability::Immediate && cx.view.last_commit_end > cx.txns.log.durable() {
            cx.txns.log.flush_to(cx.view.last_commit_end)?;
        }
        Ok(())
    }

    fn validate(&mut self, cx: Context<'_>) -> Result<()> {
        self.check(cx)?;
        let validation =
            Validation { reader: self.reader(cx.txns, cx.view), covers_unseen: self.covers_unseen };
        let outcome = validation.run(&mut self.reads);
        // A view that expired meanwhile may have missed a delete, or caused the error.
        self.check(cx)?;
        match outcome? {
            Some(conflict) => {
                self.blocker = Some(conflict.with);
                Err(conflict.error)
            }
            None => Ok(()),
        }
    }

    pub(crate) fn savepoint(&self) -> Lsn {
        self.last
    }

    pub(crate) fn rollback_to(&mut self, txns: &Txns, savepoint: Lsn) -> Result<()> {
        assert!(savepoint <= self.last, "a savepoint lies in the transaction's past");
        let Some(writer) = &self.writer else { return Ok(()) };
        if let Err(error) = txns.undo(writer, savepoint, usize::MAX) {
            // Half a rollback must be neither read nor committed.
            txns.abandon(writer, Some(error.clone()));
            return Err(error);
        }
        self.last = savepoint;
        Ok(())
    }

    /// After an error the transaction is left as a loser, which no one sees and anyone may undo.
    pub(crate) fn rollback(&mut self, txns: &Txns) -> Result<()> {
        let Some(writer) = self.writer.take() else { return Ok(()) };
        txns.abandon(&writer, None);
        txns.undo_all(writer.txn)
    }
}
