//! Where zones lie on the device.
//!
//! The device is cut into MiBs. Those at 0, 20, 40 and 60 hold labels. The others, numbered without gaps as
//! units, form bands:
//!
//! ```text
//! | A halves of n zones | their B halves | A halves of the next band | their B halves | …
//! ```
//!
//! A volume of a fixed size is one band, so the two sides are as far apart as they can be. Growing adds one.
//! On a pair, side A has the first device's units and side B the second's.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use crate::{BLOCK, SECOND, WINDOW, ZONE_BLOCKS, ZONE_BYTES};

pub(crate) const LABEL_OFFSETS: [u64; 4] = [0, 20 << 20, 40 << 20, 60 << 20];
/// The fewest zones that keep a band's two sides a window apart.
pub(crate) const MIN_BAND: u32 = (WINDOW / ZONE_BYTES) as u32 + 1;
pub(crate) const MAX_BANDS: usize = 1024;
/// 256 TiB of device.
pub(crate) const MAX_ZONES: u32 = 1 << 27;

/// One of a zone's two halves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Side {
    /// The first.
    A,
    /// The second.
    B,
}

impl Side {
    /// A, then B.
    pub const BOTH: [Side; 2] = [Side::A, Side::B];

    /// The other half.
    pub fn other(self) -> Side {
        if self == Side::A { Side::B } else { Side::A }
    }
}

/// A logical block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// The half.
    pub side: Side,
    /// The zone times 256, plus the block in the half.
    pub block: u64,
}

impl Address {
    /// The address as one number, in which the blocks of a half are consecutive.
    pub(crate) fn key(self) -> u64 {
        (self.side as u64) << 63 | self.block
    }

    pub(crate) fn from_key(key: u64) -> Address {
        Address { side: Side::BOTH[(key >> 63) as usize], block: key << 1 >> 1 }
    }

    pub(crate) fn half(zone: u32, side: Side) -> Address {
        Address { side, block: u64::from(zone) * ZONE_BLOCKS }
    }

    /// The first block of both halves of each zone.
    pub(crate) fn halves(zones: &[u32]) -> impl Iterator<Item = Address> {
        zones.iter().flat_map(|zone| Side::BOTH.map(|side| Address::half(*zone, side)))
    }

    pub(crate) fn zone(self) -> u32 {
        u32::try_from(self.block / ZONE_BLOCKS).unwrap_or(u32::MAX)
    }

    pub(crate) fn plus(self, blocks: u64) -> Address {
        Address { block: self.block + blocks, ..self }
    }
}

/// The bands. Reading them takes no lock, and one thread at a time may change them.
pub(crate) struct Geometry {
    paired: bool,
    /// The zone that each band ends before.
    ends: Box<[AtomicU32]>,
    /// Bands that were cut off still count here, so that a late read gets zeroes instead of a panic.
    known: AtomicUsize,
    zones: AtomicU32,
}

/// How many zones fit on a device of `size` bytes.
pub(crate) fn zones_in(size: u64, paired: bool) -> u64 {
    (size / ZONE_BYTES).saturating_sub(LABEL_OFFSETS.len() as u64) / halves_on_a_device(paired)
}

pub(crate) fn size_of_zones(zones: u32, paired: bool) -> u64 {
    (halves_on_a_device(paired) * u64::from(zones) + LABEL_OFFSETS.len() as u64) * ZONE_BYTES
}

fn halves_on_a_device(paired: bool) -> u64 {
    if paired { 1 } else { 2 }
}

/// The zones by which a file of `zones` grows.
pub(crate) fn next_band(zones: u32) -> u32 {
    (zones / 16).max(MIN_BAND)
}

/// The device that a block lies on: A is the first, or the only one.
pub(crate) fn device_of(block: u64) -> Side {
    Side::BOTH[usize::from(block >= SECOND / BLOCK as u64)]
}

impl Geometry {
    /// From the number of zones in each band, if they make sense.
    pub(crate) fn new(bands: &[u32], paired: bool) -> Option<Geometry> {
        let ends = (0..MAX_BANDS).map(|_| 0.into()).collect();
        let geometry = Geometry { paired, ends, known: 0.into(), zones: 0.into() };
        for zones in bands {
            if !geometry.accepts(*zones) {
                return None;
            }
            geometry.push(*zones);
        }
        (geometry.size() >= crate::MIN_SIZE).then_some(geometry)
    }

    pub(crate) fn is_paired(&self) -> bool {
        self.paired
    }

    pub(crate) fn zones(&self) -> u32 {
        self.zones.load(Ordering::Acquire)
    }

    /// Bytes on each device.
    pub(crate) fn size(&self) -> u64 {
        size_of_zones(self.zones(), self.paired)
    }

    /// Whether the device blocks lie on the volume.
    pub(crate) fn holds(&self, from: u64, to: u64) -> bool {
        let base = if self.paired && device_of(from) == Side::B { SECOND / BLOCK as u64 } else { 0 };
        from < to && to - base <= self.size() / BLOCK as u64
    }

    /// The bands that end at or before `zone`.
    #[inline]
    fn bands_before(&self, zone: u32) -> usize {
        self.ends[..self.known.load(Ordering::Acquire)]
            .partition_point(|end| end.load(Ordering::Relaxed) <= zone)
    }

    pub(crate) fn accepts(&self, zones: u32) -> bool {
        self.bands_before(self.zones()) < MAX_BANDS && (MIN_BAND..=MAX_ZONES - self.zones()).contains(&zones)
    }

    pub(crate) fn push(&self, zones: u32) {
        assert!(self.accepts(zones), "a band keeps its sides a window apart, and fits in the table");
        let band = self.bands_before(self.zones());
        let end = self.zones() + zones;
        self.ends[band].store(end, Ordering::Relaxed);
        self.known.store(band + 1, Ordering::Release);
        self.zones.store(end, Ordering::Release);
    }

    /// `zones` must be the end of a band.
    pub(crate) fn truncate(&self, zones: u32) {
        let bands = self.bands_before(zones);
        assert!(
            bands > 0 && self.ends[bands - 1].load(Ordering::Relaxed) == zones,
            "whole bands are cut off"
        );
        self.zones.store(zones, Ordering::Release);
    }

    /// The device block of `at` before any remapping.
    #[inline]
    pub(crate) fn place(&self, at: Address) -> Option<u64> {
        let zone = at.zone();
        let band = self.bands_before(zone);
        let end = self.ends[..self.known.load(Ordering::Acquire)].get(band)?.load(Ordering::Relaxed);
        let (before, base) = match (self.paired, at.side) {
            (true, side) => (0, side as u64 * SECOND / BLOCK as u64),
            (false, Side::A) => {
                (band.checked_sub(1).map_or(0, |band| self.ends[band].load(Ordering::Relaxed)), 0)
            }
            (false, Side::B) => (end, 0),
        };
        let unit = u64::from(zone) + u64::from(before);
        // 19 units lie between one label and the next.
        let mib = unit + 1 + (unit / 19).min(LABEL_OFFSETS.len() as u64 - 1);
        Some(base + mib * ZONE_BLOCKS + at.block % ZONE_BLOCKS)
    }
}
