//! Spoiling real bytes on the device, to see the store mend them.

use mendb_blockdev::AlignedBuf;

use super::Db;
use crate::event::named;
use crate::ids::PageId;
use crate::page::Change;
use crate::pool::{Mode, Step};
use crate::txn::Room;
use crate::{Error, Result};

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
        /// Its last write never arrives, which leaves an older, valid image.
        LostWrite = "lost_write",
        /// The write of another page lands on it.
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
    /// The page is first written, so the fault is one that the store can mend. This is for demonstrations and
    /// tests: until the repair, the page has one source instead of two.
    pub fn inject(&self, page: u64, fault: Fault, seed: u64) -> Result<Option<Injected>> {
        let (store, id, mut random) = (self.store(), PageId(page), fastrand::Rng::with_seed(seed));
        let (pool, layout) = (&store.pool, store.index.layout);
        store.log.writable()?;
        for attempt in 0..8 {
            pool.read(id)?.ok_or(Error::NoSuchPage { page })?;
            pool.settle(vec![id])?;
            let older = self.raw(id)?;
            if matches!(fault, Fault::Torn | Fault::LostWrite) {
                // A change that changes nothing, so that there is a write to tear or lose.
                let touch = Step::Change(Change::Cut { from: 0, to: 0 });
                match pool.fix(id, Mode::Exclusive).map(|mut guard| pool.system([(&mut guard, touch)])) {
                    Some(Ok(())) => pool.settle(vec![id])?,
                    Some(Err(Error::LogFull)) => store.make_log_room()?,
                    Some(Err(error)) => return Err(error),
                    None => continue,
                }
            }
            let spoiled = pool.without_writes(|| {
                let mut bytes = self.raw(id)?;
                let (written, sectors) = (bytes.clone(), layout.page_size / 512);
                match fault {
                    Fault::BitFlip => bytes[random.usize(..layout.page_size)] ^= 1 << random.u8(..8),
                    Fault::Zeroed => bytes.fill(0),
                    Fault::Garbage => random.fill(&mut bytes),
                    Fault::Torn => {
                        let kept = 512 * random.usize(1..sectors);
                        bytes[kept..].copy_from_slice(&older[kept..]);
                    }
                    Fault::LostWrite => bytes.copy_from_slice(&older),
                    Fault::Misdirected => {
                        // A neighbour may have this page's bytes from an earlier fault.
                        let place = id.place().checked_sub(1 + attempt).unwrap_or(1 + attempt);
                        bytes = self.raw(PageId::new(id.zone(), place))?
                    }
                }
                if *bytes == *written || !pool.evict(id) {
                    return Ok(false);
                }
                // With a frame held for it, no reader loads the page until it is spoiled.
                let Some(_held) = pool.try_claim(id) else { return Ok(false) };
                self.each_block(id, |offset, at| store.volume.backend().write_at(offset, &bytes[at]))
                    .map(|()| true)
            })?;
            if spoiled {
                store.log.guard(store.volume.flush())?;
                return Ok(Some(Injected { page, offset: store.volume.offset_of(layout.home(id)) }));
            }
        }
        Ok(None)
    }

    fn raw(&self, page: PageId) -> Result<AlignedBuf> {
        let store = self.store();
        let mut bytes = AlignedBuf::zeroed(store.pool.page_size);
        self.each_block(page, |offset, at| store.volume.backend().read_at(offset, &mut bytes[at]))?;
        Ok(bytes)
    }

    /// The blocks of one page may have been remapped one by one.
    fn each_block(
        &self,
        page: PageId,
        mut io: impl FnMut(u64, std::ops::Range<usize>) -> std::io::Result<()>,
    ) -> Result<()> {
        use mendb_blockdev::{Address, BLOCK};
        let store = self.store();
        let home = store.index.layout.home(page);
        (0..store.pool.page_size / BLOCK)
            .try_for_each(|i| {
                io(
                    store.volume.offset_of(Address { block: home.block + i as u64, ..home }),
                    i * BLOCK..(i + 1) * BLOCK,
                )
            })
            .map_err(|error| Error::io("spoil the page", error))
    }
}
