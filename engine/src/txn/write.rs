//! A write transaction's changes. They go into the leaves at once, and each call is all or nothing.

use std::sync::Arc;

use parking_lot::Mutex;
use zerocopy::IntoBytes;

use super::large::Reference;
use super::reads::Reads;
use super::registry::{Chain, Status};
use super::{Bounds, Reader, Room, Scan, TableState, Txns, View};
use crate::btree::{Ahead, Seek, Trees};
use crate::ids::{Lsn, TreeId, TxnId};
use crate::page::{CellKind, Change, Owner, Undo, max_inline};
use crate::pool::{Guard, Mode};
use crate::space::Need;
use crate::{Error, Result, check_key, check_value};

#[derive(Default)]
pub(crate) struct Txn {
    /// From its first write on.
    pub(super) writer: Option<(TxnId, Arc<Mutex<Chain>>)>,
    pub(super) reads: Reads,
    pub(super) covers_unseen: bool,
    /// Whom its last conflict was with.
    pub blocker: Option<TxnId>,
    /// Its last change, and what a savepoint remembers.
    pub(super) last: Lsn,
    large_values: u32,
}

/// All that a transaction works with.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub txns: &'a Txns,
    pub view: &'a View,
    pub room: &'a dyn Room,
}

/// The row that a write replaced.
#[derive(Default)]
struct Replaced {
    existed: bool,
    large: Option<Reference>,
}

enum Attempt<T> {
    Done(T),
    Again,
    /// A loser holds the row.
    Undo(TxnId),
}

impl Txn {
    pub(crate) fn id(&self) -> TxnId {
        self.writer.as_ref().map_or(TxnId::NONE, |(txn, _)| *txn)
    }

    /// Reads the view, and the transaction's own changes so far.
    pub(crate) fn reader<'a>(&self, txns: &'a Txns, view: &'a View) -> Reader<'a> {
        Reader { txns, view, own: (self.id(), Lsn(self.last.0 + 1)) }
    }

    pub(crate) fn note_read(&mut self, table: &Arc<TableState>, bounds: Bounds) {
        self.reads.add(table, bounds);
    }

    #[inline]
    pub(crate) fn put(
        &mut self,
        cx: Context<'_>,
        table: &Arc<TableState>,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        check_key(key)?;
        check_value(value)?;
        self.statement(cx, table, |txn| {
            if key.len() + value.len() <= max_inline(cx.txns.trees.pool.page_size) {
                return txn.replace(cx, table.tree, key, CellKind::Inline, value).map(drop);
            }
            let id = txn.attempt(cx, |_, chain| Ok(Attempt::Done(chain.txn)))?;
            txn.large_values = txn.large_values.checked_add(1).ok_or_else(|| cx.txns.too_large())?;
            let reference = Reference::new(id, txn.large_values, value.len());
            // The row comes first, so that a conflict shows before the chunks are written.
            txn.replace(cx, table.tree, key, CellKind::Large, reference.as_bytes())?;
            for (number, chunk) in value.chunks(cx.txns.chunk_len()).enumerate() {
                txn.write(
                    cx,
                    TreeId::CHUNKS,
                    reference.chunk(table.tree, number).as_bytes(),
                    CellKind::Inline,
                    chunk,
                )?;
            }
            Ok(())
        })
    }

    pub(crate) fn delete(&mut self, cx: Context<'_>, table: &Arc<TableState>, key: &[u8]) -> Result<bool> {
        check_key(key)?;
        let existed =
            self.statement(cx, table, |txn| txn.replace(cx, table.tree, key, CellKind::Ghost, &[]))?;
        // The answer is a read, also where nothing was written.
        self.reads.add(table, Bounds::key(key));
        Ok(existed)
    }

