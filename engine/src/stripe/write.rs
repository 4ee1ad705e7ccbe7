//! Writing images as one run of whole groups with their parity. Nothing is read first, and nothing is overwritten.

use mendb_blockdev::{BLOCK, PageWrite, Volume};

use super::block::{Block, HEADER};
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

    /// Without a flush.
    pub(crate) fn write(self, volume: &Volume, buffers: &SpareBuffers) -> Result<()> {
        let PlannedRun { stripe, run, images } = self;
        let (extents, groups) = (stripe.extents, usize::from(run.groups));
        let len = extents.len() * groups * BLOCK;
        let mut borrowed = buffers.borrow(len);
        let bytes = borrowed.buffer.prepare(len);
        lay_out(&mut bytes[..extents.width() * groups * BLOCK], &images);
        for row in 0..groups {
            let mut group: Vec<&mut [u8]> = bytes.chunks_mut(BLOCK).skip(row).step_by(groups).collect();
            parity::encode(&mut group, extents.width());
            for (extent, block) in group.into_iter().enumerate() {
                Block::of_mut(block).set_identity(&stripe, extent, run);
            }
        }
        let mut writes: Vec<_> = (bytes.chunks_mut(BLOCK).enumerate())
            .map(|(number, buf)| PageWrite::new(stripe.address(run.cell(number)), buf))
            .collect();
        volume.write(&mut writes).map_err(Error::device)
    }
}

/// Copies the images end to end into the payloads of `blocks`, with zeroes after the last.
fn lay_out(blocks: &mut [u8], images: &[&[u8]]) {
    let mut position = 0;
    for image in images {
        let mut rest = *image;
        while !rest.is_empty() {
            let block = Block::of_mut(&mut blocks[position / PAYLOAD * BLOCK..][..BLOCK]);
            let offset = position % PAYLOAD;
            if offset == 0 {
                block.clear_header();
            }
            if rest.len() == image.len() {
                block.note_image_start(offset);
            }
            let (piece, later) = rest.split_at(rest.len().min(PAYLOAD - offset));
            block.payload[offset..][..piece.len()].copy_from_slice(piece);
            position += piece.len();
            rest = later;
        }
    }
    let end = match position % PAYLOAD {
        0 => position / PAYLOAD * BLOCK,
        offset => position / PAYLOAD * BLOCK + HEADER + offset,
    };
    blocks[end..].fill(0);
}
