//! Making the bytes of a snapshot from the tables, as they are asked for.
//!
//! Nothing is copied to a file. The same state always gives the same bytes, so any part can be made again.
//!
//! A mendb snapshot expires if writes fill the log while it is held. openraft stops a leader that cannot read its
//! snapshot, and a slow follower must not cause that. So an export that has expired is *withdrawn*: it goes on with
//! zeroes, the follower refuses those, and openraft starts again.

use std::collections::VecDeque;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use mendb::Snapshot;
use tokio::sync::OwnedRwLockReadGuard;

use super::frame::{FrameWriter, HEADER_LEN, RunningCrc};
use crate::error::{Error, Result};
use crate::store::Store;
use crate::tables::Tables;

/// The transport reads a chunk again when its message fails. Further back than this many frames, that means going
/// through the tables from their start.
const REMEMBERED_FRAMES: usize = 64;
const MAX_ZEROES: u64 = 64 << 10;

/// What keeps the state the same from the first byte to the last.
pub(crate) enum Isolation {
    Snapshot(Snapshot),
    /// Nothing is applied while this is held, so each frame can come from a snapshot of its own.
    PausedState {
        _guard: OwnedRwLockReadGuard<()>,
    },
}

/// Some of a snapshot's bytes.
#[derive(Default)]
pub(super) struct Piece {
    pub offset: u64,
    pub bytes: Vec<u8>,
}

impl Piece {
    pub(super) fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }
}

/// All that it takes to make one frame.
#[derive(Clone, Default)]
struct FrameStart {
    offset: u64,
    crc: RunningCrc,
    contents: Contents,
}

#[derive(Clone, Default)]
enum Contents {
    #[default]
    Start,
    /// The `End` frame, if there is no such table.
    Rows {
        table: usize,
        from: Bound<Vec<u8>>,
    },
    Nothing,
}

pub(crate) struct Export {
    store: Arc<Store>,
    tables: Arc<Tables>,
    meta: Vec<u8>,
    /// `None` once it is withdrawn.
    isolation: Option<Isolation>,
    /// Set when it is withdrawn.
    has_expired: Arc<AtomicBool>,
    /// Of the frames that were made last, and of the next one.
    starts: VecDeque<FrameStart>,
    len: Option<u64>,
}

impl Export {
    pub(crate) fn new(
        store: Arc<Store>,
        tables: Arc<Tables>,
        meta: Vec<u8>,
        isolation: Isolation,
        has_expired: Arc<AtomicBool>,
    ) -> Export {
        let starts = VecDeque::new();
        Export { store, tables, meta, isolation: Some(isolation), has_expired, starts, len: None }
    }

    /// The first call goes through all rows.
    pub(super) fn len(&mut self) -> Result<u64> {
        if self.len.is_none() {
            self.read_at(u64::MAX)?;
        }
        Ok(self.len.expect("reading past the end finds the length"))
    }

    /// A piece that has the byte at `offset`, unless that lies past the end.
    pub(super) fn read_at(&mut self, offset: u64) -> Result<Option<Piece>> {
        match self.find_frame(offset) {
            Err(Error::Store(mendb::Error::SnapshotExpired)) => Ok(self.withdraw(offset)),
            found => found,
        }
    }

    fn find_frame(&mut self, offset: u64) -> Result<Option<Piece>> {
        self.starts.retain(|start| start.offset <= offset);
        loop {
            let mut start = self.starts.back().cloned().unwrap_or_default();
            let Some(frame) = self.make_frame(&mut start.contents)? else {
                self.len = Some(start.offset);
                return Ok(None);
            };
            let piece = Piece { offset: start.offset, bytes: frame.finish(&mut start.crc) };
            start.offset = piece.end();
            if self.starts.len() == REMEMBERED_FRAMES {
                self.starts.pop_front();
            }
            self.starts.push_back(start);
            if offset < piece.end() {
                return Ok(Some(piece));
            }
        }
    }

    /// Makes the frame with `contents`, and changes that to what the next frame has.
    fn make_frame(&self, contents: &mut Contents) -> Result<Option<FrameWriter>> {
        let snapshot = match &self.isolation {
            Some(Isolation::Snapshot(snapshot)) => snapshot.clone(),
            Some(Isolation::PausedState { .. }) => self.store.db.snapshot(),
            None => return Err(mendb::Error::SnapshotExpired.into()),
        };
        let (number, from) = match std::mem::replace(contents, Contents::Nothing) {
            Contents::Start => {
                *contents = Contents::Rows { table: 0, from: Bound::Unbounded };
                return Ok(Some(FrameWriter::start(&self.meta)));
            }
            Contents::Rows { table, from } => (table, from),
            Contents::Nothing => return Ok(None),
        };
        let Some((name, table)) = self.tables.iter().nth(number) else { return Ok(Some(FrameWriter::end())) };
        let mut frame = FrameWriter::rows(name);
        let mut rows = snapshot.range(table, (from, Bound::Unbounded)).cursor();
        *contents = Contents::Rows { table: number + 1, from: Bound::Unbounded };
        while let Some((key, value)) = rows.next()? {
            frame.add_row(key, value);
            if frame.is_full() {
                *contents = Contents::Rows { table: number, from: Bound::Excluded(key.to_vec()) };
                break;
            }
        }
        Ok(Some(frame))
    }

    /// Gives zeroes from `offset` on. A length that the transport has been told still holds.
    fn withdraw(&mut self, offset: u64) -> Option<Piece> {
        if self.isolation.take().is_some() {
            self.has_expired.store(true, Ordering::Relaxed);
            tracing::warn!("a snapshot expired while it was sent; commands wait while the next one is sent");
        }
        let made = self.starts.back().map_or(0, |start| start.offset);
        let len = *self.len.get_or_insert(made + HEADER_LEN as u64);
        if offset >= len {
            return None;
        }
        Some(Piece { offset, bytes: vec![0; (len - offset).min(MAX_ZEROES) as usize] })
    }
}
