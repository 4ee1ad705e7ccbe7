//! Older versions of a row. Each change's log record holds the version before it (§5.1.4), so a row's versions
//! form a list in the log, newest first.
//!
//! Walking that list would cost a reader one record for each later write. So writers keep a sample of the versions
//! in memory, in the [`SkipIndex`], and a reader jumps to the oldest sampled version that it cannot see.
//!
//! Invariants:
//! - A sampled version is in its row's list. It leaves the index before its change is undone.
//! - Any entry may be dropped at any time. That only makes a walk longer.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use super::Txns;
use crate::counters::{Counter, count};
use crate::ids::{Lsn, TreeId, TxnId};
use crate::lock::{Mutex, rank};
use crate::log::LogReader;
use crate::page::{CellKind, Change, PageRecord, Record, Stamp, Undo, Version};
use crate::{Error, Result};

/// One version in 2^4 is sampled, so a reader walks about 16 records after its jump.
const SAMPLE_BITS: u32 = 4;
/// About 12 MiB. When open views hold more versions than these can sample, the sample is halved.
const MAX_ENTRIES: usize = 1 << 18;
const MIN_ENTRIES_TO_PRUNE: usize = 256;
/// Most lists are shorter than this, and their readers never take the index's lock.
const STEPS_BEFORE_JUMP: usize = 2;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct RowId<'a> {
    pub tree: TreeId,
    pub key: &'a [u8],
}

/// A version from the log.
pub(crate) struct Older {
    pub stamp: Stamp,
    pub kind: CellKind,
    pub value: Vec<u8>,
}

impl Older {
    pub(super) fn version(&self) -> Version<'_> {
        Version { stamp: self.stamp, kind: self.kind, value: &self.value }
    }
}

#[derive(Default)]
pub(super) struct SkipIndex {
    hasher: RandomState,
    sample: Mutex<rank::ScanHints, Sample>,
}

#[derive(Default)]
struct Sample {
    writers: BTreeMap<VersionId, TxnId>,
    /// How often the sample has been halved.
    halvings: u32,
    /// The newest version at the last halving. Once every view sees that, the sample can be dense again.
    halved_at: Lsn,
    len_after_pruning: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct VersionId {
    row_hash: u64,
    lsn: Lsn,
}

/// Whether the version at `lsn` is in a sample of one in 2^`bits`. A sparser sample is part of every denser one.
#[inline]
fn is_sampled(lsn: Lsn, bits: u32) -> bool {
    // Records of one size lie at even distances, so the LSN must be mixed well.
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = lsn.0.wrapping_mul(ODD);
    (mixed ^ (mixed >> 32)).wrapping_mul(ODD).leading_zeros() >= bits
}

impl Sample {
    /// Drops the versions that every view sees, and halves the rest if they are still too many.
    fn prune(&mut self, seen: Lsn, newest: Lsn) {
        self.writers.retain(|_, txn| txn.first_lsn() >= seen);
        if seen > self.halved_at {
            self.halvings = 0;
        }
        while self.writers.len() > MAX_ENTRIES / 4 * 3 {
            self.halvings += 1;
            self.halved_at = newest;
            let bits = SAMPLE_BITS + self.halvings;
            self.writers.retain(|version, _| is_sampled(version.lsn, bits));
        }
        self.len_after_pruning = self.writers.len();
    }
}

impl SkipIndex {
    /// `seen` is the LSN below which every view sees every transaction.
    fn insert(&self, row: RowId<'_>, stamp: Stamp, seen: Lsn) {
        let version = VersionId { row_hash: self.hasher.hash_one(row), lsn: stamp.lsn };
        let sample = &mut *self.sample.lock();
        let has_doubled =
            sample.writers.len() >= (2 * sample.len_after_pruning).clamp(MIN_ENTRIES_TO_PRUNE, MAX_ENTRIES);
        if has_doubled || (sample.halvings > 0 && seen > sample.halved_at) {
            sample.prune(seen, stamp.lsn);
        }
        if is_sampled(stamp.lsn, SAMPLE_BITS + sample.halvings) {
            sample.writers.insert(version, stamp.txn);
        }
    }

    /// Call this before the change at `lsn` is undone.
    pub(super) fn remove(&self, row: RowId<'_>, lsn: Lsn) {
        if is_sampled(lsn, SAMPLE_BITS) {
            self.sample.lock().writers.remove(&VersionId { row_hash: self.hasher.hash_one(row), lsn });
        }
    }

    /// Call this before all changes of `txn` to the row are undone at once.
    pub(super) fn remove_all_of(&self, row: RowId<'_>, txn: TxnId) {
        let row_hash = self.hasher.hash_one(row);
        let since = VersionId { row_hash, lsn: txn.first_lsn() }..VersionId { row_hash, lsn: Lsn::MAX };
        self.sample.lock().writers.extract_if(since, |_, writer| *writer == txn).for_each(drop);
    }

    pub(super) fn clear(&self) {
        *self.sample.lock() = Sample::default();
    }

