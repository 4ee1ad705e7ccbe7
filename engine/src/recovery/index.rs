//! The page recovery index in memory.
//!
//! Invariants:
//! - An entry changes only by a log record, appended under the same lock. So a checkpoint that copies a
//!   leaf after it has noted the end of the log has every change before that end.
//! - The lock is never held across I/O. Index pages are loaded on demand, and then stay.
//! - A replaced backup's slot is used again only when the record that replaced it is durable.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendb_blockdev::{Address, AlignedBuf, Volume};
use parking_lot::{Mutex, MutexGuard};

use super::analysis::{Analysis, Behind};
use super::directory::{Place, Summary, Totals};
use super::repairs::Repairs;
use super::zone::Zone;
use crate::Result;
use crate::event::Cause;
use crate::ids::{Lsn, PageId, Span};
use crate::layout::{Layout, holds_pages};
use crate::log::{Claim, Log};
use crate::page::{Backup, Entry, Node, Record, Trail};
use crate::vault::Vault;

pub(crate) struct Index {
    pub volume: Arc<Volume>,
    pub log: Arc<Log>,
    pub repairs: Arc<Repairs>,
    pub layout: Layout,
    /// The one entry for all pages: where the last full backup lies, and the log since.
    pub vault: Mutex<Vault>,
    pub(super) state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub top: Vec<Summary>,
    pub directories: BTreeMap<Place, Vec<Summary>>,
    pub zones: BTreeMap<u32, Zone>,
    pub analysis: Analysis,
    /// Staged images of pages that a crash tore, until they are back in their places.
    pub torn: BTreeMap<PageId, (AlignedBuf, Cause)>,
    /// Index pages that the next checkpoint writes.
    pub dirty: BTreeSet<Place>,
    /// Copies of index pages found bad since the last checkpoint, so that each is counted once.
    pub bad_copies: BTreeSet<Address>,
    /// Loaded zones with some pages and room for more.
    pub roomy: BTreeSet<u32>,
    /// Loaded zones with no page.
    pub empty: BTreeSet<u32>,
    pub pages: u64,
    pub used_zones: u32,
    /// Where the last finished checkpoint began.
    pub checkpoint: Lsn,
}

/// A page's image on its way to the device.
pub(crate) struct Written<'a> {
    pub node: Node<'a>,
    /// No change since the page's last recorded write lies below this.
    pub since: Lsn,
    /// The slot that got a copy, flushed and proof-read.
    pub slot: Option<u8>,
}

impl Written<'_> {
    /// The entry that follows `old`, and the length of its chain.
    pub(crate) fn entry(&self, old: &Entry) -> (Entry, u32) {
        let Written { node, since, slot } = *self;
        let (lsn, image) = (node.lsn(), node.image_lsn());
        let from_log = |backup| Entry { floor: Some(image), ..Entry::bare(backup, lsn) };
        let entry = match (slot, old.backup) {
            (Some(slot), _) => Entry { base: node.updates(), ..Entry::bare(Backup::Slot(slot), lsn) },
            (None, Backup::Unknown) => Entry::bare(Backup::Unknown, lsn),
            (None, _) if image > old.lsn => from_log(Backup::Image),
            (None, Backup::Unwritten) => from_log(Backup::Format),
            (None, _) => {
                Entry { lsn, floor: old.floor.or((lsn > old.lsn).then_some(since)), trail: None, ..*old }
            }
        };
        (entry, node.updates().saturating_sub(entry.base))
    }
}

impl State {
    pub(super) fn adjust(&mut self, old: Totals, new: Totals) {
        self.pages = (self.pages + new.pages).saturating_sub(old.pages);
        self.used_zones = self.used_zones.saturating_add(new.zones).saturating_sub(old.zones);
    }

    pub(super) fn classify(&mut self, zone: u32, pages: usize, layout: Layout) {
        for (set, member) in
            [(&mut self.empty, pages == 0), (&mut self.roomy, pages > 0 && pages < layout.pages_per_zone())]
        {
            if member {
                set.insert(zone)
            } else {
                set.remove(&zone)
            };
        }
    }

    fn zone(&mut self, page: PageId) -> &mut Zone {
        self.zones.get_mut(&page.zone()).expect("the zone of a page in use is loaded")
    }

