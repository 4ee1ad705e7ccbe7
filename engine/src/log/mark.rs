//! What the label says about the log.

use std::ops::Range;

use mendb_blockdev::{AlignedBuf, BLOCK, PageWrite, Side, Volume, ZONE_BLOCKS, ZONE_BYTES};

use super::block::Block;
use super::{Log, LogSummary, Segments};
use crate::codec::{Decoder, Encode};
use crate::ids::Lsn;
use crate::layout::{BLOCK_PAYLOAD, Format};
use crate::page::Record;
use crate::{Error, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LogMark {
    pub segments: Segments,
    /// Where log analysis starts.
    pub checkpoint: Lsn,
    /// As of `checkpoint`.
    pub summary: LogSummary,
    /// The log was durable this far, so an earlier end is damage and not a torn tail.
    pub(super) durable: Lsn,
    /// The part-filled block at `durable`. It carries that block over into a new epoch.
    pub(super) tail: Vec<u8>,
}

impl LogMark {
    /// A new log in `zones`. Its first records ride in the label, so one label write makes a store.
    pub(crate) fn new(zones: Vec<u32>, records: &[Record<'_>]) -> LogMark {
        // Segment 0 is skipped, so that no record has LSN 0.
        let segments = Segments::new(1, zones);
        let (checkpoint, mut tail) = (segments.start(), Vec::new());
        records.iter().for_each(|record| record.encode(false, &mut tail));
        assert!((tail.len() as u64) < BLOCK_PAYLOAD, "the first records fit in one block");
        LogMark {
            segments,
            checkpoint,
            summary: LogSummary::default(),
            durable: Lsn(checkpoint.0 + tail.len() as u64),
            tail,
        }
    }

    /// Writes the stretch `bytes` of another store's log to `zones` of a new volume, so that the new store goes on
    /// from there and can undo what `summary` has as open. `read` fills a buffer from an LSN on.
    pub(crate) fn carry_over(
        volume: &Volume,
        zones: Vec<u32>,
        bytes: Range<Lsn>,
        summary: LogSummary,
        mut read: impl FnMut(Lsn, &mut [u8]) -> Result<()>,
    ) -> Result<LogMark> {
        let (segments, end) = (Segments::new(bytes.start.segment(), zones), bytes.end);
        let mut buf = AlignedBuf::zeroed(ZONE_BYTES as usize);
        for first in (bytes.start.block()..end.block()).step_by(ZONE_BLOCKS as usize) {
            let blocks = first..end.block().min(first + ZONE_BLOCKS);
            for (number, block) in blocks.clone().zip(buf.chunks_mut(BLOCK)) {
                read(
                    Lsn::of_block(number),
                    Block::start(block, number, 0, Lsn::NONE, BLOCK_PAYLOAD as usize),
                )?;
            }
            for side in Side::BOTH {
                let place = |number| segments.address(number, side).expect("the zones hold the stretch");
                let mut writes: Vec<_> = blocks
                    .clone()
                    .zip(buf.chunks_mut(BLOCK))
                    .map(|(number, block)| PageWrite::new(place(number), block))
                    .collect();
                volume.write_proved(&mut writes).map_err(Error::device)?;
            }
        }
        let mut tail = vec![0; end.in_block()];
        read(Lsn::of_block(end.block()), &mut tail)?;
        Ok(LogMark { segments, checkpoint: end, summary, durable: end, tail })
    }

    /// Moves the durable point up to where `log` has it now.
    pub(crate) fn catch_up(&mut self, log: &Log) {
        // The buffer is trimmed under this lock, and never past the durable point.
        let tail = log.tail.lock();
        self.durable = log.durable();
        self.tail.resize(self.durable.in_block(), 0);
        let held = tail.buffer.copy(Lsn::of_block(self.durable.block()), &mut self.tail);
        assert!(held, "the last block stays in memory");
    }

    pub(crate) fn encode(&self, format: Format, out: &mut Vec<u8>) {
        self.segments.encode(out);
        out.int(self.checkpoint.0);
        self.summary.encode(format, out);
        out.int(self.durable.0);
        out.bytes(&self.tail);
    }

    pub(crate) fn decode(input: &mut Decoder<'_>, format: Format, volume_zones: u32) -> Option<LogMark> {
        let mark = LogMark {
            segments: Segments::decode(input, volume_zones)?,
            checkpoint: input.lsn()?,
            summary: LogSummary::decode(input, format)?,
            durable: input.lsn()?,
            tail: input.bytes()?.to_vec(),
        };
        let ordered =
            [mark.segments.start(), mark.checkpoint, mark.durable, mark.segments.limit()].is_sorted();
        (ordered && mark.tail.len() == mark.durable.in_block()).then_some(mark)
    }
}
