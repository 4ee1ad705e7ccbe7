//! Frames, and the only ways to their bytes: a latch or a pin.
//!
//! Invariants:
//! - A frame's bytes are read under its latch, and written under its exclusive latch.
//! - A pin is taken under the latch, and lets the arena's bytes be read without it. While there are pins, no
//!   one writes the arena: a writer moves the page aside to the heap. So a pin never blocks anyone.

use std::cell::UnsafeCell;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};
use std::time::Duration;

use mendb_blockdev::AlignedBuf;

use super::child_frames::{ChildFrames, ChildLists};
use super::latch::{Hold, Latch, Readers};
use crate::arena::Arena;
use crate::ids::PageId;
use crate::page::Node;
use crate::prefetch::prefetch;
use crate::{Error, Result};

/// Used since the clock hand last passed.
pub(super) const REFERENCED: u8 = 1;
/// Latched by someone who may be waiting for the device; the bytes are not yet the page's.
pub(super) const LOADING: u8 = 2;
/// An image is on its way to the device.
pub(super) const WRITING: u8 = 4;
/// Write the page even if it has not changed, since it needs a new place.
pub(super) const REWRITE: u8 = 8;
/// A pin holds the arena's bytes, so the page lies on the heap.
const ASIDE: u8 = 64;

const NO_LIST: u32 = u32::MAX;

/// The header, the fences and the slots of a typical leaf.
pub(super) const LEAF_FRONT: usize = 320;

/// Frames are set up this many at a time, so that a large cache opens at once.
const CHUNK: usize = 1 << 13;

#[repr(align(64))]
pub(super) struct Frame {
    latch: Latch,
    /// Changes only under the exclusive latch.
    page: AtomicU64,
    /// Zero if clean; see [`dirty`](super::dirty).
    charge: AtomicU32,
    /// The page's count of updates when it was last read or written. The difference is its chain's length.
    pub written_updates: AtomicU32,
    /// The length of the page's image; zero if it has none.
    pub stored_len: AtomicU32,
    pins: AtomicU32,
    /// For a lowest branch, the number of its [list](super::child_frames).
    child_list: AtomicU32,
    flags: AtomicU8,
    aside: UnsafeCell<Option<Box<AlignedBuf>>>,
}

// SAFETY: `aside` is read only under the latch, and written only under the exclusive latch.
unsafe impl Sync for Frame {}

impl Frame {
    fn new() -> Frame {
        Frame {
            latch: Latch::new(),
            page: 0.into(),
            charge: 0.into(),
            written_updates: 0.into(),
            stored_len: 0.into(),
            pins: 0.into(),
            child_list: NO_LIST.into(),
            flags: 0.into(),
            aside: None.into(),
        }
    }

    #[inline]
    pub(super) fn page(&self) -> PageId {
        PageId(self.page.load(Acquire))
    }

    /// Whether its bytes are those of `page`.
    #[inline]
    pub(super) fn holds(&self, page: PageId) -> bool {
        self.page() == page && !self.has(LOADING)
    }

    #[inline]
    pub(super) fn has(&self, flags: u8) -> bool {
        self.flags.load(Acquire) & flags != 0
    }

    /// Gives the flags as they were.
    pub(super) fn set(&self, flags: u8) -> u8 {
        self.flags.fetch_or(flags, AcqRel)
    }

    pub(super) fn clear(&self, flags: u8) -> u8 {
        self.flags.fetch_and(!flags, AcqRel)
    }

    pub(super) fn is_dirty(&self) -> bool {
        self.charge.load(SeqCst) != 0
    }

    /// Gives the old charge, if that was lower.
    #[inline]
    pub(super) fn raise_charge(&self, charge: u32) -> Option<u32> {
        if self.charge.load(Relaxed) >= charge {
            return None;
        }
        Some(self.charge.fetch_max(charge, SeqCst)).filter(|old| *old < charge)
    }

    /// Gives the amount by which it has fallen.
    pub(super) fn lower_charge(&self, charge: u32) -> u32 {
        self.charge.fetch_min(charge, SeqCst).saturating_sub(charge)
    }

    pub(super) fn take_charge(&self) -> u32 {
        self.charge.swap(0, SeqCst)
    }
}

