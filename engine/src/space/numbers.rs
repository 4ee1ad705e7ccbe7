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
}

/// A free page, kept from others until this is dropped.
pub(crate) struct Reservation<'a> {
    numbers: &'a PageNumbers,
    pub page: PageId,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.numbers.state.lock().reserved.remove(self.page);
    }
}

impl PageNumbers {
    pub(crate) fn new(index: Arc<Index>, stripes: Arc<Stripes>) -> PageNumbers {
        PageNumbers {
            index,
            stripes,
            state: State { reserved: PageSet::default(), searched: PageId::FIRST }.into(),
        }
    }

    /// Does no I/O. After `None`, call [`prepare`](Self::prepare) without any latch.
    pub(crate) fn try_reserve(&self) -> Option<Reservation<'_>> {
        self.reserve_at_hand(1).pop()
    }

    fn reserve_at_hand(&self, count: usize) -> Vec<Reservation<'_>> {
        let mut state = self.state.lock();
        let pages = self.index.free_pages(count, |page| !state.reserved.contains(page));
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
