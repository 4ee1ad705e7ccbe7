//! Write-back: packing dirty pages into images, and handing those to the stripes.
//!
//! A page is packed under its latch and written without it, so the image on its way never changes and no writer waits
//! for the device.

use std::sync::atomic::Ordering::Relaxed;

use super::frame::{Frame, REWRITE, WRITING};
use super::{Guard, Images, Mode, Pool};
use crate::ids::{Lsn, PageId};
use crate::lock::{Mutex, rank};
use crate::log::Claim;
use crate::page::{PageState, VersionsNeeded, verify};
use crate::recovery::Origin;
use crate::space::{Stream, StripeWrite};
use crate::{Result, parallel};

/// How many pages ahead a header is brought into the processor's cache.
const HEADER_AHEAD: usize = 3;

/// The buffers of write-back. Their lock admits one list of pages at a time.
pub(super) struct WriteBack {
    /// For each thread. While one batch of a long list is written, another thread packs the next.
    images: Vec<Images>,
}

impl WriteBack {
    pub(super) fn new(threads: usize) -> WriteBack {
        WriteBack { images: (0..threads).map(|_| Images::default()).collect() }
    }
}

/// Which pages of a list are written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Which {
    Changed,
    /// Unchanged ones too, which gives them new places.
    All,
}

/// How a write of pages has ended. Those that were not written stay dirty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub(crate) enum Written {
    All,
    /// The stripes had no room for some.
    OutOfRoom,
    /// The room for their undo would leave the cleaner too little. It goes when their transactions end.
    TooMuchPadding,
}

/// A frame whose page is in the batch. It keeps its page until the write has ended.
struct Outgoing<'a> {
    page: PageId,
    frame: &'a Frame,
    /// Its charge and its wish to be rewritten, to put back if the write fails.
    charge: u32,
    flags: u8,
    updates: u32,
    /// The length of its image, once that has been written.
    written_len: Option<usize>,
}

/// What the batches of one write have added up to.
struct Progress<'a> {
    outgoing: Vec<Outgoing<'a>>,
    /// By how much their images are longer than those that they replace.
    growth: i64,
    written: Written,
}

impl Progress<'_> {
    fn note_shortfall(&mut self, shortfall: Written) {
        if self.written == Written::All {
            self.written = shortfall;
        }
    }
}

impl Pool {
    /// Which versions images must keep, and how far the log must be durable before such images are.
    pub(crate) fn versions_needed(&self) -> (VersionsNeeded, Lsn) {
        // In this order: a transaction below the horizon has its end, and any undo that failed, in the log by now.
        let horizon = self.horizon.get().map_or(Lsn::NONE, |horizon| horizon());
        (VersionsNeeded { horizon, not_undone: self.log.not_undone() }, self.log.outcomes_end())
    }

    /// Adds the latched page to `images`, and lets go of the latch before it compresses.
    fn pack(&self, guard: Guard<'_>, needed: &VersionsNeeded, images: &mut Images) -> Result<()> {
        let node = guard.node();
        debug_assert!(verify(node.bytes(), guard.page()), "a page is well-formed before it is written");
        let old = self.index.entry(node.id())?;
        let origin = Origin::of(node, &old, guard.frame.written_updates.load(Relaxed));
        images.packed.pack(node, needed);
        drop(guard);
        images.add_packed(origin, &self.index.codec);
        Ok(())
    }

    /// Adds the page as it is now to `images`, after loading or repairing it if need be. False if it is free or lost.
    pub(crate) fn pack_current(
        &self,
        page: PageId,
        needed: &VersionsNeeded,
        images: &mut Images,
    ) -> Result<bool> {
        let Some(guard) = self.read(page)? else { return Ok(false) };
        let start = images.bytes.len();
        self.pack(guard, needed, images)?;
        // Later changes are charged for their growth beyond this image, or beyond the old one if the move fails.
        if let Some(guard) = self.peek(page, Mode::Shared) {
            guard.frame.stored_len.fetch_min((images.bytes.len() - start) as u32, Relaxed);
        }
        Ok(true)
    }

