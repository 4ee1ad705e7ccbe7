//! Loading index pages, and searching the index without loading all of it.
//!
//! One bad copy is mended by the next checkpoint. With both bad, the pages beneath lose their protection
//! and count as allocated, until they are read or a scrub finds that nothing points to them.

use std::time::{Duration, Instant};

use mendb_blockdev::{Address, AlignedBuf, BLOCK, PageRead, Side};
use parking_lot::MutexGuard;
use zerocopy::FromBytes;

use super::directory::{Place, Summary, Totals};
use super::index::{Index, State};
use super::repairs::Mended;
use super::zone::Zone;
use crate::Result;
use crate::event::{Cause, Structure, diagnose};
use crate::ids::{Lsn, PageId};
use crate::layout::{FAN_OUT, holds_pages, is_index_zone};
use crate::page::{Backup, Entry, PackedEntry};

/// What a search of the index looks for.
#[derive(Clone, Copy)]
pub(crate) enum Sought {
    /// Zones that hold pages.
    Used,
    /// Zones with pages and room for more.
    Roomy,
    Empty,
    /// Zones with a page whose chain reaches below this.
    Below(Lsn),
}

/// The copies of one index page that were read.
pub(crate) struct Copies {
    body: Option<Vec<u8>>,
    pub bad: Vec<(Address, Cause)>,
}

impl Copies {
    pub(crate) fn mendable(&self) -> bool {
        self.body.is_some()
    }
}

impl State {
    /// The page above `place` must be loaded.
    pub(super) fn summary(&self, place: Place) -> Summary {
        match place.parent() {
            Some(parent) => self.directories[&parent][place.in_parent()],
            None => self.top.get(place.number as usize).copied().unwrap_or_default(),
        }
    }

    fn has(&self, place: Place) -> bool {
        if place.level == 0 {
            self.zones.contains_key(&place.number)
        } else {
            self.directories.contains_key(&place)
        }
    }
}

impl Index {
    /// Locks the index with `place` loaded.
    pub(super) fn loaded(&self, place: Place) -> Result<MutexGuard<'_, State>> {
        let state = self.state.lock();
        if state.has(place) {
            return Ok(state);
        }
        drop(state);
        let (summary, started) = (self.summary(place)?, Instant::now());
        let copies = self.read(place, &summary, false)?;

