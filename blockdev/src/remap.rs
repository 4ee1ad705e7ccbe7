//! The bad-block remap table, and the spares.
//!
//! Invariant: a spare lies at least a window from every block of its zone's other side, remapped or not,
//! or in a mirrored zone from its twin at least. It lies on the device of the block that it stands in for.
//! Device blocks are plain numbers here, and logical blocks are [`Address::key`]s.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use crate::geometry::{Geometry, device_of};
use crate::{Address, BLOCK, Fault, Side, WINDOW, ZONE_BLOCKS};

/// These keep the table within its part of the label.
const MAX_RUNS: usize = 10_000;
const MAX_SPARE_ZONES: usize = 8192;
const MAX_FAILED_ONCE: usize = 1024;
const MAX_FAILED: usize = 1 << 16;
const WINDOW_BLOCKS: u64 = WINDOW / BLOCK as u64;

/// The table as the label has it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Saved {
    pub spare_zones: Vec<u32>,
    /// The first logical block, the length, and the first device block.
    pub runs: Vec<[u64; 3]>,
    /// Device blocks, from and up to.
    pub retired: Vec<[u64; 2]>,
    /// Logical blocks that have failed once and been rewritten.
    pub failed_once: Vec<u64>,
}

/// What the next write of a block that has failed should do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Remedy {
    /// It has failed for the first time, perhaps by a torn write: write it in place.
    Rewrite,
    /// It has failed twice: move it if a spare is at hand.
    RetireIfSpareAtHand,
    /// It gave an error: move it, and find a spare if need be.
    Retire,
}

/// What a spare must lie a window away from, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClearOf {
    /// The zone's other side, and the window that may have gone bad around the block.
    SideAndFault,
    Side,
    /// Only the same block of the other side. Several bad windows may leave a small device no better place.
    Twin,
}

#[derive(Default)]
struct SpareHalf {
    taken: [u64; 4],
    /// One of its blocks has failed, so the others are not worth a try.
    has_bad_block: bool,
}

impl SpareHalf {
    fn is_free(&self, block: u64) -> bool {
        self.taken[(block % ZONE_BLOCKS / 64) as usize] & 1 << (block % 64) == 0
    }

    fn take(&mut self, block: u64) {
        assert!(self.is_free(block), "a spare stands in for one block");
        self.taken[(block % ZONE_BLOCKS / 64) as usize] |= 1 << (block % 64);
    }

    fn free(&self) -> u64 {
        if self.has_bad_block { 0 } else { self.taken.iter().map(|word| u64::from(word.count_zeros())).sum() }
    }
}

/// Consecutive logical blocks that lie on consecutive spares. It leaves neither's half of a zone.
#[derive(Clone, Copy)]
struct Run {
    first_key: u64,
    len: u64,
    first_block: u64,
}

#[derive(Default)]
pub(crate) struct Remap {
    /// By their first logical block.
    runs: BTreeMap<u64, Run>,
    /// Device blocks, from and up to. No two ranges touch.
    retired: BTreeMap<u64, u64>,
    spare_zones: Vec<u32>,
    /// By their first device block.
    spares: BTreeMap<u64, SpareHalf>,
    /// Logical blocks that have failed once and been rewritten, newest first.
    failed_once: VecDeque<u64>,
    /// Logical blocks that have failed since their last write.
    failed: BTreeMap<u64, Remedy>,
}

fn half_of(block: u64) -> u64 {
    block / ZONE_BLOCKS * ZONE_BLOCKS
}

fn are_apart(a: u64, b: u64) -> bool {
    half_of(a).abs_diff(half_of(b)) >= WINDOW_BLOCKS + ZONE_BLOCKS
}

