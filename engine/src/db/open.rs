//! From paths to an open store.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use mendb_blockdev::{self as blockdev, Access, BackendKind, Occupancy, Volume};

use super::new_file::Made;
use super::new_file::is_same_file;
use super::new_file::sync_directory_of;
use super::placeholder::{WithPlaceholder, has_placeholder};
use super::{Db, Owner, Shared};
use crate::maintenance::{NewVolume, Root, Store, Target, Targets, Workers, lasting};
use crate::{Backend, Error, Options, Result};

impl Options {
    /// Opens the store at `path`. A missing or empty file becomes a new store, unless
    /// [`create`](Self::create) or [`read_only`](Self::read_only) say otherwise. A device never does.
    ///
    /// A new file appears whole or not at all. An empty file keeps its owner and mode, and still counts as empty
    /// after a first start that was interrupted.
    ///
    /// Of a pair, `path` may be either device. If the other is gone, the store can be read, and writes give
    /// [`Error::Alone`]. If `path` is the one that is gone and [`second`](Self::second) names the survivor, nothing
    /// is created: see [`replace`](Self::replace).
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # std::env::set_current_dir(dir.path()).unwrap();
    /// let missing = mendb::Options::new().create(false).open("app.mendb");
    /// assert!(matches!(missing, Err(mendb::Error::Missing { .. })));
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Db> {
        self.open_or_create(path.as_ref())?.with_listener(path.as_ref())
    }

    fn open_or_create(&self, path: &Path) -> Result<Db> {
        if !self.create || self.read_only {
            return self.open_existing(self.target(path)?);
        }
        let mut made = Made::default();
        let named = self.target_or_new_file(path, &mut made)?;
        if !is_empty_file(&named) && !has_placeholder(&*named.backend) {
            return self.open_existing(named);
        }
        let was_missing = made.has(path);
        let created = self.with_second(named, &mut made).and_then(|targets| {
            refuse_surviving_partner(&targets)?;
            self.create_store(targets, made, &self.clone().force(false))
        });
        match created {
            // Another process has created it meanwhile.
            Err(Error::Busy { .. } | Error::PairMismatch { .. }) if was_missing && path.exists() => {
                self.open_existing(self.target(path)?)
            }
            created => created,
        }
    }

    fn open_existing(&self, named: Target) -> Result<Db> {
        let (volume, root) = self.read_label(named)?;
        self.open_volume(volume, root)
    }

    /// Makes a new store on a file or a device, and opens it. It refuses a target that holds anything, unless
    /// [`force`](Self::force) is set. A new file appears whole or not at all.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # std::env::set_current_dir(dir.path()).unwrap();
    /// let db = mendb::Options::new().size(64 << 20).format("app.mendb")?;
    /// assert!(!db.health().grows);
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn format(&self, path: impl AsRef<Path>) -> Result<Db> {
        let (targets, made) = self.new_targets(path.as_ref())?;
        self.create_store(targets, made, self)?.with_listener(path.as_ref())
    }

    /// Makes an empty store so that a kill at any step leaves either that store, or paths that count as empty.
    /// It is formatted with `format`, and opened with `self`.
    fn create_store(&self, targets: Targets, made: Made, format: &Options) -> Result<Db> {
        let mut building = targets.clone();
        let mut placeholders = Vec::new();
        // The named file comes last, so its placeholder stays until the whole pair is there.
        for target in building.other.iter_mut().chain([&mut building.named]) {
            let is_first_of_pair = targets.other.is_some() && target.path == targets.named.path;
            if is_empty_file(target) && (is_first_of_pair || !made.has(&target.path)) {
                let file = Arc::new(WithPlaceholder::new(target.backend.clone()));
                target.backend = file.clone();
                placeholders.push(file);
            }
        }
        let has_new_file = targets.each().any(|target| made.has(&target.path));
        if let Err(error) = format.write_empty_store(&building).and_then(|()| made.publish()) {
            placeholders.iter().for_each(|file| file.abandon());
            return Err(error);
        }
        for file in &placeholders {
            file.finish().map_err(|error| Error::io("write the label", error))?;
        }
        if !has_new_file {
            // Whoever made the empty file may not have flushed its name. We may lack the right to read the directory.
            targets.each().for_each(|target| drop(sync_directory_of(&target.path)));
            return self.open_on(&targets);
        }
        // A descriptor from before the file had its name would show as "(deleted)" in `lsof` for good.
        let path = targets.named.path.clone();
        drop((placeholders, building, targets));
        self.open_existing(self.target(&path)?)
    }

