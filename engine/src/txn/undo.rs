//! Logical undo (§5.1.1): each change is found again by its key, and undone by a compensation record.
//!
//! Undo checks the stamp first, so undoing a change twice, or on a page that was replaced, does nothing.

use parking_lot::Mutex;

use super::registry::Chain;
use super::{Bounds, Txns};
use crate::btree::Seek;
use crate::ids::{Lsn, PageId, TreeId, TxnId};
use crate::log::{Claim, LogReader};
use crate::page::{Backup, Change, Owner, PageRecord, Record, Undo};
use crate::pool::{Guard, Mode};
use crate::{Error, Result};

impl Txns {
    /// Undoes a loser and ends it. Several threads may do that at once.
    pub(crate) fn undo_all(&self, txn: TxnId) -> Result<()> {
        self.undo_some(txn, usize::MAX)
    }

    pub(crate) fn undo_some(&self, txn: TxnId, most: usize) -> Result<()> {
        let Some(chain) = self.chain(txn) else { return Ok(()) };
        if self.undo(&chain, Lsn::NONE, most)? { self.log_abort(txn) } else { Ok(()) }
    }

    /// Undoes up to `most` of the changes after `keep`. True if none is left.
    pub(super) fn undo(&self, chain: &Mutex<Chain>, keep: Lsn, most: usize) -> Result<bool> {
        let (mut reader, mut bytes) = (LogReader::new(&self.log), Vec::new());
        for _ in 0..most {
            let mut chain = chain.lock();
            let lsn = chain.undo_next;
            if lsn <= keep {
                return Ok(true);
            }
            match reader.read(lsn, &mut bytes)?.1 {
                Record::Page(PageRecord { owner: Some(owner), undo: Some(undo), change, .. })
                    if owner.txn == chain.txn && owner.undo_next < lsn =>
                {
                    match change {
                        Change::Write { key, .. } => self.undo_write(lsn, owner, key, undo)?,
                        Change::Void { low, high, .. } => {
                            self.undo_void(Owner { undo_next: lsn, ..owner }, undo.tree, low, high)?
                        }
                        _ => return Err(Error::LogDamaged { lsn: lsn.0 }),
                    }
                    chain.undo_next = owner.undo_next;
                }
                _ => return Err(Error::LogDamaged { lsn: lsn.0 }),
            }
        }
        Ok(false)
    }

    /// The leaf for `key`. `Err` inside, with the end of the loss, if its page is lost: then it is marked so,
    /// and the change that was not undone can never show.
    fn leaf_to_undo(
        &self,
        txn: TxnId,
        tree: TreeId,
        key: &[u8],
    ) -> Result<Result<Guard<'_>, Option<Vec<u8>>>> {
        let mut tries = 0;
        loop {
            match self.trees.leaf(tree, Seek::At(key), Mode::Exclusive) {
                Err(Error::Lost { page, to, .. }) if self.trees.pool.give_up(PageId(page))? => {
                    // Salvage and restore may come upon the change after all.
                    self.log.append(&[Record::NotUndone { txn, page: PageId(page) }], Claim::Reserved)?;
                    return Ok(Err(to));
                }
                // The table has been dropped and collected.
                Err(Error::Lost { .. }) if self.trees.pool.index.entry(tree.0)?.backup == Backup::Free => {
                    return Ok(Err(None));
                }
                Err(Error::Lost { .. }) if tries < 3 => tries += 1,
                leaf => return leaf.map(Ok),
            }
        }
    }

    fn undo_write(&self, lsn: Lsn, owner: Owner, key: &[u8], undo: Undo<'_>) -> Result<()> {
        let Ok(mut leaf) = self.leaf_to_undo(owner.txn, undo.tree, key)? else { return Ok(()) };
        let node = leaf.node();
        let Some(slot) = node.search(key).ok().filter(|slot| node.version(*slot).stamp.lsn == lsn) else {
            return Ok(());
        };
        let change = match undo.before {
            Some(version) if node.fits_row(Ok(slot), key, version.value.len()) => {
                Change::Set { slot: slot as u16, key, version }
            }
            Some(_) => return Err(Error::LogDamaged { lsn: lsn.0 }),
            None => Change::Cut { from: slot as u16, to: slot as u16 + 1 },
        };
        let compensation = self.trees.pool.update(&mut leaf, owner, change, |_| None)?;
        if leaf.node().is_sparse() {
            self.trees.pool.note_untidy(leaf.page(), compensation);
        }
        Ok(())
    }

    /// The leaf may have split since, so this takes several records, none of which moves the chain on.
    fn undo_void(&self, owner: Owner, tree: TreeId, low: &[u8], high: Option<&[u8]>) -> Result<()> {
        let mut bounds = Bounds { from: low.to_vec(), to: high.map(Vec::from) };
        while !bounds.is_empty() {
            let next = match self.leaf_to_undo(owner.txn, tree, &bounds.from)? {
                Ok(mut leaf) => {
                    if leaf.node().void() == owner.txn {
                        let change = Change::Void { txn: TxnId::NEVER, low: &[], high: None };
                        self.trees.pool.update(&mut leaf, owner, change, |_| None)?;
                    }
                    leaf.node().high().map(Vec::from)
                }
                Err(end) => end,
            };
            let Some(next) = next else { break };
            bounds.from = next;
        }
        Ok(())
    }
}
