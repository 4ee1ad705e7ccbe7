//! Allocation: numbers for new pages, groups of stripes for their images, and whole zones for everything.
//!
//! None of this is stored. What is in use follows from the label, the index and the stripe table, and all else is free.

mod numbers;
mod stripes;
mod width;
mod write;
mod zones;

pub(crate) use self::numbers::{PageNumbers, Reservation};
pub(crate) use self::stripes::{Spares, Stream, Stripes};
pub(crate) use self::write::StripeWrite;
pub(crate) use self::zones::{Placement, Zones};
