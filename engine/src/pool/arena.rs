//! The memory of the cache: one anonymous mapping, on huge pages where the kernel gives them.
//!
//! Invariant: offset zero lies at a multiple of `HUGE_PAGE`, and so of every page size that Linux has. The mapping
//! neither moves nor shrinks before the arena is dropped.

use std::io;
use std::ops::Range;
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
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let mapping = NonNull::new(start).expect("the kernel chooses no mapping at zero");
        if len >= 4 * HUGE_PAGE {
            prefer_huge_pages(start.cast(), mapped);
        }
        Ok(Arena { mapping, mapped, skip: start.addr().next_multiple_of(HUGE_PAGE) - start.addr() })
    }

    /// Has the kernel provide these bytes now, which spares their first user the wait.
    pub(super) fn populate(&self, bytes: Range<usize>) {
        // The kernel refuses a range that does not start at one of its pages, which may be larger than ours.
        let start = bytes.start / system_page_size() * system_page_size();
        let len = bytes.end.min(self.mapped - self.skip).saturating_sub(start);
        // SAFETY: this advice changes no contents, and the range lies in our mapping. Old kernels refuse it.
        unsafe { libc::madvise(self.at(start).cast(), len, libc::MADV_POPULATE_WRITE) };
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

fn system_page_size() -> usize {
    // SAFETY: this only reads a setting.
    let size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    usize::try_from(size).expect("Linux has a page size")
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_that_starts_within_a_page_of_the_system_is_populated() {
        let page = system_page_size();
        let arena = Arena::new(4 * page).unwrap();
        arena.populate(page + page / 2..2 * page + 1);
        let mut resident = [0u8; 4];
        // SAFETY: the range is mapped, and `resident` has a byte for each of its pages.
        assert_eq!(unsafe { libc::mincore(arena.at(0).cast(), 4 * page, resident.as_mut_ptr()) }, 0);
        assert_eq!([resident[1] & 1, resident[2] & 1], [1, 1]);
    }
}
