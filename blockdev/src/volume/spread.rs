//! Whether the halves of some zones lie far enough apart to guard each other.
//!
//! A group is the blocks that have the same number within each of those halves. The second device of a pair starts
//! at [`SECOND`](crate::SECOND), so no window reaches both.

use std::sync::atomic::Ordering::Acquire;

use super::Volume;
use crate::{Address, BLOCK, WINDOW, ZONE_BLOCKS, ZONE_BYTES};

/// Whether no window touches more than `tolerance` of the blocks that start at these byte offsets.
fn is_group_spread(offsets: &mut [u64], tolerance: usize) -> bool {
    offsets.sort_unstable();
    // A window that starts in the last byte of one block ends just short of this far from that block's start.
    let reach = BLOCK as u64 - 1 + WINDOW;
    offsets.iter().zip(offsets.iter().skip(tolerance)).all(|(first, last)| last - first >= reach)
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
        let mut groups = vec![Vec::new(); ZONE_BLOCKS as usize];
        for half in Address::halves(zones) {
            let mut pieces = Vec::new();
            self.pieces(half, ZONE_BYTES as usize, |offset, len| pieces.push(offset..offset + len as u64));
            let mut groups = groups.iter_mut();
            for piece in pieces {
                let extents = self.backend.extents(piece.clone())?;
                for (offset, group) in piece.step_by(BLOCK).zip(&mut groups) {
                    let index = extents.partition_point(|extent| extent.offset + extent.len <= offset);
                    if let Some(extent) = extents.get(index)
                        && extent.offset <= offset
                    {
                        group.push(extent.device_offset + (offset - extent.offset));
                    }
                }
            }
        }
        Some(groups.iter_mut().all(|offsets| is_group_spread(offsets, tolerance)))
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
