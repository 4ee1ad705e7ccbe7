//! Opening a store. That is log analysis and no more: redo happens on first use, and undo in the background.

use std::sync::Arc;

use mendb_blockdev::{self as blockdev, Volume};

use super::archive::choose_archive;
use super::format::Targets;
use super::log_size::LogSizePolicy;
use super::root::Root;
use super::{
    Admission, Archiver, Checker, Checkpointer, Cleaner, Cleanup, Compactor, Label, LogSpace, Refill,
    Scrubber, Store, Sweep, Trim, Upgrade,
};
use crate::btree::Trees;
use crate::event::Structure;
use crate::ids::Lsn;
use crate::layout::Format;
use crate::log::Log;
use crate::options::Options;
use crate::pool::Pool;
use crate::recovery::{Analysis, Index, NewDevice, Repair, Repairs};
use crate::space::{PageNumbers, Spares, Stripes, Zones};
use crate::stripe::StripeId;
use crate::txn::{LostRanges, Txns};
use crate::{Error, Result};

impl Targets {
    /// Opens the volume, and reads the engine's part of its label.
    pub(crate) fn read_label(&self) -> Result<(Volume, Root)> {
        let opened =
            match &self.other {
                None => Volume::open(self.named.backend.clone()).map_err(Error::device),
                Some(other) => Volume::open_pair([self.named.backend.clone(), other.backend.clone()])
                    .map_err(|error| match error {
                        blockdev::Error::Mismatch { reason } => {
                            Error::PairMismatch { path: other.path.clone(), reason }
                        }
                        blockdev::Error::StaleHalf { which } => Error::PairMismatch {
                            path: [&self.named, other][which].path.clone(),
                            reason: "it is stale: an older copy, or a device that has been replaced",
                        },
                        error => Error::device(error),
                    }),
            };
        let (volume, root) = opened?;
        let format = Format::of(volume.version()).ok_or(Error::NewerFormat { version: volume.version() })?;
        let mut root = Root::decode(&root, format, volume.zones()).ok_or(Error::LabelsDamaged)?;
        if self.other.is_some() {
            root.media.pair = self.pair_paths(volume.role());
        }
        Ok((volume, root))
    }
}

impl Store {
    pub(crate) fn open(volume: Volume, mut root: Root, options: Options) -> Result<Store> {
        if !options.read_only {
            volume.check_length().map_err(Error::device)?;
        }
        let refusal = match volume.missing() {
            Some(side) => Some(Error::Alone { missing: root.media.pair[side as usize].clone() }),
            None => options.read_only.then_some(Error::ReadOnly),
        };
        if refusal.is_none() {
            choose_archive(&options, &mut root)?;
        }
        let (store, flushed) = Store::analyse(volume, root, options, refusal.clone())?;
        if flushed > store.log.end() {
            return Err(Error::LogDamaged { lsn: store.log.end().0 });
        }
        // A store that cannot be written can still be read.
        if refusal.is_none()
            && let Err(error) = store.begin_epoch(flushed)
        {
            store.log.halt(&error);
        }
        Ok(store)
    }

    /// Reads the log since the checkpoint, and writes nothing. With `refusal`, nothing ever will be. Also gives the
    /// point up to which the log is known to have been flushed.
    pub(crate) fn analyse(
        volume: Volume,
        root: Root,
        options: Options,
        refusal: Option<Error>,
    ) -> Result<(Store, Lsn)> {
        let volume = Arc::new(volume);
        let mut analysis = Analysis::default();
        let (log, flushed) = Log::open(volume.clone(), &root.log, options.recent_log, |span, record| {
            analysis.note(span, record)
        })?;
        let log = Arc::new(log);
        refusal.iter().for_each(|refusal| log.halt(refusal));
        let repairs = Arc::new(Repairs::new(volume.clone(), log.clone(), &options));
        let missing = volume.missing().map(|side| NewDevice { side, next: StripeId(0) });
        repairs.set_new_device(missing.or(root.media.new_device));
        let census = root.census.as_ref();
        let index = Arc::new(Index::open(
            repairs,
            root.layout,
            root.dictionary.clone(),
            &root.index,
            census,
            root.log.checkpoint,
            analysis,
        )?);

        let zones = Arc::new(Zones::new(volume.clone(), log));
        let old_zones = match index.format1().filter(|_| refusal.is_none()) {
            Some(format1) => {
                format1.zones()?.into_iter().map(|(zone, _)| zone).chain(format1.index_zones()).collect()
            }
            None => Vec::new(),
        };
        zones.reset(index.zones_in_use().into_iter().chain(old_zones));
        let stripes = Arc::new(Stripes::new(index.clone(), zones, options.stripe_zones));
        // A remap may have made one too narrow, just before a crash.
        if index.volume.stats().retired_blocks > 0 {
            let in_use = index.with_table(|rows| {
                Vec::from_iter(rows.values().filter_map(|row| row.slot.stripe().copied()))
            });
            for stripe in in_use.iter().filter(|stripe| !stripe.extents.is_spread(&index.volume)) {
                stripes.note_unsound(stripe.id);
            }
        }
        let is_parked = |stripe: &crate::stripe::Stripe| Some(stripe.generation) == root.parked;
        if let Some(parked) = index
            .with_table(|rows| rows.values().filter_map(|row| row.slot.stripe().copied()).find(is_parked))
        {
            stripes.set_parked(parked);
        }
        volume.set_spare_source(Spares(Arc::downgrade(&stripes)));

        let pool = Arc::new(Pool::new(index.clone(), stripes.clone(), &options)?);
        let trees = Trees::new(pool.clone(), PageNumbers::new(index, stripes), &options);
        let txns = Arc::new(Txns::new(trees, LostRanges::new(root.lost.clone()), &options));
        if root.media.archive.is_some() {
            txns.log_every_row_for_good();
        }
        let weak_txns = Arc::downgrade(&txns);
        pool.set_horizon(move || weak_txns.upgrade().map_or(Lsn::NONE, |txns| txns.horizon().seen));
        Ok((Store::with_jobs(txns, root, Arc::new(options)), flushed))
    }

