//! How the store is doing.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use mendb_blockdev::ZONE_BYTES;

use super::Db;
use crate::maintenance::Store;
use crate::space::Placement;
use crate::{Cause, Compression, Error, LostRange, Redundancy, RepairEvent, Source, Stalls};

/// The result of [`Db::health`]. Sizes of data and of the log leave out their parity and their second copies.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Health {
    /// What has been mended.
    pub repairs: Repairs,
    /// Blocks of 4 KiB that are no longer used.
    pub retired_blocks: u64,
    /// Spare blocks at hand. Free space becomes spares as needed.
    pub spare_blocks: u64,
    /// A bad block could not be moved. Reads are still repaired.
    pub out_of_spares: bool,
    /// The keys known to be lost, up to 200 ranges.
    pub lost: Vec<LostRange>,
    /// Why the store accepts no writes, if it does not; [`Error::ReadOnly`] where it was opened so.
    pub writes_stopped: Option<Error>,
    /// The snapshot or transaction that holds the most log.
    pub oldest_snapshot: Option<OldestSnapshot>,
    /// When the last whole scrub ended.
    pub last_scrub: Option<SystemTime>,
    /// The two devices, if the store has two.
    pub pair: Option<PairHealth>,
    /// The log archive, if the store has one.
    pub archive: Option<ArchiveHealth>,
    /// The file of the last full backup that the store has noted.
    pub last_backup: Option<PathBuf>,
    /// The length of the store's file, or of its part of the device; of each, for a pair.
    pub size: u64,
    /// The bytes of that which take space. A file that grows has holes where it holds nothing.
    pub allocated: u64,
    /// 2, or 1 for an older store that has not been written since.
    pub format_version: u32,
    /// What guards the pages.
    pub redundancy: Redundancy,
    /// How they are stored.
    pub compression: Compression,
    /// Why blocks that lie far apart in the file may be neighbours on the device, if they may. One bad stretch of the
    /// device can then cost more than the store can mend.
    pub placement_warning: Option<&'static str>,
    /// Whether the file grows by itself.
    pub grows: bool,
    /// Bytes in a page.
    pub page_size: usize,
    /// Bytes in allocated pages, as they are in memory.
    pub live_bytes: u64,
    /// Bytes that the pages take on the device, packed and compressed, as far as they have been written.
    pub stored_bytes: u64,
    /// Bytes of stored pages that can be added without growing.
    pub free_bytes: u64,
    /// The log's size.
    pub log: LogHealth,
    /// How the device is driven.
    pub io: IoMode,
    /// What the device has done since the store was opened.
    pub io_stats: IoStats,
}

/// A store on two devices.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PairHealth {
    /// The one that is read first.
    pub first: PathBuf,
    /// The one with the copies.
    pub second: PathBuf,
    /// The one that is gone, if one is.
    pub missing: Option<PathBuf>,
    /// While a new device is being filled: how far along the device that has got, from 0 to 1.
    pub rebuilt: Option<f64>,
}

/// A log archive.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ArchiveHealth {
    /// Its folder.
    pub dir: PathBuf,
    /// It has the log up to here.
    pub lsn: u64,
    /// Why it could not be written at the last try, also in an earlier open, or that its folder is gone. The log is
    /// not reclaimed meanwhile.
    pub error: Option<Error>,
}

/// Repairs of all structures.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Repairs {
    /// Over the store's life. A read-only open adds its own until it closes.
    pub total: u64,
    /// The same, for each cause.
    pub by_cause: Vec<(Cause, u64)>,
    /// The same, for each source, since the store has had format 2.
    pub by_source: Vec<(Source, u64)>,
    /// The last 32, oldest first.
    pub recent: Vec<RepairEvent>,
    /// Since the store was opened.
    pub stalls: Stalls,
}

/// The oldest open snapshot or transaction.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct OldestSnapshot {
    /// Since it was taken.
    pub age: Duration,
    /// The log that it keeps from being reclaimed.
    pub log_bytes: u64,
}

/// The size of each copy of the log.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct LogHealth {
    /// In records that are still kept.
    pub used_bytes: u64,
    /// Set aside for the log.
    pub size: u64,
    /// What reclaim aims for.
    pub target: u64,
    /// Where snapshots expire and transactions are rolled back.
    pub limit: u64,
    /// The LSN of the next record: all the log ever written.
    pub end_lsn: u64,
    /// Where a restart would start to read.
    pub checkpoint_lsn: u64,
}

/// The I/O mode in effect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct IoMode {
    /// `uring` or `sync`.
    pub backend: &'static str,
    /// Whether O_DIRECT is in use.
    pub direct: bool,
    /// The device's logical sector size.
    pub sector_size: u32,
    /// A block device, as opposed to a file.
    pub is_device: bool,
    /// Why the mode is not the one asked for.
    pub fallback: Option<String>,
}

/// Counts of I/O.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct IoStats {
    /// Bytes read.
    pub bytes_read: u64,
    /// Bytes written.
    pub bytes_written: u64,
    /// Flushes of the device's cache.
    pub flushes: u64,
}

