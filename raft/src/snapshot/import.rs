//! Writing the rows of a snapshot into staged tables, as its bytes arrive.
//!
//! Invariants:
//! - A frame is verified before any of its rows is written, and the state is never touched here.
//! - After an error nothing is left of what was received. The sender starts again at offset 0.

use std::sync::Arc;

use mendb::Durability;

use super::frame::{Frame, RunningCrc, refuse};
use crate::error::{Error, Result};
use crate::store::Store;
use crate::tables::StagedTables;

/// A snapshot whose frames have been verified as far as they have arrived.
pub(crate) struct Received {
    pub meta: Vec<u8>,
    pub tables: StagedTables,
}

#[derive(Default)]
enum Stage {
    #[default]
    Empty,
    Started(Received),
    Ended(Received),
}

#[derive(Default)]
struct Progress {
    /// All bytes so far.
    len: u64,
    /// Those of a frame that is not whole yet.
    pending: Vec<u8>,
    crc: RunningCrc,
    stage: Stage,
}

pub(crate) struct Import {
    store: Arc<Store>,
    table_names: Vec<String>,
    progress: Progress,
}

impl Import {
    pub(crate) fn new(store: Arc<Store>, table_names: Vec<String>) -> Import {
        Import { store, table_names, progress: Progress::default() }
    }

    pub(super) fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        // Taken, so that an error drops it.
        let mut progress = std::mem::take(&mut self.progress);
        if offset == 0 {
            progress = Progress::default();
        }
        // A chunk comes twice if its answer was lost.
        let known = progress.len.checked_sub(offset).ok_or(refuse("a part of it is missing"))?;
        let new = bytes.get(known as usize..).unwrap_or_default();
        progress.len += new.len() as u64;
        progress.pending.extend_from_slice(new);

        let mut rest = progress.pending.as_slice();
        while let Some(frame) = Frame::take(&mut rest, &mut progress.crc)? {
            progress.stage = self.write_frame(progress.stage, frame)?;
        }
        let taken = progress.pending.len() - rest.len();
        progress.pending.drain(..taken);
        self.progress = progress;
        Ok(())
    }

    fn write_frame(&self, stage: Stage, frame: Frame<'_>) -> Result<Stage> {
        match (stage, frame) {
            (Stage::Empty, Frame::Start { meta }) => {
                let tables = StagedTables::create(&self.store, &self.table_names)?;
                Ok(Stage::Started(Received { meta: meta.to_vec(), tables }))
            }
            // While a release that adds a table is rolled out, that table is empty and some nodes lack it.
            (stage @ Stage::Started(_), Frame::Rows { rows, .. }) if rows.is_empty() => Ok(stage),
            (Stage::Started(received), Frame::Rows { table: name, rows }) => {
                let table = received.tables.tables().get(name);
                let table = table.ok_or_else(|| Error::UndeclaredTable { name: name.to_owned() })?;
                self.store.db.write(|tx| {
                    // The commit that installs the snapshot flushes for this one.
                    tx.set_durability(Durability::Relaxed);
                    tx.put_many(table, rows.iter().copied())
                })?;
                Ok(Stage::Started(received))
            }
            (Stage::Started(received), Frame::End) => Ok(Stage::Ended(received)),
            _ => Err(refuse("its frames are out of order")),
        }
    }

    /// Fails unless the whole snapshot is here, and nothing more.
    pub(super) fn check_whole(&mut self) -> Result<()> {
        let reason = match self.progress.stage {
            Stage::Ended(_) if self.progress.pending.is_empty() => return Ok(()),
            Stage::Ended(_) => "there are bytes after its end",
            Stage::Empty | Stage::Started(_) => "its end is missing",
        };
        self.progress = Progress::default();
        Err(refuse(reason))
    }

    pub(super) fn take(&mut self) -> Result<Received> {
        self.check_whole()?;
        match std::mem::take(&mut self.progress).stage {
            Stage::Ended(received) => Ok(received),
            Stage::Empty | Stage::Started(_) => unreachable!("a whole snapshot has ended"),
        }
    }
}
