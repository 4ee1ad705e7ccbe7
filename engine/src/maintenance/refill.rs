//! Filling a pair's new device while the store is in use. It is a scrub that reports nothing: the log and the index
//! first, then each stripe. Nothing is logged, so any step can be done twice, and a crash resumes where the last label
//! stood.
//!
//! Invariant: the label marks the device as new until all of it has been filled and flushed.

use std::sync::Arc;

use super::checkpoint::{Checkpointer, Reclaim};
use super::cleaner::Cleaner;
use super::label::Label;
use super::log_space::LogSpace;
use super::victim::Goal;
use crate::ids::Lsn;
use crate::lock::{Mutex, rank};
use crate::log::Claim;
use crate::options::Options;
use crate::recovery::{Index, NewDevice};
use crate::stripe::StripeId;
use crate::{Result, Task};

/// Stripes between two writes of the label.
const SAVE_EVERY: u32 = 1024;

pub(crate) struct Refill {
    pub(super) options: Arc<Options>,
    pub(super) index: Arc<Index>,
    pub(super) label: Arc<Label>,
    pub(super) log_space: Arc<LogSpace>,
    pub(super) cleaner: Arc<Cleaner>,
    pub(super) checkpointer: Arc<Checkpointer>,
    /// Whether the log and the index have been copied since the open.
    pub(super) has_metadata: Mutex<rank::Scrub, bool>,
}

impl Refill {
    /// How far `device` has been filled, from 0 to 1.
    pub(crate) fn progress(&self, device: NewDevice) -> f64 {
        let (done, all) = self.counts(device);
        done as f64 / (all + 1) as f64
    }

    /// The stripes that have been copied, and all that there are.
    fn counts(&self, device: NewDevice) -> (u64, u64) {
        self.index.with_table(|rows| (rows.range(..device.next).count() as u64, rows.len() as u64))
    }

    /// Copies one stripe. False if there is nothing left to do.
    pub(super) fn step(&self) -> Result<bool> {
        let repairs = &self.index.repairs;
        if repairs.new_device().is_none() {
            return Ok(false);
        }
        let mut has_metadata = self.has_metadata.lock();
        let Some(device) = repairs.new_device() else { return Ok(false) };
        if !*has_metadata {
            self.copy_metadata()?;
            *has_metadata = true;
            return Ok(true);
        }
        // A zone of format 1 gets its second copy only by moving.
        self.checkpointer.find_log_room_for_images()?;
        if self.cleaner.clean(Goal::OldZone(Lsn::MAX), Claim::Maintenance)? {
            return Ok(true);
        }
        let Some(stripe) = self.index.next_stripe(device.next) else {
            self.label.update(|root| root.media.new_device = None)?;
            repairs.set_new_device(None);
            return Ok(true);
        };
        self.cleaner.hold().scrub(stripe.id)?;
        let device = NewDevice { next: StripeId(stripe.id.0 + 1), ..device };
        repairs.set_new_device(Some(device));
        self.label.note(|root| root.media.new_device = Some(device));
        if device.next.0.is_multiple_of(SAVE_EVERY) {
            self.label.update(|_| {})?;
        }
        let (done, all) = self.counts(device);
        self.options.report(Task::Rebuild, done, all);
        Ok(true)
    }

    fn copy_metadata(&self) -> Result<()> {
        self.index.log.flush()?;
        self.log_space.written_segments().try_for_each(|segment| self.log_space.scrub_segment(segment))?;
        let mut held = self.checkpointer.hold();
        self.index.directories().into_iter().try_for_each(|(directory, _)| self.index.mend(directory))?;
        held.run(Reclaim::Usual)
    }
}