impl Remap {
    pub(crate) fn load(saved: &Saved, geometry: &Geometry) -> Option<Remap> {
        let mut remap = Remap {
            failed_once: saved.failed_once.iter().copied().take(MAX_FAILED_ONCE).collect(),
            ..Remap::default()
        };
        for zone in &saved.spare_zones {
            if !remap.add_spares(geometry, *zone) {
                return None;
            }
        }
        let mut end = 0;
        for &[key, len, block] in &saved.runs {
            geometry.place(Address::from_key(key))?;
            if key < end || len == 0 || len > ZONE_BLOCKS - (key % ZONE_BLOCKS).max(block % ZONE_BLOCKS) {
                return None;
            }
            let half = remap.spares.get_mut(&half_of(block))?;
            for block in block..block + len {
                if !half.is_free(block) {
                    return None;
                }
                half.take(block);
            }
            remap.runs.insert(key, Run { first_key: key, len, first_block: block });
            end = key + len;
        }
        end = 0;
        for &[from, to] in &saved.retired {
            if from < end || !geometry.holds(from, to) {
                return None;
            }
            remap.spares.range_mut(half_of(from)..to).for_each(|(_, half)| half.has_bad_block = true);
            remap.retired.insert(from, to);
            end = to;
        }
        Some(remap)
    }

    pub(crate) fn save(&self) -> Saved {
        Saved {
            spare_zones: self.spare_zones.clone(),
            runs: self.runs.values().map(|run| [run.first_key, run.len, run.first_block]).collect(),
            retired: self.retired.iter().map(|(from, to)| [*from, *to]).collect(),
            failed_once: self.failed_once.iter().copied().collect(),
        }
    }

    /// Forgets the logical blocks that are `gone`, and what is not on the device any more.
    pub(crate) fn forget(&mut self, gone: impl Fn(Address) -> bool, on_device: impl Fn(u64, u64) -> bool) {
        let stays = |key: &u64| !gone(Address::from_key(*key));
        self.runs.retain(|key, _| stays(key));
        self.failed.retain(|key, _| stays(key));
        self.failed_once.retain(stays);
        self.retired.retain(|from, to| on_device(*from, *to));
    }

    pub(crate) fn is_identity(&self) -> bool {
        self.runs.is_empty()
    }

    /// Whether no block has been remapped or retired.
    pub(crate) fn is_pristine(&self) -> bool {
        self.runs.is_empty() && self.retired.is_empty()
    }

    pub(crate) fn has_runs_in(&self, half: Address) -> bool {
        self.runs.range(half.key()..half.key() + ZONE_BLOCKS).next().is_some()
    }

    pub(crate) fn has_failed(&self) -> bool {
        !self.failed.is_empty()
    }

    pub(crate) fn has_room(&self) -> bool {
        self.runs.len().max(self.retired.len()) < MAX_RUNS && self.spare_zones.len() < MAX_SPARE_ZONES
    }

    pub(crate) fn spare_zones(&self) -> &[u32] {
        &self.spare_zones
    }

    pub(crate) fn spare_blocks(&self) -> u64 {
        self.spares.values().map(SpareHalf::free).sum()
    }

    pub(crate) fn retired(&self) -> impl Iterator<Item = Range<u64>> {
        self.retired.iter().map(|(from, to)| *from..*to)
    }

    fn run_at(&self, key: u64) -> Option<Run> {
        let (_, run) = self.runs.range(..=key).next_back()?;
        (key < run.first_key + run.len).then_some(*run)
    }

    pub(crate) fn place(&self, geometry: &Geometry, at: Address) -> Option<u64> {
        self.run_at(at.key())
            .map(|run| run.first_block + (at.key() - run.first_key))
            .or_else(|| geometry.place(at))
    }

    pub(crate) fn add_spares(&mut self, geometry: &Geometry, zone: u32) -> bool {
        let [Some(a), Some(b)] = Side::BOTH.map(|side| geometry.place(Address::half(zone, side))) else {
            return false;
        };
        let new = !self.spares.contains_key(&a);
        if new {
            self.spares.extend([a, b].map(|half| (half, SpareHalf::default())));
            self.spare_zones.push(zone);
        }
        new
    }

    pub(crate) fn note_failure(&mut self, at: Address, fault: Fault) {
        let again =
            if self.failed_once.contains(&at.key()) { Remedy::RetireIfSpareAtHand } else { Remedy::Rewrite };
        if self.failed.len() < MAX_FAILED {
            let remedy = self.failed.entry(at.key()).or_insert(again);
            if matches!(fault, Fault::Io(_)) {
                *remedy = Remedy::Retire;
            }
        }
    }

