//! Changing a node in place, and building a new one. Callers check that things fit.

use std::ops::Range;

use zerocopy::{FromBytes, IntoBytes};

use super::format::{
    BRANCH_CELL, CHAIN_OPEN, CellKind, HEADER, HIGH_OPEN, Header, LEAF_CELL, LeafCell, SLOT, Slot, TRAILER,
    Trailer, Version,
};
use super::node::Node;
use super::shape::Shape;
use super::verify::verify;
use crate::MAX_KEY_LEN;
use crate::ids::{Lsn, PageId};

pub(super) struct Editor<'a>(pub &'a mut [u8]);

impl Editor<'_> {
    pub(super) fn node(&self) -> Node<'_> {
        Node::new(self.0)
    }

    pub(super) fn header(&mut self) -> &mut Header {
        Header::mut_from_prefix(self.0).expect("a page holds a header").0
    }

    pub(super) fn trailer(&mut self) -> &mut Trailer {
        Trailer::mut_from_suffix(self.0).expect("a page holds a trailer").1
    }

    fn slot_offset(&self, slot: usize) -> usize {
        self.node().slots_start() + slot * SLOT
    }

    #[inline]
    fn put(&mut self, at: usize, bytes: &[u8]) -> usize {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
        at + bytes.len()
    }

    /// Opens `slot` and makes a cell of `size` bytes for it. Gives the offset of what follows the key.
    #[inline]
    fn insert(
        &mut self,
        slot: usize,
        kind: CellKind,
        cell_header: &[u8],
        suffix: &[u8],
        room: usize,
    ) -> usize {
        let size = cell_header.len() + suffix.len() + room;
        if usize::from(self.node().header.heap.get()) < self.node().slots_end() + SLOT + size {
            self.defragment();
        }
        let at = self.slot_offset(slot);
        let end = self.node().slots_end();
        let offset = usize::from(self.node().header.heap.get()) - size;
        self.0.copy_within(at..end, at + SLOT);
        self.put(at, Slot::new(suffix, offset, kind).as_bytes());
        let header = self.header();
        header.heap.set(offset as u16);
        header.count += 1;
        header.ghosts += u16::from(kind == CellKind::Ghost);
        let key_at = self.put(offset, cell_header);
        self.put(key_at, suffix)
    }

    #[inline]
    pub(super) fn insert_row(&mut self, slot: usize, suffix: &[u8], version: &Version<'_>, room: usize) {
        let value_at = self.insert(slot, version.kind, LeafCell::new(version, room).as_bytes(), suffix, room);
        self.put(value_at, version.value);
    }

    pub(super) fn insert_child(&mut self, slot: usize, suffix: &[u8], child: PageId) {
        self.insert(slot, CellKind::Inline, &child.0.to_le_bytes(), suffix, 0);
    }

    pub(super) fn set_child(&mut self, slot: usize, child: PageId) {
        self.put(self.node().slots()[slot].offset.get().into(), &child.0.to_le_bytes());
    }

    /// Never gives up room: see [`LeafCell::room`].
    pub(super) fn replace_row(&mut self, slot: usize, version: &Version<'_>) {
        let node = self.node();
        let old = node.slots()[slot];
        let room = usize::from(node.leaf_cell(&old).room.get());
        let mut suffix = [0; MAX_KEY_LEN];
        let suffix = &mut suffix[..old.len()];
        suffix.copy_from_slice(node.suffix_of(&old));
        if version.value.len() > room {
            self.remove(slot..slot + 1);
            return self.insert_row(slot, suffix, version, version.value.len());
        }
        let offset = old.offset.get().into();
        self.put(self.slot_offset(slot), Slot::new(suffix, offset, version.kind).as_bytes());
        self.put(offset, LeafCell::new(version, room).as_bytes());
        self.put(offset + LEAF_CELL + suffix.len(), version.value);
        let header = self.header();
        header.ghosts += u16::from(version.kind == CellKind::Ghost);
        header.ghosts -= u16::from(old.kind() == Some(CellKind::Ghost));
    }

    pub(super) fn remove(&mut self, slots: Range<usize>) {
        let node = self.node();
        let gone = &node.slots()[slots.clone()];
        let dead: usize = gone.iter().map(|slot| node.cell_range(slot).len()).sum();
        let ghosts = gone.iter().filter(|slot| slot.kind() == Some(CellKind::Ghost)).count();
        let later_slots = self.slot_offset(slots.end)..node.slots_end();
        let to = self.slot_offset(slots.start);
        self.0.copy_within(later_slots, to);
        let header = self.header();
        header.count -= slots.len() as u16;
        header.ghosts -= ghosts as u16;
        header.dead += dead as u16;
    }

    /// The cells stay where they are.
    pub(super) fn forget_foster(&mut self) {
        let node = self.node();
        let slots = node.slots_start()..node.slots_end();
        let to = slots.start - usize::from(node.header.foster_high_len.get());
        self.0.copy_within(slots, to);
        let header = self.header();
        header.foster.set(PageId::NONE.0);
        header.foster_high_len.set(0);
        header.flags &= !CHAIN_OPEN;
    }

    fn defragment(&mut self) {
        let node = self.node();
        let mut fresh = NodeBuilder::new(self.0.len(), Shape::of(node));
        let fitted = fresh.copy(node, 0..node.len());
        assert!(fitted, "a node's cells fit in a node of the same shape");
        self.replace_with(&fresh);
    }

    /// Takes over the contents of `fresh`, and keeps this page's history.
    pub(super) fn replace_with(&mut self, fresh: &NodeBuilder) {
        let Header { lsn, next_insert, .. } = *self.header();
        let body = self.0.len() - TRAILER;
        self.0[..body].copy_from_slice(&fresh.bytes[..body]);
        let header = self.header();
        header.lsn = lsn;
        header.next_insert = next_insert;
    }
}

