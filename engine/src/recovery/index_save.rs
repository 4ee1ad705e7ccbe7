//! Writing the index at a checkpoint, from the leaves up. Nothing that the label names is overwritten.

use std::collections::{BTreeMap, BTreeSet};

use mendb_blockdev::{Address, AlignedBuf, PageWrite, Side};
use zerocopy::IntoBytes;

use super::directory::{Place, Summary, Totals};
use super::index::Index;
use crate::Result;
use crate::ids::Lsn;

/// Blocks in one submission.
const BATCH: usize = 1024;

impl Index {
    pub(crate) fn is_dirty(&self) -> bool {
        !self.state.lock().dirty.is_empty()
    }

    /// Writes the changed index pages for the checkpoint that began at `version`. `publish` gets the top
    /// of the index and the oldest log that a page needs, and puts them in the label. One at a time.
    pub(crate) fn save(
        &self,
        version: Lsn,
        publish: impl FnOnce(&[Summary], Option<Lsn>) -> Result<()>,
    ) -> Result<()> {
        self.load_analysed()?;
        let dirty = std::mem::take(&mut self.state.lock().dirty);
        let saved = self.write_pages(dirty.clone(), version).and_then(|summaries| {
            let mut top = self.state.lock().top.clone();
            for (place, summary) in summaries.iter().filter(|(place, _)| place.parent().is_none()) {
                top.resize(top.len().max(place.number as usize + 1), Summary::default());
                top[place.number as usize] = *summary;
            }
            publish(&top, Totals::of(&top).floor)?;
            Ok((top, summaries))
        });

        let mut state = self.state.lock();
        let (top, summaries) = saved.inspect_err(|_| state.dirty.extend(dirty))?;
        for (place, summary) in summaries {
            if let Some(parent) = place.parent() {
                state.directories.get_mut(&parent).expect("loaded before its child")[place.in_parent()] =
                    summary;
            }
        }
        (state.top, state.checkpoint) = (top, version);
        state.bad_copies.clear();
        Ok(())
    }

    fn write_pages(&self, mut todo: BTreeSet<Place>, version: Lsn) -> Result<BTreeMap<Place, Summary>> {
        let mut summaries = BTreeMap::new();
        let mut batch: Vec<(Address, AlignedBuf)> = Vec::new();
        // Places sort by level, so each page comes after its children.
        while let Some(place) = todo.pop_first() {
            let state = self.state.lock();
            let old = state.summary(place);
            let (summary, bytes) = if place.level == 0 {
                let zone = &state.zones[&place.number];
                old.rewrite(place, version, zone.totals(), zone.bytes())
            } else {
                let latest = |(i, saved): (usize, &Summary)| *summaries.get(&place.child(i)).unwrap_or(saved);
                let children: Vec<Summary> =
                    state.directories[&place].iter().enumerate().map(latest).collect();
                old.rewrite(place, version, Totals::of(&children), children.as_bytes())
            };
            drop(state);
            batch.extend(
                Side::BOTH.into_iter().filter_map(|side| summary.address(place, side).zip(bytes.clone())),
            );
            summaries.insert(place, summary);
            todo.extend(place.parent());
            if batch.len() >= BATCH || (todo.is_empty() && !batch.is_empty()) {
                let mut writes: Vec<_> =
                    batch.iter_mut().map(|(at, bytes)| PageWrite::new(*at, bytes)).collect();
                self.log.guard(self.volume.write_proved(&mut writes))?;
                batch.clear();
            }
        }
        Ok(summaries)
    }
}
