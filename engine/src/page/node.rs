//! Reading a node. The bytes must have passed the tests in `verify.rs`, or have been made by redo.

use std::cmp::Ordering;
use std::ops::Range;

use zerocopy::FromBytes;
use zerocopy::little_endian::U64;

use super::format::{
    BRANCH_CELL, CHAIN_OPEN, CellKind, HEADER, HIGH_OPEN, Header, LEAF_CELL, LeafCell, MAX_CHAIN_BLOCKS,
    SLOT, Slot, TRAILER, Trailer, Version, head,
};
use super::record::{ChainBlocks, LogImage};
use super::shape::{Fences, Shape};
use crate::ids::{Lsn, PageId, TreeId, TxnId};

#[derive(Clone, Copy)]
pub(crate) struct Node<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) header: &'a Header,
}

pub(crate) struct RowPlace {
    pub suffix: Range<usize>,
    pub value: Range<usize>,
    pub is_inline: bool,
}

/// Like `a < b`. The first bytes mostly decide, and spare a call of `memcmp`.
#[inline(always)]
pub(super) fn is_below(a: &[u8], b: &[u8]) -> bool {
    if let (Some(a), Some(b)) = (a.first_chunk(), b.first_chunk())
        && a != b
    {
        return u64::from_be_bytes(*a) < u64::from_be_bytes(*b);
    }
    head(a).cmp(&head(b)).then_with(|| a.cmp(b)).is_lt()
}

impl<'a> Shape<'a> {
    pub(crate) fn of(node: Node<'a>) -> Shape<'a> {
        Shape {
            page: node.id(),
            tree: node.tree(),
            level: node.level(),
            void: node.void(),
            fences: node.fences(),
        }
    }
}

impl<'a> Node<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> Node<'a> {
        Node { bytes, header: Header::ref_from_prefix(bytes).expect("a page holds a header").0 }
    }

    pub(crate) fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    pub(crate) fn id(self) -> PageId {
        PageId(self.header.page.get())
    }

    pub(crate) fn lsn(self) -> Lsn {
        Lsn(self.header.lsn.get())
    }

    pub(crate) fn tree(self) -> TreeId {
        TreeId(PageId(self.header.tree.get()))
    }

    pub(crate) fn level(self) -> u8 {
        self.header.level
    }

    pub(crate) fn is_leaf(self) -> bool {
        self.header.level == 0
    }

    pub(crate) fn len(self) -> usize {
        self.header.count.get().into()
    }

    pub(crate) fn ghosts(self) -> usize {
        self.header.ghosts.get().into()
    }

    /// In a leaf that stands for a lost page, the transaction that a reader must see: [`TxnId::NEVER`] until a delete
    /// has accepted the loss. [`TxnId::NONE`] in every other node.
    pub(crate) fn void(self) -> TxnId {
        TxnId(self.header.void.get())
    }

    pub(crate) fn foster(self) -> Option<PageId> {
        Some(PageId(self.header.foster.get())).filter(|page| *page != PageId::NONE)
    }

    /// The slot that the last insertion took, which tells a run of ascending or descending keys.
    pub(crate) fn last_insertion(self) -> Option<usize> {
        usize::from(self.header.next_insert.get()).checked_sub(1)
    }

