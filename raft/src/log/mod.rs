//! The Raft log and the vote.
//!
//! Invariants:
//! - The entries after the last purged one are consecutive, whenever a crash comes.
//! - Readers learn of a purge before any of its entries is deleted.
//! - A purge is never durable before the state that replaces its entries. When a follower installs a snapshot,
//!   openraft purges the log without waiting for the install. A crash between the two would leave a node that has
//!   neither, so such a purge is only noted in memory, and the install's own commit records it.

mod purger;
mod reader;
mod row;
mod writer;

use std::fmt;
use std::io;
use std::ops::RangeBounds;
use std::sync::Arc;

use mendb::{Db, Durability, Transaction};
use openraft::ErrorVerb::{Delete, Read, Write};
use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{
    ErrorSubject, LogId, LogIdOptionExt, LogState, NodeId, OptionalSend, RaftLogId, RaftLogReader,
    RaftTypeConfig, StorageError, Vote,
};
use parking_lot::Mutex;

use self::purger::Purger;
pub use self::reader::LogReader;
use self::row::{Row, add_entry, key_of, last_index};
use self::writer::{Change, Writer};
use crate::codec::{decode, encode};
use crate::error::{During, Error, Result};
use crate::store::{Job, Meta, Store};

/// openraft's log and vote, in the tables `raft/log` and `raft/meta` of a store.
///
/// Votes and entries are durable before they are acknowledged. A store holds one node, and any tables of your own
/// whose names do not start with `raft/`.
pub struct LogStore<C: RaftTypeConfig> {
    reader: LogReader<C>,
}

/// What a log store shares with its readers and its state machine.
pub(crate) struct Log<N: NodeId> {
    pub store: Arc<Store>,
    /// At or beyond `Meta::Purged`.
    purged: Mutex<Option<LogId<N>>>,
    writer: Writer,
    purger: Purger,
}

impl<N: NodeId> Log<N> {
    fn open(db: Db) -> Result<Log<N>> {
        let store = Arc::new(Store::open(db)?);
        let snapshot = store.db.snapshot();
        let purged: Option<LogId<N>> = store.get(&snapshot, Meta::Purged)?;
        let start = purged.next_index();
        let end = last_index(&store, start)?.map_or(start, |last| last + 1);
        if store.get(&snapshot, Meta::End)?.is_some_and(|acknowledged: u64| acknowledged > end) {
            return Err(Error::MissingEntry { index: end });
        }
        let purger = Purger::start(store.clone())?;
        // A crash may have interrupted this.
        purger.delete_below(start);
        Ok(Log { purged: Mutex::new(purged), writer: Writer::start(store.clone(), end)?, purger, store })
    }

    fn purged(&self) -> Option<LogId<N>> {
        self.purged.lock().clone()
    }

    fn hide_up_to(&self, last: &LogId<N>) {
        let mut purged = self.purged.lock();
        if purged.next_index() <= last.index {
            *purged = Some(last.clone());
        }
    }

    fn purge(&self, last: &LogId<N>) -> Result<()> {
        self.hide_up_to(last);
        let snapshot = self.store.db.snapshot();
        let has_state = self.store.get::<u64>(&snapshot, Meta::Generation)?.is_some();
        let applied: Option<LogId<N>> = self.store.get(&snapshot, Meta::Applied)?;
        drop(snapshot);
        if has_state && applied.next_index() <= last.index {
            return Ok(());
        }
        self.store.db.write_with(|tx| {
            // If a crash takes this back, it takes back the deletes too.
            tx.set_durability(Durability::Relaxed);
            self.record_purge(tx, last)
        })?;
        self.finish_purge(last);
        Ok(())
    }

    /// Call [`finish_purge`](Self::finish_purge) once `tx` has committed.
    pub(crate) fn record_purge(&self, tx: &Transaction, last: &LogId<N>) -> Result<()> {
        let key = Meta::Purged.key();
        let recorded: Option<LogId<N>> =
            tx.get(&self.store.meta, key)?.map(|bytes| decode(key, &bytes)).transpose()?;
        if recorded.next_index() <= last.index {
            self.store.put(tx, Meta::Purged, last)?;
        }
        Ok(())
    }

    pub(crate) fn finish_purge(&self, last: &LogId<N>) {
        self.hide_up_to(last);
        self.purger.delete_below(last.index + 1);
    }
}

