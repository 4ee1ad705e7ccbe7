//! The bad-block remap table, and the spares.
//!
//! Invariant: a spare lies at least a window from every block of its zone's other side, remapped or not,
//! or in a mirrored zone from its twin at least. It lies on the device of the block that it stands in for.
//! Device blocks are plain numbers here, and logical blocks are [`Address::key`]s.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use crate::geometry::{Geometry, device_of};
use crate::{Address, BLOCK, Side, WINDOW, ZONE_BLOCKS};

/// These keep the table within its part of the label.
const MAX_RUNS: usize = 10_000;
const MAX_SPARE_ZONES: usize = 8192;
const MAX_STRUCK: usize = 1024;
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
    pub struck: Vec<u64>,
}

/// What the next write of a block that has failed should do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sentence {
    Rewrite,
    /// It has failed twice: move it if a spare is at hand.
    MoveIfEasy,
    Move,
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
    shunned: bool,
}

impl SpareHalf {
    fn is_free(&self, block: u64) -> bool {
        self.taken[(block % ZONE_BLOCKS / 64) as usize] & 1 << (block % 64) == 0
    }

    fn take(&mut self, block: u64) {
        self.taken[(block % ZONE_BLOCKS / 64) as usize] |= 1 << (block % 64);
    }

    fn free(&self) -> u64 {
        if self.shunned { 0 } else { self.taken.iter().map(|word| u64::from(word.count_zeros())).sum() }
    }
}

#[derive(Default)]
pub(crate) struct Remap {
    /// From the first logical block to the length and the first device block. No run leaves its halves.
    runs: BTreeMap<u64, (u64, u64)>,
    retired: BTreeMap<u64, u64>,
    spare_zones: Vec<u32>,
    /// By their first device block.
    spares: BTreeMap<u64, SpareHalf>,
    struck: VecDeque<u64>,
    failed: BTreeMap<u64, Sentence>,
}

fn half_of(block: u64) -> u64 {
    block / ZONE_BLOCKS * ZONE_BLOCKS
}

fn are_apart(a: u64, b: u64) -> bool {
    half_of(a).abs_diff(half_of(b)) >= WINDOW_BLOCKS + ZONE_BLOCKS
}

impl Remap {
    pub(crate) fn load(saved: &Saved, geometry: &Geometry) -> Option<Remap> {
        let mut remap =
            Remap { struck: saved.struck.iter().copied().take(MAX_STRUCK).collect(), ..Remap::default() };
        saved.spare_zones.iter().try_for_each(|zone| remap.add_spares(geometry, *zone).then_some(()))?;
        let mut end = 0;
        for &[key, len, block] in &saved.runs {
            geometry.place(Address::from_key(key))?;
            if key < end || len == 0 || len > ZONE_BLOCKS - (key % ZONE_BLOCKS).max(block % ZONE_BLOCKS) {
                return None;
            }
            let half = remap.spares.get_mut(&half_of(block))?;
            (block..block + len).try_for_each(|block| half.is_free(block).then(|| half.take(block)))?;
            remap.runs.insert(key, (len, block));
            end = key + len;
        }
        end = 0;
        for &[from, to] in &saved.retired {
            if from < end || !geometry.holds(from, to) {
                return None;
            }
            remap.spares.range_mut(half_of(from)..to).for_each(|(_, half)| half.shunned = true);
            remap.retired.insert(from, to);
            end = to;
        }
        Some(remap)
    }

    pub(crate) fn save(&self) -> Saved {
        Saved {
            spare_zones: self.spare_zones.clone(),
            runs: self.runs.iter().map(|(key, (len, block))| [*key, *len, *block]).collect(),
            retired: self.retired.iter().map(|(from, to)| [*from, *to]).collect(),
            struck: self.struck.iter().copied().collect(),
        }
    }

