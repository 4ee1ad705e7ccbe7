//! The entries of the recovery index (§5.2.2) and of the stripe table. Index pages and log records hold the same bytes.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::ids::Lsn;
use crate::stripe::{Extents, GROUPS, Generation, Location, MAX_ZONES, Run, Stripe, StripeId};

/// What the index knows of one page. A page is allocated unless it is [`Free`](PageState::Free).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Entry {
    /// The PageLSN last written. For a page that is free or lost, where the log stood when it became so.
    pub lsn: Lsn,
    pub state: PageState,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum PageState {
    #[default]
    Free,
    /// It has no image yet, and the log has all of it.
    Unwritten,
    Stored(StoredImage),
    /// Every source is gone.
    Lost,
    /// It still lies where format 1 put it. Only [`format1`](crate::format1) knows these bytes.
    Format1([u8; 9]),
}

/// A page's newest image, and the way to the image before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StoredImage {
    pub at: Location,
    /// A leaf with ghosts, with a foster child or without rows, which clean-up must find again after a restart.
    /// This must be exact: a leaf without it may be freed unread.
    pub needs_cleanup: bool,
    /// The records between the image before and this one, up to 255.
    pub chain_len: u8,
    /// The record of the write. It names the image before, and the log blocks that hold the chain.
    pub write_record: Option<Lsn>,
}

impl Entry {
    pub(crate) fn new(state: PageState, lsn: Lsn) -> Entry {
        Entry { lsn, state }
    }

    pub(crate) fn is_free(&self) -> bool {
        self.state == PageState::Free
    }

    pub(crate) fn stored(&self) -> Option<StoredImage> {
        if let PageState::Stored(image) = self.state { Some(image) } else { None }
    }

    pub(crate) fn location(&self) -> Option<Location> {
        self.stored().map(|image| image.at)
    }

    /// An entry as format 1 stored it: the PageLSN, then nine bytes that start with a tag of four bits.
    pub(crate) fn from_format1(bytes: [u8; 16]) -> Entry {
        let [lsn @ .., _, _, _, _, _, _, _, _, _] = bytes;
        let [_, _, _, _, _, _, _, rest @ ..] = bytes;
        let state = match rest[0] & 0xf {
            0 => PageState::Free,
            1 => PageState::Unwritten,
            6 => PageState::Lost,
            _ => PageState::Format1(rest),
        };
        Entry { lsn: lsn_from(lsn), state }
    }

    pub(crate) fn pack(&self) -> PackedEntry {
        let mut packed = PackedEntry::new_zeroed();
        packed.lsn.copy_from_slice(&self.lsn.0.to_le_bytes()[..7]);
        packed.tag = match self.state {
            PageState::Free => FREE,
            PageState::Unwritten => UNWRITTEN,
            PageState::Lost => LOST,
            PageState::Format1(bytes) => {
                packed.at.as_mut_bytes()[..bytes.len()].copy_from_slice(&bytes);
                FORMAT1
            }
            PageState::Stored(image) => {
                packed.at = PackedLocation::new(image.at);
                packed.chain_len = image.chain_len;
                // A record that lies further on than this has long outlived the chain.
                let distance =
                    image.write_record.and_then(|record| u32::try_from(record.since(self.lsn)).ok());
                packed.write_record.set(distance.unwrap_or(0));
                if image.needs_cleanup { STORED_NEEDS_CLEANUP } else { STORED }
            }
        };
        packed
    }
}

const FREE: u8 = 0;
const UNWRITTEN: u8 = 1;
const STORED: u8 = 2;
const STORED_NEEDS_CLEANUP: u8 = 3;
const LOST: u8 = 4;
const FORMAT1: u8 = 5;

fn lsn_from([a, b, c, d, e, f, g]: [u8; 7]) -> Lsn {
    Lsn(u64::from_le_bytes([a, b, c, d, e, f, g, 0]))
}

/// An [`Entry`] in 24 bytes. All zeroes is a free page.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub(crate) struct PackedEntry {
    lsn: [u8; 7],
    tag: u8,
    at: PackedLocation,
    chain_len: u8,
    /// Its distance from `lsn`; zero for none.
    write_record: U32,
}

impl PackedEntry {
    #[inline]
    pub(crate) fn is_free(&self) -> bool {
        self.tag == FREE
    }

    /// The stripe with the page's image, without unpacking the rest.
    #[inline]
    pub(crate) fn stripe(&self) -> Option<StripeId> {
        matches!(self.tag, STORED | STORED_NEEDS_CLEANUP).then(|| StripeId(self.at.stripe.get()))
    }

