//! Sealed pages on a backend.
//!
//! Invariants:
//! - A flush that succeeds has made durable every earlier write, and the remapping that finds it.
//! - After a flush has failed, nothing more is written.
//! - Reads never retire a block: only the layer above can tell a failing block from a write that a power cut tore.
//! - A forked child gets an error before it takes any lock: the thread that held it at the fork is not there.
//!
//! Locks are taken in this order, and the [`SpareSource`] is called with none of them held:
//!
//! | Lock | Guards | Held across I/O |
//! |---|---|---|
//! | `labels` | the label, the size and the bands | yes |
//! | `allocated_spares` | spare zones against being punched | yes |
//! | `flushing` | shared by the flushes under way | yes |
//! | `extending` | giving a file that was cut short its length again | yes |
//! | `remap`, `spare_source` | the remap table; where spares come from | no |
//!
//! A read takes only `remap`.

mod behind;
mod format;
mod labels;
mod open;
mod queue;
mod read;
mod resize;
mod space;
mod spread;
mod write;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use parking_lot::{Mutex, MutexGuard, RwLock};

pub use self::behind::WriteBehind;
pub use self::format::{FormatOptions, Occupancy};
use self::labels::Labels;
pub use self::queue::{Completion, Queue};
pub use self::read::PageRead;
pub use self::write::PageWrite;
use crate::fork::Process;
use crate::geometry::{Geometry, LABEL_OFFSETS};
use crate::remap::Remap;
use crate::{Address, BLOCK, Backend, Error, Fault, IoMode, Side};

/// The layer above's help with bad blocks. It is called inside a write, with no lock of the volume held.
pub trait SpareSource: Send + Sync {
    /// Gives the volume a whole unused zone that `fits`, to use as spares for good.
    fn take_zone(&self, fits: &dyn Fn(u32) -> bool) -> Option<u32>;

    /// Whether each block of the zone is the other copy of the same block on the other side, and of no other.
    fn is_mirrored(&self, _zone: u32) -> bool {
        false
    }
}

impl<F: Fn(&dyn Fn(u32) -> bool) -> Option<u32> + Send + Sync> SpareSource for F {
    fn take_zone(&self, fits: &dyn Fn(u32) -> bool) -> Option<u32> {
        self(fits)
    }
}

/// Zones of checksummed pages, with labels and a remap table. Any number of threads may use it at once, on
/// different pages.
pub struct Volume {
    backend: Arc<dyn Backend>,
    owner: Process,
    id: u128,
    /// What the seals of each side cover.
    keys: [u128; 2],
    role: Side,
    alone: bool,
    grows: bool,
    version: AtomicU32,
    size: AtomicU64,
    /// The backend is shorter than `size`.
    is_cut_short: AtomicBool,
    extending: Mutex<()>,
    geometry: Geometry,
    remap: RwLock<Remap>,
    /// These two spare the common case the lock.
    remapped: AtomicBool,
    has_failed: AtomicBool,
    /// Counts of changes to the remap table: all, and those that a label has.
    changes: AtomicU64,
    saved_changes: AtomicU64,
    labels: Mutex<Labels>,
    /// Shared by flushes under way.
    flushing: RwLock<()>,
    flush_failed: AtomicBool,
    out_of_spares: AtomicBool,
    spare_source: Mutex<Option<Arc<dyn SpareSource>>>,
    /// The spare zones that are known to have no holes. Held while a block is remapped.
    allocated_spares: Mutex<Vec<u32>>,
    counters: Counters,
}

#[derive(Default)]
#[repr(align(128))]
struct Counters {
    bytes_read: AtomicU64,
    bytes_written: AtomicU64,
    flushes: AtomicU64,
    retried_reads: AtomicU64,
}

/// A volume's health, and its I/O since it was opened.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct VolumeStats {
    /// Blocks that are no longer used.
    pub retired_blocks: u64,
    /// Spare blocks at hand.
    pub spare_blocks: u64,
    /// The last bad block could not be moved.
    pub out_of_spares: bool,
    /// A flush has failed, so nothing more is written.
    pub flush_failed: bool,
    /// Bytes of pages read.
    pub bytes_read: u64,
    /// Bytes of pages and labels written.
    pub bytes_written: u64,
    /// Flushes of the device's cache.
    pub flushes: u64,
    /// Pages that passed only on the second try of [`Volume::read`].
    pub retried_reads: u64,
}

