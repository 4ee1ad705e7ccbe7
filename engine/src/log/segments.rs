//! Which zone holds which segment of the log, and which epoch wrote which block.

use mendb_blockdev::{Address, Side, ZONE_BLOCKS};

use crate::codec::{Decoder, Encode};
use crate::ids::Lsn;

/// The label holds one of these, and a change takes effect only once the label has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Segments {
    first: u64,
    /// For each segment from `first` on, those not yet written included.
    zones: Vec<u32>,
    /// Each epoch's first block and number, ascending. Every writable open starts an epoch, so that blocks
    /// from beyond a crash's cut never count again.
    epochs: Vec<(u64, u64)>,
}

impl Segments {
    /// The most segments that a log may have: 32 GiB.
    pub(crate) const MAX: u32 = 1 << 15;

    pub(super) fn new(first: u64, zones: Vec<u32>) -> Segments {
        Segments { first, zones, epochs: vec![(0, 0)] }
    }

    pub(crate) fn start(&self) -> Lsn {
        Lsn::of_segment(self.first)
    }

    /// Where the assigned space ends.
    pub(crate) fn limit(&self) -> Lsn {
        Lsn::of_segment(self.first + self.zones.len() as u64)
    }

    pub(crate) fn zones(&self) -> &[u32] {
        &self.zones
    }

    pub(crate) fn segment_in(&self, zone: u32) -> Option<u64> {
        self.zones.iter().position(|ours| *ours == zone).map(|at| self.first + at as u64)
    }

    pub(crate) fn address(&self, block: u64, side: Side) -> Option<Address> {
        let zone = self.zones.get(usize::try_from((block / ZONE_BLOCKS).checked_sub(self.first)?).ok()?)?;
        Some(Address { side, block: u64::from(*zone) * ZONE_BLOCKS + block % ZONE_BLOCKS })
    }

    pub(super) fn epoch_of(&self, block: u64) -> u64 {
        self.epochs[self.epochs.partition_point(|(first, _)| *first <= block).saturating_sub(1)].1
    }

    pub(crate) fn epoch_count(&self) -> usize {
        self.epochs.len()
    }

    pub(crate) fn begin_epoch(&mut self, at: Lsn) {
        let number = self.epochs.last().map_or(0, |(_, number)| number.wrapping_add(1));
        self.epochs.retain(|(first, _)| *first < at.block());
        self.epochs.push((at.block(), number));
    }

    pub(crate) fn extend(&mut self, zones: &[u32]) {
        self.zones.extend(zones);
    }

    /// Drops the segments after `last`, and gives their zones.
    pub(super) fn truncate(&mut self, last: u64) -> Vec<u32> {
        self.zones.split_off(((last + 1 - self.first) as usize).min(self.zones.len()))
    }

    /// Drops the segments that lie wholly below `needed`. Their zones are used again until the log has `keep`
    /// zones, if they are `sound`; the others are given back.
    pub(crate) fn reclaim(&mut self, needed: Lsn, keep: u32, sound: impl Fn(u32) -> bool) -> Vec<u32> {
        let count = needed.segment().saturating_sub(self.first);
        let mut freed: Vec<u32> = self.zones.drain(..count as usize).collect();
        self.first += count;
        let start = self.start().block();
        self.epochs.drain(..self.epochs.partition_point(|(first, _)| *first <= start).saturating_sub(1));
        freed.sort_unstable();
        let wanted = (keep as usize).saturating_sub(self.zones.len());
        self.zones.extend(freed.extract_if(.., |zone| sound(*zone)).take(wanted));
        freed
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.int(self.first);
        let runs: Vec<&[u32]> = self.zones.chunk_by(|a, b| a + 1 == *b).collect();
        out.int(runs.len() as u64);
        for run in runs {
            out.int(run[0].into());
            out.int(run.len() as u64);
        }
        out.int(self.epochs.len() as u64);
        for (first, number) in &self.epochs {
            out.int(*first);
            out.int(*number);
        }
    }

    pub(super) fn decode(input: &mut Decoder<'_>, volume_zones: u32) -> Option<Segments> {
        let first = input.int::<u64>().filter(|first| (1..Lsn::MAX.segment() / 2).contains(first))?;
        let mut zones = Vec::new();
        for (start, len) in input.list(|input| Some((input.int::<u32>()?, input.int::<u32>()?)))? {
            let end = start.checked_add(len).filter(|end| *end <= volume_zones)?;
            if zones.len() + len as usize > Segments::MAX as usize {
                return None;
            }
            zones.extend(start..end);
        }
        let epochs = input.list(|input| Some((input.int()?, input.int()?)))?;
        let valid = !epochs.is_empty() && epochs.is_sorted() && !zones.contains(&0);
        valid.then_some(Segments { first, zones, epochs })
    }
}
