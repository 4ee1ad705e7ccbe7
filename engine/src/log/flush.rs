//! Writing both copies of the log under one flush.

use mendb_blockdev::{Address, AlignedBuf, BLOCK, PageWrite, Side};

use super::Log;
use super::block::Block;
use crate::ids::Lsn;
use crate::layout::{BLOCK_PAYLOAD, TAIL_SLOTS};
use crate::{Error, Result};

/// Blocks in one submission, for each copy.
const BATCH: u64 = 256;

pub(super) struct Writer {
    copies: [AlignedBuf; 2],
    tail_slot: u64,
}

impl Writer {
    pub(super) fn new() -> Writer {
        Writer { copies: Side::BOTH.map(|_| AlignedBuf::zeroed(BLOCK)), tail_slot: TAIL_SLOTS.start }
    }
}

impl Log {
    /// Waits until everything below `lsn` is durable.
    pub(crate) fn flush_to(&self, lsn: Lsn) -> Result<()> {
        self.group.wait(lsn.0, || self.write_out().map(|end| end.0).inspect_err(|error| self.halt(error)))
    }

    pub(crate) fn flush(&self) -> Result<()> {
        self.flush_to(self.end())
    }

    fn write_out(&self) -> Result<Lsn> {
        let writer = &mut *self.writer.lock();
        let durable = self.durable();
        let end = {
            let mut tail = self.tail.lock();
            tail.buffer.trim(durable);
            tail.halted.clone().map_or(Ok(tail.buffer.end()), Err)?
        };
        writer.tail_slot =
            if writer.tail_slot + 1 == TAIL_SLOTS.end { TAIL_SLOTS.start } else { writer.tail_slot + 1 };
        // The last block goes to a tail slot even when it is empty: it tells restart how far the log got.
        for first in (durable.block()..=end.block()).step_by(BATCH as usize) {
            self.write_blocks(writer, first..(first + BATCH).min(end.block() + 1), durable, end)?;
        }
        self.volume.flush().map_err(Error::device)?;
        Ok(end)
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