    pub(crate) fn delete_range(
        &mut self,
        cx: Context<'_>,
        table: &Arc<TableState>,
        bounds: Bounds,
    ) -> Result<u64> {
        let deleted = self.statement(cx, table, |txn| {
            let mut scan =
                Scan::new(txn.reader(cx.txns, cx.view), table.clone(), bounds.clone(), false).keys_only();
            let mut deleted = 0;
            loop {
                match scan.advance() {
                    Ok(true) => {
                        deleted +=
                            u64::from(txn.replace(cx, table.tree, scan.row().0, CellKind::Ghost, &[])?)
                    }
                    Ok(false) => return Ok(deleted),
                    Err(Error::Lost { from, to, .. }) if bounds.contains(&from, to.as_deref()) => {
                        txn.lift_void(cx, table.tree, &from)?
                    }
                    Err(error) => return Err(error),
                }
            }
        })?;
        self.reads.add(table, bounds);
        Ok(deleted)
    }

    /// Runs one call of the user's, and undoes its part if it fails.
    #[inline]
    pub(super) fn statement<T>(
        &mut self,
        cx: Context<'_>,
        table: &Arc<TableState>,
        run: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.check(cx)?;
        cx.txns.check_table(table, cx.view)?;
        self.reads.table(table);
        let before = self.last;
        run(self).map_err(|error| {
            let _ = self.rollback_to(cx.txns, before);
            cx.txns.explain(error, table)
        })
    }

    /// Whether the log's limit has ended this transaction.
    #[inline]
    pub(crate) fn check(&self, cx: Context<'_>) -> Result<()> {
        cx.txns.check_view(cx.view).map_err(|expired| match &self.writer {
            Some((_, chain)) if !chain.lock().open => cx.txns.too_large(),
            _ => expired,
        })
    }

    /// Writes a row of a table, and leaves a note if that frees a large value. True if the key was there.
    #[inline]
    pub(super) fn replace(
        &mut self,
        cx: Context<'_>,
        tree: TreeId,
        key: &[u8],
        kind: CellKind,
        value: &[u8],
    ) -> Result<bool> {
        let replaced = self.write(cx, tree, key, kind, value)?;
        if let Some(large) = replaced.large {
            self.write(cx, TreeId::GARBAGE, large.chunk(tree, 0).of_value(), CellKind::Inline, &[])?;
        }
        Ok(replaced.existed)
    }