impl Volume {
    fn new(backend: Arc<dyn Backend>, labels: Labels, role: Side) -> Result<Volume, Error> {
        let current = &labels.current;
        let (geometry, remap) = current.load().ok_or(Error::LabelsDamaged)?;
        let members = current.pairing.map_or([0; 2], |pairing| pairing.members);
        Ok(Volume {
            is_cut_short: (backend.size() < current.size).into(),
            extending: Default::default(),
            backend,
            owner: Process::current(),
            id: current.id,
            keys: members.map(|member| current.id ^ u128::from(member)),
            role,
            alone: current.pairing.is_some() && labels.devices.len() == 1,
            grows: current.grows,
            version: current.version.into(),
            size: current.size.into(),
            geometry,
            remapped: (!remap.is_identity()).into(),
            remap: remap.into(),
            has_failed: false.into(),
            changes: 0.into(),
            saved_changes: 0.into(),
            labels: labels.into(),
            flushing: Default::default(),
            flush_failed: false.into(),
            out_of_spares: false.into(),
            spare_source: Default::default(),
            allocated_spares: Default::default(),
            counters: Default::default(),
        })
    }

    /// Whether each side has a device of its own.
    pub fn is_paired(&self) -> bool {
        self.geometry.is_paired()
    }

    /// The side of a pair that lies on the device that was given first.
    pub fn role(&self) -> Side {
        self.role
    }

    /// The side of a pair whose device is not there.
    pub fn missing(&self) -> Option<Side> {
        self.alone.then_some(self.role.other())
    }

    #[inline]
    fn key(&self, at: Address) -> u128 {
        self.keys[at.side as usize]
    }

    /// The random id that its seals cover.
    pub fn id(&self) -> u128 {
        self.id
    }

    /// The number of zones.
    pub fn zones(&self) -> u32 {
        self.geometry.zones()
    }

    /// Bytes that it takes on each target.
    pub fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    /// Whether it is a file without a fixed size.
    pub fn grows(&self) -> bool {
        self.grows
    }

    /// How its backend does I/O.
    pub fn io_mode(&self) -> IoMode {
        self.backend.io_mode()
    }

    /// The raw bytes beneath it.
    pub fn backend(&self) -> &Arc<dyn Backend> {
        &self.backend
    }

    /// The byte offset of a block on the device, after remapping. Panics beyond the last zone.
    pub fn offset_of(&self, at: Address) -> u64 {
        self.place(at).expect("an address on the volume") * BLOCK as u64
    }

    /// Like [`offset_of`](Self::offset_of), before any remapping.
    pub fn first_offset_of(&self, at: Address) -> u64 {
        self.geometry.place(at).expect("an address on the volume") * BLOCK as u64
    }

    /// The byte offsets of the label's copies on each device.
    pub fn label_offsets(&self) -> Vec<u64> {
        LABEL_OFFSETS.into()
    }

    /// Byte ranges on the device that are retired.
    pub fn retired(&self) -> Vec<Range<u64>> {
        self.remap
            .read()
            .retired()
            .map(|blocks| blocks.start * BLOCK as u64..blocks.end * BLOCK as u64)
            .collect()
    }

    /// The zones that it keeps as spares. The layer above must not use them.
    pub fn spare_zones(&self) -> Vec<u32> {
        self.remap.read().spare_zones().into()
    }

    /// Sets where further spares come from.
    pub fn set_spare_source(&self, source: impl SpareSource + 'static) {
        *self.spare_source.lock() = Some(Arc::new(source));
    }

    /// Confirms that the page of `len` bytes at `at` has really failed. A block that gave an error, or that
    /// fails again after it was rewritten, is retired at its next write.
    pub fn note_failure(&self, at: Address, len: usize, fault: Fault) {
        self.change_remap(|remap| {
            (0..(len / BLOCK) as u64).for_each(|i| remap.note_failure(at.plus(i), fault))
        });
    }

