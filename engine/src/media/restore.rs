//! Making a new store of a backup and the archive.
//!
//! The log is read once before the target is touched. Pages then keep their numbers, the log is applied to them,
//! and the label comes last, so an interrupted restore leaves no store at all. Transactions that were open at the
//! end are undone as after a crash.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mendb_blockdev::{AlignedBuf, Occupancy, ZONE_BYTES};
use parking_lot::Mutex;

use super::replay::{Placed, replay};
use super::stream;
use crate::ids::{Lsn, PageId, Span};
use crate::layout::FAN_OUT;
use crate::log::{Ledger, LogMark, Segments};
use crate::maintenance::{MIN_LOG, NewVolume, Root, Store, Targets};
use crate::page::{Backup, Entry, Record};
use crate::vault::{BackupFile, OldLog};
use crate::{Error, Options, Result, Task};

/// Zones that are written under one flush.
const BATCH: usize = 8;

/// A backup, and a log that is known to lead from it to `end`.
pub(crate) struct Plan {
    backup: Arc<BackupFile>,
    log: OldLog,
    pub end: Lsn,
    /// As of `end`.
    ledger: Ledger,
    /// Those that hold a page at any time.
    zones: BTreeSet<u32>,
}

impl Plan {
    pub(crate) fn new(backup: &Path, archive: Option<&Path>, until: Option<u64>) -> Result<Plan> {
        let backup = Arc::new(BackupFile::open(backup)?);
        let (contents, mut log) = (&backup.contents, OldLog::new(backup.contents.store, Some(&backup)));
        archive.into_iter().try_for_each(|dir| log.add_archive(dir))?;
        let last = log.end().max(contents.end);
        let limit = until.map_or(last, Lsn);
        if !(contents.end..=last).contains(&limit) {
            let reason = if limit > last {
                "the backup and the archive end before that"
            } else {
                "the backup is newer than that"
            };
            return Err(Error::InvalidOption { name: "LSN", value: limit.0, reason });
        }
        let (end, ledger, zones) =
            (contents.begin, contents.ledger.clone(), contents.zones.keys().copied().collect());
        let mut plan = Plan { backup, log, end, ledger, zones };
        plan.read_log(limit)?;
        Ok(plan)
    }

    /// Goes to the last whole system transaction that ends by `limit`.
    fn read_log(&mut self, limit: Lsn) -> Result<()> {
        let (mut bytes, mut group, mut next) = (Vec::new(), Vec::<Span>::new(), self.end);
        while let Some((span, frame)) = self.log.record(next, limit, &mut bytes)? {
            next = span.end;
            group.push(span);
            if frame.joined {
                continue;
            }
            for span in group.drain(..) {
                let record = Record::decode(
                    &bytes[span.lsn.since(self.end) as usize..span.end.since(self.end) as usize],
                );
                let record = record.ok_or(Error::LogDamaged { lsn: span.lsn.0 })?;
                self.ledger.note(span.lsn, &record);
                self.zones.extend(record.index_entry(span.lsn).map(|(page, _)| page.zone()));
            }
            self.end = next;
            bytes.clear();
        }
        if self.end < self.backup.contents.end {
            return Err(self.backup.refuse("its log is damaged"));
        }
        // What undo will need.
        let mut kept = (self.kept_from().0..self.end.0).step_by(ZONE_BYTES as usize).map(Lsn);
        kept.try_for_each(|from| {
            self.log.copy(from, &mut vec![0; self.end.since(from).min(ZONE_BYTES) as usize])
        })
    }

    fn kept_from(&self) -> Lsn {
        Lsn::of_block(self.ledger.open().next().map_or(self.end, |(txn, _)| txn.first_lsn()).block())
    }

