//! What a write transaction has read: keys, and ranges with the gaps between their rows.
//!
//! Invariants:
//! - The set covers all that was read.
//! - It covers nothing else while that takes at most [`MAX_EXACT_BYTES`]. Beyond that, neighbouring ranges are
//!   joined, which can only add conflicts.

use std::sync::Arc;

use super::{Bounds, TableState};
use crate::ids::TxnId;
use crate::{MAX_KEY_LEN, Result};

/// A key takes its length and 13 bytes. `Transaction`'s documentation states this limit.
const MAX_EXACT_BYTES: usize = 48 << 20;
/// Repeats and overlaps are merged whenever the set has doubled, between these sizes.
const MIN_MERGE_BYTES: usize = 64 << 10;
const MAX_MERGE_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(super) struct ReadSet {
    /// Every table that the transaction has used, even if only to write.
    tables: Vec<TableReads>,
    bytes: usize,
    bytes_after_merge: usize,
}

pub(super) struct TableReads {
    pub table: Arc<TableState>,
    pub ranges: KeyRanges,
    /// Scans that have yet to report how far they got.
    open_scans: usize,
}

impl ReadSet {
    #[inline]
    pub(super) fn use_table(&mut self, table: &Arc<TableState>) -> &mut TableReads {
        let at = self.tables.iter().position(|reads| Arc::ptr_eq(&reads.table, table)).unwrap_or_else(|| {
            self.tables.push(TableReads {
                table: table.clone(),
                ranges: KeyRanges::default(),
                open_scans: 0,
            });
            self.tables.len() - 1
        });
        &mut self.tables[at]
    }

    pub(super) fn add_key(&mut self, table: &Arc<TableState>, key: &[u8]) {
        self.add(table, |ranges| ranges.push_key(key));
    }

    pub(super) fn add_range(&mut self, table: &Arc<TableState>, bounds: &Bounds) {
        if !bounds.is_empty() {
            self.add(table, |ranges| ranges.push(&bounds.from, bounds.to.as_deref()));
        }
    }

    pub(super) fn open_scan(&mut self, table: &Arc<TableState>) {
        self.use_table(table).open_scans += 1;
    }

    pub(super) fn close_scan(&mut self, table: &Arc<TableState>, read: &Bounds) {
        self.use_table(table).open_scans -= 1;
        self.add_range(table, read);
    }

    fn add(&mut self, table: &Arc<TableState>, push: impl FnOnce(&mut KeyRanges)) {
        let ranges = &mut self.use_table(table).ranges;
        let before = ranges.bytes();
        push(ranges);
        self.bytes += ranges.bytes() - before;
        if self.bytes > (2 * self.bytes_after_merge).clamp(MIN_MERGE_BYTES, MAX_MERGE_BYTES) {
            self.shrink_to(MAX_EXACT_BYTES);
        }
    }

    /// Merges what overlaps, and then joins neighbours in the largest table until `limit` is kept.
    fn shrink_to(&mut self, limit: usize) {
        for reads in &mut self.tables {
            reads.ranges.merge();
        }
        loop {
            self.bytes = self.tables.iter().map(|reads| reads.ranges.bytes()).sum();
            let largest =
                self.tables.iter_mut().map(|reads| &mut reads.ranges).max_by_key(|ranges| ranges.len());
            match largest {
                Some(ranges) if self.bytes > limit && ranges.len() > 1 => ranges.join_pairs(),
                _ => break,
            }
        }
        self.bytes_after_merge = self.bytes;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.tables.iter().all(|reads| reads.ranges.len() == 0 && reads.open_scans == 0)
    }

    /// Each table's ranges, ascending and apart.
    pub(super) fn for_validation(&mut self) -> &[TableReads] {
        for reads in &mut self.tables {
            // A scan borrows its transaction, so one that is open at the commit was leaked. It may have read anything.
            if std::mem::take(&mut reads.open_scans) > 0 {
                reads.ranges.push(&[], None);
            }
            reads.ranges.merge();
        }
        &self.tables
    }

    pub(super) fn check_tables(&self) -> Result<()> {
        match self.tables.iter().find(|reads| reads.table.dropped_by() != TxnId::NEVER) {
            Some(reads) => Err(reads.table.missing()),
            None => Ok(()),
        }
    }
}

/// Ranges whose keys lie end to end in one buffer.
#[derive(Default)]
pub(super) struct KeyRanges {
    keys: Vec<u8>,
    ranges: Vec<StoredRange>,
    /// How many of the first ranges are known to ascend and lie apart.
    merged: usize,
}

#[derive(Clone, Copy)]
struct StoredRange {
    from_at: u32,
    to_at: u32,
    from_len: u16,
    /// [`OPEN_END`] if it reaches the end of the table.
    to_len: u16,
}