        let mut state = self.state.lock();
        if state.has(place) {
            return Ok(state);
        }
        let lost = summary.is_unknown() || (!copies.bad.is_empty() && !copies.mendable());
        let totals = match place.level {
            0 => self.install_leaf(&mut state, place.number, copies.body.as_deref(), lost),
            _ => self.install_directory(&mut state, place, copies.body.as_deref(), lost),
        };
        state.adjust(summary.totals(), totals);
        drop(state);
        self.note_bad(place, &copies, started.elapsed());
        Ok(self.state.lock())
    }

    fn summary(&self, place: Place) -> Result<Summary> {
        Ok(match place.parent() {
            Some(parent) => self.loaded(parent)?.summary(place),
            None => self.state.lock().summary(place),
        })
    }

    fn read(&self, place: Place, summary: &Summary, both: bool) -> Result<Copies> {
        let mut copies = Copies { body: None, bad: Vec::new() };
        for at in Side::BOTH.into_iter().filter_map(|side| summary.address(place, side)) {
            let mut bytes = AlignedBuf::zeroed(BLOCK);
            let mut read = [PageRead::new(at, &mut bytes)];
            self.volume.read(&mut read);
            match diagnose(read[0].fault)?
                .map_or_else(|| summary.body(place, &bytes).ok_or(Cause::Stale), Err)
            {
                Ok(body) => copies.body = Some(body.to_vec()),
                Err(cause) => copies.bad.push((at, cause)),
            }
            if copies.body.is_some() && !both {
                break;
            }
        }
        Ok(copies)
    }

    fn note_bad(&self, place: Place, copies: &Copies, stall: Duration) {
        for &(at, cause) in &copies.bad {
            let mut state = self.state.lock();
            state.dirty.insert(place);
            if !state.bad_copies.insert(at) {
                continue;
            }
            drop(state);
            if copies.mendable() {
                self.repairs.report(Mended { stall, ..Mended::mirrored(Structure::Index, at, cause) });
            } else {
                tracing::warn!(
                    offset = self.volume.offset_of(at),
                    "both copies of an index page are damaged"
                );
                self.repairs.blame(at, BLOCK, cause);
            }
        }
    }

    fn install_leaf(&self, state: &mut State, number: u32, body: Option<&[u8]>, lost: bool) -> Totals {
        let (mut zone, count) = (Zone::default(), self.layout.pages_per_zone());
        if let Some((entries, _)) =
            body.and_then(|body| <[PackedEntry]>::ref_from_prefix_with_elems(body, count).ok())
        {
            entries
                .iter()
                .enumerate()
                .for_each(|(place, entry)| zone.set(self.layout, place, entry.unpack(), None));
        } else if lost && holds_pages(number) {
            (0..count).for_each(|place| {
                zone.set(self.layout, place, Entry::bare(Backup::Unknown, Lsn::NONE), None)
            });
        }
        let pages = PageId::new(number, 0)..PageId::new(number + 1, 0);
        for (page, entry) in state.analysis.entries.extract_if(pages, |_, _| true) {
            zone.set(self.layout, page.place(), entry.unpack(), None);
            zone.last_freed = state.checkpoint;
            state.dirty.insert(Place::leaf(number));
        }
        zone.mark_slots();
        let totals = zone.totals();
        state.classify(number, zone.pages, self.layout);
        state.zones.insert(number, zone);
        totals
    }

    fn install_directory(&self, state: &mut State, place: Place, body: Option<&[u8]>, lost: bool) -> Totals {
        let count = FAN_OUT as usize;
        let unknown = |i| {
            Summary::unknown(place.child(i).page_zones(self.volume.zones()), self.layout.pages_per_zone())
        };
        let children = match body.and_then(|body| <[Summary]>::ref_from_prefix_with_elems(body, count).ok()) {
            Some((children, _)) => children.to_vec(),
            None if lost => (0..count).map(unknown).collect(),
            None => vec![Summary::default(); count],
        };
        let totals = Totals::of(&children);
        state.directories.insert(place, children);
        totals
    }

    /// Loads the leaves that log analysis has entries for.
    pub(crate) fn load_analysed(&self) -> Result<()> {
        loop {
            let Some(page) = self.state.lock().analysis.entries.keys().next().copied() else { return Ok(()) };
            if self.is_place(page) {
                drop(self.loaded(Place::leaf(page.zone()))?);
            }
            self.state.lock().analysis.entries.remove(&page);
        }
    }

    /// Loads the first zone from `from` on that the last checkpoint knew as `sought`.
    pub(crate) fn load_next(&self, from: u32, sought: Sought) -> Result<Option<u32>> {
        let (zones, per_zone) = (self.volume.zones(), self.layout.pages_per_zone() as u64);
        let mut zone = from;
        'zones: while zone < zones {
            for level in (0..=Place::TOP_LEVEL).rev() {
                let place = Place::covering(zone, level);
                let totals = self.summary(place)?.totals();
                let promising = match sought {
                    Sought::Used => totals.pages > 0,
                    Sought::Roomy => totals.pages < u64::from(totals.zones) * per_zone,
                    Sought::Empty => totals.zones < place.page_zones(zones),
                    Sought::Below(lsn) => totals.floor.is_some_and(|floor| floor < lsn),
                };
                if !promising || (level == 0 && is_index_zone(zone)) {
                    zone = place.zones(zones).end;
                    continue 'zones;
                }
            }
            return self.loaded(Place::leaf(zone)).map(|_| Some(zone));
        }
        Ok(None)
    }

    /// The first zone from `from` on that holds a page.
    pub(crate) fn next_used(&self, mut from: u32) -> Result<Option<u32>> {
        self.load_analysed()?;
        loop {
            let saved = self.load_next(from, Sought::Used)?;
            let until = saved.map_or(u32::MAX, |zone| zone + 1);
            let found = self
                .state
                .lock()
                .zones
                .range(from..until)
                .find(|(_, zone)| zone.pages > 0)
                .map(|(at, _)| *at);
            if found.is_some() || saved.is_none() {
                return Ok(found);
            }
            from = until;
        }
    }

    /// The pages whose chains reach below `cut`.
    pub(crate) fn pages_below(&self, cut: Lsn) -> Result<Vec<PageId>> {
        self.load_analysed()?;
        let mut from = 0;
        while let Some(zone) = self.load_next(from, Sought::Below(cut))? {
            from = zone + 1;
        }
        let loaded: Vec<u32> = self.state.lock().zones.keys().copied().collect();
        let mut pages = Vec::new();
        for zone in loaded {
            let old = self
                .entries(zone)?
                .into_iter()
                .filter(|(_, entry)| entry.floor.is_some_and(|floor| floor < cut));
            pages.extend(old.map(|(page, _)| page));
        }
        Ok(pages)
    }

    /// Reads both copies of each index page in the index zone `zone`. With `mend`, bad ones are counted,
    /// and left for the next checkpoint to write. No checkpoint may run meanwhile.
    pub(crate) fn verify(&self, zone: u32, mend: bool) -> Result<Vec<Copies>> {
        let group = Place::covering(zone, 1);
        let region = group.parent().filter(|_| group.in_parent() == 0);
        let leaves = group.zones(self.volume.zones()).skip(1).map(Place::leaf);
        let mut found = Vec::new();
        for place in region.into_iter().chain([group]).chain(leaves) {
            let summary = self.summary(place)?;
            if summary.totals().pages == 0 && place.level > 0 {
                break;
            }
            let copies = self.read(place, &summary, true)?;
            if mend && !copies.bad.is_empty() {
                drop(self.loaded(place)?);
                self.note_bad(place, &copies, Duration::ZERO);
            }
            found.push(copies);
        }
        Ok(found)
    }
}
