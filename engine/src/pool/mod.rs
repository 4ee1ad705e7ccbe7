//! The buffer pool.
//!
//! Invariants:
//! - No one waits for the device while holding a page's latch, except to load that page. So a repair holds
//!   up only the readers of the failed page.
//! - A frame is marked dirty before its change is logged, and stays in the cache until the index has its image, or
//!   knows that the page needs redo.
//! - A page is written only when the log is durable past its PageLSN.

mod change;
mod child_frames;
mod dirty;
mod evict;
mod frame;
mod images;
mod latch;
mod load;
mod populate;
mod prefetch;
mod read_ahead;
mod replay;
mod table;
mod uncached;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(crate) use self::change::Step;
pub(crate) use self::child_frames::ChildFrames;
use self::dirty::Dirty;
use self::frame::{Frame, Frames, REFERENCED};
pub(crate) use self::frame::{Guard, Mode, Pinned};
pub(crate) use self::images::Images;
pub(crate) use self::load::{Loaded, Seized, Vacant};
use self::populate::Populated;
pub(crate) use self::prefetch::RowAccess;
use self::read_ahead::ReadAhead;
pub(crate) use self::read_ahead::ReadRequest;
use self::table::PageTable;
use self::uncached::Permits;
pub(crate) use self::uncached::UncachedPages;
use self::write::WriteBack;
pub(crate) use self::write::{Which, Written};
use crate::ids::{Lsn, PageId};
use crate::lock::{Mutex, rank};
use crate::log::Log;
use crate::prefetch::prefetch;
use crate::recovery::Index;
use crate::signal::Signal;
use crate::space::Stripes;
use crate::{Options, Result};

/// The smallest cache, in pages.
const MIN_FRAMES: u64 = 32;

/// How long to wait for a latch before checking that the frame still holds the page.
const PATIENCE: Duration = Duration::from_micros(500);

pub(crate) struct Pool {
    pub index: Arc<Index>,
    pub log: Arc<Log>,
    pub stripes: Arc<Stripes>,
    pub dirty: Dirty,
    pub page_size: usize,
    /// Raised when there is something to write behind the readers' backs.
    pub work: Signal,
    frames: Frames,
    table: PageTable,
    /// Frames from here on have never been used.
    fresh: AtomicU32,
    populated: Populated,
    hand: AtomicU64,
    /// Frames that held no page when they were put here.
    free: Mutex<rank::Innermost, Vec<u32>>,
    write_back: Mutex<rank::WriteBack, WriteBack>,
    read_ahead: ReadAhead,
    uncached_permits: Permits,
    /// Gives the LSN below which every view sees every transaction. Those live in a higher layer.
    horizon: OnceLock<Box<dyn Fn() -> Lsn + Send + Sync>>,
    /// Repaired pages that need a new place.
    rewrite_queue: Mutex<rank::Innermost, BTreeSet<PageId>>,
    /// Leaves with ghosts or much free space, each worth a look once the horizon has passed its LSN.
    cleanup_queue: Mutex<rank::Innermost, BTreeMap<PageId, Lsn>>,
}

impl Pool {
    pub(crate) fn new(index: Arc<Index>, stripes: Arc<Stripes>, options: &Options) -> Result<Pool> {
        let page_size = index.layout.page_size;
        let count = (options.cache_size / (page_size + size_of::<Frame>()) as u64).clamp(MIN_FRAMES, 1 << 31);
        Ok(Pool {
            log: index.log.clone(),
            index,
            stripes,
            dirty: Dirty::default(),
            page_size,
            work: Signal::default(),
            frames: Frames::new(count as u32, page_size)?,
            table: PageTable::new(),
            fresh: 0.into(),
            populated: Populated::default(),
            hand: 0.into(),
            free: Mutex::default(),
            write_back: WriteBack::new(options.write_threads()).into(),
            read_ahead: ReadAhead::default(),
            uncached_permits: Permits::default(),
            horizon: OnceLock::new(),
            rewrite_queue: Mutex::default(),
            cleanup_queue: Mutex::default(),
        })
    }

