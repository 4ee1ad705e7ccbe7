//! Checkpoints (§5.2.6), and log reclaim, which is a checkpoint that also takes backups.
//!
//! The log's start moves only as far as the index that goes into the same label allows, so no chain is ever
//! broken, whatever happened to the backups.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::pacer::Pacer;
use super::root::Root;
use super::{Store, Work};
use crate::Result;
use crate::event::Structure;
use crate::ids::{Lsn, PageId};
use crate::layout::SEGMENT;
use crate::pool::Backups;
use crate::recovery::Mended;

/// The most log that restart should have to analyse. Within this it is half the cache, since a checkpoint may have
/// all of that to write.
const SINCE_CHECKPOINT: (u64, u64) = (128 << 20, 1 << 30);
const LONGEST_BETWEEN: Duration = Duration::from_secs(60);
/// Each open adds an epoch to the label, and only reclaim removes them.
const MOST_EPOCHS: usize = 512;

impl Store {
    /// Makes `root` the label. After a failure either label may be the current one, so writes stop.
    pub(super) fn publish(&self, label: &mut Root, mut root: Root) -> Result<()> {
        root.log.catch_up(&self.log);
        let damaged = self.volume.damaged_labels();
        self.log.guard(self.volume.set_root(&root.encode())).inspect_err(|error| self.log.halt(error))?;
        self.log.install(root.log.segments.clone());
        *label = root;
        self.size_log();
        let still_damaged = self.volume.damaged_labels();
        damaged
            .into_iter()
            .filter(|offset| !still_damaged.contains(offset))
            .for_each(|offset| self.index.repairs.report_label(offset));
        Ok(())
    }

    /// The oldest place in the log that is known to start a record.
    pub(crate) fn first_record(&self) -> Lsn {
        let root = self.root.lock();
        root.starts.first().copied().unwrap_or(root.log.checkpoint)
    }

    pub(super) fn write_dirty(&self) -> Result<()> {
        self.pool.settle(self.pool.dirty_pages())
    }

    pub(super) fn back_up(&self, pages: Vec<PageId>, backups: Backups) -> Result<()> {
        self.pool.back_up(pages, backups, &mut Pacer::new(self))
    }

    pub(super) fn has_unsaved(&self) -> bool {
        self.log.end() > self.index.checkpoint()
            || self.index.is_dirty()
            || self.txns.lost.is_unsaved()
            || self.archived().is_some_and(|archived| archived.up_to < self.log.end())
            || self.blank() != self.root.lock().media.blank
    }

    /// With `cut`, every page whose chain reaches below it gets a new backup.
    pub(super) fn checkpoint(&self, work: &mut Work, cut: Option<Lsn>) -> Result<()> {
        self.log.writable()?;
        self.reclaiming.store(cut.is_some(), Ordering::Relaxed);
        let result = self.run_checkpoint(work, cut);
        self.reclaiming.store(false, Ordering::Relaxed);
        work.last_checkpoint = Instant::now();
        result
    }

    fn run_checkpoint(&self, work: &Work, cut: Option<Lsn>) -> Result<()> {
        let ((begin, ledger), zones) = (self.log.cut(), self.index.usage().1);
        let backups = cut.map_or(Backups::DUE, Backups::Below);
        self.back_up(self.pool.dirty_pages(), backups)?;
        if let Some(cut) = cut {
            self.back_up(self.index.pages_below(cut)?, backups)?;
        }
        // Read before the flush, so that every transaction below it has its end in the durable log.
        let horizon = self.txns.horizon().seen;
        self.index.save(begin, |top, floor| {
            self.log.flush()?;
            // Health tells of an archive that fails. The checkpoint is of use without it.
            let _ = self.archive(1);
            let mut label = self.root.lock();
            if cut.is_some() {
                self.end_lap(zones);
            }
            let (scrub_zone, scrubbed_at) = work.scrubber.position();
            let lost = self.txns.lost.take_for_saving();
            let mut root = Root { index: top.to_vec(), lost, scrub_zone, scrubbed_at, ..label.clone() };
            root.starts.push(root.log.checkpoint);
            root.starts.dedup_by_key(|start| start.segment());
            (root.log.checkpoint, root.log.ledger) = (begin, ledger);
            root.media.blank = self.blank();
            root.media.archive = self.archived().map(|archived| (archived.dir, archived.up_to));
            let archived = root.media.archive.as_ref().map(|(_, up_to)| *up_to);
            let needed = floor.into_iter().chain(archived).fold(begin.min(horizon), Lsn::min);
            let released = root.log.segments.reclaim(needed, self.log_target(), self.space.ceiling());
            root.starts.retain(|start| *start >= root.log.segments.start());
            self.publish(&mut label, root)?;
            self.space.give_back(&released);
            Ok(())
        })
    }

    /// How far the log could be reclaimed while `keep` bytes of it stay, if that frees `least` segments.
    pub(super) fn reclaimable(&self, keep: u64, least: u32) -> Option<Lsn> {
        let stuck = self
            .archived
            .lock()
            .as_ref()
            .filter(|archived| archived.error.is_some())
            .map(|archived| archived.up_to);
        let cut = self.txns.horizon().seen.min(Lsn(self.log.end().0.saturating_sub(keep)));
        let cut = stuck.map_or(cut, |stuck| stuck.min(cut)).segment();
        (cut >= self.log.start().segment() + u64::from(least.max(1))).then(|| Lsn::of_segment(cut))
    }

    /// `Some` if a checkpoint is due, with the cut if it should reclaim.
    pub(super) fn checkpoint_due(&self) -> Option<Option<Lsn>> {
        let (zones, end) = (self.log_target(), self.log.end());
        let target = u64::from(zones) * SEGMENT;
        let full = end.since(self.log.start()) + self.log_reserve() > target / 4 * 3;
        let cut = match self.log.epoch_count() > MOST_EPOCHS {
            true => self.reclaimable(0, 1),
            false => full.then(|| self.reclaimable(target / 8, zones / 4)).flatten(),
        };
        let interval = (self.options.cache_size / 2).clamp(SINCE_CHECKPOINT.0, SINCE_CHECKPOINT.1);
        (cut.is_some() || end.since(self.index.checkpoint()) > target.min(interval)).then_some(cut)
    }

    pub(super) fn checkpoint_if_due(&self, work: &mut Work) -> Result<bool> {
        let timed = self.options.seed.is_none()
            && work.last_checkpoint.elapsed() > LONGEST_BETWEEN
            && self.has_unsaved();
        let Some(cut) = self.checkpoint_due().or((timed || self.index.awaits_checkpoint()).then_some(None))
        else {
            return Ok(false);
        };
        self.checkpoint(work, cut).map(|()| true)
    }

    /// A checkpoint now. With `reclaim`, of as much log as can go.
    pub(crate) fn checkpoint_now(&self, reclaim: bool) -> Result<()> {
        let work = &mut *self.work.lock();
        self.checkpoint(work, reclaim.then(|| self.reclaimable(0, 1)).flatten())
    }

    /// Rewrites the copies of log blocks that readers found bad.
    pub(crate) fn mend_log(&self) -> Result<()> {
        if self.log.has_suspects() { self.mend_log_blocks(&self.log.take_suspects()) } else { Ok(()) }
    }

    pub(super) fn mend_log_blocks(&self, blocks: &[u64]) -> Result<()> {
        let _segments_stay = self.root.lock();
        self.log.mend(blocks, |bad| {
            if bad.mendable {
                self.index.repairs.report(Mended::mirrored(Structure::Log, bad.at, bad.cause));
            }
        })
    }
}
