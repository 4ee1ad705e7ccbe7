//! The page recovery index in memory.
//!
//! Invariants:
//! - An entry changes only by a log record, appended under the same lock. So a checkpoint that copies a leaf after
//!   it has noted the end of the log has every change before that end.
//! - An image is recorded only after a flush has covered it and its parity (§5.2.4).
//! - The lock is never held across I/O. Leaves are loaded on demand, and then stay.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mendb_blockdev::{Address, Volume};

use super::analysis::{Analysis, PendingRedo};
use super::census::Census;
use super::directory::{ENTRIES, LeafId};
use super::directory::{IndexRoot, Place, Summary, Totals};
use super::format1::Format1;
use super::leaf::Leaf;
use super::leaves::Leaves;
use super::repairs::Repairs;
use super::stripe_table::{StripeTable, TableChange, TableRow, Usage};
use crate::Result;
use crate::buffer::SpareBuffers;
use crate::external::External;
use crate::ids::{Lsn, PageId, Span};
use crate::layout::Layout;
use crate::lock::{Mutex, rank};
use crate::log::{Claim, Log};
use crate::page::{ChainBlocks, Entry, Node, PageState, Record, StoredImage, TableSlot};
use crate::stripe::{Codec, Dictionary, Location, Stripe, StripeId};

pub(crate) struct Index {
    pub volume: Arc<Volume>,
    pub log: Arc<Log>,
    pub repairs: Arc<Repairs>,
    pub layout: Layout,
    pub codec: Codec,
    pub buffers: SpareBuffers,
    /// The one entry for all pages: where the last full backup lies, and the log since.
    pub external: Mutex<rank::Innermost, External>,
    /// No page from here on has ever been allocated, so a pointer beyond it is damage.
    page_end: AtomicU64,
    pub(super) state: Mutex<rank::Index, State>,
}

#[derive(Default)]
pub(super) struct State {
    pub regions: Vec<Summary>,
    /// The summaries in each loaded region and directory.
    pub parents: BTreeMap<Place, Vec<Summary>>,
    pub leaves: Leaves,
    pub table: StripeTable,
    pub analysis: Analysis,
    /// Until the upgrade, leaves come from here.
    pub format1: Option<Arc<Format1>>,
    /// The zone to which each directory and its pages are written.
    pub zones: BTreeMap<u32, u32>,
    /// Zones that the label names and that the next one will not.
    pub vacated_zones: Vec<u32>,
    /// Index pages that the next checkpoint writes.
    pub dirty: BTreeSet<Place>,
    /// The pages of the stripe table that were last added to those. A batch mostly leaves one stripe for another.
    pub dirtied_last: [Option<Place>; 2],
    /// Copies of index pages found bad since the last checkpoint, so that each is counted once.
    pub bad_copies: BTreeSet<Address>,
    /// Loaded leaves with a free page.
    pub with_room: BTreeSet<LeafId>,
    /// Allocated pages, of which `loaded_pages` are in loaded leaves.
    pub pages: u64,
    pub loaded_pages: u64,
    /// The leaves that have been rebuilt since the last sweep, which brings freed pages back.
    pub rebuilt_leaves: BTreeSet<LeafId>,
    /// A lost part of the stripe table had a stripe that has not been found again.
    pub lacks_a_stripe: bool,
    /// Where the last finished checkpoint began.
    pub checkpoint: Lsn,
}

/// All that is known of one page at one moment.
#[derive(Clone, Default)]
pub(super) struct Lookup {
    pub entry: Entry,
    /// The stripe of its image.
    pub stripe: Option<Stripe>,
    pub redo: Option<PendingRedo>,
}

impl Lookup {
    /// The page's current PageLSN.
    pub(super) fn target(&self) -> Lsn {
        self.redo.as_ref().map_or(self.entry.lsn, |redo| redo.last)
    }

    pub(super) fn image(&self) -> Option<(&Stripe, Location)> {
        self.stripe.as_ref().zip(self.entry.location())
    }

    /// Whether the page has moved or changed between two lookups.
    pub(super) fn differs_from(&self, other: &Lookup) -> bool {
        let generation = |lookup: &Lookup| lookup.stripe.map(|stripe| stripe.generation);
        self.entry != other.entry || self.target() != other.target() || generation(self) != generation(other)
    }
}

/// An image on its way to a stripe.
#[derive(Clone, Copy)]
pub(crate) struct NewImage {
    pub page: PageId,
    pub lsn: Lsn,
    pub needs_cleanup: bool,
    pub origin: Origin,
}

