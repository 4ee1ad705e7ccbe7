//! Allocation: pages for the trees, and whole zones for the log and for spares.
//!
//! The space map is the recovery index: a page is allocated while it has an entry. Invariants:
//! - A page's zone always has a slot for its backup.
//! - Pages never take the zones that the log needs to reach its target size.
//! - Ordinary allocation leaves some pages for deletes.
//! - In a file that grows, the first zone of pages is kept for roots. They never move, and would keep it from
//!   shrinking.
//! - The lock is never held across a write of a page, since a failed write may come here for spares.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use mendb_blockdev::SpareSource;

use parking_lot::Mutex;

use crate::ids::PageId;
use crate::layout::{FAN_OUT, is_index_zone};
use crate::page::Backup;
use crate::recovery::{Index, Sought};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    Ordinary,
    /// May use the pages that are held back.
    Urgent,
    /// For the root of a new table.
    Root,
}

const ROOT_ZONE: u32 = 1;

pub(crate) struct Space {
    index: Arc<Index>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Handed out, and not yet formatted.
    reserved: BTreeSet<PageId>,
    /// Zones of the log and of spares.
    foreign: BTreeSet<u32>,
    /// Zones that the log has yet to take.
    log_debt: u32,
    /// An empty zone that pages may start to fill.
    open: Option<u32>,
    /// The index has been searched up to here for zones with room, and for empty ones.
    searched: [u32; 2],
    /// While the file is about to shrink: no zone from here on is handed out, unless there is no other.
    ceiling: Option<u32>,
}

/// Free zones, as the block layer gets them.
pub(crate) struct Spares(pub Weak<Space>);

impl SpareSource for Spares {
    fn take_zone(&self, fits: &dyn Fn(u32) -> bool) -> Option<u32> {
        self.0.upgrade()?.take_zone(fits).ok()
    }

    fn is_mirrored(&self, zone: u32) -> bool {
        is_index_zone(zone) || self.0.upgrade().is_some_and(|space| space.is_foreign(zone))
    }
}

/// A free page, kept from others until this is dropped.
pub(crate) struct Reservation<'a> {
    space: &'a Space,
    pub page: PageId,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.space.state.lock().reserved.remove(&self.page);
    }
}

impl State {
    fn offers(&self, zone: u32) -> bool {
        !self.foreign.contains(&zone) && self.ceiling.is_none_or(|ceiling| zone < ceiling)
    }

    fn is_untouched(&self, zone: u32) -> bool {
        let pages = PageId::new(zone, 0)..PageId::new(zone + 1, 0);
        self.offers(zone) && self.open != Some(zone) && self.reserved.range(pages).next().is_none()
    }
}

impl Space {
    pub(crate) fn new(index: Arc<Index>, foreign: impl IntoIterator<Item = u32>) -> Space {
        Space { index, state: State { foreign: foreign.into_iter().collect(), ..State::default() }.into() }
    }

    pub(crate) fn set_log_debt(&self, zones: u32) {
        self.state.lock().log_debt = zones;
    }

    pub(crate) fn is_foreign(&self, zone: u32) -> bool {
        self.state.lock().foreign.contains(&zone)
    }

    /// Zones that pages may use.
    fn page_zones(&self, state: &State) -> u32 {
        let zones = self.index.volume.zones();
        zones.saturating_sub(zones.div_ceil(FAN_OUT) + state.foreign.len() as u32 + state.log_debt)
    }

    fn available(&self, state: &State, need: Need) -> u64 {
        let capacity = u64::from(self.page_zones(state)) * self.index.layout.pages_per_zone() as u64;
        let held_back = if need != Need::Urgent { (capacity / 64).clamp(8, 4096) } else { 0 };
        capacity.saturating_sub(self.index.usage().0 + state.reserved.len() as u64 + held_back)
    }

    /// Pages that ordinary writes can still get without the store growing.
    pub(crate) fn free_pages(&self) -> u64 {
        self.available(&self.state.lock(), Need::Ordinary)
    }

    fn find(&self, state: &State, need: Need) -> Option<PageId> {
        let suits = |zone| state.offers(zone) && (need != Need::Ordinary || !self.keeps_for_roots(zone));
        (self.available(state, need) > 0)
            .then(|| self.index.free_page(state.open, suits, |page| !state.reserved.contains(&page)))?
    }

    fn keeps_for_roots(&self, zone: u32) -> bool {
        zone == ROOT_ZONE && self.index.volume.grows()
    }

    /// The first place after `page` that an ordinary page may have.
    pub(crate) fn place_after(&self, page: PageId) -> Option<PageId> {
        let (state, next) = (self.state.lock(), PageId(page.0 + 1));
        let later = (next.zone() + 1..self.index.volume.zones()).map(|zone| PageId::new(zone, 0));
        [next].into_iter().chain(later).find(|page| {
            self.index.is_place(*page) && state.offers(page.zone()) && !self.keeps_for_roots(page.zone())
        })
    }

