//! Where things lie on the volume.
//!
//! A zone holds one of four things:
//!
//! ```text
//!              side A                      side B
//! pages        up to 248 pages             256 slots for their backups
//! log          one segment                 its second copy
//! index        index pages, log tail       their second copies          (every 120th zone)
//! staging      the last batch of pages     nothing                      (zone 2)
//! ```
//!
//! A zone has more backup slots than pages, so a new backup never overwrites the old one, even when the
//! store is full.

use mendb_blockdev::{Address, BLOCK, Side, ZONE_BLOCKS, ZONE_BYTES};

use crate::ids::{Lsn, PageId};

pub(crate) const MIN_PAGE_SIZE: usize = BLOCK;
pub(crate) const MAX_PAGE_SIZE: usize = 64 << 10;

/// Bytes of records in one log block.
pub(crate) const BLOCK_PAYLOAD: u64 = BLOCK as u64 - 32;
/// Bytes of records in one log segment, which fills a zone.
pub(crate) const SEGMENT: u64 = BLOCK_PAYLOAD * ZONE_BLOCKS;

/// Zones in a group, the first being its index zone; also groups in a region.
pub(crate) const FAN_OUT: u32 = 120;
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

/// Side A of this zone takes each batch of pages before they are written in place.
pub(crate) const STAGING_ZONE: u32 = 2;

/// Whether the zone may be used for pages, or for the log.
pub(crate) fn holds_pages(zone: u32) -> bool {
    !is_index_zone(zone) && zone != STAGING_ZONE
}

pub(crate) fn is_index_zone(zone: u32) -> bool {
    zone.is_multiple_of(FAN_OUT)
}

/// What follows from the page size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    pub page_size: usize,
}

impl Layout {
    pub(crate) fn new(page_size: usize) -> Option<Layout> {
        let valid = page_size.is_power_of_two() && (MIN_PAGE_SIZE..=MAX_PAGE_SIZE).contains(&page_size);
        valid.then_some(Layout { page_size })
    }

    pub(crate) fn slots_per_zone(self) -> usize {
        ZONE_BYTES as usize / self.page_size
    }

    pub(crate) fn pages_per_zone(self) -> usize {
        let slots = self.slots_per_zone();
        slots - (slots / 32).max(1)
    }

    pub(crate) fn home(self, page: PageId) -> Address {
        self.address(Side::A, page.zone(), page.place())
    }

    pub(crate) fn backup(self, page: PageId, slot: u8) -> Address {
        self.address(Side::B, page.zone(), slot.into())
    }

    fn address(self, side: Side, zone: u32, place: usize) -> Address {
        Address { side, block: u64::from(zone) * ZONE_BLOCKS + (place * (self.page_size / BLOCK)) as u64 }
    }
}
