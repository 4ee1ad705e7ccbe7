//! The bytes of a stripe's block.
//!
//! ```text
//! | seal | magic | generation | stripe | extent | zones | run | first image | payload |
//! |<------------------------- in clear ---------------------->|<--- under parity ---->|
//! ```
//!
//! The generation makes a lost write fail by itself: what the block held before names another one.

use mendb_blockdev::{BLOCK, Fault};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Generation, Run, Stripe, StripeId};
use crate::Result;
use crate::event::{Cause, diagnose};

pub(super) const HEADER: usize = 24;
/// Bytes of images in one block.
pub(crate) const PAYLOAD: usize = BLOCK - HEADER;
/// Where the bytes under parity start.
pub(super) const PROTECTED: usize = HEADER - size_of::<U16>();

/// At the place where log blocks and index pages have theirs.
const MAGIC: [u8; 2] = *b"ST";

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Block {
    seal: U32,
    magic: [u8; 2],
    generation: U64,
    stripe: U32,
    extent: u8,
    zones: u8,
    run: [u8; 2],
    /// One more than the offset in the payload at which the first image starts; zero if none starts here.
    first_image: U16,
    pub payload: [u8; PAYLOAD],
}

const _: () = assert!(size_of::<Block>() == BLOCK);

/// What a block says about its place. That is enough to rebuild the stripe table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub stripe: StripeId,
    pub generation: Generation,
    pub zones: usize,
    pub extent: usize,
}

impl Identity {
    /// `None` if `bytes`, whose seal has been verified, is not a stripe's block.
    pub(crate) fn of(bytes: &[u8]) -> Option<Identity> {
        let block = Block::of(bytes);
        (block.magic == MAGIC).then(|| Identity {
            stripe: StripeId(block.stripe.get()),
            generation: Generation(block.generation.get()),
            zones: block.zones.into(),
            extent: block.extent.into(),
        })
    }

    /// Makes the block in `bytes` one of an earlier generation, as a lost write would leave it.
    pub(crate) fn make_older(bytes: &mut [u8]) {
        let generation = &mut Block::of_mut(bytes).generation;
        generation.set(generation.get().wrapping_sub(1));
    }

    fn expected(stripe: &Stripe, extent: usize) -> Identity {
        let zones = stripe.extents.zones().len();
        Identity { stripe: stripe.id, generation: stripe.generation, zones, extent }
    }
}

impl Block {
    pub(super) fn of(bytes: &[u8]) -> &Block {
        Block::ref_from_bytes(bytes).expect("one block")
    }

    pub(super) fn of_mut(bytes: &mut [u8]) -> &mut Block {
        Block::mut_from_bytes(bytes).expect("one block")
    }

    /// How a block that was read for `extent` of `stripe` has failed, if it has.
    pub(super) fn failure(
        bytes: &[u8],
        fault: Option<Fault>,
        stripe: &Stripe,
        extent: usize,
    ) -> Result<Option<Cause>> {
        if let Some(cause) = diagnose(fault)? {
            return Ok(Some(cause));
        }
        Ok((Identity::of(bytes) != Some(Identity::expected(stripe, extent))).then_some(Cause::Stale))
    }

    /// Writes the part that is in clear.
    pub(super) fn set_identity(&mut self, stripe: &Stripe, extent: usize, run: Run) {
        self.magic = MAGIC;
        self.generation.set(stripe.generation.0);
        self.stripe.set(stripe.id.0);
        self.extent = extent as u8;
        self.zones = stripe.extents.zones().len() as u8;
        self.run = run.to_bytes();
    }

    pub(super) fn run(&self) -> Run {
        Run::from_bytes(self.run)
    }

    pub(super) fn first_image(&self) -> Option<usize> {
        usize::from(self.first_image.get()).checked_sub(1).filter(|offset| *offset < PAYLOAD)
    }

    pub(super) fn clear_header(&mut self) {
        self.as_mut_bytes()[..HEADER].fill(0);
    }

    pub(super) fn note_image_start(&mut self, offset: usize) {
        if self.first_image == 0 {
            self.first_image.set(offset as u16 + 1);
        }
    }
}
