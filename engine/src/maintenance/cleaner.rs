//! The cleaner: it moves the live images out of a stripe, and frees that stripe. It empties the zones of format 1 the
//! same way.
//!
//! Invariants:
//! - A stripe is freed only when the index names no image in it, and its zones are used again only once the log is
//!   durable past the record of that. So no crash brings back an entry that points there.
//! - The moves of one stripe count together or not at all, so a crash never leaves the reserve half spent.
//! - A page that is written meanwhile wins over its move, unless that has changes which are at least as new.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::label::Label;
use super::log_space::IMAGE_RECORD;
use super::victim::{Goal, choose};
use crate::ids::{Lsn, PageId};
use crate::lock::{Mutex, MutexGuard, rank};
use crate::log::Claim;
use crate::pool::{Images, Pool, Which, Written};
use crate::recovery::{NewImage, Origin, Resident};
use crate::space::{Stream, StripeWrite};
use crate::stripe::StripeId;
use crate::{Error, Result};

/// The longest image fits in this much room, even where that lies in two stripes.
const MIN_USEFUL_ROOM: u64 = 192 << 10;
/// Bytes of images that are read and written at once.
const CHUNK: usize = 3 << 20;

pub(crate) struct Cleaner {
    pool: Arc<Pool>,
    label: Arc<Label>,
    workspace: Mutex<rank::Cleaner, Workspace>,
    /// The bytes of log for want of which the last cleaning did not begin.
    log_wanted: AtomicU64,
}

#[derive(Default)]
struct Workspace {
    images: Images,
    /// Stripes and old zones whose emptying has begun, and those that have been freed.
    begun: u64,
    freed: u64,
}

/// While this is held, no stripe is freed.
pub(crate) struct HeldStripes<'a> {
    pub(super) pool: &'a Pool,
    label: &'a Label,
    log_wanted: &'a AtomicU64,
    workspace: MutexGuard<'a, rank::Cleaner, Workspace>,
}

impl Cleaner {
    pub(super) fn new(pool: Arc<Pool>, label: Arc<Label>) -> Cleaner {
        Cleaner { pool, label, workspace: Mutex::default(), log_wanted: 0.into() }
    }

    pub(crate) fn hold(&self) -> HeldStripes<'_> {
        self.held(self.workspace.lock())
    }

    pub(super) fn try_hold(&self) -> Option<HeldStripes<'_>> {
        Some(self.held(self.workspace.try_lock()?))
    }

    fn held<'a>(&'a self, workspace: MutexGuard<'a, rank::Cleaner, Workspace>) -> HeldStripes<'a> {
        HeldStripes { pool: &self.pool, label: &self.label, log_wanted: &self.log_wanted, workspace }
    }

    /// A stripe of many small images takes more log to clean than the log holds back.
    pub(super) fn log_wanted(&self) -> u64 {
        self.log_wanted.load(Relaxed)
    }

    #[cfg(feature = "testing")]
    pub(crate) fn counts(&self) -> (u64, u64) {
        let workspace = self.workspace.lock();
        (workspace.begun, workspace.freed)
    }

    /// Lets writes go on in the stripe that a clean close left open.
    pub(super) fn resume_parked(&self) -> Result<()> {
        if self.pool.stripes.has_parked() { self.hold().resume_parked() } else { Ok(()) }
    }

    /// Cleans one stripe. False if none qualifies.
    pub(super) fn clean(&self, goal: Goal, claim: Claim) -> Result<bool> {
        // Most calls find nothing to do, and need not wait for a scrub to find that out. But a cleaning that is under
        // way may have all the room for the moment, so a caller who lacks room must see its end.
        let must_wait = goal == Goal::Room && self.workspace.is_locked();
        if !must_wait && choose(&self.pool, goal).is_none() {
            let has_begun_since = goal == Goal::Room && self.workspace.is_locked();
            return Ok(has_begun_since);
        }
        let mut held = self.hold();
        choose(&self.pool, goal).map_or(Ok(true), |id| held.evacuate(id, Stream::Cleaner, claim))
    }

    /// Cleans one stripe that would not survive a window. False if there is none, or it cannot be had just now.
    pub(super) fn clean_unsound(&self) -> Result<bool> {
        if self.pool.stripes.next_unsound().is_none() {
            return Ok(false);
        }
        let mut held = self.hold();
        // An id that was read without the lock may have gone to a new stripe.
        let Some(id) = self.pool.stripes.next_unsound() else { return Ok(true) };
        held.evacuate(id, Stream::Cleaner, Claim::Ordinary)
    }

    /// Writes the pages in batches, and cleans where they find no room.
    pub(crate) fn write_pages(&self, pages: &[PageId], which: Which) -> Result<()> {
        let len =
            if which == Which::All { self.pool.rewrite_batch_len() } else { self.pool.write_batch_len() };
        pages.chunks(len).try_for_each(|batch| self.write_at_once(batch, which))
    }

    /// In a full store the two take turns: the pages that fit leave dead images, of which the cleaner makes room.
    pub(super) fn write_at_once(&self, pages: &[PageId], which: Which) -> Result<()> {
        self.resume_parked()?;
        let pool = &self.pool;
        let usage = pool.index.usage();
        let max_tries = 2 * (usage.stripes() + u64::from(usage.old_zones)) + 4;
        let mut tries_left = max_tries;
        let mut todo = pages.to_vec();
        let mut written = pool.write_pages(&todo, which)?;
        while written != Written::All {
            // Those that were left are dirty, also if they had not changed.
            let before = todo.len();
            todo.retain(|page| pool.is_dirty(*page) || pool.index.needs_redo(*page));
            tries_left = if todo.len() < before { max_tries } else { tries_left - 1 };
            // Another thread may just have made room, or be about to give it back. No cleaning helps against padding.
            let may_have_room = written == Written::OutOfRoom
                && tries_left > 0
                && (pool.stripes.room_at_hand() >= MIN_USEFUL_ROOM
                    || self.clean(Goal::Room, Claim::Maintenance)?
                    || pool.stripes.room() >= MIN_USEFUL_ROOM);
            if !may_have_room {
                if !pool.stripes.form_from_log_debt()? {
                    return Err(Error::Full);
                }
                tries_left = max_tries;
            }
            written = pool.write_pages(&todo, Which::Changed)?;
        }
        Ok(())
    }
}

