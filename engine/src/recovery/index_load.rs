//! Loading index pages, and searching the index without loading all of it.
//!
//! One bad copy of an index page is mended by the next checkpoint. With both bad, what it held is
//! [rebuilt from the stripes](super::reconstruct).

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use mendb_blockdev::{Address, AlignedBuf, BLOCK, PageRead, Volume};
use zerocopy::FromBytes;

use super::census::Census;
use super::directory::{ENTRIES, LeafId};
use super::directory::{FAN_OUT, Place, Summary, Totals};
use super::index::{Index, State};
use super::leaf::Leaf;
use super::repairs::Repair;
use super::stripe_table::TableChange;
use crate::Result;
use crate::event::{Cause, Structure, diagnose};
use crate::ids::PageId;
use crate::lock::{MutexGuard, rank};
use crate::page::{Entry, PageState};

/// What a search of the index looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sought {
    Allocated,
    Lost,
    NeedingCleanup,
}

impl Sought {
    fn may_lie_beneath(self, totals: Totals) -> bool {
        totals.has(Totals::UNKNOWN)
            || match self {
                Sought::Allocated => totals.pages > 0,
                Sought::Lost => totals.has(Totals::HAS_LOST_PAGES),
                Sought::NeedingCleanup => totals.has(Totals::NEEDS_CLEANUP),
            }
    }

