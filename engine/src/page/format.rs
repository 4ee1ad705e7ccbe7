//! The bytes of a B-tree node.
//!
//! ```text
//! | Header | low | high | foster high | Slot Slot Slot →   free   ← cell cell cell | Trailer |
//!
//! leaf cell     | LeafCell | key suffix | value | unused room |
//! branch cell   | child page | key suffix |
//! ```
//!
//! The node holds the keys from `low` up to but not including `high`. With a foster child, `foster high`
//! is the high fence of the whole foster chain; without one it is not stored. Keys are stored without
//! the prefix that `low` and `high` share. A branch's slot holds its child's low fence.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::MAX_KEY_LEN;
use crate::ids::{Lsn, TxnId};

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Header {
    /// The block layer's checksum. Zero in memory.
    pub seal: U32,
    /// Zero for a leaf. A child's level is below its parent's.
    pub level: u8,
    pub flags: u8,
    pub count: U16,
    pub page: U64,
    /// The PageLSN: the last record applied.
    pub lsn: U64,
    pub tree: U64,
    pub foster: U64,
    /// In a leaf that stands for a lost page: whoever cannot see this transaction must not read it.
    pub void: U64,
    /// Where the lowest cell starts.
    pub heap: U16,
    /// Bytes between cells that defragmenting would win back.
    pub dead: U16,
    pub prefix_len: U16,
    pub low_len: U16,
    pub high_len: U16,
    pub foster_high_len: U16,
    pub ghosts: U16,
    /// The slot after the last insertion, which tells a run of ascending or descending keys.
    pub next_insert: U16,
}

/// Header flag: `high` is above every key.
pub(super) const HIGH_OPEN: u8 = 1;
/// Header flag: `foster high` is above every key.
pub(super) const CHAIN_OPEN: u8 = 2;

pub(super) const MAX_CHAIN_BLOCKS: usize = 16;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Trailer {
    /// The last record that holds a whole image of this page.
    pub image: U64,
    /// Records applied since that image.
    pub updates: U32,
    /// Where the latest records lie in the log, indexed by `updates`: the block's low 30 bits, then two
    /// bits for how many further blocks the record reaches into.
    pub chain_blocks: [U32; MAX_CHAIN_BLOCKS],
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Slot {
    /// The first four bytes of the key suffix, as a big-endian number.
    pub head: U32,
    pub offset: U16,
    /// The suffix's length, and in the top two bits the [`CellKind`].
    pub len_and_kind: U16,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct LeafCell {
    pub value_len: U16,
    /// Bytes kept for the value. It shrinks only once its writer has ended, so undo never needs space.
    pub room: U16,
    pub lsn: [u8; 7],
    /// `lsn` less the transaction's id.
    pub txn_delta: [u8; 5],
}

pub(super) const HEADER: usize = size_of::<Header>();
pub(super) const TRAILER: usize = size_of::<Trailer>();
pub(super) const SLOT: usize = size_of::<Slot>();
pub(super) const LEAF_CELL: usize = size_of::<LeafCell>();
pub(super) const BRANCH_CELL: usize = size_of::<U64>();

impl Slot {
    #[inline]
    pub(super) fn new(suffix: &[u8], offset: usize, kind: CellKind) -> Slot {
        let len_and_kind = suffix.len() as u16 | (kind as u16) << 14;
        Slot { head: head(suffix).into(), offset: (offset as u16).into(), len_and_kind: len_and_kind.into() }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        usize::from(self.len_and_kind.get() & 0x3fff)
    }

    #[inline]
    pub(super) fn kind(&self) -> Option<CellKind> {
        CellKind::from_code((self.len_and_kind.get() >> 14) as u8)
    }
}

/// What a cell has room for, from the start of a transaction to its change.
pub(super) const MAX_TXN_DELTA: u64 = (1 << 40) - 1;

impl LeafCell {
    #[inline]
    pub(super) fn new(version: &Version<'_>, room: usize) -> LeafCell {
        let Stamp { lsn, txn } = version.stamp;
        let mut lsn_bytes = [0; 7];
        let mut txn_delta = [0; 5];
        lsn_bytes.copy_from_slice(&lsn.0.to_le_bytes()[..7]);
        txn_delta.copy_from_slice(&lsn.since(txn.first_lsn()).to_le_bytes()[..5]);
        let value_len = (version.value.len() as u16).into();
        LeafCell { value_len, room: (room as u16).into(), lsn: lsn_bytes, txn_delta }
    }

    #[inline]
    pub(super) fn stamp(&self) -> Stamp {
        let mut lsn = [0; 8];
        let mut delta = [0; 8];
        lsn[..7].copy_from_slice(&self.lsn);
        delta[..5].copy_from_slice(&self.txn_delta);
        let lsn = u64::from_le_bytes(lsn);
        Stamp { lsn: Lsn(lsn), txn: TxnId(lsn.saturating_sub(u64::from_le_bytes(delta))) }
    }
}

#[inline(always)]
pub(super) fn head(suffix: &[u8]) -> u32 {
    match *suffix {
        [a, b, c, d, ..] => u32::from_be_bytes([a, b, c, d]),
        [a, b, c] => u32::from_be_bytes([a, b, c, 0]),
        [a, b] => u32::from_be_bytes([a, b, 0, 0]),
        [a] => u32::from_be_bytes([a, 0, 0, 0]),
        [] => 0,
    }
}

/// The last change to a row. While its transaction lives, this is the row's write lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub lsn: Lsn,
    pub txn: TxnId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CellKind {
    Inline,
    /// The value is a reference to chunks.
    Large,
    /// Deleted, and kept until no snapshot needs the way to the older value.
    Ghost,
}

impl CellKind {
    #[inline]
    pub(super) fn from_code(code: u8) -> Option<CellKind> {
        match code {
            0 => Some(CellKind::Inline),
            1 => Some(CellKind::Large),
            2 => Some(CellKind::Ghost),
            _ => None,
        }
    }
}

/// One state of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Version<'a> {
    pub stamp: Stamp,
    pub kind: CellKind,
    pub value: &'a [u8],
}

/// The bytes that a row takes in a leaf whose keys share no prefix.
pub(crate) fn row_size(key: &[u8], value: &[u8]) -> usize {
    SLOT + LEAF_CELL + key.len() + value.len()
}

/// The most key and value that a row keeps in its leaf. Two such rows fit beside the three longest
/// fences, so a split always helps.
pub(crate) fn max_inline(page_size: usize) -> usize {
    (page_size - HEADER - TRAILER - 3 * MAX_KEY_LEN) / 2 - SLOT - LEAF_CELL
}

/// The length of a large value's chunks: three fill a leaf whose keys have `key_len` bytes.
pub(crate) fn chunk_len(page_size: usize, key_len: usize) -> usize {
    (page_size - HEADER - TRAILER - 3 * key_len) / 3 - SLOT - LEAF_CELL - key_len
}
