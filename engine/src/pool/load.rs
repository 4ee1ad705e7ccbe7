//! Bringing pages into the cache. Whoever maps a page first loads it, and repairs it for all who wait.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::frame::{BACK_UP, LOADING, REBUILT, REWRITE};
use super::{Guard, Mode, Pool};
use crate::Result;
use crate::event::{Cause, Source, Structure};
use crate::ids::PageId;
use crate::log::Claim;
use crate::page::Backup;
use crate::recovery::{Fetch, Fetched, Loss, Mended};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Loaded {
    /// It was in the cache a moment ago, or someone else has tried to load it: look again.
    Maybe,
    Unallocated,
    Lost(Loss),
}

/// A frame given to a page, without its bytes yet. Dropped in that state, it leaves the cache.
pub(crate) struct Vacant<'a> {
    pool: &'a Pool,
    guard: Guard<'a>,
}

impl<'a> Deref for Vacant<'a> {
    type Target = Guard<'a>;
    fn deref(&self) -> &Guard<'a> {
        &self.guard
    }
}

impl DerefMut for Vacant<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.guard
    }
}

impl Drop for Vacant<'_> {
    fn drop(&mut self) {
        if self.guard.frame.has(LOADING) {
            self.pool.release(&mut self.guard);
        }
    }
}

impl Pool {
    fn map<'a>(&'a self, mut guard: Guard<'a>, page: PageId) -> Option<Vacant<'a>> {
        guard.assign(page);
        if self.table.insert(page, guard.index) {
            return Some(Vacant { pool: self, guard });
        }
        guard.assign(PageId::NONE);
        self.free.lock().push(guard.index);
        None
    }

    /// A frame for a page that is about to be formatted. Does no I/O.
    pub(crate) fn try_claim(&self, page: PageId) -> Option<Vacant<'_>> {
        self.map(self.try_frame()?, page)
    }

    /// A frame for a page that is not in the cache, without reading it.
    pub(crate) fn claim(&self, page: PageId) -> Option<Vacant<'_>> {
        (self.index.is_place(page) && !self.is_resident(page)).then(|| self.map(self.frame(), page))?
    }

    /// Loads the first page, and as many of the others as frames are at hand for, in one submission. Tells
    /// how the first fared. No latch may be held.
    pub(crate) fn load(&self, pages: &[PageId]) -> Result<Loaded> {
        self.load_or(pages, |_| Ok(()))
    }

    /// The page, latched shared, unless it is free or lost. No latch may be held.
    pub(crate) fn read(&self, page: PageId) -> Result<Option<Guard<'_>>> {
        loop {
            if let Some(guard) = self.peek(page, Mode::Shared) {
                return Ok(Some(guard));
            }
            if !matches!(self.load(&[page])?, Loaded::Maybe) {
                return Ok(None);
            }
        }
    }

    /// Like [`load`](Self::load), and marks the page lost if it cannot be rebuilt, so that it holds up
    /// neither log reclaim nor undo. True if it is lost.
    pub(crate) fn give_up(&self, page: PageId) -> Result<bool> {
        let mark = |page| match self.index.entry(page)?.backup {
            Backup::Lost => Ok(()),
            _ => {
                tracing::warn!(page = page.0, "every source of a page is gone");
                self.index.append(&[self.index.end_record(page, Backup::Lost)], Claim::Reserved).map(drop)
            }
        };
        Ok(matches!(self.load_or(&[page], mark)?, Loaded::Lost(_)))
    }

    fn load_or(&self, pages: &[PageId], on_loss: impl Fn(PageId) -> Result<()>) -> Result<Loaded> {
        let Some((&first, others)) = pages.split_first() else { return Ok(Loaded::Maybe) };
        if !self.index.is_place(first) {
            return Ok(Loaded::Unallocated);
        }
        let mut vacants = Vec::from_iter(self.claim(first));
        let ours = !vacants.is_empty();
        for &page in others.iter().filter(|page| self.index.is_place(**page) && !self.is_resident(**page)) {
            let Some(guard) = self.try_frame() else { break };
            vacants.extend(self.map(guard, page));
        }

        let distrusted = self.distrusted.lock();
        let mut fetches: Vec<_> = (vacants.iter_mut())
            .map(|vacant| Fetch {
                page: vacant.page(),
                distrusted: distrusted.contains(&vacant.page()),
                buf: vacant.bytes_mut(),
            })
            .collect();
        drop(distrusted);
        let results = if fetches.is_empty() { Vec::new() } else { self.index.fetch(&mut fetches)? };
        let mut repairs = Vec::new();
        for (mut vacant, fetched) in vacants.into_iter().zip(&results) {
            match fetched {
                Fetched::Lost(_) => on_loss(vacant.page())?,
                fetched => repairs.extend(self.admit(&mut vacant, fetched)),
            }
        }
        for repair in repairs {
            self.index.repairs.report(repair);
        }

        Ok(match results.first().filter(|_| ours) {
            Some(Fetched::Unallocated) => Loaded::Unallocated,
            Some(Fetched::Lost(loss)) => Loaded::Lost(*loss),
            Some(Fetched::Page { .. }) => Loaded::Maybe,
            None => {
                self.await_load(first);
                Loaded::Maybe
            }
        })
    }

    fn admit(&self, vacant: &mut Vacant<'_>, fetched: &Fetched) -> Option<Mended> {
        let Fetched::Page { dirty_since, repair, needs_backup } = *fetched else { return None };
        let (page, frame) = (vacant.page(), vacant.frame);
        if repair.is_some_and(|repair| repair.cause == Cause::Fences) {
            self.distrusted.lock().remove(&page);
            frame.set(REBUILT);
        }
        // A page that is behind stays so in the index, and may leave the cache where nothing can be written.
        if (dirty_since.is_some() || repair.is_some() || needs_backup) && self.log.writable().is_ok() {
            frame.mark_dirty(dirty_since.unwrap_or(self.log.end()));
            frame.set(if repair.is_some() { REWRITE } else { 0 } | if needs_backup { BACK_UP } else { 0 });
            if repair.is_some() || needs_backup {
                self.repaired.lock().push(page);
            }
        }
        if vacant.node().ghosts() > 0 {
            self.note_untidy(page, vacant.node().lsn());
        }
        vacant.publish();
        repair
    }

    fn await_load(&self, page: PageId) {
        while let Some(index) = self.table.get(page).filter(|index| self.frames.get(*index).has(LOADING)) {
            drop(self.frames.latch(index, Mode::Shared, Duration::from_millis(10), |_| true));
        }
    }

    /// Has the page's next load rebuild it from its backup and chain. False if it was made that way already.
    pub(crate) fn distrust(&self, page: PageId) -> bool {
        let _outbox = self.outbox.lock();
        match self.peek(page, Mode::Exclusive) {
            Some(guard) if guard.frame.has(REBUILT) => return false,
            Some(guard) => {
                self.distrusted.lock().insert(page);
                self.drop_page(guard);
            }
            None => {}
        }
        true
    }

    /// Sees to it that a page whose place has failed is written again.
    pub(crate) fn rewrite(&self, page: PageId, cause: Cause) -> Result<()> {
        let Some(guard) = self.peek(page, Mode::Shared) else { return self.load(&[page]).map(drop) };
        guard.frame.mark_dirty(self.log.end());
        let known = guard.frame.set(REWRITE) & REWRITE != 0;
        drop(guard);
        if !known {
            self.repaired.lock().push(page);
            self.index.repairs.report(Mended::page(
                Structure::Page,
                page,
                self.index.layout.home(page),
                cause,
                Source::Cache,
            ));
        }
        Ok(())
    }
}
