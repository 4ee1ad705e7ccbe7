//! The log's zones: adding them, giving them back, and keeping their two copies whole.
//!
//! Invariant: the log uses a zone only once a durable label names it, and gives it back only once none does.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mendb_blockdev::ZONE_BLOCKS;

use super::label::Label;
use super::log_size::{LogSize, LogSizePolicy};
use super::room::{dead_bytes, room_needed};
use crate::event::Structure;
use crate::layout::SEGMENT;
use crate::log::{BadCopy, Log};
use crate::pool::Pool;
use crate::recovery::Repair;
use crate::stripe::capacity_of;
use crate::{Error, Result};

/// What the record of one page's new image takes at most, but for a long chain.
pub(super) const IMAGE_RECORD: u64 = 64;

/// In a full store the cleaner moves so many images to make room for one.
const MOVES_FOR_ROOM: u64 = 9;

pub(crate) struct LogSpace {
    log: Arc<Log>,
    pool: Arc<Pool>,
    label: Arc<Label>,
    policy: LogSizePolicy,
    small_commits_seen: AtomicU64,
}

impl LogSpace {
    pub(super) fn new(pool: Arc<Pool>, label: Arc<Label>, policy: LogSizePolicy) -> LogSpace {
        LogSpace { log: pool.log.clone(), pool, label, policy, small_commits_seen: 0.into() }
    }

    pub(crate) fn size(&self) -> LogSize {
        let pages = self.pool.index.allocated_pages();
        let index_bytes = pages * size_of::<crate::page::PackedEntry>() as u64;
        self.policy.size(&self.pool.index.volume, pages * self.pool.page_size as u64, index_bytes)
    }

    /// What the records of one checkpoint and of one stripe's moves may take, and those of the zones of format 1 that
    /// must move before the log can be reclaimed.
    pub(super) fn reserve(&self) -> u64 {
        let (index, usage) = (&self.pool.index, self.pool.index.usage());
        let pages = index.allocated_pages();
        let mut in_one_stripe = 2 * pages / (usage.stripes() + u64::from(usage.old_zones)).max(1);
        if index.volume.grows() && usage.old_zones == 0 {
            // What the log holds back takes space at rest, so a file holds just what a full stripe has on average.
            let image_len = (usage.live / pages.max(1)).max(1);
            in_one_stripe = in_one_stripe.min(usage.widest().map_or(0, capacity_of) / image_len);
        }
        let in_old_zones = u64::from(usage.old_zones_with_chains) * ZONE_BLOCKS;
        let unwritten = self.pool.dirty.pages() + index.redo_count();
        let mut records = unwritten + in_one_stripe.min(1 << 15) + in_old_zones;
        let stripes = &self.pool.stripes;
        if stripes.is_exhausted() {
            let without_room = unwritten.saturating_sub(stripes.room() / self.pool.page_size as u64);
            records += without_room * MOVES_FOR_ROOM;
        }
        ((128 << 10) + IMAGE_RECORD * records).min(u64::from(self.log.zone_count()) * SEGMENT / 2)
    }

    /// Tells the log what to hold back, and the stripes what to leave for it.
    pub(crate) fn update_reserves(&self) {
        self.log.set_reserve(self.reserve());
        self.pool.stripes.set_log_debt(self.size().target.saturating_sub(self.log.zone_count()));
    }

    /// Whether the largest system transaction fits.
    pub(crate) fn has_room(&self) -> bool {
        self.log.slack() > 2 * self.pool.page_size as i64 + (16 << 10)
    }

    pub(super) fn is_short(&self) -> bool {
        self.log.slack() < (u64::from(self.log.zone_count()) * SEGMENT / 8).max(SEGMENT / 2) as i64
    }

    /// The room in the stripes that the log never takes: for the dirty pages, and for an eighth of the stripes to be
    /// dead. With less the cleaner makes no headway, so no checkpoint ends, and the log is never given back.
    fn room_left_to_pages(&self) -> u64 {
        let live = self.pool.index.usage().live;
        room_needed(&self.pool) + (live / 8).saturating_sub(dead_bytes(&self.pool))
    }

