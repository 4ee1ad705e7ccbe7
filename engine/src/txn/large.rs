//! Values too large for their leaf.
//!
//! They lie in chunks in a tree of their own, so they are undone, backed up and repaired like any row. Those of a long
//! value, or of a batch of them, go [straight to the stripes](super::append). Chunks never change. The transaction that
//! replaces a large value leaves a note in the garbage tree, and the chunks go once no view can reach them.
//!
//! ```text
//! in the leaf   | transaction | serial | length |
//! chunk key     | table | transaction | serial | chunk number |
//! garbage key   | table | transaction | serial |      or, for a dropped table,   | table |
//! ```

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, Unaligned};

use super::append::{Appender, BATCH_BYTES, Batch};
use super::write::{Attempt, NewRow};
use super::{Bounds, Context, Reader, Scan, Txn, Txns, WriteKind};
use crate::btree::{Ahead, Seek};
use crate::ids::{PageId, TreeId, TxnId};
use crate::page::{CellKind, Change, chunk_len};
use crate::pool::{Mode, Pinned, Step};
use crate::{Error, MAX_VALUE_LEN, Result};

/// Garbage notes whose leaves are loaded together.
const NOTES_AT_ONCE: usize = 16;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Reference {
    txn: U64,
    serial: U32,
    len: U32,
}

#[derive(Clone, Copy, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct ChunkKey {
    tree: U64,
    txn: U64,
    serial: U32,
    number: U32,
}

/// A value whose chunks have yet to be written.
pub(super) struct LargeValue<'a> {
    pub reference: Reference,
    bytes: &'a [u8],
}

impl Reference {
    fn new(txn: TxnId, serial: u32, len: usize) -> Reference {
        Reference { txn: txn.0.into(), serial: serial.into(), len: (len as u32).into() }
    }

    pub(super) fn read(bytes: &[u8]) -> Option<Reference> {
        Reference::read_from_bytes(bytes)
            .ok()
            .filter(|reference| reference.len.get() as usize <= MAX_VALUE_LEN)
    }

    pub(super) fn chunk(&self, tree: TreeId, number: usize) -> ChunkKey {
        ChunkKey { tree: tree.0.0.into(), txn: self.txn, serial: self.serial, number: (number as u32).into() }
    }
}

impl ChunkKey {
    /// What the keys of one value's chunks share.
    pub(super) fn of_value(&self) -> &[u8] {
        &self.as_bytes()[..size_of::<ChunkKey>() - size_of::<U32>()]
    }
}

pub(super) fn table_note(tree: TreeId) -> [u8; 8] {
    tree.0.0.to_be_bytes()
}

pub(crate) fn noted_table(note: &[u8]) -> Option<TreeId> {
    note.try_into().ok().map(|bytes| TreeId(PageId(u64::from_be_bytes(bytes))))
}

impl Txn {
    /// Names a new large value.
    pub(super) fn new_large<'v>(&mut self, cx: Context<'_>, bytes: &'v [u8]) -> Result<LargeValue<'v>> {
        // The chunks' keys hold the transaction's id, which it gets with its first attempt to write.
        let id = self.attempt(cx, WriteKind::Put, |_, chain| Ok(Attempt::Done(chain.txn)))?;
        self.large_values = self.large_values.checked_add(1).ok_or_else(|| cx.txns.too_large())?;
        Ok(LargeValue { reference: Reference::new(id, self.large_values, bytes.len()), bytes })
    }

