//! Writing images as runs of whole groups with their parity. Nothing is read first, and nothing is overwritten.

use std::iter::repeat_n;

use mendb_blockdev::{Address, BLOCK, Volume};

use super::block::Block;
use super::{GROUPS, ImageBytes, Location, MAX_RUN, PAYLOAD, Run, Stripe, StripeId, parity};
use crate::buffer::{SpareBuffers, Transfer};
use crate::{Error, Result};

/// Images that have their places, and have yet to be written. The runs of a stripe may be written in any order.
#[must_use]
pub(crate) struct PlannedRun<'a> {
    stripe: Stripe,
    run: Run,
    images: Vec<ImageBytes<'a>>,
}

impl<'a> PlannedRun<'a> {
    /// Gives the next groups of `stripe` to as many of the first `images` as one run can take. Those groups are spent
    /// from then on. `None` if not even one fits.
    pub(crate) fn new(
        stripe: &mut Stripe,
        images: impl Iterator<Item = ImageBytes<'a>>,
    ) -> Option<PlannedRun<'a>> {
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

    pub(crate) fn stripe(&self) -> StripeId {
        self.stripe.id
    }

    /// Of all its blocks, parity included.
    pub(crate) fn bytes(&self) -> usize {
        self.stripe.extents.len() * usize::from(self.run.groups) * BLOCK
    }

    fn is_followed_by(&self, next: &PlannedRun<'_>) -> bool {
        self.stripe.id == next.stripe.id && self.run.end() == next.run.first
    }

    /// Without a flush. The device gets each extent as soon as it is filled, and works while the rest is prepared.
    pub(crate) fn write_all(runs: &[PlannedRun<'_>], volume: &Volume, buffers: &SpareBuffers) -> Result<()> {
        let len = runs.iter().map(PlannedRun::bytes).sum();
        let mut borrowed = buffers.borrow(len);
        let mut rest = borrowed.buffer.prepare(len, Transfer::Write);
        let written = volume.write_during(|start| {
            for runs in runs.chunk_by(PlannedRun::is_followed_by) {
                let len: usize = runs.iter().map(PlannedRun::bytes).sum();
                write_neighbours(runs, rest.split_off_mut(..len).expect("the lengths add up"), start);
            }
        });
        written.map_err(Error::device)
    }
}

/// Makes the blocks of runs that follow each other in `bytes`, and hands them to `start` in one request for each extent.
fn write_neighbours<'b>(
    runs: &[PlannedRun<'_>],
    bytes: &'b mut [u8],
    start: &mut dyn FnMut(Address, &'b mut [u8]) -> &'b [u8],
) {
    let PlannedRun { stripe, run: Run { first, .. }, .. } = &runs[0];
    let (width, extent_len) = (stripe.extents.width(), bytes.len() / stripe.extents.len());
    // For each group, the place of its run in `runs`.
    let owners = runs.iter().enumerate().flat_map(|(i, planned)| repeat_n(i, planned.run.groups.into()));
    let mut payloads = Vec::from_iter(runs.iter().map(|planned| Payloads {
        images: &planned.images,
        done: 0,
        joined: Vec::new(),
    }));
    let (data, parities) = bytes.split_at_mut(width * extent_len);
    let mut sent = Vec::with_capacity(width);
    for (extent, blocks) in data.chunks_mut(extent_len).enumerate() {
        for (block, owner) in blocks.chunks_mut(BLOCK).map(Block::of_mut).zip(owners.clone()) {
            payloads[owner].fill(block);
            block.set_identity(stripe, extent, runs[owner].run);
        }
        sent.push(start(stripe.extents.address(extent, *first), blocks));
    }
    for row in (0..extent_len).step_by(BLOCK) {
        let group = Vec::from_iter(sent.iter().map(|blocks| &blocks[row..][..BLOCK]));
        parity::encode(&group, parities.chunks_mut(extent_len).map(|blocks| &mut blocks[row..][..BLOCK]));
    }
    for (extent, blocks) in (width..).zip(parities.chunks_mut(extent_len)) {
        for (block, owner) in blocks.chunks_mut(BLOCK).map(Block::of_mut).zip(owners.clone()) {
            block.set_identity(stripe, extent, runs[owner].run);
        }
        start(stripe.extents.address(extent, *first), blocks);
    }
}

/// Images on their way into blocks, end to end.
struct Payloads<'a> {
    images: &'a [ImageBytes<'a>],
    /// The bytes of the first image that earlier blocks have taken.
    done: usize,
    /// That image, if it came in parts.
    joined: Vec<u8>,
}

impl Payloads<'_> {
    /// With the next bytes, and with zeroes after the last image.
    fn fill(&mut self, block: &mut Block) {
        block.clear_header();
        let mut offset = 0;
        while offset < PAYLOAD
            && let Some((image, later)) = self.images.split_first()
        {
            if self.done == 0 {
                image.join(&mut self.joined);
                block.note_image_start(offset);
            }
            let bytes = if let ImageBytes::Whole(bytes) = image { *bytes } else { &self.joined };
            let len = (bytes.len() - self.done).min(PAYLOAD - offset);
            block.payload[offset..][..len].copy_from_slice(&bytes[self.done..][..len]);
            offset += len;
            self.done += len;
            if self.done == bytes.len() {
                self.images = later;
                self.done = 0;
            }
        }
        block.payload[offset..].fill(0);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::stripe::{Extents, Generation};

    /// The number of requests, and each block by its address.
    fn written(runs: &[PlannedRun<'_>]) -> (usize, BTreeMap<Address, Vec<u8>>) {
        let mut bytes = vec![0xaa; runs.iter().map(PlannedRun::bytes).sum()];
        let (mut requests, mut blocks) = (0, BTreeMap::new());
        write_neighbours(runs, &mut bytes, &mut |first, extent| {
            requests += 1;
            blocks.extend(
                (0..)
                    .zip(extent.chunks(BLOCK))
                    .map(|(i, block)| (Address { block: first.block + i, ..first }, block.to_vec())),
            );
            extent
        });
        (requests, blocks)
    }

    #[test]
    fn neighbouring_runs_take_one_request_for_each_extent_and_have_the_same_blocks_as_apart() {
        let extents = Extents::new(&[1, 20, 40]).unwrap();
        let mut stripe = Stripe { id: StripeId(1), generation: Generation(2), extents, groups: 5 };
        let images = Vec::from_iter((0..400).map(|i| vec![i as u8; 3000 + i]));
        let images = || images.iter().map(|image| ImageBytes::Whole(image));
        let first = PlannedRun::new(&mut stripe, images()).unwrap();
        let second = PlannedRun::new(&mut stripe, images().skip(first.images.len())).unwrap();
        assert!(first.is_followed_by(&second) && !second.is_followed_by(&first));

        let runs = [first, second];
        let mut apart = written(&runs[..1]).1;
        apart.extend(written(&runs[1..]).1);
        assert!(written(&runs) == (extents.len(), apart));
    }
}