    /// Writes those of `pages` that are in the cache and need it, in batches of `batch_len` and under one flush. No page
    /// may come twice. After an error they all stay dirty.
    pub(super) fn write_cached(
        &self,
        write_back: &mut WriteBack,
        pages: &[PageId],
        batch_len: usize,
    ) -> Result<Written> {
        self.log.writable()?;
        let write = StripeWrite::new(&self.stripes, Stream::WriteBack);
        let progress = Mutex::new(Progress { outgoing: Vec::new(), growth: 0, written: Written::All });
        let batches = Vec::from_iter(pages.chunks(batch_len));
        let result = parallel::for_each(&mut write_back.images, &batches, |images, pages| {
            if progress.lock().written != Written::All {
                return Ok(());
            }
            let mut batch = Vec::with_capacity(pages.len());
            let result = self.write_batch(pages, &mut batch, images, &write, &progress);
            progress.lock().outgoing.append(&mut batch);
            result
        });
        let result = result.and_then(|()| write.commit(Claim::Reserved));
        let Progress { outgoing, written, .. } = progress.into_inner();
        for outgoing in outgoing {
            self.finish(Outgoing {
                written_len: outgoing.written_len.filter(|_| result.is_ok()),
                ..outgoing
            });
        }
        result.map(|()| written)
    }

