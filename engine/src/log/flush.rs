//! Writing both copies of the log under one flush.
//!
//! Invariants:
//! - Full blocks go to their places once, and without a gap. None of them is durable already.
//! - The end that a tail block records never falls, and no tail block is written over the one before it.
//! - A flush of the device follows every write that it is to cover, also those that were sent ahead.
//! - `Log::writer` is taken before `unwritten`, `segments` and `tail`.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mendb_blockdev::{Address, AlignedBuf, BLOCK, Side, Volume, WriteBehind, ZONE_BLOCKS};

use super::Log;
use super::block::Block;
use super::last_block::{LastBlock, LastBlockPlace};
use super::prewrite::CurrentSegment;
use crate::buffer::{IoBuffer, Transfer};
use crate::counters::{Counter, count};
use crate::ids::Lsn;
use crate::layout::BLOCK_PAYLOAD;
use crate::{Error, Result};

/// The longest that a flush waits for more commits to join it.
const MAX_GROUP_DELAY: Duration = Duration::from_micros(500);
/// The most full blocks that a flush writes itself. It sends those before them ahead.
const MAX_WITH_TAIL: u64 = 192;

pub(super) struct Writer {
    write_behind: WriteBehind,
    /// Both copies of what a flush writes itself.
    blocks: IoBuffer,
    last_block: LastBlock,
    /// The end of the log as the last tail block has it.
    tail_end: Lsn,
    /// The blocks before this one have been sent to their places.
    next_block: u64,
    segment: CurrentSegment,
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

impl Writer {
    pub(super) fn new(volume: Arc<Volume>) -> Writer {
        Writer {
            write_behind: WriteBehind::new(volume),
            blocks: IoBuffer::default(),
            last_block: LastBlock::new(),
            tail_end: Lsn(0),
            next_block: 0,
            segment: CurrentSegment::default(),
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
    /// Like [`flush_to`](Self::flush_to), but waits a little for other commits to join. Other callers are not expected
    /// to come again, so no one waits for them.
    pub(crate) fn flush_for_commit(&self, lsn: Lsn) -> Result<()> {
        if lsn > self.durable() {
            self.arrivals.arrive();
        }
        self.flush_after(lsn, |writer| self.wait_for_group(&writer.last_flush))
    }

    /// Waits until everything below `lsn` is durable.
    pub(crate) fn flush_to(&self, lsn: Lsn) -> Result<()> {
        self.flush_after(lsn, |_| {})
    }

    /// `prepare` runs only if this thread is the one to flush.
    fn flush_after(&self, lsn: Lsn, prepare: impl FnOnce(&Writer)) -> Result<()> {
        self.group.wait(lsn.0, || {
            // Held until the log is halted: after a failure, the writer no longer knows what the device has.
            let writer = &mut *self.writer.lock();
            prepare(writer);
            self.write_out(writer).map(|end| end.0).inspect_err(|error| self.halt(error))
        })
    }

    pub(crate) fn flush(&self) -> Result<()> {
        self.flush_to(self.end())
    }

    /// Sends the full blocks on their way, if they have `least` bytes, which leaves a large commit less to do. False,
    /// with nothing done, if they could only be written on this thread, and `wait` forbids that.
    pub(crate) fn write_ahead(&self, least: u64, wait: Wait) -> Result<bool> {
        let Some(writer) = &mut self.writer.try_lock() else { return Ok(true) };
        self.writable()?;
        let end = self.end();
        if end.since(Lsn::of_block(self.first_unsent(writer))) < least {
            return Ok(true);
        }
        if wait == Wait::Never && !writer.write_behind.is_asynchronous() {
            return Ok(false);
        }
        self.send_blocks(writer, end.block(), end).inspect_err(|error| self.halt(error))?;
        Ok(true)
    }

    pub(crate) fn since_flush(&self) -> Duration {
        self.writer.try_lock().map_or(Duration::ZERO, |writer| writer.last_flush.ended.elapsed())
    }

    /// Makes all that has been appended durable, and says how far that is.
    fn write_out(&self, writer: &mut Writer) -> Result<Lsn> {
        let arrivals = self.arrivals.count();
        let began = Instant::now();
        let end = {
            let mut tail = self.tail.lock();
            tail.buffer.trim(self.durable());
            tail.halted.clone().map_or(Ok(tail.buffer.end()), Err)?
        };
        // The last full blocks go with the tail, on this thread. That spares most commits the wait for another.
        self.send_blocks(writer, end.block().saturating_sub(MAX_WITH_TAIL), end)?;
        self.write_last_blocks(writer, end)?;
        self.prewrite_rest(&mut writer.segment, self.durable().block()..end.block());
        writer.write_behind.finish().and_then(|()| self.volume.flush()).map_err(Error::device)?;
        writer.last_flush = LastFlush {
            arrivals,
            group_size: self.arrivals.count() - writer.last_flush.arrivals,
            ended: Instant::now(),
            took: began.elapsed(),
        };
        Ok(end)
    }

    /// Those whom the last flush served are often about to commit again. Waiting for them makes one group of two
    /// that would take turns.
    fn wait_for_group(&self, last: &LastFlush) {
        self.arrivals.wait_for(last.arrivals + last.group_size, last.took.min(MAX_GROUP_DELAY));
    }

    fn first_unsent(&self, writer: &Writer) -> u64 {
        writer.next_block.max(self.durable().block())
    }

    /// The full blocks below `limit` that have yet to be sent. The caller must write them, or halt the log.
    fn take_blocks(&self, writer: &mut Writer, limit: u64) -> Result<Range<u64>> {
        let first = self.first_unsent(writer);
        if first < limit {
            if writer.last_block.is_in_place() {
                self.move_last_block_to_a_slot(writer)?;
            }
            self.enter_segment(&mut writer.segment, (limit - 1) / ZONE_BLOCKS);
        }
        writer.next_block = first.max(limit);
        Ok(first..writer.next_block)
    }

    /// Makes its own place free for the full block.
    #[cold]
    fn move_last_block_to_a_slot(&self, writer: &mut Writer) -> Result<()> {
        count(Counter::LastBlocksMoved);
        let slot = LastBlockPlace::Slot(writer.last_block.next_slot());
        let last = writer.tail_end.block();
        self.write_blocks(&mut writer.blocks, last..last, writer.tail_end, slot)?;
        self.volume.flush().map_err(Error::device)
    }

    pub(super) fn place(&self, block: u64, side: Side) -> Address {
        self.segments.read().address(block, side).expect("appended records have a segment")
    }

    /// Starts to write the full blocks below `limit`, a segment at a time.
    fn send_blocks(&self, writer: &mut Writer, limit: u64, end: Lsn) -> Result<()> {
        while self.first_unsent(writer) < limit {
            let segment_end = (self.first_unsent(writer) + 1).next_multiple_of(ZONE_BLOCKS);
            let blocks = self.take_blocks(writer, limit.min(segment_end))?;
            let mut run = AlignedBuf::zeroed((blocks.end - blocks.start) as usize * BLOCK);
            for (number, bytes) in blocks.clone().zip(run.chunks_mut(BLOCK)) {
                self.fill(number, end, bytes);
            }
            let [a, b] = Side::BOTH.map(|side| self.place(blocks.start, side));
            writer.write_behind.start([(a, run.clone()), (b, run)]).map_err(Error::device)?;
        }
        Ok(())
    }

    /// Writes the full blocks that are left, and the last block. That one is written even when it is empty: it tells
    /// restart how far the log got.
    fn write_last_blocks(&self, writer: &mut Writer, end: Lsn) -> Result<()> {
        assert!(end >= writer.tail_end && end >= self.durable(), "the log's LSNs rise");
        let full = self.take_blocks(writer, end.block())?;
        assert!(full.end == end.block(), "the log's end never falls below what has been written");
        writer.tail_end = end;
        let last = writer.last_block.choose(self.durable()..end, &full);
        if last == LastBlockPlace::Own {
            count(Counter::LastBlocksInPlace);
        }
        self.write_blocks(&mut writer.blocks, full, end, last)
    }

    /// Both copies of the blocks `full`, and of the one after them, with the records below `end`.
    fn write_blocks(
        &self,
        buffer: &mut IoBuffer,
        full: Range<u64>,
        end: Lsn,
        last: LastBlockPlace,
    ) -> Result<()> {
        let len = (full.end - full.start + 1) as usize * BLOCK;
        let (a, b) = buffer.prepare(2 * len, Transfer::Write).split_at_mut(len);
        for (number, block) in (full.start..).zip(a.chunks_mut(BLOCK)) {
            self.fill(number, end, block);
        }
        let mut places = Vec::from_iter(full.clone().map(|number| self.place(number, Side::A).block));
        places.push(match last {
            LastBlockPlace::Slot(block) => block,
            LastBlockPlace::Own => self.place(full.end, Side::A).block,
        });
        let runs =
            places.chunk_by(|before, after| before + 1 == *after && !after.is_multiple_of(ZONE_BLOCKS));
        // The device works on the first copy while the second is made.
        let written = self.volume.write_during(|start| {
            let (mut a, mut b) = (a, b);
            let mut sent = Vec::new();
            // The last block first: a short request waits to be submitted with the next, and a long one does not.
            for run in runs.rev() {
                let blocks = a.split_off_mut(a.len() - run.len() * BLOCK..).expect("a block for each place");
                sent.push((run[0], start(Address { side: Side::A, block: run[0] }, blocks)));
            }
            for (block, blocks) in sent {
                let copy = b.split_off_mut(..blocks.len()).expect("the copies are equally long");
                copy.copy_from_slice(blocks);
                start(Address { side: Side::B, block }, copy);
            }
        });
        written.map_err(Error::device)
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
