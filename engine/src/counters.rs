//! Counts of the work that a thread does, so that tests can judge a cost without a clock. Without the `testing`
//! feature nothing is counted.

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Descents,
    VersionsRead,
    ChangesUndone,
    Prewrites,
    Grafts,
    LastBlocksInPlace,
    LastBlocksMoved,
    LeavesPastTheCache,
}

#[cfg(not(feature = "testing"))]
#[inline(always)]
pub(crate) fn count(_: Counter) {}

#[cfg(feature = "testing")]
pub(crate) use self::enabled::count;
#[cfg(feature = "testing")]
pub use self::enabled::{WorkDone, measure_work};

#[cfg(feature = "testing")]
mod enabled {
    use std::cell::Cell;

    use super::Counter;

    thread_local!(static COUNTS: [Cell<u64>; 8] = const { [const { Cell::new(0) }; 8] });

    #[inline]
    pub(crate) fn count(counter: Counter) {
        COUNTS.with(|counts| counts[counter as usize].update(|count| count + 1));
    }

    /// What one thread did during [`measure_work`].
    #[derive(Clone, Copy, Debug)]
    pub struct WorkDone {
        /// Walks down to a leaf. A scan makes one for each leaf that it visits.
        pub descents: u64,
        /// Log records read to find an older version of a row.
        pub versions_read: u64,
        /// Log records that a rollback went through.
        pub changes_undone: u64,
        /// Segments of the log that were filled with zeroes ahead of their use.
        pub prewrites: u64,
        /// System transactions that linked leaves which had gone straight to the stripes.
        pub grafts: u64,
        /// Flushes that put the log's last block in its own place.
        pub last_blocks_in_place: u64,
        /// Those of them that had to be written to a tail slot, with a flush of their own.
        pub last_blocks_moved: u64,
        /// Leaves that a scan read without bringing them into the cache.
        pub leaves_past_the_cache: u64,
    }

    /// Runs `work`, and counts what it does on this thread.
    pub fn measure_work(work: impl FnOnce()) -> WorkDone {
        let read = || COUNTS.with(|counts| counts.each_ref().map(Cell::get));
        let before = read();
        work();
        let after = read();
        let added = |counter: Counter| after[counter as usize] - before[counter as usize];
        WorkDone {
            descents: added(Counter::Descents),
            versions_read: added(Counter::VersionsRead),
            changes_undone: added(Counter::ChangesUndone),
            prewrites: added(Counter::Prewrites),
            grafts: added(Counter::Grafts),
            last_blocks_in_place: added(Counter::LastBlocksInPlace),
            last_blocks_moved: added(Counter::LastBlocksMoved),
            leaves_past_the_cache: added(Counter::LeavesPastTheCache),
        }
    }
}
