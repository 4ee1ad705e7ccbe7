//! The stripe table: the zones, generation and live bytes of every stripe in use.
//!
//! It takes 60 bytes for each stripe, so it is loaded whole at the open. Log records change it, at run time and in
//! log analysis alike. A checkpoint copies its pages while they change, so each row remembers its last record, and
//! analysis applies none twice.

use std::collections::BTreeMap;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::directory::{BODY, Place};
use crate::ids::Lsn;
use crate::page::{PackedSlot, Record, TableSlot};
use crate::stripe::{Location, MAX_ZONES, Stripe, StripeId};

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct PackedRow {
    slot: PackedSlot,
    live: U32,
    changed: U64,
}

const ROWS: u32 = (BODY / size_of::<PackedRow>()) as u32;
const _: () = assert!(ROWS == 67, "format 2 fixes this");

pub(super) fn place_of(id: StripeId) -> Place {
    Place::TablePage(id.0 / ROWS)
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct TableRow {
    pub slot: TableSlot,
    /// Bytes of images that the index names. A hint for choosing what to clean, never a proof.
    pub live: u32,
    /// The last record that changed the row. No image in the stripe has a later PageLSN.
    pub changed: Lsn,
}

/// What the rows add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    /// Bytes of live images.
    pub live: u64,
    /// How many stripes there are of 1 zone, of 2 zones, and so on.
    pub by_zones: [u32; MAX_ZONES],
    /// Zones of format 1, and those of them that keep the log from being reclaimed.
    pub old_zones: u32,
    pub old_zones_with_chains: u32,
}

impl Usage {
    fn widths(&self) -> impl Iterator<Item = (usize, u64)> {
        (1..).zip(self.by_zones).filter(|(_, count)| *count > 0).map(|(zones, count)| (zones, count.into()))
    }

    pub(crate) fn stripes(&self) -> u64 {
        self.widths().map(|(_, count)| count).sum()
    }

    pub(crate) fn zones(&self) -> u64 {
        self.widths().map(|(zones, count)| zones as u64 * count).sum()
    }

    /// Bytes of images that the stripes can hold.
    pub(crate) fn capacity(&self) -> u64 {
        self.widths().map(|(zones, count)| crate::stripe::capacity_of(zones) * count).sum()
    }

    /// The zones of the widest stripe.
    pub(crate) fn widest(&self) -> Option<usize> {
        self.widths().last().map(|(zones, _)| zones)
    }

    /// Adds the row for `sign` 1, and takes it away for -1.
    fn count(&mut self, row: &TableRow, sign: i32) {
        let step = |count: &mut u32| *count = count.wrapping_add_signed(sign);
        self.live = self.live.wrapping_add_signed(i64::from(sign) * i64::from(row.live));
        match row.slot {
            TableSlot::Free => {}
            TableSlot::Stripe(stripe) => step(&mut self.by_zones[stripe.extents.zones().len() - 1]),
            TableSlot::OldZone { oldest_needed_lsn, .. } => {
                step(&mut self.old_zones);
                if oldest_needed_lsn.is_some() {
                    step(&mut self.old_zones_with_chains);
                }
            }
        }
    }
}

/// What one log record does to the table.
#[derive(Clone, Debug)]
pub(super) enum TableChange {
    Slot(StripeId, Box<TableSlot>),
    /// The live bytes of one stripe or of two change.
    Image {
        killed: Option<Location>,
        born: Option<Location>,
    },
}

impl TableChange {
    pub(super) fn of(record: &Record<'_>) -> Option<TableChange> {
        match *record {
            Record::Stripe { id, slot } => Some(TableChange::Slot(id, slot.into())),
            Record::Index { entry, replaced, .. } if replaced.is_some() || entry.location().is_some() => {
                Some(TableChange::Image { killed: replaced, born: entry.location() })
            }
            _ => None,
        }
    }
}

#[derive(Default)]
pub(super) struct StripeTable {
    /// No slot here is free.
    rows: BTreeMap<StripeId, TableRow>,
    usage: Usage,
}