    /// The values must have been named in this order, so that their chunks are one run of keys.
    pub(super) fn write_chunks(
        &mut self,
        cx: Context<'_>,
        tree: TreeId,
        values: &[LargeValue<'_>],
    ) -> Result<()> {
        let chunk_len = cx.txns.chunk_len();
        let mut chunks = values.iter().flat_map(|LargeValue { reference, bytes }| {
            bytes
                .chunks(chunk_len)
                .enumerate()
                .map(move |(number, chunk)| (reference.chunk(tree, number), chunk))
        });
        let mut left: usize = values.iter().map(|value| value.bytes.len().div_ceil(chunk_len)).sum();
        let full_batch = BATCH_BYTES / chunk_len;
        let mut appender = Appender::among_other_rows(TreeId::CHUNKS);
        let mut waiting = Vec::new();
        while left > 0 {
            // A short rest would have to go through the log.
            let (count, batch) = if left <= full_batch + full_batch / 8 {
                (left, Batch::Last)
            } else {
                (full_batch, Batch::NotLast)
            };
            waiting.extend(chunks.by_ref().take(count - waiting.len()));
            let rows = Vec::from_iter(waiting.iter().map(|(key, value): &(ChunkKey, &[u8])| NewRow {
                key: key.as_bytes(),
                kind: CellKind::Inline,
                value,
            }));
            let written = self.append(cx, &mut appender, &rows, batch)?;
            waiting.drain(..written);
            left -= written;
        }
        Ok(())
    }
}

impl Txns {
    pub(super) fn chunk_len(&self) -> usize {
        chunk_len(self.trees.pool.page_size, size_of::<ChunkKey>())
    }

    /// The value of `key`, given what its leaf holds.
    pub(crate) fn read_large(&self, tree: TreeId, key: &[u8], reference: &[u8]) -> Result<Vec<u8>> {
        let mut value = Vec::new();
        self.visit_large(tree, key, reference, |_, chunk, left| {
            value.reserve_exact(left);
            value.extend_from_slice(chunk);
        })?;
        Ok(value)
    }

    /// Shows `visit` each chunk, with its page and the bytes from there to the value's end.
    pub(crate) fn visit_large(
        &self,
        tree: TreeId,
        key: &[u8],
        reference: &[u8],
        visit: impl FnMut(PageId, &[u8], usize),
    ) -> Result<()> {
        let pool = &self.trees.pool;
        let leaf_for = |chunk: &[u8], left: usize| {
            let ahead = Ahead::Right((left / pool.page_size + 1).min(pool.batch() / 2));
            Ok(self.trees.descend(TreeId::CHUNKS, Seek::At(chunk), Mode::Shared, ahead, |_| {})?.pin())
        };
        self.visit_chunks(tree, key, reference, leaf_for, visit)
    }

    /// `leaf_for` finds the leaf of a chunk, given the bytes from there to the value's end.
    pub(crate) fn visit_chunks<'a>(
        &self,
        tree: TreeId,
        key: &[u8],
        reference: &[u8],
        mut leaf_for: impl FnMut(&[u8], usize) -> Result<Pinned<'a>>,
        mut visit: impl FnMut(PageId, &[u8], usize),
    ) -> Result<()> {
        let lost = |page, expected_lsn, found_lsn| {
            let Bounds { from, to } = Bounds::key(key);
            Error::Lost { table: String::new(), from, to, page, expected_lsn, found_lsn }
        };
        let reference = Reference::read(reference).ok_or_else(|| lost(0, 0, None))?;
        let mut left = reference.len.get() as usize;
        let mut number = 0;
        while left > 0 {
            let first = reference.chunk(tree, number);
            let leaf = match leaf_for(first.as_bytes(), left) {
                Err(Error::Lost { page, expected_lsn, found_lsn, .. }) => {
                    return Err(lost(page, expected_lsn, found_lsn));
                }
                leaf => leaf?,
            };
            let node = leaf.node();
            let first_number = number;
            for slot in node.lower_bound(first.as_bytes())..node.len() {
                let chunk = node.version(slot).value;
                if left == 0
                    || !node.key_is(slot, reference.chunk(tree, number).as_bytes())
                    || chunk.len() != left.min(self.chunk_len())
                {
                    break;
                }
                visit(node.id(), chunk, left);
                left -= chunk.len();
                number += 1;
            }
            if number == first_number {
                return Err(lost(node.id().0, 0, None));
            }
        }
        Ok(())
    }

