//! Writing both copies of the log under one flush.
//!
//! Invariants:
//! - Full blocks go to their places once, in rising order and without a gap. None of them is durable already.
//! - The end that a tail block records never falls, and no tail block is written over the one before it.
//! - A flush of the device follows every write that it is to cover, also those that were sent ahead.
//! - `Log::writer` is taken before `unwritten`, `segments` and `tail`.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mendb_blockdev::{Address, AlignedBuf, BLOCK, PageWrite, Side, Volume, WriteBehind, ZONE_BLOCKS};

use super::Log;
use super::block::Block;
use crate::counters::{Counter, count};
use crate::ids::Lsn;
use crate::layout::{BLOCK_PAYLOAD, TAIL_SLOTS};
use crate::{Error, Result};

/// The longest that a flush waits for more commits to join it.
const MAX_GROUP_DELAY: Duration = Duration::from_micros(500);

pub(super) struct Writer {
    write_behind: WriteBehind,
    /// Both copies of the last block.
    tail: AlignedBuf,
    tail_slot: u64,
    /// The end of the log as the last tail block has it.
    tail_end: Lsn,
    /// The blocks before this one have been sent to their places.
    next_block: u64,
    /// The segment of the last block that was sent.
    segment: u64,
    last_flush: LastFlush,
}

struct LastFlush {
    /// `Log::arrivals` when it began.
    arrivals: u64,
    /// The waiters that it served or that came meanwhile, which is how many the next one can expect.
    group_size: u64,
    ended: Instant,
    took: Duration,
}

/// Consecutive full blocks within one segment: where each copy goes, and its bytes.
type Copies = [(Address, AlignedBuf); 2];

