//! Writing pages, proof-reading them (§2), and moving the blocks that fail either.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::Volume;
use crate::backend::{WriteWork, retry, write_after};
use crate::errno::is_media_error;
use crate::remap::{ClearOf, Remedy};
use crate::{Address, AlignedBuf, BLOCK, Error, ReadOp, Side, WriteOp, ZONE_BLOCKS, seal};

/// Spares that one block may wear out in a row. A bad window holds fewer spare halves than this.
const MAX_MOVES: usize = 40;
const SAFE: [ClearOf; 2] = [ClearOf::SideAndFault, ClearOf::Side];

/// One page to write.
#[derive(Debug)]
pub struct PageWrite<'a> {
    /// Its first block.
    pub at: Address,
    /// Whole blocks within one half of a zone, aligned like an [`AlignedBuf`]. The seal is put in its first bytes.
    pub buf: &'a mut [u8],
    /// Set if the page could not be written.
    pub error: Option<Error>,
}

impl<'a> PageWrite<'a> {
    /// A write that has yet to be done.
    pub fn new(at: Address, buf: &'a mut [u8]) -> PageWrite<'a> {
        PageWrite { at, buf, error: None }
    }

    fn block(&self, i: usize) -> (Address, &[u8]) {
        (self.at.plus(i as u64), &self.buf[i * BLOCK..][..BLOCK])
    }
}

fn first_error(writes: &[PageWrite<'_>]) -> Result<(), Error> {
    writes.iter().find_map(|write| write.error.clone()).map_or(Ok(()), Err)
}

fn fail_all(writes: &mut [PageWrite<'_>], error: &Error) {
    writes.iter_mut().for_each(|write| write.error = Some(error.clone()));
}

impl Volume {
    /// Seals the pages and writes them in one submission. A block that gives an error is retired, and written
    /// to a spare. Every page is tried; the result is the first of their errors.
    pub fn write(&self, writes: &mut [PageWrite<'_>]) -> Result<(), Error> {
        self.prepare_write().inspect_err(|error| fail_all(writes, error))?;
        for write in writes.iter_mut() {
            write.error = None;
            self.seal(write.at, write.buf);
            self.retire_failed_blocks(write.at, write.buf.len());
        }
        let mut ops = Vec::with_capacity(writes.len());
        let mut owners = Vec::with_capacity(writes.len());
        let mut firsts = Vec::with_capacity(writes.len());
        for (owner, write) in writes.iter().enumerate() {
            self.write_ops(write.at, write.buf, |first, op| {
                owners.push(owner);
                firsts.push(first);
                ops.push(op);
            });
        }
        if !ops.is_empty() {
            self.backend.write(&mut ops);
        }
        for (op, error) in self.conclude(ops, &firsts) {
            writes[owners[op]].error.get_or_insert(error);
        }
        first_error(writes)
    }

    /// Like [`write`](Self::write), for pages of one block each, which the device gets while `work` makes the next ones.
    /// `work` gets a function that seals some neighbours within one half of a zone, starts to write them, and gives them
    /// back to be read. It must not wait for long.
    pub fn write_during<'a>(
        &self,
        work: impl FnOnce(&mut dyn FnMut(Address, &'a mut [u8]) -> &'a [u8]),
    ) -> Result<(), Error> {
        self.prepare_write()?;
        // Finding a spare may take long, so no write is under way meanwhile.
        let may_retire = self.has_failed.load(Acquire);
        let mut firsts = Vec::new();
        let work: WriteWork<'_, 'a> = Box::new(|start| {
            work(&mut |first, blocks| {
                (0..).zip(blocks.chunks_mut(BLOCK)).for_each(|(i, block)| self.seal(first.plus(i), block));
                if may_retire {
                    self.retire_failed_blocks(first, blocks.len());
                }
                self.write_ops(first, blocks, |first, op| {
                    firsts.push(first);
                    start(op);
                });
                blocks
            })
        });
        let ops =
            if may_retire { write_after(&*self.backend, work) } else { self.backend.write_during(work) };
        self.conclude(ops, &firsts).into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
    }

    fn seal(&self, at: Address, page: &mut [u8]) {
        assert!(at.zone() < self.zones(), "a page is written within the volume");
        seal::seal(self.key(at), at, page);
    }

    /// Gives `each` the write of each stretch of the device that these blocks lie on, with its first block.
    fn write_ops<'a>(&self, first: Address, blocks: &'a [u8], mut each: impl FnMut(Address, WriteOp<'a>)) {
        let mut done = 0;
        self.pieces(first, blocks.len(), |offset, len| {
            each(
                first.plus((done / BLOCK) as u64),
                WriteOp { offset, buf: &blocks[done..][..len], errno: None },
            );
            done += len;
        });
    }

    /// After the first try of `ops`: gives those that failed a second one, and then finds and moves their bad blocks.
    /// `firsts` has the first block of each. Gives the errors that are left, each with its place in `ops`.
    fn conclude(&self, mut ops: Vec<WriteOp<'_>>, firsts: &[Address]) -> Vec<(usize, Error)> {
        retry::write_again(&*self.backend, &mut ops);
        self.counters.bytes_written.fetch_add(ops.iter().map(|op| op.buf.len() as u64).sum(), Relaxed);
        let mut errors = Vec::new();
        for (place, (op, first)) in ops.iter().zip(firsts).enumerate() {
            let result = match op.errno {
                None => continue,
                Some(errno) if is_media_error(errno) => (0..)
                    .zip(op.buf.chunks(BLOCK))
                    .map(|(i, block)| self.write_block((first.plus(i), block)))
                    .fold(Ok(()), Result::and),
                Some(errno) => Err(Error::errno("write", errno)),
            };
            errors.extend(result.err().map(|error| (place, error)));
        }
        errors
    }

    /// Writes one block, and moves it until that works.
    fn write_block(&self, (at, bytes): (Address, &[u8])) -> Result<(), Error> {
        for _ in 0..MAX_MOVES {
            match retry::write_at(&*self.backend, self.offset_of(at), bytes) {
                Err(error) if error.raw_os_error().is_some_and(is_media_error) => self.retire(at)?,
                result => return result.map_err(|error| Error::io("write", error)),
            }
        }
        Err(self.no_spares(at))
    }

    /// Like [`write`](Self::write), followed by a flush, which covers earlier writes too. Then it reads the
    /// pages back, and moves each block that is not as it was written.
    pub fn write_proved(&self, writes: &mut [PageWrite<'_>]) -> Result<(), Error> {
        let _ = self.write(writes);
        let written = writes.iter().enumerate().filter(|(_, write)| write.error.is_none());
        let mut blocks: Vec<(usize, usize)> = written
            .flat_map(|(owner, write)| (0..write.buf.len() / BLOCK).map(move |i| (owner, i)))
            .collect();
        for round in 0.. {
            self.flush()
                .and_then(|()| self.flush_page_cache())
                .inspect_err(|error| fail_all(writes, error))?;
            // A read may fail by itself, so only a block that fails twice is bad.
            for _ in 0..2 {
                blocks = self.proof_read(writes, blocks).inspect_err(|error| fail_all(writes, error))?;
            }
            blocks.retain(|&(owner, i)| {
                let (at, bytes) = writes[owner].block(i);
                let moved = if round < MAX_MOVES { self.retire(at) } else { Err(self.no_spares(at)) };
                let Err(error) = moved.and_then(|()| self.write_block((at, bytes))) else { return true };
                writes[owner].error = Some(error);
                false
            });
            if blocks.is_empty() {
                break;
            }
        }
        first_error(writes)
    }

    /// Gives the blocks that differ.
    fn proof_read(
        &self,
        writes: &[PageWrite<'_>],
        blocks: Vec<(usize, usize)>,
    ) -> Result<Vec<(usize, usize)>, Error> {
        let mut bad = Vec::new();
        let mut copy = AlignedBuf::zeroed(blocks.len().min(256) * BLOCK);
        for blocks in blocks.chunks(256) {
            let offsets = blocks.iter().map(|&(owner, i)| self.offset_of(writes[owner].block(i).0));
            let mut ops: Vec<_> = offsets
                .zip(copy.chunks_mut(BLOCK))
                .map(|(offset, buf)| ReadOp { offset, buf, errno: None })
                .collect();
            retry::read(&*self.backend, &mut ops);
            self.counters.bytes_read.fetch_add((ops.len() * BLOCK) as u64, Relaxed);
            for (op, &(owner, i)) in ops.iter().zip(blocks) {
                match op.errno {
                    Some(errno) if !is_media_error(errno) => return Err(Error::errno("proof-read", errno)),
                    None if op.buf == writes[owner].block(i).1 => {}
                    _ => bad.push((owner, i)),
                }
            }
        }
        Ok(bad)
    }

    /// Retires the blocks of a page that have failed since its last write, where that is their remedy.
    pub(super) fn retire_failed_blocks(&self, at: Address, len: usize) {
        if !self.has_failed.load(Acquire) {
            return;
        }
        for at in (0..(len / BLOCK) as u64).map(|i| at.plus(i)) {
            // Without a spare the block stays, and may yet take the write.
            match self.change_remap(|remap| remap.take_remedy(at)) {
                Some(Remedy::Retire) => drop(self.retire(at)),
                Some(Remedy::RetireIfSpareAtHand) => drop(self.retire_to_spare_at_hand(at, &SAFE)),
                Some(Remedy::Rewrite) | None => {}
            }
        }
    }

    fn retire_to_spare_at_hand(&self, at: Address, choices: &[ClearOf]) -> Result<bool, Error> {
        let mut allocated_spares = self.allocated_spares.lock();
        self.allocate_spares(&mut allocated_spares)?;
        Ok(self.change_remap(|remap| {
            let moved = choices.iter().any(|clear| remap.retire(&self.geometry, at, *clear));
            self.changes.fetch_add(moved.into(), Release);
            moved
        }))
    }

    fn retire_to_any_spare(&self, at: Address, choices: &[ClearOf]) -> Result<bool, Error> {
        while !self.retire_to_spare_at_hand(at, choices)? {
            let Some(source) = self.spare_source.lock().clone() else { return Ok(false) };
            if !self.remap.read().has_room() {
                return Ok(false);
            }
            let ask = |clear: &ClearOf| {
                let suitable = self.remap.read().suitable(&self.geometry, at, *clear);
                let halves = |zone| {
                    Side::BOTH
                        .into_iter()
                        .filter_map(move |side| self.geometry.place(Address::half(zone, side)))
                };
                source.take_zone(&|zone| halves(zone).any(&suitable))
            };
            let Some(zone) = choices.iter().find_map(ask) else { return Ok(false) };
            // Not between another thread's allocating the spares and its choosing one of them.
            let _allocated_spares = self.allocated_spares.lock();
            if !self.change_remap(|remap| remap.add_spares(&self.geometry, zone)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn retire(&self, at: Address) -> Result<(), Error> {
        let offset = self.offset_of(at);
        let source = self.spare_source.lock().clone();
        let mut moved = self.retire_to_any_spare(at, &SAFE)?;
        if !moved && source.is_some_and(|source| source.is_mirrored(at.zone())) {
            moved = self.retire_to_any_spare(at, &[ClearOf::Twin])?;
        }
        if !moved {
            return Err(self.no_spares(at));
        }
        tracing::debug!(offset, "retired a block");
        self.out_of_spares.store(false, Relaxed);
        Ok(())
    }

    fn no_spares(&self, at: Address) -> Error {
        self.out_of_spares.store(true, Relaxed);
        Error::NoSpares { offset: self.offset_of(at) }
    }

    /// Fills both halves of an unused zone of a file with zeroes. A flush of space that has never been written
    /// pays for a commit of the file system's journal; this pays it ahead of time.
    pub fn prewrite(&self, zone: u32) -> Result<(), Error> {
        self.prewrite_blocks(zone, 0..ZONE_BLOCKS)
    }

    /// Like [`prewrite`](Self::prewrite), for some unused `blocks` of both halves.
    pub fn prewrite_blocks(&self, zone: u32, blocks: Range<u64>) -> Result<(), Error> {
        assert!(!blocks.is_empty() && blocks.end <= ZONE_BLOCKS, "the blocks lie within one half of a zone");
        self.prepare_write()?;
        if self.io_mode().is_device {
            return Ok(());
        }
        let zeroes = AlignedBuf::zeroed((blocks.end - blocks.start) as usize * BLOCK);
        let mut ops = Side::BOTH.map(|side| WriteOp {
            offset: self.first_offset_of(Address::half(zone, side)) + blocks.start * BLOCK as u64,
            buf: &zeroes,
            errno: None,
        });
        retry::write(&*self.backend, &mut ops);
        self.counters.bytes_written.fetch_add(2 * zeroes.len() as u64, Relaxed);
        // A bad block is for the real write to find.
        ops.iter()
            .filter_map(|op| op.errno)
            .find(|errno| !is_media_error(*errno))
            .map_or(Ok(()), |errno| Err(Error::errno("write", errno)))
    }
}
