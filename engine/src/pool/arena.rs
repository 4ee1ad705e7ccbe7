//! The memory of the cache: one anonymous mapping, on huge pages where the kernel gives them.

use std::io;
use std::ptr::NonNull;

const HUGE_PAGE: usize = 2 << 20;

pub(super) struct Arena {
    mapping: NonNull<libc::c_void>,
    mapped: usize,
    /// Bytes from the mapping's start to the first huge page.
    skip: usize,
}

// SAFETY: an arena only hands out addresses; frames order all access to the memory.
unsafe impl Send for Arena {}
// SAFETY: as above.
unsafe impl Sync for Arena {}

impl Arena {
    /// Zeroed memory, which costs nothing until it is touched.
    pub(super) fn new(len: usize) -> io::Result<Arena> {
        let mapped = len.checked_add(HUGE_PAGE).ok_or(io::ErrorKind::OutOfMemory)?;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping, at an address of the kernel's choice, aliases nothing.
        let start = unsafe {
            libc::mmap(std::ptr::null_mut(), mapped, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0)
        };
        let mapping =
            NonNull::new(start).filter(|_| start != libc::MAP_FAILED).ok_or_else(io::Error::last_os_error)?;
        if len >= 4 * HUGE_PAGE {
            prefer_huge_pages(start.cast(), mapped);
        }
        Ok(Arena { mapping, mapped, skip: start.addr().next_multiple_of(HUGE_PAGE) - start.addr() })
    }

    /// Has the kernel provide these bytes now, which spares their first user the wait.
    pub(super) fn populate(&self, bytes: std::ops::Range<usize>) {
        let len = bytes.end.min(self.mapped - self.skip).saturating_sub(bytes.start);
        // SAFETY: this advice changes no contents, and the range lies in our mapping. Old kernels refuse it.
        unsafe { libc::madvise(self.at(bytes.start).cast(), len, libc::MADV_POPULATE_WRITE) };
    }

    #[inline]
    pub(super) fn at(&self, offset: usize) -> *mut u8 {
        self.mapping.as_ptr().cast::<u8>().wrapping_add(self.skip + offset)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and whatever points into it borrows this arena's owner.
        unsafe { libc::munmap(self.mapping.as_ptr(), self.mapped) };
    }
}

/// Asks for huge pages wherever whole ones fit in this memory, which has yet to be touched.
pub(super) fn prefer_huge_pages(start: *mut u8, len: usize) {
    let skip = start.addr().next_multiple_of(HUGE_PAGE) - start.addr();
    // SAFETY: this advice changes no contents, whatever the range. A refusal only costs speed.
    unsafe {
        libc::madvise(
            start.wrapping_add(skip).cast(),
            len.saturating_sub(skip) / HUGE_PAGE * HUGE_PAGE,
            libc::MADV_HUGEPAGE,
        )
    };
}

/// Starts to bring `len` bytes into the processor's cache.
#[inline]
pub(super) fn prefetch(start: *const u8, len: usize) {
    #[cfg(target_arch = "x86_64")]
    for offset in (0..len).step_by(64) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: a prefetch is a hint, valid for any address, and every x86-64 has it.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(offset).cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (start, len);
}