    /// Reserves that very page, if it is free.
    pub(crate) fn reserve_at(&self, page: PageId) -> Result<Option<Reservation<'_>>> {
        let in_use = !self.index.entries(page.zone())?.is_empty();
        let mut state = self.state.lock();
        let free = state.offers(page.zone())
            && (in_use || self.index.usage().1 < self.page_zones(&state))
            && self.index.entry(page)?.backup == Backup::Free
            && state.reserved.insert(page);
        state.open = state.open.filter(|open| !free || *open != page.zone());
        Ok(free.then(|| Reservation { space: self, page }))
    }

    pub(crate) fn ceiling(&self) -> u32 {
        self.state.lock().ceiling.unwrap_or(u32::MAX)
    }

    pub(crate) fn set_ceiling(&self, ceiling: Option<u32>) {
        let mut state = self.state.lock();
        (state.ceiling, state.open) = (ceiling, None);
    }

    /// Cuts the file off at the ceiling, if that still stands and nothing lies beyond it.
    pub(crate) fn shrink(&self) -> Result<()> {
        let mut state = self.state.lock();
        let in_use = self.index.first_unused(true)?;
        let taken = state.foreign.last().copied().max(state.reserved.last().map(|page| page.zone()));
        let Some(ceiling) = state.ceiling.filter(|ceiling| in_use <= *ceiling && taken < Some(*ceiling))
        else {
            return Ok(());
        };
        // The lock stays, so that no one lifts the ceiling. Labels have no spares, so this write never comes back here.
        self.index.log.guard(self.index.volume.shrink_to(ceiling))?;
        (state.ceiling, state.searched) = (None, [0; 2]);
        Ok(())
    }

    /// Does no I/O. After `None`, call [`prepare`](Self::prepare) without any latch.
    pub(crate) fn try_reserve(&self, need: Need) -> Option<Reservation<'_>> {
        let mut state = self.state.lock();
        let page = self.find(&state, need)?;
        state.reserved.insert(page);
        state.open = state.open.filter(|open| *open != page.zone());
        Some(Reservation { space: self, page })
    }

    /// Loads index pages, or grows the file, until a page is at hand.
    pub(crate) fn prepare(&self, need: Need) -> Result<()> {
        loop {
            let zones = self.index.volume.zones();
            let state = self.state.lock();
            if self.find(&state, need).is_some() {
                return Ok(());
            }
            let available = self.available(&state, need) > 0;
            drop(state);
            if available && (self.search(Sought::Roomy)? || self.open_zone()?) {
                continue;
            }
            // Pages freed before a crash count only once their index pages are loaded.
            let before = self.index.usage();
            self.index.load_analysed()?;
            if self.index.usage() == before {
                self.grow(zones)?;
            }
        }
    }

    fn open_zone(&self) -> Result<bool> {
        loop {
            let mut state = self.state.lock();
            if self.index.usage().1 >= self.page_zones(&state) {
                return Ok(false);
            }
            if let Some(zone) = self.index.empty_zone(false, |zone| state.is_untouched(zone)) {
                state.open = Some(zone);
                return Ok(true);
            }
            drop(state);
            if !self.search(Sought::Empty)? {
                return Ok(false);
            }
        }
    }

    /// Loads one more zone of that kind. False if there is none.
    fn search(&self, sought: Sought) -> Result<bool> {
        let which = usize::from(matches!(sought, Sought::Empty));
        let (from, zones) = (self.state.lock().searched[which], self.index.volume.zones());
        let found = self.index.load_next(from, sought)?;
        let searched = &mut self.state.lock().searched[which];
        *searched = (*searched).max(found.map_or(zones, |zone| zone + 1));
        Ok(found.is_some())
    }

    /// Grows the file, unless someone else has since it had `seen` zones.
    fn grow(&self, seen: u32) -> Result<()> {
        let Index { volume, log, .. } = &*self.index;
        if self.state.lock().ceiling.take().is_some() || volume.zones() != seen {
            return Ok(());
        }
        log.writable()?;
        if volume.grows() { log.guard(volume.grow()) } else { Err(Error::Full) }
    }

    /// Takes a whole zone that `fits` accepts. The caller puts it in the label before any use.
    pub(crate) fn take_zone(&self, fits: &dyn Fn(u32) -> bool) -> Result<u32> {
        let (mut unfit, mut grown) = (BTreeSet::new(), 0);
        loop {
            let zones = self.index.volume.zones();
            let mut state = self.state.lock();
            if let Some(zone) =
                self.index.empty_zone(true, |zone| state.is_untouched(zone) && !unfit.contains(&zone))
            {
                state.foreign.insert(zone);
                drop(state);
                if fits(zone) {
                    return Ok(zone);
                }
                self.give_back(&[zone]);
                unfit.insert(zone);
                continue;
            }
            drop(state);
            if !self.search(Sought::Empty)? {
                // If two new bands hold no zone that fits, a third will not.
                if grown == 2 {
                    return Err(Error::Full);
                }
                self.grow(zones)?;
                grown += 1;
            }
        }
    }

    /// For zones that the label no longer names.
    pub(crate) fn give_back(&self, zones: &[u32]) {
        let mut state = self.state.lock();
        for zone in zones {
            state.foreign.remove(zone);
        }
    }
}
