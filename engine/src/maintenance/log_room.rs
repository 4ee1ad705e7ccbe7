//! How large the log is, and what happens when a writer reaches its end.
//!
//! In order: the log grows to twice its target; writers are slowed while reclaim catches up; it grows to its
//! limit for whoever holds its start; that transaction is rolled back, or that snapshot expires.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mendb_blockdev::ZONE_BYTES;

use super::{Store, Work};
use crate::ids::Lsn;
use crate::layout::SEGMENT;
use crate::log::Segments;
use crate::txn::Room;
use crate::{Error, Result};

/// In zones, as are the sizes below.
pub(crate) const MIN_LOG: u32 = 4;

/// Writers look at the log once in this many bytes.
const LOOK_EVERY: u64 = 64 << 10;
/// Unflushed log that wakes the background writer, and that a writer flushes itself.
const WRITE_BEHIND: u64 = 2 << 20;
const MOST_UNFLUSHED: u64 = 8 << 20;

/// How things stood at the last reclaim, or at the open.
#[derive(Clone, Copy, Default)]
pub(super) struct Lap {
    /// Those that held pages when it began.
    pub zones: u32,
    /// The pool's counts of backups.
    pub backups: [u64; 2],
    /// Whether more than a fifth of that lap's backups replaced others.
    pub repeated: bool,
}

impl Store {
    pub(super) fn end_lap(&self, zones: u32) {
        let backups = self.pool.backups_taken();
        let lap = &mut *self.last_lap.lock();
        let [first, again] = [0, 1].map(|i| backups[i] - lap.backups[i]);
        *lap = Lap { zones, backups, repeated: 4 * again > first };
    }

    /// Each lap of the log costs a backup of every page touched, so the target scales with the store.
    pub(crate) fn log_target(&self) -> u32 {
        let scaled = || match self.volume.grows() {
            true if self.compacting.under_way.load(Relaxed) => 16,
            true => {
                // While the data grows fast and all over, each lap would back up the same cached pages again. The zones
                // that the log gives back afterwards will soon hold pages.
                let (zones, lap) = (self.index.usage().1, *self.last_lap.lock());
                let most = if lap.repeated {
                    (self.options.cache_size / ZONE_BYTES / 4 * 3).min(1024) as u32
                } else {
                    0
                };
                (zones / 2 + (2 * zones.saturating_sub(lap.zones)).min(most)).max(16)
            }
            false => (self.volume.zones() / 8).max(5),
        };
        self.log_size.unwrap_or_else(scaled).min(Segments::MAX / 4)
    }

    pub(crate) fn log_limit(&self) -> u32 {
        let limit = match (self.log_size, self.volume.grows()) {
            (Some(_), _) => 4 * self.log_target(),
            (None, true) => (4 * self.log_target()).max(1024),
            (None, false) => self.volume.zones() / 5 * 3,
        };
        limit.min(Segments::MAX)
    }

    /// What the records of one reclaim pass may take.
    pub(super) fn log_reserve(&self) -> u64 {
        ((128 << 10) + 100 * self.index.usage().0).min(u64::from(self.log.zone_count()) * SEGMENT / 2)
    }

    pub(crate) fn size_log(&self) {
        self.log.set_reserve(self.log_reserve());
        self.space.set_log_debt(if self.volume.grows() {
            0
        } else {
            self.log_target().saturating_sub(self.log.zone_count())
        });
    }

    /// As far as the log grows just because reclaim is behind.
    fn log_soft_limit(&self) -> u32 {
        (self.log_target() * if self.options.background { 2 } else { 1 }).min(self.log_limit())
    }

    /// Whether the largest system transaction fits.
    fn has_log_room(&self) -> bool {
        self.log.slack() > 2 * self.pool.page_size as i64 + (16 << 10)
    }

    /// Adds segments while the log has fewer than `most` and `wanted` holds. False if it could not.
    pub(super) fn grow_log(&self, most: u32, wanted: impl Fn() -> bool) -> Result<bool> {
        let mut label = self.root.lock();
        if !wanted() {
            return Ok(true);
        }
        let count = self.log.zone_count();
        let mut zones = Vec::new();
        while zones.len() < (count / 4).clamp(2, 64).min(most.saturating_sub(count)) as usize {
            match self.space.take_zone(&|_| true) {
                Ok(zone) => zones.push(zone),
                Err(Error::Full) => break,
                Err(error) => return Err(error).inspect_err(|_| self.space.give_back(&zones)),
            }
        }
        if zones.is_empty() {
            return Ok(false);
        }
        let first = label.log.segments.limit().segment();
        self.log.note_unwritten(first..first + zones.len() as u64);
        let mut root = label.clone();
        root.log.segments.extend(&zones);
        self.publish(&mut label, root).map(|()| true)
    }

