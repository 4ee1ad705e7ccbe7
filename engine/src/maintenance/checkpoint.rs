//! Checkpoints (§5.2.6), and the reclaiming of the log behind them.
//!
//! A checkpoint writes the pages that were dirty when it began, then the changed parts of the index, then the label.
//! The same label moves the log's start up to the oldest thing that still needs it: this checkpoint, a transaction or
//! snapshot, the archive, or a chain of format 1. A page's chain needs nothing, since parity takes over from it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::archive::Archiver;
use super::cleaner::Cleaner;
use super::label::Label;
use super::log_space::LogSpace;
use super::pacer::Pacer;
use super::victim::Goal;
use crate::ids::Lsn;
use crate::layout::SEGMENT;
use crate::lock::{Mutex, MutexGuard, rank};
use crate::log::{Claim, Log, LogCut};
use crate::options::Options;
use crate::page::TableSlot;
use crate::pool::Which;
use crate::recovery::Index;
use crate::signal::Signal;
use crate::txn::Txns;
use crate::{Error, Result};

const LONGEST_BETWEEN: Duration = Duration::from_secs(60);
/// Each open adds an epoch to the label, and only reclaim removes them.
const MAX_EPOCHS: usize = 512;

/// How much of the log a checkpoint lets go of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reclaim {
    /// It keeps a sixteenth of the log's target, so that recent pages can still be repaired from their chains.
    Usual,
    All,
    /// All, and the log gives its zones back instead of using them again.
    AllAndShrink,
}

pub(crate) struct Checkpointer {
    options: Arc<Options>,
    log: Arc<Log>,
    index: Arc<Index>,
    txns: Arc<Txns>,
    label: Arc<Label>,
    log_space: Arc<LogSpace>,
    archiver: Arc<Archiver>,
    cleaner: Arc<Cleaner>,
    /// When the last one ended.
    running: Mutex<rank::Checkpoint, Instant>,
    is_running: AtomicBool,
    /// The part of its pages that the one under way has written, in percent.
    progress: AtomicU8,
    /// Wakes the thread that runs the long jobs.
    pub due: Signal,
}

/// While this is held no checkpoint runs, so the index's pages on the device stay as they are.
pub(crate) struct HeldCheckpoint<'a> {
    of: &'a Checkpointer,
    last: MutexGuard<'a, rank::Checkpoint, Instant>,
}

impl Checkpointer {
    pub(super) fn new(
        options: Arc<Options>,
        txns: Arc<Txns>,
        label: Arc<Label>,
        log_space: Arc<LogSpace>,
        archiver: Arc<Archiver>,
        cleaner: Arc<Cleaner>,
    ) -> Checkpointer {
        Checkpointer {
            options,
            log: txns.log.clone(),
            index: txns.trees.pool.index.clone(),
            txns,
            label,
            log_space,
            archiver,
            cleaner,
            running: Instant::now().into(),
            is_running: false.into(),
            progress: 0.into(),
            due: Signal::default(),
        }
    }

