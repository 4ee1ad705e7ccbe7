//! When writers wait, and when they are refused.
//!
//! | A writer finds                                | It does, in this order, until that has passed                    |
//! |-----------------------------------------------|------------------------------------------------------------------|
//! | no room in the stripes for the dirty pages    | clean up, in a full store; clean where that is worthwhile; form stripes; write dirty pages; clean any stripe; shrink the log |
//! | live images at 90% of what stripes can hold   | write dirty pages; clean up; and then it gets `Full`, unless it deletes |
//! | the cleaner far behind                        | clean a stripe or two                                            |
//! | clean-up far behind                           | a step of clean-up                                               |
//! | a checkpoint that is slower than the log      | pause, the longer the less log is left                           |
//! | the log full                                  | grow it a little; checkpoint; grow it to its limit; wait for a young holder; end the oldest holder |
//! | at its start, the log a third of its limit    | wait for young holders, so that running transactions can end     |
//!
//! Writers do the work that they wait for, so they never outrun it, and nothing depends on a background thread.
//!
//! Invariant: a write is admitted only below its allowance, and whoever takes room away revokes the allowances.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::checkpoint::{Checkpointer, Reclaim};
use super::cleaner::Cleaner;
use super::cleanup::Cleanup;
use super::log_space::{IMAGE_RECORD, LogSpace};
use super::room::{pending_growth, room_needed, unwritten_bytes, with_run_ends};
use super::upgrade::Upgrade;
use super::victim::{Goal, head_start};
use crate::ids::Lsn;
use crate::layout::SEGMENT;
use crate::lock::{Mutex, rank};
use crate::log::{Claim, Wait};
use crate::options::Options;
use crate::pool::Pool;
use crate::stripe::capacity_of;
use crate::txn::{AdmissionControl, Txns, WriteKind};
use crate::{Error, Result};

/// The part of what stripes can hold that live images may take, in percent. The rest lets the cleaner make headway.
const MAX_FILL: u64 = 90;
/// The charges that writers may add before one of them looks at the room again.
const MAX_ALLOWANCE: u64 = 256 << 10;
/// Stripes are formed for this much more than is needed, so that the next write need not look again.
const MIN_SPARE_ROOM: u64 = 16 << 10;
/// Stripes that a writer cleans at one look. The rest waits for the next.
const MAX_CATCH_UP: usize = 2;
/// Fewer dirty bytes than this are not worth a write of their own while the cleaner can make room.
const WORTH_WRITING: u64 = 256 << 10;

/// The log that an unlogged leaf takes, in records of an image: its entry, its link, and what is held for its undo.
const RECORDS_FOR_A_LEAF: u64 = 4;

/// Writers look at the log once in this many bytes.
const LOOK_EVERY: u64 = 64 << 10;
/// Less log than this is written sooner by its commit, in one submission, than in pieces by another thread.
pub(super) const SEND_AHEAD: u64 = 512 << 10;
/// Unflushed log that wakes the background writer, and that a writer flushes itself.
const WRITE_BEHIND: u64 = 2 << 20;
const MAX_UNFLUSHED: u64 = 8 << 20;
/// A snapshot or transaction younger than this is waited for, and never ended for holding the log.
const YOUNG: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_micros(500);

pub(crate) struct Admission {
    options: Arc<Options>,
    txns: Arc<Txns>,
    pool: Arc<Pool>,
    log_space: Arc<LogSpace>,
    cleaner: Arc<Cleaner>,
    checkpointer: Arc<Checkpointer>,
    upgrade: Arc<Upgrade>,
    cleanup: Arc<Cleanup>,
    running: Mutex<rank::Admission, ()>,
    /// For each [`WriteKind`], the pool's total of charges up to which a write needs no further look.
    allowances: [AtomicU64; 2],
    /// Where the log must stand before a writer looks at it again.
    next_look: AtomicU64,
}

impl Admission {
    pub(super) fn new(
        options: Arc<Options>,
        txns: Arc<Txns>,
        cleaner: Arc<Cleaner>,
        upgrade: Arc<Upgrade>,
        cleanup: Arc<Cleanup>,
    ) -> Admission {
        Admission {
            options,
            pool: txns.trees.pool.clone(),
            txns,
            log_space: upgrade.log_space.clone(),
            checkpointer: upgrade.checkpointer.clone(),
            cleaner,
            upgrade,
            cleanup,
            running: Mutex::default(),
            allowances: Default::default(),
            next_look: 0.into(),
        }
    }

