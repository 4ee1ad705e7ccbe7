//! Reading what format 1 left: its index, its pages with their backup slots, and its staged copies.
//!
//! ```text
//!                    side A                      side B
//! a zone of pages    up to 248 pages, unpacked   256 slots for their backups
//! every 120th zone   index pages                 their second copies
//! zone 2             the last batch of pages     nothing
//! ```
//!
//! A page's number is its zone times 256, plus its place in the zone. Nothing here is ever written again, except that
//! a page which a crash tore gets its staged copy back. A page leaves format 1 by being written to a stripe.

mod index;
mod pages;
mod staging;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendb_blockdev::{Address, BLOCK, Side, Volume, ZONE_BLOCKS, ZONE_BYTES};

use self::index::OldIndex;
pub(super) use self::pages::{fetch, read_homes, rebuild_from_backup, rebuild_independently};
use self::staging::TornPage;
use super::analysis::Analysis;
use super::index::Index;
use crate::Result;
use crate::event::Cause;
use crate::ids::{Lsn, PageId};
use crate::layout::Layout;
use crate::log::Log;
use crate::page::{Entry, PageState};

const STAGING_ZONE: u32 = 2;
/// Zones that one index zone covers, itself included.
const FAN_OUT: u32 = 120;

/// The tags of an entry that differ from those of format 2. Any other means that the index had lost the entry.
const FORMAT_RECORD: u8 = 2;
const LOG_IMAGE: u8 = 3;
const SLOT: u8 = 4;
const UNKNOWN: u8 = 5;

/// A store of format 1 until its upgrade. After that only its pages remain, which [`OldEntry`] finds.
pub(crate) struct Format1 {
    volume: Arc<Volume>,
    layout: Layout,
    index: OldIndex,
    /// The zones of the log and of spares. A lost index page says nothing of their own, but they hold no page.
    foreign_zones: BTreeSet<u32>,
    /// Those whose pages have changed since the last checkpoint.
    recent_zones: BTreeSet<u32>,
    torn: BTreeMap<PageId, TornPage>,
}

/// What a zone of format 1 holds, besides the log and spares.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OldContents {
    Index,
    Staging,
    Pages,
}

impl Format1 {
    pub(super) fn open(
        volume: &Arc<Volume>,
        log: &Log,
        layout: Layout,
        top: &[u8],
        analysis: &Analysis,
    ) -> Result<Format1> {
        Ok(Format1 {
            volume: volume.clone(),
            layout,
            index: OldIndex::new(top)?,
            foreign_zones: log.segments().zones().iter().copied().chain(volume.spare_zones()).collect(),
            recent_zones: analysis.entries.keys().map(|page| zone_of(*page)).collect(),
            torn: staging::find_torn(volume, layout, analysis)?,
        })
    }

    pub(super) fn page_end(&self) -> PageId {
        PageId(u64::from(self.volume.zones()) * ZONE_BLOCKS)
    }

    /// The zones of its index, which must stay as they are until the label has the new one.
    pub(crate) fn index_zones(&self) -> impl Iterator<Item = u32> + use<> {
        (0..self.volume.zones()).step_by(FAN_OUT as usize)
    }

    /// Every zone in use, for a map of the device.
    pub(crate) fn zones(&self) -> Result<Vec<(u32, OldContents)>> {
        let mut zones = vec![(0, OldContents::Index), (STAGING_ZONE, OldContents::Staging)];
        let mut from = 0;
        while let Some(zone) = self.next_used_zone(from)? {
            zones.extend([(zone, OldContents::Pages), (zone / FAN_OUT * FAN_OUT, OldContents::Index)]);
            from = zone + 1;
        }
        let recent = self.recent_zones.iter().filter(|zone| self.may_hold_pages(**zone));
        zones.extend(recent.map(|zone| (*zone, OldContents::Pages)));
        zones.sort_by_key(|(zone, _)| *zone);
        zones.dedup();
        Ok(zones)
    }
}

fn slots_per_zone(layout: Layout) -> usize {
    ZONE_BYTES as usize / layout.page_size
}