    fn set(&mut self, layout: Layout, page: PageId, entry: Entry, lsn: Lsn) {
        self.analysis.caught_up(page, &entry);
        self.dirty.insert(Place::leaf(page.zone()));
        let zone = self.zone(page);
        let before = zone.pages;
        zone.set(layout, page.place(), entry, Some(lsn));
        let after = zone.pages;
        if after != before {
            let totals = |pages| Totals { pages: pages as u64, zones: u32::from(pages > 0), floor: None };
            self.adjust(totals(before), totals(after));
            self.classify(page.zone(), after, layout);
        }
    }
}

impl Index {
    pub(crate) fn new(
        repairs: Arc<Repairs>,
        layout: Layout,
        top: Vec<Summary>,
        checkpoint: Lsn,
        analysis: Analysis,
    ) -> Index {
        let Totals { pages, zones: used_zones, .. } = Totals::of(&top);
        let state = State { top, analysis, pages, used_zones, checkpoint, ..State::default() };
        Index {
            volume: repairs.volume.clone(),
            log: repairs.log.clone(),
            repairs,
            layout,
            vault: Mutex::default(),
            state: state.into(),
        }
    }

    /// Whether `page` names a place where a page can be.
    pub(crate) fn is_place(&self, page: PageId) -> bool {
        page.zone() < self.volume.zones()
            && holds_pages(page.zone())
            && page.place() < self.layout.pages_per_zone()
    }

    pub(super) fn lookup(&self, page: PageId) -> Result<(Entry, Option<Behind>)> {
        if !self.is_place(page) {
            return Ok((Entry::default(), None));
        }
        let mut state = self.loaded(Place::leaf(page.zone()))?;
        Ok((state.zone(page).entry(page.place()), state.analysis.behind.get(&page).cloned()))
    }

    pub(crate) fn entry(&self, page: PageId) -> Result<Entry> {
        Ok(self.lookup(page)?.0)
    }

    /// The allocated pages of `zone`.
    pub(crate) fn entries(&self, zone: u32) -> Result<Vec<(PageId, Entry)>> {
        let state = self.loaded(Place::leaf(zone))?;
        Ok(state.zones[&zone].entries().map(|(place, entry)| (PageId::new(zone, place), entry)).collect())
    }

