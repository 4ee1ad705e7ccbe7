//! Giving unused space of a growing file back to its file system. A store of a fixed size is never punched.
//!
//! What stays allocated is what a full file system must not deny: the log's next segment, room for the dirty pages, and
//! the cleaner's reserve.
//!
//! Invariant: only space that nothing durable names is punched.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::admission::Admission;
use super::checkpoint::{Checkpointer, Reclaim};
use super::log_size::MIN_LOG;
use super::log_space::LogSpace;
use super::room::{SMALL_GROWTH, pending_growth, room_needed};
use crate::Result;
use crate::ids::Lsn;
use crate::layout::SEGMENT;
use crate::lock::{Mutex, rank};
use crate::options::Options;
use crate::pool::Pool;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// After so long without a write, the log is given back too.
const IDLE: Duration = Duration::from_secs(10);

pub(crate) struct Trim {
    options: Arc<Options>,
    pool: Arc<Pool>,
    log_space: Arc<LogSpace>,
    checkpointer: Arc<Checkpointer>,
    admission: Arc<Admission>,
    last_look: Mutex<rank::Innermost, Look>,
}

#[derive(Clone, Copy)]
struct Look {
    at: Instant,
    zones: u32,
    log_end: Lsn,
    /// When the log was first seen to end there; `None` once it has been given back.
    idle_since: Option<Instant>,
}

impl Trim {
    pub(super) fn new(
        options: Arc<Options>,
        pool: Arc<Pool>,
        log_space: Arc<LogSpace>,
        checkpointer: Arc<Checkpointer>,
        admission: Arc<Admission>,
    ) -> Trim {
        let look = Look { at: Instant::now(), zones: 0, log_end: pool.log.end(), idle_since: None };
        Trim { options, pool, log_space, checkpointer, admission, last_look: look.into() }
    }

    /// Once a second: gives back free zones, unless the file is growing into them.
    pub(super) fn step(&self) -> Result<bool> {
        let (log, volume) = (&self.pool.log, &self.pool.index.volume);
        let last = *self.last_look.lock();
        // A seeded run has no clock, so it looks at every step, and is never idle.
        let is_timed = self.options.seed.is_none();
        if !volume.grows() || (is_timed && last.at.elapsed() < LOOK_EVERY) {
            return Ok(false);
        }
        let mut idle_since = if log.end() == last.log_end { last.idle_since } else { Some(Instant::now()) };
        let is_idle = idle_since.take_if(|since| is_timed && since.elapsed() > IDLE).is_some();
        if is_idle && log.zone_count() > MIN_LOG {
            self.shrink_log()?;
        }
        let stripes = &self.pool.stripes;
        stripes.release_beyond(room_needed(&self.pool) + if is_idle { 0 } else { stripes.stripe_capacity() });
        let is_growing = volume.zones() != last.zones || pending_growth(&self.pool) > SMALL_GROWTH;
        if !is_growing && stripes.zones.punch_free()? {
            log.guard(volume.punch_unused())?;
        }
        *self.last_look.lock() =
            Look { at: Instant::now(), zones: volume.zones(), log_end: log.end(), idle_since };
        Ok(false)
    }

    /// A checkpoint that leaves the log the segment that it is in, and the next.
    pub(super) fn shrink_log(&self) -> Result<()> {
        // A log of one segment could never be reclaimed, and a full file system would deny it the second.
        let log = &self.pool.log;
        let has_next =
            || log.slack() >= (SEGMENT / 2) as i64 && log.segments().limit().since(log.end()) > SEGMENT;
        // The zones that the checkpoint gives back may be all that the log has beyond its end.
        self.log_space.grow(u32::MAX, || !has_next())?;
        self.checkpointer.run(Reclaim::AllAndShrink)?;
        let to_next = Lsn::of_segment(log.end().segment() + 1).since(log.end());
        self.log_space.shorten(to_next.max(SEGMENT / 2))
    }

    /// Gives back all that a store at rest can do without.
    pub(super) fn punch_all(&self) -> Result<()> {
        let (index, stripes) = (&self.pool.index, &self.pool.stripes);
        if !index.volume.grows() {
            return Ok(());
        }
        self.admission.revoke();
        // A store whose only stripe is still open has nothing to clean.
        if index.usage().stripes() > 1 {
            stripes.provide(0)?;
            stripes.release_beyond(if self.pool.dirty.pages() == 0 { 0 } else { room_needed(&self.pool) });
        } else if self.pool.dirty.bytes() == 0 {
            stripes.release_all();
        }
        stripes.zones.punch_free()?;
        let _index_stays = self.checkpointer.hold();
        index.punch_unused()?;
        index.log.guard(index.volume.punch_unused())
    }
}