    /// Bisects the row's sampled versions below `newest`. Another row's may come back, if their hashes collide.
    fn oldest_hidden(&self, row: RowId<'_>, newest: Lsn, is_hidden: impl Fn(Stamp) -> bool) -> Option<Stamp> {
        let row_hash = self.hasher.hash_one(row);
        let at = |lsn| VersionId { row_hash, lsn: Lsn(lsn) };
        let sample = self.sample.lock();
        let mut oldest = None;
        let mut lsns = 0..newest.0;
        while !lsns.is_empty() {
            let middle = lsns.start.midpoint(lsns.end);
            let next = sample.writers.range(at(middle)..at(lsns.end)).next();
            match next.map(|(version, txn)| Stamp { lsn: version.lsn, txn: *txn }) {
                Some(stamp) if is_hidden(stamp) => {
                    oldest = Some(stamp);
                    lsns.end = middle;
                }
                Some(stamp) => lsns.start = stamp.lsn.0 + 1,
                None => lsns.end = middle,
            }
        }
        oldest
    }
}

/// What the record of one change says.
struct LoggedChange<'a> {
    row: RowId<'a>,
    undo: Undo<'a>,
    value: &'a [u8],
}

impl LoggedChange<'_> {
    fn older(&self) -> Option<Older> {
        let Version { stamp, kind, .. } = self.undo.before?;
        Some(Older { stamp, kind, value: self.undo.old_value(self.value) })
    }
}

fn read_change<'b>(
    log: &mut LogReader<'_>,
    stamp: Stamp,
    bytes: &'b mut Vec<u8>,
) -> Result<LoggedChange<'b>> {
    count(Counter::VersionsRead);
    match log.read(stamp.lsn, bytes)?.1 {
        Record::Page(PageRecord {
            owner: Some(owner),
            undo: Some(undo),
            change: Change::Write { key, value, .. },
            ..
        }) if owner.txn == stamp.txn && undo.before.is_none_or(|before| before.stamp.lsn < stamp.lsn) => {
            Ok(LoggedChange { row: RowId { tree: undo.tree, key }, undo, value })
        }
        // Its rows had no earlier version.
        Record::Load { owner, tree, low, .. } if owner.txn == stamp.txn => {
            Ok(LoggedChange { row: RowId { tree, key: low }, undo: Undo::of(tree, None, &[]), value: &[] })
        }
        _ => Err(Error::LogDamaged { lsn: stamp.lsn.0 }),
    }
}

impl Txns {
    /// Tells the skip index that the version `stamp` has replaced one that `previous` wrote.
    #[inline]
    pub(super) fn note_version(&self, row: RowId<'_>, stamp: Stamp, previous: TxnId) {
        if is_sampled(stamp.lsn, SAMPLE_BITS) {
            let seen = self.horizon().seen;
            // If everyone sees the previous version, no reader goes further back than that.
            if previous.first_lsn() >= seen {
                self.skip_index.insert(row, stamp, seen);
            }
        }
    }

    /// The newest version before the change `stamp` that is not hidden. `None` if the row did not exist.
    /// Where `is_hidden` holds for a version of the row, it must hold for all later ones up to `stamp`.
    pub(super) fn version_before(
        &self,
        row: RowId<'_>,
        mut stamp: Stamp,
        log: &mut LogReader<'_>,
        is_hidden: impl Fn(Stamp) -> bool,
    ) -> Result<Option<Older>> {
        let mut bytes = Vec::new();
        let mut steps = 0;
        loop {
            let change = read_change(log, stamp, &mut bytes)?;
            match change.undo.before {
                Some(before) if is_hidden(before.stamp) => stamp = before.stamp,
                _ => return Ok(change.older()),
            }
            steps += 1;
            if steps == STEPS_BEFORE_JUMP
                && let Some(oldest) = self.skip_index.oldest_hidden(row, stamp.lsn, &is_hidden)
                && read_change(log, oldest, &mut bytes)?.row == row
            {
                stamp = oldest;
            }
        }
    }

    /// The newest version before the change `stamp` that `accept` takes. `None` if the row did not exist. This
    /// walks the whole list, so it also serves for a leaf that is no longer in its tree.
    pub(crate) fn older(&self, mut stamp: Stamp, accept: impl Fn(Stamp) -> bool) -> Result<Option<Older>> {
        let mut log = LogReader::new(&self.log);
        let mut bytes = Vec::new();
        loop {
            let change = read_change(&mut log, stamp, &mut bytes)?;
            match change.undo.before {
                Some(before) if !accept(before.stamp) => stamp = before.stamp,
                _ => return Ok(change.older()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_stays_bounded_and_is_dense_again_once_the_old_view_is_gone() {
        let index = SkipIndex::default();
        let row = RowId { tree: TreeId::CATALOG, key: b"hot" };
        let mut stamps = (1..)
            .map(|n| Stamp { lsn: Lsn(n * 128), txn: TxnId(n * 128) })
            .filter(|stamp| is_sampled(stamp.lsn, SAMPLE_BITS));
        for stamp in stamps.by_ref().take(3 * MAX_ENTRIES) {
            index.insert(row, stamp, Lsn::NONE);
            assert!(index.sample.lock().writers.len() <= MAX_ENTRIES);
        }
        let found = index.oldest_hidden(row, Lsn::MAX, |stamp| stamp.lsn.0 > 128_000).unwrap();
        assert!((128_001..256_000).contains(&found.lsn.0), "{found:?}");

        let stamp = stamps.next().unwrap();
        index.insert(row, stamp, stamp.lsn);
        assert_eq!(index.sample.lock().writers.len(), 1);
    }
}