/// What becomes of the room in a leaf's cell that its value does not use.
#[derive(Clone, Copy)]
pub(super) enum SpareRoom {
    /// The row's writer may yet be undone, and need it for the older value.
    Keep,
    Trim,
}

/// Builds a node from cells given in key order.
pub(crate) struct NodeBuilder {
    bytes: Vec<u8>,
}

impl NodeBuilder {
    pub(crate) fn new(page_size: usize, shape: Shape<'_>) -> NodeBuilder {
        let mut bytes = vec![0; page_size];
        let mut editor = Editor(&mut bytes);
        let fences = shape.fences;
        let [low, high, chain] = fences.keys();
        let header = editor.header();
        header.level = shape.level;
        header.page.set(shape.page.0);
        header.tree.set(shape.tree.0.0);
        header.void.set(shape.void.0);
        header.heap.set((page_size - TRAILER) as u16);
        header.prefix_len.set(fences.prefix_len() as u16);
        header.low_len.set(low.len() as u16);
        header.high_len.set(high.len() as u16);
        header.foster_high_len.set(chain.len() as u16);
        header.flags = if fences.high.is_none() { HIGH_OPEN } else { 0 };
        if let Some((foster, foster_high)) = fences.foster {
            header.foster.set(foster.0);
            header.flags |= if foster_high.is_none() { CHAIN_OPEN } else { 0 };
        }
        let mut at = HEADER;
        for key in [low, high, chain] {
            at = editor.put(at, key);
        }
        NodeBuilder { bytes }
    }

