//! The bytes and places of index pages.
//!
//! The index is a tree of 4 KiB pages. A *directory* has a [`Summary`] of each of 120 pages: four of the stripe table,
//! and 116 leaves with the entries of 169 pages each. A *region* has a summary of each of 120 directories, and the
//! label has those of the regions. A directory and the pages beneath it share one zone:
//!
//! ```text
//! blocks   0, 1                            2, 3        4 to 243                   248 to 255
//!          region, in its first directory  directory   stripe table, then leaves  log tail, in zone 0
//! ```
//!
//! Each page has two places, on both sides. A checkpoint writes both sides of the place that is not in use, so an
//! index page's backup is an equal copy and its chain is the log since the checkpoint. The pages beneath a
//! directory lie in sets of 20, their first places and then their second, so that neighbours are written together.

use mendb_blockdev::{Address, AlignedBuf, BLOCK, Side, ZONE_BLOCKS};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::codec::{Decoder, Encode};
use crate::ids::{Lsn, PageId};
use crate::layout::Format;
use crate::page::PackedEntry;

pub(super) const FAN_OUT: u32 = 120;
const TABLE_PAGES: u32 = 4;
const SET: u64 = 20;
const LEAVES: u32 = FAN_OUT - TABLE_PAGES;
/// Bytes of contents in an index page.
pub(super) const BODY: usize = BLOCK - 20;
pub(super) const ENTRIES: usize = BODY / size_of::<PackedEntry>();

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LeafId(pub u32);

impl LeafId {
    #[inline]
    pub(super) fn of(page: PageId) -> LeafId {
        LeafId((page.0.saturating_sub(PageId::FIRST.0) / ENTRIES as u64) as u32)
    }

    pub(super) fn page(self, slot: usize) -> PageId {
        PageId(PageId::FIRST.0 + u64::from(self.0) * ENTRIES as u64 + slot as u64)
    }

    pub(super) fn pages(self) -> std::ops::Range<PageId> {
        self.page(0)..self.page(ENTRIES)
    }
}

/// An index page. Places sort from the bottom up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    TablePage(u32),
    Leaf(LeafId),
    Directory(u32),
    Region(u32),
}

impl Place {
    /// The directory whose zone holds it.
    pub(super) fn directory(self) -> u32 {
        match self {
            Place::TablePage(number) => number / TABLE_PAGES,
            Place::Leaf(leaf) => leaf.0 / LEAVES,
            Place::Directory(number) => number,
            Place::Region(number) => number * FAN_OUT,
        }
    }

    pub(super) fn parent(self) -> Option<Place> {
        match self {
            Place::TablePage(_) | Place::Leaf(_) => Some(Place::Directory(self.directory())),
            Place::Directory(number) => Some(Place::Region(number / FAN_OUT)),
            Place::Region(_) => None,
        }
    }

    /// Where its summary lies in its parent, or in the label.
    pub(super) fn in_parent(self) -> usize {
        (match self {
            Place::TablePage(number) => number % TABLE_PAGES,
            Place::Leaf(leaf) => TABLE_PAGES + leaf.0 % LEAVES,
            Place::Directory(number) => number % FAN_OUT,
            Place::Region(number) => number,
        }) as usize
    }

    /// In the order of their summaries.
    pub(super) fn children(self) -> impl Iterator<Item = Place> {
        (0..FAN_OUT).filter_map(move |i| match self {
            Place::Region(number) => Some(Place::Directory(number * FAN_OUT + i)),
            Place::Directory(number) if i < TABLE_PAGES => Some(Place::TablePage(number * TABLE_PAGES + i)),
            Place::Directory(number) => Some(Place::Leaf(LeafId(number * LEAVES + i - TABLE_PAGES))),
            Place::TablePage(_) | Place::Leaf(_) => None,
        })
    }

