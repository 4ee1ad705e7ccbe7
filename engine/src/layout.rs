//! What a store is formatted with, and the fixed sizes of the log.
//!
//! A zone holds one of these:
//!
//! ```text
//!              side A                      side B
//! stripe       one extent                  another extent
//! log          one segment                 its second copy
//! index        index pages                 their second copies      (zone 0 also has the log's tail slots)
//! spares       blocks that stand in for retired ones, on both sides
//! ```

use mendb_blockdev::{BLOCK, ZONE_BLOCKS};

use crate::codec::{Decoder, Encode};
use crate::event::named;
use crate::ids::Lsn;

pub(crate) const MIN_PAGE_SIZE: usize = BLOCK;
pub(crate) const MAX_PAGE_SIZE: usize = 64 << 10;

/// Bytes of records in one log block.
pub(crate) const BLOCK_PAYLOAD: u64 = BLOCK as u64 - 32;
/// Bytes of records in one log segment, which fills a zone.
pub(crate) const SEGMENT: u64 = BLOCK_PAYLOAD * ZONE_BLOCKS;

/// The blocks of zone 0 that take turns to hold the part-filled end of the log.
pub(crate) const TAIL_SLOTS: std::ops::Range<u64> = 248..256;

impl Lsn {
    pub(crate) fn block(self) -> u64 {
        self.0 / BLOCK_PAYLOAD
    }

    pub(crate) fn in_block(self) -> usize {
        (self.0 % BLOCK_PAYLOAD) as usize
    }

    pub(crate) fn segment(self) -> u64 {
        self.0 / SEGMENT
    }

    pub(crate) fn of_block(block: u64) -> Lsn {
        Lsn(block * BLOCK_PAYLOAD)
    }

    pub(crate) const fn of_segment(segment: u64) -> Lsn {
        Lsn(segment * SEGMENT)
    }
}

named! {
    /// What guards the pages of a store. See [`Options::redundancy`](crate::Options::redundancy).
    Redundancy {
        /// Two parity blocks for up to 16 blocks of pages.
        Parity = "parity",
        /// A second copy of every block.
        Mirror = "mirror",
    }
}

named! {
    /// How pages are stored. See [`Options::compression`](crate::Options::compression).
    Compression {
        /// With LZ4, where that saves an eighth of a page.
        Lz4 = "lz4",
        /// As they are.
        None = "none",
    }
}

/// The choices that last for a store's life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub page_size: usize,
    pub redundancy: Redundancy,
    pub compression: Compression,
}

impl Layout {
    /// With the default redundancy and compression. `None` if there is no such page size.
    pub(crate) fn new(page_size: usize) -> Option<Layout> {
        let valid = page_size.is_power_of_two() && (MIN_PAGE_SIZE..=MAX_PAGE_SIZE).contains(&page_size);
        valid.then_some(Layout { page_size, redundancy: Redundancy::Parity, compression: Compression::Lz4 })
    }

    pub(crate) fn encode(self, format: Format, out: &mut Vec<u8>) {
        out.int(self.page_size as u64);
        if format == Format::V2 {
            out.extend([self.redundancy as u8, self.compression as u8]);
        }
    }

    pub(crate) fn decode(input: &mut Decoder<'_>, format: Format) -> Option<Layout> {
        let mut layout = Layout::new(input.int()?)?;
        if format == Format::V2 {
            layout.redundancy = *Redundancy::ALL.get(input.int::<usize>()?)?;
            layout.compression = *Compression::ALL.get(input.int::<usize>()?)?;
        }
        Some(layout)
    }
}

/// The version of a store, a backup file or a piece of the archive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    V1 = 1,
    V2 = 2,
}

impl Format {
    pub(crate) const NEWEST: Format = Format::V2;

    pub(crate) fn of(version: u32) -> Option<Format> {
        [Format::V1, Format::V2].into_iter().find(|format| *format as u32 == version)
    }
}
