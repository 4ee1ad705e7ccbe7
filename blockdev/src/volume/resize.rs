//! The volume's length: adding bands, cutting them off, and making up for a tail that the file has lost.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::Volume;
use crate::geometry::{MIN_BAND, next_band, size_of_zones, zones_in};
use crate::{Backend, Error, WINDOW};

/// Refuses a device that is shorter than `expected`, and a file that is shorter by more than a window.
pub(super) fn check_length(backend: &dyn Backend, expected: u64) -> Result<(), Error> {
    let size = backend.size();
    let tolerated = if backend.io_mode().is_device { 0 } else { WINDOW };
    if expected.saturating_sub(size) > tolerated { Err(Error::Truncated { size, expected }) } else { Ok(()) }
}

impl Volume {
    /// [`Error::Truncated`] if the target has lost so much of its end that the volume can only be read.
    ///
    /// What is lost reads as zeroes. Up to a [`WINDOW`] of a file is damage like any other, and the first write gives
    /// the file its length again. A file that lacks more may be a copy that is not finished, and a device cannot be
    /// extended, so every write to those gives this error.
    pub fn check_length(&self) -> Result<(), Error> {
        if self.is_cut_short.load(Acquire) { check_length(&*self.backend, self.size()) } else { Ok(()) }
    }

    #[cold]
    pub(super) fn restore_length(&self) -> Result<(), Error> {
        let _extending = self.extending.lock();
        if self.is_cut_short.load(Acquire) {
            self.check_length()?;
            let lost = self.size().saturating_sub(self.backend.size());
            self.backend.resize(self.size()).map_err(|error| Error::io("extend the file", error))?;
            tracing::warn!("the file had lost its last {lost} bytes, and has been extended again");
            self.is_cut_short.store(false, Release);
        }
        Ok(())
    }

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
        let labels = &mut *self.lock_labels_for_write()?;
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
        let labels = self.labels.lock();
        let mut end = 0;
        for zones in &labels.current.bands {
            end += zones;
            if self.grows && end >= least {
                return end;
            }
        }
        self.zones()
    }

    /// Cuts off zones from `least` on, which no one may use any more.
    pub fn shrink_to(&self, least: u32) -> Result<(), Error> {
        self.check_process()?;
        let zones = self.zones_after_shrinking(least);
        let labels = &mut *self.lock_labels_for_write()?;
        if zones >= self.zones() {
            return Ok(());
        }
        self.geometry.truncate(zones);
        self.change_remap(|remap| {
            remap.forget(|at| at.zone() >= zones, |from, to| self.geometry.holds(from, to))
        });
        let size = self.geometry.size();
        let mut end = 0;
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
