//! The one routine: an older image plus the page's log chain is the current page (§5.2.3).
//!
//! It serves a failed page, redo after a crash, and the proof that a page could be rebuilt. Pages are
//! rebuilt together, in rounds of I/O that they share:
//!
//! 1. the second try at the page, its backup, its last record, and the record that lists its chain;
//! 2. the blocks of that list;
//! 3. whatever the list missed, one back pointer a round.
//!
//! Where that fails, the same walk goes on through the archive, back to the page in a full backup.

use std::ops::Range;

use mendb_blockdev::{AlignedBuf, PageRead};

use super::fetch::judge;
use super::index::Index;
use crate::Result;
use crate::event::{Cause, Source};
use crate::ids::{Lsn, PageId, Span};
use crate::log::{Gap, LogReader};
use crate::page::{Backup, Change, Entry, Node, Record, redo};

/// Hinted blocks that one round may read.
const MAX_HINTS: usize = 2048;

/// What the job's buffer holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Home {
    /// A verified image from the page's own place.
    Image(Lsn),
    /// Nothing yet; the page's place gets its second try.
    Retry,
    Useless,
}

pub(crate) struct Job<'a> {
    pub page: PageId,
    pub entry: Entry,
    /// The PageLSN to reach.
    pub target: Lsn,
    /// Log blocks that probably hold the chain.
    pub hints: Vec<u64>,
    pub home: Home,
    /// Whether to read the backup, or to count on `home`.
    pub use_backup: bool,
    /// Gets the rebuilt page.
    pub buf: &'a mut [u8],
}

