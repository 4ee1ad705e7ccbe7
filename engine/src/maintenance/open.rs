//! Formatting a store, and opening one. Opening is log analysis and no more: redo happens on first use, and
//! undo in the background.

use std::sync::Arc;
use std::time::Instant;

use mendb_blockdev::{Backend, FormatOptions, MIN_SIZE, Volume, ZONE_BYTES};

use super::log_room::MIN_LOG;
use super::root::Root;
use super::scrub::Scrubber;
use super::{Store, Work};
use crate::btree::Trees;
use crate::event::Structure;
use crate::ids::{Lsn, TreeId};
use crate::layout::{Layout, is_index_zone};
use crate::log::{Log, LogMark, Segments};
use crate::options::Options;
use crate::page::{Change, NodeBuilder, PageRecord, Record, Shape};
use crate::pool::Pool;
use crate::recovery::{Analysis, Index, Mended, Repairs};
use crate::space::Space;
use crate::txn::{LostRanges, Txns};
use crate::{Error, Result};

impl Store {
    /// Checks the options that only formatting uses, before anything is touched.
    pub(crate) fn format_plan(options: &Options, device_size: Option<u64>) -> Result<(Layout, Option<u32>)> {
        let (name, value, reason) =
            ("page size", options.page_size as u64, "it must be a power of two from 4 KiB to 64 KiB");
        let layout = Layout::new(options.page_size).ok_or(Error::InvalidOption { name, value, reason })?;
        let size = options.size.or(device_size);
        if let Some(size) = size.filter(|size| *size < MIN_SIZE) {
            return Err(Error::TooSmall { size, min: MIN_SIZE });
        }
        let Some(value) = options.log_size else { return Ok((layout, None)) };
        let zones = value / ZONE_BYTES;
        let reason = if zones < MIN_LOG.into() || zones > (Segments::MAX / 4).into() {
            "it must be from 4 MiB to 8 GiB"
        } else if size.is_some_and(|size| value > size / 4) {
            "the log has two copies, so it may be a quarter of the store at most"
        } else {
            return Ok((layout, Some(zones as u32)));
        };
        Err(Error::InvalidOption { name: "log size", value, reason })
    }

    /// Writes the label, which carries the log's first records: the roots of the built-in trees.
    pub(crate) fn format(backend: Arc<dyn Backend>, options: &Options) -> Result<()> {
        let (layout, log_size) =
            Store::format_plan(options, backend.io_mode().is_device.then(|| backend.size()))?;
        let format =
            FormatOptions { size: options.size, force: options.force, id: options.seed.map(u128::from) };
        let volume = Volume::format(backend, &format).map_err(Error::device)?;
        let spares = volume.spare_zones();
        let usable = (2..volume.zones()).filter(|zone| !is_index_zone(*zone) && !spares.contains(zone));
        let zones: Vec<u32> = usable.take(MIN_LOG as usize).collect();
        zones.iter().try_for_each(|zone| volume.prewrite(*zone)).map_err(Error::device)?;

        let roots = TreeId::BUILT_IN.map(|tree| NodeBuilder::new(layout.page_size, Shape::root(tree, 0)));
        let records = roots.each_ref().map(|root| {
            let change = Change::Format(root.node().image());
            Record::Page(PageRecord {
                page: root.node().id(),
                prev: Lsn::NONE,
                owner: None,
                undo: None,
                change,
            })
        });
        let log = LogMark::new(zones, &records);
        let root = Root {
            layout,
            log_size,
            log,
            starts: Vec::new(),
            index: Vec::new(),
            lost: Vec::new(),
            scrub_zone: 0,
            scrubbed_at: 0,
        };
        volume.set_root(&root.encode()).map_err(Error::device)
    }

    pub(crate) fn open(backend: Arc<dyn Backend>, options: Options) -> Result<Store> {
        let (volume, root) = Volume::open(backend).map_err(Error::device)?;
        let root = Root::decode(&root, volume.zones()).ok_or(Error::LabelsDamaged)?;
        let volume = Arc::new(volume);
        let mut analysis = Analysis::default();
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
        let index = Arc::new(Index::new(
            repairs.into(),
            root.layout,
            root.index.clone(),
            root.log.checkpoint,
            analysis,
        ));
        let space = Arc::new(Space::new(
            index.clone(),
            root.log.segments.zones().iter().copied().chain(volume.spare_zones()),
        ));
        let pool = Arc::new(Pool::new(index.clone(), options.cache_size, options.backup_limit)?);
        let source = Arc::downgrade(&space);
        volume.set_spare_source(Box::new(move |fits| source.upgrade()?.take_zone(fits).ok()));

        let store = Store {
            zones_at_reclaim: index.usage().1.into(),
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
            root: root.into(),
            due: Default::default(),
            reclaiming: false.into(),
            next_look: 0.into(),
            last_growth: Instant::now().into(),
        };
        store.size_log();
        // A store that cannot be written can still be read.
        if let Err(error) =
            if store.options.read_only { Err(Error::ReadOnly) } else { store.begin_epoch(flushed) }
        {
            store.log.halt(&error);
        }
        Ok(store)
    }

    /// Makes the log that analysis saw durable in both copies, and shuts out whatever lies beyond its end.
    fn begin_epoch(&self, flushed: Lsn) -> Result<()> {
        let mut label = self.root.lock();
        let mut failed = Vec::new();
        // Beyond `flushed`, a bad copy is just a write that the crash cut off.
        self.log.mend(&self.log.take_suspects(), |bad| {
            if bad.block < flushed.block() {
                self.index.repairs.blame(bad.at, mendb_blockdev::BLOCK, bad.cause);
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