impl Writer {
    pub(super) fn new(volume: Arc<Volume>) -> Writer {
        Writer {
            write_behind: WriteBehind::new(volume),
            tail: AlignedBuf::zeroed(2 * BLOCK),
            tail_slot: TAIL_SLOTS.start,
            tail_end: Lsn(0),
            next_block: 0,
            segment: 0,
            last_flush: LastFlush { arrivals: 0, group_size: 0, ended: Instant::now(), took: Duration::ZERO },
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    IfNeeded,
    Never,
}

impl Log {
    /// Waits until everything below `lsn` is durable.
    pub(crate) fn flush_to(&self, lsn: Lsn) -> Result<()> {
        if lsn > self.durable() {
            self.arrivals.fetch_add(1, Relaxed);
        }
        self.group.wait(lsn.0, || self.write_out().map(|end| end.0).inspect_err(|error| self.halt(error)))
    }

    pub(crate) fn flush(&self) -> Result<()> {
        self.flush_to(self.end())
    }

    /// Sends the full blocks on their way, which leaves a large commit less to do. False, with nothing done, if that
    /// would mean waiting for the device, and `wait` forbids it.
    pub(crate) fn write_ahead(&self, wait: Wait) -> Result<bool> {
        let Some(writer) = &mut self.writer.try_lock() else { return Ok(true) };
        self.writable()?;
        if wait == Wait::Never && !writer.write_behind.is_asynchronous() {
            return Ok(false);
        }
        let end = self.end();
        while let Some(copies) = self.take_full_blocks(writer, end) {
            writer.write_behind.start(copies).map_err(Error::device).inspect_err(|error| self.halt(error))?;
        }
        Ok(true)
    }

    /// Notes segments whose zones a file system has yet to see written. They must not be installed yet.
    pub(crate) fn note_unwritten(&self, segments: Range<u64>) {
        self.unwritten.lock().extend(segments);
    }

    /// Fills the next such segment with zeroes, if the log is about to reach it. A small commit into space that has
    /// never been written takes nearly twice as long. The caller keeps the segments as they are.
    pub(crate) fn prewrite_next(&self) {
        let next = self.end().segment() + 1;
        // Held throughout, so that no block of that segment sets out meanwhile.
        let mut unwritten = self.unwritten.lock();
        let place = self.segments.read().address(next * ZONE_BLOCKS, Side::A);
        if let Some(at) = place
            && unwritten.remove(&next)
        {
            count(Counter::Prewrites);
            let _ = self.volume.prewrite((at.block / ZONE_BLOCKS) as u32);
        }
    }

    pub(crate) fn since_flush(&self) -> Duration {
        self.writer.try_lock().map_or(Duration::ZERO, |writer| writer.last_flush.ended.elapsed())
    }

    /// Makes all that has been appended durable, and says how far that is.
    fn write_out(&self) -> Result<Lsn> {
        let writer = &mut *self.writer.lock();
        self.wait_for_group(&writer.last_flush);
        let arrivals = self.arrivals.load(Relaxed);
        let began = Instant::now();
        let end = {
            let mut tail = self.tail.lock();
            tail.buffer.trim(self.durable());
            tail.halted.clone().map_or(Ok(tail.buffer.end()), Err)?
        };
        // The last full blocks go with the tail, on this thread. That spares a small commit the wait for another.
        let mut last = None;
        while let Some(copies) = self.take_full_blocks(writer, end) {
            if let Some(earlier) = last.replace(copies) {
                writer.write_behind.start(earlier).map_err(Error::device)?;
            }
        }
        self.write_tail(writer, last, end)?;
        writer.write_behind.finish().and_then(|()| self.volume.flush()).map_err(Error::device)?;
        writer.last_flush = LastFlush {
            arrivals,
            group_size: self.arrivals.load(Relaxed) - writer.last_flush.arrivals,
            ended: Instant::now(),
            took: began.elapsed(),
        };
        Ok(end)
    }

    /// Those whom the last flush served are often about to commit again. Waiting for them makes one group of two
    /// that would take turns.
    fn wait_for_group(&self, last: &LastFlush) {
        let deadline = Instant::now() + last.took.min(MAX_GROUP_DELAY);
        while self.arrivals.load(Relaxed) < last.arrivals + last.group_size && Instant::now() < deadline {
            std::thread::yield_now();
        }
    }

    /// The next full blocks below `end` that have yet to be sent. The caller must write them, or halt the log.
    fn take_full_blocks(&self, writer: &mut Writer, end: Lsn) -> Option<Copies> {
        let first = writer.next_block.max(self.durable().block());
        assert!(first <= end.block(), "the log's end never falls below what has been written");
        if first == end.block() {
            return None;
        }
        let segment = first / ZONE_BLOCKS;
        if segment != writer.segment {
            writer.segment = segment;
            // This waits for a prewrite of the segment, and rules out a later one.
            self.unwritten.lock().retain(|unwritten| *unwritten > segment);
        }
        writer.next_block = end.block().min((segment + 1) * ZONE_BLOCKS);
        let mut run = AlignedBuf::zeroed((writer.next_block - first) as usize * BLOCK);
        for (number, bytes) in (first..).zip(run.chunks_mut(BLOCK)) {
            self.fill(number, end, bytes);
        }
        let segments = self.segments.read();
        let [a, b] =
            Side::BOTH.map(|side| segments.address(first, side).expect("appended records have a segment"));
        drop(segments);
        Some([(a, run.clone()), (b, run)])
    }

    /// Writes the last block, in one submission with `full_blocks`. It goes to a tail slot even when it is empty:
    /// it tells restart how far the log got.
    fn write_tail(&self, writer: &mut Writer, mut full_blocks: Option<Copies>, end: Lsn) -> Result<()> {
        assert!(end >= writer.tail_end && end >= self.durable(), "the log's LSNs rise");
        writer.tail_end = end;
        writer.tail_slot += 1;
        if writer.tail_slot == TAIL_SLOTS.end {
            writer.tail_slot = TAIL_SLOTS.start;
        }
        let (a, b) = writer.tail.split_at_mut(BLOCK);
        self.fill(end.block(), end, a);
        b.copy_from_slice(a);
        let place = |side| Address { side, block: writer.tail_slot };
        let mut writes = Vec::new();
        for (first, run) in full_blocks.iter_mut().flatten() {
            for (block, bytes) in (first.block..).zip(run.chunks_mut(BLOCK)) {
                writes.push(PageWrite::new(Address { block, ..*first }, bytes));
            }
        }
        writes.extend([PageWrite::new(place(Side::A), a), PageWrite::new(place(Side::B), b)]);
        self.volume.write(&mut writes).map_err(Error::device)
    }

    /// Makes `bytes` the log's block `number`, with the records below `end`.
    fn fill(&self, number: u64, end: Lsn, bytes: &mut [u8]) {
        let from = Lsn::of_block(number);
        let durable = self.durable();
        assert!(
            from <= end && number >= durable.block(),
            "a block that is full and durable is not written again"
        );
        let epoch = self.segments.read().epoch_of(number);
        let payload =
            Block::start(bytes, number, epoch, durable, end.since(from).min(BLOCK_PAYLOAD) as usize);
        assert!(self.tail.lock().buffer.copy(from, payload), "the log stays in memory until it is durable");
    }
}