impl HeldStripes<'_> {
    fn resume_parked(&self) -> Result<()> {
        if self.pool.stripes.has_parked() {
            self.label.update(|root| root.parked = None)?;
            self.pool.stripes.unpark();
        }
        Ok(())
    }

    /// Moves the live images out of a stripe or an old zone, and frees it. False if a writer has the stripe.
    pub(super) fn evacuate(&mut self, id: StripeId, stream: Stream, claim: Claim) -> Result<bool> {
        self.resume_parked()?;
        let (index, stripes) = (&self.pool.index, &self.pool.stripes);
        if !stripes.close(id) {
            return Ok(false);
        }
        let slot = index.row(id).expect("it was chosen under this lock").slot;
        self.workspace.begun += 1;
        let residents = index.residents(&slot)?;
        if !residents.is_empty() {
            // Writing first would waste the groups.
            let log_needed = IMAGE_RECORD * residents.len() as u64;
            if claim == Claim::Ordinary && index.log.slack() < log_needed as i64 {
                self.log_wanted.store(log_needed, Relaxed);
                return Err(Error::LogFull);
            }
            self.move_out(&residents, stream, claim).inspect_err(|_| stripes.end_loan())?;
        }
        for Resident { page, entry } in &residents {
            // A resident that was given up or freed has a new entry too.
            assert!(index.entry(*page)? != *entry, "no image is left in a stripe that is freed");
        }
        // Its bad blocks are counted and retired now, before something else is written to them.
        self.mend_queued()?;
        stripes.forget_unsound(id);
        index.record_free(id)?;
        index.log.flush()?;
        self.log_wanted.store(0, Relaxed);
        self.workspace.freed += 1;
        stripes.give_back(&slot).map(|()| true)
    }

    fn move_out(&mut self, residents: &[Resident], stream: Stream, claim: Claim) -> Result<()> {
        let pool = self.pool;
        let images = &mut self.workspace.images;
        let (needed, outcomes_end) = pool.versions_needed();
        // A page that is dirty will be written anyway, so its current state moves. That may be larger than its image.
        let takes_dirty = pool.stripes.room() > 0 && !pool.stripes.is_overfull_with(pool.dirty.bytes());
        // A clean one is packed sooner than it is read, unless it must be compressed.
        let takes_clean = takes_dirty && !pool.stripes.is_exhausted();
        let write = StripeWrite::new(&pool.stripes, stream);
        let mut rest = residents;
        while !rest.is_empty() {
            let chunk = rest.split_off(..chunk_len(rest, pool.page_size)).expect("within the rest");
            images.clear();
            let (cached, stored): (Vec<&Resident>, Vec<&Resident>) = chunk.iter().partition(|resident| {
                (takes_dirty && pool.is_dirty(resident.page))
                    || (takes_clean && pool.is_cached_uncompressed(resident.page))
            });
            let mut from_cache = copy_images(pool, &stored, images)?;
            from_cache.extend(cached.iter().map(|resident| resident.page));
            for pages in from_cache.chunks(pool.batch()) {
                pool.load(pages)?;
                for &page in pages {
                    pool.cancel_rewrite_of_old_page(page)?;
                    while !pool.pack_current(page, &needed, images)?
                        && !pool.load_or_mark_lost(page)?
                        && !pool.index.entry(page)?.is_free()
                    {}
                }
            }
            // An image that is copied drops no versions.
            let outcomes_end = if from_cache.is_empty() { Lsn::NONE } else { outcomes_end };
            pool.log.flush_to(outcomes_end.max(images.log_needed()))?;
            write.add(&as_moves(chunk, images))?;
        }
        write.commit(claim)
    }
}

