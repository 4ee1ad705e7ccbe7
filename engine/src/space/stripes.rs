//! The stripes that take new images.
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

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use mendb_blockdev::SpareSource;

use super::Zones;
use super::width::{least_capacity, target_zones};
use crate::lock::{Mutex, rank};
use crate::page::TableSlot;
use crate::recovery::Index;
use crate::stripe::{Extents, Generation, Stripe, StripeId, capacity_of};
use crate::{Error, Result};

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
    /// Bytes that writers last asked room for.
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
        let bytes = self.index.usage().live.max(state.expected);
        let redundancy = self.index.layout.redundancy;
        match self.fixed_width {
            Some(zones) if redundancy == crate::Redundancy::Parity => zones,
            _ => target_zones(&self.index.volume, redundancy, bytes),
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

    /// The same for the cleaner.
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

    /// Forms stripes until the reserve is whole and write-back has room for `bytes`. False if the zones run out first.
    pub(crate) fn provide(&self, bytes: u64) -> Result<bool> {
        let _forming = self.forming.lock();
        let mut state = self.state.lock();
        state.expected = bytes;
        let target = self.target(&state);
        // The data has outgrown the stripes that were formed for it.
        let outgrown: Vec<Extents> =
            if target > state.last_wanted { state.ready.drain(..).collect() } else { Vec::new() };
        state.last_wanted = target;
        drop(state);
        self.dissolve(&outgrown);
        loop {
            self.fill_reserve();
            let state = self.state.lock();
            let is_for_reserve = self.deficit(&state) > 0;
            if !is_for_reserve && self.room_in(&state) >= bytes {
                return Ok(true);
            }
            drop(state);
            // Without its reserve the store could never free a zone again, so that comes before the log's growth.
            let kept_free = if is_for_reserve { 0 } else { self.kept_free() };
            let wanted = match self.index.volume.grows() {
                true => target,
                false => target.min(self.zones.free_count().saturating_sub(kept_free) as usize),
            };
            let formed = match wanted {
                0 => None,
                _ => self.form(wanted)?,
            };
            let mut state = self.state.lock();
            state.last_formed = formed.map(|extents| extents.zones().len());
            let Some(extents) = formed else { return Ok(false) };
            state.ready.push_back(extents);
        }
    }

    /// The last resort of pages that find no room: a stripe of zones that were kept for the log to grow into. The log
    /// needs those less than it needs the checkpoint that reclaims it. False if there are none.
    pub(crate) fn form_from_log_debt(&self) -> Result<bool> {
        let _forming = self.forming.lock();
        let owed = self.log_debt.load(Relaxed).min(self.zones.free_count().saturating_sub(1));
        let wanted = self.target(&self.state.lock()).min(owed as usize);
        if wanted == 0 || self.index.volume.grows() {
            return Ok(false);
        }
        let Some(extents) = self.form(wanted)? else { return Ok(false) };
        self.state.lock().ready.push_back(extents);
        self.fill_reserve();
        Ok(true)
    }

    fn form(&self, wanted: usize) -> Result<Option<Extents>> {
        let mut zones = match self.zones.take(wanted, &|_| true) {
            Err(Error::Full) => return Ok(None),
            zones => zones?,
        };
        // Two mirrors hold as much as a stripe of two zones, and are quicker to clean.
        if zones.len() == 2
            && wanted > 2
            && self.index.volume.is_spread(&zones[..1], 1)
            && !self.index.volume.grows()
        {
            self.zones.give_back(&zones.split_off(1));
        }
        Ok(Extents::new(&zones))
    }

    /// Moves ready stripes into the reserve until it is whole, and takes out what it no longer needs.
    fn fill_reserve(&self) {
        let mut state = self.state.lock();
        let needed = capacity_of(self.widest(&state)).saturating_sub(state.lent);
        while capacity(&state.reserve) < needed
            && let Some(extents) = state.ready.pop_back()
        {
            state.reserve.push(extents);
        }
        state.reserve.sort_by_key(|extents| std::cmp::Reverse(extents.capacity()));
        let mut surplus = Vec::new();
        while state.reserve.split_last().is_some_and(|(_, others)| capacity(others) >= needed) {
            surplus.extend(state.reserve.pop());
        }
        drop(state);
        self.dissolve(&surplus);
    }

    fn dissolve(&self, stripes: &[Extents]) {
        stripes.iter().for_each(|extents| self.zones.give_back(extents.zones()));
    }

    /// Makes free zones of the ready stripes that `bytes` of images do not need.
    pub(crate) fn release_beyond(&self, bytes: u64) {
        let mut state = self.state.lock();
        let mut surplus = Vec::new();
        while state.ready.back().is_some_and(|last| self.room_in(&state) >= bytes + last.capacity()) {
            surplus.extend(state.ready.pop_back());
        }
        drop(state);
        self.dissolve(&surplus);
    }

    /// Makes free zones of the reserve too. The next write forms it again, of the lowest zones.
    pub(crate) fn release_all(&self) {
        let _forming = self.forming.lock();
        let mut state = self.state.lock();
        let mut formed = std::mem::take(&mut state.reserve);
        formed.extend(state.ready.drain(..));
        drop(state);
        self.dissolve(&formed);
    }

    /// The last zone that a stripe of the target width would have if it were formed now, without the file growing.
    pub(crate) fn last_zone_of_next(&self) -> Option<u32> {
        let target = self.target(&self.state.lock());
        self.zones.last_of_lowest(target)
    }

    /// One zone for the index, if need be from a ready stripe.
    pub(crate) fn take_zone(&self) -> Result<u32> {
        self.take_fitting_zone(&|_| true)
    }

    fn take_fitting_zone(&self, fits: &dyn Fn(u32) -> bool) -> Result<u32> {
        loop {
            match self.zones.take_one(fits) {
                Err(Error::Full) => {}
                taken => return taken,
            }
            let mut state = self.state.lock();
            let at = state.ready.iter().rposition(|extents| extents.zones().iter().any(|zone| fits(*zone)));
            let extents = at.and_then(|at| state.ready.remove(at)).ok_or(Error::Full)?;
            drop(state);
            self.dissolve(&[extents]);
        }
    }

    /// Takes back the zones of a stripe whose freeing is durable.
    pub(crate) fn give_back(&self, slot: &TableSlot) {
        let mut state = self.state.lock();
        state.lent = 0;
        // Formed anew, its zones might end up in narrower stripes, and the cleaning would have gained nothing.
        let is_worth_keeping = |extents: &Extents| {
            let is_wide_enough = extents.zones().len() >= self.target(&state) || self.deficit(&state) > 0;
            is_wide_enough && extents.is_spread(&self.index.volume)
        };
        match slot.stripe().map(|stripe| stripe.extents).filter(is_worth_keeping) {
            Some(extents) => {
                state.ready.push_back(extents);
                drop(state);
            }
            None => {
                drop(state);
                self.zones.give_back(slot.zones());
            }
        }
        self.fill_reserve();
    }

    /// After a cleaning that has freed nothing.
    pub(crate) fn end_loan(&self) {
        self.state.lock().lent = 0;
        self.fill_reserve();
    }

    /// Hands a stripe to one writer, who must [`check_in`](Self::check_in) or [`discard`](Self::discard) it.
    pub(super) fn check_out(&self, stream: Stream) -> Result<Stripe> {
        if let Some(stripe) = self.try_check_out(stream, Resort::First) {
            return Ok(stripe);
        }
        loop {
            let (room, expected) = (self.room(), self.state.lock().expected);
            let is_provided = self.provide(room + 1)?;
            self.state.lock().expected = expected;
            match self.try_check_out(stream, if is_provided { Resort::First } else { Resort::Last }) {
                Some(stripe) => return Ok(stripe),
                None if is_provided => {}
                None => return Err(Error::Full),
            }
        }
    }

    fn try_check_out(&self, stream: Stream, resort: Resort) -> Option<Stripe> {
        let mut state = self.state.lock();
        let is_cleaner = stream != Stream::WriteBack;
        // While the reserve is short, what the cleaner has opened of it is the cleaner's alone.
        let may_spend = is_cleaner || self.deficit(&state) == 0;
        let shares = resort == Resort::Last || stream == Stream::FinalCleaner || self.is_sharing(&state);
        let mut stripe = state.take_open(|owner| (owner != Stream::WriteBack) == is_cleaner);
        if stripe.is_none() && may_spend && shares {
            stripe = state.take_open(|_| true);
        }
        if stripe.is_none() && may_spend {
            let borrowed = if is_cleaner { state.reserve.pop() } else { None };
            state.lent += capacity(&borrowed);
            let formed = borrowed.or_else(|| state.ready.pop_front());
            stripe = formed.map(|extents| self.open(&mut state, extents));
        }
        state.checked_out.extend(stripe.map(|stripe| (stripe.id, (stream, stripe))));
        stripe
    }

    fn open(&self, state: &mut State, extents: Extents) -> Stripe {
        let is_unused = |id: &StripeId| !state.checked_out.contains_key(id);
        let id = self.index.with_table(|rows| {
            let mut in_table = rows.keys().peekable();
            (0..).map(StripeId).find(|id| in_table.next_if_eq(&id).is_none() && is_unused(id))
        });
        state.opened = state.opened.checked_add(1).expect("one open writes fewer than 2^32 stripes");
        let generation = Generation::new(self.index.log.epoch(), state.opened);
        Stripe { id: id.expect("there are more ids than zones"), generation, extents, groups: 0 }
    }

    /// Takes back a stripe whose groups are all recorded. It stays open if `stream` is to go on with it.
    pub(super) fn check_in(&self, stripe: Stripe, stream: Option<Stream>) {
        let is_spread = stripe.extents.is_spread(&self.index.volume);
        let mut state = self.state.lock();
        state.checked_out.remove(&stripe.id);
        if !is_spread {
            state.unsound.insert(stripe.id);
        } else if let Some(stream) = stream.filter(|_| stripe.room() > 0) {
            state.open.push((stream, stripe));
        }
    }

    /// Takes back a stripe that no record names. What was written to it means nothing under a new generation.
    pub(super) fn discard(&self, stripe: Stripe) {
        let mut state = self.state.lock();
        state.checked_out.remove(&stripe.id);
        if stripe.extents.is_spread(&self.index.volume) {
            state.ready.push_back(stripe.extents);
            drop(state);
        } else {
            drop(state);
            self.dissolve(&[stripe.extents]);
        }
        self.fill_reserve();
    }

    /// The stripes that may still get images, and so must not be cleaned.
    pub(crate) fn writable(&self) -> Vec<StripeId> {
        let state = self.state.lock();
        let open = state.open.iter().map(|(_, stripe)| stripe).chain(&state.parked).map(|stripe| stripe.id);
        open.chain(state.checked_out.keys().copied()).collect()
    }

    /// Sees to it that the stripe gets no more images. False while a writer has it, or the label marks it.
    pub(crate) fn close(&self, id: StripeId) -> bool {
        let mut state = self.state.lock();
        state.open.retain(|(_, stripe)| stripe.id != id);
        !state.is_writable(id)
    }

    /// Closes the open stripes, all but the `keep` with the most written.
    pub(crate) fn close_all_but(&self, keep: usize) {
        let open = &mut self.state.lock().open;
        open.sort_by_key(|(_, stripe)| std::cmp::Reverse(stripe.extents.capacity() - stripe.room()));
        open.truncate(keep);
    }

    /// Sets the open stripe aside for the next open, and gives the one that the label should mark.
    pub(crate) fn park(&self) -> Option<Stripe> {
        let mut state = self.state.lock();
        state.parked = state.take_open(|_| true).or(state.parked);
        state.parked
    }

    /// At the open: takes up the stripe that the label marks.
    pub(crate) fn set_parked(&self, stripe: Stripe) {
        self.state.lock().parked = Some(stripe);
    }

    pub(crate) fn has_parked(&self) -> bool {
        self.state.lock().parked.is_some()
    }

    /// Opens the parked stripe again. The label must no longer mark it: after a crash, its next groups may be spent.
    pub(crate) fn unpark(&self) {
        let mut state = self.state.lock();
        let parked = state.parked.take().filter(|stripe| !state.unsound.contains(&stripe.id));
        state.open.extend(parked.map(|stripe| (Stream::WriteBack, stripe)));
    }

    pub(crate) fn note_unsound(&self, id: StripeId) {
        self.state.lock().unsound.insert(id);
    }

    pub(crate) fn forget_unsound(&self, id: StripeId) {
        self.state.lock().unsound.remove(&id);
    }

    pub(crate) fn next_unsound(&self) -> Option<StripeId> {
        self.state.lock().unsound.first().copied()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Resort {
    First,
    /// No stripe can be formed, so the other stream's will do.
    Last,
}

/// Free zones, as the block layer gets them.
pub(crate) struct Spares(pub Weak<Stripes>);

impl SpareSource for Spares {
    fn take_zone(&self, fits: &dyn Fn(u32) -> bool) -> Option<u32> {
        self.0.upgrade()?.take_fitting_zone(fits).ok()
    }

    /// A block of a stripe needs distance only from the same block of other halves, and each remap is checked. A page
    /// of format 1 has its backup anywhere on the other side.
    fn is_mirrored(&self, zone: u32) -> bool {
        let Some(stripes) = self.0.upgrade() else { return false };
        let Index { log, .. } = &*stripes.index;
        stripes.index.format1().is_none() || log.segments().zones().contains(&zone)
    }
}
