//! The thread that deletes purged entries.
//!
//! openraft sends no heartbeat while it waits for a purge, and a purge may cover millions of entries. So the purge
//! only records how far it goes, and the entries are deleted here, in transactions of a bounded size.

use std::sync::Arc;
use std::sync::mpsc::{self, TryRecvError};

use mendb::Durability;

use super::row::{index_of, key_of};
use crate::error::Result;
use crate::store::{Store, spawn_thread};

/// The thread ends at its next step once this is dropped. The next open takes up its work.
pub(super) struct Purger {
    ends: mpsc::Sender<u64>,
}

impl Purger {
    pub(super) fn start(store: Arc<Store>) -> Result<Purger> {
        let (ends, requests) = mpsc::channel();
        spawn_thread("mendb-raft-purge", move || {
            if let Err(error) = serve(&store, &requests) {
                store.fail(&error);
            }
        })?;
        Ok(Purger { ends })
    }

    pub(super) fn delete_below(&self, end: u64) {
        // The thread is gone only after it has failed the store, and openraft's next call says so.
        let _ = self.ends.send(end);
    }
}

fn serve(store: &Store, requests: &mpsc::Receiver<u64>) -> Result<()> {
    let mut next = 0;
    while let Ok(mut end) = requests.recv() {
        while next < end {
            next = delete_some(store, next, end)?;
            match requests.try_recv() {
                Ok(later) => end = end.max(later),
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => return Ok(()),
            }
        }
    }
    Ok(())
}

/// Deletes the first rows that end within `from..end`, and says where to go on.
fn delete_some(store: &Store, from: u64, end: u64) -> Result<u64> {
    let next = end.min(from + store.delete_step);
    let deleted = store.db.write(|tx| {
        tx.set_durability(Durability::Relaxed);
        tx.delete_range(&store.log, key_of(from)..key_of(next))
    })?;
    if deleted > 0 {
        return Ok(next);
    }
    // The log does not start at 0, and a snapshot makes it jump ahead.
    match store.db.snapshot().range(&store.log, key_of(next)..key_of(end)).next().transpose()? {
        Some((key, _)) => index_of(&key),
        None => Ok(end),
    }
}
