//! Rebuilding lost parts of the index and of the stripe table from the stripes, whose blocks and images name
//! themselves. It reads the whole store, and happens only when both copies of an index page are gone.

use std::collections::{BTreeMap, BTreeSet};

use mendb_blockdev::{Address, AlignedBuf, BLOCK, PageRead, Side, ZONE_BLOCKS};

use super::census::Census;
use super::directory::{ENTRIES, LeafId};
use super::directory::{Place, Totals};
use super::format1;
use super::index::Index;
use super::index_load::Sought;
use super::leaf::Leaf;
use super::stripe_table::{TableRow, place_of};
use crate::Result;
use crate::event::diagnose;
use crate::ids::{Lsn, PageId};
use crate::page::{Entry, PageState, StoredImage, TableSlot};
use crate::stripe::{Extents, GROUPS, Generation, Groups, Identity, MAX_RUN, Stripe, StripeId, scan};

/// Blocks at the start of each half of a zone that are asked whose zone it is.
const PROBES: u64 = 4;

/// What a scan of all stripes found for some pages.
#[derive(Default)]
struct Found {
    newest: BTreeMap<PageId, Entry>,
    /// An image that could not be read may have any PageLSN below this.
    unreadable_below: Lsn,
}

impl Index {
    /// Rebuilds `leaf`, and in the same pass the other leaves of its directory of which nothing is known.
    pub(super) fn reconstruct_leaves(&self, leaf: LeafId) -> Result<()> {
        tracing::warn!("a part of the recovery index is lost, and is being rebuilt from the stripes");
        let mut lost = BTreeSet::from([leaf]);
        for sibling in Place::Directory(Place::Leaf(leaf).directory()).leaves().map(LeafId) {
            if self.summary(Place::Leaf(sibling))?.totals().has(Totals::UNKNOWN) {
                lost.insert(sibling);
            }
        }
        let found = self.find_newest_images(&lost)?;

        let mut state = self.state.lock();
        let old_zones: BTreeSet<u32> = (state.table.rows().values())
            .filter_map(|row| if let TableSlot::OldZone { zone, .. } = row.slot { Some(zone) } else { None })
            .collect();
        lost.retain(|id| !state.leaves.contains(*id));
        for id in lost {
            let saved = state.summary(Place::Leaf(id)).totals();
            // A page that was given up may have left an older image, and nothing tells which page that was.
            let doubt = if saved.has(Totals::HAS_LOST_PAGES) { Lsn::MAX } else { found.unreadable_below };
            let mut leaf = Leaf::default();
            for page in (0..ENTRIES).map(|slot| id.page(slot)) {
                // Redo finds out by itself whether an image is the one that the chain starts from.
                let needs_redo = state.analysis.redo.contains_key(&page);
                let old = format1::entry_without_index(page, self.layout, &old_zones);
                let entry = match found.newest.get(&page) {
                    Some(entry) if entry.lsn >= doubt || needs_redo => *entry,
                    None if needs_redo && old.is_free() => Entry::new(PageState::Unwritten, Lsn::NONE),
                    None if needs_redo || !doubt.is_some() => old,
                    _ => Entry::new(PageState::Lost, self.log.end()),
                };
                leaf.set(page, entry.pack());
            }
            state.install_leaf(id, leaf, saved.pages);
            state.dirty.insert(Place::Leaf(id));
            state.rebuilt_leaves.insert(id);
        }
        Ok(())
    }

    /// The cleaner may run meanwhile: to move one of these images it needs their leaf, and so waits for a scan too.
    fn find_newest_images(&self, leaves: &BTreeSet<LeafId>) -> Result<Found> {
        let mut found = Found::default();
        if self.state.lock().lacks_a_stripe {
            found.unreadable_below = Lsn::MAX;
        }
        let mut next = StripeId(0);
        while let Some(stripe) = self.next_stripe(next) {
            let is_complete = scan(&self.volume, &stripe, |image, at| {
                let is_wanted =
                    self.is_page_number(image.page()) && leaves.contains(&LeafId::of(image.page()));
                if is_wanted && found.newest.get(&image.page()).is_none_or(|other| other.lsn < image.lsn()) {
                    let needs_cleanup = image.needs_cleanup();
                    let stored = StoredImage { at, needs_cleanup, chain_len: 0, write_record: None };
                    found.newest.insert(image.page(), Entry::new(PageState::Stored(stored), image.lsn()));
                }
            })?;
            let row = self
                .row(stripe.id)
                .filter(|row| row.slot.stripe().is_some_and(|now| now.generation == stripe.generation));
            if let Some(row) = row.filter(|_| !is_complete) {
                found.unreadable_below = found.unreadable_below.max(row.changed);
            }
            next = StripeId(stripe.id.0 + 1);
        }
        Ok(found)
    }