    #[inline]
    pub(crate) fn low(self) -> &'a [u8] {
        &self.bytes[HEADER..][..self.header.low_len.get().into()]
    }

    /// `None` is above every key.
    #[inline]
    pub(crate) fn high(self) -> Option<&'a [u8]> {
        let start = HEADER + usize::from(self.header.low_len.get());
        if self.header.flags & HIGH_OPEN != 0 {
            return None;
        }
        Some(&self.bytes[start..][..self.header.high_len.get().into()])
    }

    /// The high fence that the parent knows.
    #[inline]
    pub(crate) fn foster_high(self) -> Option<&'a [u8]> {
        if self.foster().is_none() {
            return self.high();
        }
        if self.header.flags & CHAIN_OPEN != 0 {
            return None;
        }
        let end = self.slots_start();
        Some(&self.bytes[end - usize::from(self.header.foster_high_len.get())..end])
    }

    pub(crate) fn fences(self) -> Fences<'a> {
        Fences {
            low: self.low(),
            high: self.high(),
            foster: self.foster().map(|page| (page, self.foster_high())),
        }
    }

    #[inline]
    pub(crate) fn covers(self, key: &[u8]) -> bool {
        !is_below(key, self.low()) && self.high().is_none_or(|high| is_below(key, high))
    }

    #[inline]
    pub(crate) fn prefix(self) -> &'a [u8] {
        &self.bytes[HEADER..][..self.header.prefix_len.get().into()]
    }

    #[inline]
    pub(super) fn slots_start(self) -> usize {
        let Header { low_len, high_len, foster_high_len, .. } = self.header;
        HEADER + usize::from(low_len.get()) + usize::from(high_len.get()) + usize::from(foster_high_len.get())
    }

    #[inline]
    pub(super) fn slots_end(self) -> usize {
        self.slots_start() + self.len() * SLOT
    }

    #[inline]
    pub(super) fn slots(self) -> &'a [Slot] {
        <[Slot]>::ref_from_bytes(&self.bytes[self.slots_start()..self.slots_end()]).expect("whole slots")
    }

    #[inline]
    pub(super) fn cell_header_len(self) -> usize {
        if self.is_leaf() { LEAF_CELL } else { BRANCH_CELL }
    }

    #[inline]
    pub(super) fn suffix_of(self, slot: &Slot) -> &'a [u8] {
        &self.bytes[usize::from(slot.offset.get()) + self.cell_header_len()..][..slot.len()]
    }

    #[inline]
    pub(super) fn leaf_cell(self, slot: &Slot) -> &'a LeafCell {
        LeafCell::ref_from_prefix(&self.bytes[slot.offset.get().into()..]).expect("a whole cell").0
    }

    #[inline]
    pub(super) fn cell_range(self, slot: &Slot) -> Range<usize> {
        let room = if self.is_leaf() { self.leaf_cell(slot).room.get().into() } else { 0 };
        let start = usize::from(slot.offset.get());
        start..start + self.cell_header_len() + slot.len() + room
    }

    /// The key in `slot`, without the prefix.
    #[inline]
    pub(crate) fn suffix(self, slot: usize) -> &'a [u8] {
        self.suffix_of(&self.slots()[slot])
    }

    pub(crate) fn key(self, slot: usize) -> Vec<u8> {
        [self.prefix(), self.suffix(slot)].concat()
    }

    #[inline(always)]
    pub(crate) fn key_is(self, slot: usize, key: &[u8]) -> bool {
        let (prefix, slot) = (self.prefix(), &self.slots()[slot]);
        let Some((start, suffix)) = key.split_at_checked(prefix.len()) else { return false };
        // Most separators fit in the head, which spares a look at the cell.
        suffix.len() == slot.len()
            && head(suffix) == slot.head.get()
            && start.iter().zip(prefix).fold(true, |same, (a, b)| same & (a == b))
            && (suffix.len() <= 4 || suffix == self.suffix_of(slot))
    }

    /// A leaf's row: its key without the prefix, and its newest version.
    #[inline(always)]
    pub(crate) fn row(self, slot: usize) -> (&'a [u8], Version<'a>) {
        let RowPlace { suffix, value, .. } = self.place_of_row(slot);
        let slot = &self.slots()[slot];
        let kind = slot.kind().unwrap_or(CellKind::Ghost);
        (
            &self.bytes[suffix],
            Version { stamp: self.leaf_cell(slot).stamp(), kind, value: &self.bytes[value] },
        )
    }

    /// Where a leaf's row lies in the page.
    #[inline(always)]
    pub(crate) fn place_of_row(self, slot: usize) -> RowPlace {
        let slot = &self.slots()[slot];
        let suffix = usize::from(slot.offset.get()) + LEAF_CELL;
        let value = suffix + slot.len();
        RowPlace {
            suffix: suffix..value,
            value: value..value + usize::from(self.leaf_cell(slot).value_len.get()),
            is_inline: slot.kind() == Some(CellKind::Inline),
        }
    }

    #[inline(always)]
    pub(crate) fn version(self, slot: usize) -> Version<'a> {
        self.row(slot).1
    }

    #[inline]
    pub(crate) fn child(self, slot: usize) -> PageId {
        let offset = usize::from(self.slots()[slot].offset.get());
        PageId(U64::read_from_prefix(&self.bytes[offset..]).expect("a whole cell").0.get())
    }

    /// Like a slice's binary search. `key` must lie between the fences, which it may equal.
    #[inline(always)]
    pub(crate) fn search(self, key: &[u8]) -> Result<usize, usize> {
        let suffix = key.get(self.header.prefix_len.get().into()..).unwrap_or_default();
        let (wanted, slots) = (head(suffix), self.slots());
        let first = slots.partition_point(|slot| slot.head.get() < wanted);
        let rest = &slots[first..];
        let ties = match rest {
            [_, second, ..] if second.head.get() == wanted => {
                rest.partition_point(|slot| slot.head.get() == wanted)
            }
            [only, ..] => usize::from(only.head.get() == wanted),
            [] => 0,
        };
        let (mut low, mut high) = (first, first + ties);
        while low < high {
            let middle = (low + high) / 2;
            match self.suffix_of(&slots[middle]).cmp(suffix) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// The slot of the child that holds `key`, in a branch that covers it.
    pub(crate) fn slot_for(self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|above| above - 1)
    }

    /// Where the cell of `key` lies, if its first bytes are there. This reads only slots.
    #[inline]
    pub(crate) fn probable_cell(self, key: &[u8]) -> Option<usize> {
        let (wanted, slots) = (head(key.get(self.header.prefix_len.get().into()..)?), self.slots());
        let slot = slots.get(slots.partition_point(|slot| slot.head.get() < wanted))?;
        (slot.head.get() == wanted).then_some(slot.offset.get().into())
    }

    /// The first slot whose key is not below `key`, which may lie outside the fences.
    pub(crate) fn lower_bound(self, key: &[u8]) -> usize {
        self.lower_bound_outside(key, self.len())
            .unwrap_or_else(|| self.search(key).unwrap_or_else(|slot| slot))
    }

    /// The same among `len` keys, where the fences tell. `None` if `key` lies between them.
    pub(super) fn lower_bound_outside(self, key: &[u8], len: usize) -> Option<usize> {
        if key <= self.low() {
            Some(0)
        } else if self.high().is_some_and(|high| key >= high) {
            Some(len)
        } else {
            None
        }
    }

    /// Whether the keys from the suffix `first` to the suffix `last` lie between the fences.
    pub(super) fn spans(self, first: &[u8], last: &[u8]) -> bool {
        let prefix_len = self.prefix().len();
        !is_below(first, &self.low()[prefix_len..])
            && self.high().is_none_or(|high| is_below(last, &high[prefix_len..]))
    }

    /// Where the lowest cell starts.
    pub(crate) fn heap(self) -> usize {
        self.header.heap.get().into()
    }

    /// The part of the page that has the cells.
    pub(crate) fn cells(self) -> &'a [u8] {
        &self.bytes[self.heap()..self.bytes.len() - TRAILER]
    }

    /// What its keys and values take, less their prefix and with any spare room.
    pub(crate) fn row_bytes(self) -> usize {
        self.cells().len() - usize::from(self.header.dead.get()) - self.len() * self.cell_header_len()
    }

    /// Free bytes, counting those that need a compaction.
    pub(crate) fn free(self) -> usize {
        usize::from(self.header.heap.get()) - self.slots_end() + usize::from(self.header.dead.get())
    }

    /// A leaf without a row, or a branch without a choice.
    pub(crate) fn is_empty(self) -> bool {
        self.len() == usize::from(!self.is_leaf())
    }

    /// Whether it is worth trying to merge.
    pub(crate) fn is_sparse(self) -> bool {
        self.is_empty() || self.free() * 5 > self.bytes.len() * 3
    }

    /// Whether a leaf can take `value_len` bytes for `key`, whose search gave `place`.
    #[inline]
    pub(crate) fn fits_row(self, place: Result<usize, usize>, key: &[u8], value_len: usize) -> bool {
        match place {
            Ok(slot) => {
                value_len <= self.free() + usize::from(self.leaf_cell(&self.slots()[slot]).room.get())
            }
            Err(_) => SLOT + LEAF_CELL + key.len() - self.prefix().len() + value_len <= self.free(),
        }
    }

    pub(crate) fn fits_child(self, key: &[u8]) -> bool {
        self.size_of_child(key) <= self.free()
    }

    /// The bytes that a child with the low fence `key` would take.
    pub(crate) fn size_of_child(self, key: &[u8]) -> usize {
        SLOT + BRANCH_CELL + key.len() - self.prefix().len()
    }

    /// The bytes that `slot` and its cell take.
    pub(crate) fn size_of(self, slot: usize) -> usize {
        SLOT + self.cell_range(&self.slots()[slot]).len()
    }

    /// Whether [`Change::Purge`](super::Change::Purge) would win any space in this leaf.
    pub(crate) fn needs_purge(self, horizon: Lsn, settled: Lsn) -> bool {
        self.slots().iter().any(|slot| {
            let cell = self.leaf_cell(slot);
            let first = cell.stamp().txn.first_lsn();
            (slot.kind() == Some(CellKind::Ghost) && first < horizon)
                || (cell.room != cell.value_len && first < settled)
        })
    }

    pub(super) fn trailer(self) -> &'a Trailer {
        Trailer::ref_from_suffix(self.bytes).expect("a page holds a trailer").1
    }

    /// The last record that holds a whole image of this page.
    pub(crate) fn image_lsn(self) -> Lsn {
        Lsn(self.trailer().image.get())
    }

    /// Records applied since that image.
    pub(crate) fn updates(self) -> u32 {
        self.trailer().updates.get()
    }

    /// Where the last `records` records of the chain lie, as far as the page remembers.
    pub(crate) fn chain_blocks(self, records: usize) -> ChainBlocks {
        let trailer = self.trailer();
        let newest = trailer.updates.get() as usize;
        let known = records.min(MAX_CHAIN_BLOCKS).min(newest + 1);
        ChainBlocks::new((0..known).map(|back| trailer.chain_blocks[(newest - back) % MAX_CHAIN_BLOCKS]))
    }

    /// The page without its free middle and its trailer.
    pub(crate) fn image(self) -> LogImage<'a> {
        LogImage::Ends { front: &self.bytes[..self.slots_end()], back: self.cells() }
    }
}
