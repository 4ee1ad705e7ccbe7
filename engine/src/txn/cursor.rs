//! Reading a range, in either direction.
//!
//! A scan pins one leaf at a time, and finds the next by its fence key from the root. So it holds no latch
//! between calls, and every leaf that it reads has had its fences checked.

use std::sync::Arc;

use parking_lot::Mutex;

use super::bounds::successor;
use super::{Bounds, Found, Reader, TableState, Txn};
use crate::btree::{Ahead, Seek, Trees};
use crate::ids::PageId;
use crate::log::LogReader;
use crate::page::CellKind;
use crate::pool::{Mode, Pinned};
use crate::{Error, MAX_KEY_LEN, Result};

/// How much of the next leaf is brought into the processor's cache, and how much of that with each row.
const PREFETCH_BYTES: usize = 4096;
const PREFETCH_STEP: usize = 256;

/// Log blocks that a scan reads at once where its rows' records lie in order, as after a bulk load.
const LOG_READ_AHEAD: u64 = 64;

/// A scan that has visited so many leaves has other threads read ahead for it.
const LONG_SCAN: usize = 64;

/// The leaf that probably comes next.
#[derive(Default)]
struct Upcoming {
    page: PageId,
    prefetched: usize,
}

pub(crate) struct Scan<'a> {
    reader: Reader<'a>,
    table: Arc<TableState>,
    /// The transaction whose read set learns how far the scan got.
    txn: Option<&'a Mutex<Txn>>,
    /// The keys that lay ahead when the scan started, or last went on behind a loss. `None` once reported.
    unreported: Option<Bounds>,
    /// The keys beyond the current leaf; `None` at the end.
    rest: Option<Bounds>,
    reverse: bool,
    /// It has given an error after which it cannot go on.
    has_failed: bool,
    /// Leaves the values of large rows unread.
    keys_only: bool,
    skips_ghost_runs: bool,
    /// For rows whose newest version the reader does not see. Neighbours often share log blocks.
    log: Option<LogReader<'a>>,
    /// The last leaf, by its count in `leaves_visited`, whose log blocks were fetched together.
    log_fetched_for: usize,
    /// Where in the log the records of the next leaf lie, if they follow in order.
    log_ahead: std::ops::Range<u64>,
    leaf: Option<Pinned<'a>>,
    slots: std::ops::Range<usize>,
    /// The whole leaf is below the view's horizon.
    all_seen: bool,
    leaves_visited: usize,
    upcoming: Upcoming,
    /// The last branch whose leaves other threads have been asked for.
    last_read_ahead: PageId,
    /// The current row. The value is in `leaf` unless it is `owned`.
    key: Vec<u8>,
    prefix_len: usize,
    slot: usize,
    value: std::ops::Range<usize>,
    owned: Option<Vec<u8>>,
}

impl<'a> Scan<'a> {
    pub(crate) fn new(reader: Reader<'a>, table: Arc<TableState>, bounds: Bounds) -> Scan<'a> {
        Scan {
            reader,
            table,
            txn: None,
            unreported: None,
            rest: Some(bounds),
            reverse: false,
            has_failed: false,
            keys_only: false,
            skips_ghost_runs: false,
            log: None,
            // A short scan ends in its first leaf, and reads no block in vain.
            log_fetched_for: 1,
            log_ahead: 0..0,
            leaf: None,
            slots: 0..0,
            all_seen: false,
            leaves_visited: 0,
            key: Vec::new(),
            prefix_len: 0,
            slot: 0,
            value: 0..0,
            upcoming: Upcoming::default(),
            last_read_ahead: PageId::NONE,
            owned: None,
        }
    }

    pub(crate) fn keys_only(mut self) -> Scan<'a> {
        self.keys_only = true;
        self
    }

