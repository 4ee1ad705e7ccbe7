//! The mirrored log.
//!
//! Invariants:
//! - Every appended byte has a place in the assigned segments, so a flush never needs space.
//! - Ordinary records leave room to undo every open transaction, for one checkpoint and for one stripe's moves.
//! - A full block is written to its place once. The part-filled end [moves about](last_block), so the only durable
//!   image of a commit is never overwritten.
//! - No record is appended before the open has its epoch, nor to a store of format 1 before its upgrade.
//! - After any failure to write the log, nothing more is appended or acknowledged.

mod arrivals;
mod block;
mod buffer;
mod flush;
mod group;
mod last_block;
mod mark;
mod mend;
mod prewrite;
mod reader;
mod restart;
mod segments;
mod summary;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use mendb_blockdev::Volume;

use self::arrivals::Arrivals;
use self::buffer::Buffer;
pub(crate) use self::flush::Wait;
use self::flush::Writer;
use self::group::GroupCommit;
pub(crate) use self::mark::LogMark;
pub(crate) use self::mend::BadCopy;
pub(crate) use self::reader::LogReader;
pub(crate) use self::segments::Segments;
pub(crate) use self::summary::{History, LogSummary};
use crate::event::RepairEvent;
use crate::ids::{Lsn, Span, TxnId};
use crate::lock::{Mutex, RwLock, rank};
use crate::page::Record;
use crate::{Error, Result};

/// How far into the log's free space a record may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    Ordinary,
    /// May use what is held back for checkpoints and the cleaner, and leaves what undo needs.
    Maintenance,
    /// May use all: undo, the end of a transaction, and the record of a write.
    Reserved,
}

pub(crate) struct Log {
    volume: Arc<Volume>,
    tail: Mutex<rank::LogTail, Tail>,
    end: AtomicU64,
    /// What ordinary records may still use.
    slack: AtomicI64,
    group: GroupCommit,
    arrivals: Arrivals,
    writer: Mutex<rank::LogWriter, Writer>,
    segments: RwLock<rank::LogSegments, Segments>,
    /// Segments that no block has been sent to, in space that may never have been written.
    unwritten: Mutex<rank::LogUnwritten, BTreeSet<u64>>,
    /// Blocks of which a reader found one copy bad.
    suspects: Mutex<rank::Innermost, BTreeSet<u64>>,
}

struct Tail {
    buffer: Buffer,
    summary: LogSummary,
    scratch: Vec<u8>,
    limit: Lsn,
    /// Held back for [`Claim::Maintenance`].
    reserve: u64,
    /// No record of a transaction's end, or of an undo that failed, lies beyond this.
    outcomes_end: Lsn,
    refuses_records: bool,
    halted: Option<Error>,
}

/// The end of the log at one moment, and what the log added up to there.
pub(crate) struct LogCut {
    pub lsn: Lsn,
    pub summary: LogSummary,
}

impl Tail {
    #[inline]
    fn takes_records(&self) -> Result<()> {
        match &self.halted {
            Some(error) => Err(error.clone()),
            None if self.refuses_records => Err(Error::ReadOnly),
            None => Ok(()),
        }
    }

    fn slack(&self) -> i64 {
        self.limit.since(self.buffer.end()) as i64 - (self.summary.undo_reserve() + self.reserve) as i64
    }
}

