//! Writing both copies of the log under one flush.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mendb_blockdev::{Address, AlignedBuf, BLOCK, PageWrite, Side};

use super::Log;
use super::block::Block;
use crate::ids::Lsn;
use crate::layout::{BLOCK_PAYLOAD, TAIL_SLOTS};
use crate::{Error, Result};

const LONGEST_GATHER: Duration = Duration::from_micros(500);
/// Blocks in one submission, for each copy.
const BATCH: u64 = 256;

pub(super) struct Writer {
    copies: [AlignedBuf; 2],
    tail_slot: u64,
    /// The blocks before this one have been written to their places.
    written: u64,
    /// The waiters that had arrived when the last flush began, and how many the next one can expect.
    arrived: u64,
    company: u64,
    last_flush: (Instant, Duration),
}

impl Writer {
    pub(super) fn new() -> Writer {
        Writer {
            copies: Side::BOTH.map(|_| AlignedBuf::zeroed(BLOCK)),
            tail_slot: TAIL_SLOTS.start,
            written: 0,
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

    /// Writes the full blocks without a flush, which leaves a large commit less to do.
    pub(crate) fn write_ahead(&self) -> Result<()> {
        let Some(writer) = &mut self.writer.try_lock() else { return Ok(()) };
        self.writable()?;
        let end = self.end();
        self.write_up_to(writer, end.block(), end).inspect_err(|error| self.halt(error))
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
        writer.tail_slot =
            if writer.tail_slot + 1 == TAIL_SLOTS.end { TAIL_SLOTS.start } else { writer.tail_slot + 1 };
        // The last block goes to a tail slot even when it is empty: it tells restart how far the log got.
        self.write_up_to(writer, end.block() + 1, end)?;
        self.volume.flush().map_err(Error::device)?;
        writer.company = self.arrivals.load(Relaxed) - served_before;
        writer.last_flush = (Instant::now(), began.elapsed());
        Ok(end)
    }

    fn write_up_to(&self, writer: &mut Writer, limit: u64, end: Lsn) -> Result<()> {
        let durable = self.durable();
        for first in (writer.written.max(durable.block())..limit).step_by(BATCH as usize) {
            self.write_blocks(writer, first..(first + BATCH).min(limit), durable, end)?;
        }
        writer.written = end.block();
        Ok(())
    }

    fn write_blocks(
        &self,
        writer: &mut Writer,
        blocks: std::ops::Range<u64>,
        durable: Lsn,
        end: Lsn,
    ) -> Result<()> {
        let len = (blocks.end - blocks.start) as usize * BLOCK;
        if writer.copies[0].len() < len {
            writer.copies = Side::BOTH.map(|_| AlignedBuf::zeroed(len.next_power_of_two()));
        }
        let [a, b] = &mut writer.copies;
        let segments = self.segments.read();
        for (number, bytes) in blocks.clone().zip(a.chunks_mut(BLOCK)) {
            let from = Lsn::of_block(number);
            let used = end.since(from).min(BLOCK_PAYLOAD) as usize;
            let payload = Block::start(bytes, number, segments.epoch_of(number), durable, used);
            assert!(
                self.tail.lock().buffer.copy(from, payload),
                "the log stays in memory until it is durable"
            );
        }
        b[..len].copy_from_slice(&a[..len]);

        let mut writes = Vec::with_capacity(2 * len / BLOCK);
        for (side, copy) in Side::BOTH.into_iter().zip([a, b]) {
            for (number, bytes) in blocks.clone().zip(copy.chunks_mut(BLOCK)) {
                let at = if number == end.block() {
                    Address { side, block: writer.tail_slot }
                } else {
                    segments.address(number, side).expect("appended records have a segment")
                };
                writes.push(PageWrite::new(at, bytes));
            }
        }
        drop(segments);
        self.volume.write(&mut writes).map_err(Error::device)
    }
}