impl StripeTable {
    pub(super) fn usage(&self) -> Usage {
        self.usage
    }

    pub(super) fn rows(&self) -> &BTreeMap<StripeId, TableRow> {
        &self.rows
    }

    #[inline]
    pub(super) fn stripe(&self, id: StripeId) -> Option<&Stripe> {
        self.rows.get(&id)?.slot.stripe()
    }

    /// The stripe in which `at` lies, unless that makes no sense.
    #[inline]
    pub(super) fn stripe_of(&self, at: Location) -> Option<Stripe> {
        self.stripe(at.stripe).filter(|stripe| stripe.holds(at)).copied()
    }

    pub(super) fn set(&mut self, id: StripeId, row: TableRow) {
        let old = if row.slot == TableSlot::Free { self.rows.remove(&id) } else { self.rows.insert(id, row) };
        old.iter().for_each(|old| self.usage.count(old, -1));
        if row.slot != TableSlot::Free {
            self.usage.count(&row, 1);
        }
    }

    /// Applies the record at `lsn`, and tells `changed` of each page of the table that it changes.
    pub(super) fn apply(&mut self, lsn: Lsn, change: &TableChange, mut changed: impl FnMut(Place)) {
        match change {
            TableChange::Slot(id, slot) => {
                let old = self.rows.get(id);
                if old.is_some_and(|old| old.changed >= lsn) {
                    return;
                }
                let generation = |slot: &TableSlot| slot.stripe().map(|stripe| stripe.generation);
                let live =
                    old.filter(|old| generation(&old.slot) == generation(slot)).map_or(0, |old| old.live);
                self.set(*id, TableRow { slot: **slot, live, changed: lsn });
                changed(place_of(*id));
            }
            TableChange::Image { killed, born } => {
                let bytes_in =
                    |at: &Option<Location>, id| at.filter(|at| at.stripe == id).map_or(0, |at| at.len);
                for id in [killed, born].into_iter().flatten().map(|at| at.stripe) {
                    let Some(row) = self.rows.get_mut(&id).filter(|row| row.changed < lsn) else { continue };
                    let live = row.live.saturating_add(bytes_in(born, id).into());
                    let live = live.saturating_sub(bytes_in(killed, id).into());
                    self.usage.live = self.usage.live - u64::from(row.live) + u64::from(live);
                    row.live = live;
                    row.changed = lsn;
                    changed(place_of(id));
                }
            }
        }
    }

    /// Empty if the page has no row.
    pub(super) fn encode_page(&self, number: u32) -> Vec<u8> {
        let first = number * ROWS;
        let mut packed = Vec::new();
        for (id, row) in self.rows.range(StripeId(first)..StripeId(first.saturating_add(ROWS))) {
            packed.resize((id.0 - first) as usize, PackedRow::new_zeroed());
            packed.push(PackedRow {
                slot: row.slot.pack(),
                live: row.live.into(),
                changed: row.changed.0.into(),
            });
        }
        packed.as_bytes().to_vec()
    }

    /// False, with nothing changed, if a row makes no sense. A stripe beyond `volume_zones` was freed, and the file
    /// cut off, after the checkpoint.
    #[must_use]
    pub(super) fn decode_page(&mut self, number: u32, body: &[u8], volume_zones: u32) -> bool {
        let decode = |(id, packed): (u32, &[u8])| {
            let packed = PackedRow::ref_from_bytes(packed).ok()?;
            let slot = packed.slot.unpack(StripeId(id))?;
            Some((
                StripeId(id),
                TableRow { slot, live: packed.live.get(), changed: Lsn(packed.changed.get()) },
            ))
        };
        let packed = body.chunks_exact(size_of::<PackedRow>()).take(ROWS as usize);
        let Some(rows) = (number * ROWS..).zip(packed).map(decode).collect::<Option<Vec<_>>>() else {
            return false;
        };
        for (id, row) in rows.into_iter().filter(|(_, row)| row.slot.lies_below(volume_zones)) {
            self.set(id, row);
        }
        true
    }
}
