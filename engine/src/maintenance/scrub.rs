//! The scrubber: it verifies every copy of everything, and mends what it can.
//!
//! A pass goes through the zones in device order, then through the trees. In the background it keeps to a set
//! rate, and turns aside to look around each fresh fault, since errors cluster.

use std::collections::BTreeSet;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use mendb_blockdev::{ZONE_BLOCKS, ZONE_BYTES};

use super::examine::Finding;
use super::{Store, Work};
use crate::Result;
use crate::event::{Cause, Source, Structure};
use crate::layout::{FAN_OUT, is_index_zone};
use crate::page::{Backup, Node};
use crate::pool::Backups;
use crate::recovery::Mended;
use crate::report::{ScrubReport, Task};

/// From the end of one background pass to the start of the next.
const REST: Duration = Duration::from_secs(24 * 3600);
/// A zone is looked around at most once in this time.
const LOOKED_LATELY: Duration = Duration::from_secs(60);

pub(super) struct Scrubber {
    next_zone: u32,
    scrubbed_at: u64,
    pass: Pass,
    /// When the rate allows the next zone.
    resume: Instant,
    around: BTreeSet<u32>,
    looked: (BTreeSet<u32>, Instant),
}

/// What a pass has met.
#[derive(Default)]
struct Pass {
    pages: u64,
    /// Pages that are lost, or of which the index knows nothing.
    doubts: bool,
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl Scrubber {
    pub(super) fn new(next_zone: u32, scrubbed_at: u64) -> Scrubber {
        let resume = Instant::now() + Duration::from_secs(1);
        Scrubber {
            next_zone,
            scrubbed_at,
            pass: Pass::default(),
            resume,
            around: BTreeSet::new(),
            looked: (BTreeSet::new(), resume),
        }
    }

    pub(super) fn position(&self) -> (u32, u64) {
        (self.next_zone, self.scrubbed_at)
    }
}

impl Store {
    pub(crate) fn last_scrub(&self) -> Option<SystemTime> {
        Some(self.root.lock().scrubbed_at).filter(|at| *at > 0).map(|at| UNIX_EPOCH + Duration::from_secs(at))
    }

    /// The first zone from `from` on that holds anything.
    pub(crate) fn next_zone(&self, from: u32) -> Result<Option<u32>> {
        let log = self.log.segments().zones().iter().copied().filter(|zone| *zone >= from).min();
        let used = self.index.next_used(from)?;
        // An index zone matters if its group does, or if it is the first and holds the page above.
        let index = Some(from.next_multiple_of(FAN_OUT)).filter(|zone| *zone < self.volume.zones());
        Ok([log, used, index.filter(|zone| *zone == 0 || used.is_some())].into_iter().flatten().min())
    }

    pub(super) fn log_blocks_in(&self, zone: u32) -> Option<Vec<u64>> {
        self.log
            .segments()
            .segment_in(zone)
            .map(|segment| (segment * ZONE_BLOCKS..(segment + 1) * ZONE_BLOCKS).collect())
    }

    /// A whole pass, at full speed. Other maintenance takes turns with it.
    pub(crate) fn scrub(&self) -> Result<ScrubReport> {
        self.log.writable()?;
        while self.refill_step(&mut self.work.lock())? {}
        // Only the durable log is verified.
        self.log.flush()?;
        let before = self.repair_count();
        let (mut pass, mut from) = (Pass::default(), 0);
        self.scrub_labels()?;
        while let Some(zone) = self.next_zone(from)? {
            let work = &mut *self.work.lock();
            self.checkpoint_if_due(work)?;
            self.scrub_zone(zone, &mut pass)?;
            self.options.progress(Task::Scrub, pass.pages, self.index.usage().0);
            from = zone + 1;
        }
        let leaked = self.find_leaks(pass.doubts)?;
        let work = &mut *self.work.lock();
        let freed_pages = if leaked { self.free_leaks(work)? } else { 0 };
        self.end_pass(work)?;
        Ok(ScrubReport {
            pages: pass.pages,
            repaired: self.repair_count() - before,
            freed_pages,
            lost: self.lost_ranges(),
        })
    }

    fn repair_count(&self) -> u64 {
        self.log.history().by_cause.iter().sum()
    }