    /// Tries `step` until it is done, with the chain locked, and makes room between tries.
    #[inline]
    fn attempt<T>(
        &mut self,
        cx: Context<'_>,
        mut step: impl FnMut(&mut Txn, &mut Chain) -> Result<Attempt<T>>,
    ) -> Result<T> {
        loop {
            let result = match self.writer.take() {
                None => cx.txns.register().map(|writer| self.writer = Some(writer)).map(|()| Attempt::Again),
                Some((txn, chain)) => {
                    let mut locked = chain.lock();
                    let result = if locked.open { step(self, &mut locked) } else { Err(cx.txns.too_large()) };
                    drop(locked);
                    self.writer = Some((txn, chain));
                    result
                }
            };
            match result {
                Ok(Attempt::Done(done)) => return cx.room.pace().map(|()| done),
                Ok(Attempt::Again) => {}
                Ok(Attempt::Undo(loser)) => cx.txns.undo_all(loser)?,
                Err(Error::LogFull) => cx.room.make_log_room().and_then(|()| self.check(cx))?,
                Err(Error::Full) if cx.room.make_page_room()? => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Whether `own` may write over a change by `txn`. `Some` if a loser must be undone first.
    #[inline]
    fn contend(
        &mut self,
        cx: Context<'_>,
        own: TxnId,
        txn: TxnId,
        key: &[u8],
        blind: bool,
    ) -> Result<Option<TxnId>> {
        if txn == own || cx.view.sees(txn) {
            return Ok(None);
        }
        match cx.txns.status(txn) {
            Some(Status::Loser) => Ok(Some(txn)),
            // Its commit is in the log, so ours can only come after it.
            Some(Status::Committing) | None if blind => {
                self.covers_unseen = true;
                Ok(None)
            }
            _ => {
                self.blocker = Some(txn);
                Err(Error::Conflict { table: String::new(), key: key.to_vec() })
            }
        }
    }

    #[inline]
    pub(super) fn write_row(
        &mut self,
        cx: Context<'_>,
        tree: TreeId,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        self.write(cx, tree, key, CellKind::Inline, value).map(drop)
    }

    #[inline]
    fn write(
        &mut self,
        cx: Context<'_>,
        tree: TreeId,
        key: &[u8],
        kind: CellKind,
        value: &[u8],
    ) -> Result<Replaced> {
        let (trees, blind) = (&cx.txns.trees, kind != CellKind::Ghost);
        self.attempt(cx, |txn, chain| {
            let mut fostered = false;
            let mut leaf = match tree {
                TreeId::CHUNKS | TreeId::GARBAGE => trees.leaf_or_blank(tree, key, Ahead::Right(0))?,
                _ => trees.descend(tree, Seek::At(key), Mode::Exclusive, Ahead::Right(0), |node| {
                    fostered |= node.foster().is_some()
                })?,
            };
            let node = leaf.node();
            if node.void() == TxnId::NEVER {
                return Err(Trees::lost_keys(node));
            }
            trees.pool.prefetch_for_insert(&leaf);
            let place = node.search(key);
            let before = place.ok().map(|slot| node.version(slot));
            for writer in [node.void(), before.map_or(TxnId::NONE, |before| before.stamp.txn)] {
                if let Some(loser) = txn.contend(cx, chain.txn, writer, key, blind)? {
                    return Ok(Attempt::Undo(loser));
                }
            }
            let existed = before.is_some_and(|before| before.kind != CellKind::Ghost);
            let large = before
                .filter(|before| before.kind == CellKind::Large)
                .and_then(|before| Reference::read(before.value));
            if !existed && !blind {
                return Ok(Attempt::Done(Replaced::default()));
            }
            if !node.fits_row(place, key, value.len()) {
                let need = if tree == TreeId::GARBAGE { Need::Urgent } else { Need::Ordinary };
                return trees.make_room(leaf, key, cx.txns.horizon(), need).map(|()| Attempt::Again);
            }
            let change = Change::Write { slot: place.unwrap_or_else(|slot| slot) as u16, key, kind, value };
            txn.log(cx, chain, &mut leaf, change, place.ok())?;
            drop(leaf);
            if fostered {
                trees.adopt_along(tree, key);
            }
            Ok(Attempt::Done(Replaced { existed, large }))
        })
    }

    #[inline]
    fn log(
        &mut self,
        cx: Context<'_>,
        chain: &mut Chain,
        leaf: &mut Guard<'_>,
        change: Change<'_>,
        replaces: Option<usize>,
    ) -> Result<()> {
        let owner = Owner { txn: chain.txn, undo_next: chain.undo_next };
        chain.undo_next = cx.txns.trees.pool.update(leaf, owner, change, |leaf| {
            Some(Undo { tree: leaf.node().tree(), before: replaces.map(|slot| leaf.node().version(slot)) })
        })?;
        self.last = chain.undo_next;
        Ok(())
    }

    /// Accepts the loss of the page at `key`: for those who see this transaction, it is empty.
    fn lift_void(&mut self, cx: Context<'_>, tree: TreeId, key: &[u8]) -> Result<()> {
        let trees = &cx.txns.trees;
        self.attempt(cx, |txn, chain| {
            trees.replace_lost(tree, key, TxnId::NEVER)?;
            let mut leaf = trees.leaf(tree, Seek::At(key), Mode::Exclusive)?;
            let (void, low, high) =
                (leaf.node().void(), leaf.node().low().to_vec(), leaf.node().high().map(Vec::from));
            if void == TxnId::NEVER {
                let change = Change::Void { txn: chain.txn, low: &low, high: high.as_deref() };
                return txn.log(cx, chain, &mut leaf, change, None).map(Attempt::Done);
            }
            match txn.contend(cx, chain.txn, void, key, false)? {
                Some(loser) => Ok(Attempt::Undo(loser)),
                None if void == chain.txn => Ok(Attempt::Done(())),
                // The page could be read after all, and its rows have been passed over.
                None => {
                    txn.blocker = Some(TxnId::NONE);
                    Err(Error::Conflict { table: String::new(), key: key.to_vec() })
                }
            }
        })
    }
}
