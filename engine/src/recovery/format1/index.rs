//! The index of format 1: a tree of 4 KiB pages at fixed places.
//!
//! A leaf has an entry of 16 bytes for each page of one zone. The page above has a summary of each of 120 zones, the
//! next of 120 such groups, and the label covers the top. Each page has two places, on both sides:
//!
//! ```text
//! blocks of an index zone   0, 1    2 to 239          240, 241
//!                           group   one leaf a zone   region
//! ```

use std::collections::BTreeMap;

use mendb_blockdev::{Address, Side, ZONE_BLOCKS};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, KnownLayout, Unaligned};

use super::{FAN_OUT, Format1, STAGING_ZONE, pages_of, unknown_entry, zone_of};
use crate::lock::{Mutex, rank};
use crate::page::Entry;
use crate::recovery::directory::LeafId;
use crate::recovery::directory::body_of;
use crate::recovery::index_load::{BadIndexCopy, Copies, ReadCopies};
use crate::recovery::leaf::Leaf;
use crate::{Error, Result};

const TOP_LEVEL: u8 = 2;

#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Summary {
    /// Zero if the page is not on the device.
    version: U64,
    _oldest_needed_lsn: U64,
    pages: U32,
    crc: U32,
    _zones: U16,
    second: u8,
    /// The page above was lost, so any page beneath may be in use.
    unknown: u8,
}

/// The index page of that level above a zone. Level 0 is the zone's leaf.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    level: u8,
    number: u32,
}

impl Place {
    fn above(zone: u32, level: u8) -> Place {
        Place { level, number: zone / FAN_OUT.pow(level.into()) }
    }

    fn first_zone(self) -> u32 {
        self.number * FAN_OUT.pow(self.level.into())
    }

    fn address(self, summary: &Summary, side: Side) -> Address {
        let within = self.first_zone() % FAN_OUT;
        let pair = if self.level == TOP_LEVEL { FAN_OUT } else { within };
        let block = u64::from(self.first_zone() - within) * ZONE_BLOCKS + u64::from(2 * pair);
        Address { side, block: block + u64::from(summary.second != 0) }
    }
}

pub(super) struct OldIndex {
    top: Vec<Summary>,
    /// The summaries in the pages above the leaves that have been read.
    parents: Mutex<rank::Innermost, BTreeMap<Place, Vec<Summary>>>,
}

impl OldIndex {
    pub(super) fn new(top: &[u8]) -> Result<OldIndex> {
        let top = <[Summary]>::ref_from_bytes(top).map_err(|_| Error::LabelsDamaged)?.to_vec();
        Ok(OldIndex { top, parents: Mutex::default() })
    }
}

impl Format1 {
    /// Allocated pages, as of its last checkpoint.
    pub(in crate::recovery) fn pages(&self) -> u64 {
        self.index.top.iter().map(|summary| u64::from(summary.pages.get())).sum()
    }

    fn read(&self, place: Place, summary: &Summary, which: ReadCopies) -> Result<Copies> {
        let sides = Side::BOTH.into_iter().take(if summary.version == 0 { 0 } else { 2 });
        Copies::read(&self.volume, sides.map(|side| place.address(summary, side)), which, |bytes| {
            body_of(bytes, (place.level, place.number), summary.version.get(), summary.crc.get())
        })
    }

    fn summary(&self, place: Place) -> Result<Summary> {
        if place.level == TOP_LEVEL {
            return Ok(self.index.top.get(place.number as usize).copied().unwrap_or(Summary::new_zeroed()));
        }
        let parent = Place { level: place.level + 1, number: place.number / FAN_OUT };
        if !self.index.parents.lock().contains_key(&parent) {
            let summary = self.summary(parent)?;
            let copies = self.read(parent, &summary, ReadCopies::UntilGood)?;
            let body = copies.body.as_deref().unwrap_or_default();
            let children = match <[Summary]>::ref_from_prefix_with_elems(body, FAN_OUT as usize) {
                Ok((children, _)) => children.to_vec(),
                Err(_) => {
                    let unknown = u8::from(copies.are_both_bad() || summary.unknown != 0);
                    vec![Summary { unknown, ..Summary::new_zeroed() }; FAN_OUT as usize]
                }
            };
            self.index.parents.lock().insert(parent, children);
        }
        Ok(self.index.parents.lock()[&parent][(place.number % FAN_OUT) as usize])
    }

    pub(super) fn may_hold_pages(&self, zone: u32) -> bool {
        zone < self.volume.zones()
            && !zone.is_multiple_of(FAN_OUT)
            && zone != STAGING_ZONE
            && !self.foreign_zones.contains(&zone)
    }

    /// The entries of the pages of `zone`, in order. Empty if it has none.
    fn entries(&self, zone: u32) -> Result<Vec<Entry>> {
        if !self.may_hold_pages(zone) {
            return Ok(Vec::new());
        }
        let place = Place::above(zone, 0);
        let summary = self.summary(place)?;
        let copies = self.read(place, &summary, ReadCopies::UntilGood)?;
        Ok(match &copies.body {
            Some(body) => body.as_chunks().0.iter().map(|bytes| Entry::from_format1(*bytes)).collect(),
            None if copies.are_both_bad() || summary.unknown != 0 => {
                vec![unknown_entry(); ZONE_BLOCKS as usize]
            }
            None => Vec::new(),
        })
    }

    /// A leaf of today's index, made from the one or two old ones that cover its pages.
    pub(in crate::recovery) fn leaf(&self, id: LeafId) -> Result<Leaf> {
        let mut leaf = Leaf::default();
        let wanted = id.pages();
        for zone in zone_of(wanted.start)..=zone_of(crate::ids::PageId(wanted.end.0 - 1)) {
            for (page, entry) in pages_of(zone, self.layout).zip(self.entries(zone)?) {
                if wanted.contains(&page) && !entry.is_free() {
                    leaf.set(page, entry.pack());
                }
            }
        }
        Ok(leaf)
    }

    pub(super) fn next_used_zone(&self, mut zone: u32) -> Result<Option<u32>> {
        'zones: while zone < self.volume.zones() {
            for level in (0..=TOP_LEVEL).rev() {
                let place = Place::above(zone, level);
                let summary = self.summary(place)?;
                let is_used = summary.pages != 0 || summary.unknown != 0;
                if !is_used || (level == 0 && !self.may_hold_pages(zone)) {
                    zone = Place { number: place.number + 1, ..place }.first_zone();
                    continue 'zones;
                }
            }
            return Ok(Some(zone));
        }
        Ok(None)
    }

    /// The first leaf of today's index from `from` on that may get a page from the old one.
    pub(in crate::recovery) fn next_used_leaf(&self, from: LeafId) -> Result<Option<LeafId>> {
        let zone = self.next_used_zone(zone_of(from.page(0)))?;
        Ok(zone.and_then(|zone| pages_of(zone, self.layout).next()).map(|first| LeafId::of(first).max(from)))
    }

    /// Reads both copies of every index page.
    pub(crate) fn verify_index(&self) -> Result<Vec<BadIndexCopy>> {
        let mut places = std::collections::BTreeSet::new();
        let mut from = 0;
        while let Some(zone) = self.next_used_zone(from)? {
            places.extend((0..=TOP_LEVEL).map(|level| Place::above(zone, level)));
            from = zone + 1;
        }
        let mut bad = Vec::new();
        for place in places {
            bad.extend(self.read(place, &self.summary(place)?, ReadCopies::Both)?.bad);
        }
        Ok(bad)
    }
}