    /// Has the next write look at the room again, after some of it has been taken away.
    pub(super) fn revoke(&self) {
        self.allowances.iter().for_each(|allowance| allowance.store(0, Relaxed));
    }

    /// Bytes of images that can be added before the store is full or must grow, if a free zone holds `per_zone`.
    fn headroom(&self, per_zone: u64) -> u64 {
        let log_excess = self.txns.log.zone_count().saturating_sub(self.log_space.size().soft_limit);
        let capacity = self.pool.stripes.total_capacity(per_zone) + u64::from(log_excess) * per_zone;
        (capacity / 100 * MAX_FILL).saturating_sub(self.pool.index.usage().live + pending_growth(&self.pool))
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        self.headroom(self.pool.stripes.yield_of_a_zone())
    }

    /// How much more may be dirtied by writes that add data. Free zones count as mirrors, which is the least that they
    /// will hold.
    fn growth_allowed(&self) -> u64 {
        let (index, stripes) = (&self.pool.index, &self.pool.stripes);
        // What the pages of format 1 will take is known only once they have moved.
        let is_open_ended = (index.volume.grows() && !stripes.is_exhausted()) || index.usage().old_zones > 0;
        let per_zone = if index.volume.grows() { 0 } else { capacity_of(1) };
        if is_open_ended { u64::MAX } else { self.headroom(per_zone) }
    }

    #[cold]
    fn wait_for_room(&self, kind: WriteKind) -> Result<()> {
        self.upgrade.run()?;
        let _running = self.running.lock();
        self.cleaner.resume_parked()?;
        let usage = self.pool.index.usage();
        // Enough to clean each stripe several times. It ends the wait where cleaning gains nothing.
        let mut steps_left = 4 * (usage.stripes() + u64::from(usage.old_zones)) + 64;
        self.catch_up_with_cleaning()?;
        loop {
            let charged = self.pool.dirty.charged();
            let spare_room = self.pool.stripes.room().saturating_sub(room_needed(&self.pool));
            if spare_room < head_start(&self.pool) {
                self.checkpointer.due.raise();
            }
            let for_deletes = (spare_room / 8 * 7).min(MAX_ALLOWANCE);
            let for_growth = for_deletes.min(self.growth_allowed());
            self.allowances[WriteKind::Delete as usize].store(charged + for_deletes, Relaxed);
            self.allowances[WriteKind::Put as usize].store(charged + for_growth, Relaxed);
            if for_growth > 0 || (for_deletes > 0 && kind == WriteKind::Delete) {
                return Ok(());
            }
            let step = if for_deletes == 0 { self.find_room() } else { Ok(false) };
            let is_better = match step {
                Ok(false) if kind == WriteKind::Put => self.free_some_space(),
                step => step,
            };
            match is_better {
                Ok(true) if steps_left > 0 => steps_left -= 1,
                Err(Error::LogFull) if steps_left > 0 => {
                    steps_left -= 1;
                    self.make_log_room_by(|| self.checkpointer.find_log_room_for_images())?;
                }
                // A delete may go on without room, since it is the way to get some. The log holds its pages meanwhile.
                Ok(_) | Err(Error::Full | Error::LogFull) if kind == WriteKind::Delete => {
                    self.allowances[WriteKind::Delete as usize].store(charged + WORTH_WRITING, Relaxed);
                    return Ok(());
                }
                Ok(_) => return Err(Error::Full),
                Err(error) => return Err(error),
            }
        }
    }