    /// At the open: rebuilds the `lost` pages of the stripe table. Log analysis has settled the `logged` rows. Where
    /// `census` does not reach, stripes that were free may come back, dead.
    pub(super) fn reconstruct_table(
        &self,
        lost: &[Place],
        census: Option<&Census>,
        logged: &BTreeSet<StripeId>,
    ) -> Result<()> {
        let is_lost = |id: &StripeId| lost.contains(&place_of(*id)) && !logged.contains(id);
        tracing::warn!("a part of the stripe table is lost, and is being rebuilt from the stripes");
        let mut known: BTreeSet<u32> = self.log.segments().zones().iter().copied().collect();
        known.extend(self.volume.spare_zones());
        known.extend(self.directories().into_iter().map(|(_, zone)| zone));
        self.with_table(|rows| known.extend(rows.values().flat_map(|row| row.slot.zones())));

        let mut claims: BTreeMap<(StripeId, Generation), Vec<(u32, Identity)>> = BTreeMap::new();
        for zone in (0..self.volume.zones()).filter(|zone| !known.contains(zone)) {
            if let Some(identity) = self.identify(zone)?.filter(|identity| is_lost(&identity.stripe)) {
                claims.entry((identity.stripe, identity.generation)).or_default().push((zone, identity));
            }
        }
        // Of two stripes with one id, the later is the one in use.
        for ((id, generation), zones) in claims.into_iter().rev() {
            let is_whole = (zones.iter().enumerate())
                .all(|(i, (_, identity))| identity.zones == zones.len() && identity.extent / 2 == i);
            let extents = Extents::new(&Vec::from_iter(zones.iter().map(|(zone, _)| *zone)));
            let Some(extents) = extents else { continue };
            if !is_whole || self.row(id).is_some() {
                continue;
            }
            let found = Stripe { id, generation, extents, groups: GROUPS };
            let stripe = match census.filter(|_| Census::covers(id)).map(|census| census.get(id)) {
                Some(Some(counted)) if counted.is(generation) => Stripe { groups: counted.groups, ..found },
                // It has been freed, or a crash kept it out of the log.
                Some(_) => continue,
                None => self.with_written_groups(found)?,
            };
            let row = TableRow { slot: TableSlot::Stripe(stripe), live: 0, changed: self.log.end() };
            self.state.lock().table.set(id, row);
        }
        let is_missing = |id: StripeId| is_lost(&id) && self.row(id).is_none();
        let lacks_a_stripe = census.is_some_and(|census| census.ids().any(is_missing));
        self.state.lock().lacks_a_stripe = lacks_a_stripe;
        self.state.lock().dirty.extend(lost);
        self.recount()
    }

    /// What the first readable block of the zone says of itself, if it is a stripe's.
    fn identify(&self, zone: u32) -> Result<Option<Identity>> {
        let first = u64::from(zone) * ZONE_BLOCKS;
        let addresses =
            (first..first + PROBES).flat_map(|block| Side::BOTH.map(|side| Address { side, block }));
        let mut bytes = AlignedBuf::zeroed(2 * PROBES as usize * BLOCK);
        let mut reads: Vec<_> =
            addresses.zip(bytes.chunks_mut(BLOCK)).map(|(at, buf)| PageRead::new(at, buf)).collect();
        self.volume.read(&mut reads);
        let mut newest: Option<Identity> = None;
        for read in reads {
            // After a lost write, a block still names the stripe that had the zone before.
            if diagnose(read.fault)?.is_none() {
                newest = newest
                    .into_iter()
                    .chain(Identity::of(read.buf))
                    .max_by_key(|identity| identity.generation);
            }
        }
        Ok(newest)
    }

    /// Cuts `stripe` off behind the last group of which any block can be read.
    fn with_written_groups(&self, stripe: Stripe) -> Result<Stripe> {
        let mut end = 0;
        for first in (0..GROUPS).step_by(MAX_RUN.into()) {
            let groups = Groups::read(&self.volume, &stripe, (first..first + MAX_RUN).collect())?;
            end = (first..first + MAX_RUN)
                .rfind(|group| groups.run_of(*group).is_some())
                .map_or(end, |last| last + 1);
        }
        Ok(Stripe { groups: end, ..stripe })
    }

    /// Loads the whole index, and derives from it each stripe's live bytes and the zones of format 1. No page may be
    /// written meanwhile.
    pub(crate) fn recount(&self) -> Result<()> {
        let mut live: BTreeMap<StripeId, u32> = BTreeMap::new();
        let mut old_zones: BTreeMap<u32, Option<Lsn>> = BTreeMap::new();
        self.for_each_batch(Sought::Allocated, |pages| {
            for (page, entry) in pages {
                if let Some(at) = entry.location() {
                    let bytes = live.entry(at.stripe).or_default();
                    *bytes = bytes.saturating_add(at.len.into());
                } else if let Some(old) = format1::OldEntry::of(page, &entry, self.layout) {
                    let needed = old_zones.entry(old.zone()).or_default();
                    *needed = needed.iter().copied().chain(old.oldest_needed_lsn).min();
                }
            }
            Ok(())
        })?;

        let changed = Lsn(self.log.end().0 - 1);
        let state = &mut *self.state.lock();
        for (id, row) in state.table.rows().clone() {
            old_zones.retain(|zone, _| !row.slot.zones().contains(zone));
            state.table.set(id, TableRow { live: live.get(&id).copied().unwrap_or(0), changed, ..row });
        }
        let mut id = StripeId(0);
        for (zone, oldest_needed_lsn) in old_zones {
            while state.table.rows().contains_key(&id) {
                id.0 += 1;
            }
            state
                .table
                .set(id, TableRow { slot: TableSlot::OldZone { zone, oldest_needed_lsn }, live: 0, changed });
        }
        state.dirty.extend(state.table.rows().keys().map(|id| place_of(*id)));
        if state.format1.is_some() {
            state.dirty.extend(state.leaves.from(LeafId(0)).map(|(id, _)| Place::Leaf(id)));
        }
        state.pages = state.loaded_pages;
        Ok(())
    }
}
