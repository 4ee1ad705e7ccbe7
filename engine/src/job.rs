//! A long operation that has a watcher of its own: a command on the socket, which shows its progress and may end it.
//!
//! The job belongs to the threads that work on it, so the same operation can run for the program at the same time,
//! unaffected. A job never waits for its watcher.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use crate::Progress;

thread_local!(static CURRENT: RefCell<Option<Arc<Job>>> = const { RefCell::new(None) });

#[derive(Default)]
pub(crate) struct Job {
    is_cancelled: AtomicBool,
    /// The latest, until the watcher takes it.
    progress: Mutex<Option<Progress>>,
}

impl Job {
    /// The job that this thread works on.
    pub(crate) fn current() -> Option<Arc<Job>> {
        // A store may be closed while its thread's locals are being destroyed.
        CURRENT.try_with(|job| job.borrow().clone()).ok().flatten()
    }

    /// Has a new thread work on `job` for the rest of its life.
    pub(crate) fn adopt(job: Option<Arc<Job>>) {
        CURRENT.set(job);
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::Relaxed)
    }

    pub(crate) fn report(&self, progress: Progress) {
        *self.progress.lock().unwrap_or_else(PoisonError::into_inner) = Some(progress);
    }
}

#[cfg(feature = "listen")]
impl Job {
    pub(crate) fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }

    pub(crate) fn take_progress(&self) -> Option<Progress> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}
