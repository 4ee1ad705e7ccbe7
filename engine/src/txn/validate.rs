//! The check at commit that what a transaction read still holds.

use super::read_set::ReadSet;
use super::registry::Status;
use super::versions::RowId;
use super::{Bounds, Reader, TableState};
use crate::btree::{Direction, Seek, Trees};
use crate::ids::TxnId;
use crate::log::LogReader;
use crate::page::Stamp;
use crate::pool::Mode;
use crate::{Error, Result};

/// A commit that changed what was read.
pub(super) struct Conflict {
    pub error: Error,
    pub with: TxnId,
}

impl Conflict {
    fn at(table: &TableState, key: Vec<u8>, with: TxnId) -> Conflict {
        Conflict { error: Error::Conflict { table: table.name.clone(), key }, with }
    }
}

pub(super) struct Validation<'a> {
    pub reader: Reader<'a>,
    /// Whether any of the transaction's own writes covers a version that its view does not see.
    pub covers_unseen: bool,
}

impl<'a> Validation<'a> {
    /// Looks for a validated commit that the view does not see, on any key or in any gap that was read.
    pub(super) fn run(&self, reads: &mut ReadSet) -> Result<Option<Conflict>> {
        let txns = self.reader.txns;
        if reads.is_empty() || !txns.has_commits_after(self.reader.view) {
            return Ok(None);
        }
        let mut log = LogReader::new(&txns.log);
        for reads in reads.for_validation() {
            for bounds in reads.ranges.iter() {
                match self.check_range(&reads.table, bounds, &mut log) {
                    Ok(None) => {}
                    Ok(conflict) => return Ok(conflict),
                    Err(error) => return Err(txns.explain(error, &reads.table)),
                }
            }
        }
        Ok(None)
    }

    fn check_range(
        &self,
        table: &TableState,
        mut bounds: Bounds,
        log: &mut LogReader<'a>,
    ) -> Result<Option<Conflict>> {
        let Reader { txns, view, own } = self.reader;
        // A ghost of its own may hide a commit that one of its puts covered, and must then be looked at.
        let skipper = if self.covers_unseen { Reader::new(txns, view) } else { self.reader };
        while txns.ghost_runs.skip(skipper, table.tree, &mut bounds, Direction::Ascending)
            && !bounds.is_empty()
        {
            let leaf = txns.trees.leaf(table.tree, Seek::At(&bounds.from), Mode::Shared)?;
            txns.ghost_runs.note_leaf(skipper, &leaf);
            let void = leaf.node().void();
            if void != own.txn && !view.sees(void) {
                // The page was lost, and with it the signs of any commit.
                if void != TxnId::NEVER && self.has_committed(void) {
                    return Ok(Some(Conflict::at(table, bounds.from, void)));
                }
                return Err(Trees::lost_keys(leaf.node()));
            }
            let leaf = leaf.pin();
            let node = leaf.node();
            if node.lsn() >= view.horizon {
                for slot in bounds.slots(node.len(), |key| node.lower_bound(key)) {
                    if self.is_unchanged(node.version(slot).stamp) {
                        continue;
                    }
                    let key = node.key(slot);
                    if let Some(with) = self.unseen_committer(RowId { tree: table.tree, key: &key }, log)? {
                        return Ok(Some(Conflict::at(table, key, with)));
                    }
                }
            }
            if !bounds.pass(node.low(), node.high(), Direction::Ascending) {
                break;
            }
        }
        Ok(None)
    }

    /// Whether the stamp alone shows that no one else has committed on the row since the view was taken.
    fn is_unchanged(&self, stamp: Stamp) -> bool {
        self.reader.view.sees(stamp.txn) || (stamp.txn == self.reader.own.txn && !self.covers_unseen)
    }

    /// Ask with the leaf that names `txn` latched. Otherwise one that has just been undone passes for committed.
    fn has_committed(&self, txn: TxnId) -> bool {
        matches!(self.reader.txns.status(txn), None | Some(Status::Committing))
    }

    /// The writer of the row's newest committed version, if the view does not see it.
    fn unseen_committer(&self, row: RowId<'_>, log: &mut LogReader<'a>) -> Result<Option<TxnId>> {
        let Reader { txns, view, .. } = self.reader;
        let mut unreadable = None;
        loop {
            let leaf = txns.trees.leaf(row.tree, Seek::At(row.key), Mode::Shared)?;
            let Ok(slot) = leaf.node().search(row.key) else { return Ok(None) };
            let stamp = leaf.node().version(slot).stamp;
            if self.is_unchanged(stamp) {
                return Ok(None);
            }
            if self.has_committed(stamp.txn) {
                return Ok(Some(stamp.txn));
            }
            drop(leaf);
            // The stamp is a write lock, so the version beneath those of its holder is committed.
            match txns.version_before(row, stamp, log, |older| older.txn == stamp.txn) {
                Ok(older) => return Ok(older.map(|older| older.stamp.txn).filter(|txn| !view.sees(*txn))),
                // The holder may have been undone, and its log reclaimed, since we saw its stamp.
                Err(Error::LogDamaged { .. }) if unreadable != Some(stamp) => unreadable = Some(stamp),
                Err(error) => return Err(error),
            }
        }
    }
}