const OPEN_END: u16 = u16::MAX;

impl StoredRange {
    fn from(self, keys: &[u8]) -> &[u8] {
        &keys[self.from_at as usize..][..self.from_len.into()]
    }

    fn to(self, keys: &[u8]) -> Option<&[u8]> {
        if self.to_len == OPEN_END { None } else { Some(&keys[self.to_at as usize..][..self.to_len.into()]) }
    }
}

impl KeyRanges {
    fn len(&self) -> usize {
        self.ranges.len()
    }

    fn bytes(&self) -> usize {
        self.keys.len() + self.ranges.len() * size_of::<StoredRange>()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Bounds> {
        let keys = &self.keys;
        self.ranges
            .iter()
            .map(|range| Bounds { from: range.from(keys).to_vec(), to: range.to(keys).map(Vec::from) })
    }

    fn push_key(&mut self, key: &[u8]) {
        let at = self.keys.len() as u32;
        let len = key.len() as u16;
        // The range ends at the key with a zero appended, so both ends share their bytes.
        self.keys.extend_from_slice(key);
        self.keys.push(0);
        self.ranges.push(StoredRange { from_at: at, to_at: at, from_len: len, to_len: len + 1 });
    }

    fn push(&mut self, from: &[u8], to: Option<&[u8]>) {
        // Every key compares with a longer bound as it does with this much of it.
        let clip = |bound: &[u8]| bound.len().min(MAX_KEY_LEN + 1);
        let from = &from[..clip(from)];
        let to = to.map(|to| &to[..clip(to)]);
        let from_at = self.keys.len() as u32;
        if !to.is_some_and(|to| to.starts_with(from)) {
            self.keys.extend_from_slice(from);
        }
        let to_at = self.keys.len() as u32;
        self.keys.extend_from_slice(to.unwrap_or_default());
        let to_len = to.map_or(OPEN_END, |to| to.len() as u16);
        self.ranges.push(StoredRange { from_at, to_at, from_len: from.len() as u16, to_len });
    }

    /// Sorts the ranges, and makes one of those that overlap or touch. The keys covered stay the same.
    fn merge(&mut self) {
        if self.merged == self.len() || self.len() == 1 {
            return;
        }
        let KeyRanges { keys, mut ranges, .. } = std::mem::take(self);
        ranges.sort_by(|a, b| a.from(&keys).cmp(b.from(&keys)));
        let mut ranges = ranges.into_iter().peekable();
        while let Some(first) = ranges.next() {
            let mut to = first.to(&keys);
            while let Some(next) = ranges.next_if(|next| to.is_none_or(|to| next.from(&keys) <= to)) {
                to = to.zip(next.to(&keys)).map(|(ours, theirs)| ours.max(theirs));
            }
            self.push(first.from(&keys), to);
        }
        self.merged = self.len();
    }

    /// Halves the number of merged ranges, by also covering every second gap between them.
    fn join_pairs(&mut self) {
        let KeyRanges { keys, ranges, merged } = std::mem::take(self);
        assert_eq!(merged, ranges.len(), "only ranges in order can be joined");
        for pair in ranges.chunks(2) {
            self.push(pair[0].from(&keys), pair[pair.len() - 1].to(&keys));
        }
        self.merged = self.len();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::TreeId;

    #[test]
    fn a_set_is_exact_below_its_limit_and_loses_no_key_above_it() {
        let table = TableState::new(0, "t", TreeId::CATALOG);
        let random = &mut fastrand::Rng::with_seed(1);
        let mut set = ReadSet::default();
        let mut read = vec![false; 20_000];
        let key = |n: usize| (n as u32).to_be_bytes();
        for _ in 0..8000 {
            let n = random.usize(..read.len() - 4);
            if random.bool() {
                set.add_key(&table, &key(n));
                read[n] = true;
            } else {
                let end = n + random.usize(..4);
                set.add_range(&table, &Bounds { from: key(n).into(), to: Some(key(end).into()) });
                read[n..end].fill(true);
            }
        }
        let covered = |set: &mut ReadSet| {
            let ranges = Vec::from_iter(set.for_validation()[0].ranges.iter());
            let covers = |n| {
                let after = ranges.partition_point(|range| range.from[..] <= key(n)[..]);
                after > 0 && ranges[after - 1].to.as_ref().is_none_or(|to| key(n)[..] < to[..])
            };
            Vec::from_iter((0..read.len()).map(covers))
        };
        assert!(covered(&mut set) == read);
        set.shrink_to(4000);
        assert!(set.bytes <= 4000);
        assert!(covered(&mut set).iter().zip(&read).all(|(covered, read)| covered >= read));
    }
}