    /// The roots of dropped tables whose pages have yet to be given back.
    pub(super) fn dropped_trees(&self, reader: Reader<'_>) -> Result<Vec<TreeId>> {
        let mut scan = Scan::new(reader, self.garbage.clone(), Bounds::default());
        let mut trees = Vec::new();
        while scan.advance()? {
            trees.extend(noted_table(scan.row().0));
        }
        Ok(trees)
    }

    /// Gives back the pages of garbage that no one can reach, until it has cut about `budget` leaves. True if
    /// there may be more. For one thread at a time.
    pub(crate) fn collect_garbage(&self, mut budget: usize) -> Result<bool> {
        let trees = &self.trees;
        let horizon = self.horizon();
        self.ghost_runs.sweep(horizon.seen);
        // A loser may have changes to undo in a dropped table, and no view that keeps the table in being.
        let tables_too = self.losers().is_empty();
        let mut rest = Some(Vec::new());
        while let Some(from) = rest {
            let leaf = trees.leaf_or_blank(TreeId::GARBAGE, &from, Ahead::Right(0))?;
            let node = leaf.node();
            let is_unreachable = |slot: &usize| {
                node.version(*slot).kind != CellKind::Ghost
                    && node.version(*slot).stamp.txn.first_lsn() < horizon.seen
            };
            let notes: Vec<Vec<u8>> = (node.lower_bound(&from)..node.len())
                .filter(is_unreachable)
                .map(|slot| node.key(slot))
                .filter(|note| tables_too || noted_table(note).is_none())
                .collect();
            rest = node.high().map(Vec::from);
            drop(leaf);
            for (i, note) in notes.iter().enumerate() {
                if i.is_multiple_of(NOTES_AT_ONCE) {
                    self.load_leaves_to_cut(&notes[i..notes.len().min(i + NOTES_AT_ONCE)])?;
                }
                let Bounds { from, to } = Bounds::prefix(note);
                let table = noted_table(note).filter(|tree| !TreeId::BUILT_IN.contains(tree));
                if !trees.purge(TreeId::CHUNKS, &from, to.as_deref(), horizon, &mut budget)? {
                    return Ok(true);
                }
                if let Some(tree) = table {
                    self.ghost_runs.forget_tree(tree);
                    if !trees.purge(tree, &[], None, horizon, &mut budget)? {
                        return Ok(true);
                    }
                }
                self.remove_note(note, table)?;
            }
        }
        Ok(false)
    }

    /// In one submission, since each read by itself might wait behind a long write.
    fn load_leaves_to_cut(&self, notes: &[Vec<u8>]) -> Result<()> {
        let mut leaves = Vec::new();
        for Bounds { from, to } in notes.iter().map(|note| Bounds::prefix(note)) {
            self.trees.leaves_to_cut(TreeId::CHUNKS, &from, to.as_deref(), &mut leaves);
        }
        leaves.truncate(self.trees.pool.batch());
        self.trees.pool.load_all(&leaves)
    }

    /// Removes a note, and with it the root of the table that it names.
    fn remove_note(&self, note: &[u8], table: Option<TreeId>) -> Result<()> {
        let pool = &self.trees.pool;
        loop {
            let mut leaf = self.trees.leaf_or_blank(TreeId::GARBAGE, note, Ahead::Right(0))?;
            let Ok(slot) = leaf.node().search(note) else { return Ok(()) };
            let cut = Step::Change(Change::Cut { from: slot as u16, to: slot as u16 + 1 });
            pool.queue_for_cleanup(leaf.page(), leaf.node().lsn());
            let Some(tree) = table.filter(|tree| tree.0 != leaf.page()) else {
                return pool.system([(&mut leaf, cut)]);
            };
            match pool.fix(tree.0, Mode::Exclusive) {
                Some(mut root) if root.node().is_leaf() => {
                    return pool.system([(&mut leaf, cut), (&mut root, Step::Free)]);
                }
                // Something kept its last pages from merging; the next round tries again.
                Some(_) => return Ok(()),
                None => drop(leaf),
            }
            drop(self.trees.leaf_or_blank(tree, &[], Ahead::Right(0))?);
        }
    }
}
