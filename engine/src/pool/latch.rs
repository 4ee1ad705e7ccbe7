//! A reader-writer latch whose readers, on a page marked quiet, write no shared memory.
//!
//! A quiet reader announces itself in a cache line of its own thread, then checks that the latch is still
//! quiet. A writer first ends the quiet, then waits until no announcement names the latch. Both steps are
//! sequentially consistent on both sides, so one of the two always sees the other. Readers thus hold a real
//! lock, and plain reads of the page are no data race.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::time::Duration;

use crossbeam::utils::CachePadded;
use parking_lot::lock_api::{RawRwLock as _, RawRwLockTimed as _};

use crate::sync::{AtomicBool, AtomicUsize, RawRwLock, thread_number, yield_now};

/// Where quiet readers announce themselves. Threads that share a line fall back to the counted lock.
pub(crate) struct Readers(Box<[CachePadded<[AtomicUsize; 2]>]>);

impl Readers {
    /// `lines` must be a power of two.
    pub(crate) fn new(lines: usize) -> Readers {
        Readers((0..lines).map(|_| CachePadded::new([AtomicUsize::new(0), AtomicUsize::new(0)])).collect())
    }

    fn any(&self, latch: &Latch) -> bool {
        self.0.iter().flat_map(|line| line.iter()).any(|slot| slot.load(SeqCst) == latch.address())
    }
}

pub(crate) struct Latch {
    lock: RawRwLock,
    quiet: AtomicBool,
}

/// A held latch.
pub(crate) struct Hold<'a>(Kind<'a>);

// Whole words, which move between functions without stalls.
#[repr(usize)]
enum Kind<'a> {
    Quiet(&'a AtomicUsize),
    Shared(&'a Latch),
    Exclusive(&'a Latch),
    /// The latch is quiet afterwards.
    ExclusiveThenQuiet(&'a Latch),
}

impl Latch {
    pub(crate) fn new() -> Latch {
        Latch { lock: RawRwLock::INIT, quiet: AtomicBool::new(false) }
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Gives up after about `patience`. Every caller of one latch must pass the same `readers`.
    #[inline(always)]
    pub(crate) fn read<'a>(&'a self, readers: &'a Readers, patience: Duration) -> Option<Hold<'a>> {
        if self.quiet.load(Relaxed) {
            let line = &readers.0[thread_number() & (readers.0.len() - 1)];
            let announce = |slot: &&AtomicUsize| {
                slot.load(Relaxed) == 0 && slot.compare_exchange(0, self.address(), SeqCst, Relaxed).is_ok()
            };
            if let Some(slot) = line.iter().find(announce) {
                let hold = Hold(Kind::Quiet(slot));
                if self.quiet.load(SeqCst) {
                    return Some(hold);
                }
            }
        }
        let locked =
            self.lock.try_lock_shared() || (!patience.is_zero() && self.lock.try_lock_shared_for(patience));
        locked.then(|| Hold(Kind::Shared(self)))
    }

    /// Gives up after about `patience`, or if `wanted`, asked once other writers are shut out, says no. Only
    /// then does it wait for quiet readers, and not at all without patience.
    #[inline]
    pub(crate) fn write<'a>(
        &'a self,
        readers: &Readers,
        patience: Duration,
        wanted: impl Fn() -> bool,
    ) -> Option<Hold<'a>> {
        if !self.lock.try_lock_exclusive()
            && (patience.is_zero() || !self.lock.try_lock_exclusive_for(patience))
        {
            return None;
        }
        let quiet = self.quiet.load(Relaxed);
        let hold = Hold(if quiet { Kind::ExclusiveThenQuiet(self) } else { Kind::Exclusive(self) });
        if !wanted() {
            return None;
        }
        if quiet {
            self.quiet.store(false, SeqCst);
            while readers.any(self) {
                if patience.is_zero() {
                    return None;
                }
                yield_now();
            }
            // A reader may have marked the page for a rewrite.
            if !wanted() {
                return None;
            }
        }
        Some(hold)
    }
}

impl Hold<'_> {
    #[inline]
    pub(crate) fn is_exclusive(&self) -> bool {
        matches!(self.0, Kind::Exclusive(_) | Kind::ExclusiveThenQuiet(_))
    }

    /// Chooses whether readers go quietly once this exclusive hold ends. That makes writers slower.
    #[inline]
    pub(crate) fn leave_quiet(&mut self, quiet: bool) {
        if let Kind::Exclusive(latch) | Kind::ExclusiveThenQuiet(latch) = self.0 {
            self.0 = if quiet { Kind::ExclusiveThenQuiet(latch) } else { Kind::Exclusive(latch) };
        }
    }
}

impl Drop for Hold<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        match self.0 {
            Kind::Quiet(slot) => slot.store(0, Release),
            // SAFETY: this hold was made from a shared lock, which it releases once.
            Kind::Shared(latch) => unsafe { latch.lock.unlock_shared() },
            Kind::Exclusive(latch) | Kind::ExclusiveThenQuiet(latch) => {
                latch.quiet.store(matches!(self.0, Kind::ExclusiveThenQuiet(_)), Release);
                // SAFETY: this hold was made from an exclusive lock, which it releases once.
                unsafe { latch.lock.unlock_exclusive() }
            }
        }
    }
}
