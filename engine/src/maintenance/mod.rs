//! Checkpoints, log reclaim, archiving, clean-up, scrub, check and compaction: steps that a thread or a test drives.
//!
//! Invariants:
//! - One step runs at a time, under [`Store::work`]. Transactions go on beside it.
//! - The label is the root of all durable state. Nothing that it names is overwritten or given back until a
//!   newer label is safe in two places.

mod archive;
mod check;
mod checkpoint;
mod compact;
mod examine;
mod format;
mod log_room;
mod open;
mod pacer;
mod refill;
mod root;
mod scrub;
mod sweep;
mod worker;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use mendb_blockdev::Volume;
use parking_lot::Mutex;

use self::archive::Archived;
pub(crate) use self::format::{NewVolume, Target, Targets, lasting};
pub(crate) use self::log_room::MIN_LOG;
pub(crate) use self::root::{Media, Root};
use self::scrub::Scrubber;
pub(crate) use self::worker::Workers;
use crate::log::Log;
use crate::options::Options;
use crate::pool::Pool;
use crate::recovery::Index;
use crate::signal::Signal;
use crate::space::Space;
use crate::txn::Txns;
use crate::{Error, Result};

/// An open store: every layer, and what keeps them in order.
pub(crate) struct Store {
    pub txns: Txns,
    pub pool: Arc<Pool>,
    pub space: Arc<Space>,
    pub index: Arc<Index>,
    pub log: Arc<Log>,
    pub volume: Arc<Volume>,
    pub options: Options,
    /// What the label says. Held while it is rewritten, and by whoever needs the log's segments to stay.
    root: Mutex<Root>,
    archived: Mutex<Option<Archived>>,
    /// The log's size in zones, where the store was formatted with one.
    log_size: Option<u32>,
    work: Mutex<Work>,
    /// Raised when [`Store::step`] has something to do.
    due: Signal,
    reclaiming: AtomicBool,
    compacting: Compacting,
    last_lap: Mutex<log_room::Lap>,
    /// Where the log must stand before a writer looks at its size again.
    next_look: AtomicU64,
    small_commits_seen: AtomicU64,
}

#[derive(Default)]
struct Compacting {
    turn: Mutex<()>,
    under_way: AtomicBool,
}

/// The right to do maintenance, and its state.
struct Work {
    last_checkpoint: Instant,
    scrubber: Scrubber,
}

/// Leaves that one step of clean-up may change.
const CLEANUP_STEP: usize = 256;

impl Store {
    /// One step of the most pressing work. False if there was none.
    pub(crate) fn step(&self) -> Result<bool> {
        self.log.writable()?;
        let work = &mut *self.work.lock();
        if self.checkpoint_if_due(work)? {
            return Ok(true);
        }
        if let Some(loser) = self.txns.losers().first() {
            return self.txns.undo_some(*loser, 1024).map(|()| true);
        }
        let more = self.clean_up(work, CLEANUP_STEP)? | (self.refill_step(work)? || self.scrub_step(work)?);
        self.archive(crate::vault::MAX_PIECE).or_else(|error| if more { Ok(()) } else { Err(error) })?;
        Ok(more)
    }

    /// What the label says.
    pub(crate) fn root(&self) -> Root {
        self.root.lock().clone()
    }

    pub(crate) fn media(&self) -> Media {
        self.root.lock().media.clone()
    }

    pub(crate) fn change_media(&self, change: impl FnOnce(&mut Media)) -> Result<()> {
        self.log.writable()?;
        let mut label = self.root.lock();
        let mut root = label.clone();
        change(&mut root.media);
        self.index.vault.lock().backup = root.media.full_backup.clone();
        self.publish(&mut label, root)
    }

    /// Gives back pages of deleted rows, old large values and dropped tables. False if there were none.
    fn clean_up(&self, work: &mut Work, leaves: usize) -> Result<bool> {
        let horizon = self.txns.horizon();
        let untidy = self.pool.take_untidy(horizon.seen, leaves);
        let mut tidied = 0;
        let mut clean = || {
            for page in &untidy {
                match self.txns.trees.tidy(*page, horizon) {
                    Ok(()) | Err(Error::Lost { .. }) => tidied += 1,
                    Err(error) => return Err(error),
                }
            }
            self.txns.collect_garbage(leaves)
        };
        let result = clean();
        untidy[tidied..].iter().for_each(|page| self.pool.note_untidy(*page, horizon.seen));
        match result {
            Ok(more) => Ok(more || tidied > 0),
            Err(Error::LogFull) => self.find_log_room(work).map(|()| true),
            Err(Error::Lost { .. }) => Ok(tidied > 0),
            Err(error) => Err(error),
        }
    }

    /// Finishes undo and clean-up, and writes everything, so that the next open has nothing to do.
    pub(crate) fn quiesce(&self) -> Result<()> {
        let work = &mut *self.work.lock();
        self.log.flush()?;
        // Damage may keep a loser from being undone, which is no reason to leave the rest unwritten.
        let undone = self.txns.losers().into_iter().try_for_each(|loser| self.txns.undo_all(loser));
        let cleaned = (|| {
            while self.clean_up(work, CLEANUP_STEP)? {}
            self.mend_log()
        })();
        self.checkpoint_if_due(work)?;
        self.write_dirty()?;
        if self.has_unsaved() {
            self.checkpoint(work, None)?;
        }
        undone.and(cleaned).and(self.archived().and_then(|archived| archived.error).map_or(Ok(()), Err))
    }
}