    pub(crate) fn hold(&self) -> HeldCheckpoint<'_> {
        HeldCheckpoint { of: self, last: self.running.lock() }
    }

    /// A checkpoint now. A store of format 1 has nothing to write before its upgrade.
    pub(crate) fn run(&self, reclaim: Reclaim) -> Result<()> {
        self.hold().run(reclaim)
    }

    /// False if none was due.
    pub(crate) fn run_if_due(&self) -> Result<bool> {
        let mut held = self.hold();
        let is_time =
            self.options.seed.is_none() && held.last.elapsed() > LONGEST_BETWEEN && self.has_unsaved();
        let reclaim = if self.log.epoch_count() > MAX_EPOCHS && self.reclaimable_segments(Reclaim::All) > 0 {
            Reclaim::All
        } else if self.is_due() || is_time || self.index.awaits_checkpoint() {
            Reclaim::Usual
        } else {
            return Ok(false);
        };
        held.run(reclaim).map(|()| true)
    }

    pub(super) fn is_running(&self) -> bool {
        self.is_running.load(Relaxed)
    }

    /// Whether restart would have too much to read, or the log is filling and a good part of it could go.
    pub(super) fn is_due(&self) -> bool {
        let zones = self.log_space.size().target;
        let (target, end) = (u64::from(zones) * SEGMENT, self.log.end());
        let is_filling =
            end.since(self.log.start()) + self.log_space.reserve() > target - (target / 32).max(SEGMENT / 2);
        end.since(self.index.checkpoint()) > target - (target / 8).max(SEGMENT)
            || (is_filling && self.reclaimable_segments(Reclaim::Usual) >= u64::from(zones / 4).max(1))
    }

    pub(super) fn has_unsaved(&self) -> bool {
        self.log.end() > self.index.checkpoint()
            || self.index.is_dirty()
            || self.txns.lost.is_unsaved()
            || self.label.is_unsaved()
            || self.archiver.status().is_some_and(|archived| archived.up_to < self.log.end())
    }

    /// Up to where a checkpoint that begins now could reclaim the log.
    fn reclaim_point(&self, reclaim: Reclaim) -> Lsn {
        let kept = if reclaim == Reclaim::Usual {
            u64::from(self.log_space.size().target) * SEGMENT / 16
        } else {
            0
        };
        let stuck_archive = self.archiver.status().filter(|archived| archived.error.is_some());
        let point = self.txns.horizon().seen.min(Lsn(self.log.end().0.saturating_sub(kept)));
        Lsn::of_segment(stuck_archive.map_or(point, |archived| archived.up_to.min(point)).segment())
    }

    pub(super) fn reclaimable_segments(&self, reclaim: Reclaim) -> u64 {
        self.reclaim_point(reclaim).segment().saturating_sub(self.log.start().segment())
    }

    /// From 0, while enough log is left to write or grow into, to 1, where writers stop. Enough is an eighth of the target
    /// before a checkpoint, and a quarter of that once it has written its pages.
    pub(super) fn log_pressure(&self) -> f64 {
        let size = self.log_space.size();
        let growth = u64::from(size.soft_limit.saturating_sub(self.log.zone_count())) * SEGMENT;
        let room = (self.log.slack().max(0) as u64 + growth) as f64;
        let work_left = 1.0 - 0.75 * f64::from(self.progress.load(Relaxed)) / 100.0;
        (1.0 - room / (work_left * (u64::from(size.target) * SEGMENT / 8) as f64)).max(0.0)
    }

    /// Writes the pages that are dirty now, without a checkpoint.
    pub(super) fn write_dirty(&self) -> Result<()> {
        self.write_dirty_noting(|_| {})
    }

    /// Tells `progress` how many percent it has written.
    fn write_dirty_noting(&self, progress: impl Fn(u8)) -> Result<()> {
        let pool = &self.txns.trees.pool;
        let pages = pool.dirty_pages()?;
        let mut pacer = Pacer::new(&self.txns);
        let mut rest = &pages[..];
        while !rest.is_empty() {
            let may_pause = self.options.background && self.log_pressure() < 0.5;
            let len = if may_pause { pacer.next_batch() } else { usize::MAX };
            // A second thread would take a writer's core, and keep its commits from the device.
            let is_gentle = pacer.may_have_writers() && self.log_pressure() == 0.0;
            let most = if is_gentle { pool.write_batch_len() } else { pool.shared_write_len() };
            let batch = rest.split_off(..len.min(most).min(rest.len())).expect("within the rest");
            self.cleaner.write_at_once(batch, Which::Changed)?;
            progress((100 - 100 * rest.len() / pages.len()) as u8);
            if !rest.is_empty() {
                // The stripes that it has emptied can take its next batches. That can wait for the log to be
                // reclaimed, and this checkpoint cannot.
                match self.cleaner.clean(Goal::Worthwhile, Claim::Ordinary) {
                    Ok(_) | Err(Error::LogFull | Error::Full) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    /// Reclaims or grows the log until an ordinary record fits, at no transaction's cost. [`Error::LogFull`] if
    /// neither can be done.
    pub(crate) fn find_log_room(&self) -> Result<()> {
        self.find_log_room_for(|| self.log_space.has_room())
    }

    /// Like [`find_log_room`](Self::find_log_room), for the records of a batch of images or of one stripe's moves.
    pub(crate) fn find_log_room_for_images(&self) -> Result<()> {
        let wanted = self.log_space.reserve().max(self.cleaner.log_wanted()) as i64;
        self.find_log_room_for(|| self.log.slack() > wanted)
    }

    /// The same for the records of `count` images.
    pub(crate) fn find_log_room_for_records(&self, count: u64) -> Result<()> {
        self.find_log_room_for(|| self.log.slack() > (count * super::log_space::IMAGE_RECORD) as i64)
    }

    fn find_log_room_for(&self, has_room: impl Fn() -> bool) -> Result<()> {
        if has_room() {
            return Ok(());
        }
        let mut held = self.hold();
        let mut cleanings_left = self.index.usage().stripes() + u64::from(self.index.usage().old_zones);
        while !has_room() {
            let archived = self.archiver.run(1);
            let start = self.log.start();
            if self.reclaimable_segments(Reclaim::All) > 0 {
                match held.run(Reclaim::All) {
                    Ok(()) if self.log.start() > start => continue,
                    Ok(()) | Err(Error::LogFull | Error::Full) => {}
                    Err(error) => return Err(error),
                }
            }
            let limit = self.log_space.size().limit;
            if self.log_space.grow(limit, || !has_room())? {
                continue;
            }
            // The free space may all lie in stripes, between live images.
            if self.log.zone_count() >= limit || cleanings_left == 0 || !self.log_space.gains_by_cleaning() {
                return archived.and(Err(Error::LogFull));
            }
            match self.cleaner.clean(Goal::Room, Claim::Maintenance) {
                Ok(true) => cleanings_left -= 1,
                Ok(false) | Err(Error::LogFull | Error::Full) => return archived.and(Err(Error::LogFull)),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl HeldCheckpoint<'_> {
    pub(super) fn run(&mut self, reclaim: Reclaim) -> Result<()> {
        let of = self.of;
        of.log.writable()?;
        if !of.log.takes_records() {
            return Ok(());
        }
        of.is_running.store(true, Relaxed);
        let result = self.write_all(reclaim);
        of.is_running.store(false, Relaxed);
        of.progress.store(0, Relaxed);
        *self.last = Instant::now();
        result
    }

    fn write_all(&self, reclaim: Reclaim) -> Result<()> {
        let of = self.of;
        let reclaim_point = of.reclaim_point(reclaim);
        while of.cleaner.clean(Goal::OldZone(reclaim_point), Claim::Maintenance)? {}
        // With nothing else going on, the records of these writes then lie before the checkpoint, and can go too.
        if reclaim == Reclaim::AllAndShrink {
            of.write_dirty()?;
        }
        let cut = of.log.cut();
        of.write_dirty_noting(|percent| of.progress.store(percent, Relaxed))?;
        self.save_index(Some((cut, reclaim)))
    }

    /// Writes the index and the label. With `checkpoint`, log analysis starts at that cut from then on.
    pub(super) fn save_index(&self, checkpoint: Option<(LogCut, Reclaim)>) -> Result<()> {
        let of = self.of;
        let stripes = &of.txns.trees.pool.stripes;
        let mut released = Vec::new();
        let vacated = of.index.save(&|| stripes.take_zone(), |index_root| {
            // Read before the flush, so that every transaction below it has its end in the durable log.
            let reclaim_point = checkpoint.as_ref().map(|(_, reclaim)| of.reclaim_point(*reclaim));
            let old_chains = oldest_chain_of_format_1(&of.index);
            let census = of.index.census();
            of.log.flush()?;
            // Health tells of an archive that fails. The checkpoint is of use without it.
            let _ = of.archiver.run(1);
            let archived = of.archiver.status().map(|archived| (archived.dir, archived.up_to));
            let archive_errno = of.archiver.status().and_then(|archived| archived.errno());
            let size = of.log_space.size();
            let mut label = of.label.hold();
            label.update(|root| {
                root.index = index_root;
                root.census = Some(census);
                root.lost = of.txns.lost.take_for_saving();
                if let Some(((cut, reclaim), point)) = checkpoint.zip(reclaim_point) {
                    root.starts.push(root.log.checkpoint);
                    root.starts.dedup_by_key(|start| start.segment());
                    root.log.checkpoint = cut.lsn;
                    root.log.summary = cut.summary;
                    let others = old_chains.into_iter().chain(archived.as_ref().map(|(_, up_to)| *up_to));
                    let keep = if reclaim == Reclaim::AllAndShrink {
                        0
                    } else {
                        if of.options.background { size.soft_limit } else { size.target }
                    };
                    // A spare may have brought the two copies of a block together. A full file system has no other zone.
                    let sound = |zone| stripes.is_exhausted() || of.index.volume.is_spread(&[zone], 1);
                    released =
                        root.log.segments.reclaim(others.fold(point.min(cut.lsn), Lsn::min), keep, sound);
                    let start = root.log.segments.start();
                    root.starts.retain(|record| *record >= start);
                }
                root.media.archive = archived;
                root.media.archive_errno = archive_errno;
            })?;
            Ok(label.log.checkpoint)
        })?;
        stripes.zones.give_back(&released);
        // Zone 0 has the log's tail slots for good.
        stripes.zones.give_back(&Vec::from_iter(vacated.iter().copied().filter(|zone| *zone > 0)));
        if !vacated.is_empty() {
            of.txns.trees.numbers.restart_search();
        }
        of.log_space.update_reserves();
        Ok(())
    }
}

fn oldest_chain_of_format_1(index: &Index) -> Option<Lsn> {
    if index.usage().old_zones_with_chains == 0 {
        return None;
    }
    let needed = |slot: TableSlot| match slot {
        TableSlot::OldZone { oldest_needed_lsn, .. } => oldest_needed_lsn,
        TableSlot::Free | TableSlot::Stripe(_) => None,
    };
    index.with_table(|rows| rows.values().filter_map(|row| needed(row.slot)).min())
}