/// The images of the residents, each of which was either copied or packed from the cache.
fn as_moves<'a>(residents: &[Resident], images: &'a Images) -> Vec<(NewImage, &'a [u8])> {
    let places = HashMap::<PageId, usize>::from_iter(residents.iter().map(|resident| resident.page).zip(0..));
    let mut moves = images.each();
    // Neighbours stay neighbours, so that a scan reads them in one request.
    moves.sort_by_cached_key(|(image, _)| places[&image.page]);
    for (image, _) in &mut moves {
        let entry = residents[places[&image.page]].entry;
        // A compaction may have put the unchanged page in its place meanwhile, and that must win.
        if image.lsn == entry.lsn
            && let Some(from) = entry.location()
        {
            image.origin = Origin::Moved(from);
        }
    }
    moves
}

/// How many of the first residents make up [`CHUNK`].
fn chunk_len(residents: &[Resident], page_size: usize) -> usize {
    let mut bytes = 0;
    for (count, resident) in (1..).zip(residents) {
        bytes += resident.entry.location().map_or(page_size, |at| at.len.into());
        if bytes >= CHUNK {
            return count;
        }
    }
    residents.len()
}

/// Adds the residents' images to `images`, still packed. Gives the pages for which that fails.
fn copy_images(pool: &Pool, residents: &[&Resident], images: &mut Images) -> Result<Vec<PageId>> {
    let pages: Vec<PageId> = residents.iter().map(|resident| resident.page).collect();
    let mut bytes = Vec::new();
    let mut failed = Vec::new();
    for (resident, found) in residents.iter().zip(pool.index.read_images(&pages, &mut bytes)?) {
        match (found, resident.entry.stored()) {
            (Some((entry, range)), Some(stored)) if entry == resident.entry => {
                let origin = Origin::Moved(stored.at);
                let image = NewImage {
                    page: resident.page,
                    lsn: entry.lsn,
                    needs_cleanup: stored.needs_cleanup,
                    origin,
                };
                images.list.push((image, range.len()));
                images.bytes.extend_from_slice(&bytes[range]);
            }
            _ if pool.index.entry(resident.page)? != resident.entry => {}
            _ => failed.push(resident.page),
        }
    }
    Ok(failed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Options;
    use crate::ids::TreeId;

    #[test]
    fn moves_from_the_cache_keep_their_order_and_lose_to_a_rewrite() {
        let dir = tempfile::tempdir().unwrap();
        let db = Options { background: false, ..Options::new() }.open(dir.path().join("store")).unwrap();
        let table = db.table("t").unwrap();
        db.write(|tx| tx.put_many(&table, (0..40_u8).map(|i| ([i], [i; 500])))).unwrap();
        db.checkpoint().unwrap();
        let (pool, index) = (&*db.txns().trees.pool, &db.txns().trees.pool.index);
        let stripe = index.entry(TreeId::CATALOG.0).unwrap().location().unwrap().stripe;
        let residents = index.residents(&index.row(stripe).unwrap().slot).unwrap();
        assert!(residents.len() > 5);

        let mut images = Images::default();
        for resident in residents.iter().rev() {
            assert!(pool.pack_current(resident.page, &pool.versions_needed().0, &mut images).unwrap());
        }
        let moves = as_moves(&residents, &images);
        assert!(moves.iter().map(|(image, _)| image.page).eq(residents.iter().map(|resident| resident.page)));

        let (rewritten, others) = residents.split_first().unwrap();
        assert_eq!(pool.write_pages(&[rewritten.page], Which::All).unwrap(), Written::All);
        let entry = index.entry(rewritten.page).unwrap();
        let write = StripeWrite::new(&pool.stripes, Stream::Cleaner);
        write.add(&moves).unwrap();
        write.commit(Claim::Ordinary).unwrap();
        assert_eq!(index.entry(rewritten.page).unwrap(), entry);
        assert!(others.iter().all(|moved| index.entry(moved.page).unwrap() != moved.entry));
    }
}
