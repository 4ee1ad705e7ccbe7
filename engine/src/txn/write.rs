//! A write transaction's changes. They go into the leaves at once, and each call is all or nothing.

use std::sync::Arc;

use zerocopy::IntoBytes;

use super::large::{LargeValue, Reference};
use super::read::OwnChanges;
use super::read_set::ReadSet;
use super::registry::Status;
use super::versions::RowId;
use super::writer::{UndoChain, Writer};
use super::{AdmissionControl, Bounds, Reader, Scan, TableState, Txns, View, WriteKind};
use crate::btree::{Ahead, Path, Seek, Trees};
use crate::ids::{Lsn, TreeId, TxnId};
use crate::page::{CellKind, Change, Owner, Stamp, Undo, max_inline};
use crate::pool::{Guard, Mode};
use crate::{Error, Result, check_key, check_value};

#[derive(Default)]
pub(crate) struct Txn {
    /// From its first write on.
    pub(super) writer: Option<Arc<Writer>>,
    pub(super) reads: ReadSet,
    /// Whether one of its puts replaced a commit that its view does not see.
    pub(super) covers_unseen: bool,
    /// Whom its last conflict was with. `None` if it has had none.
    pub blocker: Option<TxnId>,
    /// Its last change, and what a savepoint remembers.
    pub(super) last: Lsn,
    pub(super) large_values: u32,
}

/// All that a transaction works with.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub txns: &'a Txns,
    pub view: &'a View,
    pub room: &'a dyn AdmissionControl,
}

pub(super) struct NewRow<'a> {
    pub key: &'a [u8],
    pub kind: CellKind,
    pub value: &'a [u8],
}

/// The row that a write replaced.
#[derive(Default)]
struct Replaced {
    existed: bool,
    large: Option<Reference>,
}

pub(super) enum Attempt<T> {
    Done(T),
    Again,
    /// A loser holds the whole leaf, and must be undone first.
    Undo(TxnId),
}

/// Whether a write depends on what it replaces.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Intent {
    /// A put, which may follow a commit that the view does not see.
    Overwrite,
    /// A delete, which tells whether the row was there.
    ReadAndWrite,
}

/// Whether a row or a leaf can be written.
#[derive(PartialEq, Eq)]
enum Access {
    Granted,
    HeldByLoser,
}

impl Txn {
    pub(crate) fn id(&self) -> TxnId {
        self.writer.as_ref().map_or(TxnId::NONE, |writer| writer.txn)
    }

    /// Reads the view, and the transaction's own changes so far.
    pub(crate) fn reader<'a>(&self, txns: &'a Txns, view: &'a View) -> Reader<'a> {
        Reader { txns, view, own: OwnChanges { txn: self.id(), last: self.last } }
    }

    pub(crate) fn note_read(&mut self, table: &Arc<TableState>, key: &[u8]) {
        self.reads.add_key(table, key);
    }

    #[inline]
    pub(crate) fn put(
        &mut self,
        cx: Context<'_>,
        table: &Arc<TableState>,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        self.statement(cx, table, |txn| {
            check_key(key)?;
            check_value(value)?;
            match txn.put_row(cx, table.tree, key, value)? {
                Some(large) => txn.write_chunks(cx, table.tree, &[large]),
                None => Ok(()),
            }
        })
    }

