//! The latch and group commit under shuttle, which tries their threads' interleavings.
//!
//! The two source files are compiled here a second time, over shuttle's primitives.

#[path = "../src/log/group.rs"]
mod group;
#[path = "../src/pool/latch.rs"]
mod latch;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use shuttle::sync::atomic::{AtomicU64, AtomicUsize};
use shuttle::thread;

/// What `src/sync.rs` gives the two files.
mod sync {
    use std::sync::atomic::Ordering::SeqCst;
    use std::time::{Duration, Instant};

    use parking_lot::lock_api;
    pub(crate) use shuttle::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
    pub(crate) use shuttle::sync::{Condvar, Mutex};
    pub(crate) use shuttle::thread::yield_now;

    pub(crate) fn thread_number() -> usize {
        shuttle::thread::current().id().into()
    }

    /// The count of readers, or `WRITER`. A timed wait is one more try after others have run.
    pub(crate) struct RawRwLock(AtomicUsize);
    const WRITER: usize = usize::MAX;

    // SAFETY: a writer gets in only at zero, and a reader never while there is a writer.
    unsafe impl lock_api::RawRwLock for RawRwLock {
        const INIT: RawRwLock = RawRwLock(AtomicUsize::new(0));
        type GuardMarker = lock_api::GuardNoSend;

        fn try_lock_shared(&self) -> bool {
            self.0.fetch_update(SeqCst, SeqCst, |readers| readers.checked_add(1)).is_ok()
        }
        fn try_lock_exclusive(&self) -> bool {
            self.0.compare_exchange(0, WRITER, SeqCst, SeqCst).is_ok()
        }
        fn lock_shared(&self) {
            unreachable!("the latch never waits without a limit")
        }
        fn lock_exclusive(&self) {
            unreachable!("the latch never waits without a limit")
        }
        unsafe fn unlock_shared(&self) {
            self.0.fetch_sub(1, SeqCst);
        }
        unsafe fn unlock_exclusive(&self) {
            self.0.store(0, SeqCst);
        }
    }

    // SAFETY: these only call the methods above.
    unsafe impl lock_api::RawRwLockTimed for RawRwLock {
        type Duration = Duration;
        type Instant = Instant;

        fn try_lock_shared_for(&self, _: Duration) -> bool {
            yield_now();
            lock_api::RawRwLock::try_lock_shared(self)
        }
        fn try_lock_exclusive_for(&self, _: Duration) -> bool {
            yield_now();
            lock_api::RawRwLock::try_lock_exclusive(self)
        }
        fn try_lock_shared_until(&self, _: Instant) -> bool {
            self.try_lock_shared_for(Duration::ZERO)
        }
        fn try_lock_exclusive_until(&self, _: Instant) -> bool {
            self.try_lock_exclusive_for(Duration::ZERO)
        }
    }
}

fn explore(model: fn()) {
    shuttle::check_random(model, 20_000);
    shuttle::check_pct(model, 20_000, 4);
}

#[test]
fn a_writer_is_alone_and_readers_never_see_half_a_change() {
    explore(|| {
        // Two lines for more threads, so that some share one.
        let shared = Arc::new((
            latch::Latch::new(),
            latch::Readers::new(2),
            [AtomicUsize::new(0), AtomicUsize::new(0)],
        ));
        shared.0.write(&shared.1, Duration::ZERO, || true).unwrap().leave_quiet(true);
        let patience = Duration::from_secs(1);
        let run = |role: usize| {
            let shared = shared.clone();
            thread::spawn(move || {
                let (latch, readers, halves) = &*shared;
                let hold = match role {
                    0 | 1 => {
                        std::iter::repeat_with(|| latch.write(readers, patience, || true)).flatten().next()
                    }
                    2 => latch.write(readers, Duration::ZERO, || true),
                    3 => latch.write(readers, patience, || false),
                    _ => std::iter::repeat_with(|| latch.read(readers, patience)).flatten().next(),
                };
                let Some(mut hold) = hold else { return 0 };
                let seen = halves[0].load(SeqCst);
                assert_eq!(halves[1].load(SeqCst), seen);
                if hold.is_exclusive() {
                    halves.iter().for_each(|half| half.store(seen + 1, SeqCst));
                    hold.leave_quiet(role != 1);
                }
                usize::from(hold.is_exclusive())
            })
        };
        let changes: usize =
            (0..8).map(run).collect::<Vec<_>>().into_iter().map(|thread| thread.join().unwrap()).sum();
        assert!(changes >= 2 && shared.2[1].load(SeqCst) == changes);
    });
}

#[test]
fn a_commit_returns_only_after_a_flush_that_covers_it_and_never_after_a_failed_one() {
    #[derive(Default)]
    struct Device {
        appended: AtomicU64,
        flushed: AtomicU64,
        flushes: AtomicUsize,
        busy: AtomicUsize,
    }
    explore(|| {
        let shared = Arc::new((group::GroupCommit::new(0), Device::default()));
        let commit = |_| {
            let shared = shared.clone();
            thread::spawn(move || {
                let (group, device) = &*shared;
                let end = device.appended.fetch_add(1, SeqCst) + 1;
                let result = group.wait(end, || {
                    assert_eq!(device.busy.fetch_add(1, SeqCst), 0, "one flush at a time");
                    let covered = device.appended.load(SeqCst);
                    // The third flush fails, and the log stays halted.
                    let result = (device.flushes.fetch_add(1, SeqCst) < 2)
                        .then(|| device.flushed.store(covered, SeqCst));
                    device.busy.store(0, SeqCst);
                    result.map(|()| covered).ok_or(())
                });
                assert_eq!(result.is_ok(), device.flushed.load(SeqCst) >= end);
                assert!(group.durable() <= device.flushed.load(SeqCst));
            })
        };
        (0..4).map(commit).collect::<Vec<_>>().into_iter().for_each(|thread| thread.join().unwrap());
    });
}