#[derive(Clone, Copy)]
pub(crate) enum Origin {
    /// Packed from the cache, `chain_len` records after the page's last image.
    Packed { chain_len: u32, chain_blocks: ChainBlocks },
    /// The page as it lies there. The move counts only if it still does.
    Moved(Location),
}

impl Origin {
    /// For a cached page that had `written_updates` when it was last read or written, as `old`.
    pub(crate) fn of(node: Node<'_>, old: &Entry, written_updates: u32) -> Origin {
        let is_backup_in_log = node.image_lsn() > old.lsn || old.state == PageState::Unwritten;
        let chain_len = node.updates().saturating_sub(if is_backup_in_log { 0 } else { written_updates });
        let chain_blocks = node.chain_blocks(chain_len as usize + usize::from(is_backup_in_log));
        Origin::Packed { chain_len, chain_blocks }
    }
}

impl NewImage {
    /// The record that puts the image at `at` in place of `old`. `None` if a later change has won over it.
    fn record(&self, at: Location, old: Entry) -> Option<Record<'static>> {
        let mut image =
            StoredImage { at, needs_cleanup: self.needs_cleanup, chain_len: 0, write_record: None };
        let mut chain_blocks = ChainBlocks::default();
        match (self.origin, old.stored()) {
            (Origin::Moved(from), _) if old.location() != Some(from) => return None,
            // The page has been freed, and perhaps used again, or a newer image was quicker.
            _ if old.lsn > self.lsn => return None,
            // An unchanged page keeps the backup and the chain that it had.
            (_, Some(stored)) if old.lsn == self.lsn => image = StoredImage { at, ..stored },
            (Origin::Packed { chain_len, chain_blocks: chain }, _) => {
                image.chain_len = chain_len.try_into().unwrap_or(u8::MAX);
                chain_blocks = chain;
            }
            (Origin::Moved(_), _) => return None,
        }
        let entry = Entry::new(PageState::Stored(image), self.lsn);
        Some(Record::Index { page: self.page, entry, replaced: old.location(), chain_blocks })
    }
}

impl State {
    /// The page's leaf must be loaded.
    pub(super) fn entry(&self, page: PageId) -> Entry {
        self.leaves[LeafId::of(page)].entry(page)
    }

    fn lookup(&self, page: PageId, entry: Entry) -> Lookup {
        let stripe = entry.location().and_then(|at| self.table.stripe_of(at));
        Lookup { entry, stripe, redo: self.analysis.redo.get(&page).cloned() }
    }

    pub(super) fn note_room(&mut self, id: LeafId) {
        if self.leaves[id].allocated() < ENTRIES {
            self.with_room.insert(id);
        } else {
            self.with_room.remove(&id);
        }
    }

    fn set(&mut self, page: PageId, entry: Entry) {
        let id = LeafId::of(page);
        self.analysis.note_entry(page, &entry);
        let leaf = self.leaves.get_mut(id).expect("the leaf of a page in use is loaded");
        if !std::mem::replace(&mut leaf.is_listed_dirty, true) {
            self.dirty.insert(Place::Leaf(id));
        }
        let before = leaf.allocated() as u64;
        leaf.set(page, entry.pack());
        let after = leaf.allocated() as u64;
        if after != before {
            self.pages = (self.pages + after).saturating_sub(before);
            self.loaded_pages = self.loaded_pages + after - before;
            if before.max(after) == ENTRIES as u64 {
                self.note_room(id);
            }
        }
    }

    /// The pages that a checkpoint is to write.
    pub(super) fn take_dirty(&mut self) -> BTreeSet<Place> {
        let dirty = std::mem::take(&mut self.dirty);
        self.dirtied_last = [None; 2];
        for place in &dirty {
            if let Place::Leaf(id) = place
                && let Some(leaf) = self.leaves.get_mut(*id)
            {
                leaf.is_listed_dirty = false;
            }
        }
        dirty
    }

    pub(super) fn apply_to_table(&mut self, lsn: Lsn, change: &TableChange) {
        self.table.apply(lsn, change, |place| {
            if !self.dirtied_last.contains(&Some(place)) {
                self.dirtied_last = [Some(place), self.dirtied_last[0]];
                self.dirty.insert(place);
            }
        });
    }

