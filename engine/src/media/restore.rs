//! Making a new store of a backup and the archive.
//!
//! The log is read once before the target is touched. The new store then goes on where the old one's log ended, and
//! is marked unfinished until all is done: the images go to its stripes as they are, and the old log is applied to them
//! through the cache. Transactions that were open at the end are undone as after a crash.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mendb_blockdev::{MIN_SIZE, Occupancy, ZONE_BYTES};

use super::replay::{make_room, replay};
use super::{Until, states_of_streams};
use crate::external::{BackupFile, Chunk, ChunkBuffer, OldLog};
use crate::ids::{Lsn, Span, Timestamp};
use crate::layout::Redundancy;
use crate::log::{Claim, LogMark, LogSummary, Segments};
use crate::maintenance::{MIN_LOG, NewVolume, Store, Targets};
use crate::options::ArchiveSetting;
use crate::page::{ChainBlocks, Entry, PageState, Record};
use crate::recovery::{NewImage, Origin};
use crate::space::{Stream, StripeWrite};
use crate::stripe::Image;
use crate::{Error, LostRange, Options, Result, Task, parallel};

/// Chunks that are written under one flush.
const CHUNKS_PER_WRITE: usize = 12;

/// A backup, and a log that is known to lead from it to `end`.
pub(crate) struct Plan {
    backup: Arc<BackupFile>,
    log: OldLog,
    pub end: Lsn,
    /// Of the last commit below `end`, or of the backup if that is later.
    pub time: Option<Timestamp>,
    /// As of `end`.
    summary: LogSummary,
    /// Bytes of images in the backup, once it has been read.
    image_bytes: Option<u64>,
}

impl Plan {
    pub(crate) fn new(backup: &Path, archive: Option<&Path>, until: Until) -> Result<Plan> {
        let backup = Arc::new(BackupFile::open(backup)?);
        let (contents, mut log) = (&backup.contents, OldLog::new(backup.contents.store, Some(&backup)));
        archive.into_iter().try_for_each(|dir| log.add_archive(dir))?;
        let limit = until.find(contents, &mut log)?;
        let (end, summary) = (contents.begin, contents.summary.clone());
        let mut plan = Plan { time: contents.time, backup, log, end, summary, image_bytes: None };
        plan.read_log(limit)?;
        Ok(plan)
    }

    /// Goes to the last whole system transaction that ends by `limit`.
    fn read_log(&mut self, limit: Lsn) -> Result<()> {
        let mut bytes = Vec::new();
        let mut group: Vec<Span> = Vec::new();
        let mut next = self.end;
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
                if matches!(record, Record::Load { .. }) && span.lsn >= self.backup.contents.end {
                    let reason = "rows were written past the log after it, before the archive began";
                    return Err(self.backup.refuse(reason));
                }
                self.summary.note(span.lsn, &record);
                if let Record::Commit(_, time) = record
                    && span.lsn >= self.backup.contents.end
                {
                    self.time = time;
                }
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
        Lsn::of_block(self.summary.open().next().map_or(self.end, |(txn, _)| txn.first_lsn()).block())
    }

    /// The options with the backup's page size, and its other choices where they make none and those fit.
    pub(crate) fn options(&self, options: &Options, targets: &Targets) -> Options {
        let contents = &self.backup.contents;
        let mut options = options.clone().page_size(contents.layout.page_size);
        options.compression = options.compression.or(Some(contents.layout.compression));
        if targets.other.is_none() {
            options.redundancy = options.redundancy.or(Some(contents.layout.redundancy));
        }
        let log_size = contents.log_size.map(|zones| u64::from(zones) * ZONE_BYTES);
        let inherited = Options { log_size: options.log_size.or(log_size), ..options.clone() };
        if NewVolume::plan(&inherited, targets).is_ok() { inherited } else { options }
    }

    /// Reads every page, for a target that holds something to lose.
    pub(crate) fn verify(&mut self, options: &Options) -> Result<()> {
        let bytes = AtomicU64::new(0);
        ChunkReader::new(&self.backup, options).read(&self.backup.contents.chunks, |images| {
            bytes.fetch_add(images.iter().map(|image| image.bytes().len() as u64).sum(), Relaxed);
            Ok(())
        })?;
        self.image_bytes = Some(bytes.into_inner());
        Ok(())
    }

    /// [`Error::TooSmall`] if a target of a fixed size cannot hold the backup's pages.
    fn check_size(&mut self, targets: &Targets, options: &Options, log_zones: u32) -> Result<()> {
        let Some(size) = NewVolume::fixed_size(options, targets) else { return Ok(()) };
        let redundancy = NewVolume::plan(options, targets)?.0.redundancy;
        let needed = |image_bytes: u64| {
            // Parity, or the mirror where stripes are narrow; then a tenth for the cleaner, and the log and the index.
            let is_wide = redundancy == Redundancy::Parity && size >= 4 * MIN_SIZE;
            let stripes = if is_wide { image_bytes / 4 * 5 } else { 2 * image_bytes };
            let all = stripes / 9 * 10 + size / 16 + 2 * u64::from(log_zones + 4) * ZONE_BYTES;
            if targets.other.is_some() { all / 2 + 4 * ZONE_BYTES } else { all + 4 * ZONE_BYTES }
        };
        // The pages of format 1 are longer in the file than their images will be.
        if self.image_bytes.is_none() && needed(self.stored_bytes()) > size {
            self.verify(options)?;
        }
        let min = needed(self.image_bytes.unwrap_or(self.stored_bytes()));
        if size < min { Err(Error::TooSmall { size, min }) } else { Ok(()) }
    }