    /// For a block that is about to be written. From then on, a failure is its second.
    pub(crate) fn take_remedy(&mut self, at: Address) -> Option<Remedy> {
        let remedy = self.failed.remove(&at.key())?;
        if remedy == Remedy::Rewrite {
            self.failed_once.truncate(MAX_FAILED_ONCE - 1);
            self.failed_once.push_front(at.key());
        }
        Some(remedy)
    }

    /// A test of whether a half may stand in for `at`.
    pub(crate) fn suitable(
        &self,
        geometry: &Geometry,
        at: Address,
        clear: ClearOf,
    ) -> impl Fn(u64) -> bool + use<> {
        let other = Address::half(at.zone(), at.side.other());
        let moved = self.runs.range(other.key()..other.key() + ZONE_BLOCKS).map(|(_, run)| run.first_block);
        let mut avoid: Vec<u64> = match clear {
            ClearOf::Twin => Vec::from_iter(self.place(geometry, Address { side: other.side, ..at })),
            _ => moved.chain(geometry.place(other)).collect(),
        };
        if clear == ClearOf::SideAndFault {
            avoid.extend(self.place(geometry, at));
        }
        avoid.dedup_by_key(|block| half_of(*block));
        let device = geometry.place(at).map(device_of);
        move |half| device == Some(device_of(half)) && avoid.iter().all(|block| are_apart(half, *block))
    }

    /// Moves `at` to a spare. False if none suits.
    pub(crate) fn retire(&mut self, geometry: &Geometry, at: Address, clear: ClearOf) -> bool {
        if !self.has_room() {
            return false;
        }
        let Some(old) = self.place(geometry, at) else { return false };
        let key = at.key();
        let suitable = self.suitable(geometry, at, clear);
        let usable =
            |half: u64, spares: &SpareHalf| half != half_of(old) && spares.free() > 0 && suitable(half);
        let first_free = || {
            let (half, spares) = self.spares.iter().find(|(half, spares)| usable(**half, spares))?;
            let first_block = (*half..half + ZONE_BLOCKS).find(|block| spares.is_free(*block))?;
            Some(Run { first_key: key, len: 1, first_block })
        };
        // Going on from the block before keeps the table short.
        let Some(run) = self.extended_run(key, usable).or_else(first_free) else { return false };
        let new = run.first_block + run.len - 1;
        assert_eq!(device_of(new), device_of(old), "a spare lies on the device of its block");

        self.spares.get_mut(&half_of(new)).expect("a spare lies in a spare zone").take(new);
        self.spares.entry(half_of(old)).and_modify(|spares| spares.has_bad_block = true);
        self.cut_out_of_its_run(key);
        self.runs.insert(run.first_key, run);
        self.failed_once.retain(|other| *other != key);
        self.add_retired(old);
        true
    }

    /// The run that ends just before `key`, one block longer, if the spare after it is free and `usable`.
    fn extended_run(&self, key: u64, usable: impl Fn(u64, &SpareHalf) -> bool) -> Option<Run> {
        if key.is_multiple_of(ZONE_BLOCKS) {
            return None;
        }
        let run = self.run_at(key - 1)?;
        let next = run.first_block + run.len;
        if run.first_key + run.len != key || next.is_multiple_of(ZONE_BLOCKS) {
            return None;
        }
        let spares = self.spares.get(&half_of(next))?;
        (usable(half_of(next), spares) && spares.is_free(next)).then_some(Run { len: run.len + 1, ..run })
    }

    fn cut_out_of_its_run(&mut self, key: u64) {
        let Some(run) = self.run_at(key) else { return };
        self.runs.remove(&run.first_key);
        let before = Run { len: key - run.first_key, ..run };
        let skipped = before.len + 1;
        let after =
            Run { first_key: key + 1, len: run.len - skipped, first_block: run.first_block + skipped };
        for part in [before, after] {
            if part.len > 0 {
                self.runs.insert(part.first_key, part);
            }
        }
    }

    /// Merges `block` with the ranges that it touches.
    fn add_retired(&mut self, block: u64) {
        let mut range = block..block + 1;
        if let Some((&from, &to)) = self.retired.range(..=block).next_back()
            && to >= block
        {
            range = from..to.max(range.end);
        }
        let end = self.retired.remove(&range.end).unwrap_or(range.end);
        self.retired.insert(range.start, end);
    }
}
