//! The bytes and places of index pages.
//!
//! The index is a tree of 4 KiB pages at fixed places. A leaf has the entries of one zone. Above it a page
//! has a [`Summary`] of each of 120 zones, the next of 120 such groups, and the label covers the top.
//!
//! ```text
//! blocks of an index zone   0, 1    2 to 239          240, 241   248 to 255
//!                           group   one leaf a zone   region     log tail
//! ```
//!
//! Each page has two places, on both sides. A checkpoint writes both sides of the place that is not in use,
//! so an index page's backup is an equal copy and its chain is the log since the checkpoint.

use std::ops::Range;

use mendb_blockdev::{Address, AlignedBuf, BLOCK, Side, ZONE_BLOCKS};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::ids::Lsn;
use crate::layout::FAN_OUT;

/// An index page. Level 0 is a leaf, numbered by its zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub level: u8,
    pub number: u32,
}

impl Place {
    pub(super) const TOP_LEVEL: u8 = 2;

    pub(crate) fn leaf(zone: u32) -> Place {
        Place { level: 0, number: zone }
    }

    pub(super) fn covering(zone: u32, level: u8) -> Place {
        Place { level, number: zone / FAN_OUT.pow(level.into()) }
    }

    pub(super) fn parent(self) -> Option<Place> {
        (self.level < Place::TOP_LEVEL)
            .then(|| Place { level: self.level + 1, number: self.number / FAN_OUT })
    }

    pub(super) fn in_parent(self) -> usize {
        (self.number % FAN_OUT) as usize
    }

    pub(super) fn child(self, i: usize) -> Place {
        Place { level: self.level - 1, number: self.number * FAN_OUT + i as u32 }
    }

    /// The zones beneath it, on a volume that has `zones`.
    pub(super) fn zones(self, zones: u32) -> Range<u32> {
        let width = FAN_OUT.pow(self.level.into());
        let start = self.number.saturating_mul(width);
        start.min(zones)..start.saturating_add(width).min(zones)
    }

    /// How many of those can hold pages.
    pub(super) fn page_zones(self, zones: u32) -> u32 {
        let Range { start, end } = self.zones(zones);
        (end - start) - (end.div_ceil(FAN_OUT) - start.div_ceil(FAN_OUT))
    }

    pub(super) fn address(self, second: bool, side: Side) -> Address {
        let first_zone = u64::from(self.number) * u64::from(FAN_OUT).pow(self.level.into());
        let within = first_zone % u64::from(FAN_OUT);
        let pair = if self.level == Place::TOP_LEVEL { u64::from(FAN_OUT) } else { within };
        Address { side, block: (first_zone - within) * ZONE_BLOCKS + 2 * pair + u64::from(second) }
    }
}

/// What the page above knows of an index page, as of the last checkpoint. All zeroes is an empty page.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub(crate) struct Summary {
    /// The checkpoint that wrote it.
    version: U64,
    /// The oldest log that a page beneath it needs; zero for none.
    floor: U64,
    pages: U32,
    /// Of the contents. With `version` it finds a lost write.
    crc: U32,
    /// Zones that hold a page.
    zones: U16,
    /// In which of its two places it lies.
    second: u8,
    /// The page above was lost, so nothing is known, and all pages count as allocated.
    unknown: u8,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct IndexPage {
    seal: U32,
    magic: [u8; 3],
    level: u8,
    number: U32,
    version: U64,
    body: [u8; BLOCK - 20],
}

const MAGIC: [u8; 3] = *b"IDX";

/// What the pages beneath an index page add up to.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Totals {
    pub pages: u64,
    pub zones: u32,
    pub floor: Option<Lsn>,
}

impl Totals {
    pub(super) fn of<'a>(summaries: impl IntoIterator<Item = &'a Summary>) -> Totals {
        summaries.into_iter().map(Summary::totals).fold(Totals::default(), |sum, next| Totals {
            pages: sum.pages + next.pages,
            zones: sum.zones.saturating_add(next.zones),
            floor: sum.floor.into_iter().chain(next.floor).min(),
        })
    }
}

impl Summary {
    pub(super) fn unknown(zones: u32, pages_per_zone: usize) -> Summary {
        let pages = (zones * pages_per_zone as u32).into();
        Summary { pages, zones: (zones as u16).into(), unknown: u8::from(zones > 0), ..Summary::default() }
    }

    pub(super) fn totals(&self) -> Totals {
        let floor = Some(Lsn(self.floor.get())).filter(|floor| floor.is_some());
        Totals { pages: self.pages.get().into(), zones: self.zones.get().into(), floor }
    }

    pub(super) fn is_unknown(&self) -> bool {
        self.unknown != 0
    }

    /// Where the page lies, if it is on the device.
    pub(super) fn address(&self, place: Place, side: Side) -> Option<Address> {
        (self.version != 0).then(|| place.address(self.second != 0, side))
    }

    /// The next version of the page, for its other place. A page with nothing beneath it is not stored.
    pub(super) fn rewrite(
        &self,
        place: Place,
        version: Lsn,
        totals: Totals,
        body: &[u8],
    ) -> (Summary, Option<AlignedBuf>) {
        if totals.pages == 0 {
            return (Summary::default(), None);
        }
        let mut bytes = AlignedBuf::zeroed(BLOCK);
        let page = IndexPage::mut_from_bytes(&mut bytes).expect("one block");
        (page.magic, page.level, page.number, page.version) =
            (MAGIC, place.level, place.number.into(), version.0.into());
        page.body[..body.len()].copy_from_slice(body);
        let summary = Summary {
            version: version.0.into(),
            floor: totals.floor.map_or(0, |floor| floor.0).into(),
            pages: (totals.pages as u32).into(),
            crc: crc32fast::hash(&page.body).into(),
            zones: (totals.zones as u16).into(),
            second: u8::from(self.second == 0),
            unknown: 0,
        };
        (summary, Some(bytes))
    }

    /// The contents of `bytes`, if it is the very page that this describes.
    pub(super) fn body<'a>(&self, place: Place, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let page = IndexPage::ref_from_bytes(bytes).ok()?;
        let named = (page.magic, page.level, page.number.get(), page.version)
            == (MAGIC, place.level, place.number, self.version);
        (named && self.crc == crc32fast::hash(&page.body)).then_some(&page.body[..])
    }
}
