//! Numbers for new pages. A number is in use while the recovery index has an entry for it, so allocation can never
//! disagree with the index. The lowest free numbers go first, which keeps the index small.

use std::sync::Arc;

use super::Stripes;
use crate::ids::PageId;
use crate::lock::{Mutex, rank};
use crate::page_set::PageSet;
use crate::recovery::Index;
use crate::{Error, Result};

pub(crate) struct PageNumbers {
    index: Arc<Index>,
    stripes: Arc<Stripes>,
    state: Mutex<rank::PageNumbers, State>,
}

struct State {
    /// Handed out, and not yet formatted.
    reserved: PageSet,
    /// Every leaf of the index below this that has room is loaded.
    searched: PageId,
    /// The last number of a batch, while it is reserved. A search from the start would pass over the whole batch.
    end_of_batch: Option<PageId>,
}

/// A free page, kept from others until this is dropped.
pub(crate) struct Reservation<'a> {
    numbers: &'a PageNumbers,
    pub page: PageId,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        let mut state = self.numbers.state.lock();
        state.reserved.remove(self.page);
        state.end_of_batch.take_if(|end| *end == self.page);
    }
}

impl PageNumbers {
    pub(crate) fn new(index: Arc<Index>, stripes: Arc<Stripes>) -> PageNumbers {
        PageNumbers {
            index,
            stripes,
            state: State { reserved: PageSet::default(), searched: PageId::FIRST, end_of_batch: None }.into(),
        }
    }

    /// Does no I/O. After `None`, call [`prepare`](Self::prepare) without any latch.
    pub(crate) fn try_reserve(&self) -> Option<Reservation<'_>> {
        self.reserve_at_hand(1).pop()
    }

    fn reserve_at_hand(&self, count: usize) -> Vec<Reservation<'_>> {
        let mut state = self.state.lock();
        let search = |from| self.index.free_pages(from, count, |page| !state.reserved.contains(page));
        let after_batch = state.end_of_batch.map(search).filter(|pages| !pages.is_empty());
        let pages = after_batch.unwrap_or_else(|| search(PageId::FIRST));
        if let [_, .., last] = pages[..] {
            state.end_of_batch = Some(last);
        }
        pages.iter().for_each(|page| state.reserved.insert(*page));
        pages.into_iter().map(|page| Reservation { numbers: self, page }).collect()
    }

    /// Loads leaves of the index until a number is at hand.
    pub(crate) fn prepare(&self) -> Result<()> {
        self.reserve(1).map(drop)
    }

    /// No latch may be held.
    pub(crate) fn reserve(&self, count: usize) -> Result<Vec<Reservation<'_>>> {
        let mut reserved = self.reserve_at_hand(count);
        while reserved.len() < count {
            let from = self.state.lock().searched;
            let pages = self.index.load_leaf_with_room(from)?.ok_or(Error::Full)?;
            self.index.provide_zone_for(pages.start, &|| self.stripes.take_zone())?;
            let mut state = self.state.lock();
            state.searched = pages.end.max(state.searched);
            drop(state);
            reserved.extend(self.reserve_at_hand(count - reserved.len()));
        }
        Ok(reserved)
    }

    /// After a checkpoint that took the zone from an empty part of the index: has the search pass there again.
    pub(crate) fn restart_search(&self) {
        self.state.lock().searched = PageId::FIRST;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use crate::Options;

    #[test]
    fn numbers_beside_a_batch_are_new_and_the_lowest_go_first_again_after_it() {
        let dir = tempfile::tempdir().unwrap();
        let db = Options { background: false, ..Options::new() }.open(dir.path().join("store")).unwrap();
        db.table("t").unwrap();
        let numbers = &db.txns().trees.numbers;
        let lowest = numbers.reserve(1).unwrap()[0].page;

        let mut batch = numbers.reserve(1000).unwrap();
        assert_eq!(batch.remove(0).page, lowest);
        batch.extend(std::iter::from_fn(|| numbers.try_reserve()));
        let pages = BTreeSet::from_iter(batch.iter().map(|number| number.page));
        assert!(pages.len() == batch.len() && pages.len() >= 1000);
        assert!(pages.contains(&lowest), "the search comes round to a number before the batch's end");

        drop(batch);
        assert_eq!(numbers.try_reserve().unwrap().page, lowest);
    }
}