    /// The caller must write the chunks of a large value. Its row comes first, so that a conflict shows before that.
    #[inline]
    pub(super) fn put_row<'v>(
        &mut self,
        cx: Context<'_>,
        tree: TreeId,
        key: &[u8],
        value: &'v [u8],
    ) -> Result<Option<LargeValue<'v>>> {
        if key.len() + value.len() <= max_inline(cx.txns.trees.pool.page_size) {
            return self.replace(cx, tree, key, CellKind::Inline, value).map(|_| None);
        }
        let large = self.new_large(cx, value)?;
        self.replace(cx, tree, key, CellKind::Large, large.reference.as_bytes())?;
        Ok(Some(large))
    }

    pub(crate) fn delete(&mut self, cx: Context<'_>, table: &Arc<TableState>, key: &[u8]) -> Result<bool> {
        let existed = self.statement(cx, table, |txn| {
            check_key(key)?;
            txn.replace(cx, table.tree, key, CellKind::Ghost, &[])
        })?;
        // The answer is a read, also where nothing was written.
        self.reads.add_key(table, key);
        Ok(existed)
    }

    pub(crate) fn delete_range(
        &mut self,
        cx: Context<'_>,
        table: &Arc<TableState>,
        bounds: Bounds,
    ) -> Result<u64> {
        let deleted = self.statement(cx, table, |txn| {
            let mut scan = Scan::new(txn.reader(cx.txns, cx.view), table.clone(), bounds.clone())
                .keys_only()
                .skipping_ghost_runs();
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
        self.reads.add_range(table, &bounds);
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
        self.reads.use_table(table);
        let before = self.last;
        let result = run(self);
        if result.is_err() {
            // If this fails, the transaction is abandoned, and its later calls say why.
            let _ = self.rollback_to(cx.txns, before);
        }
        // A forced rollback or an expired view explains any result.
        self.check(cx)?;
        result.map_err(|error| cx.txns.explain(error, table))
    }

    /// Fails once the transaction has been rolled back against its will, or its view has expired.
    #[inline]
    pub(crate) fn check(&self, cx: Context<'_>) -> Result<()> {
        cx.txns.check_view(cx.view)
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
    pub(super) fn attempt<T>(
        &mut self,
        cx: Context<'_>,
        kind: WriteKind,
        mut step: impl FnMut(&mut Txn, &mut UndoChain) -> Result<Attempt<T>>,
    ) -> Result<T> {
        loop {
            cx.room.admit(kind)?;
            let result = match self.writer.take() {
                None => cx.txns.register(cx.view).map(|writer| {
                    self.writer = Some(writer);
                    Attempt::Again
                }),
                Some(writer) => {
                    let mut chain = writer.chain.lock();
                    let result = if chain.open { step(self, &mut chain) } else { Err(writer.closed()) };
                    drop(chain);
                    self.writer = Some(writer);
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

    /// Whether `own` may write over a change by `txn`. Fails with a conflict if not.
    #[inline]
    fn contend(
        &mut self,
        cx: Context<'_>,
        own: TxnId,
        txn: TxnId,
        key: &[u8],
        intent: Intent,
    ) -> Result<Access> {
        if txn == own || cx.view.sees(txn) {
            return Ok(Access::Granted);
        }
        match cx.txns.status(txn) {
            Some(Status::Loser) => Ok(Access::HeldByLoser),
            // Its commit is in the log, so ours can only come after it.
            Some(Status::Committing) | None if intent == Intent::Overwrite => {
                self.covers_unseen = true;
                Ok(Access::Granted)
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
        let trees = &cx.txns.trees;
        let intent = if kind == CellKind::Ghost { Intent::ReadAndWrite } else { Intent::Overwrite };
        let frees_space = kind == CellKind::Ghost || tree == TreeId::GARBAGE;
        self.attempt(cx, if frees_space { WriteKind::Delete } else { WriteKind::Put }, |txn, chain| {
            let mut path = Path::default();
            let mut leaf = match tree {
                TreeId::CHUNKS | TreeId::GARBAGE => trees.leaf_or_blank(tree, key, Ahead::Right(0))?,
                _ => trees.descend(tree, Seek::At(key), Mode::Exclusive, Ahead::Right(0), |node| {
                    path.visit(node)
                })?,
            };
            let node = leaf.node();
            if node.void() == TxnId::NEVER {
                return Err(Trees::lost_keys(node));
            }
            trees.pool.prefetch_for_insert(&leaf);
            let place = node.search(key);
            let before = place.ok().map(|slot| node.version(slot));
            if txn.contend(cx, chain.txn, node.void(), key, intent)? == Access::HeldByLoser {
                return Ok(Attempt::Undo(node.void()));
            }
            if let Some(stamp) = before.map(|before| before.stamp)
                && txn.contend(cx, chain.txn, stamp.txn, key, intent)? == Access::HeldByLoser
            {
                drop(leaf);
                cx.txns.undo_row(RowId { tree, key }, stamp)?;
                return Ok(Attempt::Again);
            }
            let existed = before.is_some_and(|before| before.kind != CellKind::Ghost);
            let large = before
                .filter(|before| before.kind == CellKind::Large)
                .and_then(|before| Reference::read(before.value));
            if !existed && kind == CellKind::Ghost {
                return Ok(Attempt::Done(Replaced::default()));
            }
            if !node.fits_row(place, key, value.len()) {
                // A full store is emptied by deletes, so they must never split their leaf.
                assert!(kind != CellKind::Ghost, "a ghost fits where its row was");
                return trees.make_room(leaf, path, key, cx.txns.horizon()).map(|()| Attempt::Again);
            }
            txn.write_in_leaf(cx, chain, &mut leaf, place, NewRow { key, kind, value })?;
            drop(leaf);
            if path.has_foster_children {
                trees.adopt_along(tree, key);
            }
            Ok(Attempt::Done(Replaced { existed, large }))
        })
    }

    /// Writes a row that fits, and that no other transaction holds. `place` is where a search found its key.
    #[inline]
    pub(super) fn write_in_leaf(
        &mut self,
        cx: Context<'_>,
        chain: &mut UndoChain,
        leaf: &mut Guard<'_>,
        place: Result<usize, usize>,
        NewRow { key, kind, value }: NewRow<'_>,
    ) -> Result<()> {
        let previous = place.ok().map(|slot| leaf.node().version(slot).stamp.txn);
        if kind != CellKind::Ghost {
            cx.txns.ghost_runs.forget_leaf(leaf);
        }
        let change = Change::Write { slot: place.unwrap_or_else(|slot| slot) as u16, key, kind, value };
        self.log(cx, chain, leaf, change, place.ok())?;
        if let Some(previous) = previous {
            let stamp = Stamp { lsn: self.last, txn: chain.txn };
            cx.txns.note_version(RowId { tree: leaf.node().tree(), key }, stamp, previous);
        }
        Ok(())
    }

    /// Logs and applies a change, with the version in the slot `replaces` for its undo.
    #[inline]
    fn log(
        &mut self,
        cx: Context<'_>,
        chain: &mut UndoChain,
        leaf: &mut Guard<'_>,
        change: Change<'_>,
        replaces: Option<usize>,
    ) -> Result<()> {
        let owner = Owner { txn: chain.txn, undo_next: chain.undo_next };
        chain.undo_next = cx.txns.trees.pool.update(leaf, owner, change, |leaf| {
            Some(Undo::of(
                leaf.node().tree(),
                replaces.map(|slot| leaf.node().version(slot)),
                change.written_value(),
            ))
        })?;
        assert!(chain.undo_next > owner.undo_next, "a transaction's chain rises");
        self.last = chain.undo_next;
        Ok(())
    }

    /// Accepts the loss of the page at `key`: for those who see this transaction, it is empty.
    fn lift_void(&mut self, cx: Context<'_>, tree: TreeId, key: &[u8]) -> Result<()> {
        let trees = &cx.txns.trees;
        self.attempt(cx, WriteKind::Delete, |txn, chain| {
            trees.replace_lost(tree, key, TxnId::NEVER)?;
            let mut leaf = trees.leaf(tree, Seek::At(key), Mode::Exclusive)?;
            let void = leaf.node().void();
            if void == TxnId::NEVER {
                // The lost rows' lists of versions end here, and new ones may start under the same keys.
                cx.txns.skip_index.clear();
                let low = leaf.node().low().to_vec();
                let high = leaf.node().high().map(Vec::from);
                let change = Change::Void { txn: chain.txn, low: &low, high: high.as_deref() };
                return txn.log(cx, chain, &mut leaf, change, None).map(Attempt::Done);
            }
            match txn.contend(cx, chain.txn, void, key, Intent::ReadAndWrite)? {
                Access::HeldByLoser => Ok(Attempt::Undo(void)),
                Access::Granted if void == chain.txn => Ok(Attempt::Done(())),
                // The page could be read after all, and its rows have been passed over.
                Access::Granted => {
                    txn.blocker = Some(TxnId::NONE);
                    Err(Error::Conflict { table: String::new(), key: key.to_vec() })
                }
            }
        })
    }
}
