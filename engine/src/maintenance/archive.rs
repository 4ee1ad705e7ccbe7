//! Copying the log to the archive. Reclaim never passes what the archive has.

use std::path::PathBuf;

use super::Store;
use super::format::lasting;
use super::root::Media;
use crate::ids::Lsn;
use crate::layout::BLOCK_PAYLOAD;
use crate::log::LogReader;
use crate::vault::{Archive, MAX_PIECE, Vault};
use crate::{Error, Result};

/// The archive as it stands, which the label learns at each checkpoint.
#[derive(Clone)]
pub(crate) struct Archived {
    pub dir: PathBuf,
    pub up_to: Lsn,
    /// Why the last try failed.
    pub error: Option<Error>,
}

impl Store {
    pub(super) fn adopt_media(&self, media: &Media) {
        let archived = media.archive.clone().map(|(dir, up_to)| Archived { dir, up_to, error: None });
        let given = self.options.archive.clone().flatten();
        let archive = given.or(archived.as_ref().map(|archived| archived.dir.clone()));
        *self.index.vault.lock() = Vault { backup: media.full_backup.clone(), archive };
        *self.archived.lock() = archived;
    }

    /// Follows the options, for the next label. A new archive starts with all the log that there still is.
    pub(super) fn choose_archive(&self) -> Result<()> {
        let Some(choice) = &self.options.archive else { return Ok(()) };
        choice
            .iter()
            .try_for_each(|dir| std::fs::create_dir_all(dir).map_err(Error::file("make the archive", dir)))?;
        let start = Lsn::of_block(self.first_record().block());
        let media = &mut self.root.lock().media;
        let dir = choice.as_deref().map(lasting);
        if dir.as_ref() != media.archive.as_ref().map(|(dir, _)| dir) {
            let start = media.archive.as_ref().map_or(start, |(_, up_to)| start.min(*up_to));
            media.archive = dir.map(|dir| (dir, start));
            self.adopt_media(media);
        }
        Ok(())
    }

    pub(crate) fn archived(&self) -> Option<Archived> {
        self.archived.lock().clone()
    }

    /// Archives the durable log, in pieces of `least` bytes at least. The caller holds the right to do maintenance.
    pub(super) fn archive(&self, least: u64) -> Result<()> {
        let Some(mut archived) = self.archived() else { return Ok(()) };
        let (durable, mut result) = (self.log.durable(), Ok(()));
        while durable.since(archived.up_to) >= least && result.is_ok() {
            result = self.archive_piece(&mut archived, durable);
            archived.error = result.clone().err();
            *self.archived.lock() = Some(archived.clone());
        }
        result
    }

    fn archive_piece(&self, archived: &mut Archived, durable: Lsn) -> Result<()> {
        let (from, mut reader) = (archived.up_to, LogReader::new(&self.log));
        let mut log = vec![0; durable.since(from).min(MAX_PIECE) as usize];
        let (mut good, mut skipped) = (log.len(), 0);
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
            Archive { dir: &archived.dir, store: self.volume.id() }.add(from, &log[..good])?;
        }
        archived.up_to.0 += (good + skipped) as u64;
        Ok(())
    }
}
