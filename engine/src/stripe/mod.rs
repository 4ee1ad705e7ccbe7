//! Stripes: where the images of pages lie, and the parity that guards them.
//!
//! ```text
//!              extent 0   extent 1        extent k-1  extent P   extent Q     1 MiB each, far apart
//! group 0    | block    | block    | … | block     | parity   | parity   |
//! group 1    | block    | block    | … | block     | parity   | parity   |
//! ```
//!
//! A stripe takes whole zones, and each half of a zone is an extent. A stripe of one zone has one parity, which
//! makes it a mirror. One write fills a *run* of whole groups. Its images lie end to end, down the run's blocks in
//! extent 0, then down those in extent 1, so that one request reads an image unless it crosses to the next extent.
//!
//! Invariants:
//! - A group is written once. Only a block that has failed is written again, with the very bytes that it had.
//! - No window holds more blocks of a group than the group has parities.
//! - Parity is computed from verified bytes alone.

mod block;
mod compression;
mod groups;
mod image;
mod parity;
mod read;
mod scan;
mod write;

use std::ops::Range;

use mendb_blockdev::{Address, Side, Volume, ZONE_BLOCKS};

pub(crate) use self::block::{Identity, PAYLOAD};
pub(crate) use self::compression::{Codec, Dictionary};
pub(crate) use self::groups::Groups;
pub(crate) use self::image::{Image, ImageBytes, ImageFacts};
pub(crate) use self::read::ImageReads;
pub(crate) use self::scan::scan;
pub(crate) use self::write::PlannedRun;
use crate::event::Cause;

/// Sixteen extents of data and two of parity.
pub(crate) const MAX_ZONES: usize = 9;
/// Groups in a stripe.
pub(crate) const GROUPS: u16 = ZONE_BLOCKS as u16;
/// Groups in a run. This bounds the buffer that a write or a scan needs.
pub(crate) const MAX_RUN: u16 = 64;

/// A stripe's place in the stripe table. It is used again once the stripe is freed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct StripeId(pub u32);

/// Tells one stripe from every other that the store has had, also from one that a crash kept out of the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Generation(pub u64);

impl Generation {
    /// Each writable open has an epoch of its own, and counts its stripes.
    pub(crate) fn new(epoch: u64, counter: u32) -> Generation {
        Generation(epoch << 32 | u64::from(counter))
    }
}

/// The zones of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extents {
    zones: [u32; MAX_ZONES],
    count: u8,
}

impl Extents {
    /// `None` unless there are 1 to [`MAX_ZONES`] zones, ascending.
    pub(crate) fn new(zones: &[u32]) -> Option<Extents> {
        if zones.is_empty() || zones.len() > MAX_ZONES || !zones.is_sorted_by(|a, b| a < b) {
            return None;
        }
        let mut extents = Extents { zones: [0; MAX_ZONES], count: zones.len() as u8 };
        extents.zones[..zones.len()].copy_from_slice(zones);
        Some(extents)
    }

    pub(crate) fn zones(&self) -> &[u32] {
        &self.zones[..self.count.into()]
    }

    /// Extents of data and of parity.
    pub(crate) fn len(&self) -> usize {
        2 * usize::from(self.count)
    }

    /// Extents of data.
    pub(crate) fn width(&self) -> usize {
        self.len() - parities_of(self.count.into())
    }

    pub(crate) fn capacity(&self) -> u64 {
        capacity_of(self.count.into())
    }

    pub(crate) fn address(&self, extent: usize, group: u16) -> Address {
        let first = u64::from(self.zones()[extent / 2]) * ZONE_BLOCKS;
        Address { side: Side::BOTH[extent % 2], block: first + u64::from(group) }
    }

    /// Whether the invariant on windows holds, after any remapping.
    pub(crate) fn is_spread(&self, volume: &Volume) -> bool {
        volume.is_spread(self.zones(), parities_of(self.count.into()))
    }
}

/// Extents of parity in a stripe of so many zones.
pub(crate) fn parities_of(zones: usize) -> usize {
    if zones == 1 { 1 } else { 2 }
}

/// Bytes of images in a stripe of so many zones.
pub(crate) fn capacity_of(zones: usize) -> u64 {
    ((2 * zones - parities_of(zones)) * PAYLOAD) as u64 * u64::from(GROUPS)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stripe {
    pub id: StripeId,
    pub generation: Generation,
    pub extents: Extents,
    /// The groups that have been written.
    pub groups: u16,
}

impl Stripe {
    /// Bytes of images that its unwritten groups can take.
    pub(crate) fn room(&self) -> u64 {
        self.extents.capacity() / u64::from(GROUPS) * u64::from(GROUPS - self.groups)
    }

    /// Whether `at` lies within its written groups.
    pub(crate) fn holds(&self, at: Location) -> bool {
        let blocks = usize::from(at.run.groups) * self.extents.width();
        at.stripe == self.id
            && at.len > 0
            && at.run.end() <= self.groups
            && at.bytes().end <= blocks * PAYLOAD
    }

    pub(crate) fn address(&self, cell: Cell) -> Address {
        self.extents.address(cell.extent, cell.group)
    }
}

/// The groups of one write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Run {
    pub first: u16,
    pub groups: u16,
}

impl Run {
    /// From the two bytes that stand for it on the device.
    pub(crate) fn from_bytes([first, more]: [u8; 2]) -> Run {
        Run { first: first.into(), groups: u16::from(more) + 1 }
    }

    pub(crate) fn to_bytes(self) -> [u8; 2] {
        [self.first as u8, (self.groups - 1) as u8]
    }

    pub(crate) fn end(self) -> u16 {
        self.first + self.groups
    }

    /// Where the run's block of that number lies, counting in the order of its images.
    fn cell(self, block: usize) -> Cell {
        let groups = usize::from(self.groups);
        Cell { extent: block / groups, group: self.first + (block % groups) as u16 }
    }
}

/// One block of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cell {
    pub extent: usize,
    pub group: u16,
}

/// Where an image lies. Locations sort in the order in which their images were written to each stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Location {
    pub stripe: StripeId,
    pub run: Run,
    /// Bytes of images before it in the run.
    pub position: u32,
    pub len: u16,
}

impl Location {
    fn bytes(self) -> Range<usize> {
        self.position as usize..self.position as usize + usize::from(self.len)
    }

    /// The image's blocks in order, each with the part of its payload that the image has.
    pub(crate) fn pieces(self) -> impl Iterator<Item = (Cell, Range<usize>)> {
        let bytes = self.bytes();
        (bytes.start / PAYLOAD..bytes.end.div_ceil(PAYLOAD)).map(move |block| {
            let start = block * PAYLOAD;
            (self.run.cell(block), bytes.start.saturating_sub(start)..(bytes.end - start).min(PAYLOAD))
        })
    }

    pub(crate) fn cells(self) -> impl Iterator<Item = Cell> {
        self.pieces().map(|(cell, _)| cell)
    }

    pub(crate) fn first_cell(self) -> Cell {
        self.run.cell(self.position as usize / PAYLOAD)
    }

    /// Where the image starts in its first block, counting the block's header.
    pub(crate) fn start_in_block(self) -> usize {
        block::HEADER + self.position as usize % PAYLOAD
    }

    /// The groups that it has a block in, ascending.
    pub(crate) fn groups(self) -> Vec<u16> {
        let mut groups: Vec<u16> = self.cells().map(|cell| cell.group).collect();
        groups.sort_unstable();
        groups.dedup();
        groups
    }
}

/// A block that failed its read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BadBlock {
    pub cell: Cell,
    pub cause: Cause,
}
