//! The log archive: a folder of pieces, each named `STORE-FROM-TO.log`. Stores may share a folder, and after a
//! crash pieces may overlap.

use std::fs::{self, File};
use std::io::Write;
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
    pub(super) fn list(&self) -> Result<Vec<(Range<Lsn>, PathBuf)>> {
        let (prefix, fail) = (format!("{:032x}-", self.store), Error::file("read the archive", self.dir));
        let stretch = |name: &str| {
            let (from, to) =
                name.strip_prefix(&prefix)?.strip_suffix(".log")?.trim_end_matches(".log").split_once('-')?;
            let (from, to) = (Lsn(from.parse().ok()?), Lsn(to.parse().ok()?));
            (to <= Lsn::MAX && (1..=MAX_PIECE).contains(&to.since(from))).then_some(from..to)
        };
        let mut pieces = Vec::new();
        for entry in fs::read_dir(self.dir).map_err(&fail)? {
            let entry = entry.map_err(&fail)?;
            pieces
                .extend(entry.file_name().to_str().and_then(stretch).map(|stretch| (stretch, entry.path())));
        }
        Ok(pieces)
    }
}
