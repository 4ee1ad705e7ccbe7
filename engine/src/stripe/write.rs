//! Writing images as one run of whole groups with their parity. Nothing is read first, and nothing is overwritten.

use mendb_blockdev::{BLOCK, Volume};

use super::block::Block;
use super::{GROUPS, Location, MAX_RUN, PAYLOAD, Run, Stripe, parity};
use crate::buffer::SpareBuffers;
use crate::{Error, Result};

/// Images that have their places, and have yet to be written. The runs of a stripe may be written in any order.
#[must_use]
pub(crate) struct PlannedRun<'a> {
    stripe: Stripe,
    run: Run,
    images: Vec<&'a [u8]>,
}

impl<'a> PlannedRun<'a> {
    /// Gives the next groups of `stripe` to as many of the first `images` as one run can take. Those groups are spent
    /// from then on. `None` if not even one fits.
    pub(crate) fn new(stripe: &mut Stripe, images: impl Iterator<Item = &'a [u8]>) -> Option<PlannedRun<'a>> {
        let group_bytes = stripe.extents.width() * PAYLOAD;
        let room = usize::from(MAX_RUN.min(GROUPS - stripe.groups)) * group_bytes;
        let mut fitting = Vec::new();
        let mut total = 0;
        for image in images {
            if total + image.len() > room {
                break;
            }
            total += image.len();
            fitting.push(image);
        }
        if fitting.is_empty() {
            return None;
        }
        let run = Run { first: stripe.groups, groups: total.div_ceil(group_bytes) as u16 };
        assert!((1..=MAX_RUN).contains(&run.groups) && run.end() <= GROUPS, "the run lies within the stripe");
        stripe.groups = run.end();
        Some(PlannedRun { stripe: *stripe, run, images: fitting })
    }

    /// One for each of its images.
    pub(crate) fn locations(&self) -> impl ExactSizeIterator<Item = Location> {
        let mut end = 0;
        self.images.iter().map(move |image| {
            let len = u16::try_from(image.len()).expect("an image is shorter than the largest page");
            end += u32::from(len);
            Location { stripe: self.stripe.id, run: self.run, position: end - u32::from(len), len }
        })
    }

    /// Without a flush. The device gets each extent as soon as it is filled, and works while the parity is computed.
    pub(crate) fn write(self, volume: &Volume, buffers: &SpareBuffers) -> Result<()> {
        let PlannedRun { stripe, run, images } = self;
        let (extents, extent_len) = (stripe.extents, usize::from(run.groups) * BLOCK);
        let mut borrowed = buffers.borrow(extents.len() * extent_len);
        let bytes = borrowed.buffer.prepare(extents.len() * extent_len);
        let (data, parities) = bytes.split_at_mut(extents.width() * extent_len);
        let mut images = Payloads { images: images.into_iter(), rest: &[] };
        let written = volume.write_during(|start| {
            let mut sent = Vec::with_capacity(extents.width());
            for (extent, blocks) in data.chunks_mut(extent_len).enumerate() {
                for block in blocks.chunks_mut(BLOCK).map(Block::of_mut) {
                    images.fill(block);
                    block.set_identity(&stripe, extent, run);
                }
                sent.push(start(extents.address(extent, run.first), blocks));
            }
            for row in (0..extent_len).step_by(BLOCK) {
                let group = Vec::from_iter(sent.iter().map(|blocks| &blocks[row..][..BLOCK]));
                parity::encode(
                    &group,
                    parities.chunks_mut(extent_len).map(|blocks| &mut blocks[row..][..BLOCK]),
                );
            }
            for (extent, blocks) in (extents.width()..).zip(parities.chunks_mut(extent_len)) {
                blocks
                    .chunks_mut(BLOCK)
                    .for_each(|block| Block::of_mut(block).set_identity(&stripe, extent, run));
                start(extents.address(extent, run.first), blocks);
            }
        });
        written.map_err(Error::device)
    }
}

/// Images on their way into blocks, end to end.
struct Payloads<'a> {
    images: std::vec::IntoIter<&'a [u8]>,
    /// Of the image that the last block ended in.
    rest: &'a [u8],
}

impl Payloads<'_> {
    /// With the next bytes, and with zeroes after the last image.
    fn fill(&mut self, block: &mut Block) {
        block.clear_header();
        let mut offset = 0;
        while offset < PAYLOAD {
            if self.rest.is_empty() {
                let Some(image) = self.images.next() else { break };
                self.rest = image;
                block.note_image_start(offset);
            }
            let (piece, later) = self.rest.split_at(self.rest.len().min(PAYLOAD - offset));
            block.payload[offset..][..piece.len()].copy_from_slice(piece);
            offset += piece.len();
            self.rest = later;
        }
        block.payload[offset..].fill(0);
    }
}
