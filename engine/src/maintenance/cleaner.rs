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
use super::room::room_needed;
use crate::ids::{Lsn, PageId};
use crate::lock::{Mutex, MutexGuard, rank};
use crate::log::Claim;
use crate::page::TableSlot;
use crate::pool::{Images, Pool, Which, Written};
use crate::recovery::{NewImage, Origin, Resident, TableRow};
use crate::space::{Stream, StripeWrite};
use crate::stripe::StripeId;
use crate::{Error, Result};

/// How full the stripes of a growing file are kept. Fuller stripes take less space, and more writes to clean: under
/// uniform updates, these have the cleaner write 0.8 and 0.45 bytes for each byte of write-back.
const SMALL_FILE_FILL: f64 = 0.68;
const LARGE_FILE_FILL: f64 = 0.58;
/// Up to so many live bytes, a file is small.
const SMALL_FILE: u64 = 256 << 20;
/// The same in a store of a fixed size, where free zones save no one anything.
const FIXED_FILL: f64 = 0.5;
/// How far below those the stripes may fall before they are cleaned without need of room, and before writers help.
const TOO_LARGE: f64 = 0.08;
const OVERDUE: f64 = 0.15;
/// A stripe as empty as this is cleaned whatever the others hold.
const NEARLY_EMPTY: f64 = 0.25;
/// Cleaning a fuller stripe would lose as much at the ends of its runs as it gains.
const MAX_FILL: f64 = 0.96;
/// The longest image fits in this much room, even where that lies in two stripes.
const MIN_USEFUL_ROOM: u64 = 192 << 10;
/// Bytes of images that are read and written at once.
const CHUNK: usize = 3 << 20;

/// Which stripe to clean, if any. Of those that qualify, the emptiest goes first.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Goal {
    /// One that costs less to clean than its space is worth.
    Worthwhile,
    /// The same, once the background has fallen behind.
    Overdue,
    /// Any that gives room, since there is no other.
    Room,
    /// One whose live images take less than this part of it.
    FilledBelow(f64),
    /// A zone of format 1 whose chains reach below this; any, for [`Lsn::MAX`].
    OldZone(Lsn),
}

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

/// The stripe or old zone that `goal` asks for.
pub(super) fn choose(pool: &Pool, goal: Goal) -> Option<StripeId> {
    let (index, stripes) = (&pool.index, &pool.stripes);
    let usage = index.usage();
    if let Goal::OldZone(below) = goal {
        return (usage.old_zones > 0).then(|| choose_old_zone(pool, below))?;
    }
    if goal == Goal::Room && usage.old_zones > 0 {
        return choose_old_zone(pool, Lsn::MAX);
    }
    // In a growing file a narrow stripe counts as what its zones would hold in a wide one, so it gets widened.
    let per_zone = index.volume.grows().then(|| stripes.yield_of_a_zone());
    let max_fill = match goal {
        Goal::FilledBelow(fill) => fill,
        Goal::Worthwhile => worthwhile_fill(pool, per_zone),
        Goal::Overdue if Fill::of(pool, per_zone).is_below(OVERDUE) => worthwhile_fill(pool, per_zone),
        Goal::Overdue => return None,
        Goal::Room | Goal::OldZone(_) => MAX_FILL,
    };
    let writable = stripes.writable();
    // Without free zones, the moves must fit in what is formed.
    let max_live = if stripes.is_exhausted() { stripes.room_for_cleaning() } else { u64::MAX };
    let fill = |(id, row): (&StripeId, &TableRow)| {
        let extents = row.slot.stripe()?.extents;
        let widened = match per_zone {
            Some(bytes) if goal != Goal::Room => bytes * extents.zones().len() as u64,
            _ => 0,
        };
        let fill = f64::from(row.live) / extents.capacity().max(widened) as f64;
        (fill < max_fill && u64::from(row.live) <= max_live && !writable.contains(id)).then_some((fill, *id))
    };
    index.with_table(|rows| rows.iter().filter_map(fill).min_by(|a, b| a.0.total_cmp(&b.0))).map(|(_, id)| id)
}

