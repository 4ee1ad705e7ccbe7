//! Reading both copies of log blocks, and rewriting a bad copy from the good one.

use mendb_blockdev::{Address, AlignedBuf, BLOCK, PageRead, PageWrite, Side, Volume};

use super::block::Block;
use super::{Log, Segments};
use crate::event::{Cause, diagnose};
use crate::{Error, Result};

/// A copy of a log block that failed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BadCopy {
    pub block: u64,
    pub at: Address,
    pub cause: Cause,
    /// Whether the other copy is good.
    pub mendable: bool,
}

/// Both copies of some full blocks.
pub(super) struct Copies {
    bytes: AlignedBuf,
    /// Side A of every block, then side B.
    verdicts: Vec<(u64, Address, Option<Cause>)>,
}

impl Copies {
    /// Leaves out blocks that have no segment.
    pub(super) fn read(volume: &Volume, segments: &Segments, blocks: &[u64]) -> Result<Copies> {
        let places =
            |side| blocks.iter().filter_map(move |block| Some((*block, segments.address(*block, side)?)));
        let places: Vec<(u64, Address)> = Side::BOTH.into_iter().flat_map(places).collect();
        let mut bytes = AlignedBuf::zeroed(places.len().max(1) * BLOCK);
        let mut reads: Vec<_> = places
            .iter()
            .zip(bytes.chunks_mut(BLOCK))
            .map(|((_, at), buf)| PageRead::new(*at, buf))
            .collect();
        volume.read(&mut reads);
        let verdict = |(read, (block, at)): (&PageRead<'_>, &(u64, Address))| {
            let current =
                Block::read(read.buf, *block, segments.epoch_of(*block)).is_some_and(Block::is_full);
            Ok((*block, *at, diagnose(read.fault)?.or((!current).then_some(Cause::Stale))))
        };
        let verdicts = reads.iter().zip(&places).map(verdict).collect::<Result<_>>()?;
        Ok(Copies { bytes, verdicts })
    }

    pub(super) fn len(&self) -> usize {
        self.verdicts.len() / 2
    }

    pub(super) fn number(&self, i: usize) -> u64 {
        self.verdicts[i].0
    }

    /// Every copy whose seal holds, with the number of the block whose place it has.
    pub(super) fn sealed(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let copies = self.verdicts.iter().zip(self.bytes.chunks(BLOCK));
        let sealed = copies.filter(|((.., cause), _)| matches!(cause, None | Some(Cause::Stale)));
        sealed.map(|((block, ..), bytes)| (*block, bytes))
    }

    /// A good copy of the `i`th block.
    pub(super) fn good(&self, i: usize) -> Option<&[u8]> {
        let copy = [i, i + self.len()].into_iter().find(|copy| self.verdicts[*copy].2.is_none())?;
        Some(&self.bytes[copy * BLOCK..][..BLOCK])
    }

    pub(super) fn bad(&self) -> impl Iterator<Item = (usize, BadCopy)> {
        self.verdicts.iter().enumerate().filter_map(|(copy, &(block, at, cause))| {
            let i = copy % self.len();
            Some((i, BadCopy { block, at, cause: cause?, mendable: self.good(i).is_some() }))
        })
    }
}

impl Log {
    /// The blocks of which readers or restart found one copy bad.
    pub(crate) fn take_suspects(&self) -> Vec<u64> {
        std::mem::take(&mut *self.suspects.lock()).into_iter().collect()
    }

    pub(crate) fn has_suspects(&self) -> bool {
        !self.suspects.lock().is_empty()
    }

    /// The bad copies among `blocks`. No segment may be reclaimed meanwhile.
    pub(crate) fn verify(&self, blocks: &[u64]) -> Result<Vec<BadCopy>> {
        Ok(self.read_copies(blocks)?.bad().map(|(_, bad)| bad).collect())
    }

    /// Rewrites the bad copies among `blocks`, and tells `found` of each first. No segment may be
    /// reclaimed meanwhile.
    pub(crate) fn mend(&self, blocks: &[u64], mut found: impl FnMut(BadCopy)) -> Result<()> {
        for blocks in blocks.chunks(256) {
            let copies = self.read_copies(blocks)?;
            let mut images = Vec::new();
            for (i, bad) in copies.bad() {
                found(bad);
                if let Some(good) = copies.good(i) {
                    let mut image = AlignedBuf::zeroed(BLOCK);
                    image.copy_from_slice(good);
                    images.push((bad.at, image));
                }
            }
            if !images.is_empty() {
                let mut writes: Vec<_> =
                    images.iter_mut().map(|(at, image)| PageWrite::new(*at, image)).collect();
                self.guard(self.volume.write_proved(&mut writes))?;
            }
        }
        Ok(())
    }

    fn read_copies(&self, blocks: &[u64]) -> Result<Copies> {
        let written = self.durable().block();
        let blocks: Vec<u64> = blocks.iter().copied().filter(|block| *block < written).collect();
        Copies::read(&self.volume, &self.segments(), &blocks)
    }

    /// Passes on the result of any write to the volume, and halts the log if a flush has failed.
    pub(crate) fn guard<T>(&self, result: Result<T, mendb_blockdev::Error>) -> Result<T> {
        result.map_err(Error::device).inspect_err(|_| self.halt_if_flush_failed())
    }

    pub(crate) fn halt_if_flush_failed(&self) {
        if self.volume.stats().flush_failed {
            self.halt(&Error::FlushFailed);
        }
    }
}
