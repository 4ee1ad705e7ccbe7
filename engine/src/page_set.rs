//! A set of page numbers that is small and quick where they lie close together.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::ids::PageId;

/// A bit for each page, in words of which none is zero.
#[derive(Default)]
pub(crate) struct PageSet(BTreeMap<u64, u64>);

fn bit(page: PageId) -> u64 {
    1 << (page.0 % 64)
}

impl PageSet {
    pub(crate) fn insert(&mut self, page: PageId) {
        *self.0.entry(page.0 / 64).or_default() |= bit(page);
    }

    pub(crate) fn remove(&mut self, page: PageId) {
        if let Entry::Occupied(mut word) = self.0.entry(page.0 / 64) {
            *word.get_mut() &= !bit(page);
            if *word.get() == 0 {
                word.remove();
            }
        }
    }

    pub(crate) fn contains(&self, page: PageId) -> bool {
        self.0.get(&(page.0 / 64)).is_some_and(|word| word & bit(page) != 0)
    }
}