impl<C: RaftTypeConfig> LogStore<C> {
    /// Opens the log in `db`, and makes an empty one if there is none. It fails if the store knows of a loss in it.
    pub async fn open(db: &Db) -> Result<LogStore<C>, Error> {
        let db = db.clone();
        let log = Job::start(move || Log::open(db)).await?;
        Ok(LogStore { reader: LogReader { log: Arc::new(log) } })
    }

    pub(crate) fn log(&self) -> &Arc<Log<C::NodeId>> {
        &self.reader.log
    }

    /// Runs `work` on a thread that may block, once all changes so far have been made.
    async fn after_writes<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Log<C::NodeId>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let log = self.log().clone();
        log.writer.write(Change::Nothing).await?;
        self.log().store.run(move |_| work(&log)).await
    }
}

impl<C: RaftTypeConfig> RaftLogReader<C> for LogStore<C> {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + fmt::Debug + OptionalSend>(
        &mut self,
        range: R,
    ) -> Result<Vec<C::Entry>, StorageError<C::NodeId>> {
        self.reader.try_get_log_entries(range).await
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> Result<Vec<C::Entry>, StorageError<C::NodeId>> {
        self.reader.limited_get_log_entries(start, end).await
    }
}

// `save_committed` is left out: the state machine is durable, so a restart has nothing to apply again.
impl<C: RaftTypeConfig> RaftLogStorage<C> for LogStore<C> {
    type LogReader = LogReader<C>;

    async fn get_log_state(&mut self) -> Result<LogState<C>, StorageError<C::NodeId>> {
        let state = self.after_writes(|log| {
            let snapshot = log.store.db.snapshot();
            let purged = log.purged();
            let last = match snapshot.range(&log.store.log, key_of(purged.next_index())..).next_back() {
                Some(row) => {
                    let (key, value) = row?;
                    let entry: C::Entry = decode("an entry", Row::parse(&key, &value)?.last_entry())?;
                    Some(entry.get_log_id().clone())
                }
                None => purged.clone(),
            };
            Ok(LogState { last_purged_log_id: purged, last_log_id: last })
        });
        state.await.during(Read, ErrorSubject::Logs)
    }

    async fn get_log_reader(&mut self) -> LogReader<C> {
        LogReader { log: self.log().clone() }
    }

    async fn save_vote(&mut self, vote: &Vote<C::NodeId>) -> Result<(), StorageError<C::NodeId>> {
        let vote = encode(Meta::Vote.key(), vote).during(Write, ErrorSubject::Vote)?;
        self.log().writer.write(Change::Vote(vote)).await.during(Write, ErrorSubject::Vote)
    }

    async fn read_vote(&mut self) -> Result<Option<Vote<C::NodeId>>, StorageError<C::NodeId>> {
        let vote = self.after_writes(|log| log.store.get(&log.store.db.snapshot(), Meta::Vote));
        vote.await.during(Read, ErrorSubject::Vote)
    }

    async fn append<I>(&mut self, entries: I, callback: LogFlushed<C>) -> Result<(), StorageError<C::NodeId>>
    where
        I: IntoIterator<Item = C::Entry> + OptionalSend,
        I::IntoIter: OptionalSend,
    {
        let mut rows = Vec::new();
        for entry in entries {
            add_entry(&mut rows, entry.get_log_id().index, &entry).during(Write, ErrorSubject::Logs)?;
        }
        let done = Box::new(|result: Result<()>| callback.log_io_completed(result.map_err(io::Error::other)));
        self.log().writer.submit(Change::Append(rows), done).await.during(Write, ErrorSubject::Logs)
    }

    async fn truncate(&mut self, first: LogId<C::NodeId>) -> Result<(), StorageError<C::NodeId>> {
        let truncated = self.log().writer.write(Change::Truncate { from: first.index }).await;
        truncated.during(Delete, ErrorSubject::Log(first))
    }

    async fn purge(&mut self, last: LogId<C::NodeId>) -> Result<(), StorageError<C::NodeId>> {
        let subject = ErrorSubject::Log(last.clone());
        self.after_writes(move |log| log.purge(&last)).await.during(Delete, subject)
    }
}

impl<C: RaftTypeConfig> fmt::Debug for LogStore<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LogStore").field("purged", &self.log().purged()).finish_non_exhaustive()
    }
}
