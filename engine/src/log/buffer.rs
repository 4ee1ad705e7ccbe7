//! The recent log, in memory: all that is not yet durable, and a stretch before it.
//!
//! Invariants:
//! - The chunks hold exactly the bytes from `start` to `end`, and all but the last are full.
//! - `start` is the start of a block, and only rises. It never passes the block that the log's writer still needs.

use std::collections::VecDeque;

use crate::ids::Lsn;
use crate::layout::BLOCK_PAYLOAD;
use crate::prefetch::prefetch;

const CHUNK: usize = 64 * BLOCK_PAYLOAD as usize;
/// Emptied chunks that are kept, to spare appends the allocator.
const MAX_SPARE_CHUNKS: usize = 16;
const PREFETCH_AHEAD: usize = 2048;

pub(super) struct Buffer {
    /// Where the first chunk starts, at the start of a block.
    start: Lsn,
    end: Lsn,
    /// All but the last are full.
    chunks: VecDeque<Vec<u8>>,
    spare: Vec<Vec<u8>>,
    /// How much durable log to keep.
    recent: u64,
}

impl Buffer {
    pub(super) fn new(block: u64, recent: u64) -> Buffer {
        let start = Lsn::of_block(block);
        Buffer { start, end: start, chunks: VecDeque::new(), spare: Vec::new(), recent }
    }

    pub(super) fn start(&self) -> Lsn {
        self.start
    }

    #[inline]
    pub(super) fn end(&self) -> Lsn {
        self.end
    }

    #[inline]
    pub(super) fn push(&mut self, mut bytes: &[u8]) {
        self.end.0 += bytes.len() as u64;
        while !bytes.is_empty() {
            match self.chunks.back_mut().filter(|chunk| chunk.len() < CHUNK) {
                Some(chunk) => {
                    let (now, later) = bytes.split_at(bytes.len().min(CHUNK - chunk.len()));
                    // These bytes were last used some MiB of log ago.
                    prefetch(
                        chunk.as_ptr().wrapping_add(chunk.len() + PREFETCH_AHEAD),
                        now.len().min(PREFETCH_AHEAD),
                    );
                    chunk.extend_from_slice(now);
                    bytes = later;
                }
                None => self.chunks.push_back(self.spare.pop().unwrap_or_else(|| Vec::with_capacity(CHUNK))),
            }
        }
    }

    /// Fills `out` from `from` on. False unless all of it is here.
    #[must_use]
    pub(super) fn copy(&self, from: Lsn, mut out: &mut [u8]) -> bool {
        if from < self.start || from.0 + out.len() as u64 > self.end.0 {
            return false;
        }
        let mut at = from.since(self.start) as usize;
        while !out.is_empty() {
            let source = &self.chunks[at / CHUNK][at % CHUNK..];
            let (now, later) = out.split_at_mut(source.len().min(out.len()));
            now.copy_from_slice(&source[..now.len()]);
            at += now.len();
            out = later;
        }
        true
    }

    /// Forgets old chunks, and keeps the block of `needed` and all after it.
    pub(super) fn trim(&mut self, needed: Lsn) {
        assert!(needed <= self.end, "only what has been appended is durable");
        while needed.since(self.start) >= CHUNK as u64 + self.recent {
            let mut chunk = self.chunks.pop_front().expect("a chunk lies below `needed`");
            self.start.0 += CHUNK as u64;
            if self.spare.len() < MAX_SPARE_CHUNKS {
                chunk.clear();
                self.spare.push(chunk);
            }
        }
    }

    /// Drops what follows `end`, as restart does with a torn tail.
    pub(super) fn truncate(&mut self, end: Lsn) {
        assert!((self.start..=self.end).contains(&end), "the log is cut within what is in memory");
        let len = end.since(self.start) as usize;
        self.chunks.truncate(len / CHUNK + 1);
        if let Some(last) = self.chunks.get_mut(len / CHUNK) {
            last.truncate(len % CHUNK);
        }
        self.end = end;
    }
}
