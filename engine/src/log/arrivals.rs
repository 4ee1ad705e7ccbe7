//! Counting the commits that come to wait for a flush, so that its leader can wait for those that it expects.
//!
//! The leader sleeps. On a busy machine, a yield would give its core away for milliseconds while every commit waits.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crate::signal::Signal;

#[derive(Default)]
pub(super) struct Arrivals {
    count: AtomicU64,
    /// The count that the leader waits for, or last did.
    awaited: AtomicU64,
    reached: Signal,
}

impl Arrivals {
    pub(super) fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    pub(super) fn arrive(&self) {
        if self.count.fetch_add(1, SeqCst) + 1 == self.awaited.load(SeqCst) {
            self.reached.raise();
        }
    }

    /// For one thread at a time.
    pub(super) fn wait_for(&self, count: u64, at_most: Duration) {
        let deadline = Instant::now() + at_most;
        self.awaited.store(count, SeqCst);
        while self.count() < count
            && let Some(left) = deadline.checked_duration_since(Instant::now())
        {
            self.reached.wait(left);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_commit_that_is_expected_wakes_the_leader() {
        let arrivals = &Arrivals::default();
        let (woke, has_woken) = std::sync::mpsc::channel();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                arrivals.wait_for(3, Duration::from_secs(120));
                woke.send(arrivals.count())
            });
            while arrivals.awaited.load(SeqCst) == 0 {
                std::thread::yield_now();
            }
            for _ in 0..3 {
                std::thread::sleep(Duration::from_millis(5));
                arrivals.arrive();
            }
            assert_eq!(has_woken.recv_timeout(Duration::from_secs(60)), Ok(3));
        });
        arrivals.wait_for(4, Duration::from_millis(1));
    }
}
