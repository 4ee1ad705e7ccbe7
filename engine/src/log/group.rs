//! Group commit: one waiter flushes for all who have appended so far.
//!
//! Invariants: one flush runs at a time; `durable` moves only after a flush has succeeded; a waiter
//! returns `Ok` only once `durable` has reached its target.

use std::sync::PoisonError;
use std::sync::atomic::Ordering;

use crate::sync::{AtomicU64, Condvar, Mutex};

pub(crate) struct GroupCommit {
    durable: AtomicU64,
    state: Mutex<State>,
    finished: Condvar,
}

#[derive(Default)]
struct State {
    is_flushing: bool,
    /// Waking no one would still take a system call.
    has_sleepers: bool,
}

impl GroupCommit {
    pub(crate) fn new(durable: u64) -> GroupCommit {
        GroupCommit {
            durable: AtomicU64::new(durable),
            state: Mutex::new(State::default()),
            finished: Condvar::new(),
        }
    }

    #[inline]
    pub(crate) fn durable(&self) -> u64 {
        self.durable.load(Ordering::Acquire)
    }

    /// Waits until `target`, which has been appended, is durable. `flush` makes all that has been appended
    /// durable, and says how far that is.
    pub(crate) fn wait<E>(&self, target: u64, flush: impl FnOnce() -> Result<u64, E>) -> Result<(), E> {
        if self.durable() >= target {
            return Ok(());
        }
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        while state.is_flushing && self.durable() < target {
            state.has_sleepers = true;
            state = self.finished.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
        if self.durable() >= target {
            return Ok(());
        }
        state.is_flushing = true;
        drop(state);
        let _turn = Turn { group: self };
        let flushed = flush()?;
        assert!(flushed >= self.durable(), "the durable point never falls");
        self.durable.store(flushed, Ordering::Release);
        Ok(())
    }
}

/// Ends the leader's turn, also when the flush fails or panics.
struct Turn<'a> {
    group: &'a GroupCommit,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let state = std::mem::take(&mut *self.group.state.lock().unwrap_or_else(PoisonError::into_inner));
        if state.has_sleepers {
            self.group.finished.notify_all();
        }
    }
}
