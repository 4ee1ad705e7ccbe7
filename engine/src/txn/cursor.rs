//! Reading a range, in either direction.
//!
//! A scan pins one leaf at a time, and finds the next by its fence key from the root. So it holds no latch
//! between calls, and every leaf that it reads has had its fences checked.

use std::ops::Bound;
use std::sync::Arc;

use super::{Found, Reader, TableState};
use crate::btree::{Ahead, Seek};
use crate::ids::PageId;
use crate::page::CellKind;
use crate::pool::{Mode, Pinned};
use crate::{Error, Result};

const PREFETCHED: usize = 4096;
const PREFETCH_STEP: usize = 256;

/// The keys from `from` up to but not including `to`; `None` is the end.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bounds {
    pub from: Vec<u8>,
    pub to: Option<Vec<u8>>,
}

fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

impl Bounds {
    pub(crate) fn new(start: Bound<&[u8]>, end: Bound<&[u8]>) -> Bounds {
        let from = match start {
            Bound::Included(key) => key.to_vec(),
            Bound::Excluded(key) => successor(key),
            Bound::Unbounded => Vec::new(),
        };
        let to = match end {
            Bound::Included(key) => Some(successor(key)),
            Bound::Excluded(key) => Some(key.to_vec()),
            Bound::Unbounded => None,
        };
        Bounds { from, to }
    }

    pub(crate) fn key(key: &[u8]) -> Bounds {
        Bounds { from: key.to_vec(), to: Some(successor(key)) }
    }

    pub(crate) fn prefix(prefix: &[u8]) -> Bounds {
        let to = prefix
            .iter()
            .rposition(|byte| *byte != 0xff)
            .map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
        Bounds { from: prefix.to_vec(), to }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.to.as_ref().is_some_and(|to| *to <= self.from)
    }

    pub(crate) fn contains(&self, from: &[u8], to: Option<&[u8]>) -> bool {
        *self.from <= *from && self.to.as_deref().is_none_or(|end| to.is_some_and(|to| to <= end))
    }
}

type Watcher<'a> = Box<dyn Fn(Bounds) + Send + Sync + 'a>;

pub(crate) struct Scan<'a> {
    reader: Reader<'a>,
    table: Arc<TableState>,
    /// Told of each stretch of keys before any row of it is given.
    watcher: Option<Watcher<'a>>,
    /// The keys beyond the current leaf; `None` at the end.
    rest: Option<Bounds>,
    reverse: bool,
    /// Leaves the values of large rows unread.
    keys_only: bool,
    leaf: Option<Pinned<'a>>,
    slots: std::ops::Range<usize>,
    /// The whole leaf is below the view's horizon.
    all_seen: bool,
    leaves: usize,
    /// The leaf that probably comes next, and how much of it has been prefetched.
    upcoming: (PageId, usize),
    /// The current row. The value is in `leaf` unless it is `owned`.
    key: Vec<u8>,
    prefix_len: usize,
    slot: usize,
    value: std::ops::Range<usize>,
    owned: Option<Vec<u8>>,
}

impl<'a> Scan<'a> {
    pub(crate) fn new(reader: Reader<'a>, table: Arc<TableState>, bounds: Bounds, reverse: bool) -> Scan<'a> {
        let rest = Some(bounds);
        let key = Vec::new();
        Scan {
            reader,
            table,
            watcher: None,
            rest,
            reverse,
            keys_only: false,
            leaf: None,
            slots: 0..0,
            all_seen: false,
            leaves: 0,
            key,
            prefix_len: 0,
            slot: 0,
            value: 0..0,
            upcoming: (PageId::NONE, 0),
            owned: None,
        }
    }

    pub(crate) fn keys_only(self) -> Scan<'a> {
        Scan { keys_only: true, ..self }
    }

    pub(crate) fn watched(self, watcher: Watcher<'a>) -> Scan<'a> {
        Scan { watcher: Some(watcher), ..self }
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
            (self.slot, self.value) = (slot, start..start + version.value.len());
            // A little with each row, so that memory works while the caller does.
            if self.upcoming.1 < PREFETCHED {
                self.reader.txns.trees.pool.prefetch(self.upcoming.0, self.upcoming.1, PREFETCH_STEP);
                self.upcoming.1 += PREFETCH_STEP;
            }
            match (self.all_seen || self.reader.sees(version.stamp), version.kind) {
                (true, CellKind::Inline) => return Ok(true),
                (true, CellKind::Ghost) => {}
                _ if self.step(Self::resolve)? => return Ok(true),
                _ => {}
            }
        }
    }