fn pages_per_zone(layout: Layout) -> usize {
    slots_per_zone(layout) - (slots_per_zone(layout) / 32).max(1)
}

fn zone_of(page: PageId) -> u32 {
    (page.0 / ZONE_BLOCKS) as u32
}

fn place_of(page: PageId) -> usize {
    (page.0 % ZONE_BLOCKS) as usize
}

fn address(side: Side, zone: u32, place: usize, layout: Layout) -> Address {
    Address { side, block: u64::from(zone) * ZONE_BLOCKS + (place * (layout.page_size / BLOCK)) as u64 }
}

fn home_of(page: PageId, layout: Layout) -> Address {
    address(Side::A, zone_of(page), place_of(page), layout)
}

pub(super) fn pages_of(zone: u32, layout: Layout) -> impl Iterator<Item = PageId> {
    (0..pages_per_zone(layout) as u64).map(move |place| PageId(u64::from(zone) * ZONE_BLOCKS + place))
}

/// The entry for a page of which no index knows and no stripe has an image: it may still lie in its old zone.
pub(super) fn entry_without_index(page: PageId, layout: Layout, old_zones: &BTreeSet<u32>) -> Entry {
    if old_zones.contains(&zone_of(page)) && place_of(page) < pages_per_zone(layout) {
        unknown_entry()
    } else {
        Entry::default()
    }
}

fn unknown_entry() -> Entry {
    Entry::new(PageState::Format1([UNKNOWN, 0, 0, 0, 0, 0, 0, 0, 0]), Lsn::NONE)
}

/// A page that lies where format 1 put it.
pub(super) struct OldEntry {
    page: PageId,
    /// The PageLSN last written; none if the index had lost it.
    pub lsn: Lsn,
    pub home: Address,
    /// Its backup page, unless the log has an image of it.
    backup: Option<Address>,
    /// The start of the oldest log segment that its chain needs.
    pub oldest_needed_lsn: Option<Lsn>,
    has_backup: bool,
}

impl OldEntry {
    /// After the PageLSN come a tag (4 bits), a slot (8 bits), and one more than the number of segments that the
    /// chain reaches back (16 bits). The rest only sped up repairs.
    pub(super) fn of(page: PageId, entry: &Entry, layout: Layout) -> Option<OldEntry> {
        let PageState::Format1([a, b, c, d, ..]) = entry.state else { return None };
        let bits = u32::from_le_bytes([a, b, c, d]);
        let tag = a & 0xf;
        let slot = (bits >> 4 & 0xff) as usize;
        let segments_back = u64::from(bits >> 12 & 0xffff).checked_sub(1);
        let has_slot = tag == SLOT && slot < slots_per_zone(layout);
        (place_of(page) < pages_per_zone(layout)).then(|| OldEntry {
            page,
            lsn: entry.lsn,
            home: home_of(page, layout),
            backup: has_slot.then(|| address(Side::B, zone_of(page), slot, layout)),
            oldest_needed_lsn: segments_back
                .map(|back| Lsn::of_segment(entry.lsn.segment().saturating_sub(back).max(1))),
            has_backup: has_slot || tag == FORMAT_RECORD || tag == LOG_IMAGE,
        })
    }

    pub(super) fn zone(&self) -> u32 {
        zone_of(self.page)
    }
}

/// Where the backup of a page of format 1 lies, and what is wrong with it.
pub(crate) struct OldPage {
    pub backup: Option<Address>,
    /// Why it could not be rebuilt, if it could not.
    pub backup_failure: Option<Cause>,
}

impl Index {
    /// `None` unless the page lies where format 1 put it.
    pub(crate) fn examine_old_page(&self, page: PageId) -> Result<Option<OldPage>> {
        let entry = self.entry(page)?;
        let Some(old) = OldEntry::of(page, &entry, self.layout) else { return Ok(None) };
        let backup_failure =
            rebuild_from_backup(self, &old, old.lsn, &mut vec![0; self.layout.page_size])?.err();
        // The page may have moved meanwhile, and its zone been used again.
        Ok((self.entry(page)? == entry).then_some(OldPage { backup: old.backup, backup_failure }))
    }
}