pub(super) struct Frames {
    arena: Arena,
    chunks: Box<[OnceLock<Box<[Frame]>>]>,
    readers: Readers,
    child_lists: ChildLists,
    count: u32,
    page_size: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Shared,
    Exclusive,
}

impl Frames {
    pub(super) fn new(count: u32, page_size: usize) -> Result<Frames> {
        let arena =
            Arena::new(count as usize * page_size).map_err(|error| Error::io("allocate the cache", error))?;
        let chunks = (0..(count as usize).div_ceil(CHUNK)).map(|_| OnceLock::new()).collect();
        let child_lists = ChildLists::new(count, page_size);
        Ok(Frames { arena, chunks, readers: Readers::new(64), child_lists, count, page_size })
    }

    pub(super) fn arena(&self) -> &Arena {
        &self.arena
    }

    pub(super) fn count(&self) -> u32 {
        self.count
    }

    #[inline]
    pub(super) fn get(&self, index: u32) -> &Frame {
        let chunk = index as usize / CHUNK;
        // The last chunk ends with the arena, so this also checks the index.
        &self.chunks[chunk].get_or_init(|| self.new_chunk(chunk))[index as usize % CHUNK]
    }

    #[cold]
    fn new_chunk(&self, chunk: usize) -> Box<[Frame]> {
        let len = (self.count as usize - chunk * CHUNK).min(CHUNK);
        (0..len).map(|_| Frame::new()).collect()
    }

    #[inline]
    fn bytes(&self, index: u32) -> *mut u8 {
        self.arena.at(index as usize * self.page_size)
    }

    #[inline]
    pub(super) fn prefetch(&self, index: u32, from: usize, len: usize) {
        prefetch(self.bytes(index).wrapping_add(from), len);
    }

    /// The frame itself, and the front of its page.
    #[inline(always)]
    pub(super) fn prefetch_header(&self, index: u32) {
        prefetch(std::ptr::from_ref(self.get(index)).cast(), 1);
        self.prefetch(index, 0, LEAF_FRONT);
    }

    /// Latches the frame if `wanted` holds under the latch. Gives up after about `patience`.
    #[inline(always)]
    pub(super) fn latch(
        &self,
        index: u32,
        mode: Mode,
        patience: Duration,
        wanted: impl Fn(&Frame) -> bool,
    ) -> Option<Guard<'_>> {
        let frame = self.get(index);
        let hold = match mode {
            Mode::Shared => frame.latch.read(&self.readers, patience).filter(|_| wanted(frame))?,
            Mode::Exclusive => frame.latch.write(&self.readers, patience, || wanted(frame))?,
        };
        Some(Guard { frames: self, frame, index, hold })
    }
}

/// A latched page.
pub(crate) struct Guard<'a> {
    frames: &'a Frames,
    pub(super) frame: &'a Frame,
    pub(super) index: u32,
    hold: Hold<'a>,
}

impl<'a> Guard<'a> {
    pub(crate) fn page(&self) -> PageId {
        self.frame.page()
    }

    pub(crate) fn is_exclusive(&self) -> bool {
        self.hold.is_exclusive()
    }

