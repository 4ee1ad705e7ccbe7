//! One leaf of the index in memory: a zone's entries, and which of its backup slots are taken.

use zerocopy::IntoBytes;

use super::directory::Totals;
use crate::ids::Lsn;
use crate::layout::Layout;
use crate::page::{Backup, Entry, PackedEntry};

#[derive(Default)]
pub(super) struct Zone {
    /// Empty until the zone holds a page.
    entries: Vec<PackedEntry>,
    pub pages: usize,
    /// Slots that hold a backup, are being written, or are cooling.
    taken: [u64; 4],
    /// Slots of replaced backups, each free once the log is durable past the LSN.
    cooling: Vec<(u8, Lsn)>,
    /// Where the search for a slot goes on, which keeps a run of backups sequential.
    next_slot: usize,
    /// The last record that freed a page here.
    pub last_freed: Lsn,
}

impl Zone {
    pub(super) fn entry(&self, place: usize) -> Entry {
        self.entries.get(place).map_or_else(Entry::default, |entry| entry.unpack())
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (usize, Entry)> {
        self.entries
            .iter()
            .map(|entry| entry.unpack())
            .enumerate()
            .filter(|(_, entry)| entry.backup != Backup::Free)
    }

    /// `logged` is the record that says so, or none if that is known to be durable.
    pub(super) fn set(&mut self, layout: Layout, place: usize, mut entry: Entry, logged: Option<Lsn>) {
        if place >= layout.pages_per_zone() {
            return;
        }
        if matches!(entry.backup, Backup::Slot(slot) if usize::from(slot) >= layout.slots_per_zone()) {
            entry.backup = Backup::Unknown;
        }
        self.entries.resize(layout.pages_per_zone(), PackedEntry::default());
        let old = std::mem::replace(&mut self.entries[place], entry.pack()).unpack();
        self.pages += usize::from(entry.backup != Backup::Free);
        self.pages -= usize::from(old.backup != Backup::Free);
        if let (Backup::Slot(slot), Some(lsn)) = (old.backup, logged)
            && entry.backup != old.backup
        {
            self.cooling.push((slot, lsn));
        }
        if let (Backup::Free, Some(lsn)) = (entry.backup, logged) {
            self.last_freed = lsn;
        }
    }

    /// Marks the slots that the entries name, once they have all been loaded.
    pub(super) fn mark_slots(&mut self) {
        for place in 0..self.entries.len() {
            if let Backup::Slot(slot) = self.entry(place).backup {
                self.taken[usize::from(slot) / 64] |= 1 << (slot % 64);
            }
        }
    }

    pub(super) fn free_slots(&mut self, layout: Layout, durable: Lsn) -> usize {
        let cold = self.cooling.partition_point(|(_, lsn)| *lsn < durable);
        for (slot, _) in self.cooling.drain(..cold) {
            self.taken[usize::from(slot) / 64] &= !(1 << (slot % 64));
        }
        layout.slots_per_zone() - self.taken.iter().map(|word| word.count_ones() as usize).sum::<usize>()
    }

    pub(super) fn claim_slot(&mut self, layout: Layout, durable: Lsn) -> Option<u8> {
        if self.free_slots(layout, durable) == 0 {
            return None;
        }
        let slots = layout.slots_per_zone();
        let mut order = (0..slots).map(|i| (self.next_slot + i) % slots);
        let slot = order.find(|slot| self.taken[slot / 64] & 1 << (slot % 64) == 0)?;
        self.taken[slot / 64] |= 1 << (slot % 64);
        self.next_slot = slot + 1;
        Some(slot as u8)
    }

    /// Gives back a claimed slot that no entry came to name.
    pub(super) fn release_slot(&mut self, slot: u8) {
        self.taken[usize::from(slot) / 64] &= !(1 << (slot % 64));
    }

    pub(super) fn totals(&self) -> Totals {
        let floor = self.entries().filter_map(|(_, entry)| entry.floor).min();
        Totals { pages: self.pages as u64, zones: u32::from(self.pages > 0), floor }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.entries.as_bytes()
    }
}
