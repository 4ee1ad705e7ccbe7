//! The file of a backup under way: `FILE.partial`, which gets its name once it is whole.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use mendb_blockdev::{Access, AlignedBuf, Backend, BackendKind, open_target};

use super::backup_file::{BackupSink, Found, identify};
use super::{partial, publish};
use crate::{Error, Result};

/// What a new backup may take the place of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Replace {
    Nothing,
    Backup,
    Anything,
}

/// Dropping it removes the file, unless that has been published.
pub(crate) struct PartialBackup {
    path: PathBuf,
    replace: Replace,
    file: Arc<dyn Backend>,
}

impl PartialBackup {
    pub(crate) fn create(path: &Path, replace: Replace) -> Result<PartialBackup> {
        check_destination(path, replace)?;
        let file = open_target(&partial(path), Access::Create, BackendKind::Sync).map_err(Error::device)?;
        let is_left_over = match identify(&*file) {
            Found::Nothing | Found::UnfinishedBackup => true,
            Found::Backup => replace != Replace::Nothing,
            Found::OtherData => false,
        };
        if !is_left_over {
            let reason = "it is in the way, and holds other data";
            return Err(Error::BadBackup { path: partial(path), reason });
        }
        Ok(PartialBackup { path: path.into(), replace, file })
    }
}

impl BackupSink for PartialBackup {
    fn resize(&self, len: u64) -> Result<()> {
        self.file.resize(len).map_err(Error::file("make room for", &self.path))
    }

    fn write_at(&self, offset: u64, blocks: &AlignedBuf) -> Result<()> {
        self.file.write_at(offset, blocks).map_err(Error::file("write", &self.path))
    }

    fn flush(&self) -> Result<()> {
        self.file.flush().map_err(Error::file("write", &self.path))
    }

    fn publish(&self) -> Result<()> {
        check_destination(&self.path, self.replace)?;
        publish(&partial(&self.path), &self.path)
    }
}

impl Drop for PartialBackup {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(partial(&self.path));
    }
}

fn check_destination(path: &Path, replace: Replace) -> Result<()> {
    let Ok(metadata) = std::fs::metadata(path) else { return Ok(()) };
    if !metadata.is_file() {
        return Err(Error::BadBackup { path: path.into(), reason: "it is not a regular file" });
    }
    // Not even force replaces a store that is open.
    let existing = open_target(path, Access::ReadWrite, BackendKind::Sync).map_err(Error::device)?;
    if metadata.len() == 0 || replace == Replace::Anything {
        return Ok(());
    }
    let found = match identify(&*existing) {
        Found::Backup | Found::UnfinishedBackup if replace == Replace::Backup => return Ok(()),
        Found::Backup | Found::UnfinishedBackup => "a mendb backup",
        Found::Nothing | Found::OtherData => "other data",
    };
    Err(Error::HoldsData { found, on_second: false })
}
