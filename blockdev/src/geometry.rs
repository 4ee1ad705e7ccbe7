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

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::{WINDOW, ZONE_BLOCKS, ZONE_BYTES};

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

    pub(crate) fn zone(self) -> u32 {
        u32::try_from(self.block / ZONE_BLOCKS).unwrap_or(u32::MAX)
    }

    pub(crate) fn plus(self, blocks: u64) -> Address {
        Address { block: self.block + blocks, ..self }
    }
}

/// How many zones fit in `size` bytes, which is at least the smallest size.
pub(crate) fn zones_in(size: u64) -> u64 {
    (size / ZONE_BYTES).saturating_sub(LABEL_OFFSETS.len() as u64) / 2
}

pub(crate) fn size_of_zones(zones: u32) -> u64 {
    (2 * u64::from(zones) + LABEL_OFFSETS.len() as u64) * ZONE_BYTES
}

/// The bands, which are only ever added to. Reading them takes no lock.
pub(crate) struct Geometry {
    /// The zone that each band ends before.
    ends: Box<[OnceLock<u32>]>,
    count: AtomicUsize,
}

impl Geometry {
    /// From the number of zones in each band, if they make sense.
    pub(crate) fn new(bands: &[u32]) -> Option<Geometry> {
        let geometry = Geometry { ends: (0..MAX_BANDS).map(|_| OnceLock::new()).collect(), count: 0.into() };
        let valid =
            bands.iter().all(|zones| geometry.accepts(*zones).then(|| geometry.push(*zones)).is_some());
        (valid && size_of_zones(geometry.zones()) >= crate::MIN_SIZE).then_some(geometry)
    }

    fn ends(&self) -> &[OnceLock<u32>] {
        &self.ends[..self.count.load(Ordering::Acquire)]
    }

    pub(crate) fn zones(&self) -> u32 {
        self.ends().last().and_then(OnceLock::get).copied().unwrap_or(0)
    }

    pub(crate) fn accepts(&self, zones: u32) -> bool {
        self.ends().len() < MAX_BANDS && (MIN_BAND..=MAX_ZONES - self.zones()).contains(&zones)
    }

    /// For one thread at a time.
    pub(crate) fn push(&self, zones: u32) {
        self.ends[self.ends().len()].get_or_init(|| self.zones() + zones);
        self.count.fetch_add(1, Ordering::Release);
    }

    /// The device block of `at` before any remapping.
    #[inline]
    pub(crate) fn place(&self, at: Address) -> Option<u64> {
        let (ends, zone) = (self.ends(), at.zone());
        let band = ends.partition_point(|end| end.get().is_some_and(|end| *end <= zone));
        let end = *ends.get(band)?.get()?;
        let start = band.checked_sub(1).and_then(|before| ends[before].get()).copied().unwrap_or(0);
        let unit = u64::from(zone) + u64::from(if at.side == Side::A { start } else { end });
        // 19 units lie between one label and the next.
        let mib = unit + 1 + (unit / 19).min(LABEL_OFFSETS.len() as u64 - 1);
        Some(mib * ZONE_BLOCKS + at.block % ZONE_BLOCKS)
    }
}
