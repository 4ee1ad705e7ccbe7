//! From paths to an open store.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mendb_blockdev::{self as blockdev, Access, BackendKind, Occupancy, Volume};

use super::{Db, Shared};
use crate::maintenance::{NewVolume, Root, Store, Target, Targets, Workers, lasting};
use crate::{Backend, Error, Options, Result};

/// Files that a call has made. Half a store would only be in the way, so dropping this removes them.
#[derive(Default)]
pub(super) struct Made(Vec<PathBuf>);

impl Made {
    pub(super) fn has(&self, path: &Path) -> bool {
        self.0.iter().any(|made| made == path)
    }

    pub(super) fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for Made {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| drop(std::fs::remove_file(path)));
    }
}

impl Options {
    /// Opens the store at `path`. A missing or empty file becomes a new store, unless
    /// [`create`](Self::create) or [`read_only`](Self::read_only) say otherwise. A device never does.
    ///
    /// Of a pair, `path` may be either device. If the other is gone, the store can be read, and writes give
    /// [`Error::Alone`].
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Db> {
        let (path, mut made) = (path.as_ref(), Made::default());
        let create = self.create && !self.read_only;
        let named = if create { self.new_target(path, &mut made)? } else { self.target(path)? };
        if create && named.backend.size() == 0 && !named.backend.io_mode().is_device {
            let targets = self.with_second(named, &mut made)?;
            NewVolume::format(&targets, &self.clone().force(false), Occupancy::default())?
                .into_empty_store()?;
            return self.open_on(&targets).inspect(|_| made.keep());
        }
        let (volume, root) = self.read_label(named)?;
        self.open_volume(volume, root)
    }

    /// Makes a new store on a file or a device, and opens it. It refuses a target that holds anything, unless
    /// [`force`](Self::force) is set.
    pub fn format(&self, path: impl AsRef<Path>) -> Result<Db> {
        let (targets, made) = self.new_targets(path.as_ref())?;
        self.format_on(targets, made)
    }

    pub(super) fn format_on(&self, targets: Targets, made: Made) -> Result<Db> {
        NewVolume::format(&targets, self, Occupancy::default())?.into_empty_store()?;
        let db = self.open_on(&targets)?;
        made.keep();
        Ok(db)
    }

    pub(super) fn new_targets(&self, path: &Path) -> Result<(Targets, Made)> {
        if self.read_only {
            return Err(Error::ReadOnly);
        }
        let mut made = Made::default();
        let named = self.new_target(path, &mut made)?;
        Ok((self.with_second(named, &mut made)?, made))
    }

    fn with_second(&self, named: Target, made: &mut Made) -> Result<Targets> {
        if let Some(path) = self.second.as_ref().filter(|second| is_same_file(second, &named.path)) {
            return Err(Error::PairMismatch { path: path.clone(), reason: "it is the first device itself" });
        }
        Ok(Targets {
            other: self.second.as_ref().map(|path| self.new_target(path, made)).transpose()?,
            named,
        })
    }

    /// Like [`target`](Self::target), and it creates a missing file.
    pub(super) fn new_target(&self, path: &Path, made: &mut Made) -> Result<Target> {
        match self.target(path) {
            // A mistyped device must not become a file in /dev.
            Err(Error::Missing { .. }) if !path.starts_with("/dev") || path.starts_with("/dev/shm") => {
                let target = self.target_for(path, Access::Create)?;
                // Someone else may have made a store there meanwhile.
                made.0.extend((target.backend.size() == 0).then(|| path.into()));
                Ok(target)
            }
            target => target,
        }
    }

    pub(super) fn target(&self, path: &Path) -> Result<Target> {
        self.target_for(path, if self.read_only { Access::ReadOnly } else { Access::ReadWrite })
    }

    fn target_for(&self, path: &Path, access: Access) -> Result<Target> {
        let kind = match self.backend {
            Backend::Uring => BackendKind::Uring,
            Backend::Sync => BackendKind::Sync,
        };
        Ok(Target {
            backend: blockdev::open_target(path, access, kind).map_err(Error::device)?,
            path: path.into(),
        })
    }

    /// Opens the volume on `named`, with the other device if it is one of a pair and that is to be found.
    pub(super) fn read_label(&self, named: Target) -> Result<(Volume, Root)> {
        let alone = Targets { named, other: None };
        let (volume, root) = alone.read_label()?;
        let Some(missing) = volume.missing() else {
            return if self.second.is_some() { Err(Error::NotPaired) } else { Ok((volume, root)) };
        };
        let [was, partner] = [missing.other(), missing].map(|side| &root.media.pair[side as usize]);
        let Some(path) = self.second.clone().or_else(|| find_partner(&alone.named.path, was, partner)) else {
            tracing::warn!("this is a copy of {}, and is read without its partner", was.display());
            return Ok((volume, root));
        };
        if is_same_file(&path, &alone.named.path) {
            let swapped = was.exists() && !is_same_file(was, &path);
            let reason = "the two devices have changed places";
            return if swapped {
                Err(Error::PairMismatch { path: was.clone(), reason })
            } else {
                Ok((volume, root))
            };
        }
        match self.target(&path).and_then(|other| Targets { other: Some(other), ..alone }.read_label()) {
            Err(
                error @ (Error::Missing { .. }
                | Error::NotAStore { .. }
                | Error::LabelsDamaged
                | Error::Truncated { .. }
                | Error::TooSmall { .. }
                | Error::Io { .. }),
            ) => {
                tracing::warn!("the store is read-only without its other device: {error}");
                Ok((volume, root))
            }
            paired => paired,
        }
    }

    pub(super) fn open_on(&self, targets: &Targets) -> Result<Db> {
        let (volume, root) = targets.read_label()?;
        self.open_volume(volume, root)
    }

    pub(super) fn open_volume(&self, volume: Volume, root: Root) -> Result<Db> {
        if root.media.unfinished {
            Err(Error::Unfinished)
        } else {
            Db::start(Store::open(volume, root, self.clone())?)
        }
    }
}

impl Db {
    pub(super) fn start(store: Store) -> Result<Db> {
        let store = Arc::new(store);
        let busy = store.options.background && store.log.writable().is_ok();
        let workers = busy.then(|| Workers::start(&store)).transpose()?;
        Ok(Db(Arc::new(Shared { store, workers, turns: Default::default() })))
    }
}

pub(super) fn is_same_file(a: &Path, b: &Path) -> bool {
    let identity = |path: &Path| std::fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity(a).is_some_and(|a| Some(a) == identity(b))
}

/// Where to look for the partner of `path`, which last lay at `was`. A copy must never take the original's.
fn find_partner(path: &Path, was: &Path, partner: &Path) -> Option<PathBuf> {
    if is_same_file(path, was) || is_same_file(path, partner) {
        return Some(partner.into());
    }
    // Both may have been moved or copied together.
    let beside = lasting(path).with_file_name(partner.file_name()?);
    if beside.exists() && !is_same_file(&beside, partner) && !is_same_file(&beside, path) {
        return Some(beside);
    }
    (!was.exists()).then(|| partner.into())
}
