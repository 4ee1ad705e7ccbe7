//! Whether the halves of some zones lie far enough apart to guard each other.
//!
//! A group is the blocks that have the same number within each of those halves. The second device of a pair starts
//! at [`SECOND`](crate::SECOND), so no window reaches both.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering::Acquire;

use super::Volume;
use crate::{Address, BLOCK, Extent, WINDOW, ZONE_BLOCKS, ZONE_BYTES};

/// Whether no window touches more than `tolerance` of the blocks that start at these byte offsets.
fn is_group_spread(offsets: &mut [u64], tolerance: usize) -> bool {
    offsets.sort_unstable();
    // A window that starts in the last byte of one block ends just short of this far from that block's start.
    let reach = BLOCK as u64 - 1 + WINDOW;
    offsets.iter().zip(offsets.iter().skip(tolerance)).all(|(first, last)| last - first >= reach)
}

/// Blocks of one half of a zone that follow each other on the device.
struct Stretch {
    groups: Range<u64>,
    /// Of the first block.
    device_offset: u64,
}

impl Stretch {
    /// The blocks of `piece` that start in `extent`, if any do. The piece begins with group `first`.
    fn of(extent: &Extent, piece: &Range<u64>, first: u64) -> Option<Stretch> {
        let blocks_before =
            |offset: u64| (offset.clamp(piece.start, piece.end) - piece.start).div_ceil(BLOCK as u64);
        let (start, end) = (blocks_before(extent.offset), blocks_before(extent.offset + extent.len));
        (start < end).then(|| Stretch {
            groups: first + start..first + end,
            device_offset: extent.device_offset + (piece.start + start * BLOCK as u64 - extent.offset),
        })
    }

    fn place_of(&self, group: u64) -> Option<u64> {
        self.groups.contains(&group).then(|| self.device_offset + (group - self.groups.start) * BLOCK as u64)
    }
}

fn are_stretches_spread(stretches: &[Stretch], tolerance: usize) -> bool {
    // A group in which no stretch starts lies as the one before it does, and at most lacks some of its blocks.
    let firsts = BTreeSet::from_iter(stretches.iter().map(|stretch| stretch.groups.start));
    firsts.into_iter().all(|group| {
        let offsets = stretches.iter().filter_map(|stretch| stretch.place_of(group));
        is_group_spread(&mut Vec::from_iter(offsets), tolerance)
    })
}

impl Volume {
    /// Whether, for each block number, no [`WINDOW`] at any alignment touches more than `tolerance` of the blocks
    /// with that number in both halves of `zones`. It judges by offsets after remapping. A file that grows allocates
    /// its spares late, and anywhere, so for zones with remapped blocks it judges by places on the device too.
    pub fn is_spread(&self, zones: &[u32], tolerance: usize) -> bool {
        // Without remapping, each group lies as the first one does.
        let is_remapped = self.has_remapped_blocks(zones);
        let groups = if is_remapped { ZONE_BLOCKS } else { 1 };
        let mut offsets = Vec::with_capacity(2 * zones.len());
        let is_spread_in_file = (0..groups).all(|group| {
            offsets.clear();
            offsets.extend(Address::halves(zones).map(|half| self.offset_of(half.plus(group))));
            is_group_spread(&mut offsets, tolerance)
        });
        is_spread_in_file
            && !(is_remapped && self.grows && self.is_spread_on_device(zones, tolerance) == Some(false))
    }

    /// Like [`is_spread`](Self::is_spread), by the places that the file system has given to the blocks. Holes do
    /// not count. `None` if the file system cannot tell. A device has no file system, and gives `Some(true)`.
    pub fn is_spread_on_device(&self, zones: &[u32], tolerance: usize) -> Option<bool> {
        if self.io_mode().is_device {
            return Some(true);
        }
        let mut stretches = Vec::new();
        for half in Address::halves(zones) {
            let mut pieces = Vec::new();
            self.pieces(half, ZONE_BYTES as usize, |offset, len| pieces.push(offset..offset + len as u64));
            let mut first = 0;
            for piece in pieces {
                let extents = self.backend.extents(piece.clone())?;
                stretches.extend(extents.iter().filter_map(|extent| Stretch::of(extent, &piece, first)));
                first += (piece.end - piece.start) / BLOCK as u64;
            }
        }
        Some(are_stretches_spread(&stretches, tolerance))
    }

    /// A number that rises whenever a block is remapped. It starts at zero at each open.
    pub fn remap_changes(&self) -> u64 {
        self.changes.load(Acquire)
    }

    fn has_remapped_blocks(&self, zones: &[u32]) -> bool {
        if !self.remapped.load(Acquire) {
            return false;
        }
        let remap = self.remap.read();
        Address::halves(zones).any(|half| remap.has_runs_in(half))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With holes, and with borders inside blocks, as a file system with blocks of 1 KiB has them.
    fn random_extents(half: &Range<u64>, random: &mut fastrand::Rng) -> Vec<Extent> {
        let mut extents = Vec::new();
        let mut offset = half.start - 1024 * random.u64(..8);
        while offset < half.end {
            let len = 1024 * random.u64(1..1024);
            if random.u8(..4) > 0 {
                extents.push(Extent { offset, len, device_offset: 1024 * random.u64(..8 * WINDOW / 1024) });
            }
            offset += len;
        }
        extents
    }

    #[test]
    fn stretches_give_the_verdict_of_every_group_taken_alone() {
        let random = &mut fastrand::Rng::with_seed(1);
        let half = ZONE_BYTES..2 * ZONE_BYTES;
        let mut verdicts = BTreeSet::new();
        for _ in 0..2000 {
            let extents = Vec::from_iter((0..4).flat_map(|_| random_extents(&half, random)));
            let stretches = Vec::from_iter(extents.iter().filter_map(|extent| Stretch::of(extent, &half, 0)));
            let mut are_all_spread = true;
            for (group, offset) in (0..).zip(half.clone().step_by(BLOCK)) {
                let there = extents.iter().filter(|one| (one.offset..one.offset + one.len).contains(&offset));
                let mut places = Vec::from_iter(there.map(|one| one.device_offset + offset - one.offset));
                assert!(places.iter().copied().eq(stretches.iter().filter_map(|one| one.place_of(group))));
                are_all_spread &= is_group_spread(&mut places, 2);
            }
            assert_eq!(are_stretches_spread(&stretches, 2), are_all_spread);
            verdicts.insert(are_all_spread);
        }
        assert_eq!(verdicts.len(), 2);
    }
}
