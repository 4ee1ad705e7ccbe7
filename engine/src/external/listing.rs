//! What an archive can restore: its unbroken ranges of log, and the times of their commits.

use std::ops::Range;
use std::path::Path;
use std::time::SystemTime;

use super::archive::{PieceFile, list_pieces};
use super::old_log::{FORKED, agree};
use crate::ids::{Lsn, Timestamp};
use crate::page::{Frame, Record};
use crate::{Error, Result};

/// The log in which the first record of a range is looked for: a few of the longest records.
const SEARCH_BYTES: usize = 4 * Frame::MAX_RECORD;

/// The log that an archive holds of one store.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ArchivedLog {
    /// The store's id, with which the names of its files start, in hexadecimal.
    pub store: u128,
    /// Ascending. A restore reaches from the end of its backup to the end of the range in which that lies.
    pub ranges: Vec<ArchivedRange>,
    /// What is wrong with each file that cannot be used. These are no part of any range.
    pub bad_files: Vec<Error>,
}

/// Log without a gap.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ArchivedRange {
    /// Its LSNs.
    pub lsns: Range<u64>,
    /// The commits in it.
    pub commits: u64,
    /// The time of the first commit that has one. Those of format 1 have none.
    pub first_commit: Option<SystemTime>,
    /// And of the last.
    pub last_commit: Option<SystemTime>,
}

impl ArchivedLog {
    /// The LSNs that are missing between its ranges.
    pub fn gaps(&self) -> impl Iterator<Item = Range<u64>> {
        self.ranges.windows(2).map(|pair| pair[0].lsns.end..pair[1].lsns.start)
    }
}

/// What the [archive](crate::Options::archive) in `dir` holds, for each store that has used it. It reads and verifies
/// every file, and may run while a store adds more.
///
/// ```
/// # let dir = tempfile::tempdir().unwrap();
/// # std::env::set_current_dir(dir.path()).unwrap();
/// let db = mendb::Options::new().archive("archive").open("app.mendb")?;
/// db.put(&db.table("users")?, "ada", "1815")?;
/// db.close()?;
///
/// let logs = mendb::inspect::list_archive("archive")?;
/// assert_eq!(logs[0].gaps().count(), 0);
/// assert_eq!(logs[0].ranges[0].commits, 1);
/// # Ok::<(), mendb::Error>(())
/// ```
pub fn list_archive(dir: impl AsRef<Path>) -> Result<Vec<ArchivedLog>> {
    let mut files = list_pieces(dir.as_ref())?;
    files.sort_by_key(|file| (file.store, file.stretch.start, file.stretch.end));
    Ok(files.chunk_by(|a, b| a.store == b.store).map(list_store).collect())
}

fn list_store(files: &[PieceFile]) -> ArchivedLog {
    let mut listed = ArchivedLog { store: files[0].store, ranges: Vec::new(), bad_files: Vec::new() };
    let mut current: Option<RangeReader> = None;
    // The piece that has reached furthest. After a crash the next may overlap it.
    let mut last_piece = (Lsn::NONE, Vec::new());
    for file in files {
        let piece = match file.read() {
            Ok(log) => (file.stretch.start, log),
            Err(error) => {
                listed.bad_files.push(error);
                continue;
            }
        };
        if !agree(&last_piece, &piece) {
            listed.bad_files.push(file.refuse(FORKED));
            continue;
        }
        let start = file.stretch.start.0;
        if let Some(before_gap) = current.take_if(|reader| reader.range.lsns.end < start) {
            listed.ranges.push(before_gap.finish());
        }
        let reader = current.get_or_insert_with(|| RangeReader::new(start));
        if let Some(news) = piece.1.get((reader.range.lsns.end - start) as usize..) {
            reader.add(news);
            last_piece = piece;
        }
    }
    listed.ranges.extend(current.map(RangeReader::finish));
    listed
}

