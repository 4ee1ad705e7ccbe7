//! Numbers for new pages. A number is in use while the recovery index has an entry for it, so allocation can never
//! disagree with the index. The lowest free numbers go first, which keeps the index small.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Stripes;
use crate::ids::PageId;
use crate::lock::{Mutex, rank};
use crate::recovery::Index;
use crate::{Error, Result};

pub(crate) struct PageNumbers {
    index: Arc<Index>,
    stripes: Arc<Stripes>,
    state: Mutex<rank::PageNumbers, State>,
}

struct State {
    /// Handed out, and not yet formatted.
    reserved: BTreeSet<PageId>,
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
        self.numbers.state.lock().reserved.remove(&self.page);
    }
}

impl PageNumbers {
    pub(crate) fn new(index: Arc<Index>, stripes: Arc<Stripes>) -> PageNumbers {
        PageNumbers {
            index,
            stripes,
            state: State { reserved: BTreeSet::new(), searched: PageId::FIRST }.into(),
        }
    }

    /// Does no I/O. After `None`, call [`prepare`](Self::prepare) without any latch.
    pub(crate) fn try_reserve(&self) -> Option<Reservation<'_>> {
        let mut state = self.state.lock();
        let page = self.index.free_page(|page| !state.reserved.contains(&page))?;
        state.reserved.insert(page);
        Some(Reservation { numbers: self, page })
    }

    /// Loads leaves of the index until a number is at hand.
    pub(crate) fn prepare(&self) -> Result<()> {
        while self.try_reserve().is_none() {
            let from = self.state.lock().searched;
            let pages = self.index.load_leaf_with_room(from)?.ok_or(Error::Full)?;
            self.index.provide_zone_for(pages.start, &|| self.stripes.take_zone())?;
            let searched = &mut self.state.lock().searched;
            *searched = pages.end.max(*searched);
        }
        Ok(())
    }

    /// After a checkpoint that took the zone from an empty part of the index: has the search pass there again.
    pub(crate) fn restart_search(&self) {
        self.state.lock().searched = PageId::FIRST;
    }
}
