//! Writing both copies of the log under one flush.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mendb_blockdev::{Address, AlignedBuf, BLOCK, PageWrite, Side, Volume, WriteBehind, ZONE_BLOCKS};

use super::Log;
use super::block::Block;
use crate::ids::Lsn;
use crate::layout::{BLOCK_PAYLOAD, TAIL_SLOTS};
use crate::{Error, Result};

const LONGEST_GATHER: Duration = Duration::from_micros(500);

pub(super) struct Writer {
    behind: WriteBehind,
    /// Both copies of the last block.
    tail: AlignedBuf,
    tail_slot: u64,
    /// The blocks before this one have been sent to their places.
    written: u64,
    /// The last segment that got one.
    segment: u64,
    /// The waiters that had arrived when the last flush began, and how many the next one can expect.
    arrived: u64,
    company: u64,
    last_flush: (Instant, Duration),
}

impl Writer {
    pub(super) fn new(volume: Arc<Volume>) -> Writer {
        Writer {
            behind: WriteBehind::new(volume),
            tail: AlignedBuf::zeroed(2 * BLOCK),
            tail_slot: TAIL_SLOTS.start,
            written: 0,
            segment: 0,
            arrived: 0,
            company: 0,
            last_flush: (Instant::now(), Duration::ZERO),
        }
    }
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
    /// would mean waiting for the device and the caller is not `patient`.
    pub(crate) fn write_ahead(&self, patient: bool) -> Result<bool> {
        let Some(writer) = &mut self.writer.try_lock() else { return Ok(true) };
        self.writable()?;
        let now = patient || writer.behind.is_asynchronous();
        if now {
            self.start_full_blocks(writer, self.end()).inspect_err(|error| self.halt(error))?;
        }
        Ok(now)
    }

    /// Notes segments whose zones a file system has yet to see written. They must not be installed yet.
    pub(crate) fn note_unwritten(&self, segments: std::ops::Range<u64>) {
        self.unwritten.lock().extend(segments);
    }

    /// Fills the next such segment with zeroes, if the log is about to reach it. A small commit into space that has
    /// never been written takes nearly twice as long. The caller keeps the segments as they are.
    pub(crate) fn prewrite_next(&self) {
        let next = self.end().segment() + 1;
        // Held throughout, so that no block of that segment sets out meanwhile.
        let mut unwritten = self.unwritten.lock();
        let place = self.segments.read().address(next * ZONE_BLOCKS, Side::A);
        if let Some(at) = place.filter(|_| unwritten.remove(&next)) {
            let _ = self.volume.prewrite((at.block / ZONE_BLOCKS) as u32);
        }
    }

    pub(crate) fn since_flush(&self) -> Duration {
        self.writer.try_lock().map_or(Duration::ZERO, |writer| writer.last_flush.0.elapsed())
    }

    fn write_out(&self) -> Result<Lsn> {
        let writer = &mut *self.writer.lock();
        // Those whom the last flush served are often about to commit again. Waiting for them makes one group
        // of two that would take turns.
        let deadline = Instant::now() + writer.last_flush.1.min(LONGEST_GATHER);
        while self.arrivals.load(Relaxed) < writer.arrived + writer.company && Instant::now() < deadline {
            std::thread::yield_now();
        }
        let (served_before, began) =
            (std::mem::replace(&mut writer.arrived, self.arrivals.load(Relaxed)), Instant::now());
        let end = {
            let mut tail = self.tail.lock();
            tail.buffer.trim(self.durable());
            tail.halted.clone().map_or(Ok(tail.buffer.end()), Err)?
        };
        self.start_full_blocks(writer, end)?;
        self.write_tail(writer, end)?;
        writer.behind.finish().and_then(|()| self.volume.flush()).map_err(Error::device)?;
        writer.company = self.arrivals.load(Relaxed) - served_before;
        writer.last_flush = (Instant::now(), began.elapsed());
        Ok(end)
    }

    /// Starts to write the blocks that are full, up to `end`.
    fn start_full_blocks(&self, writer: &mut Writer, end: Lsn) -> Result<()> {
        let mut first = writer.written.max(self.durable().block());
        while first < end.block() {
            let blocks = first..end.block().min((first / ZONE_BLOCKS + 1) * ZONE_BLOCKS);
            if std::mem::replace(&mut writer.segment, first / ZONE_BLOCKS) != writer.segment {
                self.unwritten.lock().retain(|segment| *segment > writer.segment);
            }
            let mut run = AlignedBuf::zeroed((blocks.end - first) as usize * BLOCK);
            blocks
                .clone()
                .zip(run.chunks_mut(BLOCK))
                .for_each(|(number, bytes)| self.fill(number, end, bytes));
            let [a, b] = Side::BOTH.map(|side| {
                self.segments.read().address(first, side).expect("appended records have a segment")
            });
            writer.behind.start([(a, run.clone()), (b, run)]).map_err(Error::device)?;
            first = blocks.end;
        }
        writer.written = end.block();
        Ok(())
    }

    /// The last block goes to a tail slot even when it is empty: it tells restart how far the log got.
    fn write_tail(&self, writer: &mut Writer, end: Lsn) -> Result<()> {
        writer.tail_slot =
            if writer.tail_slot + 1 == TAIL_SLOTS.end { TAIL_SLOTS.start } else { writer.tail_slot + 1 };
        let (a, b) = writer.tail.split_at_mut(BLOCK);
        self.fill(end.block(), end, a);
        b.copy_from_slice(a);
        let place = |side| Address { side, block: writer.tail_slot };
        self.volume
            .write(&mut [PageWrite::new(place(Side::A), a), PageWrite::new(place(Side::B), b)])
            .map_err(Error::device)
    }

    fn fill(&self, number: u64, end: Lsn, bytes: &mut [u8]) {
        let (from, epoch) = (Lsn::of_block(number), self.segments.read().epoch_of(number));
        let payload =
            Block::start(bytes, number, epoch, self.durable(), end.since(from).min(BLOCK_PAYLOAD) as usize);
        assert!(self.tail.lock().buffer.copy(from, payload), "the log stays in memory until it is durable");
    }
}