    /// Takes the pages into `batch`, and adds them to `write`.
    fn write_batch<'a>(
        &'a self,
        pages: &[PageId],
        batch: &mut Vec<Outgoing<'a>>,
        images: &mut Images,
        write: &StripeWrite<'_>,
        progress: &Mutex<rank::Innermost, Progress<'a>>,
    ) -> Result<()> {
        images.clear();
        let (needed, log_needed) = self.versions_needed();
        for (i, &page) in pages.iter().enumerate() {
            if let Some(later) = pages.get(i + HEADER_AHEAD) {
                self.prefetch_header(*later, Mode::Exclusive);
            }
            if let Some(next) = pages.get(i + 1) {
                self.prefetcher_of_cells(*next).finish();
            }
            let Some(guard) = self.peek(page, Mode::Shared) else { continue };
            if let Some(outgoing) = self.take(&guard)? {
                batch.push(outgoing);
                self.pack(guard, &needed, images)?;
            }
        }
        if batch.is_empty() {
            return Ok(());
        }
        let replaced: i64 = batch.iter().map(|page| i64::from(page.frame.stored_len.load(Relaxed))).sum();
        let growth = images.bytes.len() as i64 - replaced;
        let all_growth = {
            let mut progress = progress.lock();
            progress.growth += growth;
            progress.growth.max(0) as u64
        };
        // Deletes are admitted without room, and what their undo needs does not compress. If that took the
        // cleaner's slack, the smaller images after their end could never be written. So the log keeps the pages.
        if images.is_padded && growth > 0 && all_growth > 0 && self.stripes.is_overfull_with(all_growth) {
            progress.lock().note_shortfall(Written::TooMuchPadding);
            return Ok(());
        }
        self.log.flush_to(log_needed.max(images.log_needed()))?;
        // Giving up the whole batch would spend the room that there is, and leave the cleaner nothing dead.
        let count = write.add_fitting(&images.each())?;
        for (outgoing, (_, len)) in batch.iter_mut().zip(&images.list[..count]) {
            outgoing.written_len = Some(*len);
        }
        if count < batch.len() {
            progress.lock().note_shortfall(Written::OutOfRoom);
        }
        Ok(())
    }

    /// Takes the dirty mark from a page. `None` if its image is current all the same.
    fn take<'a>(&self, guard: &Guard<'a>) -> Result<Option<Outgoing<'a>>> {
        let (frame, page, node) = (guard.frame, guard.page(), guard.node());
        let old = self.index.entry(page)?;
        // In this order: a frame that is neither dirty nor being written may be given to another page.
        frame.set(WRITING);
        let charge = frame.take_charge();
        let flags = frame.clear(REWRITE) & REWRITE;
        let outgoing = Outgoing { page, frame, charge, flags, updates: node.updates(), written_len: None };
        if flags != 0
            || node.lsn() != old.lsn
            || old.state == PageState::Unwritten
            || self.index.needs_redo(page)
        {
            // A page of format 1 whose entry was lost has no PageLSN there, and so always comes here.
            return Ok(Some(outgoing));
        }
        frame.written_updates.store(outgoing.updates, Relaxed);
        frame.clear(WRITING);
        self.dirty.release(charge);
        Ok(None)
    }

    fn finish(&self, Outgoing { page, frame, charge, flags, updates, written_len }: Outgoing<'_>) {
        if let Some(len) = written_len {
            frame.stored_len.store(len as u32, Relaxed);
            frame.written_updates.store(updates, Relaxed);
        } else if let Some(guard) =
            self.peek(page, Mode::Shared).filter(|guard| std::ptr::eq(guard.frame, frame))
        {
            // Otherwise the page has been freed meanwhile, and its frame stays empty until `WRITING` ends.
            self.dirty.raise(guard.frame, charge);
            guard.frame.set(flags);
        }
        frame.clear(WRITING);
        self.dirty.release(charge);
    }

    /// Writes the pages, each as it is now or later. It loads those that it needs, and gives up those that cannot be
    /// rebuilt. More than one batch of changed pages takes a second thread.
    pub(crate) fn write_pages(&self, pages: &[PageId], which: Which) -> Result<Written> {
        let batch_len = if which == Which::All { usize::MAX } else { self.write_batch_len() };
        let mut todo = pages.to_vec();
        while !todo.is_empty() {
            let is_due = |page: &PageId| which == Which::All || self.index.needs_redo(*page);
            // A page that made way for the absent ones would follow in a short run of its own, out of order.
            let is_cached =
                |page: PageId| if which == Which::All { self.keep(page) } else { self.is_resident(page) };
            let absent =
                Vec::from_iter(todo.iter().copied().filter(|page| !is_cached(*page) && is_due(page)));
            self.load_all(&absent)?;
            let mut gone = Vec::new();
            for &page in &absent {
                if !self.is_resident(page)
                    && (self.load_or_mark_lost(page)? || self.index.entry(page)?.is_free())
                {
                    gone.push(page);
                }
            }
            let mut write_back = self.write_back.lock();
            // A page that is being loaded or formatted cannot be latched yet, and one may have left the cache again.
            let (now, mut later): (Vec<PageId>, Vec<PageId>) = todo.iter().partition(|page| {
                let guard = self.peek(**page, Mode::Shared);
                // This also keeps a page in the cache that was redone while the store took no writes.
                if let Some(guard) = &guard
                    && is_due(page)
                {
                    self.mark_for_rewrite(guard);
                }
                guard.is_some()
            });
            let written = self.write_cached(&mut write_back, &now, batch_len)?;
            if written != Written::All {
                return Ok(written);
            }
            // Under the lock, since a page that another thread is writing is no longer dirty, and not yet safe.
            later.retain(|page| !gone.contains(page) && (is_due(page) || self.is_dirty(*page)));
            drop(write_back);
            later.iter().for_each(|page| self.await_load(*page));
            todo = later;
        }
        Ok(Written::All)
    }

    /// Without the latch, so that a page counts whose format is logged and not yet applied.
    pub(crate) fn is_dirty(&self, page: PageId) -> bool {
        self.table.get(page).is_some_and(|index| self.frames.get(index).is_dirty())
    }

    /// Whether the page is in the cache, and its image is too long to be a compressed one.
    pub(crate) fn is_cached_uncompressed(&self, page: PageId) -> bool {
        self.try_peek(page)
            .is_some_and(|guard| guard.frame.stored_len.load(Relaxed) as usize >= guard.node().row_bytes())
    }

    /// The pages with changes that no recorded image has. They come in the order of the places that they will leave,
    /// so that stripes empty one after the other, and neighbours stay neighbours.
    pub(crate) fn dirty_pages(&self) -> Result<Vec<PageId>> {
        let write_back = self.write_back.lock();
        let frames = (0..self.fresh.load(Relaxed)).map(|index| self.frames.get(index));
        // A load moves a page from the second kind to the first, and it then stays in both.
        let mut pages: Vec<PageId> = frames.filter(|frame| frame.is_dirty()).map(Frame::page).collect();
        pages.extend(self.index.pages_needing_redo());
        drop(write_back);
        pages.retain(|page| *page != PageId::NONE);
        pages.sort_unstable();
        pages.dedup();
        let place = |page: PageId| Ok((self.index.entry(page)?.location(), page));
        let mut places = pages.into_iter().map(place).collect::<Result<Vec<_>>>()?;
        places.sort_unstable_by_key(|(at, page)| (at.is_none(), *at, *page));
        Ok(places.into_iter().map(|(_, page)| page).collect())
    }

    /// For a repaired page that is about to be packed and moved. A page of format 1 then needs no second write, and if
    /// the move fails, it keeps its backup and its chain until one succeeds.
    pub(crate) fn cancel_rewrite_of_old_page(&self, page: PageId) -> Result<()> {
        if let Some(guard) = self.peek(page, Mode::Shared).filter(|guard| guard.frame.has(REWRITE))
            && matches!(self.index.entry(page)?.state, PageState::Format1(_))
        {
            guard.frame.clear(REWRITE);
        }
        Ok(())
    }

    /// The repaired pages whose images cannot be mended where they lie.
    pub(crate) fn take_rewrite_queue(&self) -> Vec<PageId> {
        std::mem::take(&mut *self.rewrite_queue.lock()).into_iter().collect()
    }
}
