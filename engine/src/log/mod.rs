//! The mirrored log.
//!
//! Invariants:
//! - Every appended byte has a place in the assigned segments, so a flush never needs space.
//! - Ordinary records leave room to undo every open transaction and for one reclaim pass.
//! - A block is written to its place once, when it is full. The part-filled end goes to tail slots that
//!   take turns, so the only durable image of a commit is never overwritten.
//! - After any failure to write the log, nothing more is appended or acknowledged.

mod block;
mod buffer;
mod flush;
mod group;
mod ledger;
mod mark;
mod mend;
mod reader;
mod restart;
mod segments;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use mendb_blockdev::Volume;
use parking_lot::{Mutex, RwLock};

use self::buffer::Buffer;
use self::flush::Writer;
use self::group::GroupCommit;
pub(crate) use self::ledger::{History, Ledger};
pub(crate) use self::mark::LogMark;
pub(crate) use self::reader::{Gap, LogReader};
pub(crate) use self::segments::Segments;
use crate::event::RepairEvent;
use crate::ids::{Lsn, Span};
use crate::page::Record;
use crate::{Error, Result};

/// How far into the log's free space a record may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    Ordinary,
    /// May use what is held back: undo, the end of a transaction, and the record of a write.
    Reserved,
}

pub(crate) struct Log {
    volume: Arc<Volume>,
    tail: Mutex<Tail>,
    end: AtomicU64,
    /// What ordinary records may still use.
    slack: AtomicI64,
    group: GroupCommit,
    /// How often someone has come to wait for a flush.
    arrivals: AtomicU64,
    writer: Mutex<Writer>,
    segments: RwLock<Segments>,
    /// Segments that no block has been sent to, in space that may never have been written.
    unwritten: Mutex<BTreeSet<u64>>,
    /// Blocks of which a reader found one copy bad.
    suspects: Mutex<BTreeSet<u64>>,
}

struct Tail {
    buffer: Buffer,
    ledger: Ledger,
    scratch: Vec<u8>,
    limit: Lsn,
    /// Held back for one reclaim pass.
    reserve: u64,
    halted: Option<Error>,
}

impl Tail {
    fn slack(&self) -> i64 {
        self.limit.since(self.buffer.end()) as i64 - (self.ledger.owed() + self.reserve) as i64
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
        let tail = &mut *self.tail.lock();
        if let Some(error) = &tail.halted {
            return Err(error.clone());
        }
        let start = tail.buffer.end();
        let mut spans = [Span::default(); N];
        tail.scratch.clear();
        for (i, record) in records.iter().enumerate() {
            spans[i].lsn = Lsn(start.0 + tail.scratch.len() as u64);
            record.encode(i + 1 < N, &mut tail.scratch);
            spans[i].end = Lsn(start.0 + tail.scratch.len() as u64);
        }
        let room = if claim == Claim::Ordinary { tail.slack() } else { tail.limit.since(start) as i64 };
        if tail.scratch.len() as i64 > room {
            return Err(Error::LogFull);
        }
        tail.buffer.push(&tail.scratch);
        for (span, record) in spans.iter().zip(records) {
            tail.ledger.note(span.lsn, record);
        }
        self.end.store(tail.buffer.end().0, Ordering::Release);
        self.slack.store(tail.slack(), Ordering::Relaxed);
        Ok(spans)
    }

    /// Counts a repair, and logs it where the log can take it.
    pub(crate) fn note_repair(&self, event: RepairEvent) {
        let record = [Record::Repair(event)];
        if self.append(&record, Claim::Ordinary).is_err() {
            self.tail.lock().ledger.note(Lsn::NONE, &record[0]);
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

    /// The end of the log, and what was open there.
    pub(crate) fn cut(&self) -> (Lsn, Ledger) {
        let tail = self.tail.lock();
        (tail.buffer.end(), tail.ledger.clone())
    }

    pub(crate) fn history(&self) -> History {
        self.tail.lock().ledger.history.clone()
    }

    pub(crate) fn segments(&self) -> Segments {
        self.segments.read().clone()
    }

    pub(crate) fn zone_count(&self) -> u32 {
        self.segments.read().zones().len() as u32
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

    /// Gives up the segments that lie well beyond the end, and gives their zones. The label must then let go too.
    pub(crate) fn shorten(&self) -> Vec<u32> {
        let mut last = 0;
        self.adjust(|tail| {
            last = Lsn(tail.buffer.end().0 + tail.ledger.owed() + tail.reserve).segment() + 1;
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

    pub(crate) fn writable(&self) -> Result<()> {
        self.tail.lock().halted.clone().map_or(Ok(()), Err)
    }
}
