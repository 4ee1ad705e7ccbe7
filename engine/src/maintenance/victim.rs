//! When the [cleaner](super::cleaner) runs, and which stripe it takes. This is the trade between space and writes.

use super::room::room_needed;
use crate::ids::Lsn;
use crate::page::TableSlot;
use crate::pool::Pool;
use crate::recovery::TableRow;
use crate::stripe::StripeId;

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

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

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