    /// A tag that means nothing reads as [`PageState::Lost`].
    pub(crate) fn unpack(&self) -> Entry {
        let lsn = lsn_from(self.lsn);
        let state = match self.tag {
            FREE => PageState::Free,
            UNWRITTEN => PageState::Unwritten,
            STORED | STORED_NEEDS_CLEANUP => PageState::Stored(StoredImage {
                at: self.at.unpack(),
                needs_cleanup: self.tag == STORED_NEEDS_CLEANUP,
                chain_len: self.chain_len,
                write_record: (self.write_record != 0)
                    .then(|| Lsn(lsn.0 + u64::from(self.write_record.get()))),
            }),
            FORMAT1 => PageState::Format1(std::array::from_fn(|i| self.at.as_bytes()[i])),
            _ => PageState::Lost,
        };
        Entry { lsn, state }
    }
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub(super) struct PackedLocation {
    stripe: U32,
    run: [u8; 2],
    position: [u8; 3],
    len: U16,
}

impl PackedLocation {
    pub(super) fn new(at: Location) -> PackedLocation {
        let [position @ .., _] = at.position.to_le_bytes();
        PackedLocation { stripe: at.stripe.0.into(), run: at.run.to_bytes(), position, len: at.len.into() }
    }

    pub(super) fn unpack(self) -> Location {
        let [a, b, c] = self.position;
        Location {
            stripe: StripeId(self.stripe.get()),
            run: Run::from_bytes(self.run),
            position: u32::from_le_bytes([a, b, c, 0]),
            len: self.len.get(),
        }
    }
}

/// What one place in the stripe table stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum TableSlot {
    #[default]
    Free,
    Stripe(Stripe),
    /// A zone that still holds pages of format 1.
    OldZone {
        zone: u32,
        /// The oldest log that a repair of one of them needs.
        oldest_needed_lsn: Option<Lsn>,
    },
}

impl TableSlot {
    pub(crate) fn stripe(&self) -> Option<&Stripe> {
        if let TableSlot::Stripe(stripe) = self { Some(stripe) } else { None }
    }

    pub(crate) fn zones(&self) -> &[u32] {
        match self {
            TableSlot::Free => &[],
            TableSlot::Stripe(stripe) => stripe.extents.zones(),
            TableSlot::OldZone { zone, .. } => std::slice::from_ref(zone),
        }
    }

    pub(crate) fn lies_below(&self, zone: u32) -> bool {
        self.zones().iter().all(|ours| *ours < zone)
    }

    pub(crate) fn pack(&self) -> PackedSlot {
        let mut packed = PackedSlot::new_zeroed();
        packed.zone_count = self.zones().len() as u8;
        packed.zones.iter_mut().zip(self.zones()).for_each(|(packed, zone)| packed.set(*zone));
        match *self {
            TableSlot::Free => {}
            TableSlot::Stripe(stripe) => {
                packed.tag = STRIPE;
                packed.groups.set(stripe.groups);
                packed.generation_or_lsn.set(stripe.generation.0);
            }
            TableSlot::OldZone { oldest_needed_lsn, .. } => {
                packed.tag = OLD_ZONE;
                packed.generation_or_lsn.set(oldest_needed_lsn.unwrap_or_default().0);
            }
        }
        packed
    }
}

const STRIPE: u8 = 1;
const OLD_ZONE: u8 = 2;

/// A [`TableSlot`] in 48 bytes. All zeroes is a free one.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct PackedSlot {
    tag: u8,
    zone_count: u8,
    groups: U16,
    generation_or_lsn: U64,
    zones: [U32; MAX_ZONES],
}

impl PackedSlot {
    /// `None` if it makes no sense.
    pub(crate) fn unpack(&self, id: StripeId) -> Option<TableSlot> {
        let zones = self.zones.map(U32::get);
        let zones = zones.get(..self.zone_count.into())?;
        let number = self.generation_or_lsn.get();
        match (self.tag, zones) {
            (FREE, []) => Some(TableSlot::Free),
            (STRIPE, _) if self.groups.get() <= GROUPS => Some(TableSlot::Stripe(Stripe {
                id,
                generation: Generation(number),
                extents: Extents::new(zones)?,
                groups: self.groups.get(),
            })),
            (OLD_ZONE, [zone]) => Some(TableSlot::OldZone {
                zone: *zone,
                oldest_needed_lsn: (number > 0).then_some(Lsn(number)),
            }),
            _ => None,
        }
    }
}
