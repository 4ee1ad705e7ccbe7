//! The bytes of a log block: a header, then records, which run on from block to block.

use mendb_blockdev::BLOCK;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::ids::Lsn;
use crate::layout::BLOCK_PAYLOAD;

/// Not a valid level and flags of a page, which an earlier use of the zone may have left.
const MAGIC: [u8; 2] = *b"LG";

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(super) struct Block {
    seal: U32,
    magic: [u8; 2],
    used: U16,
    /// Tells this lap from earlier ones.
    number: U64,
    /// Tells this run of the store from those that a crash cut short.
    epoch: U64,
    /// How far the log was durable when this block was written.
    durable: U64,
    payload: [u8; BLOCK_PAYLOAD as usize],
}

const _: () = assert!(size_of::<Block>() == BLOCK);

impl Block {
    /// The block in `bytes`, whose seal has been verified, if it is the one asked for.
    pub(super) fn read(bytes: &[u8], number: u64, epoch: u64) -> Option<&Block> {
        Block::any(bytes).filter(|block| block.number == number && block.epoch == epoch)
    }

    pub(super) fn any(bytes: &[u8]) -> Option<&Block> {
        let block = Block::ref_from_bytes(bytes).ok()?;
        (block.magic == MAGIC && u64::from(block.used.get()) <= BLOCK_PAYLOAD).then_some(block)
    }

    /// Writes a header, and gives the `used` bytes of payload to fill.
    pub(super) fn start(bytes: &mut [u8], number: u64, epoch: u64, durable: Lsn, used: usize) -> &mut [u8] {
        let block = Block::mut_from_bytes(bytes).expect("one block");
        block.magic = MAGIC;
        block.used.set(used as u16);
        block.number.set(number);
        block.epoch.set(epoch);
        block.durable.set(durable.0);
        let (payload, rest) = block.payload.split_at_mut(used);
        rest.fill(0);
        payload
    }

    pub(super) fn payload(&self) -> &[u8] {
        &self.payload[..self.used.get().into()]
    }

    pub(super) fn is_full(&self) -> bool {
        u64::from(self.used.get()) == BLOCK_PAYLOAD
    }

    pub(super) fn durable(&self) -> Lsn {
        Lsn(self.durable.get())
    }
}