    #[inline(never)]
    fn step(&mut self, step: fn(&mut Self) -> Result<bool>) -> Result<bool> {
        let result = step(self);
        self.reader.conclude(&self.table, result).inspect_err(|error| {
            if !matches!(error, Error::Lost { .. }) {
                (self.rest, self.slots) = (None, 0..0);
            }
        })
    }

    /// Reads a value that is not in the leaf. False if the view sees no such row.
    fn resolve(&mut self) -> Result<bool> {
        let Some(leaf) = &self.leaf else { return Ok(false) };
        let (version, tree, txns) = (leaf.node().version(self.slot), self.table.tree, self.reader.txns);
        let cell = match self.reader.sees(version.stamp) {
            true => Some((version.kind, Found::Owned(version.value.to_vec()))),
            false => self.reader.cell(tree, &self.key)?,
        };
        self.owned = match cell {
            Some((CellKind::Large, reference)) if !self.keys_only => {
                Some(txns.read_large(tree, &self.key, reference.bytes())?)
            }
            cell => cell.map(|(_, value)| value.into_vec()),
        };
        Ok(self.owned.is_some())
    }

    fn next_leaf(&mut self) -> Result<bool> {
        (self.leaf, self.slots) = (None, 0..0);
        let Some(mut bounds) = self.rest.take() else { return Ok(false) };
        self.reader.begin(&self.table)?;
        if bounds.is_empty() {
            return Ok(false);
        }
        // A short scan reads no leaf in vain, and a long one soon reads many at once.
        let trees = &self.reader.txns.trees;
        let count = (self.leaves * 2).min(trees.pool.batch() / 2);
        self.leaves += 1;
        let (seek, ahead) = match self.reverse {
            false => (Seek::At(&bounds.from), Ahead::Right(count)),
            true => (bounds.to.as_deref().map_or(Seek::Last, Seek::Before), Ahead::Left(count)),
        };
        let mut upcoming = PageId::NONE;
        let leaf = trees.descend(self.table.tree, seek, Mode::Shared, ahead, |node| {
            if node.level() == 1 {
                upcoming = seek.neighbour(node, self.reverse).unwrap_or_default();
            }
        });
        let leaf = match leaf.and_then(|leaf| self.reader.check_void(leaf.node()).map(|()| leaf.pin())) {
            Ok(leaf) => leaf,
            Err(error) => {
                if let Error::Lost { from, to, .. } = &error {
                    self.rest = bounds.pass(from, to.as_deref(), self.reverse).then_some(bounds);
                }
                return Err(error);
            }
        };
        let node = leaf.node();
        let done = if self.upcoming.0 == node.id() { self.upcoming.1 } else { 0 };
        trees.pool.prefetch(node.id(), done, PREFETCHED - done);
        self.upcoming = (upcoming, 0);
        self.slots =
            node.lower_bound(&bounds.from)..bounds.to.as_ref().map_or(node.len(), |to| node.lower_bound(to));
        self.all_seen = node.lsn() < self.reader.view.horizon;
        if let Some(watcher) = &self.watcher {
            let to = [bounds.to.as_deref(), node.high()].into_iter().flatten().min();
            watcher(Bounds { from: node.low().max(&bounds.from).to_vec(), to: to.map(Vec::from) });
        }
        self.key.clear();
        self.key.extend_from_slice(node.prefix());
        self.prefix_len = self.key.len();
        self.rest = bounds.pass(node.low(), node.high(), self.reverse).then_some(bounds);
        self.leaf = Some(leaf);
        Ok(true)
    }
}

impl Bounds {
    /// Leaves the keys from `low` up to `high` behind. False if the table ends there.
    pub(super) fn pass(&mut self, low: &[u8], high: Option<&[u8]>, reverse: bool) -> bool {
        match (reverse, high) {
            (true, _) => low.clone_into(self.to.get_or_insert_default()),
            (false, Some(high)) => high.clone_into(&mut self.from),
            (false, None) => return false,
        }
        true
    }
}
