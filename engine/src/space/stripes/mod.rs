//! The stripes that take new images, and how much room they have.
//!
//! ```text
//! free zones → formed (ready, or in reserve) → open → closed → cleaned → free zones
//! ```
//!
//! A formed stripe exists only here. It enters the stripe table with the record of its first images.
//!
//! Invariants:
//! - The reserve can hold the live images of any one stripe, and only the cleaner draws on it. Since a cleaning
//!   counts wholly or not at all, the cleaner can always go on, also in a full store and after any crash.
//! - An open stripe has one writer at a time, so its groups are recorded in order and without gaps.
//! - Stripes never take the zones that the log needs to reach its target size.

mod forming;
mod open;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub(crate) use self::forming::Spares;
use super::Zones;
use super::width::{least_capacity, target_zones_beside};
use crate::lock::{Mutex, rank};
use crate::recovery::Index;
use crate::stripe::{Extents, Stripe, StripeId, capacity_of};

/// With fewer stripes than this, a second open one would waste more than it saves.
const MIN_STRIPES_FOR_TWO_STREAMS: u64 = 8;

/// Whose images a write has. Those that have outlived a stripe tend to stay, so they are kept apart from fresh ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stream {
    WriteBack,
    Cleaner,
    /// The cleaner, when it should leave no more than one stripe part-filled.
    FinalCleaner,
}

pub(crate) struct Stripes {
    pub(super) index: Arc<Index>,
    pub zones: Arc<Zones>,
    /// For tests that need wide stripes in a small store.
    fixed_width: Option<usize>,
    /// Zones that the log has yet to take.
    log_debt: AtomicU32,
    forming: Mutex<rank::Forming, ()>,
    state: Mutex<rank::Stripes, State>,
}

#[derive(Default)]
struct State {
    reserve: Vec<Extents>,
    /// The capacity of the reserve's stripes that the cleaning under way has opened. Its victim will replace them.
    lent: u64,
    ready: VecDeque<Extents>,
    open: Vec<(Stream, Stripe)>,
    /// Open stripes that a writer has, as they were when it took them.
    checked_out: BTreeMap<StripeId, (Stream, Stripe)>,
    /// The open stripe of a clean close, while the label marks it as one that may be continued.
    parked: Option<Stripe>,
    /// Stripes that would not survive a window, and must be cleaned at once.
    unsound: BTreeSet<StripeId>,
    /// Stripes opened since the store was.
    opened: u32,
    /// Bytes of images that the store will soon have, as writers last guessed.
    expected: u64,
    /// The zones that were asked for when a stripe was last formed, and those that it got; none if that failed.
    last_wanted: usize,
    last_formed: Option<usize>,
}

fn capacity<'a>(stripes: impl IntoIterator<Item = &'a Extents>) -> u64 {
    stripes.into_iter().map(Extents::capacity).sum()
}

impl State {
    /// The stripes that are open, whether or not a writer has them just now.
    fn all_open(&self) -> impl Iterator<Item = &(Stream, Stripe)> {
        self.open.iter().chain(self.checked_out.values())
    }

    /// Those that no record names yet.
    fn unlogged(&self) -> impl Iterator<Item = &Extents> {
        self.checked_out.values().filter(|(_, stripe)| stripe.groups == 0).map(|(_, stripe)| &stripe.extents)
    }

    fn is_writable(&self, id: StripeId) -> bool {
        self.checked_out.contains_key(&id)
            || self.open.iter().map(|(_, stripe)| stripe).chain(&self.parked).any(|stripe| stripe.id == id)
    }

    fn take_open(&mut self, suits: impl Fn(Stream) -> bool) -> Option<Stripe> {
        let at = self.open.iter().position(|(stream, _)| suits(*stream))?;
        Some(self.open.remove(at).1)
    }
}

impl Stripes {
    pub(crate) fn new(index: Arc<Index>, zones: Arc<Zones>, fixed_width: Option<usize>) -> Stripes {
        let state = State { last_formed: Some(1), ..State::default() };
        Stripes {
            index,
            zones,
            fixed_width,
            log_debt: 0.into(),
            forming: Mutex::default(),
            state: state.into(),
        }
    }

    pub(crate) fn set_log_debt(&self, zones: u32) {
        self.log_debt.store(zones, Relaxed);
    }

    fn target(&self, state: &State) -> usize {
        let usage = self.index.usage();
        let bytes = usage.live.max(state.expected);
        let redundancy = self.index.layout.redundancy;
        match self.fixed_width {
            Some(zones) if redundancy == crate::Redundancy::Parity => zones,
            _ => target_zones_beside(&self.index.volume, redundancy, bytes, usage.widest().unwrap_or(1)),
        }
    }

    /// The zones of the widest stripe that the cleaner may have to move.
    fn widest(&self, state: &State) -> usize {
        let formed = state.ready.iter().chain(state.unlogged()).map(|extents| extents.zones().len());
        formed.chain(self.index.usage().widest()).max().unwrap_or(1)
    }

