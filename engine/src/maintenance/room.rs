//! How much room in the stripes the dirty pages need.

use crate::pool::Pool;

/// Up to this much growth always has formed stripes, so free zones may be punched.
pub(super) const SMALL_GROWTH: u64 = 4 << 20;
const WIDEST_GROUP: u64 = 64 << 10;

/// The most that live images will grow by, once the dirty pages and those that await redo are written.
pub(super) fn pending_growth(pool: &Pool) -> u64 {
    pool.dirty.bytes() + pool.index.redo_count() * pool.page_size as u64
}

/// The most that writing those pages will take.
pub(super) fn unwritten_bytes(pool: &Pool) -> u64 {
    (pool.dirty.pages() + pool.index.redo_count()) * pool.page_size as u64
}

/// What has been written to the stripes, and is no live image.
pub(super) fn dead_bytes(pool: &Pool) -> u64 {
    let usage = pool.index.usage();
    usage.capacity().saturating_sub(usage.live + pool.stripes.unwritten())
}

/// The room that the stripes must have ready, so that all those pages can be written without one more zone.
///
/// The images that they replace die, and the cleaner turns those back into room. So what must be ready is their growth,
/// one batch to start with, and as much as it takes for an eighth of the stripes to be dead, which keeps cleaning quick.
pub(super) fn room_needed(pool: &Pool) -> u64 {
    let usage = pool.index.usage();
    let dead = dead_bytes(pool);
    let batch = (pool.write_batch_len() * pool.page_size) as u64;
    let working_room = batch.min(usage.live / 8).max((usage.live / 8).saturating_sub(dead));
    let growth = pending_growth(pool);
    // A file grows in large steps, and its free zones would do.
    let growth = growth.saturating_sub(pool.stripes.room_in_allocated_zones()).max(growth.min(SMALL_GROWTH));
    // One more write may split a few pages, and its run ends on a whole group.
    let for_one_write = 4 * pool.page_size as u64 + WIDEST_GROUP;
    with_run_ends(growth) + working_room.min(unwritten_bytes(pool)) + for_one_write
}

/// Adds what is lost where runs end on a whole group.
pub(super) fn with_run_ends(bytes: u64) -> u64 {
    bytes + bytes / 32
}
