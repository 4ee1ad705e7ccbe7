//! Closing a store: it leaves the next open nothing to do, and the file no larger than it need be.
//!
//! Commits are safe without any of this. Other handles may go on writing meanwhile, and afterwards.

use super::Store;
use super::checkpoint::Reclaim;
use super::victim::{Goal, choose};
use crate::log::Claim;
use crate::pool::Which;
use crate::space::Stream;
use crate::{Error, Result};

/// A close cleans the stripes that are less full than this. Otherwise a store that closes after a load is twice the
/// size, since its last checkpoint leaves each older stripe with a few survivors.
const CLOSING_FILL: f64 = 0.75;
/// It moves about as many bytes as this open has written, within these bounds, so that it takes no longer as the store
/// grows.
const MIN_MOVED: u64 = 2 << 20;
const MAX_MOVED: u64 = 1 << 30;

impl Store {
    pub(crate) fn close(&self) -> Result<()> {
        self.log.flush()?;
        if !self.log.takes_records() {
            return self.close_format_1();
        }
        // Damage may keep a loser from being undone, which is no reason to leave the rest unwritten.
        let undone = self.txns.losers().into_iter().try_for_each(|loser| self.txns.undo_all(loser));
        let cleaned_up = self.cleanup.finish().and_then(|()| self.mend_what_readers_found());
        if self.checkpointer.has_unsaved() || self.pool.dirty.pages() > 0 {
            self.checkpointer.write_dirty()?;
            match self.clean_for_close() {
                Ok(()) | Err(Error::Full | Error::LogFull) => {}
                Err(error) => return Err(error),
            }
            self.park()?;
            if self.volume.grows() {
                self.trim.shrink_log()?
            } else {
                self.checkpointer.run(Reclaim::Usual)?
            }
        } else if self.park()? {
            self.label.update(|_| {})?;
        }
        self.trim.punch_all()?;
        undone
            .and(cleaned_up)
            .and(self.archiver.status().and_then(|archived| archived.error).map_or(Ok(()), Err))
    }

    /// Nothing has been written, but the archive may lack the end of the log.
    fn close_format_1(&self) -> Result<()> {
        self.archiver.run(1)?;
        let archived = self.archiver.status().map(|archived| (archived.dir, archived.up_to));
        if self.label.hold().media.archive == archived {
            return Ok(());
        }
        self.label.update(|root| root.media.archive = archived)
    }

    fn mend_what_readers_found(&self) -> Result<()> {
        self.log_space.mend_suspects()?;
        self.cleaner.hold().mend_queued()?;
        self.cleaner.write_pages(&self.pool.take_rewrite_queue(), Which::Changed)
    }

    fn clean_for_close(&self) -> Result<()> {
        let mut budget = self.volume.stats().bytes_written.clamp(MIN_MOVED, MAX_MOVED);
        let mut unsound_left = self.index.usage().stripes();
        self.stripes.close_all_but(1);
        loop {
            let goal = if self.volume.grows() { Goal::FilledBelow(CLOSING_FILL) } else { Goal::Worthwhile };
            self.checkpointer.find_log_room_for_images()?;
            let mut held = self.cleaner.hold();
            let (id, cost) = match (self.stripes.next_unsound(), choose(&self.pool, goal)) {
                // The next open would not know of it, and the log that still rebuilds its pages is about to go.
                (Some(unsound), _) if unsound_left > 0 => {
                    unsound_left -= 1;
                    (unsound, 0)
                }
                (_, Some(id)) => (id, self.index.row(id).map_or(0, |row| u64::from(row.live)) + (64 << 10)),
                (_, None) => return Ok(()),
            };
            if cost > budget || !held.evacuate(id, Stream::FinalCleaner, Claim::Ordinary)? {
                return Ok(());
            }
            budget -= cost;
        }
    }

    /// Notes the open stripe for the next label. False if the label has that note already.
    fn park(&self) -> Result<bool> {
        let _no_resumption = self.cleaner.hold();
        let parked = self.stripes.park().map(|stripe| stripe.generation);
        self.admission.revoke();
        // The next open goes on behind the groups that the log knows, so the mark must not be durable before they are.
        self.log.flush()?;
        let is_news = self.label.hold().parked != parked;
        if is_news {
            self.label.note(|root| root.parked = parked);
        }
        Ok(is_news)
    }
}
