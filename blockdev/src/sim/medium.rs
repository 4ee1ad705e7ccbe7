//! What the simulator stores: blocks, holes and their places, and the changes that a power cut may undo.
//!
//! Invariants:
//! - A hole has no bytes, and lies within the size.
//! - Undoing `unflushed` from its end gives what is durable.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::ops::Range;
use std::sync::Arc;

use crate::buf::is_zero;
use crate::{BLOCK, Extent};

const SECTOR: usize = 512;
const HOLE: u64 = u64::MAX;

type Bytes = Arc<[u8; BLOCK]>;

#[derive(Clone, Default)]
pub(super) struct Medium {
    size: u64,
    durable_size: u64,
    /// What reads see. Any other block is zeroes.
    blocks: HashMap<u64, Bytes, BuildHasherDefault<NumberHasher>>,
    /// The device block of each block, or [`HOLE`]. Those beyond its end lie at their own numbers.
    places: Vec<u64>,
    holes: u64,
    /// The next device block to be given out, if allocation is next-fit.
    next_fit: Option<u64>,
    /// Oldest first.
    unflushed: Vec<Unflushed>,
}

/// A punch looks up every block that it covers, and the default hasher would be most of its cost.
#[derive(Default)]
struct NumberHasher(u64);

impl Hasher for NumberHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|byte| self.write_u64(u64::from(*byte)));
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = (self.0 ^ number).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

#[derive(Clone)]
struct Unflushed {
    number: u64,
    before: BlockState,
    after: BlockState,
}

#[derive(Clone)]
enum BlockState {
    Hole,
    Allocated { place: u64, bytes: Option<Bytes> },
}

/// The numbers of the blocks that `bytes` touches.
pub(super) fn blocks_of(bytes: Range<u64>) -> Range<u64> {
    bytes.start / BLOCK as u64..bytes.end.div_ceil(BLOCK as u64)
}

