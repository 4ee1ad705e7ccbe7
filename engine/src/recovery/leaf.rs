//! One leaf of the index: the entries of 169 pages with consecutive numbers.

use zerocopy::{FromBytes, IntoBytes};

use super::directory::{ENTRIES, Totals};
use crate::ids::PageId;
use crate::page::{Entry, PackedEntry, PageState};
use crate::prefetch::prefetch;
use crate::stripe::StripeId;

#[inline]
fn slot_of(page: PageId) -> usize {
    ((page.0 - PageId::FIRST.0) % ENTRIES as u64) as usize
}

#[derive(Default)]
pub(super) struct Leaf {
    /// Empty until the leaf has had a page.
    entries: Vec<PackedEntry>,
    allocated: usize,
    /// It is known to be among the index's dirty pages, which spares a search of those.
    pub is_listed_dirty: bool,
}

impl Leaf {
    pub(super) fn decode(body: &[u8]) -> Leaf {
        let entries = <[PackedEntry]>::ref_from_prefix_with_elems(body, ENTRIES);
        let entries = entries.map_or(Vec::new(), |(entries, _)| entries.to_vec());
        let allocated = entries.iter().filter(|entry| !entry.is_free()).count();
        Leaf { entries, allocated, is_listed_dirty: false }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.entries.as_bytes()
    }

    pub(super) fn allocated(&self) -> usize {
        self.allocated
    }

    #[inline]
    pub(super) fn entry(&self, page: PageId) -> Entry {
        self.entries.get(slot_of(page)).map_or_else(Entry::default, PackedEntry::unpack)
    }

    #[inline]
    pub(super) fn prefetch(&self, page: PageId) {
        prefetch(self.entries.as_ptr().wrapping_add(slot_of(page)).cast(), size_of::<PackedEntry>());
    }

    pub(super) fn set(&mut self, page: PageId, entry: PackedEntry) {
        self.entries.resize(ENTRIES, PackedEntry::default());
        let old = std::mem::replace(&mut self.entries[slot_of(page)], entry);
        self.allocated += usize::from(!entry.is_free());
        self.allocated -= usize::from(!old.is_free());
    }

    /// The allocated pages, by their slots.
    pub(super) fn entries(&self) -> impl Iterator<Item = (usize, Entry)> {
        let allocated = self.entries.iter().enumerate().filter(|(_, entry)| !entry.is_free());
        allocated.map(|(slot, entry)| (slot, entry.unpack()))
    }

    /// Those whose images lie in `stripe`.
    pub(super) fn entries_in(&self, stripe: StripeId) -> impl Iterator<Item = (usize, Entry)> {
        let there = self.entries.iter().enumerate().filter(move |(_, entry)| entry.stripe() == Some(stripe));
        there.map(|(slot, entry)| (slot, entry.unpack()))
    }

    pub(super) fn free_slots(&self) -> impl Iterator<Item = usize> {
        // A leaf that has only been filled has its first free slot at its count.
        let slots = (self.allocated..ENTRIES).chain(0..self.allocated);
        slots.filter(|slot| self.entries.get(*slot).is_none_or(PackedEntry::is_free))
    }

    pub(super) fn totals(&self) -> Totals {
        let flag = |(_, entry): (usize, Entry)| match entry.state {
            PageState::Lost => Totals::HAS_LOST_PAGES,
            PageState::Stored(image) if image.needs_cleanup => Totals::NEEDS_CLEANUP,
            _ => 0,
        };
        Totals {
            pages: self.allocated as u64,
            flags: self.entries().map(flag).fold(0, |all, flag| all | flag),
        }
    }
}
