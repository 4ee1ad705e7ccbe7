//! Raising a store of format 1 to format 2, in place. It happens at the first write, and never for a reader.
//!
//! 1. The old index is read whole, and written in the new form to free zones, of which the staging zone is one. Each
//!    zone of old pages becomes a row of the stripe table.
//! 2. One label makes that the store. Before it, nothing that format 1 needs has changed.
//! 3. The old index's zones are free, and the start of the new index moves to zone 0.
//!
//! Pages stay where they are, and redo stays lazy. The cleaner empties the old zones one by one: for writers who lack
//! room, for checkpoints that need their log, and otherwise in the background.

use std::sync::Arc;

use super::checkpoint::{Checkpointer, HeldCheckpoint};
use super::label::Label;
use super::log_space::LogSpace;
use crate::Result;
use crate::recovery::{Index, NewDevice};
use crate::space::Zones;
use crate::stripe::StripeId;

pub(crate) struct Upgrade {
    pub(super) index: Arc<Index>,
    pub(super) zones: Arc<Zones>,
    pub(super) label: Arc<Label>,
    pub(super) log_space: Arc<LogSpace>,
    pub(super) checkpointer: Arc<Checkpointer>,
}

impl Upgrade {
    /// Does nothing to a store of format 2.
    pub(crate) fn run(&self) -> Result<()> {
        self.index.log.writable()?;
        if self.index.log.takes_records() && self.index.starts_in_zone_0() {
            return Ok(());
        }
        let held = self.checkpointer.hold();
        self.raise_version(&held)?;
        if !self.index.starts_in_zone_0() {
            self.index.relocate(0, 0)?;
            held.save_index(None)?;
        }
        Ok(())
    }

    fn raise_version(&self, held: &HeldCheckpoint<'_>) -> Result<()> {
        let Some(format1) = self.index.format1() else { return Ok(()) };
        let repairs = &self.index.repairs;
        format1.restore_torn_pages(repairs)?;
        self.index.recount()?;
        // Format 1 kept a log that is larger than we need, and in a full store that is the only room there is.
        self.log_space.shorten(0)?;
        let old_index: Vec<u32> = format1.index_zones().filter(|zone| *zone > 0).collect();
        self.zones.reset(self.index.zones_in_use().into_iter().chain(old_index.iter().copied()));
        self.label.note(|root| {
            root.scrub_position = StripeId(0);
            root.media.new_device =
                root.media.new_device.map(|device| NewDevice { next: StripeId(0), ..device });
        });
        repairs.set_new_device(self.label.hold().media.new_device);
        held.save_index(None)?;
        self.zones.give_back(&old_index);
        self.index.log.release_records();
        tracing::info!("the store has been upgraded to format 2");
        Ok(())
    }
}