    #[inline(always)]
    pub(crate) fn node(&self) -> Node<'_> {
        // SAFETY: we hold the latch, so no one writes `aside` or the bytes, and `bytes_mut` borrows us.
        Node::new(match unsafe { &*self.frame.aside.get() } {
            Some(aside) => aside,
            // SAFETY: as above; `index` was checked against the arena's size, and the arena is initialised.
            None => unsafe {
                std::slice::from_raw_parts(self.frames.bytes(self.index), self.frames.page_size)
            },
        })
    }

    #[inline]
    pub(super) fn bytes_mut(&mut self) -> &mut [u8] {
        assert!(self.is_exclusive(), "a page is written only under its exclusive latch");
        let (arena, len) = (self.frames.bytes(self.index), self.frames.page_size);
        // SAFETY: the exclusive latch, and our own exclusive borrow, shut out every other use of `aside`.
        let aside = unsafe { &mut *self.frame.aside.get() };
        if self.frame.pins.load(Acquire) > 0 {
            return aside.get_or_insert_with(|| {
                let mut copy = Box::new(AlignedBuf::zeroed(len));
                // SAFETY: pins only read the arena's bytes, and no one else holds the latch.
                copy.copy_from_slice(unsafe { std::slice::from_raw_parts(arena, len) });
                self.frame.set(ASIDE);
                copy
            });
        }
        // SAFETY: there is no pin, none can be taken while we hold the latch, and no one else holds it.
        let bytes = unsafe { std::slice::from_raw_parts_mut(arena, len) };
        if let Some(aside) = aside.take() {
            bytes.copy_from_slice(&aside);
            self.frame.clear(ASIDE);
        }
        bytes
    }

    /// Gives the frame to `page`, or to none.
    pub(super) fn assign(&mut self, page: PageId) {
        assert!(self.is_exclusive(), "a frame changes hands only under its exclusive latch");
        self.frame.clear(!(ASIDE | WRITING));
        self.frame.set(if page == PageId::NONE { 0 } else { LOADING });
        assert!(!self.frame.is_dirty(), "a frame's charge is released before it changes hands");
        self.frame.stored_len.store(0, Relaxed);
        self.frame.child_list.store(NO_LIST, Relaxed);
        self.frame.page.store(page.0, Release);
        self.hold.leave_quiet(false);
    }

    /// Says that the bytes are the page's, as they now stand.
    #[inline]
    pub(super) fn publish(&mut self) {
        let level = self.node().level();
        self.hold.leave_quiet(level > 0);
        if level == 1 && self.frame.child_list.load(Relaxed) == NO_LIST {
            self.frame.child_list.store(self.frames.child_lists.next_list(), Relaxed);
        }
        if self.frame.has(LOADING) {
            self.frame.clear(LOADING);
        }
    }

    /// `None` unless this is a lowest branch.
    #[inline(always)]
    pub(crate) fn child_frames(&self) -> Option<ChildFrames<'a>> {
        let (node, list) = (self.node(), self.frame.child_list.load(Relaxed));
        if node.level() != 1 || list == NO_LIST {
            return None;
        }
        Some(self.frames.child_lists.get(list, node.len(), self.frames))
    }

    /// Trades the latch for the page as it is now, which then stays the same.
    #[inline]
    pub(crate) fn pin(self) -> Pinned<'a> {
        // Forgotten pins must not wrap the count.
        if self.frame.has(ASIDE) || self.frame.pins.load(Relaxed) > u32::MAX / 2 {
            return Pinned(Pin::Copy(self.node().bytes().into()));
        }
        self.frame.pins.fetch_add(1, Relaxed);
        Pinned(Pin::Frame(self.frames, self.frame, self.index))
    }
}

/// A page as it was at one moment. It holds up no one.
pub(crate) struct Pinned<'a>(Pin<'a>);

enum Pin<'a> {
    Frame(&'a Frames, &'a Frame, u32),
    Copy(Box<[u8]>),
}

impl Pinned<'_> {
    #[inline(always)]
    pub(crate) fn node(&self) -> Node<'_> {
        Node::new(match &self.0 {
            // SAFETY: no one writes the arena's bytes of a frame that has a pin.
            Pin::Frame(frames, _, index) => unsafe {
                std::slice::from_raw_parts(frames.bytes(*index), frames.page_size)
            },
            Pin::Copy(bytes) => bytes,
        })
    }
}

impl Drop for Pinned<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Pin::Frame(frames, frame, index) = self.0
            && frame.pins.fetch_sub(1, Release) == 1
            && frame.has(ASIDE)
            && let Some(mut guard) = frames.latch(index, Mode::Exclusive, Duration::ZERO, |_| true)
        {
            // Moves the page back. Where the latch is busy, the next writer does.
            guard.bytes_mut();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pinned_page_stays_the_same_however_many_pins_were_forgotten() {
        let frames = Frames::new(1, 4096).unwrap();
        let latch = |mode: Mode| frames.latch(0, mode, Duration::ZERO, |_| true).unwrap();
        latch(Mode::Exclusive).bytes_mut().fill(1);
        // One more would read as none.
        frames.get(0).pins.store(u32::MAX, Relaxed);
        let pinned = latch(Mode::Shared).pin();
        latch(Mode::Exclusive).bytes_mut().fill(2);
        assert!(latch(Mode::Shared).node().bytes().iter().all(|byte| *byte == 2));
        assert!(pinned.node().bytes().iter().all(|byte| *byte == 1));
    }
}
