//! Reading a range, in either direction.
//!
//! A scan pins [one leaf at a time](crate::btree::LeafWalk), so it holds no latch between calls.

use std::sync::Arc;

use parking_lot::Mutex;

use super::bounds::successor;
use super::{Bounds, Found, Reader, TableState, Txn};
use crate::btree::{Direction, LeafWalk, ScanLeaf};
use crate::ids::TxnId;
use crate::log::LogReader;
use crate::page::CellKind;
use crate::{Error, MAX_KEY_LEN, Result};

/// Copying a fixed number of bytes takes no call.
const SHORT_SUFFIX: usize = 32;
/// Log blocks that a scan reads at once where its rows' records lie in order, as after a bulk load.
const LOG_READ_AHEAD: u64 = 64;

pub(crate) struct Scan<'a> {
    reader: Reader<'a>,
    table: Arc<TableState>,
    /// The transaction whose read set learns how far the scan got.
    txn: Option<&'a Mutex<Txn>>,
    /// The keys that lay ahead when the scan started, or last went on behind a loss. `None` once reported.
    unreported: Option<Bounds>,
    /// The keys beyond the current leaf; `None` at the end.
    rest: Option<Bounds>,
    /// It has given an error after which it cannot go on.
    has_failed: bool,
    /// Leaves the values of large rows unread.
    keys_only: bool,
    skips_ghost_runs: bool,
    /// For rows whose newest version the reader does not see. Neighbours often share log blocks.
    log: Option<LogReader<'a>>,
    /// The last leaf, by its count in the walk, whose log blocks were fetched together.
    log_fetched_for: usize,
    /// Where in the log the records of the next leaf lie, if they follow in order.
    log_ahead: std::ops::Range<u64>,
    leaf: Option<ScanLeaf<'a>>,
    slots: std::ops::Range<usize>,
    /// The whole leaf is below the view's horizon.
    all_seen: bool,
    walk: LeafWalk<'a>,
    /// The current row. The value is in `leaf` unless it is `owned`.
    key: Vec<u8>,
    prefix_len: usize,
    slot: usize,
    value: std::ops::Range<usize>,
    owned: Option<Vec<u8>>,
}

impl<'a> Scan<'a> {
    pub(crate) fn new(reader: Reader<'a>, table: Arc<TableState>, bounds: Bounds) -> Scan<'a> {
        // A rollback to a savepoint takes back changes that the reader would see in an old leaf.
        let takes_old_leaves = reader.own.txn == TxnId::NONE;
        Scan {
            walk: LeafWalk::new(&reader.txns.trees, table.tree, takes_old_leaves),
            reader,
            table,
            txn: None,
            unreported: None,
            rest: Some(bounds),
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
            key: Vec::new(),
            prefix_len: 0,
            slot: 0,
            value: 0..0,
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
        self.walk.direction = Direction::Descending;
        self
    }

    #[inline(always)]
    fn is_reversed(&self) -> bool {
        self.walk.direction == Direction::Descending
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
            (None, Some(leaf)) => (&self.key, &leaf.bytes()[self.value.clone()]),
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
            let slot = if self.is_reversed() { self.slots.next_back() } else { self.slots.next() };
            let (Some(slot), Some(leaf)) = (slot, &self.leaf) else {
                if self.step(Self::next_leaf)? {
                    continue;
                }
                return Ok(false);
            };
            let (bytes, place) = (leaf.bytes(), leaf.place_of_row(slot));
            self.key.truncate(self.prefix_len);
            match bytes[place.suffix.start..].first_chunk::<SHORT_SUFFIX>() {
                Some(bytes) if place.suffix.len() <= SHORT_SUFFIX => {
                    self.key.extend_from_slice(bytes);
                    self.key.truncate(self.prefix_len + place.suffix.len());
                }
                _ => self.key.extend_from_slice(&bytes[place.suffix]),
            }
            self.slot = slot;
            self.value = place.value;
            self.walk.upcoming.step();
            if self.all_seen && place.is_inline {
                return Ok(true);
            }
            let version = leaf.version(slot);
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
            Some(stop) if self.is_reversed() => read.from = read.from.max(stop),
            Some(stop) if read.to.as_ref().is_none_or(|to| stop < *to) => read.to = Some(stop),
            _ => {}
        }
        txn.lock().reads.close_scan(&self.table, &read);
    }

    /// Reads a value that is not in the leaf. False if the view sees no such row.
    fn resolve(&mut self) -> Result<bool> {
        let Some(leaf) = &self.leaf else { return Ok(false) };
        let version = leaf.version(self.slot);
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
        if self.log_fetched_for >= self.walk.visited() {
            return Ok(());
        }
        self.log_fetched_for = self.walk.visited();
        let stamps = self.slots.clone().chain([self.slot]).map(|slot| leaf.version(slot).stamp);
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
        if let Some(leaf) = self.leaf.take() {
            self.walk.put_back(leaf);
        }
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
        if self.skips_ghost_runs
            && !ghost_runs.skip(self.reader, self.table.tree, &mut bounds, self.walk.direction)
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
                let stop = if self.is_reversed() { bounds.to.clone() } else { Some(bounds.from.clone()) };
                // Going down from the table's end, it has read nothing yet: no key is as high as this.
                self.report_up_to(Some(stop.unwrap_or_else(|| vec![0xff; MAX_KEY_LEN + 1])));
                if let Error::Lost { from, to, .. } = &error
                    && bounds.pass(from, to.as_deref(), self.walk.direction)
                {
                    self.rest = Some(bounds);
                }
                return Err(error);
            }
        };
        let node = leaf.header();
        self.slots = bounds.slots(leaf.len(), |key| leaf.lower_bound(key));
        self.all_seen = node.lsn() < self.reader.view.horizon;
        node.prefix().clone_into(&mut self.key);
        self.prefix_len = self.key.len();
        if bounds.pass(node.low(), node.high(), self.walk.direction) {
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
    fn pin_first_leaf(&mut self, bounds: &Bounds) -> Result<ScanLeaf<'a>> {
        let txns = self.reader.txns;
        let leaf = self.walk.next(&bounds.from, bounds.to.as_deref(), |leaf| {
            if self.skips_ghost_runs {
                txns.ghost_runs.note_leaf(self.reader, leaf);
            }
        })?;
        self.reader.check_void(leaf.header())?;
        Ok(leaf)
    }
}

impl Drop for Scan<'_> {
    fn drop(&mut self) {
        if self.reader.txns.process.has_forked() {
            // Unpinning may take the page's latch.
            std::mem::forget(self.leaf.take());
            self.walk.leak();
        } else if self.unreported.is_some() {
            // It stopped on a row. Nothing beyond that row has been read.
            let stop = if self.is_reversed() { std::mem::take(&mut self.key) } else { successor(&self.key) };
            self.report_up_to(Some(stop));
        }
    }
}