impl<'a> Job<'a> {
    /// The page as last written, from its backup and chain alone.
    pub(crate) fn from_backup(page: PageId, entry: Entry, buf: &'a mut [u8]) -> Job<'a> {
        Job { page, entry, target: entry.lsn, hints: Vec::new(), home: Home::Useless, use_backup: true, buf }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Outcome {
    /// `None` if the page could not be rebuilt.
    pub source: Option<Source>,
    pub chain_length: u32,
    /// The oldest record that was needed.
    pub oldest: Option<Lsn>,
    /// What the page's own place held in the end.
    pub home: Home,
    pub backup_failure: Option<Cause>,
}

/// One page's way back along its chain.
struct Walk {
    next: Lsn,
    backup: Option<AlignedBuf>,
    backup_failure: Option<Cause>,
    in_full_backup: Option<AlignedBuf>,
    /// Newest first: the stack of Figure 10.
    records: Vec<(Span, Range<usize>)>,
    bytes: Vec<u8>,
    ended: Option<Option<Source>>,
}

pub(crate) fn rebuild(index: &Index, jobs: &mut [Job<'_>]) -> Result<Vec<Outcome>> {
    let mut reader = LogReader::new(&index.log);
    let mut walks = first_round(index, &mut reader, jobs)?;
    let mut hints: Vec<u64> =
        jobs.iter().filter(|job| job.use_backup).flat_map(|job| trail(&mut reader, job)).collect();
    hints.truncate(MAX_HINTS);
    loop {
        let mut blocks = Vec::new();
        for (walk, job) in walks.iter_mut().zip(&*jobs) {
            blocks.extend(walk.advance(job, |lsn, out| reader.try_read(lsn, out)).into_iter().flatten());
        }
        if blocks.is_empty() {
            return Ok(walks.into_iter().zip(jobs).map(|(walk, job)| walk.replay(job)).collect());
        }
        blocks.append(&mut hints);
        reader.fetch(blocks, &mut [])?;
    }
}

/// The last resort, for one page. `None` if that fails too.
pub(crate) fn rebuild_from_vault(index: &Index, job: &mut Job<'_>) -> Result<Option<Outcome>> {
    let vault = index.vault.lock().clone();
    let Some((backup, mut old_log)) = vault.open(index.volume.id()) else { return Ok(None) };
    let mut reader = LogReader::new(&index.log);
    let mut walk = first_round(index, &mut reader, std::slice::from_mut(job))?.remove(0);
    walk.in_full_backup = backup.and_then(|backup| backup.page(job.page));
    let mut read = |reader: &LogReader<'_>, lsn, out: &mut Vec<u8>| match reader.try_read(lsn, out) {
        Err(Gap::Gone) => {
            old_log.record(lsn, Lsn::MAX, out).ok().flatten().map(|(span, _)| span).ok_or(Gap::Gone)
        }
        read => read,
    };
    while let Some(blocks) = walk.advance(job, |lsn, out| read(&reader, lsn, out)) {
        reader.fetch(blocks.collect(), &mut [])?;
    }
    Ok(Some(walk.replay(job)).filter(|outcome| outcome.source.is_some()))
}

fn first_round(index: &Index, reader: &mut LogReader<'_>, jobs: &mut [Job<'_>]) -> Result<Vec<Walk>> {
    let layout = index.layout;
    let mut walks = Vec::with_capacity(jobs.len());
    let (mut blocks, mut places) = (Vec::new(), Vec::new());
    for job in jobs.iter_mut() {
        let slot = match job.entry.backup {
            Backup::Slot(slot) if job.use_backup => Some(layout.backup(job.page, slot)),
            _ => None,
        };
        let backup = slot.map(|_| AlignedBuf::zeroed(layout.page_size));
        walks.push(Walk {
            next: job.target,
            backup,
            backup_failure: None,
            in_full_backup: None,
            records: Vec::new(),
            bytes: Vec::new(),
            ended: None,
        });
        places.push(slot);
        if job.use_backup && job.entry.floor.is_some() {
            blocks.extend([Some(job.entry.lsn), job.entry.trail].into_iter().flatten().map(Lsn::block));
        }
        blocks.append(&mut job.hints);
    }
    blocks.truncate(MAX_HINTS);

    let retries = jobs.iter_mut().filter(|job| job.home == Home::Retry);
    let mut reads: Vec<_> = retries.map(|job| PageRead::new(layout.home(job.page), job.buf)).collect();
    let backups = walks.iter_mut().zip(&places).filter_map(|(walk, at)| at.zip(walk.backup.as_mut()));
    reads.extend(backups.map(|(at, buf)| PageRead::new(at, buf)));
    reader.fetch(blocks, &mut reads)?;
    let mut faults = reads.iter().map(|read| read.fault).collect::<Vec<_>>().into_iter();

    for (job, fault) in jobs.iter_mut().filter(|job| job.home == Home::Retry).zip(&mut faults) {
        job.home = judge(job.buf, fault, job.page)?.map_or(Home::Useless, Home::Image);
    }
    for ((walk, at), job) in walks.iter_mut().zip(places).zip(jobs) {
        let (Some(at), Some(buf)) = (at, &mut walk.backup) else { continue };
        let mut fault = faults.next().flatten();
        if fault.is_some() {
            let mut again = [PageRead::new(at, buf)];
            index.volume.read_once(&mut again);
            fault = again[0].fault;
        }
        walk.backup_failure = judge(buf, fault, job.page)?.err();
    }
    Ok(walks)
}

/// The blocks that the record of the page's last write lists.
fn trail(reader: &mut LogReader<'_>, job: &Job<'_>) -> Vec<u64> {
    let mut bytes = Vec::new();
    match job.entry.trail.map(|lsn| reader.read(lsn, &mut bytes)) {
        Some(Ok((_, Record::Index { trail, .. }))) => trail.blocks(job.entry.lsn).collect(),
        _ => Vec::new(),
    }
}

impl Walk {
    /// Goes back as far as the blocks at hand allow. Gives the blocks that it needs next.
    fn advance(
        &mut self,
        job: &Job<'_>,
        mut read: impl FnMut(Lsn, &mut Vec<u8>) -> Result<Span, Gap>,
    ) -> Option<std::ops::RangeInclusive<u64>> {
        let backup = self
            .backup
            .as_ref()
            .filter(|_| self.backup_failure.is_none())
            .map(|bytes| Node::new(bytes).lsn());
        while self.ended.is_none() {
            if job.home == Home::Image(self.next) {
                self.ended = Some(Some(Source::HomePage));
            } else if backup == Some(self.next) {
                self.ended = Some(Some(Source::BackupPage));
            } else if self.in_full_backup.as_ref().is_some_and(|bytes| Node::new(bytes).lsn() == self.next) {
                self.ended = Some(Some(Source::FullBackup));
            } else {
                let start = self.bytes.len();
                match read(self.next, &mut self.bytes) {
                    Ok(span) => self.step(job.page, span, start),
                    Err(Gap::Unfetched(blocks)) => return Some(blocks),
                    Err(Gap::Gone) => self.ended = Some(None),
                }
            }
        }
        None
    }

    fn step(&mut self, page: PageId, span: Span, start: usize) {
        self.records.push((span, start..self.bytes.len()));
        match Record::decode(&self.bytes[start..]) {
            Some(Record::Page(record)) if record.page == page && record.prev < span.lsn => {
                match record.change {
                    Change::Format(_) => self.ended = Some(Some(Source::FormatRecord)),
                    Change::Image(_) => self.ended = Some(Some(Source::LogImage)),
                    _ => self.next = record.prev,
                }
            }
            _ => self.ended = Some(None),
        }
    }

    fn replay(self, job: &mut Job<'_>) -> Outcome {
        let source = self.ended.flatten();
        if let (Some(Source::BackupPage), Some(backup), _) | (Some(Source::FullBackup), _, Some(backup)) =
            (source, &self.backup, &self.in_full_backup)
        {
            job.buf.copy_from_slice(backup);
        }
        let mut stack = self
            .records
            .iter()
            .rev()
            .map(|(span, bytes)| (*span, Record::decode(&self.bytes[bytes.clone()])));
        let source = source.filter(|_| {
            stack.all(
                |(span, record)| matches!(record, Some(Record::Page(record)) if redo(job.buf, span, &record)),
            )
        });
        let from_log = matches!(source, Some(Source::FormatRecord | Source::LogImage));
        Outcome {
            source,
            chain_length: self.records.len() as u32 - u32::from(from_log),
            oldest: self.records.last().map(|(span, _)| span.lsn),
            home: job.home,
            backup_failure: self.backup_failure,
        }
    }
}
