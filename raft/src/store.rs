//! What the log and the state machine share: the store, the rows that describe the node, and the first failure.
//!
//! ```text
//! raft/meta                    one row for each `Meta`
//! raft/log                     the entries; see `log/row.rs`
//! raft/state/GENERATION/NAME   the user's tables
//! ```
//!
//! Invariant: once the node has failed, all work on the store fails with the same error.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use mendb::{Db, Snapshot, Table, Transaction};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::JoinHandle;

use crate::codec::{decode, encode};
use crate::error::{Error, Result};

/// The version of the tables above and of the snapshot stream.
pub(crate) const FORMAT: u32 = 1;

/// A delete logs the row that it removes, and a transaction must fit in mendb's log, which may be as small as 4 MiB.
const MAX_DELETED_BYTES: usize = 1 << 20;

/// A row of `raft/meta`.
#[derive(Clone, Copy)]
pub(crate) enum Meta {
    Format,
    Vote,
    /// The index after the last entry that was acknowledged. A log that ends before it has lost entries.
    End,
    /// The id of the last entry that was purged. Entries up to it may still await their deletion.
    Purged,
    /// The id of the last entry that the state has, and the last membership up to there.
    Applied,
    Membership,
    /// Which set of tables is the state. A store that holds only a log has no such row.
    Generation,
}

impl Meta {
    pub(crate) fn key(self) -> &'static str {
        match self {
            Meta::Format => "format",
            Meta::Vote => "vote",
            Meta::End => "end",
            Meta::Purged => "purged",
            Meta::Applied => "applied",
            Meta::Membership => "membership",
            Meta::Generation => "generation",
        }
    }
}

pub(crate) struct Store {
    pub db: Db,
    pub meta: Table,
    pub log: Table,
    /// How many entries one transaction deletes.
    pub delete_step: u64,
    failure: OnceLock<Error>,
}

impl Store {
    pub(crate) fn open(db: Db) -> Result<Store> {
        let store = Store {
            meta: db.table("raft/meta")?,
            log: db.table("raft/log")?,
            // A leaf holds less than a page of any row. The rest of a large value is not logged again.
            delete_step: (MAX_DELETED_BYTES / db.health().page_size) as u64,
            failure: OnceLock::new(),
            db,
        };
        store.check_known_losses([])?;
        match store.get(&store.db.snapshot(), Meta::Format)? {
            None => store.db.write_with(|tx| store.put(tx, Meta::Format, &FORMAT))?,
            Some(FORMAT) => {}
            Some(version) => return Err(Error::UnknownFormat { version }),
        }
        Ok(store)
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, snapshot: &Snapshot, row: Meta) -> Result<Option<T>> {
        snapshot.get(&self.meta, row.key())?.map(|bytes| decode(row.key(), &bytes)).transpose()
    }

    pub(crate) fn put(&self, tx: &Transaction, row: Meta, value: &impl Serialize) -> Result<()> {
        Ok(tx.put(&self.meta, row.key(), encode(row.key(), value)?)?)
    }

    /// Fails if a scrub, or a read that we did not see, has found a loss in the log, the meta rows or `tables`.
    pub(crate) fn check_known_losses<'a>(
        &'a self,
        tables: impl IntoIterator<Item = &'a Table>,
    ) -> Result<()> {
        let names: Vec<&str> = [&self.meta, &self.log].into_iter().chain(tables).map(Table::name).collect();
        match self.db.health().lost.into_iter().find(|lost| names.contains(&lost.table.as_str())) {
            Some(lost) => Err(Error::Lost(lost)),
            None => Ok(()),
        }
    }

    pub(crate) fn check_failure(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// Stops the node: openraft gets `error` from its next call.
    pub(crate) fn fail(&self, error: &Error) {
        if self.failure.set(error.clone()).is_ok() {
            tracing::error!("the node's storage has failed: {error}");
        }
    }

    /// Starts `work` on a thread that may block. A loss stops the node, also where openraft did not ask for the work.
    pub(crate) fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Store>) -> Result<T> + Send + 'static,
    ) -> Job<T> {
        let store = self.clone();
        Job::start(move || {
            store.check_failure()?;
            work(&store).inspect_err(|error| {
                if error.is_data_loss() {
                    store.fail(error);
                }
            })
        })
    }
}

/// Work on one of Tokio's blocking threads. It goes on to its end if this is dropped.
pub(crate) struct Job<T>(JoinHandle<Result<T>>);

impl<T: Send + 'static> Job<T> {
    pub(crate) fn start(work: impl FnOnce() -> Result<T> + Send + 'static) -> Job<T> {
        // Boxed, so that Tokio's task is compiled once for each type of result and not for each caller.
        let work: Box<dyn FnOnce() -> Result<T> + Send> = Box::new(work);
        Job(tokio::task::spawn_blocking(work))
    }
}

impl<T> Future for Job<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        Pin::new(&mut self.0).poll(cx).map(|joined| joined.map_err(Error::thread)?)
    }
}

pub(crate) fn spawn_thread(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop).map_err(Error::thread)
}
