//! The log archive: a folder of pieces, each named `STORE-FROM-TO.log`. Stores may share a folder, and after a
//! crash pieces may overlap.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::{MAX_PIECE, partial, piece, publish};
use crate::ids::Lsn;
use crate::layout::Format;
use crate::{Error, Result};

pub(crate) struct Archive<'a> {
    pub dir: &'a Path,
    pub store: u128,
}

impl Archive<'_> {
    pub(crate) fn add(&self, format: Format, from: Lsn, log: &[u8]) -> Result<()> {
        let mut path = self.dir.join(format!(
            "{:032x}-{:017}-{:017}.log",
            self.store,
            from.0,
            from.0 + log.len() as u64
        ));
        let (bytes, temporary) = (
            piece::encode(format, self.store, from, log),
            partial(&self.dir.join(format!("{:032x}", self.store))),
        );
        // A copy of the store has been here. Both pieces stay, so that a restore sees that they differ.
        while fs::read(&path).is_ok_and(|other| other.get(piece::HEADER..) != Some(log)) {
            path.add_extension("log");
        }
        File::create(&temporary)
            .and_then(|mut file| file.write_all(&bytes).and_then(|()| file.sync_data()))
            .map_err(Error::file("write to the archive", self.dir))?;
        publish(&temporary, &path)
    }

    /// This store's pieces.
    pub(super) fn list(&self) -> Result<Vec<PieceFile>> {
        let mut pieces = list_pieces(self.dir)?;
        pieces.retain(|piece| piece.store == self.store);
        Ok(pieces)
    }
}

/// One file of an archive, as its name describes it.
pub(super) struct PieceFile {
    pub store: u128,
    pub stretch: Range<Lsn>,
    pub path: PathBuf,
}

impl PieceFile {
    /// `None` for a file that is none of ours.
    fn named(path: PathBuf) -> Option<PieceFile> {
        let name = path.file_name()?.to_str()?.strip_suffix(".log")?.trim_end_matches(".log");
        let (store, stretch) = name.split_once('-').filter(|(store, _)| store.len() == 32)?;
        let (from, to) = stretch.split_once('-')?;
        let store = u128::from_str_radix(store, 16).ok()?;
        let stretch = Lsn(from.parse().ok()?)..Lsn(to.parse().ok()?);
        let is_valid = stretch.end <= Lsn::MAX && (1..=MAX_PIECE).contains(&stretch.end.since(stretch.start));
        is_valid.then_some(PieceFile { store, stretch, path })
    }

    /// Its log, verified.
    pub(super) fn read(&self) -> Result<Vec<u8>> {
        let Range { start, end } = self.stretch;
        let mut bytes = Vec::new();
        File::open(&self.path)
            .and_then(|file| file.take(piece::HEADER as u64 + end.since(start) + 1).read_to_end(&mut bytes))
            .map_err(Error::file("read", &self.path))?;
        piece::decode(&bytes, self.store, start, end).map(Vec::from).map_err(|reason| self.refuse(reason))
    }

    pub(super) fn refuse(&self, reason: &'static str) -> Error {
        Error::BadArchive { path: self.path.clone(), reason }
    }
}

/// The pieces of every store, in no order.
pub(super) fn list_pieces(dir: &Path) -> Result<Vec<PieceFile>> {
    let fail = Error::file("read the archive", dir);
    let mut pieces = Vec::new();
    for entry in fs::read_dir(dir).map_err(&fail)? {
        pieces.extend(PieceFile::named(entry.map_err(&fail)?.path()));
    }
    Ok(pieces)
}
