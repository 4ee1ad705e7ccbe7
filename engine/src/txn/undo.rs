//! Logical undo (§5.1.1): each change is found again by its key, and undone by a compensation record.
//!
//! Undo checks the stamp first, so undoing a change twice, or on a page that was replaced, does nothing.

use super::versions::RowId;
use super::writer::Writer;
use super::{Bounds, Txns};
use crate::btree::{Ahead, Seek};
use crate::counters::{Counter, count};
use crate::ids::{Lsn, PageId, TreeId, TxnId};
use crate::log::{Claim, LogReader};
use crate::page::{Change, Owner, PageRecord, Record, Stamp, Undo, Version};
use crate::pool::{Guard, Mode, Step};
use crate::{Error, Result};

/// How often undo descends again to a page that seems lost and yet cannot be given up.
const MAX_RETRIES: usize = 3;

/// Where undo has to go for a key.
enum Target<'a> {
    Leaf(Guard<'a>),
    /// The keys up to `end` can never be read again, so a change to them need not be undone.
    Gone {
        end: Option<Vec<u8>>,
    },
}

impl Txns {
    /// Undoes a loser and ends it. Several threads may do that at once.
    pub(crate) fn undo_all(&self, txn: TxnId) -> Result<()> {
        self.undo_some(txn, usize::MAX)
    }

    /// Undoes up to `max_changes` of a loser's changes, and ends it if none is left.
    pub(crate) fn undo_some(&self, txn: TxnId, max_changes: usize) -> Result<()> {
        let Some(writer) = self.writer(txn) else { return Ok(()) };
        assert!(!writer.chain.lock().open, "only a loser is undone to its start");
        if self.undo(&writer, Lsn::NONE, max_changes)? {
            self.log_abort(txn)?;
        }
        Ok(())
    }

    /// Undoes up to `max_changes` of the changes after `keep`. True if none is left.
    pub(super) fn undo(&self, writer: &Writer, keep: Lsn, max_changes: usize) -> Result<bool> {
        let mut reader = LogReader::new(&self.log);
        let mut bytes = Vec::new();
        let mut changes = 0;
        while changes < max_changes {
            changes += 1;
            let mut chain = writer.chain.lock();
            let lsn = chain.undo_next;
            if lsn <= keep {
                return Ok(true);
            }
            count(Counter::ChangesUndone);
            match reader.read(lsn, &mut bytes)?.1 {
                Record::Page(PageRecord { owner: Some(owner), undo: Some(undo), change, .. })
                    if owner.txn == chain.txn && owner.undo_next < lsn =>
                {
                    match change {
                        Change::Write { key, value, .. } => self.undo_write(lsn, owner, key, value, undo)?,
                        Change::Void { low, high, .. } => {
                            self.undo_void(Owner { undo_next: lsn, ..owner }, undo.tree, low, high)?
                        }
                        _ => return Err(Error::LogDamaged { lsn: lsn.0 }),
                    }
                    chain.undo_next = owner.undo_next;
                }
                Record::Load { owner, tree, low, high, leaves }
                    if owner.txn == chain.txn && owner.undo_next < lsn =>
                {
                    changes += leaves as usize;
                    self.undo_load(Stamp { lsn, txn: owner.txn }, tree, low, high)?;
                    chain.undo_next = owner.undo_next;
                }
                _ => return Err(Error::LogDamaged { lsn: lsn.0 }),
            }
        }
        Ok(false)
    }

    /// Undoes all of a loser's changes to one row, whose newest is `stamp`, so that a writer need not wait for the
    /// rest. Does nothing if the row has changed since.
    ///
    /// This is a system transaction, and leaves the loser's chain alone. Its undo later finds other stamps on the
    /// row, and passes over these changes.
    pub(super) fn undo_row(&self, row: RowId<'_>, stamp: Stamp) -> Result<()> {
        let mut log = LogReader::new(&self.log);
        let before = self.version_before(row, stamp, &mut log, |older| older.txn == stamp.txn);
        let mut leaf = self.trees.leaf(row.tree, Seek::At(row.key), Mode::Exclusive)?;
        let Some(slot) = slot_stamped(&leaf, row.key, stamp.lsn) else { return Ok(()) };
        // Only now is an error real: had the loser been undone meanwhile, its log might just have been reclaimed.
        let before = before?;
        let change = restoring(&leaf, slot, row.key, before.as_ref().map(|before| before.version()))?;
        self.skip_index.remove_all_of(row, stamp.txn);
        self.ghost_runs.forget_leaf(&leaf);
        self.trees.pool.system([(&mut leaf, Step::Change(change))])
    }

