//! Wakes a background thread.
//!
//! This uses the standard library's locks. A thread that sleeps on one of `parking_lot`'s is linked into a table of
//! the whole process. A forked child inherits that table without the threads, and reuses their memory, so a store
//! that it opened could loop or hang there.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

#[derive(Default)]
pub(crate) struct Signal {
    raised: AtomicBool,
    lock: Mutex<()>,
    wake: Condvar,
}

impl Signal {
    /// Costs one read while the signal is already raised.
    pub(crate) fn raise(&self) {
        if !self.raised.load(Ordering::Relaxed) {
            let _lock = self.lock.lock().unwrap_or_else(PoisonError::into_inner);
            self.raised.store(true, Ordering::Relaxed);
            self.wake.notify_all();
        }
    }

    pub(crate) fn wait(&self, at_most: Duration) {
        let lock = self.lock.lock().unwrap_or_else(PoisonError::into_inner);
        let _lock = if self.raised.load(Ordering::Relaxed) {
            lock
        } else {
            self.wake.wait_timeout(lock, at_most).unwrap_or_else(PoisonError::into_inner).0
        };
        self.raised.store(false, Ordering::Relaxed);
    }
}
