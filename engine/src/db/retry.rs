//! Running a transaction until it commits.
//!
//! Transactions are optimistic, so a slow one could lose to fast ones for ever. A writer that has lost too often
//! therefore takes the turn: while it has it, no other transaction begins, and it wins once those under way have ended.
//!
//! Invariants:
//! - The turn only helps fairness. Isolation never depends on it.
//! - No one waits for the turn past the end of its holder's lease, or past their own `conflict_timeout`. So a body
//!   that waits for another thread's transaction is delayed, and never deadlocked.
//! - The thread that has the turn never waits for it, which lets writes nest.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::{Db, Transaction};
use crate::{Error, Result};

/// A writer takes the turn after this many conflicts, or once it has lost a try that took this long.
const MAX_CONFLICTS_WITHOUT_TURN: u32 = 3;
const MAX_TIME_LOST_WITHOUT_TURN: Duration = Duration::from_millis(500);
/// A lease lasts this long, and twice its holder's longest try.
const BASE_LEASE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Turns {
    /// Writers that have the turn or wait for it. While there is none, beginning takes no lock.
    starving: AtomicUsize,
    turn: Mutex<()>,
    lease: Mutex<Option<Lease>>,
}

#[derive(Clone, Copy)]
struct Lease {
    holder: ThreadId,
    ends: Instant,
}

struct Turn<'a> {
    turns: &'a Turns,
    /// `None` only while it is dropped.
    guard: Option<MutexGuard<'a, ()>>,
}

impl Turns {
    /// `None` if waiting has no use, or has reached the deadline.
    fn wait(&self, deadline: Option<Instant>) -> Option<MutexGuard<'_, ()>> {
        loop {
            let lease = *self.lease.lock();
            if lease.is_some_and(|lease| lease.holder == thread::current().id()) {
                return None;
            }
            // Without a lease, the turn is just changing hands.
            let now = Instant::now();
            let lease_ends = lease.map_or(now + BASE_LEASE, |lease| lease.ends);
            let limit = deadline.map_or(lease_ends, |deadline| deadline.min(lease_ends));
            if limit <= now {
                return None;
            }
            if let Some(guard) = self.turn.try_lock_until(limit) {
                return Some(guard);
            }
        }
    }

    fn take(&self, deadline: Option<Instant>) -> Option<Turn<'_>> {
        self.starving.fetch_add(1, Ordering::Relaxed);
        let Some(guard) = self.wait(deadline) else {
            self.starving.fetch_sub(1, Ordering::Relaxed);
            return None;
        };
        Some(Turn { turns: self, guard: Some(guard) })
    }

    /// Waits while another thread has the turn.
    #[inline]
    pub(super) fn give_way(&self, deadline: impl FnOnce() -> Option<Instant>) {
        if self.starving.load(Ordering::Relaxed) > 0 {
            drop(self.wait(deadline()));
        }
    }
}

impl Turn<'_> {
    fn renew(&self, longest_try: Duration) {
        let ends = Instant::now() + BASE_LEASE + 2 * longest_try;
        *self.turns.lease.lock() = Some(Lease { holder: thread::current().id(), ends });
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.turns.lease.lock() = None;
        self.turns.starving.fetch_sub(1, Ordering::Relaxed);
        if let Some(guard) = self.guard.take() {
            MutexGuard::unlock_fair(guard);
        }
    }
}

impl Db {
    /// Runs `body` in a serializable transaction and commits it, durably unless `body` says otherwise. An error
    /// rolls it back.
    ///
    /// If the transaction met a conflict and did not commit, `body` runs again, whatever error it returned. So it
    /// should have no other effects. A writer that keeps losing makes new transactions wait until it has won. No
    /// try starts after [`conflict_timeout`](crate::Options::conflict_timeout): the last error is returned instead.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// let visits = db.table("visits")?;
    /// let count = db.write(|tx| {
    ///     let count = tx.get(&visits, "home")?.map_or(0, |count| count[0]) + 1;
    ///     tx.put(&visits, "home", [count])?;
    ///     Ok(count)
    /// })?;
    /// assert_eq!(count, 1);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn write<T>(&self, body: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.write_with(body)
    }

    /// Like [`write`](Self::write), with an error type of your own. Conflicts are still retried.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// # let stock = db.table("stock")?;
    /// # db.put(&stock, "pens", "12")?;
    /// let left = db.write_with(|tx| -> Result<u32, Box<dyn std::error::Error>> {
    ///     let pens = tx.get(&stock, "pens")?.ok_or("no such item")?;
    ///     let left = str::from_utf8(&pens)?.parse::<u32>()? - 1;
    ///     tx.put(&stock, "pens", left.to_string())?;
    ///     Ok(left)
    /// })?;
    /// assert_eq!(left, 11);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn write_with<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let store = self.store();
        let deadline = self.conflict_deadline();
        let mut turn: Option<Turn<'_>> = None;
        let mut conflicts = 0;
        let mut longest_try = Duration::ZERO;
        let mut tx = self.begin_by(|| deadline)?;
        let mut try_began = Instant::now();
        loop {
            let result = body(&mut tx);
            if let Err(forked) = self.check_process() {
                // `body` forked, and this is the child.
                std::mem::forget(turn);
                return Err(forked.into());
            }
            let error = match result {
                Ok(value) => match tx.try_commit() {
                    Ok(()) => return Ok(value),
                    Err(conflict @ Error::Conflict { .. }) => conflict.into(),
                    Err(error) => return Err(error.into()),
                },
                Err(error) => error,
            };
            // The transaction knows best: `body` may have wrapped its conflict, or brought one from elsewhere.
            let Some(blocker) = tx.blocker() else { return Err(error) };
            tx.rollback()?;
            conflicts += 1;
            longest_try = longest_try.max(try_began.elapsed());
            if !store.txns.await_end(blocker, deadline) {
                return Err(error);
            }
            let is_starving =
                conflicts >= MAX_CONFLICTS_WITHOUT_TURN || longest_try >= MAX_TIME_LOST_WITHOUT_TURN;
            if turn.is_none() && is_starving {
                turn = self.0.turns.take(deadline);
            }
            if let Some(turn) = &turn {
                turn.renew(longest_try);
            }
            tx = self.begin_by(|| deadline)?;
            try_began = Instant::now();
            if deadline.is_some_and(|deadline| try_began >= deadline) {
                return Err(error);
            }
        }
    }
}
