//! The free zones, and the holes that a growing file makes of them.
//!
//! Invariants:
//! - A zone that is handed out has its space in the file system, so writing it cannot fail for want of that.
//! - The zones of one request are spread: no window holds more of their halves than they have parities. That is judged
//!   by offsets in the file, and in a file with holes by places on the device too, since a file system may put a
//!   refilled hole next to any other block.
//! - The lock is never held across a write of a page, since a failed write may come here for spares.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use mendb_blockdev::{Volume, ZONE_BLOCKS};

use crate::lock::{Mutex, rank};
use crate::log::Log;
use crate::stripe::parities_of;
use crate::{Error, Result};

/// Bands that one request may add to the file. The widest stripe needs five of the smallest.
const MAX_GROWTH: u32 = 8;
/// Holes that are refilled in one go, once refilling them one by one has put them too close together. The file
/// system lays these out in file order, which leaves them as far apart as the widest stripe needs.
const REFILL_STEP: usize = 100;

/// What is known of the distances on the device beneath a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Placement {
    #[default]
    Spread,
    /// The file system does not say where its blocks lie.
    Unknown,
    /// It had no room that was far enough apart.
    Crowded,
}

#[derive(Default)]
struct ZoneSet(Vec<u64>);

impl ZoneSet {
    fn word(&self, zone: u32) -> u64 {
        self.0.get(zone as usize / 64).copied().unwrap_or(0)
    }

    fn contains(&self, zone: u32) -> bool {
        self.word(zone) >> (zone % 64) & 1 == 1
    }

    fn set(&mut self, zone: u32, member: bool) {
        let word = zone as usize / 64;
        self.0.resize(self.0.len().max(word + 1), 0);
        self.0[word] = self.0[word] & !(1 << (zone % 64)) | u64::from(member) << (zone % 64);
    }

    /// The zones from `from` up to `end` that are not in the set.
    fn others(&self, from: u32, end: u32) -> impl Iterator<Item = u32> {
        let words = (from / 64..end.div_ceil(64)).filter(|word| self.word(word * 64) != u64::MAX);
        let zones = words.flat_map(|word| word * 64..word * 64 + 64);
        zones.filter(move |zone| (from..end).contains(zone) && !self.contains(*zone))
    }

    fn last(&self) -> Option<u32> {
        let word = self.0.iter().rposition(|word| *word != 0)?;
        Some(word as u32 * 64 + self.0[word].ilog2())
    }
}

pub(crate) struct Zones {
    volume: Arc<Volume>,
    log: Arc<Log>,
    state: Mutex<rank::Zones, State>,
    /// These can be read while a request waits for the file system.
    taken_count: AtomicU32,
    allocated_count: AtomicU32,
    placement: Mutex<rank::Innermost, Placement>,
}

#[derive(Default)]
struct State {
    taken: ZoneSet,
    /// Free zones that are known to be holes.
    punched: ZoneSet,
    /// Free zones of a growing file that are known not to be.
    allocated: ZoneSet,
}

/// The outcome of one pass over the free zones.
#[derive(Default)]
struct Pick {
    zones: Vec<u32>,
    /// Whether a zone was passed over for its place on the device.
    was_crowded: bool,
}

impl Zones {
    pub(crate) fn new(volume: Arc<Volume>, log: Arc<Log>) -> Zones {
        Zones {
            volume,
            log,
            state: Mutex::default(),
            taken_count: 0.into(),
            allocated_count: 0.into(),
            placement: Mutex::default(),
        }
    }

    /// Takes every zone for free but the log's, the spares, zone 0 and `in_use`.
    pub(crate) fn reset(&self, in_use: impl IntoIterator<Item = u32>) {
        let mut taken = ZoneSet::default();
        let ours =
            self.log.segments().zones().iter().copied().chain(self.volume.spare_zones()).collect::<Vec<_>>();
        ours.into_iter().chain([0]).chain(in_use).for_each(|zone| taken.set(zone, true));
        self.taken_count.store(taken.0.iter().map(|word| word.count_ones()).sum(), Relaxed);
        self.state.lock().taken = taken;
    }

    pub(crate) fn free_count(&self) -> u32 {
        self.volume.zones().saturating_sub(self.taken_count.load(Relaxed))
    }

    pub(crate) fn placement(&self) -> Placement {
        *self.placement.lock()
    }

    pub(crate) fn lowest_free(&self) -> Option<u32> {
        self.state.lock().taken.others(0, self.volume.zones()).next()
    }

    /// The last of the lowest `count` free zones that are spread by their offsets, if there are so many.
    pub(super) fn last_of_lowest(&self, count: usize) -> Option<u32> {
        let mut zones = Vec::new();
        for zone in self.state.lock().taken.others(0, self.volume.zones()) {
            zones.push(zone);
            if !self.volume.is_spread(&zones, parities_of(count)) {
                zones.pop();
            } else if zones.len() == count {
                return Some(zone);
            }
        }
        None
    }

    /// One zone that `fits` accepts, for something that is mirrored.
    pub(crate) fn take_one(&self, fits: &dyn Fn(u32) -> bool) -> Result<u32> {
        Ok(self.take(1, fits)?[0])
    }