    /// A page that turns out to be lost is marked so, which keeps the change that was not undone from ever showing.
    fn leaf_to_undo(&self, txn: TxnId, tree: TreeId, key: &[u8], ahead: Ahead) -> Result<Target<'_>> {
        let mut tries = 0;
        loop {
            match self.trees.descend(tree, Seek::At(key), Mode::Exclusive, ahead, |_| {}) {
                Err(Error::Lost { page, to, .. }) if self.trees.pool.load_or_mark_lost(PageId(page))? => {
                    // Salvage and restore may come upon the change after all.
                    self.log.append(&[Record::NotUndone { txn, page: PageId(page) }], Claim::Reserved)?;
                    return Ok(Target::Gone { end: to });
                }
                // The table has been dropped and collected.
                Err(Error::Lost { .. }) if self.trees.pool.index.entry(tree.0)?.is_free() => {
                    return Ok(Target::Gone { end: None });
                }
                Err(Error::Lost { .. }) if tries < MAX_RETRIES => tries += 1,
                leaf => return leaf.map(Target::Leaf),
            }
        }
    }

    fn undo_write(&self, lsn: Lsn, owner: Owner, key: &[u8], value: &[u8], undo: Undo<'_>) -> Result<()> {
        self.skip_index.remove(RowId { tree: undo.tree, key }, lsn);
        let Target::Leaf(mut leaf) = self.leaf_to_undo(owner.txn, undo.tree, key, Ahead::Right(0))? else {
            return Ok(());
        };
        let Some(slot) = slot_stamped(&leaf, key, lsn) else { return Ok(()) };
        let old = undo.old_value(value);
        let change =
            restoring(&leaf, slot, key, undo.before.map(|before| Version { value: &old, ..before }))?;
        self.ghost_runs.forget_leaf(&leaf);
        let compensation = self.trees.pool.update(&mut leaf, owner, change, |_| None)?;
        if leaf.node().is_sparse() {
            self.trees.pool.queue_for_cleanup(leaf.page(), compensation);
        }
        Ok(())
    }

    /// The leaf may have split since, so this takes several records, none of which moves the chain on.
    fn undo_void(&self, owner: Owner, tree: TreeId, low: &[u8], high: Option<&[u8]>) -> Result<()> {
        self.undo_in_leaves(owner.txn, tree, Bounds { from: low.to_vec(), to: high.map(Vec::from) }, |leaf| {
            if leaf.node().void() == owner.txn {
                let change = Change::Void { txn: TxnId::NEVER, low: &[], high: None };
                self.trees.pool.update(leaf, owner, change, |_| None)?;
            }
            Ok(())
        })
    }

    /// Removes the rows that bear `stamp`. No record of this moves the chain on either.
    fn undo_load(&self, stamp: Stamp, tree: TreeId, low: &[u8], high: &[u8]) -> Result<()> {
        let (pool, owner) = (&self.trees.pool, Owner { txn: stamp.txn, undo_next: stamp.lsn });
        self.undo_in_leaves(stamp.txn, tree, Bounds { from: low.to_vec(), to: Some(high.to_vec()) }, |leaf| {
            let node = leaf.node();
            if (0..node.len()).any(|slot| node.version(slot).stamp == stamp) {
                let compensation = pool.update(leaf, owner, Change::Unload { load: stamp.lsn }, |_| None)?;
                pool.queue_for_cleanup(leaf.page(), compensation);
            }
            Ok(())
        })
    }

    fn undo_in_leaves(
        &self,
        txn: TxnId,
        tree: TreeId,
        mut bounds: Bounds,
        mut undo: impl FnMut(&mut Guard<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut visited = 0;
        while !bounds.is_empty() {
            let ahead = Ahead::Right(visited.min(self.trees.pool.batch() / 4));
            visited += 1;
            let next = match self.leaf_to_undo(txn, tree, &bounds.from, ahead)? {
                Target::Leaf(mut leaf) => {
                    undo(&mut leaf)?;
                    leaf.node().high().map(Vec::from)
                }
                Target::Gone { end } => end,
            };
            let Some(next) = next else { break };
            bounds.from = next;
        }
        Ok(())
    }
}

/// The slot of `key`, if the change at `lsn` is still its newest.
fn slot_stamped(leaf: &Guard<'_>, key: &[u8], lsn: Lsn) -> Option<usize> {
    let node = leaf.node();
    node.search(key).ok().filter(|slot| node.version(*slot).stamp.lsn == lsn)
}

/// The change that puts the row in `slot` back to `before`.
fn restoring<'a>(
    leaf: &Guard<'_>,
    slot: usize,
    key: &'a [u8],
    before: Option<Version<'a>>,
) -> Result<Change<'a>> {
    let node = leaf.node();
    match before {
        None => Ok(Change::Cut { from: slot as u16, to: slot as u16 + 1 }),
        Some(version) if node.fits_row(Ok(slot), key, version.value.len()) => {
            Ok(Change::Set { slot: slot as u16, key, version })
        }
        // A row keeps the room of its old values until its writer ends, so the record cannot be right.
        Some(_) => Err(Error::LogDamaged { lsn: node.version(slot).stamp.lsn.0 }),
    }
}
