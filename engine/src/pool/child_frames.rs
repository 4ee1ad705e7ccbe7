//! For each lowest branch, the frames in which its children were last seen.
//!
//! Between a branch's slot and its leaf lie the branch's cell and the page table, and each is a wait for memory. With a
//! guess of the frame, the wait for the leaf starts before those two instead of after them.
//!
//! A guess only starts a prefetch, so it may be stale, and two branches may share a list.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use zerocopy::FromZeros;

use super::Guard;
use super::frame::Frames;
use crate::prefetch::prefetch;

/// There is a list for so many frames. A cache with more branches than that lacks most of their leaves anyway.
const FRAMES_FOR_A_LIST: usize = 64;
/// However large the cache is said to be, the lists must be had at the open.
const MAX_GUESSES: usize = 16 << 20;
/// A child takes at least this much of its branch.
const MIN_CHILD_BYTES: usize = 16;

pub(super) struct ChildLists {
    /// The lists, end to end.
    guesses: Box<[AtomicU32]>,
    list_len: usize,
    lists: u32,
    handed_out: AtomicU32,
}

impl ChildLists {
    pub(super) fn new(frames: u32, page_size: usize) -> ChildLists {
        let list_len = page_size / MIN_CHILD_BYTES;
        let lists = (frames as usize).div_ceil(FRAMES_FOR_A_LIST).min(MAX_GUESSES / list_len);
        ChildLists {
            guesses: <[AtomicU32]>::new_box_zeroed_with_elems(lists * list_len).expect("address space"),
            list_len,
            lists: lists as u32,
            handed_out: 0.into(),
        }
    }

    /// The number of the list that was handed out longest ago.
    pub(super) fn next_list(&self) -> u32 {
        self.handed_out.fetch_add(1, Relaxed) % self.lists
    }

    /// For a branch with so many `children`.
    #[inline(always)]
    pub(super) fn get<'a>(&'a self, number: u32, children: usize, frames: &'a Frames) -> ChildFrames<'a> {
        ChildFrames { frames, guesses: &self.guesses[number as usize * self.list_len..][..children] }
    }
}

/// The list of one branch.
#[derive(Clone, Copy)]
pub(crate) struct ChildFrames<'a> {
    frames: &'a Frames,
    /// A frame's index for each slot.
    guesses: &'a [AtomicU32],
}

impl ChildFrames<'_> {
    /// Call this before the branch is searched.
    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        prefetch(self.guesses.as_ptr().cast(), size_of_val(self.guesses));
    }

    #[inline(always)]
    pub(super) fn guess(&self, slot: usize) -> u32 {
        self.guesses[slot].load(Relaxed)
    }

    #[inline(always)]
    pub(crate) fn prefetch_child(&self, slot: usize) {
        self.frames.prefetch_header(self.guess(slot));
    }

    /// Writes only if the guess was wrong, so that readers go on sharing the list's cache lines.
    #[inline(always)]
    pub(crate) fn note(&self, slot: usize, child: &Guard<'_>) {
        if self.guess(slot) != child.index {
            self.guesses[slot].store(child.index, Relaxed);
        }
    }

    /// After a child has been added at `slot`. Without this, one split would spoil half of its parent's guesses.
    pub(super) fn make_way(&self, slot: usize) {
        for later in (slot + 1..self.guesses.len()).rev() {
            self.guesses[later].store(self.guess(later - 1), Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::Options;
    use crate::ids::PageId;
    use crate::pool::Mode;

    #[test]
    fn a_cache_that_is_larger_than_any_memory_takes_a_bounded_number_of_lists() {
        assert_eq!(size_of_val(&*super::ChildLists::new(1 << 31, 4096).guesses), 64 << 20);
    }

    #[test]
    fn readers_learn_the_frames_and_a_split_spoils_only_its_own_guess() {
        let dir = tempfile::tempdir().unwrap();
        let db = Options { background: false, ..Options::new() }.open(dir.path().join("store")).unwrap();
        let table = db.table("t").unwrap();
        db.write(|tx| tx.put_many(&table, (0..60_u8).map(|i| ([i, 0], [i; 1000])))).unwrap();
        let pool = &*db.txns().trees.pool;
        // The children of the one branch, and how many of them are guessed wrong.
        let count = || {
            let pages = (PageId::FIRST.0..pool.index.page_end().0).map(PageId);
            let mut cached = pages.filter_map(|page| pool.peek(page, Mode::Shared));
            let branch = cached.find(|guard| guard.node().level() == 1).unwrap();
            let (node, frames) = (branch.node(), branch.child_frames().unwrap());
            let is_wrong = |slot: &usize| pool.table.get(node.child(*slot)) != Some(frames.guess(*slot));
            (node.len(), (0..node.len()).filter(is_wrong).count())
        };
        let (children, wrong) = count();
        assert!(children >= 20 && wrong > children / 2);

        (0..60).for_each(|i| assert!(db.snapshot().contains_key(&table, [i, 0]).unwrap()));
        assert_eq!(count(), (children, 0));
        db.write(|tx| tx.put(&table, [7, 1], [0; 1000])).unwrap();
        assert_eq!(count(), (children + 1, 1));
    }
}
