//! How wide a new stripe is.
//!
//! Parity costs two extents whatever the width, so wide stripes are cheap for each byte. But a store also has stripes
//! that are part-filled or held ready, and those cost more the wider they are. The sum is least at a width near the
//! square root of the data's size in MiB.

use mendb_blockdev::{Volume, ZONE_BYTES};

use crate::layout::Redundancy;
use crate::stripe::{MAX_ZONES, capacity_of};

/// A store of a fixed size has at least so many stripes, so that the cleaner has a choice.
const MIN_STRIPES: u32 = 20;

/// So many zones that lie side by side span a window, and so give a stripe two of its zones.
const ZONES_IN_A_WINDOW: u32 = 17;

/// The zones of a new stripe, in a store that has or expects `bytes` of images.
fn target_zones(volume: &Volume, redundancy: Redundancy, bytes: u64) -> usize {
    let zones = match redundancy {
        Redundancy::Mirror => 1,
        Redundancy::Parity if volume.grows() => (bytes / ZONE_BYTES * 5 / 4).isqrt() as usize / 2 + 1,
        Redundancy::Parity => (volume.zones() / MIN_STRIPES) as usize,
    };
    // Two zones hold no more than two mirrors do.
    if zones < 3 { 1 } else { zones.min(MAX_ZONES) }
}

/// The same where the store already has stripes of `widest` zones. It keeps to those until its data has shrunk to a
/// third, since the cleaner's reserve must be as large as they are.
pub(super) fn target_zones_beside(
    volume: &Volume,
    redundancy: Redundancy,
    bytes: u64,
    widest: usize,
) -> usize {
    let target = target_zones(volume, redundancy, bytes);
    if (target..=target_zones(volume, redundancy, 3 * bytes)).contains(&widest) { widest } else { target }
}

/// The zones of the narrowest stripe that holds `bytes` of images.
pub(super) fn zones_to_hold(bytes: u64) -> usize {
    [1].into_iter().chain(3..MAX_ZONES).find(|zones| capacity_of(*zones) >= bytes).unwrap_or(MAX_ZONES)
}

/// What `zones` free zones hold in stripes of up to `target` zones, even if they all lie side by side.
pub(super) fn least_capacity(mut zones: u32, target: usize) -> u64 {
    let mut bytes = 0;
    for width in (3..=target as u32).rev() {
        let needed_to_spread = width.div_ceil(2) * ZONES_IN_A_WINDOW;
        let stripes = zones.saturating_sub(needed_to_spread) / width;
        bytes += u64::from(stripes) * capacity_of(width as usize);
        zones -= stripes * width;
    }
    bytes + u64::from(zones) * capacity_of(1)
}
