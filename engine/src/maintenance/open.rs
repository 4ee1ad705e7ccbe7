//! Opening a store. That is log analysis and no more: redo happens on first use, and undo in the background.

use std::sync::Arc;
use std::time::Instant;

use mendb_blockdev::{self as blockdev, Volume};

use super::format::Targets;
use super::log_room::Lap;
use super::root::Root;
use super::scrub::Scrubber;
use super::{Store, Work};
use crate::btree::Trees;
use crate::event::Structure;
use crate::ids::Lsn;
use crate::layout::STAGING_ZONE;
use crate::log::Log;
use crate::options::Options;
use crate::pool::Pool;
use crate::recovery::{Analysis, Blank, Index, Mended, Repairs};
use crate::space::{Space, Spares};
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
        let mut root = Root::decode(&root, volume.zones()).ok_or(Error::LabelsDamaged)?;
        if self.other.is_some() {
            root.media.pair = self.pair_paths(volume.role());
        }
        Ok((volume, root))
    }
}

impl Store {
    pub(crate) fn open(volume: Volume, root: Root, options: Options) -> Result<Store> {
        if !options.read_only {
            volume.check_length().map_err(Error::device)?;
        }
        let missing = volume.missing().map(|side| root.media.pair[side as usize].clone());
        let (store, flushed) = Store::analyse(volume, root, options, Analysis::default())?;
        if flushed > store.log.end() {
            return Err(Error::LogDamaged { lsn: store.log.end().0 });
        }
        let writable = match missing {
            Some(missing) => Err(Error::Alone { missing }),
            None if store.options.read_only => Err(Error::ReadOnly),
            None => {
                store.choose_archive()?;
                store.begin_epoch(flushed)
            }
        };
        // A store that cannot be written can still be read.
        writable.unwrap_or_else(|error| store.log.halt(&error));
        Ok(store)
    }

    /// Reads the log since the checkpoint, and writes nothing. Also gives the point up to which the log is known
    /// to have been flushed.
    pub(crate) fn analyse(
        volume: Volume,
        root: Root,
        options: Options,
        mut analysis: Analysis,
    ) -> Result<(Store, Lsn)> {
        let volume = Arc::new(volume);
        let (log, flushed) = Log::open(volume.clone(), &root.log, options.recent_log, |span, record| {
            analysis.note(span, record)
        })?;
        let log = Arc::new(log);
        let repairs = Repairs::new(
            volume.clone(),
            log.clone(),
            root.layout,
            options.on_repair.clone(),
            options.seed.is_none(),
        );
        *repairs.blank.lock() = volume.missing().map(|side| Blank { side, from: 0 }).or(root.media.blank);
        let index = Arc::new(Index::new(
            repairs.into(),
            root.layout,
            root.index.clone(),
            root.log.checkpoint,
            analysis,
        ));
        let space = Arc::new(Space::new(
            index.clone(),
            root.log.segments.zones().iter().copied().chain(volume.spare_zones()).chain([STAGING_ZONE]),
        ));
        let pool = Arc::new(Pool::new(index.clone(), options.cache_size, options.backup_limit)?);
        volume.set_spare_source(Spares(Arc::downgrade(&space)));
        let store = Store {
            last_lap: Lap { zones: index.usage().1, ..Lap::default() }.into(),
            txns: Txns::new(Trees::new(pool.clone(), space.clone()), LostRanges::new(root.lost.clone())),
            pool,
            space,
            index,
            log,
            volume,
            options,
            log_size: root.log_size,
            work: Work {
                last_checkpoint: Instant::now(),
                scrubber: Scrubber::new(root.scrub_zone, root.scrubbed_at),
            }
            .into(),
            archived: Default::default(),
            root: root.into(),
            due: Default::default(),
            reclaiming: false.into(),
            compacting: Default::default(),
            next_look: 0.into(),
            small_commits_seen: 0.into(),
        };
        store.index.find_torn()?;
        store.size_log();
        store.adopt_media(&store.root.lock().media);
        Ok((store, flushed))
    }

    /// Makes the log that analysis saw durable in both copies, and shuts out whatever lies beyond its end.
    fn begin_epoch(&self, flushed: Lsn) -> Result<()> {
        let mut label = self.root.lock();
        let mut failed = self.index.mend_torn()?;
        // Beyond `flushed`, a bad copy is just a write that the crash cut off.
        self.log.mend(&self.log.take_suspects(), |bad| {
            if bad.block < flushed.block() {
                self.index.repairs.blame(bad.at, blockdev::BLOCK, bad.cause);
                failed.push(Mended { blame: false, ..Mended::mirrored(Structure::Log, bad.at, bad.cause) });
            }
        })?;
        // A killed process leaves writes that can be read and are not yet durable.
        self.log.guard(self.volume.flush())?;
        let mut root = label.clone();
        root.log.segments.begin_epoch(self.log.end());
        self.publish(&mut label, root)?;
        failed.into_iter().for_each(|mended| self.index.repairs.report(mended));
        Ok(())
    }
}
