//! Loading pages on other threads, so that the device stays busy while a reader verifies and uses what has come.
//!
//! A request is only a hint. Whoever needs a page loads it if no one else has, and meets its errors then.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError, Weak};

use super::{Pool, UncachedPages};
use crate::ids::PageId;

/// Requests that may wait. Later ones are dropped, since they would be served too late to be of use.
const MAX_QUEUED: usize = 8;

pub(crate) enum ReadRequest {
    /// Into the cache.
    Pages(Vec<PageId>),
    /// Past the cache, unless the scan has ended.
    Uncached(Weak<UncachedPages>),
}

/// It has the standard library's locks for the reason that [`Signal`](crate::signal::Signal) gives.
#[derive(Default)]
pub(super) struct ReadAhead {
    state: Mutex<State>,
    wake: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<ReadRequest>,
    /// The threads that serve it, and those of them that have nothing to do.
    threads: usize,
    idle: usize,
    is_stopped: bool,
}

impl ReadAhead {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `None` once the threads are to end.
    fn next(&self) -> Option<ReadRequest> {
        let mut state = self.lock();
        state.idle += 1;
        let waiting = self.wake.wait_while(state, |state| state.queue.is_empty() && !state.is_stopped);
        let mut state = waiting.unwrap_or_else(PoisonError::into_inner);
        state.idle -= 1;
        if state.is_stopped { None } else { state.queue.pop_front() }
    }
}

impl Pool {
    pub(crate) fn read_ahead(&self, request: ReadRequest) {
        let mut state = self.read_ahead.lock();
        if state.threads > 0 && state.queue.len() < MAX_QUEUED {
            state.queue.push_back(request);
            drop(state);
            self.read_ahead.wake.notify_one();
        }
    }

    /// The threads that would take up a request at once.
    pub(crate) fn idle_readers(&self) -> usize {
        let state = self.read_ahead.lock();
        state.idle.saturating_sub(state.queue.len())
    }

    /// Serves requests until [`stop_reading_ahead`](Self::stop_reading_ahead).
    pub(crate) fn serve_read_requests(&self) {
        self.read_ahead.lock().threads += 1;
        while let Some(request) = self.read_ahead.next() {
            match request {
                ReadRequest::Pages(pages) => {
                    if let Err(error) = self.load_all(&pages) {
                        tracing::debug!("a read ahead has failed: {error}");
                    }
                }
                ReadRequest::Uncached(pages) => {
                    if let Some(pages) = pages.upgrade() {
                        pages.read(self);
                    }
                }
            }
        }
    }

    pub(crate) fn stop_reading_ahead(&self) {
        self.read_ahead.lock().is_stopped = true;
        self.read_ahead.wake.notify_all();
    }
}