/// Finds the commits of one range, as its pieces come.
struct RangeReader {
    range: ArchivedRange,
    /// The log that has not been gone through.
    unread: Vec<u8>,
    /// Whether `unread` starts with a record. A range may start in the middle of one.
    is_aligned: bool,
}

impl RangeReader {
    fn new(start: u64) -> RangeReader {
        let range = ArchivedRange { lsns: start..start, commits: 0, first_commit: None, last_commit: None };
        RangeReader { range, unread: Vec::new(), is_aligned: false }
    }

    fn add(&mut self, log: &[u8]) {
        self.range.lsns.end += log.len() as u64;
        self.unread.extend_from_slice(log);
        if self.is_aligned || self.unread.len() >= SEARCH_BYTES {
            self.read_records();
        }
    }

    fn finish(mut self) -> ArchivedRange {
        self.read_records();
        self.range
    }

    fn read_records(&mut self) {
        let mut rest = &self.unread[..];
        if !self.is_aligned {
            rest = &rest[first_record(&rest[..rest.len().min(SEARCH_BYTES)])..];
        }
        while let Some((record, len)) = record_at(rest) {
            if let Record::Commit(_, time) = record {
                let time = time.map(Timestamp::time);
                self.range.commits += 1;
                self.range.first_commit = self.range.first_commit.or(time);
                self.range.last_commit = time.or(self.range.last_commit);
            }
            rest = &rest[len..];
        }
        // More than the start of one record is left only if we went astray.
        self.is_aligned = rest.len() < Frame::MAX_RECORD;
        self.unread = rest[rest.len().saturating_sub(SEARCH_BYTES)..].to_vec();
    }
}

/// The record with which `log` starts, and its length.
fn record_at(log: &[u8]) -> Option<(Record<'_>, usize)> {
    let len = Frame::decode(log)?.len;
    Some((Record::decode(log.get(..len)?)?, len))
}

/// Where the first whole record of `log` starts.
///
/// Nothing marks that place, and bytes of a value may look like a record. But only from a true start does one record
/// follow another to the end, so this takes the start whose run reaches furthest, and of those the longest run. A
/// restore does not depend on it: that starts from the backup, at a known record.
fn first_record(log: &[u8]) -> usize {
    #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
    struct Run {
        end: usize,
        records: usize,
    }
    let mut runs = vec![Run::default(); log.len() + 1];
    for start in (0..log.len()).rev() {
        if let Some((_, len)) = record_at(&log[start..]) {
            let after = runs[start + len];
            runs[start] = Run { end: after.end.max(start + len), records: after.records + 1 };
        }
    }
    (0..log.len().min(Frame::MAX_RECORD)).max_by_key(|start| runs[*start]).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::TxnId;

    fn commit(time: u64) -> Vec<u8> {
        let mut bytes = Vec::new();
        Record::Commit(TxnId(5), Some(Timestamp(time))).encode(false, &mut bytes);
        bytes
    }

    #[test]
    fn a_commit_keeps_its_bytes_with_and_without_a_time() {
        assert_eq!(commit(0x0102), [13, 0, 0, 2, 5, 2, 1, 0, 0, 0, 0, 0, 0]);
        assert_eq!(Record::decode(&[5, 0, 0, 2, 5]), Some(Record::Commit(TxnId(5), None)));
        assert_eq!(Record::decode(&[6, 0, 0, 2, 5, 1]), None);
    }

    #[test]
    fn a_range_that_starts_inside_a_value_full_of_false_commits_counts_the_true_ones() {
        let log = [commit(1).repeat(100), vec![0xee; 9], commit(7), commit(8), commit(9)].concat();
        for cut in 0..40 {
            let mut reader = RangeReader::new(0);
            log[cut..].chunks(100).for_each(|piece| reader.add(piece));
            let range = reader.finish();
            assert_eq!(range.commits, 3);
            assert_eq!(range.first_commit, Some(Timestamp(7).time()));
            assert_eq!(range.last_commit, Some(Timestamp(9).time()));
        }
    }
}