    fn log_is_short(&self) -> bool {
        self.log.slack() < (u64::from(self.log.zone_count()) * SEGMENT / 8).max(SEGMENT) as i64
    }

    /// Grows the log, and prepares its next segment, before writers get there.
    pub(super) fn grow_log_ahead(&self) -> Result<()> {
        if self.log_is_short() && self.log.zone_count() < self.log_soft_limit() {
            self.grow_log(self.log_soft_limit(), || self.log_is_short())?;
        }
        // A bulk load would only write twice.
        let commits = self.txns.small_commits();
        if self.small_commits_seen.swap(commits, Relaxed) != commits
            && let Some(_segments_stay) = self.root.try_lock()
        {
            self.log.prewrite_next();
        }
        Ok(())
    }

    /// Reclaims or grows the log, at no one's cost. [`Error::LogFull`] if neither can be done.
    pub(super) fn find_log_room(&self, work: &mut Work) -> Result<()> {
        let mut cooled = false;
        while !self.has_log_room() {
            let archived = self.archive(1);
            let start = self.log.start();
            if let Some(cut) = self.reclaimable(0, 1) {
                match self.checkpoint(work, Some(cut)) {
                    Ok(()) if self.log.start() > start => continue,
                    Ok(()) | Err(Error::LogFull) => cooled = true,
                    Err(error) => return Err(error),
                }
            }
            if self.grow_log(self.log_limit(), || !self.has_log_room())? {
                continue;
            }
            if cooled || self.log.zone_count() >= self.log_limit() {
                return archived.and(Err(Error::LogFull));
            }
            // Zones that have just been emptied can be had after a checkpoint.
            self.checkpoint(work, None)?;
            cooled = true;
        }
        Ok(())
    }

    /// From 0, while half the target is left to write or grow into, to 1, where writers stop.
    pub(super) fn log_pressure(&self) -> f64 {
        let growth = u64::from(self.log_soft_limit().saturating_sub(self.log.zone_count())) * SEGMENT;
        let room = (self.log.slack().max(0) as u64 + growth) as f64;
        (1.0 - room / (u64::from(self.log_target()) * SEGMENT / 2) as f64).max(0.0)
    }

    #[cold]
    fn look_at_log(&self, end: Lsn) -> Result<()> {
        self.next_look.store(end.0 + LOOK_EVERY, Relaxed);
        self.log.set_reserve(self.log_reserve());
        let unflushed = end.since(self.log.durable());
        if unflushed > MOST_UNFLUSHED {
            self.log.flush()?;
        }
        let sent = unflushed < LOOK_EVERY / 4 || self.log.write_ahead(!self.options.background)?;
        if !self.options.background {
            return Ok(());
        }
        if !sent || unflushed > WRITE_BEHIND || self.log_is_short() {
            self.pool.work.raise();
        }
        if self.reclaiming.load(Relaxed) {
            // The less room is left, the longer the pause, so that reclaim ends before the log does.
            let pressure = self.log_pressure().min(0.95);
            std::thread::sleep(Duration::from_micros(500).mul_f64(pressure / (1.0 - pressure)));
        } else if self.checkpoint_due().is_some() {
            self.due.raise();
        }
        Ok(())
    }
}

impl Room for Store {
    #[inline]
    fn pace(&self) -> Result<()> {
        let end = self.log.end();
        if end.0 < self.next_look.load(Relaxed) { Ok(()) } else { self.look_at_log(end) }
    }

    fn make_log_room(&self) -> Result<()> {
        self.log.writable()?;
        if self.grow_log(self.log_soft_limit(), || !self.has_log_room())? {
            return Ok(());
        }
        let work = &mut *self.work.lock();
        loop {
            match self.find_log_room(work) {
                Err(Error::LogFull)
                    if self.txns.evict_oldest(Lsn::of_segment(self.log.start().segment() + 1))? => {}
                result => return result,
            }
        }
    }

    fn make_page_room(&self) -> Result<bool> {
        self.log.writable()?;
        let before = self.space.free_pages();
        let work = &mut *self.work.lock();
        self.txns.losers().into_iter().try_for_each(|loser| self.txns.dismiss(loser))?;
        // Only as much as it takes, since the writer who asks holds the log meanwhile.
        while self.space.free_pages() <= before && self.clean_up(work, 16)? {}
        if self.space.free_pages() <= before
            && self.log.zone_count() > self.log_target()
            && let Some(cut) = self.reclaimable(0, 1)
        {
            self.checkpoint(work, Some(cut))?;
        }
        Ok(self.space.free_pages() > before)
    }
}
