//! Holes in a file that grows: giving space back to the file system, and taking it again.
//!
//! Invariants:
//! - A volume of a fixed size is never punched.
//! - A spare block is allocated before a block is remapped to it, and is not punched from then on.

use std::io;
use std::ops::Range;

use super::Volume;
use crate::geometry::LABEL_OFFSETS;
use crate::{Address, BLOCK, Error, Side, ZONE_BLOCKS, ZONE_BYTES};

/// What a label slot always keeps, so that the label can grow on a full file system.
const MIN_LABEL_RESERVE: u64 = 128 << 10;

impl Volume {
    /// The bytes of [`size`](Self::size) that are not holes, on each target.
    pub fn allocated(&self) -> u64 {
        self.backend.allocated().min(self.size())
    }

    /// Whether the file system moves a block when it is written, so that copies which are far apart in the file
    /// may lie side by side on the device.
    pub fn copies_on_write(&self) -> bool {
        self.backend.copies_on_write()
    }

    /// Gives these `blocks` of both halves of a zone back to the file system; they then read as zeroes. Spares
    /// that stand in for any of them stay. It does nothing unless the volume grows and its file can have holes.
    pub fn punch(&self, zone: u32, blocks: Range<u64>) -> Result<(), Error> {
        assert!(blocks.end <= ZONE_BLOCKS, "the blocks lie within one half of a zone");
        for side in Side::BOTH {
            let half = self.first_offset_of(Address::half(zone, side));
            self.punch_bytes(half + blocks.start * BLOCK as u64..half + blocks.end * BLOCK as u64)?;
        }
        Ok(())
    }

    /// Punches what the label does not need of its slots, and the spare zones as long as no block has been
    /// remapped. It does nothing unless the volume grows.
    pub fn punch_unused(&self) -> Result<(), Error> {
        if !self.grows {
            return Ok(());
        }
        self.punch_label_slots()?;
        let mut allocated_spares = self.allocated_spares.lock();
        if !self.remap.read().is_pristine() {
            return Ok(());
        }
        allocated_spares.clear();
        self.spare_zones().into_iter().try_for_each(|zone| self.punch(zone, 0..ZONE_BLOCKS))
    }

    fn punch_label_slots(&self) -> Result<(), Error> {
        let labels = self.lock_labels_for_write()?;
        let kept = MIN_LABEL_RESERVE.max(2 * labels.current.encode(Side::A, 0).len() as u64);
        for copies in &labels.devices {
            for (slot, offset) in LABEL_OFFSETS.into_iter().enumerate() {
                // An older copy that a crash left behind may be longer, and is needed if the newest is damaged.
                if copies.good[slot] || copies.damaged[slot] || labels.current.sequence == 0 {
                    let start = copies.base() + offset;
                    self.punch_bytes(start + kept..start + ZONE_BYTES)?;
                }
            }
        }
        Ok(())
    }

    fn punch_bytes(&self, bytes: Range<u64>) -> Result<(), Error> {
        if !self.grows || bytes.is_empty() {
            return Ok(());
        }
        self.prepare_write()?;
        match self.backend.punch(bytes) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(()),
            result => result.map_err(|error| Error::io("punch a hole", error)),
        }
    }

    /// Fills the holes in both halves of these zones, so that writes to them need no more space. No write to
    /// such a hole may be under way. [`Error::NoSpace`] if the file system is full.
    pub fn allocate(&self, zones: &[u32]) -> Result<(), Error> {
        if self.io_mode().is_device {
            return Ok(());
        }
        self.prepare_write()?;
        let mut offsets: Vec<u64> = Address::halves(zones).map(|half| self.first_offset_of(half)).collect();
        offsets.sort_unstable();
        offsets.dedup();
        for run in offsets.chunk_by(|before, after| before + ZONE_BYTES == *after) {
            let len = run.len() as u64 * ZONE_BYTES;
            let bytes = run[0]..run[0] + len;
            // A full XFS or Btrfs may refuse to allocate even what is allocated already.
            let extents = self.backend.extents(bytes.clone()).unwrap_or_default();
            if extents.iter().map(|extent| extent.len).sum::<u64>() < len {
                self.backend.allocate(bytes).map_err(|error| Error::io("allocate space", error))?;
            }
        }
        Ok(())
    }

    /// Allocates each spare zone that is not yet among `allocated`, and adds it.
    pub(super) fn allocate_spares(&self, allocated: &mut Vec<u32>) -> Result<(), Error> {
        if !self.grows {
            return Ok(());
        }
        for zone in self.spare_zones() {
            if !allocated.contains(&zone) {
                self.allocate(&[zone])?;
                allocated.push(zone);
            }
        }
        Ok(())
    }
}
