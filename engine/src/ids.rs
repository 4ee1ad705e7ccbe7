//! The numbers that name things, each with a type of its own.

use mendb_blockdev::ZONE_BLOCKS;

/// A position in the log, in bytes of records since the store was formatted. 56 bits are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Lsn(pub u64);

impl Lsn {
    /// Before every record.
    pub(crate) const NONE: Lsn = Lsn(0);
    /// After every record.
    pub(crate) const MAX: Lsn = Lsn((1 << 56) - 1);

    pub(crate) fn is_some(self) -> bool {
        self != Lsn::NONE
    }

    /// Bytes of log from `earlier` to here.
    pub(crate) fn since(self, earlier: Lsn) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// Where a record lies in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub lsn: Lsn,
    pub end: Lsn,
}

/// A transaction, named by the LSN of its first record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TxnId(pub u64);

impl TxnId {
    /// Seen by everyone.
    pub(crate) const NONE: TxnId = TxnId(0);
    /// Seen by no one.
    pub(crate) const NEVER: TxnId = TxnId(Lsn::MAX.0);

    pub(crate) fn first_lsn(self) -> Lsn {
        Lsn(self.0)
    }
}

/// A page: its zone times 256, plus its place in the zone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PageId(pub u64);

impl PageId {
    /// Zone 0 holds no pages.
    pub(crate) const NONE: PageId = PageId(0);

    pub(crate) const fn new(zone: u32, place: usize) -> PageId {
        PageId(zone as u64 * ZONE_BLOCKS + place as u64)
    }

    pub(crate) fn zone(self) -> u32 {
        u32::try_from(self.0 / ZONE_BLOCKS).unwrap_or(u32::MAX)
    }

    pub(crate) fn place(self) -> usize {
        (self.0 % ZONE_BLOCKS) as usize
    }
}

/// A B-tree, named by its root, which never moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TreeId(pub PageId);

impl TreeId {
    /// Table names and their roots.
    pub(crate) const CATALOG: TreeId = TreeId(PageId::new(1, 0));
    /// The pieces of large values.
    pub(crate) const CHUNKS: TreeId = TreeId(PageId::new(1, 1));
    /// Large values and tables whose pages are yet to be given back.
    pub(crate) const GARBAGE: TreeId = TreeId(PageId::new(1, 2));
    pub(crate) const BUILT_IN: [TreeId; 3] = [TreeId::CATALOG, TreeId::CHUNKS, TreeId::GARBAGE];
}
