//! A page's entry in the recovery index (§5.2.2). It is the page's entry in the space map as well.
//!
//! ```text
//! bits   56         4     8      16      12     32
//!      | PageLSN | tag | slot | floor | base | trail |
//! ```
//!
//! `floor` and `trail` are distances from the PageLSN, in segments and bytes; zero is none. Tags 7 to 15
//! are free.

use zerocopy::little_endian::U128;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::ids::Lsn;

/// Where a rebuild of the page starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Backup {
    /// The page is not allocated.
    #[default]
    Free,
    /// Its format record; the page itself has never been written.
    Unwritten,
    /// Its format record.
    Format,
    /// An image in the log.
    Image,
    /// A backup page, in this slot of its zone.
    Slot(u8),
    /// Nothing yet: the index page that knew was lost. The page counts as allocated.
    Unknown,
    /// Every source is gone.
    Lost,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Entry {
    /// The PageLSN last written. For a free page, where the log stood when it was freed.
    pub lsn: Lsn,
    pub backup: Backup,
    /// The start of the oldest log segment that a rebuild needs.
    pub floor: Option<Lsn>,
    /// The page's count of updates when the backup was taken.
    pub base: u32,
    /// The record of the last write, which lists where the chain lies.
    pub trail: Option<Lsn>,
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub(crate) struct PackedEntry(U128);

impl Entry {
    pub(crate) fn bare(backup: Backup, lsn: Lsn) -> Entry {
        Entry { lsn, backup, ..Entry::default() }
    }

    pub(crate) fn formatted(lsn: Lsn) -> Entry {
        Entry { floor: Some(lsn), ..Entry::bare(Backup::Unwritten, lsn) }
    }

    pub(crate) fn pack(&self) -> PackedEntry {
        let (tag, slot) = match self.backup {
            Backup::Free => (0, 0),
            Backup::Unwritten => (1, 0),
            Backup::Format => (2, 0),
            Backup::Image => (3, 0),
            Backup::Slot(slot) => (4, slot),
            Backup::Unknown => (5, 0),
            Backup::Lost => (6, 0),
        };
        // The log's limit keeps a chain well within 2^16 segments.
        let floor = self
            .floor
            .map_or(0, |floor| (self.lsn.segment().saturating_sub(floor.segment()) + 1).min(0xffff));
        let trail = self.trail.and_then(|trail| u32::try_from(trail.since(self.lsn)).ok()).unwrap_or(0);
        let bits = u128::from(self.lsn.0)
            | tag << 56
            | u128::from(slot) << 60
            | u128::from(floor) << 68
            | u128::from(self.base.min(0xfff)) << 84
            | u128::from(trail) << 96;
        PackedEntry(bits.into())
    }
}

impl PackedEntry {
    /// A tag from a later release reads as [`Backup::Unknown`].
    pub(crate) fn unpack(self) -> Entry {
        let field = |at: u32, bits: u32| (self.0.get() >> at) as u64 & ((1 << bits) - 1);
        let lsn = Lsn(field(0, 56));
        let backup = match field(56, 4) {
            0 => Backup::Free,
            1 => Backup::Unwritten,
            2 => Backup::Format,
            3 => Backup::Image,
            4 => Backup::Slot(field(60, 8) as u8),
            6 => Backup::Lost,
            _ => Backup::Unknown,
        };
        let floor =
            field(68, 16).checked_sub(1).map(|back| Lsn::of_segment(lsn.segment().saturating_sub(back)));
        let trail = Some(field(96, 32)).filter(|ahead| *ahead > 0).map(|ahead| Lsn(lsn.0 + ahead));
        Entry { lsn, backup, floor, base: field(84, 12) as u32, trail }
    }
}