    /// The leaves beneath it, or itself.
    pub(super) fn leaves(self) -> std::ops::Range<u32> {
        match self {
            Place::TablePage(_) => 0..0,
            Place::Leaf(leaf) => leaf.0..leaf.0 + 1,
            Place::Directory(number) => number * LEAVES..(number + 1) * LEAVES,
            Place::Region(number) => number * FAN_OUT * LEAVES..(number + 1) * FAN_OUT * LEAVES,
        }
    }

    /// Its two blocks in its zone.
    pub(super) fn blocks(self) -> [u64; 2] {
        match self {
            Place::Region(_) => [0, 1],
            Place::Directory(_) => [2, 3],
            Place::TablePage(_) | Place::Leaf(_) => {
                let child = self.in_parent() as u64;
                let first = 4 + child / SET * 2 * SET + child % SET;
                [first, first + SET]
            }
        }
    }

    fn name(self) -> (u8, u32) {
        match self {
            Place::TablePage(number) => (b'T', number),
            Place::Leaf(leaf) => (b'L', leaf.0),
            Place::Directory(number) => (b'D', number),
            Place::Region(number) => (b'R', number),
        }
    }
}

/// What lies in an index page or beneath it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Totals {
    pub pages: u64,
    pub flags: u8,
}

impl Totals {
    pub(super) const HAS_STRIPES: u8 = 1;
    pub(super) const HAS_LOST_PAGES: u8 = 2;
    pub(super) const NEEDS_CLEANUP: u8 = 4;
    /// The page above was lost, so this part must be rebuilt from the stripes.
    pub(super) const UNKNOWN: u8 = 8;

    pub(super) fn of<'a>(summaries: impl IntoIterator<Item = &'a Summary>) -> Totals {
        summaries.into_iter().map(Summary::totals).fold(Totals::default(), |sum, next| Totals {
            pages: sum.pages + next.pages,
            flags: sum.flags | next.flags,
        })
    }

    pub(super) fn has(self, flags: u8) -> bool {
        self.flags & flags != 0
    }
}

/// What the page above knows of an index page, as of the last checkpoint. All zeroes is an empty page.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub(crate) struct Summary {
    /// Where the log stood when it was written; zero if it is not on the device.
    version: U64,
    /// Of the contents. With `version` it finds a lost write.
    crc: U32,
    pages: U32,
    zone: U32,
    /// In which of its two places it lies.
    second: u8,
    flags: u8,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct IndexPage {
    seal: U32,
    magic: [u8; 3],
    kind: u8,
    number: U32,
    version: U64,
    body: [u8; BODY],
}

const MAGIC: [u8; 3] = *b"IDX";

/// The contents of the index page in `bytes`, if it has that name and CRC. Format 1 has the same frame.
pub(super) fn body_of(bytes: &[u8], name: (u8, u32), version: u64, crc: u32) -> Option<&[u8]> {
    let page = IndexPage::ref_from_bytes(bytes).ok()?;
    let is_named = page.magic == MAGIC && (page.kind, page.number.get()) == name && page.version == version;
    (is_named && crc == crc32fast::hash(&page.body)).then_some(&page.body[..])
}

impl Summary {
    /// For a page beneath a lost one. `above` is what that one added up to.
    pub(super) fn unknown(above: Totals) -> Summary {
        Summary { flags: Totals::UNKNOWN | (above.flags & Totals::HAS_LOST_PAGES), ..Summary::default() }
    }

    pub(super) fn totals(&self) -> Totals {
        Totals { pages: self.pages.get().into(), flags: self.flags }
    }

    pub(super) fn is_stored(&self) -> bool {
        self.version != 0
    }

    pub(super) fn zone(&self) -> Option<u32> {
        self.is_stored().then(|| self.zone.get())
    }

