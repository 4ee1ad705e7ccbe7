//! Running a transaction until it commits.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::{Db, Transaction};
use crate::{Error, Result};

/// Conflicts after which a writer takes a turn of its own.
const STARVING: u32 = 3;
/// Turns only help fairness, so no one waits for one for long. That also lets writes nest.
const TURN_PATIENCE: Duration = Duration::from_millis(500);

/// While a starving writer has its turn, no new attempt starts, so it wins once those under way have ended.
#[derive(Default)]
pub(super) struct Turns {
    starving: AtomicUsize,
    turn: Mutex<()>,
}

struct Turn<'a>(&'a Turns, Option<MutexGuard<'a, ()>>);

impl Turns {
    fn take(&self) -> Turn<'_> {
        self.starving.fetch_add(1, Ordering::Relaxed);
        Turn(self, self.turn.try_lock_for(TURN_PATIENCE))
    }

    fn give_way(&self) {
        if self.starving.load(Ordering::Relaxed) > 0 {
            drop(self.turn.try_lock_for(TURN_PATIENCE));
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.starving.fetch_sub(1, Ordering::Relaxed);
        self.1.take().into_iter().for_each(MutexGuard::unlock_fair);
    }
}

impl Db {
    /// Runs `body` in a serializable transaction and commits it, durably unless `body` says otherwise. An error
    /// rolls it back. After a conflict `body` runs again, so it should have no other effects.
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
    pub fn write<T>(&self, mut body: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        let (store, turns) = (self.store(), &self.0.turns);
        let (mut conflicts, mut turn) = (0, None);
        loop {
            match turn {
                None if conflicts >= STARVING => turn = Some(turns.take()),
                None => turns.give_way(),
                Some(_) => {}
            }
            let mut tx = self.begin()?;
            let error = match body(&mut tx).and_then(|value| tx.try_commit().map(|()| value)) {
                Err(error @ Error::Conflict { .. }) => error,
                result => return result,
            };
            // A conflict that `body` brought from elsewhere would never go away.
            let Some(blocker) = tx.blocker() else { return Err(error) };
            tx.rollback()?;
            let deadline = Instant::now().checked_add(store.options.conflict_timeout);
            if !store.txns.await_end(blocker, deadline) {
                return Err(error);
            }
            conflicts += 1;
        }
    }
}