    fn matches(self, entry: &Entry) -> bool {
        match self {
            Sought::Allocated => true,
            Sought::Lost => entry.state == PageState::Lost,
            Sought::NeedingCleanup => entry.stored().is_some_and(|image| image.needs_cleanup),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct BadIndexCopy {
    pub at: Address,
    pub cause: Cause,
    /// Whether the other copy is good.
    pub mendable: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadCopies {
    UntilGood,
    Both,
}

/// The copies of one index page that were read.
#[derive(Default)]
pub(super) struct Copies {
    pub body: Option<Vec<u8>>,
    pub bad: Vec<BadIndexCopy>,
}

impl Copies {
    /// `body_of` gives the contents of a block, if it is the page that is wanted.
    pub(super) fn read(
        volume: &Volume,
        addresses: impl Iterator<Item = Address>,
        which: ReadCopies,
        body_of: impl Fn(&[u8]) -> Option<&[u8]>,
    ) -> Result<Copies> {
        let mut copies = Copies::default();
        for at in addresses {
            let mut bytes = AlignedBuf::zeroed(BLOCK);
            let mut read = [PageRead::new(at, &mut bytes)];
            volume.read(&mut read);
            match (diagnose(read[0].fault)?, body_of(&bytes)) {
                (None, Some(body)) => copies.body = Some(body.to_vec()),
                (cause, _) => copies.bad.push(BadIndexCopy {
                    at,
                    cause: cause.unwrap_or(Cause::Stale),
                    mendable: false,
                }),
            }
            if copies.body.is_some() && which == ReadCopies::UntilGood {
                break;
            }
        }
        copies.bad.iter_mut().for_each(|bad| bad.mendable = copies.body.is_some());
        Ok(copies)
    }

    pub(super) fn are_both_bad(&self) -> bool {
        self.body.is_none() && !self.bad.is_empty()
    }
}

impl State {
    /// The page above `place` must be loaded.
    pub(super) fn summary(&self, place: Place) -> Summary {
        match place.parent() {
            Some(parent) => self.parents[&parent][place.in_parent()],
            None => self.regions.get(place.in_parent()).copied().unwrap_or_default(),
        }
    }

    /// Takes up a leaf as the device has it, with what log analysis knows beyond that. `counted` of its pages are
    /// part of the total already.
    pub(super) fn install_leaf(&mut self, id: LeafId, mut leaf: Leaf, counted: u64) {
        for (page, entry) in self.analysis.entries.extract_if(id.pages(), |_, _| true) {
            leaf.set(page, entry);
            self.dirty.insert(Place::Leaf(id));
        }
        self.pages = (self.pages + leaf.allocated() as u64).saturating_sub(counted);
        self.loaded_pages += leaf.allocated() as u64;
        self.leaves.insert(id, leaf);
        self.note_room(id);
    }

    /// Another thread may have been quicker, and have changed the leaf since.
    fn install_leaf_once(&mut self, id: LeafId, leaf: Leaf, counted: u64) {
        if !self.leaves.contains(id) {
            self.install_leaf(id, leaf, counted);
        }
    }
}

impl Index {
    /// Locks the index with that leaf loaded.
    #[inline]
    pub(super) fn with_leaf(&self, id: LeafId) -> Result<MutexGuard<'_, rank::Index, State>> {
        let state = self.state.lock();
        if state.leaves.contains(id) {
            return Ok(state);
        }
        drop(state);
        self.load_leaf(id)?;
        Ok(self.state.lock())
    }

    #[cold]
    fn load_leaf(&self, id: LeafId) -> Result<()> {
        let place = Place::Leaf(id);
        let summary = self.summary(place)?;
        let (leaf, counted) = if let Some(format1) = self.format1() {
            let leaf = format1.leaf(id)?;
            let counted = leaf.allocated() as u64;
            (leaf, counted)
        } else {
            let copies = self.read(place, &summary, ReadCopies::UntilGood)?;
            if copies.are_both_bad() || summary.totals().has(Totals::UNKNOWN) {
                return self.reconstruct_leaves(id);
            }
            (Leaf::decode(&copies.body.unwrap_or_default()), summary.totals().pages)
        };
        self.state.lock().install_leaf_once(id, leaf, counted);
        Ok(())
    }

    /// Reads the first copies of these leaves in one submission. One that fails is left to
    /// [`with_leaf`](Self::with_leaf), which knows what to do about that.
    pub(super) fn load_leaves_together(&self, mut ids: Vec<LeafId>) -> Result<()> {
        ids.sort_unstable();
        ids.dedup();
        if ids.len() < 2 || self.format1().is_some() {
            return Ok(());
        }
        let mut wanted = Vec::with_capacity(ids.len());
        for id in ids {
            let summary = self.summary(Place::Leaf(id))?;
            if let Some(at) = summary.addresses(Place::Leaf(id)).next()
                && !summary.totals().has(Totals::UNKNOWN)
            {
                wanted.push((id, summary, at));
            }
        }
        let mut bytes = AlignedBuf::zeroed(wanted.len() * BLOCK);
        let blocks = wanted.iter().zip(bytes.chunks_mut(BLOCK));
        let mut reads = Vec::from_iter(blocks.map(|((.., at), buf)| PageRead::new(*at, buf)));
        self.volume.read_once(&mut reads);
        for ((id, summary, _), read) in wanted.iter().zip(&reads).filter(|(_, read)| read.fault.is_none()) {
            if let Some(leaf) = summary.body(Place::Leaf(*id), read.buf).map(Leaf::decode) {
                self.state.lock().install_leaf_once(*id, leaf, summary.totals().pages);
            }
        }
        Ok(())
    }

    /// Loads the pages above `place`.
    pub(super) fn summary(&self, place: Place) -> Result<Summary> {
        if let Some(parent) = place.parent()
            && !self.state.lock().parents.contains_key(&parent)
        {
            self.load_parent(parent)?;
        }
        Ok(self.state.lock().summary(place))
    }

    fn load_parent(&self, place: Place) -> Result<()> {
        let summary = self.summary(place)?;
        let copies = self.read(place, &summary, ReadCopies::UntilGood)?;
        let stored = copies.body.as_deref().and_then(|body| {
            <[Summary]>::ref_from_prefix_with_elems(body, FAN_OUT as usize).ok().map(|(children, _)| children)
        });
        let is_lost = copies.are_both_bad() || summary.totals().has(Totals::UNKNOWN);
        let stand_in = |child: Place| {
            let was_never_used = matches!(child, Place::Leaf(leaf) if leaf.pages().start >= self.page_end());
            if is_lost && !was_never_used { Summary::unknown(summary.totals()) } else { Summary::default() }
        };
        let children = stored.map_or_else(|| place.children().map(stand_in).collect(), Vec::from);

        let mut state = self.state.lock();
        if !state.parents.contains_key(&place) {
            state.pages = (state.pages + Totals::of(&children).pages).saturating_sub(summary.totals().pages);
            state.parents.insert(place, children);
        }
        Ok(())
    }

    fn read_quietly(&self, place: Place, summary: &Summary, which: ReadCopies) -> Result<Copies> {
        Copies::read(&self.volume, summary.addresses(place), which, |bytes| summary.body(place, bytes))
    }

    fn read(&self, place: Place, summary: &Summary, which: ReadCopies) -> Result<Copies> {
        let started = Instant::now();
        let copies = self.read_quietly(place, summary, which)?;
        // If the page has been loaded and written anew meanwhile, its old place proves nothing.
        if !copies.bad.is_empty() && self.state.lock().summary(place) == *summary {
            self.note_bad_copies(place, &copies.bad, started.elapsed());
        }
        Ok(copies)
    }

    fn note_bad_copies(&self, place: Place, copies: &[BadIndexCopy], stall: Duration) {
        for &BadIndexCopy { at, cause, mendable } in copies {
            let mut state = self.state.lock();
            state.dirty.insert(place);
            if !state.bad_copies.insert(at) {
                continue;
            }
            drop(state);
            self.repairs.blame(at, BLOCK, cause);
            if mendable {
                self.repairs.report(&Repair { stall, ..Repair::from_mirror(Structure::Index, at, cause) });
            } else {
                tracing::warn!(block = at.block, "both copies of an index page are damaged");
            }
        }
    }

    /// At the open: finds the zones of the index, loads the stripe table, and brings that up to date.
    pub(super) fn load_stripe_table(&self, census: Option<&Census>) -> Result<()> {
        let mut lost = Vec::new();
        let regions = self.state.lock().regions.len() as u32;
        for region in (0..regions).map(Place::Region) {
            for place in [region].into_iter().chain(region.children()) {
                let summary = self.summary(place)?;
                let zone = summary.zone().filter(|zone| *zone < self.volume.zones());
                self.state.lock().zones.extend(zone.map(|zone| (place.directory(), zone)));
                if place != region && summary.totals().has(Totals::HAS_STRIPES | Totals::UNKNOWN) {
                    self.load_table_pages(place, &mut lost)?;
                }
            }
        }
        let mut state = self.state.lock();
        if state.format1.is_none() {
            state.zones.entry(0).or_insert(0);
        }
        let mut logged = BTreeSet::new();
        for (lsn, change) in std::mem::take(&mut state.analysis.table_changes) {
            if let TableChange::Slot(id, _) = change {
                logged.insert(id);
            }
            // Such a stripe was freed again, and the file cut off, later in the log.
            let is_cut_off =
                matches!(&change, TableChange::Slot(_, slot) if !slot.lies_below(self.volume.zones()));
            if !is_cut_off {
                state.apply_to_table(lsn, &change);
            }
        }
        drop(state);
        if lost.is_empty() { Ok(()) } else { self.reconstruct_table(&lost, census, &logged) }
    }

    fn load_table_pages(&self, directory: Place, lost: &mut Vec<Place>) -> Result<()> {
        for place in directory.children() {
            let Place::TablePage(number) = place else { break };
            let summary = self.summary(place)?;
            let copies = self.read(place, &summary, ReadCopies::UntilGood)?;
            let is_lost = match &copies.body {
                Some(body) => !self.state.lock().table.decode_page(number, body, self.volume.zones()),
                None => copies.are_both_bad() || summary.totals().has(Totals::UNKNOWN),
            };
            if is_lost {
                lost.push(place);
            }
        }
        Ok(())
    }

    /// Loads the leaves that log analysis has entries for.
    pub(crate) fn load_analysed(&self) -> Result<()> {
        loop {
            let Some(page) = self.state.lock().analysis.entries.keys().next().copied() else { return Ok(()) };
            drop(self.with_leaf(LeafId::of(page))?);
        }
    }

    /// The first leaf from `from` up to `end` whose summaries, from the top down, all pass `is_promising`.
    fn next_saved_leaf(
        &self,
        from: LeafId,
        end: LeafId,
        is_promising: impl Fn(Place, Totals) -> bool,
    ) -> Result<Option<LeafId>> {
        let mut leaf = from;
        'leaves: while leaf < end {
            let directory = Place::Leaf(leaf).directory();
            for place in [Place::Region(directory / FAN_OUT), Place::Directory(directory), Place::Leaf(leaf)]
            {
                if !is_promising(place, self.summary(place)?.totals()) {
                    leaf = LeafId(place.leaves().end);
                    continue 'leaves;
                }
            }
            return Ok(Some(leaf));
        }
        Ok(None)
    }

    /// The `sought` pages from `from` on, as far as the end of the first leaf that has one. Empty if there is none.
    pub(crate) fn pages_from(&self, from: PageId, sought: Sought) -> Result<Vec<(PageId, Entry)>> {
        self.load_analysed()?;
        let mut leaf = LeafId::of(from);
        loop {
            let end = LeafId(LeafId::of(self.page_end()).0 + 1);
            // A loaded leaf may have changed since its summary was saved.
            let loaded = self.state.lock().leaves.from(leaf).next().map(|(id, _)| id);
            let saved = match self.format1() {
                Some(format1) => format1.next_used_leaf(leaf)?,
                None => self.next_saved_leaf(leaf, loaded.unwrap_or(end), |_, totals| {
                    sought.may_lie_beneath(totals)
                })?,
            };
            let Some(id) = loaded.into_iter().chain(saved).min() else { return Ok(Vec::new()) };
            let pages: Vec<(PageId, Entry)> = (self.with_leaf(id)?.leaves[id].entries())
                .map(|(slot, entry)| (id.page(slot), entry))
                .filter(|(page, entry)| *page >= from && sought.matches(entry))
                .collect();
            if !pages.is_empty() {
                return Ok(pages);
            }
            leaf = LeafId(id.0 + 1);
        }
    }

    /// Shows `visit` the `sought` pages in ascending batches. It leaves out numbers that are first used meanwhile, so
    /// it ends under any load.
    pub(crate) fn for_each_batch(
        &self,
        sought: Sought,
        mut visit: impl FnMut(Vec<(PageId, Entry)>) -> Result<()>,
    ) -> Result<()> {
        let end = self.page_end();
        let mut from = PageId::FIRST;
        while from < end {
            let pages = self.pages_from(from, sought)?;
            let Some((last, _)) = pages.last() else { break };
            from = PageId(last.0 + 1);
            visit(pages)?;
        }
        Ok(())
    }

    pub(crate) fn has_lost_pages(&self) -> Result<bool> {
        Ok(!self.pages_from(PageId::FIRST, Sought::Lost)?.is_empty())
    }

    /// Loads the first leaf from that of `from` on that the last checkpoint did not see full. Gives its pages, or
    /// `None` if the numbers have run out.
    pub(crate) fn load_leaf_with_room(&self, from: PageId) -> Result<Option<std::ops::Range<PageId>>> {
        let has_room = |place: Place, totals: Totals| totals.pages < (place.leaves().len() * ENTRIES) as u64;
        let Some(leaf) = self.next_saved_leaf(LeafId::of(from), LeafId::of(PageId::END), has_room)? else {
            return Ok(None);
        };
        self.admit_number(leaf.page(0))?;
        Ok(Some(leaf.pages()))
    }

    /// The directories that have a zone, with their zones.
    pub(crate) fn directories(&self) -> Vec<(u32, u32)> {
        self.state.lock().zones.iter().map(|(directory, zone)| (*directory, *zone)).collect()
    }

    /// The pages that lie in the zone of `directory`, from the top down.
    pub(super) fn places_with(directory: u32) -> impl Iterator<Item = Place> {
        let region = directory.is_multiple_of(FAN_OUT).then_some(Place::Region(directory / FAN_OUT));
        region.into_iter().chain([Place::Directory(directory)]).chain(Place::Directory(directory).children())
    }

    /// Reads both copies of each index page in the zone of `directory`. No checkpoint may run meanwhile.
    pub(crate) fn verify(&self, directory: u32) -> Result<Vec<BadIndexCopy>> {
        let mut bad = Vec::new();
        for place in Index::places_with(directory) {
            bad.extend(self.read_quietly(place, &self.summary(place)?, ReadCopies::Both)?.bad);
        }
        Ok(bad)
    }

    /// Like [`verify`](Self::verify), but the bad copies are counted, and the next checkpoint writes their pages.
    pub(crate) fn mend(&self, directory: u32) -> Result<()> {
        for place in Index::places_with(directory) {
            let bad = self.read_quietly(place, &self.summary(place)?, ReadCopies::Both)?.bad;
            self.note_bad_copies(place, &bad, Duration::ZERO);
        }
        Ok(())
    }

    /// Loads `place`, so that it can be written.
    pub(super) fn load(&self, place: Place) -> Result<()> {
        match place {
            Place::Leaf(id) => self.with_leaf(id).map(drop),
            Place::TablePage(_) => self.summary(place).map(drop),
            Place::Directory(_) | Place::Region(_) => {
                place.children().take(1).try_for_each(|child| self.summary(child).map(drop))
            }
        }
    }
}
