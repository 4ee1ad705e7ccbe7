//! Wakes a background thread.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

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
            let _lock = self.lock.lock();
            self.raised.store(true, Ordering::Relaxed);
            self.wake.notify_all();
        }
    }

    pub(crate) fn wait(&self, at_most: Duration) {
        let mut lock = self.lock.lock();
        if !self.raised.load(Ordering::Relaxed) {
            self.wake.wait_for(&mut lock, at_most);
        }
        self.raised.store(false, Ordering::Relaxed);
    }
}
