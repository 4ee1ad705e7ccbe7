//! Reading images from their own blocks.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use mendb_blockdev::{Address, BLOCK, Fault, PageRead, ZONE_BLOCKS};

use super::block::Block;
use super::{BadBlock, Location, Stripe};
use crate::Result;
use crate::buffer::{Borrowed, SpareBuffers, Transfer};
use crate::prefetch::Prefetcher;

/// Reading so many blocks in vain costs less than one more request does.
const MAX_GAP: u64 = 3;
/// A read of fewer blocks is too short for that to matter.
const MIN_TO_BRIDGE: usize = 512;

/// Adds the blocks in short gaps between `addresses`, which ascend.
fn bridge_gaps(addresses: &[Address]) -> Vec<Address> {
    let mut bridged = Vec::with_capacity(2 * addresses.len());
    for (at, next) in addresses.iter().zip(addresses.iter().skip(1).map(Some).chain([None])) {
        let is_near = |next: &&Address| {
            next.side == at.side
                && next.block / ZONE_BLOCKS == at.block / ZONE_BLOCKS
                && next.block - at.block <= MAX_GAP + 1
        };
        let end = next.filter(is_near).map_or(at.block + 1, |next| next.block);
        bridged.extend((at.block..end).map(|block| Address { block, ..*at }));
    }
    bridged
}

/// The blocks of some images, read in one submission. Neighbours share their blocks.
pub(crate) struct ImageReads {
    /// Ascending.
    addresses: Vec<Address>,
    bytes: Borrowed,
    faults: Vec<Option<Fault>>,
    /// The block that was last looked for. Images are mostly used in the order in which they lie.
    last_found: AtomicUsize,
}

impl ImageReads {
    /// `submit` carries the reads out, and may add others of its own. Each stripe must hold its location.
    pub(crate) fn read<'s>(
        buffers: &SpareBuffers,
        images: impl IntoIterator<Item = (&'s Stripe, Location)>,
        submit: impl FnOnce(&mut [PageRead<'_>]) -> Result<()>,
    ) -> Result<ImageReads> {
        let mut addresses = Vec::new();
        for (stripe, at) in images {
            addresses.extend(at.cells().map(|cell| stripe.address(cell)));
        }
        addresses.sort_unstable();
        addresses.dedup();
        if addresses.len() >= MIN_TO_BRIDGE {
            addresses = bridge_gaps(&addresses);
        }
        let mut bytes = buffers.borrow(addresses.len() * BLOCK);
        let blocks = bytes.buffer.prepare(addresses.len() * BLOCK, Transfer::Read).chunks_mut(BLOCK);
        let mut reads: Vec<_> =
            addresses.iter().zip(blocks).map(|(at, buf)| PageRead::new(*at, buf)).collect();
        submit(&mut reads)?;
        let faults = reads.iter().map(|read| read.fault).collect();
        Ok(ImageReads { addresses, bytes, faults, last_found: 0.into() })
    }

    #[inline]
    fn find(&self, block: Address) -> usize {
        let last = self.last_found.load(Relaxed);
        let near = [last, last + 1].into_iter().find(|i| self.addresses.get(*i) == Some(&block));
        let found =
            near.or_else(|| self.addresses.binary_search(&block).ok()).expect("the image was asked for");
        self.last_found.store(found, Relaxed);
        found
    }

    /// For one of the images.
    pub(crate) fn prefetcher(&self, stripe: &Stripe, at: Location) -> Prefetcher {
        let first = self.find(stripe.address(at.first_cell()));
        let rest = &self.bytes.buffer[first * BLOCK + at.start_in_block()..];
        Prefetcher::new(&rest[..rest.len().min(at.len.into())])
    }

    /// Appends the bytes of one of the images to `out`, and gives those of its blocks that failed.
    pub(crate) fn copy(&self, stripe: &Stripe, at: Location, out: &mut Vec<u8>) -> Result<Vec<BadBlock>> {
        let mut bad = Vec::new();
        for (cell, part) in at.pieces() {
            let i = self.find(stripe.address(cell));
            let block = &self.bytes.buffer[i * BLOCK..][..BLOCK];
            if let Some(cause) = Block::failure(block, self.faults[i], stripe, cell.extent)? {
                bad.push(BadBlock { cell, cause });
            }
            out.extend_from_slice(&Block::of(block).payload[part]);
        }
        Ok(bad)
    }
}

#[cfg(test)]
mod tests {
    use mendb_blockdev::Side;

    use super::*;

    #[test]
    fn only_short_gaps_within_one_extent_are_bridged() {
        let on = |side, blocks: &[u64]| Vec::from_iter(blocks.iter().map(|&block| Address { side, block }));
        let wanted = [on(Side::A, &[1, 5, 10, 254, 257]), on(Side::B, &[259, 260])].concat();
        let read = [on(Side::A, &[1, 2, 3, 4, 5, 10, 254, 257]), on(Side::B, &[259, 260])].concat();
        assert_eq!(bridge_gaps(&wanted), read);
    }
}
