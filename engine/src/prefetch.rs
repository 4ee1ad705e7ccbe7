//! Hints to the processor.

/// Starts to bring `len` bytes into the processor's cache.
#[inline]
pub(crate) fn prefetch(start: *const u8, len: usize) {
    #[cfg(target_arch = "x86_64")]
    for offset in (0..len).step_by(64) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: a prefetch is a hint, valid for any address, and every x86-64 has it.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(offset).cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (start, len);
}

/// Brings in a stretch of memory a little at a time, so that memory works while the processor does. It never reads the
/// bytes, so they may have gone meanwhile.
#[derive(Default)]
pub(crate) struct Prefetcher {
    addresses: std::ops::Range<usize>,
}

impl Prefetcher {
    const STEP: usize = 256;
    /// The processor notices a longer stretch by itself.
    const MAX: usize = 4096;

    #[inline]
    pub(crate) fn new(bytes: &[u8]) -> Prefetcher {
        let start = bytes.as_ptr().addr();
        Prefetcher { addresses: start..start + bytes.len().min(Prefetcher::MAX) }
    }

    #[inline(always)]
    pub(crate) fn step(&mut self) {
        if !self.addresses.is_empty() {
            prefetch(std::ptr::without_provenance(self.addresses.start), Prefetcher::STEP);
            self.addresses.start += Prefetcher::STEP;
        }
    }

    #[inline]
    pub(crate) fn finish(self) {
        prefetch(std::ptr::without_provenance(self.addresses.start), self.addresses.len());
    }
}