    pub(crate) fn node(&self) -> Node<'_> {
        Node::new(&self.bytes)
    }

    /// Appends cells of `from`, whose keys must lie between our fences. False if they do not fit, and the
    /// builder is then of no use.
    #[must_use]
    pub(crate) fn copy(&mut self, from: Node<'_>, slots: Range<usize>) -> bool {
        let node = self.node();
        if node.prefix().len() != from.prefix().len() {
            return slots.into_iter().all(|slot| self.copy_one(from, slot, SpareRoom::Keep));
        }
        // The keys lose the same prefix in both, so the cells stay as they are.
        let (mut front, mut back) = (node.slots_end(), node.heap());
        let mut editor = Editor(&mut self.bytes);
        let mut ghosts = 0;
        for slot in &from.slots()[slots.clone()] {
            let cell = &from.bytes[from.cell_range(slot)];
            if front + SLOT + cell.len() > back {
                return false;
            }
            back -= cell.len();
            editor.put(back, cell);
            front = editor.put(front, Slot { offset: (back as u16).into(), ..*slot }.as_bytes());
            ghosts += u16::from(slot.kind() == Some(CellKind::Ghost));
        }
        let header = editor.header();
        header.heap.set(back as u16);
        header.count += slots.len() as u16;
        header.ghosts += ghosts;
        true
    }

    #[must_use]
    pub(super) fn copy_one(&mut self, from: Node<'_>, slot: usize, spare: SpareRoom) -> bool {
        let ours = self.node().prefix().len();
        let theirs = from.prefix();
        let longer;
        let suffix = match theirs.get(ours..) {
            Some(lost_prefix) if !lost_prefix.is_empty() => {
                longer = [lost_prefix, from.suffix(slot)].concat();
                &longer[..]
            }
            _ => &from.suffix(slot)[ours - theirs.len()..],
        };
        let at = self.node().len();
        let free = self.node().free();
        let mut editor = Editor(&mut self.bytes);
        if from.is_leaf() {
            let version = from.version(slot);
            let room = match spare {
                SpareRoom::Trim => version.value.len(),
                SpareRoom::Keep => from.leaf_cell(&from.slots()[slot]).room.get().into(),
            };
            if SLOT + LEAF_CELL + suffix.len() + room > free {
                return false;
            }
            editor.insert_row(at, suffix, &version, room);
        } else {
            if SLOT + BRANCH_CELL + suffix.len() > free {
                return false;
            }
            editor.insert_child(at, suffix, from.child(slot));
        }
        true
    }

    /// Appends a row, whose key must lie between our fences and above our rows. False if it does not fit.
    #[cfg(test)]
    #[must_use]
    pub(crate) fn push_row(&mut self, key: &[u8], version: &Version<'_>) -> bool {
        let node = self.node();
        let (slot, suffix) = (node.len(), &key[node.prefix().len()..]);
        let fits = node.fits_row(Err(slot), key, version.value.len());
        if fits {
            Editor(&mut self.bytes).insert_row(slot, suffix, version, version.value.len());
        }
        fits
    }

    /// The same for a branch.
    #[must_use]
    pub(crate) fn push_child(&mut self, low: &[u8], child: PageId) -> bool {
        let node = self.node();
        let (slot, suffix) = (node.len(), &low[node.prefix().len()..]);
        let fits = node.fits_child(low);
        if fits {
            Editor(&mut self.bytes).insert_child(slot, suffix, child);
        }
        fits
    }

    /// For a node that is written without a record of its own.
    pub(crate) fn set_lsn(&mut self, lsn: Lsn) {
        Editor(&mut self.bytes).header().lsn.set(lsn.0);
    }

    /// False only for a node made from others whose pointers form a cycle.
    pub(crate) fn is_sound(&self) -> bool {
        verify(&self.bytes, self.node().id())
    }

    /// Replaces the contents of `page` behind the log's back.
    #[cfg(feature = "testing")]
    pub(crate) fn overwrite(&self, page: &mut [u8]) {
        Editor(page).replace_with(self);
    }

    /// Makes `child` the only child of an empty root.
    pub(crate) fn only_child(&mut self, child: PageId) {
        Editor(&mut self.bytes).insert_child(0, &[], child);
    }
}
