//! Which pages have their images in a stripe. The answer is a proof, unlike the stripe's count of live bytes.

use super::format1;
use super::index::Index;
use super::index_load::Sought;
use crate::Result;
use crate::ids::PageId;
use crate::page::{Entry, TableSlot};
use crate::stripe::{Stripe, scan};

/// Up to this many pages, going through the index in memory is quicker than reading a stripe.
const MAX_PAGES_TO_SEARCH: u64 = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Resident {
    pub page: PageId,
    pub entry: Entry,
}

impl Index {
    /// The pages that lie in a stripe or an old zone, in the order in which they lie there. Pages may leave
    /// meanwhile; the caller sees to it that none arrives.
    pub(crate) fn residents(&self, slot: &TableSlot) -> Result<Vec<Resident>> {
        let mut residents = Vec::new();
        match slot {
            TableSlot::Free => {}
            TableSlot::OldZone { zone, .. } => {
                for page in format1::pages_of(*zone, self.layout) {
                    let entry = self.entry(page)?;
                    if format1::OldEntry::of(page, &entry, self.layout).is_some() {
                        residents.push(Resident { page, entry });
                    }
                }
            }
            TableSlot::Stripe(stripe) => {
                self.load_analysed()?;
                let state = self.state.lock();
                let is_at_hand = state.loaded_pages == state.pages
                    && state.pages <= MAX_PAGES_TO_SEARCH
                    && !state.has_unknown_parts();
                drop(state);
                if is_at_hand || !self.scan_for_residents(stripe, &mut residents)? {
                    if !is_at_hand {
                        self.for_each_batch(Sought::Allocated, |_| Ok(()))?;
                    }
                    residents = self.search_for_residents(stripe);
                }
                residents.sort_unstable_by_key(|resident| resident.entry.location());
            }
        }
        Ok(residents)
    }

    /// Asks the index about each image in the stripe. False if some could not be read.
    fn scan_for_residents(&self, stripe: &Stripe, residents: &mut Vec<Resident>) -> Result<bool> {
        let mut images = Vec::new();
        if !scan(&self.volume, stripe, |image, at| images.push((image.page(), at)))? {
            return Ok(false);
        }
        for (page, at) in images {
            let entry = self.entry(page)?;
            if entry.location() == Some(at) {
                residents.push(Resident { page, entry });
            }
        }
        Ok(true)
    }

    /// Goes through the loaded leaves, a few at a time so that readers get the lock in between.
    fn search_for_residents(&self, stripe: &Stripe) -> Vec<Resident> {
        let mut residents = Vec::new();
        let mut from = Some(super::directory::LeafId(0));
        while let Some(first) = from {
            let state = self.state.lock();
            let mut leaves = state.leaves.from(first);
            for (id, leaf) in leaves.by_ref().take(64) {
                let found = leaf.entries_in(stripe.id);
                residents.extend(found.map(|(slot, entry)| Resident { page: id.page(slot), entry }));
            }
            from = leaves.next().map(|(id, _)| id);
        }
        residents
    }
}

impl super::index::State {
    /// Whether a leaf has yet to be rebuilt, whose pages no count includes.
    fn has_unknown_parts(&self) -> bool {
        use super::directory::{Place, Totals};
        let is_loaded = |place: Place| match place {
            Place::Leaf(id) => self.leaves.contains(id),
            Place::TablePage(_) => true,
            Place::Directory(_) | Place::Region(_) => self.parents.contains_key(&place),
        };
        self.parents.iter().any(|(parent, children)| {
            (parent.children().zip(children))
                .any(|(child, summary)| summary.totals().has(Totals::UNKNOWN) && !is_loaded(child))
        })
    }
}
