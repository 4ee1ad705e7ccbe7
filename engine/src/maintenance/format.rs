//! Making a store.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use mendb_blockdev::{Backend, FormatOptions, MIN_SIZE, Occupancy, Side, Volume, ZONE_BYTES};

use super::log_size::MIN_LOG;
use super::root::{Media, Root};
use crate::ids::{Lsn, TreeId};
use crate::layout::{Format, Layout, Redundancy};
use crate::log::{LogMark, Segments};
use crate::options::Options;
use crate::page::{Change, NodeBuilder, PageRecord, Record, Shape};
use crate::{Error, Result};

/// An open file or device.
#[derive(Clone)]
pub(crate) struct Target {
    pub backend: Arc<dyn Backend>,
    pub path: PathBuf,
}

/// The target that the caller named, and the other one of a pair.
#[derive(Clone)]
pub(crate) struct Targets {
    pub named: Target,
    pub other: Option<Target>,
}

impl Targets {
    pub(crate) fn each(&self) -> impl Iterator<Item = &Target> {
        self.other.iter().chain([&self.named])
    }

    /// The paths of a pair as the label keeps them, given the side that lies on `named`. Empty without a pair.
    pub(crate) fn pair_paths(&self, role: Side) -> [PathBuf; 2] {
        let Some(other) = &self.other else { return Default::default() };
        let mut paths = [&self.named, other].map(|target| lasting(&target.path));
        paths.rotate_left(role as usize);
        paths
    }
}

/// A path that the label can keep: it means the same from any folder.
pub(crate) fn lasting(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.into())
}

/// A volume that is not a store until it has a root.
pub(crate) struct NewVolume {
    pub volume: Volume,
    pub layout: Layout,
    pub log_size: Option<u32>,
    pub media: Media,
}

impl NewVolume {
    /// The size of each target, unless they are files that grow.
    pub(crate) fn fixed_size(options: &Options, targets: &Targets) -> Option<u64> {
        let devices =
            targets.each().map(|target| &target.backend).filter(|backend| backend.io_mode().is_device);
        options.size.or(devices.map(|device| device.size()).min())
    }

    /// Checks the options that only formatting uses, before anything is touched.
    pub(crate) fn plan(options: &Options, targets: &Targets) -> Result<(Layout, Option<u32>)> {
        let (name, value, reason) =
            ("page size", options.page_size as u64, "it must be a power of two from 4 KiB to 64 KiB");
        let layout = Layout::new(options.page_size).ok_or(Error::InvalidOption { name, value, reason })?;
        let redundancy = match (options.redundancy, &targets.other) {
            (Some(Redundancy::Parity), Some(_)) => {
                let reason =
                    "a pair keeps a copy of everything on each device, so its redundancy is the mirror";
                return Err(Error::InvalidOption { name: "number of devices", value: 2, reason });
            }
            (_, Some(_)) => Redundancy::Mirror,
            (chosen, None) => chosen.unwrap_or(layout.redundancy),
        };
        let layout =
            Layout { redundancy, compression: options.compression.unwrap_or(layout.compression), ..layout };
        let size = NewVolume::fixed_size(options, targets);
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

    pub(crate) fn format(targets: &Targets, options: &Options, occupancy: Occupancy) -> Result<NewVolume> {
        let (layout, log_size) = NewVolume::plan(options, targets)?;
        let format = FormatOptions {
            size: options.size,
            force: options.force,
            id: options.seed.map(u128::from),
            occupancy,
        };
        let Targets { named, other } = targets;
        let media = Media { pair: targets.pair_paths(Side::A), ..Media::default() };
        let volume = match other {
            None => Volume::format(named.backend.clone(), &format),
            Some(other) => Volume::format_pair([named.backend.clone(), other.backend.clone()], &format),
        };
        Ok(NewVolume { volume: volume.map_err(Error::device)?, layout, log_size, media })
    }

    /// The zones that the log may have, lowest first.
    pub(crate) fn free_zones(&self) -> impl Iterator<Item = u32> {
        let spares = self.volume.spare_zones();
        (1..self.volume.zones()).filter(move |zone| !spares.contains(zone))
    }

    /// Writes the first label, which makes the volume a store.
    pub(crate) fn into_store(self, log: LogMark) -> Result<()> {
        let root = Root::new(self.layout, self.log_size, log, self.media);
        self.volume.set_root_with_version(&root.encode(), Format::NEWEST as u32).map_err(Error::device)
    }

    /// Its label carries the log's first records: the roots of the built-in trees.
    pub(crate) fn into_empty_store(self) -> Result<()> {
        let zones: Vec<u32> = self.free_zones().take(MIN_LOG as usize).collect();
        zones.iter().try_for_each(|zone| self.volume.prewrite(*zone)).map_err(Error::device)?;
        let roots =
            TreeId::BUILT_IN.map(|tree| NodeBuilder::new(self.layout.page_size, Shape::root(tree, 0)));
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
        self.into_store(LogMark::new(zones, &records))
    }
}
