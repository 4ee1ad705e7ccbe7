//! Filling new segments with zeroes. A small commit into space that a file system has never seen written takes nearly
//! twice as long. Large commits would only write twice, so this is done only while small ones come.
//!
//! Invariant: zeroes go only to blocks beyond all that have been sent, and are written before those are.

use std::ops::Range;

use mendb_blockdev::{Side, ZONE_BLOCKS};

use super::Log;
use crate::counters::{Counter, count};

/// A flush that fills fewer blocks than this is a small one, and after so many in a row more will follow.
const SMALL_FLUSH: u64 = 4;
const SMALL_FLUSHES_IN_A_ROW: u32 = 8;

/// What the log's writer knows of the segment that it is in.
#[derive(Default)]
pub(super) struct CurrentSegment {
    number: u64,
    is_rest_unwritten: bool,
    small_flushes: u32,
}

impl Log {
    /// Notes segments whose zones a file system has yet to see written. They must not be installed yet.
    pub(crate) fn note_unwritten(&self, segments: Range<u64>) {
        self.unwritten.lock().extend(segments);
    }

    /// Fills the segment after the log's end, if it is one of those. The caller keeps the segments as they are.
    pub(crate) fn prewrite_next(&self) {
        let next = self.end().segment() + 1;
        // Held throughout, so that no block of that segment sets out meanwhile.
        let mut unwritten = self.unwritten.lock();
        if self.segments.read().address(next * ZONE_BLOCKS, Side::A).is_some() && unwritten.remove(&next) {
            self.prewrite_from(next * ZONE_BLOCKS);
        }
    }

    /// Before blocks are sent to `segment`, or to those before it.
    pub(super) fn enter_segment(&self, current: &mut CurrentSegment, segment: u64) {
        if current.number != segment {
            current.number = segment;
            // This waits for a prewrite of these segments, and rules out a later one.
            let mut unwritten = self.unwritten.lock();
            current.is_rest_unwritten = unwritten.contains(&segment);
            unwritten.retain(|unwritten| *unwritten > segment);
        }
    }

    /// In a flush that fills the blocks `filled`: fills the rest of the segment, where small commits have only just begun.
    pub(super) fn prewrite_rest(&self, current: &mut CurrentSegment, filled: Range<u64>) {
        let is_small = filled.end - filled.start < SMALL_FLUSH;
        current.small_flushes = if is_small { current.small_flushes.saturating_add(1) } else { 0 };
        // The last block may lie in its own place.
        let first = filled.end + 1;
        if current.small_flushes >= SMALL_FLUSHES_IN_A_ROW
            && first / ZONE_BLOCKS == current.number
            && std::mem::take(&mut current.is_rest_unwritten)
        {
            self.prewrite_from(first);
        }
    }

    fn prewrite_from(&self, block: u64) {
        count(Counter::Prewrites);
        let zone = (self.place(block, Side::A).block / ZONE_BLOCKS) as u32;
        // An error is for the real write to meet.
        let _ = self.volume.prewrite_blocks(zone, block % ZONE_BLOCKS..ZONE_BLOCKS);
    }
}