    /// Whether cleaning could free a stripe that the log may then take.
    pub(super) fn gains_by_cleaning(&self) -> bool {
        let (pool, usage) = (&self.pool, self.pool.index.usage());
        let wanted = room_needed(pool) + usage.live / 8 + pool.stripes.stripe_capacity();
        usage.old_zones > 0 || pool.stripes.room() + dead_bytes(pool) >= wanted
    }

    /// Adds segments while the log has fewer than `most` and `is_needed` holds. False if it could not.
    pub(super) fn grow(&self, most: u32, is_needed: impl Fn() -> bool) -> Result<bool> {
        let mut label = self.label.hold();
        if !is_needed() {
            return Ok(true);
        }
        let (stripes, count) = (&self.pool.stripes, self.log.zone_count());
        if !self.pool.index.volume.grows() {
            stripes.release_beyond(self.room_left_to_pages());
        } else if stripes.is_exhausted() {
            stripes.provide(self.room_left_to_pages())?;
        }
        let mut zones = Vec::new();
        while zones.len() < (count / 8).clamp(2, 64).min(most.saturating_sub(count)) as usize {
            match stripes.zones.take_one(&|_| true) {
                Ok(zone) => zones.push(zone),
                Err(Error::Full) => break,
                Err(error) => return Err(error).inspect_err(|_| stripes.zones.give_back(&zones)),
            }
        }
        if zones.is_empty() {
            return Ok(false);
        }
        let first = label.log.segments.limit().segment();
        self.log.note_unwritten(first..first + zones.len() as u64);
        label.update(|root| root.log.segments.extend(&zones))?;
        self.update_reserves();
        Ok(true)
    }

    /// Grows the log, and prepares its next segment, before writers get there.
    pub(super) fn grow_ahead(&self, small_commits: u64) -> Result<()> {
        let soft_limit = self.size().soft_limit;
        if self.is_short() && self.log.zone_count() < soft_limit {
            self.grow(soft_limit, || self.is_short())?;
        }
        // A bulk load would only write twice.
        if self.small_commits_seen.swap(small_commits, Relaxed) != small_commits
            && let Some(_segments_stay) = self.label.try_hold()
        {
            self.log.prewrite_next();
        }
        Ok(())
    }

    /// Gives back the segments beyond those that `slack` more bytes need.
    pub(super) fn shorten(&self, slack: u64) -> Result<()> {
        let mut label = self.label.hold();
        let released = self.log.shorten(slack);
        if !released.is_empty() {
            label.update(|root| root.log.segments = self.log.segments())?;
            self.pool.stripes.zones.give_back(&released);
        }
        Ok(())
    }

    /// Rewrites the copies of log blocks that readers found bad.
    pub(crate) fn mend_suspects(&self) -> Result<()> {
        if self.log.has_suspects() { self.mend(&self.log.take_suspects()) } else { Ok(()) }
    }

    fn mend(&self, blocks: &[u64]) -> Result<()> {
        let _segments_stay = self.label.hold();
        let repairs = &self.pool.index.repairs;
        self.log.mend(blocks, |bad| {
            if bad.mendable {
                repairs.blame(bad.at, mendb_blockdev::BLOCK, bad.cause);
                repairs.report(&Repair::from_mirror(Structure::Log, bad.at, bad.cause));
            }
        })
    }

    /// The segments that have durable blocks now.
    pub(super) fn written_segments(&self) -> std::ops::RangeInclusive<u64> {
        self.log.start().segment()..=self.log.durable().segment()
    }

    /// Reads both copies of a segment, and rewrites each bad block from the other.
    pub(super) fn scrub_segment(&self, segment: u64) -> Result<()> {
        self.mend(&blocks_of(segment))
    }

    pub(super) fn verify_segment(&self, segment: u64) -> Result<Vec<BadCopy>> {
        let _segments_stay = self.label.hold();
        self.log.verify(&blocks_of(segment))
    }
}

fn blocks_of(segment: u64) -> Vec<u64> {
    (segment * ZONE_BLOCKS..(segment + 1) * ZONE_BLOCKS).collect()
}
