//! The map of what lies where on the device.

use std::ops::Range;

use mendb_blockdev::{Address, BLOCK, Side, ZONE_BLOCKS, ZONE_BYTES};

use super::Db;
use super::inspect::{Contents, DeviceMap, StripeInfo};
use crate::event::on_device;
use crate::page::TableSlot;
use crate::recovery::OldContents;
use crate::{Redundancy, Result};

const OLD_PAGES: [Contents; 2] = [Contents::Pages, Contents::Backups];

impl Db {
    /// What lies where on the device. Of a pair, it is the first; the second has a copy at each offset.
    pub fn inspect_map(&self) -> Result<DeviceMap> {
        self.check_process()?;
        let store = self.store();
        let (volume, index) = (&store.volume, &store.index);
        let _stripes_stay = store.cleaner.hold();
        let rows = index.with_table(|rows| Vec::from_iter(rows.values().copied()));
        let parity =
            if index.layout.redundancy == Redundancy::Mirror { Contents::Backups } else { Contents::Parity };

        let mut zones: Vec<(u32, [Contents; 2])> = Vec::new();
        zones.extend(store.log.segments().zones().iter().map(|zone| (*zone, [Contents::Log; 2])));
        zones.extend(volume.spare_zones().into_iter().map(|zone| (zone, [Contents::Spares; 2])));
        zones.extend(index.directories().into_iter().map(|(_, zone)| (zone, [Contents::Index; 2])));
        for (zone, contents) in index.format1().map_or(Ok(Vec::new()), |format1| format1.zones())? {
            zones.push(match contents {
                OldContents::Index => (zone, [Contents::Index; 2]),
                OldContents::Staging => (zone, [Contents::Staging, Contents::Free]),
                OldContents::Pages => (zone, OLD_PAGES),
            });
        }
        let mut stripes = Vec::new();
        for row in rows {
            let TableSlot::Stripe(stripe) = row.slot else {
                zones.extend(row.slot.zones().iter().map(|zone| (*zone, OLD_PAGES)));
                continue;
            };
            let extents = stripe.extents;
            let contents = |extent| if extent < extents.width() { Contents::Pages } else { parity };
            zones.extend(
                (0..).zip(extents.zones()).map(|(i, zone)| (*zone, [2 * i, 2 * i + 1].map(contents))),
            );
            let offset = |extent| on_device(volume.first_offset_of(extents.address(extent, 0))).0;
            stripes.push(StripeInfo {
                stripe: stripe.id.0,
                data_offsets: (0..extents.width()).map(offset).collect(),
                parity_offsets: (extents.width()..extents.len()).map(offset).collect(),
                written_bytes: u64::from(stripe.groups) * BLOCK as u64,
                live_bytes: row.live.into(),
                capacity: extents.capacity(),
            });
        }

        let mut starts: Vec<(u64, Contents)> =
            volume.label_offsets().into_iter().map(|offset| (offset, Contents::Label)).collect();
        for (zone, contents) in zones {
            let offset =
                |side| volume.first_offset_of(Address { side, block: u64::from(zone) * ZONE_BLOCKS });
            starts.extend(Side::BOTH.map(offset).into_iter().zip(contents));
        }
        starts.retain(|(offset, _)| *offset < volume.size());
        starts.sort_unstable();
        Ok(DeviceMap {
            extents: join(starts, volume.size() / BLOCK as u64 * BLOCK as u64),
            retired: volume.retired().into_iter().filter(|bytes| bytes.start < volume.size()).collect(),
            stripes,
        })
    }
}

/// From the starts of the MiBs in use, ascending, to ranges that cover all up to `size`.
fn join(starts: Vec<(u64, Contents)>, size: u64) -> Vec<(Range<u64>, Contents)> {
    let mut extents: Vec<(Range<u64>, Contents)> = Vec::new();
    let mut extend = |end: u64, contents| match extents.last_mut() {
        Some((last, _)) if last.end >= end => {}
        Some((last, same)) if *same == contents => last.end = end,
        last => {
            let start = last.map_or(0, |(last, _)| last.end);
            if start < end {
                extents.push((start..end, contents));
            }
        }
    };
    for (offset, contents) in starts {
        extend(offset, Contents::Free);
        extend(offset + ZONE_BYTES, contents);
    }
    extend(size, Contents::Free);
    extents
}