    /// Its health and counters.
    pub fn stats(&self) -> VolumeStats {
        let remap = self.remap.read();
        let counters = &self.counters;
        VolumeStats {
            retired_blocks: remap.retired().map(|blocks| blocks.end - blocks.start).sum(),
            spare_blocks: remap.spare_blocks(),
            out_of_spares: self.out_of_spares.load(Relaxed),
            flush_failed: self.flush_failed.load(Acquire),
            bytes_read: counters.bytes_read.load(Relaxed),
            bytes_written: counters.bytes_written.load(Relaxed),
            flushes: counters.flushes.load(Relaxed),
            retried_reads: counters.retried_reads.load(Relaxed),
        }
    }

    fn change_remap<T>(&self, change: impl FnOnce(&mut Remap) -> T) -> T {
        let mut remap = self.remap.write();
        let result = change(&mut remap);
        self.remapped.store(!remap.is_identity(), Release);
        self.has_failed.store(remap.has_failed(), Release);
        result
    }

    #[inline]
    fn place(&self, at: Address) -> Option<u64> {
        if self.remapped.load(Acquire) {
            self.remap.read().place(&self.geometry, at)
        } else {
            self.geometry.place(at)
        }
    }

    /// Tells `each` the byte offset and length of each stretch of the device that a page lies on.
    #[inline]
    fn pieces(&self, at: Address, len: usize, mut each: impl FnMut(u64, usize)) {
        assert!(len > 0 && len.is_multiple_of(BLOCK), "a page is whole blocks");
        assert!(
            at.plus((len / BLOCK) as u64 - 1).zone() == at.zone(),
            "a page lies within one half of a zone"
        );
        let mut start = self.offset_of(at);
        let mut piece = BLOCK;
        if !self.remapped.load(Acquire) {
            return each(start, len);
        }
        for offset in (1..(len / BLOCK) as u64).map(|i| self.offset_of(at.plus(i))) {
            if offset != start + piece as u64 {
                each(start, piece);
                start = offset;
                piece = 0;
            }
            piece += BLOCK;
        }
        each(start, piece);
    }

    /// The page's offset, unless remapping has split it.
    #[inline]
    fn in_one_piece(&self, at: Address, len: usize) -> Option<u64> {
        let mut whole = None;
        self.pieces(at, len, |offset, piece| {
            if piece == len {
                whole = Some(offset);
            }
        });
        whole
    }

    #[inline]
    fn check_process(&self) -> Result<(), Error> {
        if self.owner.is_current() { Ok(()) } else { Err(Error::Forked) }
    }

    fn check_writable(&self) -> Result<(), Error> {
        self.check_process()?;
        if self.alone {
            return Err(Error::Alone);
        }
        if self.flush_failed.load(Acquire) {
            return Err(Error::FlushFailed);
        }
        Ok(())
    }

    /// Comes before every change to the backend.
    fn prepare_write(&self) -> Result<(), Error> {
        self.check_writable()?;
        if self.is_cut_short.load(Acquire) { self.restore_length() } else { Ok(()) }
    }

    fn lock_labels_for_write(&self) -> Result<MutexGuard<'_, Labels>, Error> {
        self.prepare_write()?;
        Ok(self.labels.lock())
    }

    /// Makes all earlier writes durable. A failure is never retried: the kernel may have dropped the data.
    pub fn flush(&self) -> Result<(), Error> {
        self.flush_device()?;
        self.save_remap()
    }

    /// Makes a proof-read that follows come from the device. A file system that journals data has by then written
    /// it only to its journal, and keeps the pages until a second flush has put them in their places.
    fn flush_page_cache(&self) -> Result<(), Error> {
        if self.io_mode().direct { Ok(()) } else { self.flush_device() }
    }

    fn flush_device(&self) -> Result<(), Error> {
        self.prepare_write()?;
        let flushing = self.flushing.read();
        self.check_writable()?;
        self.counters.flushes.fetch_add(1, Relaxed);
        if let Err(error) = self.backend.flush() {
            tracing::error!("a flush failed: {error}");
            self.flush_failed.store(true, Release);
        }
        drop(flushing);
        // The kernel tells of an error once, perhaps to another flush that is still under way.
        drop(self.flushing.write());
        self.check_writable()
    }
}

impl std::fmt::Debug for Volume {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Volume").field("zones", &self.zones()).finish_non_exhaustive()
    }
}
