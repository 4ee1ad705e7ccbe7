//! The numbers that name things, each with a type of its own.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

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

/// A reading of the system's clock, in microseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timestamp(pub u64);

impl Timestamp {
    pub(crate) fn now() -> Timestamp {
        Timestamp::of(SystemTime::now())
    }

    pub(crate) fn of(time: SystemTime) -> Timestamp {
        let micros = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros();
        Timestamp(micros.try_into().unwrap_or(u64::MAX))
    }

    pub(crate) fn time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_micros(self.0)
    }
}

/// A page's number. The recovery index says where its image lies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PageId(pub u64);

impl PageId {
    pub(crate) const NONE: PageId = PageId(0);
    /// Format 1 had no lower number, and upgraded stores keep theirs.
    pub(crate) const FIRST: PageId = PageId(256);
    /// Above every page. The top of the index must fit in the label.
    pub(crate) const END: PageId = PageId(1 << 35);
}

/// A B-tree, named by its root, which keeps its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TreeId(pub PageId);

impl TreeId {
    /// Table names and their roots.
    pub(crate) const CATALOG: TreeId = TreeId(PageId::FIRST);
    /// The pieces of large values.
    pub(crate) const CHUNKS: TreeId = TreeId(PageId(PageId::FIRST.0 + 1));
    /// Large values and tables whose pages are yet to be given back.
    pub(crate) const GARBAGE: TreeId = TreeId(PageId(PageId::FIRST.0 + 2));
    pub(crate) const BUILT_IN: [TreeId; 3] = [TreeId::CATALOG, TreeId::CHUNKS, TreeId::GARBAGE];
}