    /// The lowest zones that are spread, ascending: `wanted` of them, or as many as there are. A file grows for them.
    pub(crate) fn take(&self, wanted: usize, fits: &dyn Fn(u32) -> bool) -> Result<Vec<u32>> {
        let state = &mut *self.state.lock();
        let mut pick = self.pick(state, wanted, fits)?;
        for _ in 0..MAX_GROWTH {
            if pick.zones.len() == wanted || !self.grow(state)? {
                break;
            }
            pick = self.pick(state, wanted, fits)?;
        }
        if pick.zones.len() < wanted && pick.was_crowded {
            tracing::warn!("the file system has no room that is far enough apart on its device");
            *self.placement.lock() = Placement::Crowded;
            pick = self.pick(state, wanted, fits)?;
        }
        let zones = pick.zones;
        if zones.is_empty() || !self.volume.is_spread(&zones, parities_of(zones.len())) {
            return Err(Error::Full);
        }
        for zone in &zones {
            assert!(!state.taken.contains(*zone), "a zone has one use at a time");
            state.taken.set(*zone, true);
            self.forget_allocated(state, *zone);
        }
        self.taken_count.fetch_add(zones.len() as u32, Relaxed);
        Ok(zones)
    }

    fn pick(&self, state: &mut State, wanted: usize, fits: &dyn Fn(u32) -> bool) -> Result<Pick> {
        let State { taken, punched, .. } = state;
        let (tolerance, end) = (parities_of(wanted), self.volume.zones());
        let mut pick = Pick::default();
        let mut refilled_below = 0;
        for zone in taken.others(0, end).filter(|zone| fits(*zone)) {
            pick.zones.push(zone);
            if !self.volume.is_spread(&pick.zones, tolerance) || !self.refill(&[zone], punched)? {
                pick.zones.pop();
            } else if !self.is_spread_on_device(&pick.zones, tolerance)
                || !self.volume.is_spread(&pick.zones, tolerance)
            {
                pick.zones.pop();
                pick.was_crowded = true;
                if zone >= refilled_below {
                    let step: Vec<u32> = taken.others(zone, end).take(REFILL_STEP).collect();
                    self.refill(&step, punched)?;
                    refilled_below = step.last().map_or(end, |last| last + 1);
                }
            } else if pick.zones.len() == wanted {
                break;
            }
        }
        Ok(pick)
    }

    /// False if the file system is full.
    fn refill(&self, zones: &[u32], punched: &mut ZoneSet) -> Result<bool> {
        if !self.volume.grows() {
            return Ok(true);
        }
        zones.iter().for_each(|zone| punched.set(*zone, false));
        match self.log.guard(self.volume.allocate(zones)) {
            Err(Error::Full) => Ok(false),
            allocated => allocated.map(|()| true),
        }
    }

    /// A store of a fixed size was allocated in one call, and has no holes.
    fn is_spread_on_device(&self, zones: &[u32], tolerance: usize) -> bool {
        if !self.volume.grows() || self.placement() == Placement::Crowded {
            return true;
        }
        self.volume.is_spread_on_device(zones, tolerance).unwrap_or_else(|| {
            *self.placement.lock() = Placement::Unknown;
            true
        })
    }

    /// False if the store has a fixed size, or the file system is full.
    fn grow(&self, state: &mut State) -> Result<bool> {
        self.log.writable()?;
        let before = self.volume.zones();
        match self.log.guard(self.volume.grow()) {
            Err(Error::Full) => return Ok(false),
            grown => grown?,
        }
        (before..self.volume.zones()).for_each(|zone| state.allocated.set(zone, true));
        self.allocated_count.fetch_add(self.volume.zones() - before, Relaxed);
        Ok(true)
    }

    fn forget_allocated(&self, state: &mut State, zone: u32) {
        if state.allocated.contains(zone) {
            state.allocated.set(zone, false);
            self.allocated_count.fetch_sub(1, Relaxed);
        }
    }

    /// Free zones that can be had even if the file system fills up.
    pub(crate) fn allocated_count(&self) -> u32 {
        self.allocated_count.load(Relaxed)
    }

    /// For zones that nothing durable names any more.
    pub(crate) fn give_back(&self, zones: &[u32]) {
        let mut state = self.state.lock();
        for zone in zones {
            assert!(state.taken.contains(*zone), "only a zone in use is given back");
            state.taken.set(*zone, false);
            state.allocated.set(*zone, self.volume.grows());
        }
        if self.volume.grows() {
            self.allocated_count.fetch_add(zones.len() as u32, Relaxed);
        }
        self.taken_count.fetch_sub(zones.len() as u32, Relaxed);
    }

    /// Gives the free zones of a growing file back to its file system. False if it had them all already.
    pub(crate) fn punch_free(&self) -> Result<bool> {
        if !self.volume.grows() {
            return Ok(false);
        }
        let mut from = 0;
        loop {
            // The lock is let go after each zone, since a writer may be waiting for one.
            let state = &mut *self.state.lock();
            let Some(zone) =
                state.taken.others(from, self.volume.zones()).find(|zone| !state.punched.contains(*zone))
            else {
                return Ok(from > 0);
            };
            self.log.guard(self.volume.punch(zone, 0..ZONE_BLOCKS))?;
            state.punched.set(zone, true);
            self.forget_allocated(state, zone);
            from = zone + 1;
        }
    }

    /// Cuts a growing file off behind the last zone in use.
    pub(crate) fn shrink(&self) -> Result<()> {
        let mut state = self.state.lock();
        // Labels have no spares, so this write never comes back here.
        self.log.guard(self.volume.shrink_to(state.taken.last().map_or(0, |last| last + 1)))?;
        state.punched = ZoneSet::default();
        state.allocated = ZoneSet::default();
        self.allocated_count.store(0, Relaxed);
        Ok(())
    }
}