    fn end_pass(&self, work: &mut Work) -> Result<()> {
        // What was found has been looked around.
        self.index.repairs.take_scenes();
        work.scrubber = Scrubber::new(0, self.options.seed.map_or_else(now, |_| 1));
        // This writes the mended index, and puts the log's tail in the label.
        self.checkpoint(work, None)
    }

    fn scrub_labels(&self) -> Result<()> {
        let mut label = self.root.lock();
        self.volume.verify_labels();
        if self.volume.damaged_labels().is_empty() {
            return Ok(());
        }
        let root = label.clone();
        self.publish(&mut label, root)
    }

    /// The caller holds the right to do maintenance.
    fn scrub_zone(&self, zone: u32, pass: &mut Pass) -> Result<()> {
        if is_index_zone(zone) {
            return self.index.verify(zone, true).map(drop);
        }
        if let Some(blocks) = self.log_blocks_in(zone) {
            return self.mend_log_blocks(&blocks);
        }
        let mut unprotected = Vec::new();
        self.examine(zone, |finding| {
            pass.pages += 1;
            let void = finding
                .image
                .as_ref()
                .is_some_and(|image| Node::new(image).void() == crate::ids::TxnId::NEVER);
            pass.doubts |= void
                || finding.is_unknown()
                || (finding.image.is_none() && !self.pool.is_resident(finding.page));
            if self.mend_page(&finding)? {
                unprotected.push(finding.page);
            }
            Ok(())
        })?;
        self.pool.write_repaired()?;
        self.back_up(unprotected, Backups::All)
    }

    /// True if the page needs a new backup.
    fn mend_page(&self, finding: &Finding) -> Result<bool> {
        let Finding { page, entry, home, backup, .. } = *finding;
        if finding.is_unknown() {
            // An unreadable page here may never have been allocated. The walk through the trees tells.
            return Ok(finding.image.is_some() && !self.space.is_foreign(page.zone()));
        }
        match home {
            Some(Cause::Fences) => {
                drop(self.pool.read(page)?);
                self.pool.distrust(page);
                self.pool.load(&[page])?;
            }
            Some(cause) => self.pool.rewrite(page, cause)?,
            None => {}
        }
        if let (Some(cause), Backup::Slot(slot), Some(_)) = (backup, entry.backup, &finding.image) {
            let at = self.index.layout.backup(page, slot);
            // A chain that is gone is no fault of the backup's block.
            self.index.repairs.report(Mended {
                blame: cause != Cause::Stale,
                ..Mended::page(Structure::Backup, page, at, cause, Source::HomePage)
            });
        }
        Ok(backup.is_some())
    }

    /// One zone of the background scrub, if one is due.
    pub(super) fn scrub_step(&self, work: &mut Work) -> Result<bool> {
        let scenes = self.index.repairs.take_scenes();
        let (rate, scrubber) = (self.options.scrub_rate, &mut work.scrubber);
        if rate == 0 {
            return Ok(false);
        }
        if scrubber.around.is_empty() && scrubber.looked.1.elapsed() > LOOKED_LATELY {
            scrubber.looked = (BTreeSet::new(), Instant::now());
        }
        let nearby =
            scenes.into_iter().flat_map(|zone| zone.saturating_sub(1)..(zone + 2).min(self.volume.zones()));
        scrubber.around.extend(nearby.filter(|zone| scrubber.looked.0.insert(*zone)));
        if let Some(zone) = scrubber.around.pop_first() {
            return self.scrub_zone(zone, &mut Pass::default()).map(|()| true);
        }

        let resting = scrubber.next_zone == 0 && now().abs_diff(scrubber.scrubbed_at) < REST.as_secs();
        if resting || Instant::now() < scrubber.resume {
            return Ok(false);
        }
        let Some(zone) = self.next_zone(scrubber.next_zone)? else {
            self.scrub_labels()?;
            if scrubber.pass.doubts && self.find_leaks(true)? {
                self.free_leaks(work)?;
            }
            return self.end_pass(work).map(|()| true);
        };
        scrubber.next_zone = zone + 1;
        let cost = Duration::from_secs_f64((2 * ZONE_BYTES) as f64 / rate as f64);
        scrubber.resume = scrubber.resume.max(Instant::now() - Duration::from_millis(100)) + cost;
        self.scrub_zone(zone, &mut scrubber.pass).map(|()| true)
    }
}
