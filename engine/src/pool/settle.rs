//! Writing many pages, and their backups, for a checkpoint, log reclaim or a scrub.

use std::sync::atomic::Ordering::Relaxed;

use super::frame::BACK_UP;
use super::{Backups, Pool};
use crate::Result;
use crate::ids::PageId;
use crate::page::Backup;

/// The layer above's say in a long run of writes.
pub(crate) trait Overseer {
    /// Checks an unchanged page before it becomes a backup: no descent may have seen it since it was read.
    fn vouch(&mut self, _page: PageId) -> Result<()> {
        Ok(())
    }

    /// Before each batch: may pause, and says how many pages to take at most.
    fn pace(&mut self) -> usize {
        usize::MAX
    }
}

impl Overseer for () {}

impl Pool {
    /// The pages with changes whose write is not recorded, in device order.
    pub(crate) fn dirty_pages(&self) -> Vec<PageId> {
        let _outbox = self.outbox.lock();
        let frames = (0..self.fresh.load(Relaxed)).map(|index| self.frames.get(index));
        // A loader may move a page from the second kind to the first, and it then stays in both.
        let mut pages: Vec<PageId> =
            frames.filter(|frame| frame.is_dirty()).map(|frame| frame.page()).collect();
        pages.extend(self.index.behind());
        pages.retain(|page| *page != PageId::NONE);
        pages.sort_unstable();
        pages.dedup();
        pages
    }

    pub(crate) fn has_repaired(&self) -> bool {
        !self.repaired.lock().is_empty()
    }

    /// Rewrites and proof-reads the pages that readers have had repaired.
    pub(crate) fn write_repaired(&self) -> Result<()> {
        let mut pages = std::mem::take(&mut *self.repaired.lock());
        pages.sort_unstable();
        pages.dedup();
        self.settle(pages)
    }

    /// Keeps every page in its place and slot as it is, while `look` runs.
    pub(crate) fn without_writes<T>(&self, look: impl FnOnce() -> T) -> T {
        let _outbox = self.outbox.lock();
        look()
    }

    /// Writes each of `pages`, which ascend, as it is now or later, and takes the backups that are due. A page
    /// that cannot be rebuilt is given up.
    pub(crate) fn settle(&self, pages: Vec<PageId>) -> Result<()> {
        self.back_up(pages, Backups::DUE, &mut ())
    }

    /// Like [`settle`](Self::settle), with further backups.
    pub(crate) fn back_up(
        &self,
        pages: Vec<PageId>,
        backups: Backups,
        overseer: &mut dyn Overseer,
    ) -> Result<()> {
        let (mut now, mut later) = self.ration(pages, true);
        let mut result = Ok(());
        while !now.is_empty() || !later.is_empty() {
            let mut rest = &now[..];
            while !rest.is_empty() {
                let pages;
                (pages, rest) = rest.split_at(overseer.pace().min(self.batch()).min(rest.len()));
                // One page that cannot be written must not keep the others from the device.
                match self.settle_batch(pages, backups, overseer) {
                    Ok(undone) => later.extend(undone),
                    Err(error) => result = self.log.writable().map(|()| Err(error))?,
                }
            }
            if !later.is_empty() {
                // That frees the slots of the backups just replaced.
                self.log.flush()?;
                later.sort_unstable();
            }
            (now, later) = self.ration(later, false);
        }
        result
    }

    /// Splits off the pages for which their zones have no slot free. With `hurry`, changed pages go at once.
    fn ration(&self, pages: Vec<PageId>, hurry: bool) -> (Vec<PageId>, Vec<PageId>) {
        let (mut now, mut later) = (Vec::new(), Vec::new());
        for zone in pages.chunk_by(|a, b| a.zone() == b.zone()) {
            let mut slots = self.index.free_slots(zone[0].zone()).max(1);
            for &page in zone {
                let changed = || {
                    self.table.get(page).is_some_and(|at| self.frames.get(at).is_dirty())
                        || self.index.is_behind(page)
                };
                if hurry && changed() {
                    now.push(page);
                } else if slots > 0 {
                    slots -= 1;
                    now.push(page);
                } else {
                    later.push(page);
                }
            }
        }
        (now, later)
    }

    /// Gives the pages to come back to.
    fn settle_batch(
        &self,
        pages: &[PageId],
        backups: Backups,
        overseer: &mut dyn Overseer,
    ) -> Result<Vec<PageId>> {
        let absent =
            self.still_due(pages.iter().copied().filter(|page| !self.is_resident(*page)), backups)?;
        if !absent.is_empty() {
            self.load(&absent)?;
        }
        for &page in absent.iter().filter(|page| !self.is_resident(**page)) {
            self.give_up(page)?;
        }
        let unchanged =
            |page: &&PageId| self.table.get(**page).is_some_and(|at| !self.frames.get(at).is_dirty());
        pages.iter().filter(unchanged).try_for_each(|page| overseer.vouch(*page))?;
        let undone = self.write_batch(&mut self.outbox.lock(), pages, backups)?;
        let mut again = self.still_due(undone.absent.into_iter(), backups)?;
        again.extend(undone.crowded);
        Ok(again)
    }

    /// Those of `pages`, which were not to be had from the cache, that must be loaded and written.
    fn still_due(&self, pages: impl Iterator<Item = PageId>, backups: Backups) -> Result<Vec<PageId>> {
        let mut due = Vec::new();
        for page in pages {
            // In this order: a page that leaves the cache dirty is behind before it is gone.
            // Without the latch, so that a page counts whose format is logged and not yet applied.
            let frame = self.table.get(page).map(|at| self.frames.get(at));
            let marked = frame.is_some_and(|frame| frame.is_dirty() || frame.has(BACK_UP));
            let entry = self.index.entry(page)?;
            let exists = !matches!(entry.backup, Backup::Free | Backup::Lost);
            if exists && (marked || self.index.is_behind(page) || backups.include(entry.floor)) {
                due.push(page);
            }
        }
        Ok(due)
    }
}
