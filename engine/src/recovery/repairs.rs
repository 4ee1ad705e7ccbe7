//! Reporting repairs: to the log, the histogram and the caller, and to the jobs that mend the device afterwards.
//!
//! Invariant: the queues are bounded, and may drop what does not fit. The scrub finds that.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mendb_blockdev::{Address, Side, Volume, ZONE_BLOCKS};

use crate::event::{Cause, RepairEvent, Source, Structure, on_device};
use crate::ids::PageId;
use crate::lock::{Mutex, rank};
use crate::log::Log;
use crate::options::{Options, RepairCallback};
use crate::stalls::Stalls;
use crate::stripe::{BadBlock, Generation, Stripe, StripeId};

/// Stripes with groups that await mending. The scrub finds what does not fit.
const MAX_QUEUED: usize = 1024;

/// A repair, before it is reported.
#[derive(Clone)]
pub(crate) struct Repair {
    pub structure: Structure,
    pub page: Option<PageId>,
    pub damage: Damage,
    pub cause: Cause,
    pub source: Source,
    pub chain_length: u32,
    pub stall: Duration,
}

/// Where the failure lies.
#[derive(Clone)]
pub(crate) enum Damage {
    At(Address),
    /// Blocks of a stripe, at least one, which the report queues for mending.
    InStripe(Stripe, Vec<BadBlock>),
    /// A byte offset: of a label, which lies outside the zones, or of a block that has been retired since.
    Offset(u64),
    /// The index names a place that does not exist.
    Nowhere,
}

impl Repair {
    pub(crate) fn from_mirror(structure: Structure, at: Address, cause: Cause) -> Repair {
        Repair::in_background(structure, None, at, cause, Source::Mirror)
    }

    /// One for which no reader waited, and no chain was needed.
    pub(crate) fn in_background(
        structure: Structure,
        page: Option<PageId>,
        at: Address,
        cause: Cause,
        source: Source,
    ) -> Repair {
        Repair::without_stall(structure, page, Damage::At(at), cause, source)
    }

    /// The same where only the offset on the device is known.
    pub(crate) fn at_offset(
        structure: Structure,
        page: Option<PageId>,
        offset: u64,
        cause: Cause,
        source: Source,
    ) -> Repair {
        Repair::without_stall(structure, page, Damage::Offset(offset), cause, source)
    }

    fn without_stall(
        structure: Structure,
        page: Option<PageId>,
        damage: Damage,
        cause: Cause,
        source: Source,
    ) -> Repair {
        Repair { structure, page, damage, cause, source, chain_length: 0, stall: Duration::ZERO }
    }

    pub(crate) fn address(&self) -> Option<Address> {
        match &self.damage {
            Damage::At(at) => Some(*at),
            Damage::InStripe(stripe, blocks) => blocks.first().map(|bad| stripe.address(bad.cell)),
            Damage::Offset(_) | Damage::Nowhere => None,
        }
    }
}

/// The side of a pair whose device is new or missing. What is not there yet has not failed, and is not reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NewDevice {
    pub side: Side,
    /// The stripes below this have been copied to it.
    pub next: StripeId,
}

/// What awaits mending in one stripe.
#[derive(Default)]
pub(crate) struct QueuedGroups {
    pub groups: BTreeSet<u16>,
    /// The blocks whose failure has been counted already.
    pub reported: BTreeSet<Address>,
}

pub(crate) struct Repairs {
    pub volume: Arc<Volume>,
    pub log: Arc<Log>,
    /// The longest chain that a repair follows before it prefers parity.
    pub(super) backup_limit: u32,
    callback: Option<RepairCallback>,
    /// Off in seeded runs, whose bytes must replay exactly.
    logs_times: bool,
    stalls: Mutex<rank::Innermost, Stalls>,
    repair_queue: Mutex<rank::Innermost, BTreeMap<(StripeId, Generation), QueuedGroups>>,
    /// Zones for the scrubber to look around, since errors cluster.
    recent_faults: Mutex<rank::Innermost, BTreeSet<u32>>,
    new_device: Mutex<rank::Innermost, Option<NewDevice>>,
}

