//! Reading whole groups, and decoding their bad blocks from the others.

use mendb_blockdev::{AlignedBuf, BLOCK, PageRead, PageWrite, Volume};

use super::block::{Block, PROTECTED};
use super::{BadBlock, Cell, Location, Run, Stripe, parity};
use crate::Result;
use crate::event::Cause;

#[derive(Clone, Copy, PartialEq, Eq)]
enum BlockState {
    Good,
    /// It failed, and holds the right bytes again.
    Decoded(Cause),
    /// It failed along with too many others of its group.
    Missing(Cause),
}

/// Every block of some groups of one stripe.
pub(crate) struct Groups {
    stripe: Stripe,
    /// Ascending.
    numbers: Vec<u16>,
    /// The blocks of extent 0, then those of extent 1, and so on.
    bytes: AlignedBuf,
    states: Vec<BlockState>,
}

impl Groups {
    /// Reads the groups in one round, and decodes what it can. A block that fails gets a second try.
    pub(crate) fn read(volume: &Volume, stripe: &Stripe, numbers: Vec<u16>) -> Result<Groups> {
        Groups::read_with(stripe, numbers, |reads| volume.read(reads))
    }

    /// For a reader who is waiting: the second round comes only if the first does not suffice.
    pub(crate) fn read_quickly(volume: &Volume, stripe: &Stripe, numbers: Vec<u16>) -> Result<Groups> {
        let groups = Groups::read_with(stripe, numbers, |reads| volume.read_once(reads))?;
        if groups.is_whole() { Ok(groups) } else { Groups::read(volume, stripe, groups.numbers) }
    }

    fn read_with(
        stripe: &Stripe,
        numbers: Vec<u16>,
        submit: impl FnOnce(&mut [PageRead<'_>]),
    ) -> Result<Groups> {
        let count = numbers.len();
        let mut bytes = AlignedBuf::zeroed(stripe.extents.len() * count * BLOCK);
        let mut reads: Vec<_> = (bytes.chunks_mut(BLOCK).enumerate())
            .map(|(i, buf)| PageRead::new(stripe.extents.address(i / count, numbers[i % count]), buf))
            .collect();
        submit(&mut reads);
        let mut states = Vec::with_capacity(reads.len());
        for (i, read) in reads.iter().enumerate() {
            let failure = Block::failure(read.buf, read.fault, stripe, i / count)?;
            states.push(failure.map_or(BlockState::Good, BlockState::Missing));
        }
        let mut groups = Groups { stripe: *stripe, numbers, bytes, states };
        (0..count).for_each(|row| groups.decode(row));
        Ok(groups)
    }

    fn index(&self, cell: Cell) -> Option<usize> {
        Some(cell.extent * self.numbers.len() + self.numbers.binary_search(&cell.group).ok()?)
    }

    fn cell(&self, index: usize) -> Cell {
        Cell { extent: index / self.numbers.len(), group: self.numbers[index % self.numbers.len()] }
    }

    fn decode(&mut self, row: usize) {
        let count = self.numbers.len();
        let extents = self.stripe.extents;
        let missing: Vec<usize> = (0..extents.len())
            .filter(|extent| self.states[extent * count + row] != BlockState::Good)
            .collect();
        if missing.is_empty() || missing.len() > extents.len() - extents.width() {
            return;
        }
        let run = self.run_of(self.numbers[row]).expect("a group that can be decoded has a good block");
        let mut group: Vec<&mut [u8]> = self.bytes.chunks_mut(BLOCK).skip(row).step_by(count).collect();
        parity::decode(&mut group, extents.width(), &missing);
        for extent in missing {
            Block::of_mut(group[extent]).set_identity(&self.stripe, extent, run);
            let state = &mut self.states[extent * count + row];
            if let BlockState::Missing(cause) = *state {
                *state = BlockState::Decoded(cause);
            }
        }
    }

    /// Decodes the blocks of `at` from the others although they passed, for an image that is wrong under good seals.
    pub(crate) fn decode_anew(&mut self, at: Location) {
        for cell in at.cells() {
            let index = self.index(cell).expect("the image's groups were read");
            self.states[index] = BlockState::Missing(Cause::Malformed);
        }
        (0..self.numbers.len()).for_each(|row| self.decode(row));
    }

    /// The run that the group is part of, if any of its blocks can tell.
    pub(crate) fn run_of(&self, group: u16) -> Option<Run> {
        let mut indices =
            (0..self.stripe.extents.len()).filter_map(|extent| self.index(Cell { extent, group }));
        let good = indices.find(|index| self.states[*index] == BlockState::Good)?;
        Some(Block::of(&self.bytes[good * BLOCK..][..BLOCK]).run())
    }

    /// The block, if it was good or has been decoded.
    pub(super) fn block(&self, cell: Cell) -> Option<&Block> {
        let index = self.index(cell)?;
        let is_known = !matches!(self.states.get(index)?, BlockState::Missing(_));
        is_known.then(|| Block::of(&self.bytes[index * BLOCK..][..BLOCK]))
    }

    /// Appends the bytes of the image at `at` to `out`. False if a block of it is missing.
    #[must_use]
    pub(crate) fn copy(&self, at: Location, out: &mut Vec<u8>) -> bool {
        for (cell, part) in at.pieces() {
            let Some(block) = self.block(cell) else { return false };
            out.extend_from_slice(&block.payload[part]);
        }
        true
    }

    /// Whether every block is good or decoded.
    pub(crate) fn is_whole(&self) -> bool {
        !self.states.iter().any(|state| matches!(state, BlockState::Missing(_)))
    }

    pub(crate) fn is_decoded(&self, cell: Cell) -> bool {
        self.index(cell).is_some_and(|index| matches!(self.states[index], BlockState::Decoded(_)))
    }

    /// The blocks that failed, decoded or not.
    pub(crate) fn bad(&self) -> impl Iterator<Item = BadBlock> {
        self.states.iter().enumerate().filter_map(|(index, state)| match *state {
            BlockState::Good => None,
            BlockState::Decoded(cause) | BlockState::Missing(cause) => {
                Some(BadBlock { cell: self.cell(index), cause })
            }
        })
    }

    /// Whether the parities match the data in every group whose blocks are all good.
    pub(crate) fn parities_agree(&mut self) -> bool {
        let count = self.numbers.len();
        (0..count).all(|row| {
            let all_good =
                self.states.iter().skip(row).step_by(count).all(|state| *state == BlockState::Good);
            let group: Vec<&mut [u8]> = self.bytes.chunks_mut(BLOCK).skip(row).step_by(count).collect();
            !all_good || parity::agrees(&group, self.stripe.extents.width(), PROTECTED)
        })
    }

    /// The writes that put the decoded blocks back.
    pub(crate) fn rewrites(&mut self) -> Vec<PageWrite<'_>> {
        let cells: Vec<Cell> = (0..self.states.len()).map(|index| self.cell(index)).collect();
        let blocks = self.bytes.chunks_mut(BLOCK).zip(cells).zip(&self.states);
        blocks
            .filter(|(_, state)| matches!(state, BlockState::Decoded(_)))
            .map(|((buf, cell), _)| PageWrite::new(self.stripe.address(cell), buf))
            .collect()
    }
}
