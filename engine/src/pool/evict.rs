//! Finding a frame: never used, free, or taken from a clean page by the clock.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::frame::{Frame, LOADING, REFERENCED, WRITING};
use super::{Guard, Mode, Pool, Written};
use crate::ids::PageId;

/// Dirty frames that the hand may pass before pages are written behind it, and before it stops to write.
const CROWDED: u32 = 4;
const BLOCKED: u32 = 64;

fn is_spare(frame: &Frame) -> bool {
    // In this order: write-back sets `WRITING` before it takes the dirty mark.
    !frame.is_dirty() && !frame.has(WRITING | LOADING)
}

impl Pool {
    /// A frame without a page, latched. Does no I/O.
    pub(super) fn try_frame(&self) -> Option<Guard<'_>> {
        let latch = |index| self.frames.latch(index, Mode::Exclusive, Duration::ZERO, is_spare);
        while let Some(index) = { self.free.lock().pop() } {
            if let Some(guard) = latch(index).filter(|guard| guard.page() == PageId::NONE) {
                return Some(guard);
            }
        }
        let count = self.frames.count();
        let fresh = self.fresh.fetch_update(Relaxed, Relaxed, |next| (next < count).then_some(next + 1));
        if let Some(guard) = fresh.ok().and_then(latch) {
            self.populate_for(guard.index);
            return Some(self.vacate(guard));
        }
        let mut dirty = 0;
        for _ in 0..2 * u64::from(count) {
            let index = (self.hand.fetch_add(1, Relaxed) % u64::from(count)) as u32;
            let frame = self.frames.get(index);
            if frame.has(REFERENCED) {
                frame.clear(REFERENCED);
            } else if let Some(guard) = is_spare(frame).then(|| latch(index)).flatten() {
                return Some(self.vacate(guard));
            } else {
                dirty += 1;
                if dirty == CROWDED {
                    self.work.raise();
                }
                // Going on would take the few clean pages over and over, the root among them.
                if dirty >= BLOCKED.min(count / 8) {
                    break;
                }
            }
        }
        None
    }

    fn vacate<'a>(&self, mut guard: Guard<'a>) -> Guard<'a> {
        self.table.remove(guard.page());
        guard.assign(PageId::NONE);
        guard
    }

    /// Takes the page out of the cache, whatever its state.
    pub(super) fn release(&self, guard: &mut Guard<'_>) {
        self.table.remove(guard.page());
        self.dirty.release(guard.frame.take_charge());
        guard.assign(PageId::NONE);
        self.free.lock().push(guard.index);
    }

    /// A frame without a page, latched. It may write pages, so no other latch may be held.
    pub(super) fn frame(&self) -> Guard<'_> {
        loop {
            if let Some(guard) = self.try_frame() {
                return guard;
            }
            if !self.clean_ahead(1) {
                std::thread::yield_now();
            }
        }
    }

    /// Makes it likely that the next [`try_claim`](Self::try_claim) finds a frame.
    pub(crate) fn prepare_frame(&self) {
        let index = self.frame().index;
        self.free.lock().push(index);
    }

    /// Writes the next dirty pages that the hand will meet, unless `enough` clean ones come first. False if
    /// it wrote none.
    pub(crate) fn clean_ahead(&self, enough: usize) -> bool {
        let count = u64::from(self.frames.count());
        if u64::from(self.fresh.load(Relaxed)) < count {
            return false;
        }
        let mut write_back = self.write_back.lock();
        let hand = self.hand.load(Relaxed);
        let mut pages = Vec::new();
        let mut clean = 0;
        for frame in (hand..hand + count).map(|at| self.frames.get((at % count) as u32)) {
            match (frame.has(REFERENCED | LOADING), frame.is_dirty()) {
                (true, _) => {}
                (false, true) => pages.push(frame.page()),
                (false, false) => clean += 1,
            }
            if clean >= enough && pages.len() < CROWDED as usize + clean / 4 {
                return false;
            }
            if pages.len() >= self.write_batch_len() {
                break;
            }
        }
        pages.sort_unstable();
        let written = self.write_cached(&mut write_back, &pages, usize::MAX);
        if !matches!(written, Ok(Written::All)) {
            // Reads must go on, and the log can stand in for these pages.
            tracing::debug!("pages leave the cache unwritten: {written:?}");
            pages
                .iter()
                .filter_map(|page| self.peek(*page, Mode::Exclusive))
                .for_each(|guard| self.drop_page(guard));
        }
        !pages.is_empty()
    }

    /// The caller holds the lock of write-back, so no write of the page is under way.
    fn drop_page(&self, mut guard: Guard<'_>) {
        if guard.frame.is_dirty() {
            self.index.note_needs_redo(guard.page(), guard.node().lsn());
        }
        self.release(&mut guard);
    }

    /// Takes the page out of the cache, unless it has unwritten changes.
    pub(crate) fn evict(&self, page: PageId) -> bool {
        match self.peek(page, Mode::Exclusive) {
            Some(mut guard) if is_spare(guard.frame) => {
                self.release(&mut guard);
                true
            }
            Some(_) => false,
            None => !self.is_resident(page),
        }
    }
}
