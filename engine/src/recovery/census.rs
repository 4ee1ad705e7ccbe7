//! The label's note of which stripes there are, and how far each is written.
//!
//! A stripe's blocks can tell that they were written, but not that they were the last: a group that has been destroyed
//! looks like one that was never written. So if the stripe table is lost, only this can say whether the newest image
//! that is found is the newest that there was.

use crate::codec::{Decoder, Encode};
use crate::stripe::{GROUPS, Generation, Stripe, StripeId};

/// This bounds the label. Stripes with higher ids are taken as they are found.
const MAX_STRIPES: u32 = 4096;

/// By stripe id, as of the last save of the index. The log has all later changes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Census(Vec<Option<Counted>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Counted {
    pub groups: u16,
    /// Tells it from earlier stripes with its id.
    fingerprint: u16,
}

fn fingerprint(generation: Generation) -> u16 {
    crc32fast::hash(&generation.0.to_le_bytes()) as u16
}

impl Counted {
    pub(super) fn is(self, generation: Generation) -> bool {
        self.fingerprint == fingerprint(generation)
    }
}

impl Census {
    /// Of stripes in the order of their ids.
    pub(super) fn of<'a>(stripes: impl Iterator<Item = &'a Stripe>) -> Census {
        let mut counted = Vec::new();
        for &Stripe { id, generation, groups, .. } in stripes.take_while(|stripe| stripe.id.0 < MAX_STRIPES) {
            counted.resize(id.0 as usize, None);
            counted.push(Some(Counted { groups, fingerprint: fingerprint(generation) }));
        }
        Census(counted)
    }

    pub(crate) fn covers(id: StripeId) -> bool {
        id.0 < MAX_STRIPES
    }

    pub(super) fn get(&self, id: StripeId) -> Option<Counted> {
        *self.0.get(id.0 as usize)?
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = StripeId> {
        (0..self.0.len() as u32).map(StripeId).filter(|id| self.get(*id).is_some())
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.int(self.0.len() as u64);
        for counted in &self.0 {
            out.int(counted.map_or(0, |counted| counted.groups.into()));
            out.extend(counted.iter().flat_map(|counted| counted.fingerprint.to_le_bytes()));
        }
    }

    pub(crate) fn decode(input: &mut Decoder<'_>) -> Option<Census> {
        let stripes = input.list(|input| match input.int()? {
            0 => Some(None),
            groups @ 1..=GROUPS => {
                Some(Some(Counted { groups, fingerprint: u16::from_le_bytes(input.fixed()?) }))
            }
            _ => None,
        })?;
        (stripes.len() <= MAX_STRIPES as usize).then_some(Census(stripes))
    }
}
