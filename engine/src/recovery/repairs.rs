//! Telling of repairs: to the log, the histogram, the block layer, the scrubber and the caller.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mendb_blockdev::{Address, BLOCK, Side, Volume, ZONE_BLOCKS};
use parking_lot::Mutex;

use crate::event::{Cause, RepairEvent, Source, Structure, on_device};
use crate::ids::PageId;
use crate::layout::Layout;
use crate::log::Log;
use crate::stalls::Stalls;

pub(crate) type RepairCallback = Arc<dyn Fn(&RepairEvent) + Send + Sync>;

/// A repair, before it is told.
#[derive(Clone, Copy)]
pub(crate) struct Mended {
    pub structure: Structure,
    pub page: Option<PageId>,
    pub at: Address,
    pub cause: Cause,
    pub source: Source,
    pub chain_length: u32,
    pub stall: Duration,
    /// False where a power cut may have torn the block, which is not the device's fault.
    pub blame: bool,
}

impl Mended {
    pub(crate) fn mirrored(structure: Structure, at: Address, cause: Cause) -> Mended {
        let (source, stall) = (Source::Mirror, Duration::ZERO);
        Mended { structure, page: None, at, cause, source, chain_length: 0, stall, blame: true }
    }

    pub(crate) fn page(
        structure: Structure,
        page: PageId,
        at: Address,
        cause: Cause,
        source: Source,
    ) -> Mended {
        Mended { page: Some(page), source, ..Mended::mirrored(structure, at, cause) }
    }
}

pub(crate) struct Repairs {
    pub volume: Arc<Volume>,
    pub log: Arc<Log>,
    layout: Layout,
    callback: Option<RepairCallback>,
    /// Off in seeded runs, whose bytes must replay exactly.
    clocks: bool,
    stalls: Mutex<Stalls>,
    /// Zones with fresh faults, for the scrubber to look around.
    scenes: Mutex<BTreeSet<u32>>,
    pub blank: Mutex<Option<Blank>>,
}

/// A side whose device is new or missing. What is not there yet has not failed, and is not told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Blank {
    pub side: Side,
    /// The zones below this have been filled.
    pub from: u32,
}

impl Repairs {
    pub(crate) fn new(
        volume: Arc<Volume>,
        log: Arc<Log>,
        layout: Layout,
        callback: Option<RepairCallback>,
        clocks: bool,
    ) -> Repairs {
        Repairs {
            volume,
            log,
            layout,
            callback,
            clocks,
            stalls: Stalls::new().into(),
            scenes: Mutex::default(),
            blank: Mutex::default(),
        }
    }

    /// No latch may be held, since the caller's callback runs.
    pub(crate) fn report(&self, mended: Mended) {
        let Mended { structure, page, at, cause, source, chain_length, stall, blame } = mended;
        if self.is_blank(at.side) {
            return;
        }
        if blame {
            self.blame(at, if page.is_some() { self.layout.page_size } else { BLOCK }, cause);
        }
        let (page, (offset, on_second)) = (page.map(|page| page.0), on_device(self.volume.offset_of(at)));
        self.tell(RepairEvent {
            structure,
            page,
            offset,
            on_second,
            cause,
            source,
            chain_length,
            stall,
            time: SystemTime::now(),
        });
    }

    /// Labels lie outside the zones, so they are told by offset.
    pub(crate) fn report_label(&self, offset: u64) {
        let (structure, cause, source) = (Structure::Label, Cause::Checksum, Source::Mirror);
        let (stall, time, (offset, on_second)) = (Duration::ZERO, SystemTime::now(), on_device(offset));
        self.tell(RepairEvent {
            structure,
            page: None,
            offset,
            on_second,
            cause,
            source,
            chain_length: 0,
            stall,
            time,
        });
    }

    fn is_blank(&self, side: Side) -> bool {
        self.blank.lock().is_some_and(|blank| blank.side == side)
    }

    /// Holds a failure against the blocks at `at`.
    pub(crate) fn blame(&self, at: Address, len: usize, cause: Cause) {
        if self.is_blank(at.side) {
            return;
        }
        self.volume.note_failure(at, len, cause.fault());
        self.scenes.lock().insert((at.block / ZONE_BLOCKS) as u32);
    }

    fn tell(&self, event: RepairEvent) {
        tracing::info!(
            structure = %event.structure, page = event.page, offset = event.offset, cause = %event.cause,
            source = %event.source, chain_length = event.chain_length, stall = ?event.stall, "repaired"
        );
        if !event.stall.is_zero() {
            self.stalls.lock().record(event.stall);
        }
        let timeless = RepairEvent { stall: Duration::ZERO, time: SystemTime::UNIX_EPOCH, ..event };
        self.log.note_repair(if self.clocks { event.clone() } else { timeless });
        if let Some(callback) = &self.callback {
            callback(&event);
        }
    }

    pub(crate) fn stalls(&self) -> Stalls {
        self.stalls.lock().clone()
    }

    pub(crate) fn take_scenes(&self) -> BTreeSet<u32> {
        std::mem::take(&mut self.scenes.lock())
    }
}
