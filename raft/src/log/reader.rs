//! Reading entries.

use std::fmt;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use openraft::ErrorVerb::Read;
use openraft::{ErrorSubject, LogIdOptionExt, OptionalSend, RaftLogReader, RaftTypeConfig, StorageError};

use super::Log;
use super::row::{Row, key_of};
use super::writer::Change;
use crate::codec::decode;
use crate::error::{During, Error, Result};

/// A message to a follower takes no more entries once it has this much, as it must arrive within a heartbeat.
const MAX_REPLICATED_BYTES: usize = 1 << 20;

/// Reads the entries of a [`LogStore`](super::LogStore), for openraft's replication.
pub struct LogReader<C: RaftTypeConfig> {
    pub(super) log: Arc<Log<C::NodeId>>,
}

impl<C: RaftTypeConfig> LogReader<C> {
    /// The entries of `range` that are in the log, until they have `max_bytes`.
    async fn read(&self, range: Range<u64>, max_bytes: usize) -> Result<Found<C::Entry>> {
        // Entries must be readable as soon as `append` has returned, which is before they are written.
        if range.end > self.log.writer.written_end() {
            self.log.writer.write(Change::Nothing).await?;
        }
        let log = self.log.clone();
        let job = self.log.store.run(move |store| {
            // In this order, the snapshot still has every entry that does not count as purged.
            let snapshot = store.db.snapshot();
            let start = range.start.max(log.purged().next_index());
            let mut found = Found { start, first: None, entries: Vec::new() };
            let mut rows = snapshot.range(&store.log, key_of(start)..).cursor();
            let mut next = start;
            let mut bytes = 0;
            while next < range.end
                && bytes < max_bytes
                && let Some((key, value)) = rows.next()?
            {
                for (index, entry) in
                    Row::parse(key, value)?.entries().skip_while(|(index, _)| *index < start)
                {
                    if index != next && found.first.is_some() {
                        return Err(Error::MissingEntry { index: next });
                    }
                    found.first.get_or_insert(index);
                    next = index + 1;
                    if index < range.end {
                        found.entries.push(decode("an entry", entry)?);
                        bytes += entry.len();
                    }
                }
            }
            Ok(found)
        });
        job.await
    }

    /// A follower takes the first entry for the one at `range.start`, so no other may come in its place.
    async fn read_for_follower(&self, range: Range<u64>) -> Result<Vec<C::Entry>> {
        let found = self.read(range.clone(), MAX_REPLICATED_BYTES).await?;
        if found.start > range.start {
            // Only a replication that is being shut down asks for purged entries. openraft takes none as a heartbeat.
            return Ok(Vec::new());
        }
        if found.first.is_some_and(|first| first != range.start) {
            let error = Error::MissingEntry { index: range.start };
            self.log.store.fail(&error);
            return Err(error);
        }
        Ok(found.entries)
    }
}

struct Found<E> {
    /// The first index that was asked for and is not purged.
    start: u64,
    /// The first index from there on that the log has.
    first: Option<u64>,
    entries: Vec<E>,
}

fn half_open(range: &impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(start) => *start,
        Bound::Excluded(before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(last) => last.saturating_add(1),
        Bound::Excluded(end) => *end,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

impl<C: RaftTypeConfig> RaftLogReader<C> for LogReader<C> {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + fmt::Debug + OptionalSend>(
        &mut self,
        range: R,
    ) -> Result<Vec<C::Entry>, StorageError<C::NodeId>> {
        let range = half_open(&range);
        Ok(self.read(range, usize::MAX).await.during(Read, ErrorSubject::Logs)?.entries)
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> Result<Vec<C::Entry>, StorageError<C::NodeId>> {
        self.read_for_follower(start..end).await.during(Read, ErrorSubject::Logs)
    }
}

impl<C: RaftTypeConfig> fmt::Debug for LogReader<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LogReader").finish_non_exhaustive()
    }
}
