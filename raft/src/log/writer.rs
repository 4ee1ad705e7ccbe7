//! The thread that changes the log and the vote.
//!
//! Invariants:
//! - Changes are made in the order in which they were submitted. mendb keeps that order across a crash.
//! - All that waits in the queue shares one flush, and nothing is acknowledged before it.
//! - After one change has failed no other is made, since that could leave a hole.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mendb::{Durability, Transaction};
use tokio::sync::{mpsc, oneshot};

use super::key::{key_of, last_index};
use crate::error::{Error, Result};
use crate::store::{Meta, Store, spawn_thread};

/// Whoever submits more changes than this waits for the device.
const MAX_QUEUED_CHANGES: usize = 256;
/// An append may be larger than mendb's log, so a transaction takes no more entries once it has this much.
const MAX_APPENDED_BYTES: usize = 1 << 20;

pub(super) struct EncodedEntry {
    pub index: u64,
    pub bytes: Vec<u8>,
}

pub(super) enum Change {
    Append(Vec<EncodedEntry>),
    Vote(Vec<u8>),
    Truncate {
        from: u64,
    },
    /// For waiting until all earlier changes are durable.
    Nothing,
}

type Callback = Box<dyn FnOnce(Result<()>) + Send>;

struct Request {
    change: Change,
    done: Callback,
}

/// The thread ends once this is dropped and its queue is empty.
pub(super) struct Writer {
    queue: mpsc::Sender<Request>,
    written_end: Arc<AtomicU64>,
}

impl Writer {
    /// `end` is the index after the log's last entry.
    pub(super) fn start(store: Arc<Store>, end: u64) -> Result<Writer> {
        let (queue, requests) = mpsc::channel(MAX_QUEUED_CHANGES);
        let written_end = Arc::new(AtomicU64::new(end));
        let worker = Worker { store, written_end: written_end.clone() };
        spawn_thread("mendb-raft-log", move || worker.serve(requests))?;
        Ok(Writer { queue, written_end })
    }

    /// No entry below this index waits in the queue.
    pub(super) fn written_end(&self) -> u64 {
        self.written_end.load(Ordering::Acquire)
    }

    /// Queues `change`. `done` is called once it is durable, or has failed.
    pub(super) async fn submit(&self, change: Change, done: Callback) -> Result<()> {
        self.queue.send(Request { change, done }).await.map_err(|_| writer_panicked())
    }

    /// Returns once `change` is durable.
    pub(super) async fn write(&self, change: Change) -> Result<()> {
        let (sender, result) = oneshot::channel();
        self.submit(change, Box::new(|done| drop(sender.send(done)))).await?;
        result.await.map_err(|_| writer_panicked())?
    }
}

fn writer_panicked() -> Error {
    Error::thread("the log's writer has panicked")
}

struct Worker {
    store: Arc<Store>,
    written_end: Arc<AtomicU64>,
}

impl Worker {
    fn serve(&self, mut requests: mpsc::Receiver<Request>) {
        let mut batch = Vec::new();
        while requests.blocking_recv_many(&mut batch, MAX_QUEUED_CHANGES) > 0 {
            let result = self.write_batch(&batch).inspect_err(|error| self.store.fail(error));
            for request in batch.drain(..) {
                (request.done)(result.clone());
            }
        }
    }

    fn write_batch(&self, batch: &[Request]) -> Result<()> {
        self.store.check_failure()?;
        let changes = batch.iter().map(|request| &request.change);
        let mut changes = changes.filter(|change| !matches!(change, Change::Nothing)).peekable();
        while let Some(change) = changes.next() {
            // The last commit's flush covers all before it.
            let durability =
                if changes.peek().is_some() { Durability::Relaxed } else { Durability::Immediate };
            match change {
                Change::Append(entries) => self.append(entries, durability)?,
                Change::Vote(vote) => {
                    self.commit(durability, |tx| tx.put(&self.store.meta, Meta::Vote.key(), vote))?
                }
                Change::Truncate { from } => self.truncate(*from)?,
                Change::Nothing => {}
            }
        }
        Ok(())
    }

    fn commit(&self, durability: Durability, body: impl Fn(&Transaction) -> mendb::Result<()>) -> Result<()> {
        Ok(self.store.db.write(|tx| {
            tx.set_durability(durability);
            body(tx)
        })?)
    }

    fn append(&self, entries: &[EncodedEntry], durability: Durability) -> Result<()> {
        let put = |entries: &[EncodedEntry], durability| {
            let rows = || entries.iter().map(|entry| (key_of(entry.index), &entry.bytes));
            self.commit(durability, |tx| tx.put_many(&self.store.log, rows()))
        };
        let mut first = 0;
        let mut bytes = 0;
        for (at, entry) in entries.iter().enumerate() {
            if bytes >= MAX_APPENDED_BYTES {
                put(&entries[first..at], Durability::Relaxed)?;
                first = at;
                bytes = 0;
            }
            bytes += entry.bytes.len();
        }
        put(&entries[first..], durability)?;
        if let Some(last) = entries.last() {
            self.written_end.store(last.index + 1, Ordering::Release);
        }
        Ok(())
    }

    /// Deletes from the end backwards, so that a crash between two steps leaves no hole. It always flushes.
    fn truncate(&self, from: u64) -> Result<()> {
        self.written_end.fetch_min(from, Ordering::Release);
        while let Some(last) = last_index(&self.store, from)? {
            let first = from.max((last + 1).saturating_sub(self.store.delete_step));
            let keys = key_of(first)..=key_of(last);
            self.commit(Durability::Relaxed, |tx| tx.delete_range(&self.store.log, keys.clone()).map(drop))?;
        }
        Ok(self.store.db.sync()?)
    }
}
