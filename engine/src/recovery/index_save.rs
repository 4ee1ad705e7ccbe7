//! Writing the index and the stripe table, from the leaves up. Nothing that the label names is overwritten.

use std::collections::{BTreeMap, BTreeSet};

use mendb_blockdev::{Address, AlignedBuf, PageWrite};
use zerocopy::IntoBytes;

use super::census::Census;
use super::directory::LeafId;
use super::directory::{IndexRoot, Place, Summary, Totals};
use super::index::{Index, State};
use crate::Result;
use crate::ids::{Lsn, PageId};
use crate::layout::TAIL_SLOTS;

/// Blocks in one submission.
const BATCH: usize = 1024;
/// The blocks of zone 0 that a small store keeps. The others, up to the log's tail slots, may be a hole.
const KEPT_IN_ZONE_0: u64 = 48;

impl State {
    /// What `place` holds now, given the new summaries of the pages beneath it.
    fn contents(&self, place: Place, rewritten: &BTreeMap<Place, Summary>) -> (Totals, Vec<u8>) {
        match place {
            Place::Leaf(id) => (self.leaves[id].totals(), self.leaves[id].bytes().to_vec()),
            Place::TablePage(number) => {
                let body = self.table.encode_page(number);
                (Totals { pages: 0, flags: if body.is_empty() { 0 } else { Totals::HAS_STRIPES } }, body)
            }
            Place::Directory(_) | Place::Region(_) => {
                let latest = |(child, saved): (Place, &Summary)| *rewritten.get(&child).unwrap_or(saved);
                let children: Vec<Summary> =
                    place.children().zip(&self.parents[&place]).map(latest).collect();
                (Totals::of(&children), children.as_bytes().to_vec())
            }
        }
    }

    /// Takes the zones from the directories that have nothing on the device and nothing to write.
    fn vacate_unused_zones(&mut self, rewritten: &BTreeMap<Place, Summary>) {
        let busy: BTreeSet<u32> = self.dirty.iter().map(|place| place.directory()).collect();
        for directory in rewritten.keys().map(|place| place.directory()) {
            let is_stored = |place| {
                !matches!(place, Place::TablePage(_) | Place::Leaf(_)) && self.summary(place).is_stored()
            };
            if directory > 0
                && !busy.contains(&directory)
                && !Index::places_with(directory).take(2).any(is_stored)
            {
                self.vacated_zones.extend(self.zones.remove(&directory));
            }
        }
    }
}

impl Index {
    /// The log must be flushed before this goes into a label.
    pub(crate) fn census(&self) -> Census {
        self.with_table(|rows| Census::of(rows.values().filter_map(|row| row.slot.stripe())))
    }

    pub(crate) fn is_dirty(&self) -> bool {
        !self.state.lock().dirty.is_empty()
    }

    /// Sees to it that the leaf of `page` has a zone to be written to.
    pub(crate) fn provide_zone_for(&self, page: PageId, take_zone: &dyn Fn() -> Result<u32>) -> Result<()> {
        self.zone_of(Place::Leaf(LeafId::of(page)).directory(), take_zone).map(drop)
    }

    fn zone_of(&self, directory: u32, take_zone: &dyn Fn() -> Result<u32>) -> Result<u32> {
        if let Some(zone) = self.state.lock().zones.get(&directory) {
            return Ok(*zone);
        }
        let taken = take_zone()?;
        let mut state = self.state.lock();
        let zone = *state.zones.entry(directory).or_insert(taken);
        if zone != taken {
            // Another thread was quicker. The next checkpoint gives ours back.
            state.vacated_zones.push(taken);
        }
        Ok(zone)
    }

    /// Has the next save write all of `directory` to `zone`. No save may run meanwhile.
    pub(crate) fn relocate(&self, directory: u32, zone: u32) -> Result<()> {
        let mut stored = Vec::new();
        for place in Index::places_with(directory) {
            if self.summary(place)?.is_stored() {
                stored.push(place);
            }
        }
        let mut state = self.state.lock();
        state.dirty.extend(stored);
        let old = state.zones.insert(directory, zone);
        state.vacated_zones.extend(old);
        Ok(())
    }

