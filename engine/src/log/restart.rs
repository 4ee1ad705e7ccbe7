//! Reading the log from the checkpoint to its end.
//!
//! | At block `n`                        | Then                                                  |
//! |-------------------------------------|-------------------------------------------------------|
//! | both copies are good                | go on                                                 |
//! | one copy is good                    | go on, and mend the other                             |
//! | neither is                          | the longest part of `n` that was written ends it      |
//! | a later block calls the end durable | the log is damaged: an error, never a cut             |
//! | a system transaction is incomplete  | cut before it                                         |

use std::collections::BTreeSet;
use std::sync::Arc;

use mendb_blockdev::{Address, AlignedBuf, BLOCK, PageRead, Side, Volume};

use super::block::Block;
use super::buffer::Buffer;
use super::flush::Writer;
use super::group::GroupCommit;
use super::mend::Copies;
use super::{Log, LogMark, LogSummary, Tail};
use crate::event::diagnose;
use crate::ids::{Lsn, Span};
use crate::layout::TAIL_SLOTS;
use crate::page::{Frame, Record};
use crate::{Error, Result};

/// Blocks beyond the end that are searched for a sign that the log went on.
const LOOK_AHEAD: u64 = 16;

struct Scan<F> {
    buffer: Buffer,
    summary: LogSummary,
    /// The end of the last whole record or system transaction.
    parsed: Lsn,
    scratch: Vec<u8>,
    visit: F,
}

impl Log {
    /// Shows `visit` each record since the checkpoint, and writes nothing. `recent` bytes of log stay in
    /// memory. Also gives the point up to which the log is known to have been flushed: where that is beyond its
    /// end, the log is damaged.
    pub(crate) fn open(
        volume: Arc<Volume>,
        mark: &LogMark,
        recent: u64,
        visit: impl FnMut(Span, &Record<'_>),
    ) -> Result<(Log, Lsn)> {
        let mut block = mark.checkpoint.block();
        let buffer = Buffer::new(block, recent);
        let mut scan = Scan {
            buffer,
            summary: mark.summary.clone(),
            parsed: mark.checkpoint,
            scratch: Vec::new(),
            visit,
        };
        let (mut suspects, mut flushed) = (BTreeSet::new(), mark.durable);
        let mut batch = LOOK_AHEAD;
        let beyond_end = loop {
            let copies = Copies::read(&volume, &mark.segments, &Vec::from_iter(block..block + batch))?;
            let blocks = || (0..copies.len()).map(|i| copies.good(i).and_then(Block::any));
            flushed = blocks().flatten().map(Block::durable).fold(flushed, Lsn::max);
            let whole = blocks().take_while(Option::is_some).count();
            if whole == 0 {
                break copies;
            }
            blocks().take(whole).flatten().for_each(|block| scan.buffer.push(block.payload()));
            suspects.extend(copies.bad().filter(|(i, _)| *i < whole).map(|(_, bad)| bad.block));
            scan.parse()?;
            block += whole as u64;
            batch = if whole == copies.len() { (batch * 2).min(512) } else { LOOK_AHEAD };
        };
        let (tail, tails_flushed) = read_tail(&volume, mark, block, &beyond_end)?;
        scan.buffer.push(&tail);
        scan.parse()?;
        flushed = flushed.max(tails_flushed);
        if scan.parsed > mark.segments.limit() {
            return Err(Error::LogDamaged { lsn: scan.parsed.0 });
        }
        if scan.buffer.end() < scan.parsed {
            flushed = flushed.max(Lsn(scan.parsed.0 + 1));
            scan.buffer.push(&vec![0; scan.parsed.since(scan.buffer.end()) as usize]);
        }

        let Scan { mut buffer, summary, parsed: end, scratch, .. } = scan;
        buffer.truncate(end);
        let tail = Tail {
            buffer,
            summary,
            scratch,
            limit: mark.segments.limit(),
            reserve: 0,
            outcomes_end: end,
            refuses_records: true,
            halted: None,
        };
        let log = Log {
            writer: Writer::new(volume.clone()).into(),
            volume,
            end: end.0.into(),
            slack: tail.slack().into(),
            tail: tail.into(),
            group: GroupCommit::new(end.0),
            arrivals: Default::default(),

            segments: mark.segments.clone().into(),
            unwritten: Default::default(),
            suspects: suspects.into(),
        };
        Ok((log, flushed))
    }
}

/// The longest image of the part-filled `block`: in the label, a tail slot or its own place. Also gives how far such
/// images say that the log was durable.
fn read_tail(volume: &Volume, mark: &LogMark, block: u64, beyond_end: &Copies) -> Result<(Vec<u8>, Lsn)> {
    let slots = Side::BOTH.into_iter().flat_map(|side| TAIL_SLOTS.map(move |block| Address { side, block }));
    let mut bytes = AlignedBuf::zeroed(slots.clone().count() * BLOCK);
    let mut reads =
        Vec::from_iter(slots.zip(bytes.chunks_mut(BLOCK)).map(|(at, buf)| PageRead::new(at, buf)));
    volume.read(&mut reads);

    // Each with the block whose own place it has.
    let mut images = Vec::from_iter(beyond_end.sealed().map(|(owner, bytes)| (Some(owner), bytes)));
    for read in &reads {
        if diagnose(read.fault)?.is_none() {
            images.push((None, read.buf));
        }
    }
    let mut tail: &[u8] = if mark.durable.block() == block { &mark.tail } else { &[] };
    let mut flushed = Lsn::NONE;
    for (owner, bytes) in images {
        let image_of = |number| Block::read(bytes, number, mark.segments.epoch_of(number));
        flushed = flushed.max(owner.map_or(Block::any(bytes), image_of).map_or(Lsn::NONE, Block::durable));
        if let Some(image) = image_of(block)
            && !image.is_full()
            && image.payload().len() > tail.len()
        {
            tail = image.payload();
        }
    }
    Ok((tail.to_vec(), flushed))
}

impl<F: FnMut(Span, &Record<'_>)> Scan<F> {
    fn parse(&mut self) -> Result<()> {
        while let Some(end) = self.end_of_group()? {
            while self.parsed < end {
                let lsn = self.parsed;
                let len = self.frame_at(lsn)?.expect("seen a moment ago").len;
                self.scratch.resize(len, 0);
                assert!(self.buffer.copy(lsn, &mut self.scratch), "the whole group is in the buffer");
                let record = Record::decode(&self.scratch).ok_or(Error::LogDamaged { lsn: lsn.0 })?;
                self.parsed = Lsn(lsn.0 + len as u64);
                self.summary.note(lsn, &record);
                (self.visit)(Span { lsn, end: self.parsed }, &record);
            }
        }
        self.buffer.trim(self.parsed.min(self.buffer.end()));
        Ok(())
    }

    /// Where the next run of joined records ends, if all of it has been read.
    fn end_of_group(&self) -> Result<Option<Lsn>> {
        let mut end = self.parsed;
        while let Some(frame) = self.frame_at(end)? {
            end.0 += frame.len as u64;
            if !frame.joined {
                return Ok(Some(end).filter(|end| *end <= self.buffer.end()));
            }
        }
        Ok(None)
    }

    fn frame_at(&self, lsn: Lsn) -> Result<Option<Frame>> {
        let mut bytes = [0; Frame::LEN];
        if !self.buffer.copy(lsn, &mut bytes) {
            return Ok(None);
        }
        Frame::decode(&bytes).map(Some).ok_or(Error::LogDamaged { lsn: lsn.0 })
    }
}
