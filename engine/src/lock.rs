//! The engine's locks, and the one order in which they are taken.
//!
//! A thread may wait for a lock only if that lock stands below every lock that it holds in the list of [`rank`].
//! Debug builds check this at each acquisition, so the tests enforce it. `try_lock` never waits, and is always allowed.
//!
//! Page latches have no rank and are not checked, since many are held at once: they go from parent to child and from left to right. As a
//! class they stand between [`rank::StripeWrite`] and [`rank::LogWriter`]. The block layer's locks come after all of ours.
//!
//! Two locks come before all ranks, and are not checked, since the program's own code runs under them: the turn of a
//! starving writer, which is waited for with a timeout, and the lock on one transaction's calls. The mutexes of group
//! commit, of signals and of that writer's lease have no rank either: no other lock is taken under them.

use std::marker::PhantomData;
use std::time::Duration;

use parking_lot::lock_api::{self, GuardNoSend, RawMutexFair as _};
use parking_lot::{RawMutex, RawRwLock};

/// A mutex whose place in the order is `R`.
pub(crate) type Mutex<R, T> = lock_api::Mutex<Ranked<R, RawMutex>, T>;
pub(crate) type MutexGuard<'a, R, T> = lock_api::MutexGuard<'a, Ranked<R, RawMutex>, T>;
pub(crate) type RwLock<R, T> = lock_api::RwLock<Ranked<R, RawRwLock>, T>;
pub(crate) type ReadGuard<'a, R, T> = lock_api::RwLockReadGuard<'a, Ranked<R, RawRwLock>, T>;
pub(crate) type WriteGuard<'a, R, T> = lock_api::RwLockWriteGuard<'a, Ranked<R, RawRwLock>, T>;

pub(crate) trait Rank {
    const ORDER: rank::Order;
}

macro_rules! ranks {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// The locks, outermost first.
        pub(crate) mod rank {
            #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
            pub(crate) enum Order { $($name,)* }
            $(
                $(#[$doc])*
                pub(crate) enum $name {}
                impl super::Rank for $name {
                    const ORDER: Order = Order::$name;
                }
            )*
        }
    };
}

ranks! {
    // Held for a whole step of a job, across I/O. Writers that lack room, and administrative calls, wait for these.
    /// One compaction at a time.
    Compaction,
    /// The position of the background scrub, and the filling of a new device.
    Scrub,
    /// The open tables. One table at a time is made or dropped.
    Tables,
    /// One write of whole leaves, from their building until they are linked.
    Unlogged,
    /// One writer at a time looks for room.
    Admission,
    /// No page is freed while this is held, so a walk can trust the trees that it finds.
    Cleanup,
    /// One checkpoint at a time. The index's pages on the device stay as they are.
    Checkpoint,
    /// One thread adds to the archive.
    Archive,
    /// No stripe is freed while this is held.
    Cleaner,
    /// The label's contents. The log's segments stay as they are.
    Label,

    // Readers or commits need these. Each is held only across the I/O that its own purpose takes.
    /// From validating a commit until it is logged.
    Commit,
    /// One transaction's records: logging one, or undoing one.
    UndoChain,
    /// One lost page at a time is replaced.
    Replacing,
    /// Shared by splits and adoptions, and held by a check or a sweep for a whole walk, while writers who must split wait.
    Reshaping,
    /// From packing a batch of dirty pages until the index has their images.
    WriteBack,
    /// Threads that share a write to the stripes take turns to give places to their images.
    StripeWrite,
    /// One thread writes the log.
    LogWriter,
    /// The log's segments that have never been written. Held while one is filled with zeroes.
    LogUnwritten,
    /// One thread forms stripes.
    Forming,
    /// The free zones. Held while the file grows, or holes are punched or refilled.
    Zones,

    // Never held across I/O.
    /// The runs of ghosts of a tree, or the sample of old versions.
    ScanHints,
    /// The writers and views.
    Registry,
    /// The stripes that are open or ready.
    Stripes,
    /// The page numbers that are handed out and not yet formatted.
    PageNumbers,
    /// The recovery index and the stripe table.
    Index,
    /// The end of the log.
    LogTail,
    /// Which zones the log has.
    LogSegments,
    /// Small queues and counters. No other lock is taken while one of these is held.
    Innermost,
}

pub(crate) struct Ranked<R, Raw>(Raw, PhantomData<fn() -> R>);

// SAFETY: every method hands over to parking_lot's mutex, which provides the exclusion.
unsafe impl<R: Rank> lock_api::RawMutex for Ranked<R, RawMutex> {
    const INIT: Self = Ranked(RawMutex::INIT, PhantomData);
    type GuardMarker = GuardNoSend;

