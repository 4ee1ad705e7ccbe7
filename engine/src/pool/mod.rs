//! The buffer pool.
//!
//! Invariants:
//! - No one waits for the device while holding a page's latch, except to load that page. So a repair holds
//!   up only the readers of the failed page.
//! - A frame is marked dirty before its change is logged, and stays in the cache until the index has its
//!   write, or knows that the page is behind.
//! - A page is written only when the log is durable past its PageLSN.

mod arena;
mod change;
mod evict;
mod frame;
mod latch;
mod load;
mod settle;
mod table;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use self::change::Step;
use self::frame::{Frame, Frames, LOADING, REFERENCED};
pub(crate) use self::frame::{Guard, Mode, Pinned};
pub(crate) use self::load::{Loaded, Vacant};
pub(crate) use self::settle::Overseer;
use self::table::PageTable;
pub(crate) use self::write::Backups;
use self::write::Outbox;
use crate::Result;
use crate::ids::{Lsn, PageId};
use crate::log::Log;
use crate::recovery::Index;
use crate::signal::Signal;

/// The smallest cache, in pages.
const MIN_FRAMES: u64 = 32;

/// How long to wait for a latch before checking that the frame still holds the page.
const PATIENCE: Duration = Duration::from_micros(500);

pub(crate) struct Pool {
    pub index: Arc<Index>,
    pub log: Arc<Log>,
    pub page_size: usize,
    /// Raised when there is something to write behind the readers' backs.
    pub work: Signal,
    frames: Frames,
    table: PageTable,
    /// Frames from here on have never been used.
    fresh: AtomicU32,
    /// And from here on they have no memory yet.
    populated: AtomicU32,
    hand: AtomicU64,
    /// Frames that held no page when they were put here.
    free: Mutex<Vec<u32>>,
    /// Held from copying a batch of pages until their writes are recorded.
    outbox: Mutex<Outbox>,
    /// The chain length past which a write takes a new backup.
    backup_limit: u32,
    backups_taken: [AtomicU64; 2],
    /// Repaired pages that await their rewrite.
    repaired: Mutex<Vec<PageId>>,
    /// Pages whose next load must not use the image in their place.
    distrusted: Mutex<BTreeSet<PageId>>,
    /// Leaves with ghosts or much free space, each worth a look once the horizon has passed its LSN.
    untidy: Mutex<BTreeMap<PageId, Lsn>>,
}

impl Pool {
    pub(crate) fn new(index: Arc<Index>, cache_size: u64, backup_limit: u32) -> Result<Pool> {
        let page_size = index.layout.page_size;
        let count = (cache_size / (page_size + size_of::<Frame>()) as u64).clamp(MIN_FRAMES, 1 << 31);
        Ok(Pool {
            log: index.log.clone(),
            index,
            page_size,
            work: Signal::default(),
            frames: Frames::new(count as u32, page_size)?,
            table: PageTable::new(),
            fresh: 0.into(),
            populated: 0.into(),
            hand: 0.into(),
            free: Mutex::default(),
            outbox: Mutex::default(),
            backup_limit,
            backups_taken: Default::default(),
            repaired: Mutex::default(),
            distrusted: Mutex::default(),
            untidy: Mutex::default(),
        })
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
        let holds_page = |frame: &Frame| frame.page() == page && !frame.has(LOADING);
        loop {
            let index = self.table.get(page)?;
            // The header, the fences and the slots of a typical leaf arrive while the latch is taken.
            let frame = self.frames.get(index);
            arena::prefetch(std::ptr::from_ref(frame).cast(), 1);
            self.frames.prefetch(index, 0, 320);
            if mode == Mode::Exclusive {
                // Every change also counts itself in the trailer.
                self.frames.prefetch(index, self.page_size - 128, 128);
            }
            if !holds_page(frame) {
                return None;
            }
            if let Some(guard) = self.frames.latch(index, mode, PATIENCE, holds_page) {
                return Some(guard);
            }
        }
    }

    /// Starts to bring `len` bytes of a cached page into the processor's cache.
    #[inline]
    pub(crate) fn prefetch(&self, page: PageId, from: usize, len: usize) {
        if let Some(index) = self.table.get(page) {
            self.frames.prefetch(index, from, len);
        }
    }

    /// Starts to bring in the place where the leaf's next cell will go.
    #[inline]
    pub(crate) fn prefetch_for_insert(&self, leaf: &Guard<'_>) {
        self.frames.prefetch(leaf.index, leaf.node().heap().saturating_sub(160), 192);
    }

    pub(crate) fn is_resident(&self, page: PageId) -> bool {
        self.table.get(page).is_some()
    }

    /// The most pages that one caller should load or write at once.
    pub(crate) fn batch(&self) -> usize {
        (self.frames.count() as usize / 8).min((1 << 20) / self.page_size)
    }

    pub(crate) fn note_untidy(&self, page: PageId, lsn: Lsn) {
        self.untidy.lock().insert(page, lsn);
    }

    /// Takes up to `most` of the untidy leaves that were noted below `horizon`.
    pub(crate) fn take_untidy(&self, horizon: Lsn, most: usize) -> Vec<PageId> {
        self.untidy.lock().extract_if(.., |_, lsn| *lsn < horizon).take(most).map(|(page, _)| page).collect()
    }
}