    fn stored_bytes(&self) -> u64 {
        self.backup.contents.chunks.iter().map(|Chunk { len, .. }| *len as u64).sum()
    }

    /// Makes the store, and closes it. Gives the keys that were lost in the old store too.
    pub(crate) fn restore(&mut self, targets: &Targets, options: &Options) -> Result<Vec<LostRange>> {
        let kept = self.kept_from()..self.end;
        // Undo takes up to twice the log of what it undoes.
        let log_zones = 3 * (kept.end.segment() - kept.start.segment()) + u64::from(MIN_LOG);
        let log_zones = log_zones.min(Segments::MAX.into()) as u32;
        self.check_size(targets, options, log_zones)?;
        let mut new =
            NewVolume::format(targets, options, Occupancy { least: log_zones + 8, taken: Vec::new() })?;
        new.media.unfinished = true;
        let zones = new.free_zones().take(log_zones as usize).collect();
        let summary = self.summary.without_history();
        let log =
            LogMark::carry_over(&new.volume, zones, kept, summary, |from, out| self.log.copy(from, out))?;
        new.into_store(log)?;

        let (volume, mut root) = targets.read_label()?;
        // The open writes the label, and so this.
        root.dictionary = self.backup.contents.dictionary.clone();
        let store = Store::open(
            volume,
            root,
            Options { background: false, archive: ArchiveSetting::Keep, ..options.clone() },
        )?;
        store.log.writable()?;
        self.write_images(&store, options)?;
        for page in &self.backup.contents.lost {
            make_room(&store)?;
            store.index.set_restored(*page, Entry::new(PageState::Lost, Lsn::NONE))?;
        }
        replay(&store, &mut self.log, self.backup.contents.begin..self.end)?;
        // From here on the new store's own log covers every change.
        store.checkpointer.run(crate::maintenance::Reclaim::Usual)?;
        if store.index.has_lost_pages()? {
            store.sweep.find_losses()?;
        }
        let lost = store.sweep.lost_ranges();
        store.close()?;
        store.label.update(|root| root.media.unfinished = false)?;
        Ok(lost)
    }

    fn write_images(&self, store: &Store, options: &Options) -> Result<()> {
        // Knowing the size, the store forms stripes of the right width from the start.
        let image_bytes = self.image_bytes.unwrap_or(self.stored_bytes());
        store.stripes.provide(image_bytes)?;
        let mut reader = ChunkReader::new(&self.backup, options);
        for chunks in self.backup.contents.chunks.chunks(CHUNKS_PER_WRITE) {
            store.checkpointer.run_if_due()?;
            store.checkpointer.find_log_room_for_records(chunks.iter().map(|chunk| chunk.count).sum())?;
            let write = StripeWrite::new(&store.stripes, Stream::WriteBack);
            reader.read(chunks, |read| {
                let mut images = Vec::with_capacity(read.len());
                for image in read {
                    store.index.admit_number(image.page())?;
                    let origin = Origin::Packed { chain_len: 0, chain_blocks: ChainBlocks::default() };
                    let new = NewImage {
                        page: image.page(),
                        lsn: image.lsn(),
                        needs_cleanup: image.needs_cleanup(),
                        origin,
                    };
                    images.push((new, image.bytes()));
                }
                write.add(&images)
            })?;
            write.commit(Claim::Reserved)?;
        }
        Ok(())
    }
}

/// Reads chunks of a backup on several threads, and reports the progress.
struct ChunkReader<'a> {
    backup: &'a BackupFile,
    options: &'a Options,
    buffers: Vec<ChunkBuffer>,
    pages_done: AtomicU64,
}

impl<'a> ChunkReader<'a> {
    fn new(backup: &'a BackupFile, options: &'a Options) -> ChunkReader<'a> {
        ChunkReader { backup, options, buffers: states_of_streams(options), pages_done: 0.into() }
    }

    fn read(&mut self, chunks: &[Chunk], work: impl Fn(&[Image<'_>]) -> Result<()> + Sync) -> Result<()> {
        parallel::for_each(&mut self.buffers, chunks, |buffer, chunk| {
            work(&self.backup.read_chunk(chunk, buffer)?)?;
            let done = self.pages_done.fetch_add(chunk.count, Relaxed) + chunk.count;
            self.options.progress(Task::Restore, done, self.backup.contents.page_count())
        })
    }
}
