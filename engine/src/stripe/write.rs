//! Writing images as one run of whole groups with their parity. Nothing is read first, and nothing is overwritten.

use mendb_blockdev::{AlignedBuf, BLOCK, PageWrite, Volume};

use super::block::Block;
use super::{GROUPS, Location, MAX_RUN, PAYLOAD, Run, Stripe, parity};
use crate::{Error, Result};

/// Keeps its buffer from one run to the next.
#[derive(Default)]
pub(crate) struct RunWriter {
    buffer: Option<AlignedBuf>,
}

impl RunWriter {
    /// How many of `images`, from the first on, the next run of `stripe` can take.
    pub(crate) fn fitting(stripe: &Stripe, images: &[&[u8]]) -> usize {
        let mut room = usize::from(MAX_RUN.min(GROUPS - stripe.groups)) * stripe.extents.width() * PAYLOAD;
        for (count, image) in images.iter().enumerate() {
            let Some(left) = room.checked_sub(image.len()) else { return count };
            room = left;
        }
        images.len()
    }

    /// Writes `images`, which must fit, to the next groups of `stripe`, without a flush. Those groups are spent
    /// whether or not it succeeds.
    pub(crate) fn write(
        &mut self,
        volume: &Volume,
        stripe: &mut Stripe,
        images: &[&[u8]],
    ) -> Result<Vec<Location>> {
        let extents = stripe.extents;
        let total: usize = images.iter().map(|image| image.len()).sum();
        let groups = total.div_ceil(extents.width() * PAYLOAD);
        let run = Run { first: stripe.groups, groups: groups as u16 };
        assert!((1..=MAX_RUN).contains(&run.groups) && run.end() <= GROUPS, "the run lies within the stripe");
        stripe.groups = run.end();

        let len = extents.len() * groups * BLOCK;
        self.buffer.take_if(|buffer| buffer.len() < len);
        let bytes = &mut self.buffer.get_or_insert_with(|| AlignedBuf::zeroed(len))[..len];
        bytes[..extents.width() * groups * BLOCK].fill(0);
        let locations = lay_out(bytes, stripe, run, images);
        for row in 0..groups {
            let mut group: Vec<&mut [u8]> = bytes.chunks_mut(BLOCK).skip(row).step_by(groups).collect();
            parity::encode(&mut group, extents.width());
            for (extent, block) in group.into_iter().enumerate() {
                Block::of_mut(block).set_identity(stripe, extent, run);
            }
        }
        let mut writes: Vec<_> = (bytes.chunks_mut(BLOCK).enumerate())
            .map(|(number, buf)| PageWrite::new(stripe.address(run.cell(number)), buf))
            .collect();
        volume.write(&mut writes).map_err(Error::device)?;
        Ok(locations)
    }
}

/// Copies the images end to end into the payloads of `blocks`.
fn lay_out(blocks: &mut [u8], stripe: &Stripe, run: Run, images: &[&[u8]]) -> Vec<Location> {
    let mut locations = Vec::with_capacity(images.len());
    let mut position = 0;
    for image in images {
        let len = u16::try_from(image.len()).expect("an image is shorter than the largest page");
        locations.push(Location { stripe: stripe.id, run, position: position as u32, len });
        let mut rest = *image;
        while !rest.is_empty() {
            let block = Block::of_mut(&mut blocks[position / PAYLOAD * BLOCK..][..BLOCK]);
            let offset = position % PAYLOAD;
            if rest.len() == image.len() {
                block.note_image_start(offset);
            }
            let (piece, later) = rest.split_at(rest.len().min(PAYLOAD - offset));
            block.payload[offset..][..piece.len()].copy_from_slice(piece);
            position += piece.len();
            rest = later;
        }
    }
    locations
}