    /// Logs the records as one system transaction, and applies those that concern the index. Gives the places of the
    /// first `N`.
    fn append<const N: usize>(
        &mut self,
        log: &Log,
        records: &[Record<'_>],
        claim: Claim,
    ) -> Result<[Span; N]> {
        let mut spans = vec![Span::default(); records.len()];
        log.append_all(records, claim, &mut spans)?;
        for (span, record) in spans.iter().zip(records) {
            if let Some((page, entry)) = record.index_entry(span.lsn) {
                self.set(page, entry);
            }
            if let Some(change) = TableChange::of(record) {
                self.apply_to_table(span.lsn, &change);
            }
        }
        Ok(std::array::from_fn(|i| spans[i]))
    }
}

impl Index {
    /// Loads the top of the index and the stripe table, and writes nothing.
    pub(crate) fn open(
        repairs: Arc<Repairs>,
        layout: Layout,
        dictionary: Option<Arc<Dictionary>>,
        root: &IndexRoot,
        census: Option<&Census>,
        checkpoint: Lsn,
        analysis: Analysis,
    ) -> Result<Index> {
        let (volume, log) = (repairs.volume.clone(), repairs.log.clone());
        let analysed_end = analysis.entries.keys().next_back().map_or(0, |last| last.0 + 1);
        let mut state = State { analysis, checkpoint, ..State::default() };
        let page_end = match root {
            IndexRoot::V2 { regions, page_end } => {
                state.regions = regions.clone();
                state.pages = Totals::of(regions).pages;
                *page_end
            }
            IndexRoot::V1(top) => {
                let format1 = Format1::open(&volume, &log, layout, top, &state.analysis)?;
                let page_end = format1.page_end();
                state.pages = format1.pages();
                state.format1 = Some(format1.into());
                page_end
            }
        };
        let index = Index {
            volume,
            log,
            repairs,
            layout,
            codec: Codec::new(layout.compression, dictionary),
            buffers: SpareBuffers::default(),
            external: Mutex::default(),
            page_end: page_end.0.max(analysed_end).into(),
            state: state.into(),
        };
        index.load_stripe_table(census)?;
        Ok(index)
    }

    pub(crate) fn page_end(&self) -> PageId {
        PageId(self.page_end.load(Ordering::Acquire))
    }

    /// Whether `page` is a number that may be in use.
    #[inline]
    pub(crate) fn is_page_number(&self, page: PageId) -> bool {
        (PageId::FIRST..self.page_end()).contains(&page)
    }

    pub(super) fn lookup(&self, page: PageId) -> Result<Lookup> {
        if !self.is_page_number(page) {
            return Ok(Lookup::default());
        }
        let state = self.with_leaf(LeafId::of(page))?;
        Ok(state.lookup(page, state.entry(page)))
    }

    /// For many pages, with the leaves that are not loaded read together.
    pub(super) fn lookups(&self, pages: &[PageId]) -> Result<Vec<Lookup>> {
        let mut lookups = Vec::with_capacity(pages.len());
        // Others get the lock in between.
        for some in pages.chunks(256) {
            let leaf_of = |page: &PageId| self.is_page_number(*page).then(|| LeafId::of(*page));
            let state = self.state.lock();
            let mut missing = Vec::new();
            let mut leaves = Vec::with_capacity(some.len());
            for page in some {
                let leaf = leaf_of(page).and_then(|id| state.leaves.get(id));
                match leaf {
                    Some(leaf) => leaf.prefetch(*page),
                    None => missing.extend(leaf_of(page)),
                }
                leaves.push(leaf);
            }
            if missing.is_empty() {
                let lookup = |(leaf, page): (Option<&Leaf>, &PageId)| {
                    leaf.map_or_else(Lookup::default, |leaf| state.lookup(*page, leaf.entry(*page)))
                };
                lookups.extend(leaves.into_iter().zip(some).map(lookup));
                continue;
            }
            drop(state);
            self.load_leaves_together(missing)?;
            for page in some {
                lookups.push(self.lookup(*page)?);
            }
        }
        Ok(lookups)
    }

    /// Loads the leaves that have the entries of these pages.
    pub(crate) fn load_entries(&self, pages: &[PageId]) -> Result<()> {
        let mut leaves = Vec::from_iter(
            pages.iter().filter(|page| self.is_page_number(**page)).map(|page| LeafId::of(*page)),
        );
        leaves.dedup();
        let state = self.state.lock();
        leaves.retain(|id| !state.leaves.contains(*id));
        drop(state);
        self.load_leaves_together(leaves.clone())?;
        leaves.into_iter().try_for_each(|id| self.with_leaf(id).map(drop))
    }

    pub(crate) fn entry(&self, page: PageId) -> Result<Entry> {
        if !self.is_page_number(page) {
            return Ok(Entry::default());
        }
        Ok(self.with_leaf(LeafId::of(page))?.entry(page))
    }

