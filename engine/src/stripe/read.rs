//! Reading images from their own blocks.

use mendb_blockdev::{Address, BLOCK, Fault, PageRead, ZONE_BLOCKS};

use super::block::Block;
use super::{BadBlock, Location, Stripe};
use crate::Result;
use crate::buffer::{Borrowed, SpareBuffers};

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
pub(crate) struct ImageReads<'b> {
    /// Ascending.
    addresses: Vec<Address>,
    bytes: Borrowed<'b>,
    faults: Vec<Option<Fault>>,
}

impl<'b> ImageReads<'b> {
    /// `submit` carries the reads out, and may add others of its own. Each stripe must hold its location.
    pub(crate) fn read<'s>(
        buffers: &'b SpareBuffers,
        images: impl IntoIterator<Item = (&'s Stripe, Location)>,
        submit: impl FnOnce(&mut [PageRead<'_>]) -> Result<()>,
    ) -> Result<ImageReads<'b>> {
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
        let blocks = bytes.buffer.prepare(addresses.len() * BLOCK).chunks_mut(BLOCK);
        let mut reads: Vec<_> =
            addresses.iter().zip(blocks).map(|(at, buf)| PageRead::new(*at, buf)).collect();
        submit(&mut reads)?;
        let faults = reads.iter().map(|read| read.fault).collect();
        Ok(ImageReads { addresses, bytes, faults })
    }

    /// Appends the bytes of one of the images to `out`, and gives those of its blocks that failed.
    pub(crate) fn copy(&self, stripe: &Stripe, at: Location, out: &mut Vec<u8>) -> Result<Vec<BadBlock>> {
        let mut bad = Vec::new();
        for (cell, part) in at.pieces() {
            let i = self.addresses.binary_search(&stripe.address(cell)).expect("the image was asked for");
            let block = &self.bytes.buffer[i * BLOCK..][..BLOCK];
            if let Some(cause) = Block::failure(block, self.faults[i], stripe, cell.extent)? {
                bad.push(BadBlock { cell, cause });
            }
            out.extend_from_slice(&Block::of(block).payload[part]);
        }
        Ok(bad)
    }
}