    /// Whether write-back and the cleaner use each other's open stripes.
    fn is_sharing(&self, state: &State) -> bool {
        state.last_formed.is_none() || self.index.usage().stripes() < MIN_STRIPES_FOR_TWO_STREAMS
    }

    /// What the reserve lacks.
    fn deficit(&self, state: &State) -> u64 {
        capacity_of(self.widest(state)).saturating_sub(capacity(&state.reserve) + state.lent)
    }

    /// Bytes of images that write-back can place without forming a stripe.
    pub(crate) fn room(&self) -> u64 {
        self.room_in(&self.state.lock())
    }

    fn room_in(&self, state: &State) -> u64 {
        if self.deficit(state) > 0 {
            return 0;
        }
        let is_sharing = self.is_sharing(state);
        let usable = state.all_open().filter(|(stream, _)| *stream == Stream::WriteBack || is_sharing);
        capacity(&state.ready) + usable.map(|(_, stripe)| stripe.room()).sum::<u64>()
    }

    /// The part of that which no other writer has just now.
    pub(crate) fn room_at_hand(&self) -> u64 {
        let state = self.state.lock();
        self.room_in(&state).saturating_sub(state.checked_out.values().map(|(_, stripe)| stripe.room()).sum())
    }

    /// Bytes of images that the cleaner can place without forming a stripe.
    pub(crate) fn room_for_cleaning(&self) -> u64 {
        let state = self.state.lock();
        let open: u64 = state.open.iter().map(|(_, stripe)| stripe.room()).sum();
        capacity(&state.reserve) + capacity(&state.ready) + open
    }

    /// The unwritten part of the stripes in the table.
    pub(crate) fn unwritten(&self) -> u64 {
        let state = self.state.lock();
        let logged = state.all_open().map(|(_, stripe)| stripe).filter(|stripe| stripe.groups > 0);
        logged.chain(&state.parked).map(Stripe::room).sum()
    }

    /// The capacity of the stripes that are formed for write-back, and are not in the table yet.
    pub(crate) fn ready(&self) -> u64 {
        let state = self.state.lock();
        capacity(state.ready.iter().chain(state.unlogged())).saturating_sub(state.lent)
    }

    /// The capacity of a stripe that is formed now.
    pub(crate) fn stripe_capacity(&self) -> u64 {
        capacity_of(self.target(&self.state.lock()))
    }

    /// The least that a growing file's free zones hold, without its holes.
    pub(crate) fn room_in_allocated_zones(&self) -> u64 {
        least_capacity(self.zones.allocated_count(), self.target(&self.state.lock()))
    }

    /// Bytes of images that a zone holds in a stripe that is formed now.
    pub(crate) fn yield_of_a_zone(&self) -> u64 {
        let state = self.state.lock();
        let could_not_be_wider = state.last_formed.filter(|formed| *formed < state.last_wanted);
        let zones = could_not_be_wider.unwrap_or_else(|| self.target(&state));
        capacity_of(zones) / zones as u64
    }

    /// Bytes of images that all stripes can hold, less the reserve, if each free zone holds `per_zone`.
    pub(crate) fn total_capacity(&self, per_zone: u64) -> u64 {
        let state = self.state.lock();
        let formed = capacity(state.ready.iter().chain(&state.reserve).chain(state.unlogged()));
        let free = u64::from(self.zones.free_count().saturating_sub(self.kept_free())) * per_zone;
        // After a restart, stripes that were formed of zones owed to the log are not formed again.
        let owed = self.kept_free().saturating_sub(self.zones.free_count()).min(self.log_debt.load(Relaxed));
        let held_back = capacity_of(self.widest(&state)) + u64::from(owed) * capacity_of(1);
        (self.index.usage().capacity() + formed + free).saturating_sub(held_back)
    }

    /// Whether `growth` more live bytes would leave the cleaner too little slack to make headway.
    pub(crate) fn is_overfull_with(&self, growth: u64) -> bool {
        const MAX_PERCENT: u64 = 94;
        let can_grow = self.index.volume.grows() && !self.is_exhausted();
        if can_grow || self.index.usage().old_zones > 0 {
            return false;
        }
        let capacity = if self.index.volume.grows() {
            self.total_capacity(0)
        } else {
            let last_resort = u64::from(self.log_debt.load(Relaxed)) * capacity_of(1);
            self.total_capacity(self.yield_of_a_zone()) + last_resort
        };
        self.index.usage().live + growth > capacity / 100 * MAX_PERCENT
    }

    /// Whether the last try to form a stripe found no zone.
    pub(crate) fn is_exhausted(&self) -> bool {
        self.state.lock().last_formed.is_none()
    }

    /// In a store of a fixed size: the log's debt, and one zone for the index or for spares.
    fn kept_free(&self) -> u32 {
        if self.index.volume.grows() { 0 } else { self.log_debt.load(Relaxed) + 1 }
    }
}