impl Db {
    /// Repairs, losses, space and I/O mode. All but the stalls, the snapshot and the I/O last across restarts.
    /// In a forked child every count is zero, and `writes_stopped` is [`Error::Forked`].
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// let health = db.health();
    /// assert!(health.lost.is_empty() && health.writes_stopped.is_none());
    /// println!("{} repairs, {} bytes on disk", health.repairs.total, health.allocated);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn health(&self) -> Health {
        let store = self.store();
        if store.txns.process.has_forked() {
            return health_in_forked_child(store);
        }
        // Until then the count of pages is the last checkpoint's, which is good enough after an error.
        let _ = store.index.load_analysed();
        let lost = store.sweep.lost_ranges();
        let (history, stats) = (store.log.history(), store.volume.stats());
        let (layout, log, log_size) = (store.index.layout, &store.log, store.log_space.size());
        let page_size = layout.page_size;
        let bytes = |zones: u32| u64::from(zones) * ZONE_BYTES;
        let media = store.label.hold().media.clone();
        let missing = store.volume.missing();
        let pair = store.volume.is_paired().then(|| PairHealth {
            first: media.pair[0].clone(),
            second: media.pair[1].clone(),
            missing: missing.map(|side| media.pair[side as usize].clone()),
            rebuilt: media.new_device.map(|device| store.refill.progress(device)),
        });
        Health {
            pair,
            archive: store.archiver.status().map(|archived| ArchiveHealth {
                error: archived.problem(),
                dir: archived.dir,
                lsn: archived.up_to.0,
            }),
            last_backup: media.full_backup,
            repairs: Repairs {
                total: history.total(),
                by_cause: Cause::ALL.iter().copied().zip(history.by_cause).collect(),
                by_source: Source::ALL.iter().copied().zip(history.by_source).collect(),
                recent: history.recent.into(),
                stalls: store.index.repairs.stalls(),
            },
            retired_blocks: stats.retired_blocks,
            spare_blocks: stats.spare_blocks,
            out_of_spares: stats.out_of_spares,
            lost,
            writes_stopped: log.writable().err(),
            oldest_snapshot: store
                .txns
                .oldest_view()
                .map(|(age, log_bytes)| OldestSnapshot { age, log_bytes }),
            last_scrub: store.scrubber.last_scrub(),
            size: store.volume.size(),
            allocated: store.volume.allocated(),
            format_version: store.volume.version(),
            redundancy: layout.redundancy,
            compression: layout.compression,
            placement_warning: placement_warning(store),
            grows: store.volume.grows(),
            page_size,
            live_bytes: store.index.allocated_pages() * page_size as u64,
            stored_bytes: store.index.usage().live,
            free_bytes: store.admission.free_bytes(),
            log: LogHealth {
                used_bytes: log.end().since(log.start()),
                size: bytes(log.zone_count()),
                target: bytes(log_size.target),
                limit: bytes(log_size.limit),
                end_lsn: log.end().0,
                checkpoint_lsn: store.index.checkpoint().0,
            },
            io: io_mode(store),
            io_stats: IoStats {
                bytes_read: stats.bytes_read,
                bytes_written: stats.bytes_written,
                flushes: stats.flushes,
            },
        }
    }
}

/// The child's copy of any lock may be held for good, so it gets only what never changes.
fn health_in_forked_child(store: &Store) -> Health {
    let layout = store.index.layout;
    Health {
        repairs: Repairs {
            total: 0,
            by_cause: Vec::new(),
            by_source: Vec::new(),
            recent: Vec::new(),
            stalls: Stalls::new(),
        },
        retired_blocks: 0,
        spare_blocks: 0,
        out_of_spares: false,
        lost: Vec::new(),
        writes_stopped: Some(Error::Forked),
        oldest_snapshot: None,
        last_scrub: None,
        pair: None,
        archive: None,
        last_backup: None,
        size: 0,
        allocated: 0,
        format_version: 0,
        redundancy: layout.redundancy,
        compression: layout.compression,
        placement_warning: None,
        grows: false,
        page_size: layout.page_size,
        live_bytes: 0,
        stored_bytes: 0,
        free_bytes: 0,
        log: LogHealth { used_bytes: 0, size: 0, target: 0, limit: 0, end_lsn: 0, checkpoint_lsn: 0 },
        io: io_mode(store),
        io_stats: IoStats { bytes_read: 0, bytes_written: 0, flushes: 0 },
    }
}

fn io_mode(store: &Store) -> IoMode {
    let io = store.volume.io_mode();
    IoMode {
        backend: io.backend,
        direct: io.direct,
        sector_size: io.sector_size,
        is_device: io.is_device,
        fallback: io.fallback,
    }
}

fn placement_warning(store: &Store) -> Option<&'static str> {
    if store.volume.is_paired() {
        return None;
    }
    if store.volume.copies_on_write() {
        return Some("the file system copies on write, and may put any two blocks of the store side by side");
    }
    match store.stripes.zones.placement() {
        Placement::Spread => None,
        Placement::Unknown => Some("the file system does not say where its blocks lie on the device"),
        Placement::Crowded => Some("the file system had no room that was far enough apart on the device"),
    }
}
