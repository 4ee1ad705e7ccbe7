//! Adding bands, and cutting them off.

use std::sync::atomic::Ordering::Relaxed;

use super::Volume;
use crate::Error;
use crate::geometry::{MIN_BAND, next_band, size_of_zones, zones_in};

impl Volume {
    /// Grows a file that has no fixed size by about a sixteenth.
    pub fn grow(&self) -> Result<(), Error> {
        if !self.grows {
            return Err(Error::NoSpace);
        }
        let add = |zones: u32| self.grow_to(size_of_zones(self.zones() + zones, self.is_paired()));
        match add(next_band(self.zones())) {
            Err(Error::NoSpace) => add(MIN_BAND),
            // Someone else was quicker.
            Err(Error::InvalidSize { .. }) if self.geometry.accepts(MIN_BAND) => Ok(()),
            result => result,
        }
    }

    /// Grows a file, or a volume on a device that has the room, to `size` bytes.
    pub fn grow_to(&self, size: u64) -> Result<(), Error> {
        let labels = &mut *self.labels.lock();
        self.writable()?;
        let more = zones_in(size, self.is_paired()).saturating_sub(self.zones().into());
        let zones = u32::try_from(more).unwrap_or(u32::MAX);
        let refuse = |reason| Err(Error::InvalidSize { size, reason });
        if zones < MIN_BAND {
            return refuse("a store grows by 34 MiB at least, or by 17 MiB on each device of a pair");
        }
        if !self.geometry.accepts(zones) {
            return refuse("a store has 256 TiB at most, and grows 1,023 times at most");
        }
        match self.backend.resize(size).map_err(|error| Error::io("grow the file", error)) {
            Err(Error::NoSpace) if self.io_mode().is_device => {
                return refuse("the device is smaller than that");
            }
            resized => resized?,
        }
        self.flush_device()?;
        self.write_label(labels, |label| {
            label.size = size;
            label.bands.push(zones);
        })?;
        self.geometry.push(zones);
        self.size.store(size, Relaxed);
        Ok(())
    }

    /// The fewest zones that [`shrink_to`](Self::shrink_to) leaves, given `least`: a file shrinks in the steps in
    /// which it grew, and keeps its spares. One of a fixed size does not shrink.
    pub fn zones_after_shrinking(&self, least: u32) -> u32 {
        let least = self.spare_zones().into_iter().map(|zone| zone + 1).fold(least, u32::max);
        let (labels, mut end) = (self.labels.lock(), 0);
        let mut ends = labels.current.bands.iter().map(|zones| {
            end += zones;
            end
        });
        ends.find(|end| self.grows && *end >= least).unwrap_or(self.zones())
    }

    /// Cuts off zones from `least` on, which no one may use any more.
    pub fn shrink_to(&self, least: u32) -> Result<(), Error> {
        let zones = self.zones_after_shrinking(least);
        let labels = &mut *self.labels.lock();
        self.writable()?;
        if zones >= self.zones() {
            return Ok(());
        }
        self.geometry.truncate(zones);
        self.change_remap(|remap| {
            remap.forget(|at| at.zone() >= zones, |from, to| self.geometry.holds(from, to))
        });
        let (size, mut end) = (self.geometry.size(), 0);
        // At once, so that the bands and the geometry agree whatever becomes of the write.
        labels.current.size = size;
        labels.current.bands.retain(|band| {
            end += band;
            end <= zones
        });
        self.size.store(size, Relaxed);
        self.write_label(labels, |_| {})?;
        self.backend.resize(size).map_err(|error| Error::io("shrink the file", error))
    }
}
