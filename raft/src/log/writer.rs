//! The thread that changes the log and the vote.
//!
//! Invariants:
//! - Changes are made in the order in which they were submitted. mendb keeps that order across a crash.
//! - All that waits in the queue shares one flush, and nothing is acknowledged before it.
//! - After one change has failed no other is made, since that could leave a hole.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use mendb::{Durability, Transaction};
use tokio::sync::{mpsc, oneshot};

use super::row::{NewRow, Row, key_of, last_index};
use crate::error::{Error, Result};
use crate::store::{Meta, Store, spawn_thread};

/// Whoever submits more changes than this waits for the device.
const MAX_QUEUED_CHANGES: usize = 256;
/// An append may be larger than mendb's log, so a transaction takes no more rows once it has this much.
const MAX_APPENDED_BYTES: usize = 1 << 20;
/// mendb holds its background writes back for a stream of small commits, but takes larger ones for a bulk load. So
/// rows beyond this size are committed first, and the commit that waits for the device is always a small one.
const SMALL_COMMIT_BYTES: usize = 8 << 10;
/// Waking this thread costs about a tenth of a flush. So while changes follow each other more closely than this, it
/// stays awake for the next.
const MAX_BUSY_WAIT: Duration = Duration::from_micros(150);

pub(super) enum Change {
    Append(Vec<NewRow>),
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
        let mut is_busy = false;
        loop {
            let idle_since = Instant::now();
            while is_busy && requests.is_empty() && idle_since.elapsed() < MAX_BUSY_WAIT {
                std::thread::yield_now();
            }
            if requests.blocking_recv_many(&mut batch, MAX_QUEUED_CHANGES) == 0 {
                return;
            }
            is_busy = idle_since.elapsed() < MAX_BUSY_WAIT;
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
                Change::Append(rows) => self.append(rows, durability)?,
                Change::Vote(vote) => {
                    self.commit(durability, |tx| Ok(tx.put(&self.store.meta, Meta::Vote.key(), vote)?))?
                }
                Change::Truncate { from } => self.truncate(*from)?,
                Change::Nothing => {}
            }
        }
        Ok(())
    }

    fn commit(&self, durability: Durability, body: impl Fn(&Transaction) -> Result<()>) -> Result<()> {
        self.store.db.write_with(|tx| {
            tx.set_durability(durability);
            body(tx)
        })
    }

    fn put(&self, tx: &Transaction, rows: &[NewRow]) -> Result<()> {
        Ok(tx.put_many(&self.store.log, rows.iter().map(|row| (key_of(row.last), &row.value)))?)
    }

    fn append(&self, rows: &[NewRow], durability: Durability) -> Result<()> {
        let Some(end) = rows.last().map(|row| row.last + 1) else {
            return self.commit(durability, |_| Ok(()));
        };
        let mut first = 0;
        let mut bytes = 0;
        for (next, row) in (1..).zip(rows) {
            bytes += row.value.len();
            let limit = if next == rows.len() { SMALL_COMMIT_BYTES } else { MAX_APPENDED_BYTES };
            if bytes >= limit {
                self.commit(Durability::Relaxed, |tx| self.put(tx, &rows[first..next]))?;
                first = next;
                bytes = 0;
            }
        }
        self.commit(durability, |tx| {
            self.put(tx, &rows[first..])?;
            self.store.put(tx, Meta::End, &end)
        })?;
        self.written_end.store(end, Ordering::Release);
        Ok(())
    }

    /// Deletes from the end backwards, so that a crash between two steps leaves no hole. It always flushes.
    fn truncate(&self, from: u64) -> Result<()> {
        self.written_end.fetch_min(from, Ordering::Release);
        while let Some(last) = last_index(&self.store, from)? {
            let end = from.max((last + 1).saturating_sub(self.store.delete_step));
            self.commit(Durability::Relaxed, |tx| {
                let lowest = tx.range(&self.store.log, key_of(end)..).next().transpose()?;
                tx.delete_range(&self.store.log, key_of(end)..)?;
                self.store.put(tx, Meta::End, &end)?;
                let Some((key, value)) = lowest else { return Ok(()) };
                self.put(tx, Row::parse(&key, &value)?.truncated(end).as_slice())
            })?;
        }
        Ok(self.store.db.sync()?)
    }
}