    #[inline]
    fn lock(&self) {
        held::check(R::ORDER);
        self.0.lock();
        held::add(R::ORDER);
    }

    #[inline]
    fn try_lock(&self) -> bool {
        held::add_if(self.0.try_lock(), R::ORDER)
    }

    #[inline]
    unsafe fn unlock(&self) {
        held::remove(R::ORDER);
        // SAFETY: the caller holds the lock.
        unsafe { if is_fair(R::ORDER) { self.0.unlock_fair() } else { self.0.unlock() } }
    }
}

/// A job that takes its lock step after step must not starve a writer that waits for it.
const fn is_fair(order: rank::Order) -> bool {
    order as u8 <= rank::Order::Label as u8 || matches!(order, rank::Order::WriteBack)
}

// SAFETY: every method hands over to parking_lot's lock, which provides the exclusion.
unsafe impl<R: Rank> lock_api::RawRwLock for Ranked<R, RawRwLock> {
    const INIT: Self = Ranked(RawRwLock::INIT, PhantomData);
    type GuardMarker = GuardNoSend;

    #[inline]
    fn lock_shared(&self) {
        held::check(R::ORDER);
        self.0.lock_shared();
        held::add(R::ORDER);
    }

    #[inline]
    fn try_lock_shared(&self) -> bool {
        held::add_if(self.0.try_lock_shared(), R::ORDER)
    }

    #[inline]
    unsafe fn unlock_shared(&self) {
        held::remove(R::ORDER);
        // SAFETY: the caller holds the lock, shared.
        unsafe { self.0.unlock_shared() }
    }

    fn lock_exclusive(&self) {
        held::check(R::ORDER);
        self.0.lock_exclusive();
        held::add(R::ORDER);
    }

    fn try_lock_exclusive(&self) -> bool {
        held::add_if(self.0.try_lock_exclusive(), R::ORDER)
    }

    unsafe fn unlock_exclusive(&self) {
        held::remove(R::ORDER);
        // SAFETY: the caller holds the lock alone.
        unsafe { self.0.unlock_exclusive() }
    }
}

/// A condition variable for a ranked mutex. parking_lot's own works only with its own mutex.
#[derive(Default)]
pub(crate) struct Condvar {
    /// Held from before a waiter lets go of its mutex until it sleeps, so that no notification falls between.
    gate: parking_lot::Mutex<()>,
    sleepers: parking_lot::Condvar,
}

impl Condvar {
    pub(crate) fn wait_for<R: Rank, T>(&self, guard: &mut MutexGuard<'_, R, T>, timeout: Duration) {
        let mut gate = self.gate.lock();
        MutexGuard::unlocked(guard, move || self.sleepers.wait_for(&mut gate, timeout));
    }

    pub(crate) fn notify_all(&self) {
        drop(self.gate.lock());
        self.sleepers.notify_all();
    }
}

/// The ranks that this thread holds. Release builds keep none.
mod held {
    use std::cell::RefCell;

    use super::rank::Order;

    thread_local!(static HELD: RefCell<Vec<Order>> = const { RefCell::new(Vec::new()) });

    #[inline]
    fn with(change: impl FnOnce(&mut Vec<Order>)) {
        if cfg!(debug_assertions) {
            // A store may be dropped while its thread's locals are being destroyed.
            let _ = HELD.try_with(|held| change(&mut held.borrow_mut()));
        }
    }

    #[inline]
    pub(super) fn check(wanted: Order) {
        let mut innermost = None;
        with(|held| innermost = held.iter().max().copied());
        assert!(innermost < Some(wanted), "lock order: {wanted:?} is wanted while {innermost:?} is held");
    }

    #[inline]
    pub(super) fn add(order: Order) {
        with(|held| held.push(order));
    }

    #[inline]
    pub(super) fn add_if(is_locked: bool, order: Order) -> bool {
        if is_locked {
            add(order);
        }
        is_locked
    }

    #[inline]
    pub(super) fn remove(order: Order) {
        with(|held| {
            if let Some(at) = held.iter().rposition(|other| *other == order) {
                held.remove(at);
            }
        });
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::{Mutex, rank};

    #[test]
    #[should_panic(expected = "lock order: Label is wanted while Some(Index) is held")]
    fn taking_locks_against_the_order_panics() {
        let label = Mutex::<rank::Label, ()>::new(());
        let index = Mutex::<rank::Index, ()>::new(());
        drop((label.lock(), index.lock()));
        drop((index.lock(), label.lock()));
    }
}