    fn with_jobs(txns: Arc<Txns>, root: Root, options: Arc<Options>) -> Store {
        let pool = txns.trees.pool.clone();
        let index = pool.index.clone();
        let policy = LogSizePolicy { fixed: root.log_size, cache_bytes: options.cache_size };
        let archiver = Arc::new(Archiver::new(index.clone(), &root.media, &options));
        let label = Arc::new(Label::new(index.repairs.clone(), root));
        let log_space = Arc::new(LogSpace::new(pool.clone(), label.clone(), policy));
        log_space.update_reserves();
        let cleaner = Arc::new(Cleaner::new(pool.clone(), label.clone()));
        let checkpointer = Arc::new(Checkpointer::new(
            options.clone(),
            txns.clone(),
            label.clone(),
            log_space.clone(),
            archiver.clone(),
            cleaner.clone(),
        ));
        let upgrade = Arc::new(Upgrade {
            index: index.clone(),
            zones: pool.stripes.zones.clone(),
            label: label.clone(),
            log_space: log_space.clone(),
            checkpointer: checkpointer.clone(),
        });
        let cleanup = Arc::new(Cleanup::new(txns.clone(), checkpointer.clone()));
        let admission = Arc::new(Admission::new(
            options.clone(),
            txns.clone(),
            cleaner.clone(),
            upgrade.clone(),
            cleanup.clone(),
        ));
        let sweep = Arc::new(Sweep {
            options: options.clone(),
            txns: txns.clone(),
            cleanup: cleanup.clone(),
            checkpointer: checkpointer.clone(),
        });
        let refill = Arc::new(Refill {
            options: options.clone(),
            index: index.clone(),
            label: label.clone(),
            log_space: log_space.clone(),
            cleaner: cleaner.clone(),
            checkpointer: checkpointer.clone(),
            has_metadata: false.into(),
        });
        let trim = Arc::new(Trim::new(
            options.clone(),
            pool.clone(),
            log_space.clone(),
            checkpointer.clone(),
            admission.clone(),
        ));
        let checker = Checker {
            options: options.clone(),
            volume: index.volume.clone(),
            index: index.clone(),
            pool: pool.clone(),
            txns: txns.clone(),
            log_space: log_space.clone(),
            cleaner: cleaner.clone(),
            checkpointer: checkpointer.clone(),
            cleanup: cleanup.clone(),
            sweep: sweep.clone(),
        };
        let compactor = Compactor {
            options: options.clone(),
            txns: txns.clone(),
            pool: pool.clone(),
            log_space: log_space.clone(),
            label: label.clone(),
            cleaner: cleaner.clone(),
            checkpointer: checkpointer.clone(),
            cleanup: cleanup.clone(),
            admission: admission.clone(),
            trim: trim.clone(),
            running: Default::default(),
        };
        Store {
            scrubber: Scrubber::new(pool.clone(), refill.clone(), sweep.clone()),
            volume: index.volume.clone(),
            log: index.log.clone(),
            stripes: pool.stripes.clone(),
            options,
            index,
            pool,
            txns,
            label,
            log_space,
            archiver,
            cleaner,
            checkpointer,
            upgrade,
            cleanup,
            admission,
            sweep,
            refill,
            trim,
            checker,
            compactor,
        }
    }

    /// Makes the log that analysis saw durable in both copies, and shuts out whatever lies beyond its end.
    fn begin_epoch(&self, flushed: Lsn) -> Result<()> {
        let mut label = self.label.hold();
        let mut failed = Vec::new();
        // Beyond `flushed`, a bad copy is just a write that the crash cut off.
        self.log.mend(&self.log.take_suspects(), |bad| {
            if bad.block < flushed.block() {
                self.index.repairs.blame(bad.at, blockdev::BLOCK, bad.cause);
                failed.push(Repair::from_mirror(Structure::Log, bad.at, bad.cause));
            }
        })?;
        // A killed process leaves writes that can be read and are not yet durable.
        self.log.guard(self.volume.flush())?;
        label.update(|root| root.log.segments.begin_epoch(self.log.end()))?;
        if label.format() == Format::V2 {
            self.log.release_records();
        }
        failed.iter().for_each(|repair| self.index.repairs.report(repair));
        Ok(())
    }
}
