//! Buffers for I/O, which are kept from one use to the next. Zeroing a new one costs as much as verifying it.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use mendb_blockdev::AlignedBuf;

use crate::arena::{HUGE_PAGE, HugeBuffer};
use crate::lock::{Mutex, rank};

/// Shorter uses gain little from huge pages, or from a lock that all readers share.
const LARGE: usize = 32 << 10;
/// Enough for two threads that write, the cleaner and a scan.
const MAX_SPARE_BYTES: usize = 28 << 20;

#[derive(Clone, Copy)]
pub(crate) enum Transfer {
    Read,
    Write,
}

impl Transfer {
    /// A huge page [can be slow to get](crate::pool), so a buffer must first have carried so many times its length. A
    /// writer waits for the device, and soon gains that time back. A scan has the device work ahead, and gains little.
    fn uses_before_huge(self) -> usize {
        match self {
            Transfer::Read => 64,
            Transfer::Write => 4,
        }
    }
}

/// A buffer that grows to fit. One that is used much moves to huge pages: a request then has a few segments instead of
/// one for each block, and takes a third less time.
#[derive(Default)]
pub(crate) struct IoBuffer {
    memory: Memory,
    /// Bytes of its large uses.
    carried: usize,
}

#[derive(Default)]
enum Memory {
    #[default]
    None,
    Plain(AlignedBuf),
    Huge(HugeBuffer),
}

impl IoBuffer {
    /// `len` aligned bytes, with whatever an earlier use has left in them.
    pub(crate) fn prepare(&mut self, len: usize, transfer: Transfer) -> &mut [u8] {
        if len >= LARGE {
            self.carried = self.carried.saturating_add(len);
        }
        let wants_huge = self.carried > transfer.uses_before_huge() * self.len().max(len).max(HUGE_PAGE);
        if len > self.len() || (wants_huge && !matches!(self.memory, Memory::Huge(_))) {
            // A buffer that is used again is often used for a little more.
            let is_kept = len >= LARGE || !self.is_empty();
            let capacity = if len > self.len() && is_kept { len + len / 8 } else { self.len().max(len) };
            self.memory = Memory::None;
            let huge = if wants_huge { HugeBuffer::new(capacity).ok() } else { None };
            if huge.is_none() && wants_huge {
                self.carried = 0;
            }
            self.memory = huge.map_or_else(|| Memory::Plain(AlignedBuf::zeroed(capacity)), Memory::Huge);
        }
        &mut self[..len]
    }
}

impl Deref for IoBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::None => &[],
            Memory::Plain(bytes) => bytes,
            Memory::Huge(bytes) => bytes,
        }
    }
}

impl DerefMut for IoBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::None => &mut [],
            Memory::Plain(bytes) => bytes,
            Memory::Huge(bytes) => bytes,
        }
    }
}

/// Buffers that many threads share.
#[derive(Clone, Default)]
pub(crate) struct SpareBuffers(Arc<Mutex<rank::Innermost, Vec<IoBuffer>>>);

/// Goes back to the spares when it is dropped.
pub(crate) struct Borrowed {
    pub buffer: IoBuffer,
    home: Option<SpareBuffers>,
}

impl SpareBuffers {
    /// The buffer that suits `len` bytes best. It has yet to be [prepared](IoBuffer::prepare).
    pub(crate) fn borrow(&self, len: usize) -> Borrowed {
        if len < LARGE {
            return Borrowed { buffer: IoBuffer::default(), home: None };
        }
        let mut spares = self.0.lock();
        // A scan may keep its buffer for long, and must not take one that is meant for a long write.
        let suitable = (0..spares.len()).filter(|at| spares[*at].len() <= 2 * len + HUGE_PAGE);
        let best = suitable.min_by_key(|at| (spares[*at].len() < len, spares[*at].len().abs_diff(len)));
        Borrowed { buffer: best.map(|at| spares.remove(at)).unwrap_or_default(), home: Some(self.clone()) }
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        let Some(home) = &self.home else { return };
        let mut spares = home.0.lock();
        spares.push(std::mem::take(&mut self.buffer));
        while spares.iter().map(|buffer| buffer.len()).sum::<usize>() > MAX_SPARE_BYTES {
            spares.remove(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use mendb_blockdev::BLOCK;

    use super::*;

    #[test]
    fn a_buffer_is_aligned_and_long_enough_before_and_after_it_moves_to_huge_pages() {
        let mut buffer = IoBuffer::default();
        let mut was_huge = Vec::new();
        for len in [BLOCK, 1 << 20].repeat(130).into_iter().chain([3 << 20; 40]) {
            let bytes = buffer.prepare(len, Transfer::Read);
            assert_eq!((bytes.len(), bytes.as_ptr().addr() % BLOCK), (len, 0));
            bytes.fill(1);
            was_huge.push(matches!(buffer.memory, Memory::Huge(_)));
        }
        assert_eq!([was_huge[255], was_huge[259], was_huge[299]], [false, true, true]);
    }

    #[test]
    fn a_buffer_for_writes_moves_to_huge_pages_sooner() {
        let mut buffer = IoBuffer::default();
        let was_huge = [(); 6].map(|()| {
            buffer.prepare(HUGE_PAGE, Transfer::Write);
            matches!(buffer.memory, Memory::Huge(_))
        });
        assert_eq!(was_huge, [false, false, false, false, true, true]);
    }

    #[test]
    fn spare_buffers_stay_within_their_limit_however_many_were_borrowed_at_once() {
        let spares = SpareBuffers::default();
        let mut borrowed = Vec::from_iter((0..40).map(|_| spares.borrow(1 << 20)));
        for one in &mut borrowed {
            one.buffer.prepare(1 << 20, Transfer::Read);
        }
        drop(borrowed);
        let kept: usize = spares.0.lock().iter().map(|buffer| buffer.len()).sum();
        assert!((MAX_SPARE_BYTES / 2..=MAX_SPARE_BYTES).contains(&kept), "{kept}");
    }
}
