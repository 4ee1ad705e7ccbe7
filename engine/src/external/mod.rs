//! What is kept outside the store: full backups and the log archive (§5.1.3).
//!
//! Invariants:
//! - A file gets its name only once it is whole and durable, and never changes after that.
//! - Every byte that is read from one has passed a checksum that covers the store's id.

mod archive;
mod backup_file;
mod contents;
mod listing;
mod old_log;
mod partial_backup;
mod piece;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use self::archive::Archive;
pub(crate) use self::backup_file::{BackupFile, BackupSink, BackupWriter, ChunkBuffer};
pub(crate) use self::contents::{Chunk, Contents};
pub use self::listing::{ArchivedLog, ArchivedRange, list_archive};
pub(crate) use self::old_log::OldLog;
pub(crate) use self::partial_backup::{PartialBackup, Replace};
pub(crate) use self::piece::MAX_PIECE;
use crate::{Error, Result};

/// Where a store's last full backup and its archive lie.
#[derive(Clone, Debug, Default)]
pub(crate) struct External {
    pub backup: Option<PathBuf>,
    pub archive: Option<PathBuf>,
}

impl External {
    /// Whatever of the two can be had. `None` if there is neither.
    pub(crate) fn open(&self, store: u128) -> Option<(Option<Arc<BackupFile>>, OldLog)> {
        let warn = |error: &Error| tracing::warn!("a repair goes without a source: {error}");
        let backup = self.backup.as_ref().and_then(|path| BackupFile::open(path).inspect_err(warn).ok());
        let backup = backup.filter(|backup| backup.contents.store == store).map(Arc::new);
        let mut log = OldLog::new(store, backup.as_ref());
        let archived =
            self.archive.as_ref().is_some_and(|dir| log.add_archive(dir).inspect_err(warn).is_ok());
        (archived || backup.is_some()).then_some((backup, log))
    }
}

#[cfg(feature = "testing")]
pub(crate) fn fuzz_contents(bytes: &[u8]) -> bool {
    use crate::layout::Format;
    std::hint::black_box(Contents::decode(bytes, Format::V1).map(|contents| contents.page_count()));
    let Some(contents) = Contents::decode(bytes, Format::V2) else { return false };
    let again = Contents::decode(&contents.encode(), Format::V2).expect("what was decoded can be encoded");
    assert!(again.encode() == contents.encode() && again.page_count() == contents.page_count());
    true
}

/// Gives a durable file its name, durably.
fn publish(from: &Path, to: &Path) -> Result<()> {
    let parent = to.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    std::fs::rename(from, to).and_then(|()| File::open(parent)?.sync_all()).map_err(Error::file("write", to))
}

fn partial(path: &Path) -> PathBuf {
    path.with_added_extension("partial")
}
