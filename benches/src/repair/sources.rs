//! Stalls by the source of the repair, in stripes of full width.
//!
//! The damage is garbage on an image's first block, where the workload left it. The store has no background threads
//! here: their work is done between the rounds, so nothing but the timed get meets the damage or reads the device.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, ensure};
use mendb::inspect::PageInfo;
use mendb::{Options, Source, testing};
use mendb_blockdev::ZONE_BYTES;

use super::stalls::{Errors, MAX_ROUNDS_IN_VAIN, Stalls, spoil_in_place};
use super::subject::Subject;

/// Sixteen extents of data and two of parity.
const FULL_WIDTH_ZONES: usize = 9;

pub(super) struct Sources {
    /// [`Source::BackupPage`] and [`Source::Parity`] have all the repairs asked for; others, those that came up.
    pub stalls: BTreeMap<Source, Stalls>,
    /// The fewest data blocks in a group that was spoiled.
    pub width: usize,
    pub errors: Errors,
}

struct Run {
    subject: Subject,
    count: usize,
    sources: Sources,
}

pub(super) fn run(path: &Path, options: Options, rows: u64, count: usize) -> Result<Sources> {
    // A file can grow to hold stripes of full width. A device gets those that suit its size.
    let is_device = path.exists() && !path.is_file();
    let options = if is_device { options } else { testing::stripe_zones(options, FULL_WIDTH_ZONES) };
    let subject = Subject::create(path, testing::seeded(options, 1), rows)?;
    let sources = Sources { stalls: BTreeMap::new(), width: usize::MAX, errors: Errors::default() };
    let mut run = Run { subject, count, sources };
    for source in [Source::BackupPage, Source::Parity] {
        let mut in_vain = 0;
        while !run.has_enough(source) {
            let before = run.taken(source);
            run.prepare(source)?;
            run.round()?;
            in_vain = if run.taken(source) > before { 0 } else { in_vain + 1 };
            ensure!(in_vain < MAX_ROUNDS_IN_VAIN, "no fault led to a repair from {source}");
        }
    }
    run.subject.db.close()?;
    Ok(Sources { errors: run.subject.errors, ..run.sources })
}

impl Run {
    fn taken(&self, source: Source) -> usize {
        self.sources.stalls.get(&source).map_or(0, |stalls| stalls.samples.len())
    }

    fn has_enough(&self, source: Source) -> bool {
        self.taken(source) >= self.count
    }

    /// A small store keeps all its chains, so for parity its log must be reclaimed.
    fn prepare(&mut self, wanted: Source) -> Result<()> {
        self.subject.live_on()?;
        self.subject.cool()?;
        if wanted == Source::Parity {
            self.subject.fill_log(ZONE_BYTES)?;
            testing::reclaim(&self.subject.db)?;
        }
        Ok(())
    }

    fn round(&mut self) -> Result<()> {
        let stripes = self.subject.db.inspect_map()?.stripes;
        let width = stripes.iter().map(|stripe| stripe.data_offsets.len()).max().unwrap_or(0);
        let widest = stripes.iter().filter(|stripe| stripe.data_offsets.len() == width);
        let extents = Vec::from_iter(widest.flat_map(|stripe| &stripe.data_offsets));
        let done = Vec::from_iter(Source::ALL.iter().copied().filter(|source| self.has_enough(*source)));
        let accept = |leaf: &PageInfo| {
            extents.contains(&&(leaf.offset / ZONE_BYTES * ZONE_BYTES))
                && leaf.source.is_some_and(|source| !done.contains(&source))
        };
        let trials = self.subject.trials(usize::MAX, accept)?;
        for trial in &trials {
            spoil_in_place(&self.subject, &trial.victim.info)?;
            self.sources.width = self.sources.width.min(width);
        }
        for trial in &trials {
            let outcome = self.subject.run_trial(trial)?;
            // The event decides, and not what `inspect` foresaw: another victim's block may hold the earlier image.
            let Some(source) = outcome.sample.as_ref().map(|sample| sample.source) else { continue };
            if !self.has_enough(source) {
                self.sources.stalls.entry(source).or_default().add(outcome);
            }
        }
        Ok(())
    }
}
