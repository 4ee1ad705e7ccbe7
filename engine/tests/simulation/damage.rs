//! Damage to the device, within one window at a time.

use std::ops::Range;

use mendb::Db;
use mendb::inspect::Contents;
use mendb_blockdev::Backend;
use mendb_blockdev::sim::Simulator;

use crate::world::{MIB, World};

const WINDOW: u64 = 16 * MIB;

/// Has reads fail in one window of the device beneath a file, wherever in the file its blocks lie.
pub(crate) fn lose_a_window(device: &Simulator, random: &mut fastrand::Rng) {
    let extents = device.extents(0..device.size()).expect("the simulator knows its places");
    let extent = random.choice(&extents).expect("a store takes space");
    let start = (extent.device_offset + random.u64(..extent.len)).saturating_sub(random.u64(..WINDOW));
    for extent in &extents {
        let from = start.max(extent.device_offset) - extent.device_offset;
        let to = (start + WINDOW).saturating_sub(extent.device_offset).min(extent.len);
        if from < to {
            device.fail_reads(extent.offset + from..extent.offset + to);
        }
    }
}

pub(crate) fn window_around(offset: u64, random: &mut fastrand::Rng) -> Range<u64> {
    let start = offset.saturating_sub(random.u64(..WINDOW / 2));
    start..start + WINDOW
}

impl World {
    /// Ends the damage in one window with a scrub, or adds to it.
    pub(crate) fn damage(&mut self, db: &Db) -> mendb::Result<()> {
        if self.window.is_some() && self.random.u8(..3) == 0 {
            self.device.heal();
            assert!(db.scrub()?.lost.is_empty());
            self.window = None;
            return Ok(());
        }
        let mut used = db.inspect_map()?.extents;
        used.retain(|(_, contents)| *contents != Contents::Free);
        // Most of a stripe is empty or dead, so some damage goes straight for images.
        let pages = db.inspect_pages()?;
        for _ in 0..6 {
            let offset = image_offset(db, pages[self.random.usize(..pages.len())])?;
            used.extend(offset.map(|offset| (offset..offset + 4096, Contents::Pages)));
        }
        let random = &mut self.random;
        let window = self.window.get_or_insert_with(|| {
            self.windows += 1;
            window_around(used[random.usize(..used.len())].0.start, random)
        });
        used.retain(|(range, _)| window.contains(&range.start));
        for _ in 0..4 {
            let Some((range, _)) = random.choice(&used) else { break };
            let start = (range.start + if random.bool() { 0 } else { random.u64(..range.end - range.start) })
                .min(window.end - 1);
            let bytes = start..(start + (1 << random.u8(..20))).min(window.end).min(self.device.size());
            match random.u8(..6) {
                0 => self.device.fail_reads(bytes),
                1 => self.device.fail_writes(bytes),
                2 => self.device.drop_writes(bytes),
                3 => self.device.fail_reads_once(bytes),
                fill => self.device.poke(start, &vec![(fill - 4) * 0x5a; (bytes.end - start) as usize]),
            }
        }
        Ok(())
    }
}

/// The first block of the page's image, if it has one.
fn image_offset(db: &Db, page: u64) -> mendb::Result<Option<u64>> {
    match db.inspect_page(page) {
        Ok(page) => Ok(Some(page.offset).filter(|offset| *offset > 0)),
        Err(mendb::Error::NoSuchPage { .. }) => Ok(None),
        Err(error) => Err(error),
    }
}