    /// For a user's table. A scan that is to verify every leaf must not ask for this.
    pub(crate) fn skipping_ghost_runs(mut self) -> Scan<'a> {
        self.skips_ghost_runs = true;
        self
    }

    pub(crate) fn reversed(mut self) -> Scan<'a> {
        self.reverse = true;
        self
    }

    /// Adds what the scan goes through to the read set of `txn`, whose lock must be free whenever it is used.
    pub(crate) fn read_by(mut self, txn: Option<&'a Mutex<Txn>>) -> Scan<'a> {
        self.txn = txn;
        self
    }

    /// The row that [`advance`](Self::advance) last moved to.
    #[inline]
    pub(crate) fn row(&self) -> (&[u8], &[u8]) {
        match (&self.owned, &self.leaf) {
            (None, Some(leaf)) => (&self.key, &leaf.node().bytes()[self.value.clone()]),
            (owned, _) => (&self.key, owned.as_deref().unwrap_or_default()),
        }
    }

    /// Moves to the next row. After a loss it goes on behind the lost keys; after any other error it ends.
    #[inline(always)]
    pub(crate) fn advance(&mut self) -> Result<bool> {
        if self.reader.is_cut_off() {
            return self.cut_off();
        }
        self.owned = None;
        loop {
            let slot = if self.reverse { self.slots.next_back() } else { self.slots.next() };
            let (Some(slot), Some(leaf)) = (slot, &self.leaf) else {
                if self.step(Self::next_leaf)? {
                    continue;
                }
                return Ok(false);
            };
            let (suffix, version) = leaf.node().row(slot);
            self.key.truncate(self.prefix_len);
            self.key.extend_from_slice(suffix);
            let start = version.value.as_ptr().addr() - leaf.node().bytes().as_ptr().addr();
            self.slot = slot;
            self.value = start..start + version.value.len();
            // A little with each row, so that memory works while the caller does.
            if self.upcoming.prefetched < PREFETCH_BYTES {
                self.reader.txns.trees.pool.prefetch(
                    self.upcoming.page,
                    self.upcoming.prefetched,
                    PREFETCH_STEP,
                );
                self.upcoming.prefetched += PREFETCH_STEP;
            }
            let is_seen = self.all_seen || self.reader.sees(version.stamp);
            match version.kind {
                CellKind::Inline if is_seen => return Ok(true),
                CellKind::Ghost if is_seen => {}
                _ => {
                    if self.step(Self::resolve)? {
                        return Ok(true);
                    }
                }
            }
        }
    }

    /// Gives the cause once, and ends the scan. Takes no lock, since this may be a forked child.
    #[cold]
    fn cut_off(&mut self) -> Result<bool> {
        if !std::mem::replace(&mut self.has_failed, true) {
            self.reader.txns.check_view(self.reader.view)?;
        }
        Ok(false)
    }

    #[inline(never)]
    fn step(&mut self, step: fn(&mut Self) -> Result<bool>) -> Result<bool> {
        if self.has_failed {
            return Ok(false);
        }
        let result = step(self);
        let result = self.reader.conclude(&self.table, result);
        if result.as_ref().is_err_and(|error| !matches!(error, Error::Lost { .. })) {
            self.has_failed = true;
            self.slots = 0..0;
        }
        result
    }

    /// Adds the keys from where the scan started up to `stop` to the read set. `None` is the far end of its range.
    fn report_up_to(&mut self, stop: Option<Vec<u8>>) {
        let (Some(txn), Some(mut read)) = (self.txn, self.unreported.take()) else { return };
        match stop {
            Some(stop) if self.reverse => read.from = read.from.max(stop),
            Some(stop) if read.to.as_ref().is_none_or(|to| stop < *to) => read.to = Some(stop),
            _ => {}
        }
        txn.lock().reads.close_scan(&self.table, &read);
    }

    /// Reads a value that is not in the leaf. False if the view sees no such row.
    fn resolve(&mut self) -> Result<bool> {
        let Some(leaf) = &self.leaf else { return Ok(false) };
        let version = leaf.node().version(self.slot);
        let tree = self.table.tree;
        let cell = if self.reader.sees(version.stamp) {
            Some((version.kind, Found::Owned(version.value.to_vec())))
        } else {
            self.fetch_log_for_leaf()?;
            self.reader.cell(tree, &self.key, &mut self.log)?
        };
        self.owned = match cell {
            Some((CellKind::Large, reference)) if !self.keys_only => {
                Some(self.reader.txns.read_large(tree, &self.key, reference.bytes())?)
            }
            cell => cell.map(|(_, value)| value.into_vec()),
        };
        Ok(self.owned.is_some())
    }

    /// Reads, in one submission, the log blocks for the rest of the leaf's rows that the reader does not see.
    fn fetch_log_for_leaf(&mut self) -> Result<()> {
        let Some(leaf) = &self.leaf else { return Ok(()) };
        if self.log_fetched_for >= self.leaves_visited {
            return Ok(());
        }
        self.log_fetched_for = self.leaves_visited;
        let stamps = self.slots.clone().chain([self.slot]).map(|slot| leaf.node().version(slot).stamp);
        let mut blocks: Vec<u64> =
            stamps.filter(|stamp| !self.reader.sees(*stamp)).map(|stamp| stamp.lsn.block()).collect();
        let (Some(&first), Some(&last)) = (blocks.iter().min(), blocks.iter().max()) else { return Ok(()) };
        let is_in_order = self.log_ahead.contains(&first) || self.log_ahead.contains(&last);
        // Whole aligned stretches, so that the next leaves find their blocks at hand and ask for no more.
        let stretch = |block: u64| {
            block / LOG_READ_AHEAD * LOG_READ_AHEAD..(block / LOG_READ_AHEAD + 1) * LOG_READ_AHEAD
        };
        if is_in_order {
            blocks.extend(stretch(first).chain(stretch(last)));
        }
        self.log_ahead = first.saturating_sub(2)..last.min(first + LOG_READ_AHEAD) + 3;
        self.log.get_or_insert_with(|| LogReader::new(&self.reader.txns.log)).fetch(blocks, &mut [])
    }

    fn next_leaf(&mut self) -> Result<bool> {
        self.leaf = None;
        self.slots = 0..0;
        let Some(mut bounds) = self.rest.take() else { return self.finish() };
        self.reader.begin(&self.table)?;
        if let Some(txn) = self.txn
            && self.unreported.is_none()
        {
            txn.lock().reads.open_scan(&self.table);
            self.unreported = Some(bounds.clone());
        }
        let ghost_runs = &self.reader.txns.ghost_runs;
        if self.skips_ghost_runs && !ghost_runs.skip(self.reader, self.table.tree, &mut bounds, self.reverse)
        {
            return self.finish();
        }
        if bounds.is_empty() {
            return self.finish();
        }
        let leaf = match self.pin_first_leaf(&bounds) {
            Ok(leaf) => leaf,
            Err(error) => {
                // Keys that could not be read stay out of the read set, where they would fail the commit too.
                let stop = if self.reverse { bounds.to.clone() } else { Some(bounds.from.clone()) };
                // Going down from the table's end, it has read nothing yet: no key is as high as this.
                self.report_up_to(Some(stop.unwrap_or_else(|| vec![0xff; MAX_KEY_LEN + 1])));
                if let Error::Lost { from, to, .. } = &error
                    && bounds.pass(from, to.as_deref(), self.reverse)
                {
                    self.rest = Some(bounds);
                }
                return Err(error);
            }
        };
        let node = leaf.node();
        self.slots = bounds.slots_in(node);
        self.all_seen = node.lsn() < self.reader.view.horizon;
        node.prefix().clone_into(&mut self.key);
        self.prefix_len = self.key.len();
        if bounds.pass(node.low(), node.high(), self.reverse) {
            self.rest = Some(bounds);
        }
        self.leaf = Some(leaf);
        Ok(true)
    }

    fn finish(&mut self) -> Result<bool> {
        self.report_up_to(None);
        Ok(false)
    }

    /// The leaf at the near end of `bounds`.
    fn pin_first_leaf(&mut self, bounds: &Bounds) -> Result<Pinned<'a>> {
        let txns = self.reader.txns;
        // A short scan reads no leaf in vain, and a long one soon reads many at once.
        let count = (self.leaves_visited * 2).min(txns.trees.pool.batch() / 2);
        self.leaves_visited += 1;
        let (seek, ahead) = match self.reverse {
            false => (Seek::At(&bounds.from), Ahead::Right(count)),
            true => (bounds.to.as_deref().map_or(Seek::Last, Seek::Before), Ahead::Left(count)),
        };
        let mut upcoming = PageId::NONE;
        let mut branches_ahead = Vec::new();
        // The last leaf had no neighbour, so this one is the first of its branch.
        let looks_ahead = self.upcoming.page == PageId::NONE && self.leaves_visited > LONG_SCAN;
        let leaf = txns.trees.descend(self.table.tree, seek, Mode::Shared, ahead, |node| {
            if node.level() == 1 {
                upcoming = seek.neighbour(node, self.reverse).unwrap_or_default();
            } else if node.level() == 2 && looks_ahead {
                let is_wanted =
                    |fence: &[u8]| *bounds.from < *fence && bounds.to.as_deref().is_none_or(|to| fence < to);
                branches_ahead = Trees::branches_ahead(node, seek, self.reverse, is_wanted);
            }
        })?;
        self.reader.check_void(leaf.node())?;
        if self.skips_ghost_runs {
            txns.ghost_runs.note_leaf(self.reader, &leaf);
        }
        let prefetched = if self.upcoming.page == leaf.page() { self.upcoming.prefetched } else { 0 };
        txns.trees.pool.prefetch(leaf.page(), prefetched, PREFETCH_BYTES - prefetched);
        self.upcoming = Upcoming { page: upcoming, prefetched: 0 };
        let leaf = leaf.pin();
        if !branches_ahead.is_empty() {
            txns.trees.read_leaves_ahead(&branches_ahead, &mut self.last_read_ahead);
        }
        Ok(leaf)
    }
}

impl Drop for Scan<'_> {
    fn drop(&mut self) {
        if self.reader.txns.process.has_forked() {
            // Unpinning may take the page's latch.
            std::mem::forget(self.leaf.take());
        } else if self.unreported.is_some() {
            // It stopped on a row. Nothing beyond that row has been read.
            let stop = if self.reverse { std::mem::take(&mut self.key) } else { successor(&self.key) };
            self.report_up_to(Some(stop));
        }
    }
}