    fn write_empty_store(&self, targets: &Targets) -> Result<()> {
        NewVolume::format(targets, self, Occupancy::default())?.into_empty_store()
    }

    #[cfg(feature = "testing")]
    pub(super) fn format_on(&self, targets: Targets, made: Made) -> Result<Db> {
        self.write_empty_store(&targets)?;
        made.publish()?;
        self.open_on(&targets)
    }

    pub(super) fn new_targets(&self, path: &Path) -> Result<(Targets, Made)> {
        if self.read_only {
            return Err(Error::ReadOnly);
        }
        let mut made = Made::default();
        let named = self.target_or_new_file(path, &mut made)?;
        Ok((self.with_second(named, &mut made)?, made))
    }

    /// The targets of a new store, cleared of what an interrupted creation left in them.
    fn with_second(&self, named: Target, made: &mut Made) -> Result<Targets> {
        let other = match &self.second {
            Some(path) if is_same_file(path, &named.path) => {
                return Err(Error::PairMismatch {
                    path: path.clone(),
                    reason: "it is the first device itself",
                });
            }
            Some(path) => Some(self.new_target(path, made)?),
            None => None,
        };
        let targets = Targets { named, other };
        if has_placeholder(&*targets.named.backend) {
            // The second file is finished first. If the two still form a pair, it has never been opened either.
            if let Some(other) = &targets.other
                && !other.backend.io_mode().is_device
                && targets.read_label().is_ok()
            {
                truncate(other)?;
            }
            truncate(&targets.named)?;
        }
        Ok(targets)
    }

    /// A target to format: a missing file is added to `made`, and one with a placeholder is emptied.
    pub(super) fn new_target(&self, path: &Path, made: &mut Made) -> Result<Target> {
        let target = self.target_or_new_file(path, made)?;
        if has_placeholder(&*target.backend) {
            truncate(&target)?;
        }
        Ok(target)
    }

    fn target_or_new_file(&self, path: &Path, made: &mut Made) -> Result<Target> {
        // A mistyped device must not become a file in /dev.
        let may_create = !path.starts_with("/dev") || path.starts_with("/dev/shm");
        match self.target(path) {
            Err(Error::Missing { .. }) if may_create && path.file_name().is_some() => {
                made.add(path, |staged| self.target(staged))
            }
            target => target,
        }
    }

    pub(super) fn target(&self, path: &Path) -> Result<Target> {
        let access = if self.read_only { Access::ReadOnly } else { Access::ReadWrite };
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
        let alone = Targets { named: refuse_placeholder(named)?, other: None };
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
        let other = self.target(&path).and_then(refuse_placeholder);
        match other.and_then(|other| Targets { other: Some(other), ..alone }.read_label()) {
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
        let workers = if store.options.background { Some(Workers::start(&store)?) } else { None };
        let owner = Owner {
            #[cfg(feature = "listen")]
            listener: None,
            _workers: workers,
        };
        Ok(Db(Arc::new(Shared { store, owner: Some(owner), turns: Default::default() })))
    }
}

#[cfg(not(feature = "listen"))]
impl Db {
    pub(super) fn with_listener(self, _: &Path) -> Result<Db> {
        Ok(self)
    }

    pub(super) fn without_listener(self) -> Db {
        self
    }
}

fn is_empty_file(target: &Target) -> bool {
    target.backend.size() == 0 && !target.backend.io_mode().is_device
}

fn truncate(target: &Target) -> Result<()> {
    let file = &target.backend;
    file.resize(0).and_then(|()| file.flush()).map_err(Error::file("empty", &target.path))
}

fn refuse_placeholder(target: Target) -> Result<Target> {
    if has_placeholder(&*target.backend) {
        return Err(Error::NotAStore { found: Some("nothing yet, since its creation was interrupted") });
    }
    Ok(target)
}

/// A missing first file beside a second that holds half of a pair is a failed device, not a wish for a new store.
fn refuse_surviving_partner(targets: &Targets) -> Result<()> {
    let Some(other) = &targets.other else { return Ok(()) };
    let label = Targets { named: other.clone(), other: None }.read_label();
    if label.is_ok_and(|(volume, _)| volume.missing().is_some()) {
        return Err(Error::PairMismatch {
            path: targets.named.path.clone(),
            reason: "it is missing or empty, and its partner holds the store; `replace` gives that a new device",
        });
    }
    Ok(())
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
