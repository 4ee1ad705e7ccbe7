//! Where a restore stops.

use crate::external::{Contents, OldLog};
use crate::ids::{Lsn, Timestamp};
use crate::page::Record;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Until {
    End,
    Lsn(Lsn),
    Time(Timestamp),
}

impl Until {
    /// The point in `log` at which a restore of `backup` ends.
    pub(super) fn find(self, backup: &Contents, log: &mut OldLog) -> Result<Lsn> {
        let last = log.end().max(backup.end);
        let refuse = |lsn: Lsn, reason| Err(Error::InvalidOption { name: "LSN", value: lsn.0, reason });
        match self {
            Until::End => Ok(last),
            Until::Lsn(lsn) if lsn > last => refuse(lsn, "the backup and the archive end before that"),
            Until::Lsn(lsn) if lsn < backup.end => refuse(lsn, "the backup is newer than that"),
            Until::Lsn(lsn) => Ok(lsn),
            Until::Time(time) => end_of_commits_by(time, backup, log, last),
        }
    }
}

/// The end of the commit before the first one that is later than `time`.
///
/// Only a later commit proves that the archive has all up to `time`. Without one it may just lag behind the store,
/// and the restore would silently lack the commits that the user wants most.
fn end_of_commits_by(time: Timestamp, backup: &Contents, log: &mut OldLog, last: Lsn) -> Result<Lsn> {
    let refuse = |reason, nearest: Option<Timestamp>| {
        Err(Error::TimeNotCovered { reason, nearest: nearest.map(Timestamp::time) })
    };
    if backup.time.is_some_and(|taken| taken > time) {
        return refuse("the backup is newer than that", backup.time);
    }
    let mut end = backup.end;
    let mut time_at_end = backup.time;
    let mut next = backup.end;
    let mut bytes = Vec::new();
    while let Some((span, _)) = log.record(next, last, &mut bytes)? {
        if let Some(Record::Commit(_, committed)) = Record::decode(&bytes) {
            if committed.is_some_and(|committed| committed > time) {
                return match time_at_end {
                    Some(_) => Ok(end),
                    None => refuse("the log of that time is of format 1, which noted no times", committed),
                };
            }
            end = span.end;
            time_at_end = committed;
        }
        next = span.end;
        bytes.clear();
    }
    match time_at_end {
        Some(_) => refuse("the backup and the archive have no commit after that", time_at_end),
        None => refuse("the log is of format 1, which noted no times", None),
    }
}