    /// Appends a system transaction that allocates or frees pages, whose zones must be loaded.
    pub(crate) fn append<const N: usize>(
        &self,
        records: &[Record<'_>; N],
        claim: Claim,
    ) -> Result<[Span; N]> {
        self.append_locked(&mut self.state.lock(), records, claim)
    }

    fn append_locked<const N: usize>(
        &self,
        state: &mut MutexGuard<'_, State>,
        records: &[Record<'_>; N],
        claim: Claim,
    ) -> Result<[Span; N]> {
        let spans = self.log.append(records, claim)?;
        for (span, record) in spans.iter().zip(records) {
            if let Some((page, entry)) = record.index_entry(span.lsn) {
                state.set(self.layout, page, entry, span.lsn);
            }
        }
        Ok(spans)
    }

    /// A record that frees `page` or gives it up for lost.
    pub(crate) fn end_record(&self, page: PageId, backup: Backup) -> Record<'static> {
        Record::Index { page, entry: Entry::bare(backup, self.log.end()), trail: Trail::default() }
    }

    /// Notes a flushed write, with one unforced record at most (§5.2.4).
    pub(crate) fn record_write(&self, written: &Written<'_>) -> Result<()> {
        let page = written.node.id();
        let mut state = self.state.lock();
        let old = state.zone(page).entry(page.place());
        let (entry, chain) = written.entry(&old);
        // The page may have been freed, and even used again, while its image was on its way.
        let overtaken = old.lsn > entry.lsn;
        let mut result = Ok(());
        if !overtaken && (entry.lsn, entry.backup) != (old.lsn, old.backup) {
            let records =
                chain as usize + usize::from(matches!(entry.backup, Backup::Format | Backup::Image));
            let trail = written.node.trail(if entry.floor.is_some() && records > 1 { records } else { 0 });
            result = self
                .append_locked(&mut state, &[Record::Index { page, entry, trail }], Claim::Reserved)
                .map(drop);
        } else if !overtaken {
            state.analysis.caught_up(page, &entry);
        }
        if let Some(slot) = written.slot.filter(|_| overtaken || result.is_err()) {
            state.zone(page).release_slot(slot);
        }
        result
    }

    pub(crate) fn claim_slot(&self, page: PageId) -> Option<u8> {
        self.state.lock().zone(page).claim_slot(self.layout, self.log.durable())
    }

    pub(crate) fn release_slot(&self, page: PageId, slot: u8) {
        self.state.lock().zone(page).release_slot(slot);
    }

    pub(crate) fn free_slots(&self, zone: u32) -> usize {
        self.state
            .lock()
            .zones
            .get_mut(&zone)
            .map_or(0, |zone| zone.free_slots(self.layout, self.log.durable()))
    }

    /// Lets the log stand in for a changed page that leaves the cache unwritten.
    pub(crate) fn fall_behind(&self, page: PageId, first: Lsn, last: Lsn) {
        let mut state = self.state.lock();
        let behind = state.analysis.behind.entry(page).or_insert(Behind { first, last, blocks: Vec::new() });
        (behind.first, behind.last) = (behind.first.min(first), last);
    }

    pub(crate) fn behind(&self) -> Vec<PageId> {
        self.state.lock().analysis.behind.keys().copied().filter(|page| self.is_place(*page)).collect()
    }

    pub(crate) fn is_behind(&self, page: PageId) -> bool {
        self.state.lock().analysis.behind.contains_key(&page)
    }

    /// Whether there is redo to finish, or a bad copy of an index page to replace.
    pub(crate) fn awaits_checkpoint(&self) -> bool {
        let state = self.state.lock();
        !state.bad_copies.is_empty() || state.analysis.behind.keys().any(|page| self.is_place(*page))
    }

    /// Where the last finished checkpoint began.
    pub(crate) fn checkpoint(&self) -> Lsn {
        self.state.lock().checkpoint
    }

    /// Allocated pages, and the zones that hold them.
    pub(crate) fn usage(&self) -> (u64, u32) {
        let state = self.state.lock();
        (state.pages, state.used_zones)
    }

    /// The first free page that `usable` accepts, in loaded zones that hold pages and that suit, then in `open`.
    pub(crate) fn free_page(
        &self,
        open: Option<u32>,
        suits: impl Fn(u32) -> bool,
        usable: impl Fn(PageId) -> bool,
    ) -> Option<PageId> {
        let state = self.state.lock();
        state.roomy.iter().copied().chain(open).filter(|zone| suits(*zone)).find_map(|number| {
            let zone = &state.zones[&number];
            // A zone that has only been filled has its first free page at its count.
            let places = (zone.pages..self.layout.pages_per_zone()).chain(0..zone.pages);
            let free = places.filter(|place| zone.entry(*place).backup == Backup::Free);
            free.map(|place| PageId::new(number, place)).find(|page| usable(*page))
        })
    }

    /// The first loaded zone without pages that `usable` accepts. With `cold`, only one that a checkpoint
    /// has seen empty: no write is on its way there, and no crash brings a page back.
    pub(crate) fn empty_zone(&self, cold: bool, usable: impl Fn(u32) -> bool) -> Option<u32> {
        let state = self.state.lock();
        let settled = |zone: u32| !cold || state.zones[&zone].last_freed < state.checkpoint;
        state.empty.range(..self.volume.zones()).copied().find(|zone| settled(*zone) && usable(*zone))
    }

    pub(crate) fn has_lost_pages(&self) -> Result<bool> {
        let mut from = 0;
        while let Some(zone) = self.next_used(from)? {
            if self.entries(zone)?.iter().any(|(_, entry)| entry.backup == Backup::Lost) {
                return Ok(true);
            }
            from = zone + 1;
        }
        Ok(false)
    }

    /// The zone after the last that holds a page. With `cold`, also after those emptied since the last checkpoint.
    pub(crate) fn first_unused(&self, cold: bool) -> Result<u32> {
        let mut from = 0;
        while let Some(zone) = self.next_used(from)? {
            from = zone + 1;
        }
        let state = self.state.lock();
        let mut warm = state
            .zones
            .range(from..)
            .filter(|(_, zone)| zone.pages > 0 || (cold && zone.last_freed >= state.checkpoint));
        Ok(warm.next_back().map_or(from, |(zone, _)| zone + 1))
    }
}
