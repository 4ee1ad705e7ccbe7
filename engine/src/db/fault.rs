//! Spoiling real bytes on the device, to see the store mend them.

use mendb_blockdev::{Address, AlignedBuf, BLOCK, PageWrite};

use super::Db;
use crate::event::named;
use crate::ids::PageId;
use crate::pool::Which;
use crate::stripe::{Cell, Identity};
use crate::txn::{AdmissionControl, WriteKind};
use crate::{Error, Result};

const SECTOR: usize = 512;

named! {
    /// What happens to a page.
    Fault {
        /// One bit changes.
        BitFlip = "bit_flip",
        /// It reads as zeroes.
        Zeroed = "zeroed",
        /// It reads as random bytes.
        Garbage = "garbage",
        /// Only the first sectors of its last write arrive.
        Torn = "torn",
        /// Its last write never arrives, which leaves a valid block of an earlier stripe.
        LostWrite = "lost_write",
        /// The write of another block lands on it.
        Misdirected = "misdirected",
    }
}

/// A fault that has been made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Injected {
    /// The page.
    pub page: u64,
    /// Its byte offset on the device.
    pub offset: u64,
}

impl Db {
    /// Spoils `page` on the device and takes it out of the cache, so that its next read needs a repair. `seed`
    /// picks the bytes. `None` if a writer kept changing the page.
    ///
    /// The page is first written to groups of its own, so the fault is one that the store can mend, and costs no other
    /// page. This is for demonstrations and tests: until the repair, the page has less to fall back on.
    pub fn inject(&self, page: u64, fault: Fault, seed: u64) -> Result<Option<Injected>> {
        self.check_process()?;
        let (store, id) = (self.store(), PageId(page));
        let pool = &store.pool;
        let mut random = fastrand::Rng::with_seed(seed);
        store.log.writable()?;
        for _ in 0..8 {
            pool.read(id)?.ok_or(Error::NoSuchPage { page })?;
            store.admission.admit(WriteKind::Delete)?;
            store.checkpointer.find_log_room()?;
            store.cleaner.write_pages(&[id], Which::All)?;
            let _stripe_stays = store.cleaner.hold();
            if !pool.evict(id) {
                continue;
            }
            // With a frame held for it, no one loads the page until it is spoiled.
            let Some(_held) = pool.try_claim(id) else { continue };
            let Some((stripe, at)) = store.index.image_of(id)?.filter(|(_, at)| at.position == 0) else {
                continue;
            };
            let block = stripe.address(at.first_cell());
            let offset = store.volume.offset_of(block);
            let neighbour = stripe.address(Cell { extent: 1, ..at.first_cell() });
            self.spoil(block, neighbour, fault, &mut random)?;
            store.log.guard(store.volume.flush())?;
            return Ok(Some(Injected { page, offset }));
        }
        Ok(None)
    }

    fn spoil(
        &self,
        block: Address,
        neighbour: Address,
        fault: Fault,
        random: &mut fastrand::Rng,
    ) -> Result<()> {
        let volume = &self.store().volume;
        let fail = |error| Error::io("spoil the page", error);
        let source = if fault == Fault::Misdirected { neighbour } else { block };
        let mut bytes = AlignedBuf::zeroed(BLOCK);
        volume.backend().read_at(volume.offset_of(source), &mut bytes).map_err(fail)?;
        match fault {
            Fault::BitFlip => bytes[random.usize(..BLOCK)] ^= 1 << random.u8(..8),
            Fault::Zeroed => bytes.fill(0),
            Fault::Garbage => random.fill(&mut bytes),
            // What the block held before is gone, and any other bytes serve as well.
            Fault::Torn => {
                let arrived = SECTOR * random.usize(1..BLOCK / SECTOR);
                random.fill(&mut bytes[arrived..]);
            }
            Fault::LostWrite => {
                Identity::make_older(&mut bytes);
                return self.store().log.guard(volume.write(&mut [PageWrite::new(block, &mut bytes)]));
            }
            Fault::Misdirected => {}
        }
        volume.backend().write_at(volume.offset_of(block), &bytes).map_err(fail)
    }
}
