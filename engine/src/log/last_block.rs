//! Where the log's last, part-filled block is written.
//!
//! Mostly that is the next of the tail slots. But a flush that also has a full block would then make four requests, so
//! it may put the last block in its own place, behind the full one, and make two.
//!
//! Invariants:
//! - The only durable image of the last block is never overwritten. So one that lies in its own place goes to a slot
//!   before it is written there as a full block.
//! - The flush after a long one writes a slot. That tells restart of damage which lies further back than it looks ahead.

use std::ops::Range;

use mendb_blockdev::ZONE_BLOCKS;

use crate::ids::Lsn;
use crate::layout::{BLOCK_PAYLOAD, TAIL_SLOTS};

pub(super) struct LastBlock {
    slot: u64,
    is_in_place: bool,
    /// About the most bytes that a recent flush has added.
    recent_flush: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LastBlockPlace {
    /// This block of zone 0.
    Slot(u64),
    Own,
}

impl LastBlock {
    pub(super) fn new() -> LastBlock {
        LastBlock { slot: TAIL_SLOTS.start, is_in_place: false, recent_flush: BLOCK_PAYLOAD }
    }

    /// Whether its only image lies in its own place.
    pub(super) fn is_in_place(&self) -> bool {
        self.is_in_place
    }

    pub(super) fn next_slot(&mut self) -> u64 {
        self.is_in_place = false;
        self.slot = if self.slot + 1 == TAIL_SLOTS.end { TAIL_SLOTS.start } else { self.slot + 1 };
        self.slot
    }

    /// For a flush of the `records`, which writes the blocks `full` along with the last one.
    pub(super) fn choose(&mut self, records: Range<Lsn>, full: &Range<u64>) -> LastBlockPlace {
        let added = records.end.since(records.start).min(BLOCK_PAYLOAD);
        let expected = added.max(self.recent_flush);
        self.recent_flush = added.max(self.recent_flush - self.recent_flush / 32);
        let follows_full = !full.is_empty() && !full.end.is_multiple_of(ZONE_BLOCKS);
        // If the next flush fills the block after all, it costs a flush more.
        let will_go_to_a_slot = records.end.in_block() as u64 + expected + 64 < BLOCK_PAYLOAD;
        if follows_full && will_go_to_a_slot {
            self.is_in_place = true;
            LastBlockPlace::Own
        } else {
            LastBlockPlace::Slot(self.next_slot())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Restart looks only a few blocks beyond damage, so it learns from a slot that a long flush had ended.
    #[test]
    fn the_flush_after_a_long_one_always_writes_a_slot() {
        let choice = |first_flush: u64| {
            let mut last_block = LastBlock::new();
            let middle = Lsn(Lsn::of_block(400).0 - 10);
            last_block.recent_flush = 0;
            last_block.choose(Lsn(middle.0 - first_flush)..middle, &(399..399));
            last_block.choose(middle..Lsn(middle.0 + 20), &(399..400))
        };
        assert!(choice(500) == LastBlockPlace::Own && choice(100 * BLOCK_PAYLOAD) != LastBlockPlace::Own);
    }
}