impl Medium {
    pub(super) fn new(size: u64) -> Medium {
        Medium { size, durable_size: size, ..Medium::default() }
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn allocated(&self) -> u64 {
        self.size.saturating_sub(self.holes * BLOCK as u64)
    }

    pub(super) fn block(&self, number: u64) -> &[u8; BLOCK] {
        self.blocks.get(&number).map_or(&[0; BLOCK], |bytes| bytes)
    }

    pub(super) fn is_written(&self, number: u64) -> bool {
        self.blocks.contains_key(&number)
    }

    pub(super) fn has_holes(&self, blocks: Range<u64>) -> bool {
        self.holes_in(blocks).next().is_some()
    }

    fn holes_in(&self, blocks: Range<u64>) -> impl Iterator<Item = u64> {
        (blocks.start..blocks.end.min(self.places.len() as u64)).filter(|number| self.is_hole(*number))
    }

    fn is_hole(&self, number: u64) -> bool {
        self.place(number) == HOLE
    }

    pub(super) fn set_next_fit(&mut self, next_fit: bool) {
        let places = self.places.iter().filter(|place| **place != HOLE);
        let end = places.map(|place| place + 1).fold(blocks_of(0..self.size).end, u64::max);
        self.next_fit = next_fit.then_some(end);
    }

    fn place(&self, number: u64) -> u64 {
        self.places.get(number as usize).copied().unwrap_or(number)
    }

    fn set_place(&mut self, number: u64, place: u64) {
        let old = self.place(number);
        if old != place {
            self.places.extend(self.places.len() as u64..=number);
            self.places[number as usize] = place;
            self.holes = self.holes + u64::from(place == HOLE) - u64::from(old == HOLE);
        }
    }

    fn take_place(&mut self, number: u64) -> u64 {
        let Some(next) = &mut self.next_fit else { return number };
        *next += 1;
        *next - 1
    }

    /// Where a write to the block goes.
    fn place_for_write(&mut self, number: u64) -> u64 {
        if self.is_hole(number) { self.take_place(number) } else { self.place(number) }
    }

    fn set(&mut self, number: u64, state: BlockState) {
        let (place, bytes) = match state {
            BlockState::Hole => (HOLE, None),
            BlockState::Allocated { place, bytes } => (place, bytes),
        };
        match bytes {
            Some(bytes) => drop(self.blocks.insert(number, bytes)),
            None if self.is_hole(number) => {}
            None => drop(self.blocks.remove(&number)),
        }
        self.set_place(number, place);
    }

    fn change(&mut self, number: u64, after: BlockState) {
        let before = if self.is_hole(number) {
            BlockState::Hole
        } else {
            BlockState::Allocated { place: self.place(number), bytes: self.blocks.get(&number).cloned() }
        };
        self.set(number, after.clone());
        self.unflushed.push(Unflushed { number, before, after });
    }

    pub(super) fn write(&mut self, number: u64, bytes: &[u8]) {
        // Zeroes over zeroes take no memory.
        if !self.is_written(number) && is_zero(bytes) {
            return self.allocate(number..number + 1);
        }
        let place = self.place_for_write(number);
        // A device's last block may be short.
        let mut block = [0; BLOCK];
        block[..bytes.len()].copy_from_slice(bytes);
        self.change(number, BlockState::Allocated { place, bytes: Some(Arc::new(block)) });
    }

    pub(super) fn punch(&mut self, blocks: Range<u64>) {
        for number in blocks.start..blocks.end.min(self.size / BLOCK as u64) {
            if !self.is_hole(number) {
                self.change(number, BlockState::Hole);
            }
        }
    }

    pub(super) fn allocate(&mut self, blocks: Range<u64>) {
        let holes: Vec<u64> = self.holes_in(blocks).collect();
        for number in holes {
            let place = self.take_place(number);
            self.change(number, BlockState::Allocated { place, bytes: None });
        }
    }

    pub(super) fn resize(&mut self, size: u64) {
        if self.next_fit.is_some() {
            for number in blocks_of(self.size..size) {
                let place = self.take_place(number);
                self.set(number, BlockState::Allocated { place, bytes: None });
            }
        }
        self.size = size;
        self.forget_beyond_size();
    }

    fn forget_beyond_size(&mut self) {
        let end = blocks_of(0..self.size).end;
        self.blocks.retain(|number, _| *number < end);
        self.holes -= self.holes_in(end..u64::MAX).count() as u64;
        self.places.truncate(end as usize);
    }

    pub(super) fn extents(&self, bytes: Range<u64>) -> Vec<Extent> {
        let mut extents: Vec<Extent> = Vec::new();
        let blocks = blocks_of(bytes.start..bytes.end.min(self.size));
        for number in blocks.filter(|number| !self.is_hole(*number)) {
            let offset = number * BLOCK as u64;
            let device_offset = self.place(number) * BLOCK as u64;
            match extents.last_mut() {
                Some(last)
                    if last.offset + last.len == offset && last.device_offset + last.len == device_offset =>
                {
                    last.len += BLOCK as u64;
                }
                _ => extents.push(Extent { offset, len: BLOCK as u64, device_offset }),
            }
        }
        extents
    }

    pub(super) fn flush(&mut self) {
        self.unflushed.clear();
        self.durable_size = self.size;
    }

    pub(super) fn drop_unflushed(&mut self) {
        while let Some(change) = self.unflushed.pop() {
            self.set(change.number, change.before);
        }
    }

    /// Keeps, drops or tears each unflushed change, in any order.
    pub(super) fn cut_power(&mut self, random: &mut fastrand::Rng) {
        let mut changes = self.unflushed.clone();
        self.drop_unflushed();
        random.shuffle(&mut changes);
        // The rare cases lie at both extremes, where nearly all or nearly nothing arrived.
        let kept_share = [0.0, 0.1, 0.5, 0.5, 0.9, 1.0][random.usize(..6)];
        for Unflushed { number, after, .. } in changes {
            let kept = random.f32() < kept_share;
            match after {
                BlockState::Allocated { place, bytes: Some(new) } => {
                    let sectors = if kept { u8::MAX } else { random.u8(..) * u8::from(random.bool()) };
                    if sectors == 0 && self.is_hole(number) {
                        continue;
                    }
                    let mut block = *self.block(number);
                    for sector in (0..BLOCK / SECTOR).filter(|sector| sectors & 1 << sector != 0) {
                        block[sector * SECTOR..][..SECTOR].copy_from_slice(&new[sector * SECTOR..][..SECTOR]);
                    }
                    self.set(number, BlockState::Allocated { place, bytes: Some(Arc::new(block)) });
                }
                state if kept => self.set(number, state),
                _ => {}
            }
        }
        if !random.bool() {
            self.size = self.durable_size;
        }
        self.durable_size = self.size;
        self.forget_beyond_size();
    }

    /// Changes bytes at any alignment, durably.
    pub(super) fn poke(&mut self, offset: u64, bytes: &[u8]) {
        let mut at = offset;
        let mut rest = bytes;
        while !rest.is_empty() {
            let number = at / BLOCK as u64;
            let within = at as usize % BLOCK;
            let piece = rest.split_off(..rest.len().min(BLOCK - within)).expect("within the rest");
            let mut block = *self.block(number);
            block[within..within + piece.len()].copy_from_slice(piece);
            let place = self.place_for_write(number);
            self.set(number, BlockState::Allocated { place, bytes: Some(Arc::new(block)) });
            at += piece.len() as u64;
        }
        let poked = blocks_of(offset..at);
        self.unflushed.retain(|change| !poked.contains(&change.number));
    }
}