    /// Forgets the logical blocks that are `gone`, and what is not on the device any more.
    pub(crate) fn forget(&mut self, gone: impl Fn(Address) -> bool, on_device: impl Fn(u64, u64) -> bool) {
        let stays = |key: &u64| !gone(Address::from_key(*key));
        self.runs.retain(|key, _| stays(key));
        self.failed.retain(|key, _| stays(key));
        self.struck.retain(stays);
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

    fn run_at(&self, key: u64) -> Option<(u64, u64, u64)> {
        let (first, (len, block)) = self.runs.range(..=key).next_back()?;
        (key < first + len).then_some((*first, *len, *block))
    }

    pub(crate) fn place(&self, geometry: &Geometry, at: Address) -> Option<u64> {
        self.run_at(at.key())
            .map(|(first, _, block)| block + (at.key() - first))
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

    pub(crate) fn note_failure(&mut self, at: Address, unreadable: bool) {
        let again = if self.struck.contains(&at.key()) { Sentence::MoveIfEasy } else { Sentence::Rewrite };
        if self.failed.len() < MAX_FAILED {
            let sentence = self.failed.entry(at.key()).or_insert(again);
            *sentence = if unreadable { Sentence::Move } else { *sentence };
        }
    }

    /// For a block that is about to be written. From then on, a failure is its second.
    pub(crate) fn take_sentence(&mut self, at: Address) -> Option<Sentence> {
        let sentence = self.failed.remove(&at.key())?;
        if sentence == Sentence::Rewrite {
            self.struck.truncate(MAX_STRUCK - 1);
            self.struck.push_front(at.key());
        }
        Some(sentence)
    }

    /// A test of whether a half may stand in for `at`.
    pub(crate) fn suitable(
        &self,
        geometry: &Geometry,
        at: Address,
        clear: ClearOf,
    ) -> impl Fn(u64) -> bool + use<> {
        let other = Address::half(at.zone(), at.side.other());
        let moved = self.runs.range(other.key()..other.key() + ZONE_BLOCKS).map(|(_, (_, block))| *block);
        let mut avoid: Vec<u64> = match clear {
            ClearOf::Twin => Vec::from_iter(self.place(geometry, Address { side: other.side, ..at })),
            _ => moved.chain(geometry.place(other)).collect(),
        };
        avoid.extend(self.place(geometry, at).filter(|_| clear == ClearOf::SideAndFault));
        avoid.dedup_by_key(|block| half_of(*block));
        let device = geometry.place(at).map(device_of);
        move |half| device == Some(device_of(half)) && avoid.iter().all(|block| are_apart(half, *block))
    }

    /// Moves `at` to a spare. False if none suits.
    pub(crate) fn retire(&mut self, geometry: &Geometry, at: Address, clear: ClearOf) -> bool {
        let Some(old) = self.place(geometry, at).filter(|_| self.has_room()) else { return false };
        let (key, suitable) = (at.key(), self.suitable(geometry, at, clear));
        let usable =
            |half: u64, spares: &SpareHalf| half != half_of(old) && spares.free() > 0 && suitable(half);
        // Going on from the block before keeps the table short.
        let before = self
            .run_at(key.wrapping_sub(1))
            .filter(|(first, len, _)| key % ZONE_BLOCKS > 0 && first + len == key);
        let onward = before.map(|(_, len, block)| block + len).filter(|block| {
            block % ZONE_BLOCKS > 0
                && self
                    .spares
                    .get(&half_of(*block))
                    .is_some_and(|spares| usable(half_of(*block), spares) && spares.is_free(*block))
        });
        let first_free = || {
            let (half, spares) = self.spares.iter().find(|(half, spares)| usable(**half, spares))?;
            (*half..half + ZONE_BLOCKS).find(|block| spares.is_free(*block))
        };
        let Some(new) = onward.or_else(first_free) else { return false };

        self.spares.entry(half_of(new)).or_default().take(new);
        self.spares.entry(half_of(old)).and_modify(|spares| spares.shunned = true);
        if let Some((first, len, block)) = self.run_at(key) {
            self.runs.remove(&first);
            let parts = [(first, (key - first, block)), (key + 1, (first + len - key - 1, old + 1))];
            self.runs.extend(parts.into_iter().filter(|(_, (len, _))| *len > 0));
        }
        match before.filter(|_| onward.is_some()) {
            Some((first, len, block)) => self.runs.insert(first, (len + 1, block)),
            None => self.runs.insert(key, (1, new)),
        };
        self.struck.retain(|struck| *struck != key);
        let touching = self
            .retired
            .range(..=old)
            .next_back()
            .filter(|(_, to)| **to >= old)
            .map(|(from, to)| (*from, *to));
        let (from, to) = touching.unwrap_or((old, old));
        let to = to.max(old + 1);
        let to = self.retired.remove(&to).unwrap_or(to);
        self.retired.insert(from, to);
        true
    }
}