impl Repairs {
    pub(crate) fn new(volume: Arc<Volume>, log: Arc<Log>, options: &Options) -> Repairs {
        Repairs {
            volume,
            log,
            backup_limit: options.backup_limit,
            callback: options.on_repair.clone(),
            logs_times: options.seed.is_none(),
            stalls: Stalls::new().into(),
            repair_queue: Mutex::default(),
            recent_faults: Mutex::default(),
            new_device: Mutex::default(),
        }
    }

    /// No latch may be held, since the caller's callback runs.
    pub(crate) fn report(&self, repair: &Repair) {
        if repair.address().is_some_and(|at| self.is_on_new_device(at.side)) {
            return;
        }
        if let Damage::InStripe(stripe, blocks) = &repair.damage {
            let reported = blocks.iter().map(|bad| stripe.address(bad.cell)).collect();
            self.requeue(stripe, blocks.iter().map(|bad| bad.cell.group), reported);
        }
        let (offset, on_second) = on_device(self.offset_of(repair));
        let Repair { structure, cause, source, chain_length, stall, .. } = *repair;
        let page = repair.page.map(|page| page.0);
        let time = SystemTime::now();
        let event =
            RepairEvent { structure, page, offset, on_second, cause, source, chain_length, stall, time };
        tracing::info!(%structure, page, offset, %cause, %source, chain_length, ?stall, "repaired");
        if !stall.is_zero() {
            self.stalls.lock().record(stall);
        }
        let timeless = RepairEvent { stall: Duration::ZERO, time: SystemTime::UNIX_EPOCH, ..event };
        self.log.note_repair(if self.logs_times { event.clone() } else { timeless });
        if let Some(callback) = &self.callback {
            callback(&event);
        }
    }

    /// The byte offset of the damage in the volume.
    pub(crate) fn offset_of(&self, repair: &Repair) -> u64 {
        match (repair.address(), &repair.damage) {
            (Some(at), _) => self.volume.offset_of(at),
            (None, Damage::Offset(offset)) => *offset,
            (None, _) => 0,
        }
    }

    /// Holds a failure against the blocks at `at`, which decides whether their next write retires them. A write that
    /// a power cut may have torn is not the device's fault, and must not come here.
    pub(crate) fn blame(&self, at: Address, len: usize, cause: Cause) {
        if !self.is_on_new_device(at.side) {
            self.volume.note_failure(at, len, cause.fault());
            self.recent_faults.lock().insert((at.block / ZONE_BLOCKS) as u32);
        }
    }

    /// Has the groups of these blocks read again, and mended.
    pub(crate) fn queue_groups(&self, stripe: &Stripe, blocks: &[BadBlock]) {
        self.requeue(stripe, blocks.iter().map(|bad| bad.cell.group), BTreeSet::new());
    }

    /// Like [`queue_groups`](Self::queue_groups), with the blocks that have been counted already.
    pub(crate) fn requeue(
        &self,
        stripe: &Stripe,
        groups: impl Iterator<Item = u16>,
        reported: BTreeSet<Address>,
    ) {
        let mut groups = groups.peekable();
        let mut queue = self.repair_queue.lock();
        let key = (stripe.id, stripe.generation);
        if groups.peek().is_some() && (queue.len() < MAX_QUEUED || queue.contains_key(&key)) {
            let queued = queue.entry(key).or_default();
            queued.groups.extend(groups);
            queued.reported.extend(reported);
        }
    }

    /// A stripe with groups to mend.
    pub(crate) fn next_queued(&self) -> Option<(StripeId, Generation)> {
        self.repair_queue.lock().keys().next().copied()
    }

    pub(crate) fn take_queued(&self, id: StripeId, generation: Generation) -> QueuedGroups {
        self.repair_queue.lock().remove(&(id, generation)).unwrap_or_default()
    }

    pub(crate) fn new_device(&self) -> Option<NewDevice> {
        *self.new_device.lock()
    }

    pub(crate) fn set_new_device(&self, device: Option<NewDevice>) {
        *self.new_device.lock() = device;
    }

    pub(crate) fn is_on_new_device(&self, side: Side) -> bool {
        self.new_device().is_some_and(|device| device.side == side)
    }

    pub(crate) fn stalls(&self) -> Stalls {
        self.stalls.lock().clone()
    }

    pub(crate) fn take_recent_faults(&self) -> BTreeSet<u32> {
        std::mem::take(&mut self.recent_faults.lock())
    }
}