    /// Where the page's image lies, if it has one.
    pub(crate) fn image_of(&self, page: PageId) -> Result<Option<(Stripe, Location)>> {
        Ok(self.lookup(page)?.image().map(|(stripe, at)| (*stripe, at)))
    }

    /// The first block of the page as it lies on the device, in either format.
    pub(crate) fn address_of(&self, page: PageId) -> Result<Option<Address>> {
        let lookup = self.lookup(page)?;
        let old = super::format1::OldEntry::of(page, &lookup.entry, self.layout);
        Ok(lookup.image().map(|(stripe, at)| stripe.address(at.first_cell())).or(old.map(|old| old.home)))
    }

    /// Appends a system transaction that allocates, frees or gives up pages, whose leaves must be loaded.
    pub(crate) fn append<const N: usize>(
        &self,
        records: &[Record<'_>; N],
        claim: Claim,
    ) -> Result<[Span; N]> {
        self.append_with(records, Vec::new(), claim)
    }

    /// The same with `others` behind the records, whose places the caller need not know.
    pub(crate) fn append_with<'r, const N: usize>(
        &self,
        records: &[Record<'r>; N],
        mut others: Vec<Record<'r>>,
        claim: Claim,
    ) -> Result<[Span; N]> {
        others.splice(..0, records.iter().cloned());
        let mut state = self.state.lock();
        // Only under the lock is it known which image dies.
        for record in &mut others {
            if let Record::Index { page, replaced, .. } = record {
                *replaced = state.entry(*page).location();
            }
        }
        state.append(&self.log, &others, claim)
    }

    /// A record that makes `page` free or lost.
    pub(crate) fn end_record(&self, page: PageId, state: PageState) -> Record<'static> {
        Record::Index {
            page,
            entry: Entry::new(state, self.log.end()),
            replaced: None,
            chain_blocks: ChainBlocks::default(),
        }
    }

    /// For a restore: sets the entry of a page with any number.
    pub(crate) fn set_restored(&self, page: PageId, entry: Entry) -> Result<()> {
        self.admit_number(page)?;
        let record = Record::Index { page, entry, replaced: None, chain_blocks: ChainBlocks::default() };
        self.append(&[record], Claim::Ordinary).map(drop)
    }

    /// Loads the leaf of `page`, and lets its numbers be used.
    pub(crate) fn admit_number(&self, page: PageId) -> Result<()> {
        assert!((PageId::FIRST..PageId::END).contains(&page), "a page number is in range");
        let leaf = LeafId::of(page);
        drop(self.with_leaf(leaf)?);
        self.page_end.fetch_max(leaf.pages().end.min(PageId::END).0, Ordering::Release);
        Ok(())
    }

