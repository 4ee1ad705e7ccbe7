//! The page-to-frame table: a flat array, in parts that double in size, whose memory costs nothing until it
//! is touched.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use zerocopy::FromZeros;

use crate::ids::PageId;

const FIRST_PART: u64 = 1 << 13;

pub(super) struct PageTable {
    /// A frame's index plus one, or zero.
    parts: [OnceLock<Box<[AtomicU32]>>; 28],
}

#[inline]
fn locate(page: PageId) -> (usize, usize) {
    let shifted = page.0.saturating_add(FIRST_PART);
    ((shifted.ilog2() - FIRST_PART.ilog2()) as usize, (shifted - (1 << shifted.ilog2())) as usize)
}

impl PageTable {
    pub(super) fn new() -> PageTable {
        PageTable { parts: std::array::from_fn(|_| OnceLock::new()) }
    }

    #[inline]
    fn cell(&self, page: PageId) -> Option<&AtomicU32> {
        let (part, at) = locate(page);
        self.parts.get(part)?.get()?.get(at)
    }

    #[inline]
    pub(super) fn get(&self, page: PageId) -> Option<u32> {
        self.cell(page)?.load(Ordering::Acquire).checked_sub(1)
    }

    #[inline]
    pub(super) fn prefetch(&self, page: PageId) {
        if let Some(cell) = self.cell(page) {
            crate::prefetch::prefetch(cell.as_ptr().cast(), 1);
        }
    }

    /// False if the page already has a frame. The page must lie on the volume.
    pub(super) fn insert(&self, page: PageId, frame: u32) -> bool {
        let (part, at) = locate(page);
        let zeroed = || {
            <[AtomicU32]>::new_box_zeroed_with_elems((FIRST_PART << part) as usize).expect("address space")
        };
        self.parts[part].get_or_init(zeroed)[at]
            .compare_exchange(0, frame + 1, Ordering::AcqRel, Ordering::Acquire)
            .is_ok()
    }

    pub(super) fn remove(&self, page: PageId) {
        if let Some(cell) = self.cell(page) {
            cell.store(0, Ordering::Release);
        }
    }
}