impl Log {
    /// Appends the records, all or none, also across a crash.
    #[inline]
    pub(crate) fn append<const N: usize>(
        &self,
        records: &[Record<'_>; N],
        claim: Claim,
    ) -> Result<[Span; N]> {
        let mut spans = [Span::default(); N];
        self.append_all(records, claim, &mut spans).map(|()| spans)
    }

    /// Like [`append`](Self::append), for any number of records. `spans` gets one for each.
    #[inline]
    pub(crate) fn append_all(&self, records: &[Record<'_>], claim: Claim, spans: &mut [Span]) -> Result<()> {
        let tail = &mut *self.tail.lock();
        tail.takes_records()?;
        let start = tail.buffer.end();
        tail.scratch.clear();
        for (i, record) in records.iter().enumerate() {
            spans[i].lsn = Lsn(start.0 + tail.scratch.len() as u64);
            record.encode(i + 1 < records.len(), &mut tail.scratch);
            spans[i].end = Lsn(start.0 + tail.scratch.len() as u64);
        }
        let room = match claim {
            Claim::Ordinary => tail.slack(),
            Claim::Maintenance => tail.slack() + tail.reserve as i64,
            Claim::Reserved => tail.limit.since(start) as i64,
        };
        if tail.scratch.len() as i64 > room {
            return Err(Error::LogFull);
        }
        tail.buffer.push(&tail.scratch);
        for (span, record) in spans.iter().zip(records) {
            tail.summary.note(span.lsn, record);
            if matches!(record, Record::Commit(..) | Record::Abort(_) | Record::NotUndone { .. }) {
                tail.outcomes_end = span.end;
            }
        }
        self.end.store(tail.buffer.end().0, Ordering::Release);
        self.slack.store(tail.slack(), Ordering::Relaxed);
        Ok(())
    }

    /// Counts a repair, and logs it where the log can take it.
    pub(crate) fn note_repair(&self, event: RepairEvent) {
        let record = [Record::Repair(event)];
        if self.append(&record, Claim::Ordinary).is_err() {
            self.tail.lock().summary.note(Lsn::NONE, &record[0]);
        }
    }

    pub(crate) fn start(&self) -> Lsn {
        self.segments.read().start()
    }

    #[inline]
    pub(crate) fn end(&self) -> Lsn {
        Lsn(self.end.load(Ordering::Acquire))
    }

    /// Everything below this has been flushed.
    #[inline]
    pub(crate) fn durable(&self) -> Lsn {
        Lsn(self.group.durable())
    }

    #[inline]
    pub(crate) fn slack(&self) -> i64 {
        self.slack.load(Ordering::Relaxed)
    }

    pub(crate) fn cut(&self) -> LogCut {
        let tail = self.tail.lock();
        LogCut { lsn: tail.buffer.end(), summary: tail.summary.clone() }
    }

    /// The transactions whose undo met a lost page.
    pub(crate) fn not_undone(&self) -> Vec<std::ops::RangeInclusive<TxnId>> {
        self.tail.lock().summary.not_undone().to_vec()
    }

    /// Once the log is durable up to here, no crash changes how a transaction that is over has ended.
    pub(crate) fn outcomes_end(&self) -> Lsn {
        self.tail.lock().outcomes_end
    }

    pub(crate) fn history(&self) -> History {
        self.tail.lock().summary.history.clone()
    }

    pub(crate) fn segments(&self) -> Segments {
        self.segments.read().clone()
    }

    pub(crate) fn zone_count(&self) -> u32 {
        self.segments.read().zones().len() as u32
    }

    /// The number of this open. No other writable open has had it.
    pub(crate) fn epoch(&self) -> u64 {
        self.segments.read().epoch_of(u64::MAX)
    }

    pub(crate) fn epoch_count(&self) -> usize {
        self.segments.read().epoch_count()
    }

    /// Takes up segments that the label already names.
    pub(crate) fn install(&self, segments: Segments) {
        let limit = segments.limit();
        *self.segments.write() = segments;
        self.adjust(|tail| tail.limit = limit);
    }

    /// Gives up the segments that are not needed for `slack` more bytes, and gives their zones. The label must then
    /// let go of them too.
    pub(crate) fn shorten(&self, slack: u64) -> Vec<u32> {
        let mut last = 0;
        self.adjust(|tail| {
            last = Lsn(tail.buffer.end().0 + tail.summary.undo_reserve() + tail.reserve + slack).segment();
            tail.limit = tail.limit.min(Lsn::of_segment(last + 1));
        });
        self.segments.write().truncate(last)
    }

    pub(crate) fn set_reserve(&self, bytes: u64) {
        self.adjust(|tail| tail.reserve = bytes);
    }

    fn adjust(&self, change: impl FnOnce(&mut Tail)) {
        let mut tail = self.tail.lock();
        change(&mut tail);
        self.slack.store(tail.slack(), Ordering::Relaxed);
    }

    /// Stops all writes until the store is reopened. The first reason stands.
    pub(crate) fn halt(&self, reason: &Error) {
        let mut tail = self.tail.lock();
        if tail.halted.is_none() && !reason.is_read_only() {
            tracing::error!("the store accepts no more writes: {reason}");
        }
        tail.halted.get_or_insert_with(|| reason.clone());
    }

    /// Whether the store can be written, if need be after an upgrade.
    pub(crate) fn writable(&self) -> Result<()> {
        self.tail.lock().halted.clone().map_or(Ok(()), Err)
    }

    /// Whether it can be written as it is.
    pub(crate) fn takes_records(&self) -> bool {
        self.tail.lock().takes_records().is_ok()
    }

    /// Once this open has its epoch, and the store is of today's format.
    pub(crate) fn release_records(&self) {
        self.tail.lock().refuses_records = false;
    }
}
