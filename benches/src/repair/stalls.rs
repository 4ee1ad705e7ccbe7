//! Timed gets on failed leaves, each beside one on a healthy leaf.
//!
//! A get counts as a repair only if the store reports one of that leaf, and as healthy only if it reports none and
//! the device was read.

use std::collections::BTreeSet;
use std::fs::OpenOptions;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mendb::fault::Fault;
use mendb::inspect::PageInfo;
use mendb::{RepairEvent, Source, testing};
use mendb_blockdev::BLOCK;
use serde_json::{Value, json};

use super::subject::{Leaf, Subject};
use crate::data;
use crate::timing::{Times, timed};

/// Rounds in a row that may pass without a repair.
pub(super) const MAX_ROUNDS_IN_VAIN: u32 = 10;

pub(super) type Spoil<'a> = dyn Fn(&Subject, &PageInfo) -> Result<()> + 'a;

/// A get with a repair.
pub(super) struct Sample {
    pub source: Source,
    pub chain_length: u32,
    pub time: Duration,
    pub bytes_read: u64,
}

#[derive(Default)]
pub(super) struct Stalls {
    pub healthy: Times,
    pub failed: Times,
    pub samples: Vec<Sample>,
}

/// Gets that did not give the committed value.
#[derive(Clone, Copy, Default)]
pub(super) struct Errors {
    pub aborted: u64,
    pub wrong: u64,
}

/// A leaf to spoil, and one to compare it with.
pub(super) struct Trial {
    pub healthy: Leaf,
    pub victim: Leaf,
}

/// What the two gets of a trial took, if they count.
pub(super) struct Outcome {
    pub healthy: Option<Duration>,
    pub sample: Option<Sample>,
}

struct Get {
    time: Duration,
    bytes_read: u64,
    repair: Option<RepairEvent>,
}

impl Stalls {
    pub(super) const COLUMNS: [&str; 7] =
        ["repairs", "healthy p50 µs", "p50 µs", "p99 µs", "max µs", "p50 / healthy", "p99 / healthy"];

    pub(super) fn add(&mut self, outcome: Outcome) {
        if let Some(time) = outcome.healthy {
            self.healthy.record(time);
        }
        if let Some(sample) = outcome.sample {
            self.failed.record(sample.time);
            self.samples.push(sample);
        }
    }

    pub(super) fn mean(&self, figure: impl Fn(&Sample) -> f64) -> f64 {
        self.samples.iter().map(figure).sum::<f64>() / self.samples.len() as f64
    }

    /// The name, and then [`Self::COLUMNS`].
    pub(super) fn row(&self, name: &str) -> Value {
        let base = self.healthy.at(0.5);
        let [p50, p99, max] = [0.5, 0.99, 1.0].map(|quantile| self.failed.at(quantile));
        json!([name, self.samples.len(), base, p50, p99, max, p50 / base, p99 / base])
    }

    pub(super) fn json(&self) -> Value {
        let mut figures = self.failed.json();
        figures["healthy"] = self.healthy.json();
        figures["mean_chain_length"] = self.mean(|sample| sample.chain_length.into()).into();
        figures["mean_bytes_read"] = self.mean(|sample| sample.bytes_read as f64).into();
        figures
    }
}

pub(super) fn injecting(fault: Fault) -> impl Fn(&Subject, &PageInfo) -> Result<()> {
    move |subject, leaf| {
        subject.db.inject(leaf.page, fault, leaf.page)?.map(drop).with_context(|| {
            format!("the fault {fault} could not be made in {} rows: {leaf:?}", subject.rows)
        })
    }
}

/// Garbage on the image's first block, where the workload left it. `inject` would first write the page anew.
pub(super) fn spoil_in_place(subject: &Subject, leaf: &PageInfo) -> Result<()> {
    let device = OpenOptions::new().write(true).open(&subject.path)?;
    device.write_all_at(&data::noise(leaf.page, 0, BLOCK), leaf.offset)?;
    Ok(device.sync_data()?)
}

impl Subject {
    /// Up to `count` trials whose victims pass `accept`. No two victims share a group of a stripe, so each fault is one
    /// that the store can mend, and no repair mends another victim.
    pub(super) fn trials(&mut self, count: usize, accept: impl Fn(&PageInfo) -> bool) -> Result<Vec<Trial>> {
        let count = count.min(self.rows as usize / 80).clamp(1, 250);
        let mut leaves = self.pick(2 * count)?;
        let candidates = leaves.split_off(count);
        let mut taken_parities = BTreeSet::new();
        let mut trials = Vec::new();
        for (healthy, victim) in leaves.into_iter().zip(candidates) {
            let parities = &victim.info.parity_offsets;
            if accept(&victim.info) && !parities.iter().any(|offset| taken_parities.contains(offset)) {
                taken_parities.extend(parities.iter().copied());
                trials.push(Trial { healthy, victim });
            }
        }
        Ok(trials)
    }

    /// The victim must have been spoiled.
    pub(super) fn run_trial(&mut self, trial: &Trial) -> Result<Outcome> {
        // The healthy leaf may share a block with a victim.
        let healthy = self.get(&trial.healthy)?.filter(|get| get.repair.is_none() && get.bytes_read > 0);
        // The cleaner may have met the victim first.
        let sample = self.get(&trial.victim)?.and_then(|Get { time, bytes_read, repair }| {
            repair.map(|RepairEvent { source, chain_length, .. }| Sample {
                source,
                chain_length,
                time,
                bytes_read,
            })
        });
        Ok(Outcome { healthy: healthy.map(|get| get.time), sample })
    }

    fn get(&mut self, leaf: &Leaf) -> Result<Option<Get>> {
        // A checkpoint may have loaded the leaf.
        testing::evict(&self.db, leaf.info.page)?;
        let key = data::key(leaf.row);
        let snapshot = self.db.snapshot();
        let before = self.db.health();
        let Ok((value, time)) = timed(|| snapshot.get_ref(&self.table, key)) else {
            self.errors.aborted += 1;
            return Ok(None);
        };
        self.errors.wrong += u64::from(!self.is_right(leaf.row, value.as_deref()));
        let after = self.db.health();
        let new_repairs = (after.repairs.total - before.repairs.total) as usize;
        let mut events = after.repairs.recent.into_iter().rev().take(new_repairs);
        Ok(Some(Get {
            time,
            bytes_read: after.io_stats.bytes_read - before.io_stats.bytes_read,
            repair: events.find(|event| event.page == Some(leaf.info.page)),
        }))
    }

    /// Times `count` gets on leaves that `spoil` has made fail.
    pub(super) fn stalls(&mut self, count: usize, spoil: &Spoil<'_>) -> Result<Stalls> {
        let mut stalls = Stalls::default();
        let mut in_vain = 0;
        while stalls.samples.len() < count {
            self.live_on()?;
            let before = stalls.samples.len();
            let trials = self.trials(count - before, |_| true)?;
            trials.iter().try_for_each(|trial| spoil(self, &trial.victim.info))?;
            self.cool()?;
            for trial in &trials {
                stalls.add(self.run_trial(trial)?);
            }
            in_vain = if stalls.samples.len() > before { 0 } else { in_vain + 1 };
            ensure!(in_vain < MAX_ROUNDS_IN_VAIN, "no fault led to a repair");
        }
        Ok(stalls)
    }
}

impl std::ops::AddAssign for Errors {
    fn add_assign(&mut self, other: Errors) {
        self.aborted += other.aborted;
        self.wrong += other.wrong;
    }
}