    pub(crate) fn set_horizon(&self, horizon: impl Fn() -> Lsn + Send + Sync + 'static) {
        assert!(self.horizon.set(Box::new(horizon)).is_ok(), "a pool serves one set of transactions");
    }

    /// Latches a page that is in the cache. Never waits for the device, so other latches may be held.
    #[inline(always)]
    pub(crate) fn fix(&self, page: PageId, mode: Mode) -> Option<Guard<'_>> {
        let guard = self.peek(page, mode)?;
        if !guard.frame.has(REFERENCED) {
            guard.frame.set(REFERENCED);
        }
        Some(guard)
    }

    /// Like [`fix`](Self::fix), without keeping the page in the cache any longer.
    #[inline(always)]
    pub(crate) fn peek(&self, page: PageId, mode: Mode) -> Option<Guard<'_>> {
        let holds_page = |frame: &Frame| frame.holds(page);
        loop {
            let index = self.table.get(page)?;
            // These arrive while the latch is taken.
            self.prefetch_frame(index, mode);
            let frame = self.frames.get(index);
            if !holds_page(frame) {
                return None;
            }
            if let Some(guard) = self.frames.latch(index, mode, PATIENCE, holds_page) {
                return Some(guard);
            }
        }
    }

    /// Latches the page shared, if that takes no wait.
    #[inline]
    fn try_peek(&self, page: PageId) -> Option<Guard<'_>> {
        self.frames.latch(self.table.get(page)?, Mode::Shared, Duration::ZERO, |frame| frame.holds(page))
    }

    /// Counts as a use of the page, if it is in the cache. False if it is not.
    #[inline]
    pub(crate) fn keep(&self, page: PageId) -> bool {
        let Some(index) = self.table.get(page) else { return false };
        // Misses of the TLB overlap only where they come close together, as they do in the caller's loop.
        prefetch(std::ptr::from_ref(self.frames.get(index)).cast(), 1);
        self.frames.prefetch(index, 0, 1);
        // While frames are left that were never used, nothing is evicted.
        if self.fresh.load(Ordering::Relaxed) == self.frames.count() {
            self.frames.get(index).set(REFERENCED);
        }
        true
    }

    pub(crate) fn frame_count(&self) -> usize {
        self.frames.count() as usize
    }

    pub(crate) fn is_resident(&self, page: PageId) -> bool {
        self.table.get(page).is_some()
    }

    /// The most pages that one caller should load at once.
    pub(crate) fn batch(&self) -> usize {
        (self.frames.count() as usize / 8).min((1 << 20) / self.page_size)
    }

    /// The most pages in one write. It ends on a whole group, so the more pages, the less of that is wasted.
    pub(crate) fn write_batch_len(&self) -> usize {
        (self.frames.count() as usize / 8).min((4 << 20) / self.page_size)
    }

    /// The most pages for two threads that take turns at the device. Whoever needs a frame may wait for all of them, and
    /// no stripe is cleaned meanwhile, so they are a small part of the cache.
    pub(crate) fn shared_write_len(&self) -> usize {
        let batch = self.write_batch_len();
        batch * (self.frames.count() as usize / 16 / batch).clamp(1, 4)
    }

    /// Like [`write_batch_len`](Self::write_batch_len), where no one waits for the write. Pages with small images go
    /// in larger batches, to make as many bytes.
    pub(crate) fn rewrite_batch_len(&self) -> usize {
        let image_len = self.index.usage().live / self.index.allocated_pages().max(1);
        (self.frames.count() as usize / 8).min((4 << 20) / (image_len as usize).max(self.page_size / 4))
    }

    pub(crate) fn queue_for_cleanup(&self, page: PageId, lsn: Lsn) {
        self.cleanup_queue.lock().insert(page, lsn);
    }

    /// Takes up to `most` of the leaves that were queued below `horizon`.
    pub(crate) fn take_cleanup_queue(&self, horizon: Lsn, most: usize) -> Vec<PageId> {
        self.cleanup_queue
            .lock()
            .extract_if(.., |_, lsn| *lsn < horizon)
            .take(most)
            .map(|(page, _)| page)
            .collect()
    }
}