    /// Notes flushed images, and the groups of `stripes` that hold them, all or nothing and unforced (§5.2.4). `links`
    /// are part of the same system transaction.
    pub(crate) fn record_images<const N: usize>(
        &self,
        links: &[Record<'_>; N],
        stripes: &[Stripe],
        images: &[(NewImage, Location)],
        claim: Claim,
    ) -> Result<[Span; N]> {
        let mut state = self.state.lock();
        let is_new = |(image, _): &(NewImage, Location)| {
            let entry = state.entry(image.page);
            entry.is_free() && entry.lsn <= image.lsn
        };
        assert!(links.is_empty() || images.iter().all(is_new), "no page that is linked loses to another use");
        let stripes =
            stripes.iter().map(|stripe| Record::Stripe { id: stripe.id, slot: TableSlot::Stripe(*stripe) });
        let images = images.iter().filter_map(|(image, at)| image.record(*at, state.entry(image.page)));
        let records: Vec<Record<'_>> = links.iter().cloned().chain(stripes).chain(images).collect();
        state.append(&self.log, &records, claim)
    }

    /// Logs that a stripe or an old zone is free. Its zones may be used once the log is durable.
    pub(crate) fn record_free(&self, id: StripeId) -> Result<()> {
        let record = [Record::Stripe { id, slot: TableSlot::Free }];
        self.state.lock().append(&self.log, &record, Claim::Reserved).map(|[_]| ())
    }

    /// Lets the log stand in for a changed page that leaves the cache unwritten.
    pub(crate) fn note_needs_redo(&self, page: PageId, last: Lsn) {
        let mut state = self.state.lock();
        let entry = state.entry(page);
        if last > entry.lsn || entry.state == PageState::Unwritten {
            state.analysis.redo.entry(page).or_insert(PendingRedo { last, blocks: Vec::new() }).last = last;
        }
    }

    pub(crate) fn pages_needing_redo(&self) -> Vec<PageId> {
        self.state.lock().analysis.redo.keys().copied().filter(|page| self.is_page_number(*page)).collect()
    }

    pub(crate) fn needs_redo(&self, page: PageId) -> bool {
        self.state.lock().analysis.redo.contains_key(&page)
    }

    /// Whether a leaf that is not in the cache is known to be stored as it stands, and so to have no foster child.
    /// Does no I/O.
    pub(crate) fn is_plain_leaf(&self, page: PageId) -> bool {
        let state = self.state.lock();
        state.leaves.contains(LeafId::of(page))
            && state.entry(page).stored().is_some_and(|image| !image.needs_cleanup)
            && !state.analysis.redo.contains_key(&page)
    }

    pub(crate) fn redo_count(&self) -> u64 {
        self.state.lock().analysis.redo.len() as u64
    }

    /// Whether there is redo to finish, or a bad copy of an index page to replace.
    pub(crate) fn awaits_checkpoint(&self) -> bool {
        let state = self.state.lock();
        !state.bad_copies.is_empty() || state.analysis.redo.keys().any(|page| self.is_page_number(*page))
    }

    /// Where the last finished checkpoint began.
    pub(crate) fn checkpoint(&self) -> Lsn {
        self.state.lock().checkpoint
    }

    pub(crate) fn allocated_pages(&self) -> u64 {
        self.state.lock().pages
    }

    pub(crate) fn usage(&self) -> Usage {
        self.state.lock().table.usage()
    }

    pub(crate) fn row(&self, id: StripeId) -> Option<TableRow> {
        self.state.lock().table.rows().get(&id).copied()
    }

    /// Shows `look` the stripe table. It must take no lock.
    pub(crate) fn with_table<T>(&self, look: impl FnOnce(&BTreeMap<StripeId, TableRow>) -> T) -> T {
        look(self.state.lock().table.rows())
    }

    /// The stripe with the lowest id from `from` on.
    pub(crate) fn next_stripe(&self, from: StripeId) -> Option<Stripe> {
        self.with_table(|rows| rows.range(from..).find_map(|(_, row)| row.slot.stripe().copied()))
    }

    /// The first `count` free pages that `usable` accepts, among the loaded leaves that have a zone to be written to.
    /// It starts with the leaf of `from`.
    pub(crate) fn free_pages(
        &self,
        from: PageId,
        count: usize,
        usable: impl Fn(PageId) -> bool,
    ) -> Vec<PageId> {
        let state = self.state.lock();
        let has_zone = |id: &&LeafId| state.zones.contains_key(&Place::Leaf(**id).directory());
        let free_pages = |id: &LeafId| {
            let id = *id;
            state.leaves[id].free_slots().map(move |slot| id.page(slot))
        };
        let free = state.with_room.range(LeafId::of(from)..).filter(has_zone).flat_map(free_pages);
        free.filter(|page| self.is_page_number(*page) && usable(*page)).take(count).collect()
    }

    /// The zones of the index, of the stripes, and of the pages of format 1 that the stripe table knows.
    pub(crate) fn zones_in_use(&self) -> Vec<u32> {
        let state = self.state.lock();
        let of_stripes = state.table.rows().values().flat_map(|row| row.slot.zones());
        state.zones.values().chain(&state.vacated_zones).chain(of_stripes).copied().collect()
    }

    /// False until an upgrade is finished.
    pub(crate) fn starts_in_zone_0(&self) -> bool {
        self.state.lock().zones.get(&0) == Some(&0)
    }

    /// The reader of the old index, until the store has been upgraded.
    pub(crate) fn format1(&self) -> Option<Arc<Format1>> {
        self.state.lock().format1.clone()
    }

    pub(crate) fn needs_sweep(&self) -> bool {
        !self.state.lock().rebuilt_leaves.is_empty()
    }

    pub(crate) fn note_swept(&self) {
        self.state.lock().rebuilt_leaves.clear();
    }

    /// Whether the page counts as allocated only because the index had lost its entry. Its leaf must be loaded.
    pub(crate) fn may_have_been_freed(&self, page: PageId) -> bool {
        let state = self.state.lock();
        let entry = state.entry(page);
        state.rebuilt_leaves.contains(&LeafId::of(page))
            || (matches!(entry.state, PageState::Format1(_)) && !entry.lsn.is_some())
    }
}
