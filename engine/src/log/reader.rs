//! Reading records by LSN, from memory or from whichever copy is good.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use mendb_blockdev::{AlignedBuf, BLOCK, PageRead, Side};

use super::Log;
use super::block::Block;
use super::mend::Copies;
use crate::ids::{Lsn, Span};
use crate::layout::BLOCK_PAYLOAD;
use crate::page::{Frame, Record};
use crate::{Error, Result};

/// Blocks that a reader keeps before it starts afresh.
const KEPT_BLOCKS: usize = 2048;

/// Why a record is not at hand.
pub(crate) enum Gap {
    /// These blocks must be fetched first.
    Unfetched(RangeInclusive<u64>),
    /// It has been reclaimed, or both copies are bad.
    Gone,
}

/// Keeps the blocks that it has read, so that many chains share their reads.
pub(crate) struct LogReader<'a> {
    log: &'a Log,
    /// `None` where both copies are bad.
    blocks: HashMap<u64, Option<AlignedBuf>>,
}

impl<'a> LogReader<'a> {
    pub(crate) fn new(log: &'a Log) -> LogReader<'a> {
        LogReader { log, blocks: HashMap::new() }
    }

    /// Reads the record at `lsn` into `bytes`, with I/O where needed.
    pub(crate) fn read<'b>(&mut self, lsn: Lsn, bytes: &'b mut Vec<u8>) -> Result<(Span, Record<'b>)> {
        bytes.clear();
        let damaged = Error::LogDamaged { lsn: lsn.0 };
        let Some(span) = self.append_record(lsn, bytes)? else { return Err(damaged) };
        Ok((span, Record::decode(bytes).ok_or(damaged)?))
    }

    /// Appends the record at `lsn` to `out`, with I/O where needed. `None` if it has been reclaimed, or both
    /// copies are bad.
    pub(crate) fn append_record(&mut self, lsn: Lsn, out: &mut Vec<u8>) -> Result<Option<Span>> {
        loop {
            match self.try_read(lsn, out) {
                Ok(span) => return Ok(Some(span)),
                Err(Gap::Unfetched(blocks)) => self.fetch(blocks.collect(), &mut [])?,
                Err(Gap::Gone) => return Ok(None),
            }
        }
    }

    /// Fills `out` with the log from `from` on, with I/O where needed.
    pub(crate) fn read_bytes(&mut self, from: Lsn, out: &mut [u8]) -> Result<()> {
        loop {
            match self.copy(from, out) {
                Ok(()) => return Ok(()),
                Err(Gap::Unfetched(blocks)) => self.fetch(blocks.collect(), &mut [])?,
                Err(Gap::Gone) => return Err(Error::LogDamaged { lsn: from.0 }),
            }
        }
    }

    /// Appends the record at `lsn` to `out`, without I/O.
    pub(crate) fn try_read(&self, lsn: Lsn, out: &mut Vec<u8>) -> Result<Span, Gap> {
        let mut frame = [0; Frame::LEN];
        self.copy(lsn, &mut frame)?;
        let len = Frame::decode(&frame).ok_or(Gap::Gone)?.len;
        let start = out.len();
        out.resize(start + len, 0);
        self.copy(lsn, &mut out[start..]).inspect_err(|_| out.truncate(start))?;
        Ok(Span { lsn, end: Lsn(lsn.0 + len as u64) })
    }

    fn copy(&self, from: Lsn, out: &mut [u8]) -> Result<(), Gap> {
        let end = Lsn(from.0.saturating_add(out.len() as u64));
        if end > self.log.end() {
            return Err(Gap::Gone);
        }
        let (mut at, mut rest) = (from, out);
        while !rest.is_empty() {
            let (piece, later) = rest.split_at_mut(rest.len().min(BLOCK_PAYLOAD as usize - at.in_block()));
            match self.blocks.get(&at.block()) {
                Some(bytes) => {
                    let block = bytes.as_deref().and_then(Block::any).ok_or(Gap::Gone)?;
                    piece.copy_from_slice(&block.payload()[at.in_block()..][..piece.len()]);
                }
                None if self.log.tail.lock().buffer.copy(at, piece) => {}
                None => return Err(Gap::Unfetched(from.block()..=Lsn(end.0 - 1).block())),
            }
            at.0 += piece.len() as u64;
            rest = later;
        }
        Ok(())
    }

    /// Reads `blocks` at once, and `pages` in the same submission. Blocks at hand are not read again.
    pub(crate) fn fetch(&mut self, mut blocks: Vec<u64>, pages: &mut [PageRead<'_>]) -> Result<()> {
        if self.blocks.len() > KEPT_BLOCKS {
            self.blocks.clear();
        }
        let in_memory = self.log.tail.lock().buffer.start().block();
        blocks.sort_unstable();
        blocks.dedup();
        blocks.retain(|block| *block < in_memory && !self.blocks.contains_key(block));

        let mut wanted = Vec::with_capacity(blocks.len());
        let segments = self.log.segments.read();
        for block in blocks {
            match segments.address(block, Side::A) {
                Some(at) => wanted.push((block, at, segments.epoch_of(block), AlignedBuf::zeroed(BLOCK))),
                None => drop(self.blocks.insert(block, None)),
            }
        }
        drop(segments);
        let mut reads: Vec<_> = wanted.iter_mut().map(|(_, at, _, buf)| PageRead::new(*at, buf)).collect();
        reads.extend(pages.iter_mut().map(|page| PageRead::new(page.at, page.buf)));
        self.log.volume.read_once(&mut reads);
        let faults: Vec<_> = reads.iter().map(|read| read.fault).collect();
        for (page, fault) in pages.iter_mut().zip(&faults[wanted.len()..]) {
            page.fault = *fault;
        }

        let mut failed = Vec::new();
        for ((block, _, epoch, buf), fault) in wanted.into_iter().zip(faults) {
            let good = fault.is_none() && Block::read(&buf, block, epoch).is_some_and(Block::is_full);
            self.blocks.insert(block, good.then_some(buf));
            failed.extend((!good).then_some(block));
        }
        if failed.is_empty() { Ok(()) } else { self.fetch_either(&failed) }
    }

    fn fetch_either(&mut self, blocks: &[u64]) -> Result<()> {
        let copies = Copies::read(&self.log.volume, &self.log.segments(), blocks)?;
        for i in 0..copies.len() {
            if let Some(good) = copies.good(i) {
                let mut buf = AlignedBuf::zeroed(BLOCK);
                buf.copy_from_slice(good);
                self.blocks.insert(copies.number(i), Some(buf));
            }
        }
        self.log
            .suspects
            .lock()
            .extend(copies.bad().filter(|(_, bad)| bad.mendable).map(|(_, bad)| bad.block));
        Ok(())
    }
}