    /// Writes the changed pages. `publish` puts the new top into the label, and says where log analysis will then
    /// start. Gives the zones that the index no longer needs. One save runs at a time.
    pub(crate) fn save(
        &self,
        take_zone: &dyn Fn() -> Result<u32>,
        publish: impl FnOnce(IndexRoot) -> Result<Lsn>,
    ) -> Result<Vec<u32>> {
        self.load_analysed()?;
        let dirty = self.state.lock().take_dirty();
        let saved = self.write_pages(dirty.clone(), take_zone).and_then(|rewritten| {
            let mut regions = self.state.lock().regions.clone();
            for (place, summary) in rewritten.iter().filter(|(place, _)| place.parent().is_none()) {
                regions.resize(regions.len().max(place.in_parent() + 1), Summary::default());
                regions[place.in_parent()] = *summary;
            }
            let checkpoint = publish(IndexRoot::V2 { regions: regions.clone(), page_end: self.page_end() })?;
            Ok((rewritten, regions, checkpoint))
        });

        let mut state = self.state.lock();
        let (rewritten, regions, checkpoint) = saved.inspect_err(|_| state.dirty.extend(dirty))?;
        for (place, summary) in &rewritten {
            if let Some(parent) = place.parent() {
                state.parents.get_mut(&parent).expect("loaded before its child")[place.in_parent()] =
                    *summary;
            }
        }
        state.regions = regions;
        state.checkpoint = checkpoint;
        state.format1 = None;
        state.bad_copies.clear();
        state.vacate_unused_zones(&rewritten);
        Ok(std::mem::take(&mut state.vacated_zones))
    }

    fn write_pages(
        &self,
        mut todo: BTreeSet<Place>,
        take_zone: &dyn Fn() -> Result<u32>,
    ) -> Result<BTreeMap<Place, Summary>> {
        let version = self.log.end();
        let mut rewritten = BTreeMap::new();
        let mut batch: Vec<(Address, AlignedBuf)> = Vec::new();
        // Places sort from the bottom up, so each page comes after its children.
        while let Some(place) = todo.pop_first() {
            self.load(place)?;
            let (totals, body) = self.state.lock().contents(place, &rewritten);
            let mut summary = Summary::default();
            if totals != Totals::default() {
                let zone = self.zone_of(place.directory(), take_zone)?;
                let (new, bytes) = self.summary(place)?.rewrite(place, zone, version, totals, &body);
                batch.extend(new.addresses(place).map(|at| (at, bytes.clone())));
                summary = new;
            }
            rewritten.insert(place, summary);
            todo.extend(place.parent());
            if batch.len() >= BATCH || (todo.is_empty() && !batch.is_empty()) {
                self.write_batch(std::mem::take(&mut batch))?;
            }
        }
        Ok(rewritten)
    }

    fn write_batch(&self, mut batch: Vec<(Address, AlignedBuf)>) -> Result<()> {
        if batch.iter().any(|(at, _)| (KEPT_IN_ZONE_0..TAIL_SLOTS.start).contains(&at.block)) {
            self.log.guard(self.volume.allocate(&[0]))?;
        }
        let mut writes: Vec<_> = batch.iter_mut().map(|(at, bytes)| PageWrite::new(*at, bytes)).collect();
        self.log.guard(self.volume.write_proved(&mut writes))
    }

    /// Gives back the part of zone 0 that a small index is far from needing. No save may run meanwhile.
    pub(crate) fn punch_unused(&self) -> Result<()> {
        let last = Place::Leaf(LeafId::of(self.page_end()));
        if last.directory() > 0 || last.blocks()[0] > KEPT_IN_ZONE_0 / 3 {
            return Ok(());
        }
        self.log.guard(self.volume.punch(0, KEPT_IN_ZONE_0..TAIL_SLOTS.start))
    }
}
