//! Loading pages on other threads, so that the device stays busy while a reader verifies and uses what has come.
//!
//! A request is only a hint. Whoever needs a page loads it if no one else has, and meets its errors then.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use super::{Mode, Pool};
use crate::Result;
use crate::ids::PageId;

/// Requests that may wait. Later ones are dropped, since they would be served too late to be of use.
const MAX_QUEUED: usize = 8;
/// Fewer pages than this are read sooner than another thread wakes.
const MIN_SHARE: usize = 16;

pub(crate) enum ReadRequest {
    Pages(Vec<PageId>),
    /// The leaves beneath a branch. If that is not in the cache, the branches of `later` requests are loaded with it.
    LeavesOf {
        branch: PageId,
        later: Vec<PageId>,
    },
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

    /// Like [`load`](Self::load), with a share of the pages for a thread that is idle.
    pub(crate) fn load_shared(&self, pages: &[PageId]) -> Result<()> {
        let may_share = pages.len() >= 2 * MIN_SHARE && {
            let state = self.read_ahead.lock();
            state.idle > state.queue.len()
        };
        if !may_share {
            return self.load(pages).map(drop);
        }
        let (ours, theirs) = pages.split_at(pages.len() / 2);
        self.read_ahead(ReadRequest::Pages(theirs.to_vec()));
        self.load(ours)?;
        // This takes those that the other thread has not come to.
        self.load(theirs).map(drop)
    }

    /// Serves requests until [`stop_reading_ahead`](Self::stop_reading_ahead).
    pub(crate) fn serve_read_requests(&self) {
        self.read_ahead.lock().threads += 1;
        while let Some(request) = self.read_ahead.next() {
            if let Err(error) = self.serve(request) {
                tracing::debug!("a read ahead has failed: {error}");
            }
        }
    }

    pub(crate) fn stop_reading_ahead(&self) {
        self.read_ahead.lock().is_stopped = true;
        self.read_ahead.wake.notify_all();
    }

    fn serve(&self, request: ReadRequest) -> Result<()> {
        match request {
            ReadRequest::Pages(pages) => self.load_all(&pages),
            ReadRequest::LeavesOf { branch, later } => {
                if !self.is_resident(branch) {
                    self.load(&[&[branch], &later[..]].concat())?;
                }
                let leaves = match self.read(branch)?.filter(|guard| guard.node().level() == 1) {
                    Some(guard) => (0..guard.node().len()).map(|slot| guard.node().child(slot)).collect(),
                    None => Vec::new(),
                };
                self.load_all(&leaves)
            }
        }
    }

    /// Whether the leaves beneath a branch seem to be in the cache.
    pub(crate) fn has_leaves_of(&self, branch: PageId) -> bool {
        self.peek(branch, Mode::Shared).is_some_and(|guard| {
            let node = guard.node();
            node.is_leaf()
                || [0, node.len() / 2, node.len() - 1].iter().all(|slot| self.is_resident(node.child(*slot)))
        })
    }
}
