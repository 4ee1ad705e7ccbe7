//! From a path to an open store.

use std::path::Path;
use std::sync::Arc;

use mendb_blockdev::{self as blockdev, Access, BackendKind};

use super::{Db, Shared};
use crate::maintenance::{Store, Workers};
use crate::{Backend, Error, Options, Result};

impl Options {
    /// Opens the store at `path`. A missing or empty file becomes a new store, unless
    /// [`create`](Self::create) or [`read_only`](Self::read_only) say otherwise. A device never does.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Db> {
        let path = path.as_ref();
        let create = self.create && !self.read_only;
        let target =
            match self.target(path, if self.read_only { Access::ReadOnly } else { Access::ReadWrite }) {
                // A mistyped device must not become a file in /dev.
                Err(Error::Missing { .. }) if create && !is_among_devices(path) => {
                    return self.clone().force(false).create_at(path, true);
                }
                target => target?,
            };
        if create && target.size() == 0 && !target.io_mode().is_device {
            Store::format(target.clone(), self)?;
        }
        self.open_on(target)
    }

    /// Makes a new store on a file or a device, and opens it. It refuses a target that holds anything, unless
    /// [`force`](Self::force) is set.
    pub fn format(&self, path: impl AsRef<Path>) -> Result<Db> {
        let path = path.as_ref();
        if self.read_only {
            return Err(Error::ReadOnly);
        }
        match self.target(path, Access::ReadWrite) {
            Err(Error::Missing { .. }) if !is_among_devices(path) => self.create_at(path, false),
            target => {
                let target = target?;
                Store::format(target.clone(), self)?;
                self.open_on(target)
            }
        }
    }

    /// With `join`, a store that someone else has made meanwhile is opened.
    fn create_at(&self, path: &Path, join: bool) -> Result<Db> {
        Store::format_plan(self, None)?;
        let target = self.target(path, Access::Create)?;
        let empty = target.size() == 0;
        if empty || !join {
            // The file is ours and locked, and half a store would only be in the way.
            Store::format(target.clone(), self)
                .inspect_err(|_| drop(empty.then(|| std::fs::remove_file(path))))?;
        }
        self.open_on(target)
    }

    fn target(&self, path: &Path, access: Access) -> Result<Arc<dyn blockdev::Backend>> {
        let kind = match self.backend {
            Backend::Uring => BackendKind::Uring,
            Backend::Sync => BackendKind::Sync,
        };
        blockdev::open_target(path, access, kind).map_err(Error::device)
    }

    pub(super) fn open_on(&self, target: Arc<dyn blockdev::Backend>) -> Result<Db> {
        let store = Arc::new(Store::open(target, self.clone())?);
        let workers = (self.background && !self.read_only).then(|| Workers::start(&store)).transpose()?;
        Ok(Db(Arc::new(Shared { store, workers, turns: Default::default() })))
    }
}

fn is_among_devices(path: &Path) -> bool {
    path.starts_with("/dev") && !path.starts_with("/dev/shm")
}
