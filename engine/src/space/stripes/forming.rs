//! Making stripes of free zones, and free zones of stripes that hold nothing.

use std::sync::Weak;
use std::sync::atomic::Ordering::Relaxed;

use mendb_blockdev::SpareSource;

use super::{Stripes, capacity};
use crate::page::TableSlot;
use crate::recovery::Index;
use crate::space::width::zones_to_hold;
use crate::stripe::{Extents, capacity_of};
use crate::{Error, Result};

impl Stripes {
    /// Forms stripes until the reserve is whole and write-back has room for `bytes`. False if the zones run out first.
    pub(crate) fn provide(&self, bytes: u64) -> Result<bool> {
        self.provide_expecting(bytes, bytes)
    }

    /// The same, with stripes as wide as suits a store of `expected` bytes of images.
    pub(crate) fn provide_expecting(&self, bytes: u64, expected: u64) -> Result<bool> {
        let _forming = self.forming.lock();
        let mut state = self.state.lock();
        state.expected = expected;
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

    /// Has the width of new stripes follow from what the store holds, until a writer expects more again.
    pub(crate) fn expect_no_growth(&self) {
        self.state.lock().expected = 0;
    }

    /// Like [`provide`](Self::provide), for a need that says nothing about how much is to come.
    pub(super) fn provide_for_now(&self, bytes: u64) -> Result<bool> {
        let expected = self.state.lock().expected;
        self.provide_expecting(bytes, expected)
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

    /// Has the next cleaning go to the narrowest stripe that holds `bytes`. False unless that has fewer zones than
    /// `to_beat`.
    pub(crate) fn form_narrowest(&self, bytes: u64, to_beat: usize) -> Result<bool> {
        let _forming = self.forming.lock();
        let wanted = zones_to_hold(bytes);
        let formed = if wanted < to_beat && self.fixed_width.is_none() { self.form(wanted)? } else { None };
        // The cleaner draws on the reserve from its end.
        self.state.lock().reserve.extend(formed);
        Ok(formed.is_some())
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
    pub(super) fn fill_reserve(&self) {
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

    pub(super) fn dissolve(&self, stripes: &[Extents]) {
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

    /// Takes back the zones of a stripe whose freeing is durable, and makes the reserve whole.
    pub(crate) fn give_back(&self, slot: &TableSlot) -> Result<()> {
        let mut state = self.state.lock();
        state.lent = 0;
        // Formed anew, its zones might end up in narrower stripes, and the cleaning would have gained nothing. But where
        // a wide stripe can be had, a narrow one in the reserve would be filled and cleaned over and over.
        let can_form_wide = self.index.volume.grows() && state.last_formed >= Some(state.last_wanted);
        let is_worth_keeping = |extents: &Extents| {
            let is_wide_enough =
                extents.zones().len() >= self.target(&state) || (self.deficit(&state) > 0 && !can_form_wide);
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
        // Before those zones are punched, and the file system gives their space to someone else.
        let is_short = self.deficit(&self.state.lock()) > 0;
        if is_short && can_form_wide { self.provide_for_now(0).map(drop) } else { Ok(()) }
    }

    /// After a cleaning that has freed nothing.
    pub(crate) fn end_loan(&self) {
        self.state.lock().lent = 0;
        self.fill_reserve();
    }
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
