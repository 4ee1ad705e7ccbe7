//! The scrubber: it verifies every copy of everything, and mends what it can.
//!
//! A pass goes through the stripes, then the log, the index and the labels, then the trees. In the background it keeps
//! to a set rate, and turns aside to look around each fresh fault, since errors cluster.
//!
//! Invariant: a block is rewritten only while the job that could give its zone to another use is held still.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use mendb_blockdev::{BLOCK, ZONE_BYTES};

use super::checkpoint::{Checkpointer, Reclaim};
use super::cleaner::Cleaner;
use super::label::Label;
use super::log_space::LogSpace;
use super::refill::Refill;
use super::sweep::Sweep;
use super::victim::Goal;
use crate::ids::Lsn;
use crate::lock::{Mutex, rank};
use crate::log::Claim;
use crate::options::Options;
use crate::pool::{Pool, Which};
use crate::report::{ScrubReport, Task};
use crate::stripe::StripeId;
use crate::{Error, Result};

/// From the end of one background pass to the start of the next.
const REST: Duration = Duration::from_secs(24 * 3600);
/// The surroundings of a zone are looked at once in this time at most.
const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(60);

pub(crate) struct Scrubber {
    options: Arc<Options>,
    pool: Arc<Pool>,
    label: Arc<Label>,
    log_space: Arc<LogSpace>,
    cleaner: Arc<Cleaner>,
    checkpointer: Arc<Checkpointer>,
    refill: Arc<Refill>,
    sweep: Arc<Sweep>,
    background: Mutex<rank::Scrub, Background>,
}

/// Where the background scrub stands.
struct Background {
    /// When the rate allows the next step.
    resume_at: Instant,
    /// What lies near fresh faults.
    nearby: BTreeSet<Part>,
    looked_at: BTreeSet<Part>,
    looked_since: Instant,
    /// The log and the index, once the pass has come to them.
    last_parts: Option<Vec<Part>>,
}