    /// The options with the backup's page size, and its log size where they have none and it fits.
    pub(crate) fn options(&self, options: &Options, targets: &Targets) -> Options {
        let options = options.clone().page_size(self.backup.contents.layout.page_size);
        let log_size = self.backup.contents.log_size.map(|zones| u64::from(zones) * ZONE_BYTES);
        let inherited = Options { log_size: options.log_size.or(log_size), ..options.clone() };
        if NewVolume::plan(&inherited, targets).is_ok() { inherited } else { options }
    }

    /// Reads every page, for a target that holds something to lose.
    pub(crate) fn verify(&self, options: &Options) -> Result<()> {
        self.each_batch(options, |_, _| Ok(()))
    }

    fn each_batch(
        &self,
        options: &Options,
        work: impl Fn(&[PageId], &mut [u8]) -> Result<()> + Sync,
    ) -> Result<()> {
        let contents = &self.backup.contents;
        let zones = Vec::from_iter(&contents.zones);
        let (size, done) = (contents.layout.page_size, AtomicU64::new(0));
        let total = zones.iter().map(|(_, pages)| pages.held.len() as u64).sum();
        let buffer = || AlignedBuf::zeroed(BATCH * ZONE_BYTES as usize);
        stream(options, &Vec::from_iter(zones.chunks(BATCH)), buffer, |buf, zones| {
            let mut pages = Vec::new();
            for (zone, held) in zones.iter().map(|(zone, pages)| (**zone, &pages.held)) {
                self.backup.read_pages(zone, 0, &mut buf[pages.len() * size..][..held.len() * size])?;
                pages.extend(held.iter().map(|place| PageId::new(zone, (*place).into())));
            }
            work(&pages, &mut buf[..pages.len() * size])?;
            options.progress(
                Task::Restore,
                done.fetch_add(pages.len() as u64, Relaxed) + pages.len() as u64,
                total,
            );
            Ok(())
        })
    }

    /// [`Error::TooSmall`], with no byte changed, if the pages cannot keep their numbers.
    pub(crate) fn restore(&mut self, targets: &Targets, options: &Options) -> Result<()> {
        let kept = self.kept_from()..self.end;
        // Undo takes up to twice the log of what it undoes.
        let log_zones = (3 * (kept.end.segment() - kept.start.segment()) + u64::from(MIN_LOG))
            .min(Segments::MAX.into()) as u32;
        let needed = self.zones.len() as u32 + log_zones.max(self.zones.len() as u32 / 6);
        let least = (needed + needed / FAN_OUT + needed / 500 + 5)
            .max(self.zones.last().map_or(0, |last| last.saturating_add(1)));
        let new = NewVolume::format(
            targets,
            options,
            Occupancy { least, taken: self.zones.iter().copied().collect() },
        )?;

        let mut free: Vec<u32> = new
            .free_zones()
            .filter(|zone| !self.zones.contains(zone))
            .take(log_zones as usize + 256)
            .collect();
        let spares = Mutex::new(free.split_off(free.len().min(log_zones as usize)));
        let NewVolume { volume, layout, log_size, media } = new;
        volume.set_spare_source(move |fits: &dyn Fn(u32) -> bool| {
            spares.lock().extract_if(.., |zone| fits(*zone)).next()
        });

        let placed = Placed { volume: &volume, layout, entries: Mutex::new(BTreeMap::new()) };
        self.each_batch(options, |pages, images| placed.write(pages, images))?;
        for (zone, pages) in &self.backup.contents.zones {
            let lost = pages.lost.iter().map(|place| PageId::new(*zone, (*place).into()));
            placed
                .entries
                .lock()
                .extend(lost.map(|page| (page, Entry::bare(Backup::Lost, Lsn::NONE).pack())));
        }
        replay(&placed, &mut self.log, self.backup.contents.begin..self.end, options)?;
        let entries = placed.entries.into_inner();

        let ledger = self.ledger.without_history();
        let log = LogMark::carry_over(&volume, free, kept, ledger, |from, out| self.log.copy(from, out))?;
        let root = Root::new(layout, log_size, log, media);
        Store::analyse(volume, root, options.clone(), entries.into())?.0.checkpoint_now(false)
    }
}
