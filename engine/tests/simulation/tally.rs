//! What happened in a run, so that a test can tell that the rare branches ran.

use std::collections::{BTreeMap, BTreeSet};

use mendb::Source;
use mendb::inspect::StripeInfo;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Event {
    Cut,
    /// The power went while the store was at work, and not after it.
    CutAtWork,
    CutInRestart,
    CutInRollback,
    CutInCleaning,
    /// The upgrade had begun to write, and the version was still 1.
    CutInUpgrade,
    CutAmongOldZones,
    CutInRefill,
    CutInBackupFile,
    CutInArchiveFile,
    CutWithDamage,
    /// Transactions and pages that restart found unfinished.
    Loser,
    Redone,
    /// Cuts after which a commit in doubt turned out one way or the other.
    DoubtfulKept,
    DoubtfulDropped,
    Repair(Source),
    Retired,
    /// Of the log.
    Lap,
    /// Writes stopped for want of a place to move a block to.
    Cornered,
    /// A write was refused in a store that was made nearly full.
    Full,
    /// A stripe with so many extents of data.
    Width(usize),
    ZoneReused,
    StripeContinued,
    Holes,
    /// All rows were read with a whole window of the device gone.
    WindowLost,
    Upgraded,
    /// Leaves that had gone straight to the stripes were linked.
    Graft,
    /// A scan read a leaf where it lay in its image.
    LeafPastTheCache,
    /// A segment of the log was filled with zeroes ahead of its use.
    Prewrite,
    /// The log's last block was written to its own place, and had to leave that in a flush of its own.
    LastBlockInPlace,
    LastBlockMoved,
    /// The store that a cut left had one.
    Dictionary,
    Restore,
    Salvage,
    Replacement,
    /// Of a page, by a compaction that ended.
    Move,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally(BTreeMap<Event, u64>);

impl Tally {
    pub(crate) fn add(&mut self, event: Event, count: impl Into<u64>) {
        *self.0.entry(event).or_default() += count.into();
    }

    pub(crate) fn note(&mut self, event: Event) {
        self.add(event, true);
    }

    pub(crate) fn count(&self, event: Event) -> u64 {
        self.0.get(&event).copied().unwrap_or(0)
    }

    pub(crate) fn merge(&mut self, other: &Tally) {
        other.0.iter().for_each(|(event, count)| self.add(*event, *count));
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.iter().try_for_each(|(event, count)| writeln!(f, "{count:>10} {event:?}"))
    }
}

/// Follows the stripes from one cut to the next.
#[derive(Clone, Default)]
pub(crate) struct StripeWatch {
    last: Vec<StripeInfo>,
    /// The extents of the stripes that have gone.
    vacated: BTreeSet<u64>,
}

impl StripeWatch {
    /// If the store `has_cleaned`, a stripe that has grown may be a new one in the same place.
    pub(crate) fn look(&mut self, stripes: Vec<StripeInfo>, has_cleaned: bool, tally: &mut Tally) {
        let is_same = |old: &StripeInfo, new: &StripeInfo| {
            old.stripe == new.stripe
                && old.data_offsets == new.data_offsets
                && old.written_bytes <= new.written_bytes
        };
        let gone = self.last.iter().filter(|old| !stripes.iter().any(|new| is_same(old, new)));
        self.vacated.extend(gone.flat_map(|old| &old.data_offsets));
        for new in &stripes {
            if let Some(old) = self.last.iter().find(|old| is_same(old, new)) {
                tally.add(Event::StripeContinued, !has_cleaned && old.written_bytes < new.written_bytes);
            } else {
                tally.note(Event::Width(new.data_offsets.len()));
                tally.add(Event::ZoneReused, new.data_offsets.iter().any(|at| self.vacated.contains(at)));
            }
        }
        self.last = stripes;
    }
}
