//! One anonymous mapping, which can have huge pages: the memory of the cache, or a buffer for large I/O.
//!
//! Invariant: offset zero lies at a multiple of `HUGE_PAGE`, and so of every page size that Linux has. The mapping
//! neither moves nor shrinks before the arena is dropped.

use std::io;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;

pub(crate) const HUGE_PAGE: usize = 2 << 20;

pub(crate) struct Arena {
    mapping: NonNull<libc::c_void>,
    mapped: usize,
    /// Bytes from the mapping's start to the first huge page.
    skip: usize,
}

// SAFETY: an arena only hands out addresses; its owner orders all access to the memory.
unsafe impl Send for Arena {}
// SAFETY: as above.
unsafe impl Sync for Arena {}

impl Arena {
    /// Zeroed memory, which costs nothing until it is touched.
    pub(crate) fn new(len: usize) -> io::Result<Arena> {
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
        Ok(Arena { mapping, mapped, skip: start.addr().next_multiple_of(HUGE_PAGE) - start.addr() })
    }

    /// Asks for huge pages wherever whole ones fit in these bytes, which have yet to be touched.
    pub(crate) fn prefer_huge_pages(&self, bytes: Range<usize>) {
        let start = bytes.start.next_multiple_of(HUGE_PAGE);
        let len = bytes.end.min(self.mapped - self.skip).saturating_sub(start) / HUGE_PAGE * HUGE_PAGE;
        // SAFETY: this advice changes no contents, and the range lies in our mapping. A refusal only costs speed.
        unsafe { libc::madvise(self.at(start).cast(), len, libc::MADV_HUGEPAGE) };
    }

    /// Has the kernel provide these bytes now, which spares their first user the wait.
    pub(crate) fn populate(&self, bytes: Range<usize>) {
        // The kernel refuses a range that does not start at one of its pages, which may be larger than ours.
        let start = bytes.start / system_page_size() * system_page_size();
        let len = bytes.end.min(self.mapped - self.skip).saturating_sub(start);
        // SAFETY: this advice changes no contents, and the range lies in our mapping. Old kernels refuse it.
        unsafe { libc::madvise(self.at(start).cast(), len, libc::MADV_POPULATE_WRITE) };
    }

    fn len(&self) -> usize {
        self.mapped - HUGE_PAGE
    }

    #[inline]
    pub(crate) fn at(&self, offset: usize) -> *mut u8 {
        self.mapping.as_ptr().cast::<u8>().wrapping_add(self.skip + offset)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and whatever points into it borrows this arena's owner.
        unsafe { libc::munmap(self.mapping.as_ptr(), self.mapped) };
    }
}

/// An arena on huge pages, which is used as plain bytes.
pub(crate) struct HugeBuffer(Arena);

impl HugeBuffer {
    /// `len` is rounded up to whole huge pages.
    pub(crate) fn new(len: usize) -> io::Result<HugeBuffer> {
        let arena = Arena::new(len.next_multiple_of(HUGE_PAGE))?;
        arena.prefer_huge_pages(0..arena.len());
        Ok(HugeBuffer(arena))
    }
}

impl Deref for HugeBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range is mapped and starts out zeroed, and only our own borrows reach it.
        unsafe { std::slice::from_raw_parts(self.0.at(0), self.0.len()) }
    }
}

impl DerefMut for HugeBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and this borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.0.at(0), self.0.len()) }
    }
}

fn system_page_size() -> usize {
    // SAFETY: this only reads a setting.
    let size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    usize::try_from(size).expect("Linux has a page size")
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
