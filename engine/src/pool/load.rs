//! Bringing pages into the cache. Whoever maps a page first loads it, and repairs it for all who wait.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::dirty::charge_for;
use super::frame::{LOADING, REWRITE};
use super::{Guard, Mode, Pool};
use crate::Result;
use crate::ids::PageId;
use crate::log::Claim;
use crate::page::{Node, PageState, is_same_node};
use crate::recovery::{Fetch, Fetched, Loss};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Loaded {
    /// It was in the cache a moment ago, or someone else has tried to load it: look again.
    Retry,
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

/// A page that no one else can latch or load, and that may not have been read.
pub(crate) enum Seized<'a> {
    Cached(Guard<'a>),
    Unread(Vacant<'a>),
}

impl<'a> Deref for Seized<'a> {
    type Target = Guard<'a>;
    fn deref(&self) -> &Guard<'a> {
        match self {
            Seized::Cached(guard) => guard,
            Seized::Unread(vacant) => vacant,
        }
    }
}

impl DerefMut for Seized<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Seized::Cached(guard) => guard,
            Seized::Unread(vacant) => vacant,
        }
    }
}

impl Pool {
    /// Does no I/O. `None` if someone is loading the page, or no frame is at hand.
    pub(crate) fn try_seize(&self, page: PageId) -> Option<Seized<'_>> {
        match self.peek(page, Mode::Exclusive) {
            Some(guard) => Some(Seized::Cached(guard)),
            None if self.index.is_page_number(page) => self.try_claim(page).map(Seized::Unread),
            None => None,
        }
    }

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
        if !self.index.is_page_number(page) || self.is_resident(page) {
            return None;
        }
        self.map(self.frame(), page)
    }

    /// Loads the first page, and as many of the others as frames are at hand for, in one submission. Tells
    /// how the first fared. No latch may be held.
    pub(crate) fn load(&self, pages: &[PageId]) -> Result<Loaded> {
        self.load_or(pages, |_| Ok(()))
    }

    /// Loads those of the pages that are not in the cache, a batch at a time. No latch may be held.
    pub(crate) fn load_all(&self, pages: &[PageId]) -> Result<()> {
        let absent = Vec::from_iter(pages.iter().copied().filter(|page| !self.is_resident(*page)));
        absent.chunks(self.batch()).try_for_each(|pages| self.load(pages).map(drop))
    }

    /// The page, latched shared, unless it is free or lost. No latch may be held.
    pub(crate) fn read(&self, page: PageId) -> Result<Option<Guard<'_>>> {
        loop {
            if let Some(guard) = self.peek(page, Mode::Shared) {
                return Ok(Some(guard));
            }
            if !matches!(self.load(&[page])?, Loaded::Retry) {
                return Ok(None);
            }
        }
    }

    /// Like [`load`](Self::load), and marks the page lost if it cannot be rebuilt, so that it holds up
    /// neither a checkpoint, the cleaner nor undo. True if it is lost.
    pub(crate) fn load_or_mark_lost(&self, page: PageId) -> Result<bool> {
        let mark = |page| match self.index.entry(page)?.state {
            PageState::Lost => Ok(()),
            _ => {
                tracing::warn!(page = page.0, "every source of a page is gone");
                self.index.append(&[self.index.end_record(page, PageState::Lost)], Claim::Reserved).map(drop)
            }
        };
        Ok(matches!(self.load_or(&[page], mark)?, Loaded::Lost(_)))
    }

    fn load_or(&self, pages: &[PageId], on_loss: impl Fn(PageId) -> Result<()>) -> Result<Loaded> {
        let Some((&first, others)) = pages.split_first() else { return Ok(Loaded::Retry) };
        if !self.index.is_page_number(first) {
            return Ok(Loaded::Unallocated);
        }
        let mut vacants = Vec::from_iter(self.claim(first));
        let ours = !vacants.is_empty();
        for &page in
            others.iter().filter(|page| self.index.is_page_number(**page) && !self.is_resident(**page))
        {
            let Some(guard) = self.try_frame() else { break };
            vacants.extend(self.map(guard, page));
        }

        let mut fetches: Vec<_> =
            vacants.iter_mut().map(|vacant| Fetch::new(vacant.page(), vacant.bytes_mut())).collect();
        let results = if fetches.is_empty() { Vec::new() } else { self.index.fetch(&mut fetches)? };
        let stored_lens: Vec<u16> = fetches.iter().map(|fetch| fetch.stored_len).collect();
        for ((mut vacant, fetched), stored_len) in vacants.into_iter().zip(&results).zip(stored_lens) {
            vacant.frame.stored_len.store(stored_len.into(), Relaxed);
            match fetched {
                Fetched::Page { needs_write, repair } => {
                    self.admit(&mut vacant, *needs_write, repair.is_some())
                }
                Fetched::Lost(_) => on_loss(vacant.page())?,
                Fetched::Unallocated => {}
            }
        }
        for fetched in &results {
            if let Fetched::Page { repair: Some(repair), .. } = fetched {
                self.index.repairs.report(repair);
            }
        }

        if !ours {
            self.await_load(first);
            return Ok(Loaded::Retry);
        }
        Ok(match results[0] {
            Fetched::Unallocated => Loaded::Unallocated,
            Fetched::Lost(loss) => Loaded::Lost(loss),
            Fetched::Page { .. } => Loaded::Retry,
        })
    }

    fn admit(&self, vacant: &mut Vacant<'_>, needs_write: bool, was_repaired: bool) {
        let node = vacant.node();
        vacant.frame.written_updates.store(if needs_write { 0 } else { node.updates() }, Relaxed);
        // Where nothing can be written, the index goes on knowing that the page needs redo.
        if needs_write && self.log.takes_records() {
            self.dirty.raise(vacant.frame, charge_for(vacant));
            if was_repaired {
                self.queue_rewrite(vacant);
            }
        }
        if node.ghosts() > 0 {
            self.queue_for_cleanup(node.id(), node.lsn());
        }
        vacant.publish();
    }

    pub(super) fn mark_for_rewrite(&self, guard: &Guard<'_>) {
        self.dirty.raise(guard.frame, charge_for(guard));
        guard.frame.set(REWRITE);
    }

    fn queue_rewrite(&self, guard: &Guard<'_>) {
        self.mark_for_rewrite(guard);
        self.rewrite_queue.lock().insert(guard.page());
    }

    pub(super) fn await_load(&self, page: PageId) {
        while let Some(index) = self.table.get(page).filter(|index| self.frames.get(*index).has(LOADING)) {
            drop(self.frames.latch(index, Mode::Shared, Duration::from_millis(10), |_| true));
        }
    }

    /// For a page whose fences a descent has found wrong: rebuilds it without its own image, and replaces it if the
    /// result differs. The page in the cache stays until then, since it may be the only good one. False if a new
    /// descent would find the same.
    pub(crate) fn rebuild_if_wrong(&self, page: PageId) -> Result<bool> {
        let Some(suspect) = self.peek(page, Mode::Shared).map(Guard::pin) else { return Ok(true) };
        let lsn = suspect.node().lsn();
        let mut rebuilt = vec![0; self.page_size];
        let repair = self.index.rebuild_independently(page, lsn, &mut rebuilt)?;
        let Some(repair) = repair else { return Ok(false) };
        if is_same_node(suspect.node(), Node::new(&rebuilt)) {
            return Ok(false);
        }
        let is_unchanged = |guard: &Guard<'_>| is_same_node(guard.node(), suspect.node());
        let Some(mut guard) = self.peek(page, Mode::Exclusive).filter(is_unchanged) else { return Ok(true) };
        guard.bytes_mut().copy_from_slice(&rebuilt);
        guard.publish();
        if self.log.takes_records() {
            self.queue_rewrite(&guard);
        }
        drop(guard);
        self.index.repairs.report(&repair);
        Ok(true)
    }
}
