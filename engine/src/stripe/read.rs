//! Reading images from their own blocks.

use mendb_blockdev::{Address, AlignedBuf, BLOCK, Fault, PageRead};

use super::block::Block;
use super::{BadBlock, Location, Stripe};
use crate::Result;

/// The blocks of some images, read in one submission. Neighbours share their blocks.
pub(crate) struct ImageReads {
    /// Ascending.
    addresses: Vec<Address>,
    bytes: AlignedBuf,
    faults: Vec<Option<Fault>>,
}

impl ImageReads {
    /// `submit` carries the reads out, and may add others of its own. Each stripe must hold its location.
    pub(crate) fn read<'s>(
        images: impl IntoIterator<Item = (&'s Stripe, Location)>,
        submit: impl FnOnce(&mut [PageRead<'_>]) -> Result<()>,
    ) -> Result<ImageReads> {
        let mut addresses = Vec::new();
        for (stripe, at) in images {
            addresses.extend(at.cells().map(|cell| stripe.address(cell)));
        }
        addresses.sort_unstable();
        addresses.dedup();
        let mut bytes = AlignedBuf::zeroed(addresses.len() * BLOCK);
        let mut reads: Vec<_> =
            addresses.iter().zip(bytes.chunks_mut(BLOCK)).map(|(at, buf)| PageRead::new(*at, buf)).collect();
        submit(&mut reads)?;
        let faults = reads.iter().map(|read| read.fault).collect();
        Ok(ImageReads { addresses, bytes, faults })
    }

    /// Appends the bytes of one of the images to `out`, and gives those of its blocks that failed.
    pub(crate) fn copy(&self, stripe: &Stripe, at: Location, out: &mut Vec<u8>) -> Result<Vec<BadBlock>> {
        let mut bad = Vec::new();
        for (cell, part) in at.pieces() {
            let i = self.addresses.binary_search(&stripe.address(cell)).expect("the image was asked for");
            let block = &self.bytes[i * BLOCK..][..BLOCK];
            if let Some(cause) = Block::failure(block, self.faults[i], stripe, cell.extent)? {
                bad.push(BadBlock { cell, cause });
            }
            out.extend_from_slice(&Block::of(block).payload[part]);
        }
        Ok(bad)
    }
}