/// Open and ready stripes and the log are a smaller part of a large file. It spends that space on cleaning less.
fn growing_fill(live: u64) -> f64 {
    LARGE_FILE_FILL + (SMALL_FILE_FILL - LARGE_FILE_FILL) * SMALL_FILE as f64 / live.max(SMALL_FILE) as f64
}

/// How full the stripes are, beside how full they should be.
struct Fill {
    live: f64,
    target: f64,
    /// The capacity that has been written.
    written: u64,
    /// All capacity but the reserve.
    formed: u64,
}

impl Fill {
    fn of(pool: &Pool, per_zone: Option<u64>) -> Fill {
        let usage = pool.index.usage();
        let capacity = per_zone.map_or(usage.capacity(), |bytes| bytes * usage.zones());
        Fill {
            live: usage.live as f64,
            target: if pool.index.volume.grows() { growing_fill(usage.live) } else { FIXED_FILL },
            written: capacity.saturating_sub(pool.stripes.unwritten()),
            formed: capacity + pool.stripes.ready(),
        }
    }

    fn is_below(&self, margin: f64) -> bool {
        self.live < (self.target - margin) * self.written as f64
    }
}

/// The fill below which a stripe is worth cleaning now. A stripe loses more of its images the longer it waits, so the
/// cleaner starts only when write-back is about to need a new one, or when the store is clearly too large.
fn worthwhile_fill(pool: &Pool, per_zone: Option<u64>) -> f64 {
    let fill = Fill::of(pool, per_zone);
    let stripe = pool.stripes.stripe_capacity();
    let is_short = pool.stripes.room() < room_needed(pool) + stripe / 4 + head_start(pool);
    // On average two open stripes are half written, and one is ready for most of the time.
    let has_enough_stripes = fill.live < fill.target * fill.formed.saturating_sub(stripe * 7 / 4) as f64;
    if (is_short && has_enough_stripes) || fill.is_below(TOO_LARGE) { fill.target } else { NEARLY_EMPTY }
}

/// The spare room at which a large store has cleaning start in the background, so that writers need not wait for it. A
/// small store cannot afford that: each stripe that is cleaned early is one fewer to hold dead images.
pub(super) fn head_start(pool: &Pool) -> u64 {
    head_start_at(pool.index.usage().live, pool.stripes.stripe_capacity())
}

fn head_start_at(live: u64, stripe: u64) -> u64 {
    (live.saturating_sub(16 * stripe) / 8).min(2 * stripe)
}

/// Those that hold the oldest log go first. Among the others, zones that lie far apart follow each other, so that the
/// freed ones make wide stripes.
fn choose_old_zone(pool: &Pool, below: Lsn) -> Option<StripeId> {
    let urgency = |(id, row): (&StripeId, &TableRow)| {
        let TableSlot::OldZone { zone, oldest_needed_lsn } = row.slot else { return None };
        let needed = oldest_needed_lsn.unwrap_or(Lsn::MAX);
        (needed < below || below == Lsn::MAX).then_some((needed, zone / 153, zone % 17 / 2, zone, *id))
    };
    pool.index.with_table(|rows| rows.iter().filter_map(urgency).min()).map(|(.., id)| id)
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

    const MIB: u64 = 1 << 20;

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

    #[test]
    fn only_a_large_file_spends_space_on_cleaning_less() {
        let percent = [0, 256 * MIB, 512 * MIB, 1 << 40].map(|live| (100.0 * growing_fill(live)).round());
        assert_eq!(percent, [68.0, 68.0, 63.0, 58.0]);
    }

    #[test]
    fn only_a_large_store_cleans_ahead_and_by_two_stripes_at_most() {
        let ahead = [0, 256, 384, 512, 1 << 20].map(|live| head_start_at(live * MIB, 16 * MIB) / MIB);
        assert_eq!(ahead, [0, 0, 16, 32, 32]);
    }
}
