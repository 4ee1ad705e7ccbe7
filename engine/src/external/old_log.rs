//! Reading the log that a backup and the archive hold between them, by LSN.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::archive::PieceFile;
use super::{Archive, BackupFile, MAX_PIECE, piece};
use crate::ids::{Lsn, Span};
use crate::page::Frame;
use crate::{Error, Result};

pub(super) const FORKED: &str = "two copies of the store have gone different ways there";

enum Place {
    Archive(PieceFile),
    Backup(Arc<BackupFile>, u64),
}

pub(crate) struct OldLog {
    store: u128,
    /// By their starts.
    pieces: Vec<(Range<Lsn>, Place)>,
    /// The last two that were read, since a record may lie across both.
    recent: [(Lsn, Vec<u8>); 2],
}

impl Place {
    fn refuse(&self, reason: &'static str) -> Error {
        match self {
            Place::Archive(file) => file.refuse(reason),
            Place::Backup(backup, _) => backup.refuse(reason),
        }
    }

    fn read(&self, store: u128, stretch: &Range<Lsn>) -> Result<Vec<u8>> {
        match self {
            Place::Archive(file) => file.read(),
            Place::Backup(backup, offset) => {
                let len = piece::HEADER + stretch.end.since(stretch.start) as usize;
                piece::decode(&backup.read(*offset, len)?[..len], store, stretch.start, stretch.end)
                    .map(Vec::from)
                    .map_err(|reason| backup.refuse(reason))
            }
        }
    }
}

impl OldLog {
    pub(crate) fn new(store: u128, backup: Option<&Arc<BackupFile>>) -> OldLog {
        let of_backup = |backup: &Arc<BackupFile>| {
            Vec::from_iter(
                backup
                    .contents
                    .log
                    .iter()
                    .map(|(stretch, offset)| (stretch.clone(), Place::Backup(backup.clone(), *offset))),
            )
        };
        OldLog { store, pieces: backup.map(of_backup).unwrap_or_default(), recent: Default::default() }
    }

    pub(crate) fn add_archive(&mut self, dir: &Path) -> Result<()> {
        let found = Archive { dir, store: self.store }.list()?;
        if found.is_empty() {
            return Err(Error::BadArchive { path: dir.into(), reason: "it holds no log of this store" });
        }
        let found: Vec<_> =
            found.into_iter().map(|file| (file.stretch.clone(), Place::Archive(file))).collect();
        for (ours, backup) in &self.pieces {
            let log = (ours.start, backup.read(self.store, ours)?);
            for (theirs, place) in
                found.iter().filter(|(theirs, _)| theirs.start < ours.end && ours.start < theirs.end)
            {
                if place.read(self.store, theirs).is_ok_and(|other| !agree(&log, &(theirs.start, other))) {
                    return Err(place.refuse(FORKED));
                }
            }
        }
        self.pieces.extend(found);
        self.pieces.sort_by_key(|(stretch, _)| stretch.start);
        Ok(())
    }

    pub(crate) fn end(&self) -> Lsn {
        self.pieces.iter().map(|(stretch, _)| stretch.end).max().unwrap_or_default()
    }

    /// Fills `out` from `at` on.
    pub(crate) fn copy(&mut self, mut at: Lsn, mut out: &mut [u8]) -> Result<()> {
        while !out.is_empty() {
            let holds = |(from, log): &&(Lsn, Vec<u8>)| *from <= at && at.since(*from) < log.len() as u64;
            let Some((from, log)) = self.recent.iter().find(holds) else {
                self.recent[1] = self.load(at)?;
                self.recent.reverse();
                continue;
            };
            let log = &log[at.since(*from) as usize..];
            let now = out.split_off_mut(..log.len().min(out.len())).expect("within the rest");
            now.copy_from_slice(&log[..now.len()]);
            at.0 += now.len() as u64;
        }
        Ok(())
    }

    /// Appends the record at `lsn` to `out`. `None` if it does not end by `limit`.
    pub(crate) fn record(
        &mut self,
        lsn: Lsn,
        limit: Lsn,
        out: &mut Vec<u8>,
    ) -> Result<Option<(Span, Frame)>> {
        let mut frame = [0; Frame::LEN];
        if limit.since(lsn) < Frame::LEN as u64 {
            return Ok(None);
        }
        self.copy(lsn, &mut frame)?;
        let frame = Frame::decode(&frame).ok_or(Error::LogDamaged { lsn: lsn.0 })?;
        let (span, start) = (Span { lsn, end: Lsn(lsn.0 + frame.len as u64) }, out.len());
        if span.end > limit {
            return Ok(None);
        }
        out.resize(start + frame.len, 0);
        self.copy(lsn, &mut out[start..]).map(|()| Some((span, frame)))
    }

    /// Of the good pieces that hold `at`, the one that reaches furthest. They must all agree.
    fn load(&self, at: Lsn) -> Result<(Lsn, Vec<u8>)> {
        let (before, after) =
            self.pieces.split_at(self.pieces.partition_point(|(stretch, _)| stretch.start <= at));
        let near = before.iter().rev().take_while(|(stretch, _)| at.since(stretch.start) < MAX_PIECE);
        let mut holding: Vec<_> = near.filter(|(stretch, _)| at < stretch.end).collect();
        holding.sort_by_key(|(stretch, _)| std::cmp::Reverse(stretch.end));
        let mut best = Err(Error::ArchiveGap {
            from: at.0,
            to: after.first().map_or(Lsn::MAX, |(next, _)| next.start).0,
        });
        for (stretch, place) in holding {
            let read = place.read(self.store, stretch).map(|log| (stretch.start, log));
            if read
                .as_ref()
                .is_ok_and(|read| !self.recent.iter().chain(&best).all(|other| agree(read, other)))
            {
                return Err(place.refuse(FORKED));
            }
            best = best.or(read);
        }
        best
    }
}

/// Whether two stretches are the same where they overlap.
pub(super) fn agree(a: &(Lsn, Vec<u8>), b: &(Lsn, Vec<u8>)) -> bool {
    let start = a.0.max(b.0);
    let [a, b] = [a, b].map(|(from, log)| log.get(start.since(*from) as usize..).unwrap_or_default());
    a.starts_with(b) || b.starts_with(a)
}
