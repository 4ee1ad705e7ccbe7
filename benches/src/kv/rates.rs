//! Rates on a loaded store.
//!
//! One engine at a time is loaded and then measured without a pause or a reopen, as a program would meet it. Engines
//! that took turns would each do their background work in the others' time.

use std::path::Path;

use anyhow::Result;
use serde_json::Value;

use super::engines::{Engine, Kind};
use super::{ROUNDS, Setup, verify_all};
use crate::timing::{rate, timed_with_processor};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Rate {
    Get,
    Scan,
    #[value(name = "commit_1")]
    Commit1,
    #[value(name = "commit_16")]
    Commit16,
    Update,
}

impl Rate {
    pub(super) const ALL: [Rate; 5] = [Rate::Get, Rate::Scan, Rate::Commit1, Rate::Commit16, Rate::Update];

    /// In the JSON.
    pub(super) fn name(self, setup: &Setup<'_>) -> String {
        match self {
            Rate::Get => "get".into(),
            Rate::Scan => "scan".into(),
            Rate::Commit1 => "commit_1".into(),
            Rate::Commit16 => "commit_16".into(),
            Rate::Update => format!("update_{}", setup.updates_per_commit),
        }
    }

    fn measure(self, setup: &Setup<'_>, engine: &dyn Engine) -> Result<f64> {
        match self {
            Rate::Get => setup.gets(engine, 1, ((1 << 20) / setup.value_len).clamp(1, 10_000)),
            Rate::Scan => rate(1, setup.round, |_| verify_all(engine, setup.rows)),
            Rate::Commit1 => setup.updates(engine, 1, 1),
            Rate::Commit16 => setup.updates(engine, 16, 1),
            Rate::Update => setup.updates(engine, 1, setup.updates_per_commit),
        }
    }
}

/// Adds the rates to `figures`, each as the mean over rounds that follow each other at once.
/// `loaded` holds the engine's closed store.
pub(super) fn measure(
    setup: &Setup<'_>,
    kind: Kind,
    loaded: &Path,
    rates: &[Rate],
    figures: &mut Value,
) -> Result<()> {
    let folder = setup.folder()?;
    let engine = (kind.open)(if kind.works_in_background { folder.path() } else { loaded }, setup.cache)?;
    if kind.works_in_background {
        setup.load(&*engine)?;
        engine.write_back()?;
    }
    // This also warms its cache.
    verify_all(&*engine, setup.rows)?;
    let setup = &Setup { round: ROUNDS * setup.round, ..*setup };
    for rate in rates {
        let (per_second, took) = timed_with_processor(|| rate.measure(setup, &*engine))?;
        figures[rate.name(setup)] = per_second.into();
        figures["processor_us"][rate.name(setup)] =
            (1e6 * took.processor.as_secs_f64() / (per_second * took.time.as_secs_f64())).into();
    }
    verify_all(&*engine, setup.rows).map(drop)
}