/// What one step verifies.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Stripe(StripeId),
    LogSegment(u64),
    IndexDirectory(u32),
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl Scrubber {
    pub(super) fn new(pool: Arc<Pool>, refill: Arc<Refill>, sweep: Arc<Sweep>) -> Scrubber {
        let background = Background {
            resume_at: Instant::now() + Duration::from_secs(1),
            nearby: BTreeSet::new(),
            looked_at: BTreeSet::new(),
            looked_since: Instant::now(),
            last_parts: None,
        };
        Scrubber {
            options: refill.options.clone(),
            pool,
            label: refill.label.clone(),
            log_space: refill.log_space.clone(),
            cleaner: refill.cleaner.clone(),
            checkpointer: refill.checkpointer.clone(),
            refill,
            sweep,
            background: background.into(),
        }
    }

    pub(crate) fn last_scrub(&self) -> Option<SystemTime> {
        Some(self.label.hold().scrubbed_at)
            .filter(|at| *at > 0)
            .map(|at| UNIX_EPOCH + Duration::from_secs(at))
    }

    /// A whole pass, at full speed, over what there is at its start. Other jobs take turns with it.
    pub(crate) fn run(&self) -> Result<ScrubReport> {
        let (index, log) = (&self.pool.index, &self.pool.log);
        while self.refill.step()? {
            self.options.check_cancelled()?;
        }
        // Only the durable log is verified.
        log.flush()?;
        let repairs_before = log.history().total();
        self.label.scrub()?;
        // The log comes first, since moving pages and writing them may need their chains.
        self.log_and_index().into_iter().try_for_each(|part| self.scrub_part(part))?;
        // A zone of format 1 is mended by moving it.
        while self.with_log_room(|| self.cleaner.clean(Goal::OldZone(Lsn::MAX), Claim::Ordinary))? {
            self.options.check_cancelled()?;
        }
        let stripes: Vec<StripeId> = index.with_table(|rows| rows.keys().copied().collect());
        for (done, id) in (1..).zip(&stripes) {
            self.scrub_part(Part::Stripe(*id))?;
            let pages = index.allocated_pages();
            self.options.progress(Task::Scrub, pages * done / stripes.len() as u64, pages)?;
        }
        let pages = index.allocated_pages();
        let freed_pages = self.sweep.run()?;
        self.end_pass()?;
        let repaired = log.history().total() - repairs_before;
        Ok(ScrubReport { pages, repaired, freed_pages, lost: self.sweep.lost_ranges() })
    }

    fn with_log_room(&self, step: impl Fn() -> Result<bool>) -> Result<bool> {
        match step() {
            Err(Error::LogFull) => self.checkpointer.find_log_room_for_images().and_then(|()| step()),
            result => result,
        }
    }

    fn log_and_index(&self) -> Vec<Part> {
        let directories =
            self.pool.index.directories().into_iter().map(|(number, _)| Part::IndexDirectory(number));
        self.log_space.written_segments().map(Part::LogSegment).chain(directories).collect()
    }

    fn scrub_part(&self, part: Part) -> Result<()> {
        match part {
            Part::Stripe(id) => self.cleaner.hold().scrub(id),
            Part::LogSegment(segment) => self.log_space.scrub_segment(segment),
            Part::IndexDirectory(directory) => {
                let _places_stay = self.checkpointer.hold();
                self.pool.index.mend(directory)?;
                self.move_if_crowded(directory)
            }
        }
    }

    /// A spare may have brought the two copies of an index page together. No checkpoint may run meanwhile.
    fn move_if_crowded(&self, directory: u32) -> Result<()> {
        let index = &self.pool.index;
        let is_crowded =
            |(number, zone): (u32, u32)| number == directory && !index.volume.is_spread(&[zone], 1);
        // The first directory shares its zone with the log's tail, and stays.
        if directory == 0 || !index.directories().into_iter().any(is_crowded) {
            return Ok(());
        }
        match self.pool.stripes.take_zone() {
            Err(Error::Full) => Ok(()),
            zone => index.relocate(directory, zone?),
        }
    }

    /// Finishes what the pass has set in motion, so that the store survives the next window.
    fn end_pass(&self) -> Result<()> {
        self.cleaner.hold().mend_queued()?;
        self.cleaner.write_pages(&self.pool.take_rewrite_queue(), Which::Changed)?;
        // A stripe may turn unsound as it is written, by a retirement. Each time that happens, bad blocks are gone.
        let mut tries_left = 4 * self.pool.index.usage().stripes() + 64;
        while self.pool.stripes.next_unsound().is_some() && tries_left > 0 {
            tries_left -= 1;
            if !self.with_log_room(|| self.cleaner.clean_unsound())? {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        // The pass has seen the surroundings of these faults.
        self.pool.index.repairs.take_recent_faults();
        self.label.note(|root| {
            root.scrub_position = StripeId(0);
            root.scrubbed_at = self.options.seed.map_or_else(now, |_| 1);
        });
        // This writes the mended index, and puts the log's tail in the label.
        self.checkpointer.run(Reclaim::Usual)
    }

    /// One part of the background scrub, if one is due.
    pub(super) fn step(&self) -> Result<bool> {
        let faults = self.pool.index.repairs.take_recent_faults();
        if self.options.scrub_rate == 0 {
            return Ok(false);
        }
        let background = &mut *self.background.lock();
        self.note_faults(background, &faults);
        if let Some(part) = background.nearby.pop_first() {
            return self.scrub_part(part).map(|()| true);
        }

        let label = self.label.hold();
        let (position, scrubbed_at) = (label.scrub_position, label.scrubbed_at);
        drop(label);
        let is_resting = position == StripeId(0) && now().abs_diff(scrubbed_at) < REST.as_secs();
        if is_resting || Instant::now() < background.resume_at {
            return Ok(false);
        }
        let (part, bytes) =
            match self.pool.index.next_stripe(position).filter(|_| background.last_parts.is_none()) {
                Some(stripe) => {
                    self.label.note(|root| root.scrub_position = StripeId(stripe.id.0 + 1));
                    (
                        Part::Stripe(stripe.id),
                        (stripe.extents.len() * usize::from(stripe.groups) * BLOCK) as u64,
                    )
                }
                None => match background.last_parts.get_or_insert_with(|| self.log_and_index()).pop() {
                    Some(part) => (part, 2 * ZONE_BYTES),
                    None => {
                        background.last_parts = None;
                        return self.end_background_pass().map(|()| true);
                    }
                },
            };
        let cost = Duration::from_secs_f64(bytes as f64 / self.options.scrub_rate as f64);
        background.resume_at = background.resume_at.max(Instant::now() - Duration::from_millis(100)) + cost;
        self.scrub_part(part).map(|()| true)
    }

    fn end_background_pass(&self) -> Result<()> {
        self.label.scrub()?;
        if self.sweep.is_due()? {
            self.sweep.run()?;
        }
        self.end_pass()
    }

    /// Queues what lies in the zones of `faults` and beside them.
    fn note_faults(&self, background: &mut Background, faults: &BTreeSet<u32>) {
        if background.nearby.is_empty() && background.looked_since.elapsed() > LOOK_AGAIN_AFTER {
            background.looked_at.clear();
            background.looked_since = Instant::now();
        }
        if faults.is_empty() {
            return;
        }
        let index = &self.pool.index;
        let is_near = |zone: &u32| faults.range(zone.saturating_sub(1)..=zone + 1).next().is_some();
        let mut parts: Vec<Part> = index.with_table(|rows| {
            let near = rows.iter().filter(|(_, row)| row.slot.zones().iter().any(is_near));
            near.map(|(id, _)| Part::Stripe(*id)).collect()
        });
        let segments = index.log.segments();
        let log_zones = segments.zones().iter().filter(|zone| is_near(zone));
        parts.extend(log_zones.filter_map(|zone| segments.segment_in(*zone)).map(Part::LogSegment));
        let directories = index.directories().into_iter().filter(|(_, zone)| is_near(zone));
        parts.extend(directories.map(|(directory, _)| Part::IndexDirectory(directory)));
        background.nearby.extend(parts.into_iter().filter(|part| background.looked_at.insert(*part)));
    }
}