    /// Both copies of the page, if it is on the device.
    pub(super) fn addresses(&self, place: Place) -> impl Iterator<Item = Address> + use<> {
        let within = place.blocks()[usize::from(self.second != 0)];
        let block = self.zone().map(|zone| u64::from(zone) * ZONE_BLOCKS + within);
        block.into_iter().flat_map(|block| Side::BOTH.map(|side| Address { side, block }))
    }

    /// The next version of the page, for its other place in `zone`.
    pub(super) fn rewrite(
        &self,
        place: Place,
        zone: u32,
        version: Lsn,
        totals: Totals,
        body: &[u8],
    ) -> (Summary, AlignedBuf) {
        let mut bytes = AlignedBuf::zeroed(BLOCK);
        let page = IndexPage::mut_from_bytes(&mut bytes).expect("one block");
        let (kind, number) = place.name();
        page.magic = MAGIC;
        page.kind = kind;
        page.number.set(number);
        page.version.set(version.0);
        page.body[..body.len()].copy_from_slice(body);
        let summary = Summary {
            version: version.0.into(),
            crc: crc32fast::hash(&page.body).into(),
            pages: (totals.pages as u32).into(),
            zone: zone.into(),
            second: u8::from(self.is_stored() && self.second == 0),
            flags: totals.flags,
        };
        (summary, bytes)
    }

    /// The contents of `bytes`, if it is the very page that this describes.
    pub(super) fn body<'a>(&self, place: Place, bytes: &'a [u8]) -> Option<&'a [u8]> {
        body_of(bytes, place.name(), self.version.get(), self.crc.get())
    }
}

/// The label's part of the index.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum IndexRoot {
    /// The top of an index of format 1, as it stands in the label.
    V1(Vec<u8>),
    V2 {
        regions: Vec<Summary>,
        /// No page from here on has ever been allocated.
        page_end: PageId,
    },
}

impl IndexRoot {
    pub(crate) const EMPTY: IndexRoot = IndexRoot::V2 { regions: Vec::new(), page_end: PageId::FIRST };

    pub(crate) fn format(&self) -> Format {
        if matches!(self, IndexRoot::V1(_)) { Format::V1 } else { Format::V2 }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            IndexRoot::V1(top) => out.bytes(top),
            IndexRoot::V2 { regions, page_end } => {
                out.bytes(regions.as_bytes());
                out.int(page_end.0);
            }
        }
    }

    pub(crate) fn decode(input: &mut Decoder<'_>, format: Format) -> Option<IndexRoot> {
        let top = input.bytes()?;
        if format == Format::V1 {
            return Some(IndexRoot::V1(top.to_vec()));
        }
        let regions = <[Summary]>::ref_from_bytes(top).ok()?.to_vec();
        let page_end = input.page().filter(|end| (PageId::FIRST..=PageId::END).contains(end))?;
        let max_regions = LeafId::of(PageId::END).0 / (FAN_OUT * LEAVES) + 1;
        (regions.len() <= max_regions as usize).then_some(IndexRoot::V2 { regions, page_end })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No fixture is large enough to have a second directory.
    #[test]
    fn the_places_of_format_2_never_change() {
        let first_page = |leaf| LeafId(leaf).page(0).0 - PageId::FIRST.0;
        assert_eq!((PageId::FIRST.0, first_page(1), first_page(116)), (256, 169, 19_604));
        let cases = [
            (Place::Region(1), 120, [0, 1], 1),
            (Place::Directory(121), 121, [2, 3], 1),
            (Place::TablePage(7), 1, [7, 27], 3),
            (Place::Leaf(LeafId(15)), 0, [23, 43], 19),
            (Place::Leaf(LeafId(16)), 0, [44, 64], 20),
            (Place::Leaf(LeafId(115)), 0, [223, 243], 119),
            (Place::Leaf(LeafId(116)), 1, [8, 28], 4),
        ];
        for (place, directory, blocks, in_parent) in cases {
            assert_eq!(
                (place.directory(), place.blocks(), place.in_parent()),
                (directory, blocks, in_parent)
            );
        }
    }
}
