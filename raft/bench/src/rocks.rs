//! A plain log store on RocksDB: its default options, one synced batch for each append, and a range delete for a purge.

use std::fmt::Debug;
use std::ops::{Bound, RangeBounds};
use std::path::Path;
use std::sync::Arc;

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{AnyError, Entry, LogId, LogState, RaftLogReader, StorageError, StorageIOError, Vote};
use rocksdb::{
    ColumnFamily, DB, DBCompressionType, Direction, IteratorMode, Options, WriteBatch, WriteOptions,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Types;

type Result<T> = std::result::Result<T, StorageError<u64>>;

#[derive(Clone, Copy)]
pub(crate) enum WritesOn {
    /// The fastest way, which blocks a thread of the async runtime for each flush.
    Runtime,
    BlockingThread,
}

/// The default column family has the entries, and `meta` the rest.
#[derive(Clone)]
pub(crate) struct RocksLog {
    db: Arc<DB>,
    writes_on: WritesOn,
}

fn failed(error: impl ToString) -> StorageError<u64> {
    StorageIOError::write_logs(AnyError::error(error)).into()
}

fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    rmp_serde::to_vec_named(value).map_err(failed)
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    rmp_serde::from_slice(bytes).map_err(failed)
}

impl RocksLog {
    pub(crate) fn open(folder: &Path, writes_on: WritesOn) -> Result<RocksLog> {
        let mut options = Options::default();
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        // The commands are random, so compressing them would only cost time.
        options.set_compression_type(DBCompressionType::None);
        let families = ["default", "meta"].map(|name| (name, options.clone()));
        let db = DB::open_cf_with_opts(&options, folder, families).map_err(failed)?;
        Ok(RocksLog { db: Arc::new(db), writes_on })
    }

    fn meta(&self) -> &ColumnFamily {
        self.db.cf_handle("meta").expect("it is made at the open")
    }

    fn get_meta<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        self.db.get_cf(self.meta(), key).map_err(failed)?.map(|bytes| decode(&bytes)).transpose()
    }

    async fn write_synced(&self, batch: WriteBatch) -> Result<()> {
        let db = self.db.clone();
        let write = move || {
            let mut options = WriteOptions::default();
            options.set_sync(true);
            db.write_opt(batch, &options).map_err(failed)
        };
        match self.writes_on {
            WritesOn::Runtime => write(),
            WritesOn::BlockingThread => tokio::task::spawn_blocking(write).await.map_err(failed)?,
        }
    }
}

impl RaftLogReader<Types> for RocksLog {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Result<Vec<Entry<Types>>> {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(before) => before + 1,
            Bound::Unbounded => 0,
        };
        let mut entries = Vec::new();
        for row in self.db.iterator(IteratorMode::From(&start.to_be_bytes(), Direction::Forward)) {
            let entry: Entry<Types> = decode(&row.map_err(failed)?.1)?;
            if !range.contains(&entry.log_id.index) {
                break;
            }
            entries.push(entry);
        }
        Ok(entries)
    }
}

impl RaftLogStorage<Types> for RocksLog {
    type LogReader = RocksLog;

    async fn get_log_state(&mut self) -> Result<LogState<Types>> {
        let last_purged_log_id = self.get_meta("purged")?;
        let last_log_id = match self.db.iterator(IteratorMode::End).next() {
            Some(row) => Some(decode::<Entry<Types>>(&row.map_err(failed)?.1)?.log_id),
            None => last_purged_log_id,
        };
        Ok(LogState { last_purged_log_id, last_log_id })
    }

    async fn get_log_reader(&mut self) -> RocksLog {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<u64>) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.put_cf(self.meta(), "vote", encode(vote)?);
        self.write_synced(batch).await
    }

    async fn read_vote(&mut self) -> Result<Option<Vote<u64>>> {
        self.get_meta("vote")
    }

    async fn append<I>(&mut self, entries: I, callback: LogFlushed<Types>) -> Result<()>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
        I::IntoIter: Send,
    {
        let mut batch = WriteBatch::default();
        for entry in entries {
            batch.put(entry.log_id.index.to_be_bytes(), encode(&entry)?);
        }
        self.write_synced(batch).await?;
        callback.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first: LogId<u64>) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.delete_range(first.index.to_be_bytes(), u64::MAX.to_be_bytes());
        self.write_synced(batch).await
    }

    /// Not synced, as mendb's is not.
    async fn purge(&mut self, last: LogId<u64>) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.put_cf(self.meta(), "purged", encode(&last)?);
        batch.delete_range(0u64.to_be_bytes(), (last.index + 1).to_be_bytes());
        self.db.write(batch).map_err(failed)
    }
}
