//! Copying the log to the archive. Reclaim never passes what the archive has.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::format::lasting;
use super::root::{Media, Root};
use crate::external::{Archive, External, MAX_PIECE};
use crate::ids::Lsn;
use crate::layout::{BLOCK_PAYLOAD, Format};
use crate::lock::{Mutex, rank};
use crate::log::LogReader;
use crate::options::{ArchiveSetting, Options};
use crate::recovery::Index;
use crate::{Error, Result};

/// The archive as it stands, which the label learns at each checkpoint.
#[derive(Clone)]
pub(crate) struct Archived {
    pub dir: PathBuf,
    pub up_to: Lsn,
    /// Why the last try failed.
    pub error: Option<Error>,
}

impl Archived {
    pub(super) fn errno(&self) -> Option<i32> {
        match self.error.as_ref()? {
            Error::File { source, .. } | Error::Io { source, .. } => {
                source.raw_os_error().or(Some(libc::EIO))
            }
            _ => Some(libc::EIO),
        }
    }

    /// Why the last try failed, or else why the next one will: an idle or read-only store tries nothing.
    pub(crate) fn problem(&self) -> Option<Error> {
        // By way of its own entry, so that a file in the folder's place is an error too.
        let folder = || std::fs::metadata(self.dir.join(".")).map_err(Error::file("open", &self.dir));
        self.error.clone().or_else(|| folder().err())
    }
}

pub(crate) struct Archiver {
    index: Arc<Index>,
    running: Mutex<rank::Archive, ()>,
    archived: Mutex<rank::Innermost, Option<Archived>>,
}

/// Makes the archive that `options` name the one in `root`. A new archive starts with all the log that there still is.
pub(super) fn choose_archive(options: &Options, root: &mut Root) -> Result<()> {
    let choice = match &options.archive {
        ArchiveSetting::Keep => return Ok(()),
        ArchiveSetting::Off => None,
        ArchiveSetting::At(dir) => Some(dir.as_path()),
    };
    if let Some(dir) = choice {
        std::fs::create_dir_all(dir).map_err(Error::file("make the archive", dir))?;
    }
    let start = Lsn::of_block(root.first_record().block());
    let archive = &mut root.media.archive;
    let dir = choice.map(lasting);
    if dir.as_ref() != archive.as_ref().map(|(dir, _)| dir) {
        let start = archive.as_ref().map_or(start, |(_, up_to)| start.min(*up_to));
        *archive = dir.map(|dir| (dir, start));
        root.media.archive_errno = None;
    }
    Ok(())
}

impl Archiver {
    /// Also tells the index where its last sources lie. A read-only open may name an archive for that alone.
    pub(super) fn new(index: Arc<Index>, media: &Media, options: &Options) -> Archiver {
        let archived = media.archive.clone().map(|(dir, up_to)| {
            let error = media.archive_errno.map(io::Error::from_raw_os_error);
            Archived { error: error.map(Error::file("write to the archive", &dir)), dir, up_to }
        });
        let archive = match &options.archive {
            ArchiveSetting::At(dir) => Some(dir.clone()),
            _ => archived.as_ref().map(|archived| archived.dir.clone()),
        };
        *index.external.lock() = External { backup: media.full_backup.clone(), archive };
        Archiver { index, running: Mutex::default(), archived: archived.into() }
    }

    pub(crate) fn status(&self) -> Option<Archived> {
        self.archived.lock().clone()
    }

    /// Archives the durable log, in pieces of `least` bytes at least.
    pub(super) fn run(&self, least: u64) -> Result<()> {
        let _running = self.running.lock();
        let Some(mut archived) = self.status() else { return Ok(()) };
        let durable = self.index.log.durable();
        while durable.since(archived.up_to) >= least {
            let result = self.add_piece(&mut archived, durable);
            archived.error = result.clone().err();
            *self.archived.lock() = Some(archived.clone());
            result?;
        }
        Ok(())
    }

    fn add_piece(&self, archived: &mut Archived, durable: Lsn) -> Result<()> {
        let from = archived.up_to;
        let mut reader = LogReader::new(&self.index.log);
        let mut log = vec![0; durable.since(from).min(MAX_PIECE) as usize];
        let mut good = log.len();
        let mut skipped = 0;
        if reader.read_bytes(from, &mut log).is_err() {
            // Up to the first block that is gone. Waiting for that one would stop the store for good.
            good = 0;
            while good < log.len() && skipped == 0 {
                let at = Lsn(from.0 + good as u64);
                let len = (BLOCK_PAYLOAD as usize - at.in_block()).min(log.len() - good);
                match reader.read_bytes(at, &mut log[good..good + len]) {
                    Ok(()) => good += len,
                    Err(error @ Error::LogDamaged { .. }) => {
                        tracing::warn!("the archive gets a gap, so take a new backup: {error}");
                        skipped = len;
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        if good > 0 {
            let volume = &self.index.volume;
            let format = Format::of(volume.version()).unwrap_or(Format::NEWEST);
            Archive { dir: &archived.dir, store: volume.id() }.add(format, from, &log[..good])?;
        }
        archived.up_to.0 += (good + skipped) as u64;
        Ok(())
    }
}