    /// Write-back forms the stripes that it needs, so without this a file would grow whenever the cleaner lags.
    fn catch_up_with_cleaning(&self) -> Result<()> {
        for _ in 0..MAX_CATCH_UP {
            match self.cleaner.clean(Goal::Overdue, Claim::Ordinary) {
                Ok(true) => {}
                Ok(false) | Err(Error::Full | Error::LogFull) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// One step toward room for the dirty pages. False if nothing gives any.
    fn find_room(&self) -> Result<bool> {
        let (stripes, unwritten) = (&self.pool.stripes, unwritten_bytes(&self.pool));
        let needed = room_needed(&self.pool);
        // The images of deleted rows keep their padding until clean-up changes their pages again.
        if self.growth_allowed() == 0
            && !self.is_much_log_held()
            && self.cleanup.step(super::cleanup::STEP)?
        {
            return Ok(true);
        }
        if self.clean_if_worthwhile()?
            || stripes.provide(with_run_ends(needed) + MIN_SPARE_ROOM)?
            // Less than eight bytes round down to no allowance.
            || stripes.room() > needed + 8
        {
            return Ok(true);
        }
        if unwritten < WORTH_WRITING && self.cleaner.clean(Goal::Room, Claim::Ordinary)? {
            return Ok(true);
        }
        if unwritten > 0 {
            return self.checkpointer.write_dirty().map(|()| true);
        }
        self.shrink_log()
    }

    fn clean_if_worthwhile(&self) -> Result<bool> {
        match self.cleaner.clean(Goal::Worthwhile, Claim::Ordinary) {
            Err(Error::LogFull | Error::Full) => Ok(false),
            cleaned => cleaned,
        }
    }

    /// The zones to which a writer grows the log before it waits for a checkpoint.
    fn log_may_reach(&self) -> u32 {
        let size = self.log_space.size();
        if self.options.background { size.soft_limit } else { size.target }
    }

    fn shrink_log(&self) -> Result<bool> {
        let (log, target) = (&self.txns.log, self.log_space.size().target);
        let before = log.zone_count();
        if before > target {
            self.checkpointer.run(Reclaim::All)?;
            self.log_space.shorten(u64::from(target / 2) * SEGMENT)?;
        }
        Ok(log.zone_count() < before)
    }

    /// One step toward fewer live bytes, or more capacity, in a store that seems full. False if it really is.
    fn free_some_space(&self) -> Result<bool> {
        let stripes = &self.pool.stripes;
        if stripes.provide(stripes.room() + 1)? {
            return Ok(true);
        }
        // Until they are written, dirty pages count at their largest.
        if unwritten_bytes(&self.pool) > 0 {
            return self.checkpointer.write_dirty().map(|()| true);
        }
        let losers = self.txns.losers();
        losers.iter().try_for_each(|loser| self.txns.undo_and_release_log(*loser))?;
        Ok(self.cleanup.step(super::cleanup::STEP)? || !losers.is_empty())
    }

    #[cold]
    fn look_at_log(&self, end: Lsn) -> Result<()> {
        let log = &self.txns.log;
        self.next_look.store(end.0 + LOOK_EVERY, Relaxed);
        self.log_space.update_reserves();
        let unflushed = end.since(log.durable());
        if unflushed > MAX_UNFLUSHED {
            log.flush()?;
        }
        let least = if self.options.background { SEND_AHEAD } else { LOOK_EVERY / 4 };
        let wait = if self.options.background { Wait::Never } else { Wait::IfNeeded };
        let is_sent = unflushed < least || log.write_ahead(least, wait)?;
        // The writer's own transaction holds the log that clean-up writes, and must not be ended for others' garbage.
        if !self.is_much_log_held() {
            self.cleanup.keep_up(end)?;
        }
        if !self.options.background {
            return Ok(());
        }
        if !is_sent || unflushed > WRITE_BEHIND || self.log_space.is_short() {
            self.pool.work.raise();
        }
        if self.checkpointer.is_running() {
            let pressure = self.checkpointer.log_pressure().min(0.95);
            std::thread::sleep(POLL.mul_f64(pressure * pressure / (1.0 - pressure)));
        } else if self.checkpointer.is_due() {
            self.checkpointer.due.raise();
        }
        Ok(())
    }

    /// Whether the oldest snapshot or transaction may be about to end. Without threads, no one could end it.
    fn has_young_holder(&self) -> bool {
        self.options.background && self.txns.oldest_view().is_some_and(|(age, _)| age < YOUNG)
    }

    /// Before a transaction takes its view, and so while it holds no log.
    #[inline]
    pub(crate) fn admit_transaction(&self) -> Result<()> {
        let log = &self.txns.log;
        log.writable()?;
        // Below two segments, no holder can be near the log's limit.
        if log.end().since(log.start()) < 2 * SEGMENT { Ok(()) } else { self.wait_for_young_holders() }
    }

    fn wait_for_young_holders(&self) -> Result<()> {
        while self.is_much_log_held() && self.has_young_holder() {
            std::thread::sleep(POLL);
            self.txns.log.writable()?;
        }
        Ok(())
    }

    /// Whether the oldest snapshot or transaction holds a third of all the log that there can be.
    fn is_much_log_held(&self) -> bool {
        let Some((_, held_bytes)) = self.txns.oldest_view().filter(|(_, bytes)| *bytes > SEGMENT) else {
            return false;
        };
        let free =
            if self.pool.index.volume.grows() { u32::MAX } else { self.pool.stripes.zones.free_count() };
        let reach = self.log_space.size().limit.min(self.txns.log.zone_count().saturating_add(free));
        held_bytes >= u64::from(reach) * SEGMENT / 3
    }

    /// Tries `find_room`, and between tries waits for whoever holds the log, or ends them.
    pub(super) fn make_log_room_by(&self, find_room: impl Fn() -> Result<()>) -> Result<()> {
        let log = &self.txns.log;
        loop {
            match find_room() {
                Err(Error::LogFull) if self.has_young_holder() => std::thread::sleep(4 * POLL),
                Err(Error::LogFull) => {
                    // The holder may have ended by itself since the try.
                    let first_segment_end = Lsn::of_segment(log.start().segment() + 1);
                    if !self.txns.evict_oldest(first_segment_end)? {
                        return find_room();
                    }
                }
                result => return result,
            }
        }
    }
}

impl AdmissionControl for Admission {
    #[inline]
    fn admit(&self, kind: WriteKind) -> Result<()> {
        if self.admits(kind) { Ok(()) } else { self.wait_for_room(kind) }
    }

    #[inline]
    fn admits(&self, kind: WriteKind) -> bool {
        self.pool.dirty.charged() < self.allowances[kind as usize].load(Relaxed)
    }

    fn admit_unlogged(&self, leaves: usize) -> Result<bool> {
        self.admit(WriteKind::Put)?;
        if !self.is_much_log_held() {
            self.cleanup.keep_up_with_unlogged(leaves)?;
        }
        let records = RECORDS_FOR_A_LEAF * leaves as u64;
        self.log_space
            .grow(self.log_may_reach(), || self.txns.log.slack() < (records * IMAGE_RECORD) as i64)?;
        self.make_log_room_by(|| self.checkpointer.find_log_room_for_records(records))?;

        let _running = self.running.lock();
        let stripes = &self.pool.stripes;
        let bytes = (leaves * self.pool.page_size) as u64;
        if self.growth_allowed() < bytes + 2 * stripes.stripe_capacity()
            || self.pool.index.usage().old_zones > 0
        {
            return Ok(false);
        }
        self.cleaner.resume_parked()?;
        self.catch_up_with_cleaning()?;
        // Write-back needs another stripe while this write has the open one.
        let needed = with_run_ends(room_needed(&self.pool) + bytes) + stripes.stripe_capacity();
        if stripes.room() < needed {
            self.clean_if_worthwhile()?;
        }
        self.revoke();
        // Such writes make a store grow fast, and narrow stripes would soon have to be written again.
        stripes.provide_expecting(needed, 2 * (self.pool.index.usage().live + bytes))
    }

    #[inline]
    fn pace(&self) -> Result<()> {
        let end = self.txns.log.end();
        if end.0 < self.next_look.load(Relaxed) { Ok(()) } else { self.look_at_log(end) }
    }

    fn make_log_room(&self) -> Result<()> {
        self.txns.log.writable()?;
        if self.log_space.grow(self.log_may_reach(), || !self.log_space.has_room())? {
            return Ok(());
        }
        self.make_log_room_by(|| self.checkpointer.find_log_room())
    }

    fn make_page_room(&self) -> Result<bool> {
        let _running = self.running.lock();
        Ok(self.cleaner.clean(Goal::Room, Claim::Maintenance)? || self.shrink_log()?)
    }
}
