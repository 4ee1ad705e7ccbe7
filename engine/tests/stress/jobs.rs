//! What runs beside the writers, each on a thread of its own.

use std::sync::atomic::Ordering::SeqCst;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use mendb::{Db, Error, Options, ProblemKind, Restore, Result};

use crate::child::Shared;
use crate::config::MIB;
use crate::damage::overwrite_a_window;
use crate::verify::{View, assert_no_harm, compare_store};
use crate::watchdog::watched;

/// Whether a turn proved what its job is there for. A run goes on until each job has had one that did.
#[derive(PartialEq)]
pub(crate) enum Turn {
    Counts,
    ProvedNothing,
}

pub(crate) struct Job {
    pub name: &'static str,
    pub max_pause_millis: u64,
    pub turn: fn(&Shared, &mut Rng) -> Result<Turn>,
}

pub(crate) const JOBS: [Job; 9] = [
    Job { name: "snapshot", max_pause_millis: 500, turn: hold_a_snapshot },
    Job { name: "scrub", max_pause_millis: 50, turn: scrub },
    Job { name: "check", max_pause_millis: 2000, turn: check },
    Job { name: "compact", max_pause_millis: 3000, turn: compact },
    Job { name: "backup", max_pause_millis: 1500, turn: back_up },
    Job { name: "checkpoint", max_pause_millis: 1000, turn: checkpoint },
    Job { name: "sync", max_pause_millis: 500, turn: sync },
    Job { name: "health", max_pause_millis: 100, turn: health },
    Job { name: "damage", max_pause_millis: 1000, turn: damage },
];

/// Runs something that holds a snapshot, which may expire, but only once it is really old.
fn may_expire<T>(db: &Db, hold: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
    let began = db.health().log.end_lsn;
    match hold() {
        Err(Error::SnapshotExpired) => {
            let log = db.health().log;
            let held = log.end_lsn - began;
            assert!(held >= log.limit / 4, "expired after {held} bytes of log, whose limit is {}", log.limit);
            Ok(None)
        }
        result => result.map(Some),
    }
}

fn hold_a_snapshot(shared: &Shared, random: &mut Rng) -> Result<Turn> {
    let compared = may_expire(&shared.db, || {
        let before = shared.committed();
        let view = View::take(&shared.db, || shared.bounds_since(before))?;
        // Mostly briefly, so that some snapshots outlive their comparison in the smallest log too.
        let max_millis = if random.u8(..4) == 0 { 1000 } else { 20 };
        sleep(Duration::from_millis(random.u64(..max_millis)));
        view.compare(&shared.model)
    })?;
    Ok(if compared.is_some() { Turn::Counts } else { Turn::ProvedNothing })
}

fn scrub(shared: &Shared, _: &mut Rng) -> Result<Turn> {
    let report = shared.db.scrub()?;
    assert!(report.lost.is_empty(), "scrub: {report:?}");
    if !shared.run.config.damage {
        assert_no_harm(&shared.db, shared.run.config);
        assert!(report.repaired == 0 && report.freed_pages == 0, "scrub of a healthy device: {report:?}");
    }
    Ok(Turn::Counts)
}

fn check(shared: &Shared, _: &mut Rng) -> Result<Turn> {
    let report = shared.db.check()?;
    assert!(report.lost.is_empty(), "check finds losses: {:?}", report.lost);
    for problem in &report.problems {
        let from_damage = matches!(problem.kind, ProblemKind::Damaged | ProblemKind::Unprotected);
        assert!(shared.run.config.damage && from_damage, "check finds {problem:?}");
    }
    Ok(Turn::Counts)
}

fn compact(shared: &Shared, _: &mut Rng) -> Result<Turn> {
    let _may_shrink = shared.file_length.lock();
    shared.db.compact()?;
    Ok(Turn::Counts)
}

fn back_up(shared: &Shared, random: &mut Rng) -> Result<Turn> {
    let [written, moved, restored] = ["backup", "moved", "restored"].map(|name| shared.run.dir.join(name));
    let before = shared.committed();
    let Some(report) = may_expire(&shared.db, || shared.db.backup(&written))? else {
        return Ok(Turn::ProvedNothing);
    };
    let bounds = shared.bounds_since(before);
    assert!(report.lost.is_empty(), "backup: {report:?}");
    // A store may repair from its last backup, which would hide a failure of its own redundancy.
    std::fs::rename(&written, &moved).unwrap();
    if random.bool() {
        return Ok(Turn::ProvedNothing);
    }

    let options = Options::new().cache_size(8 * MIB).force(true);
    let report = watched("restore", || options.restore(&Restore::new(&moved), &restored))?;
    assert!(report.lost.is_empty(), "restore: {report:?}");
    let copy = options.read_only(true).open(&restored)?;
    compare_store(&copy, &shared.model, bounds)?;
    let report = copy.check()?;
    assert!(report.is_clean(), "a restored store has {:?}", report.problems.first());
    std::fs::remove_file(restored).unwrap();
    Ok(Turn::Counts)
}

fn checkpoint(shared: &Shared, _: &mut Rng) -> Result<Turn> {
    shared.db.checkpoint()?;
    Ok(Turn::Counts)
}

fn sync(shared: &Shared, _: &mut Rng) -> Result<Turn> {
    let committed = shared.committed();
    shared.db.sync()?;
    for (writer, steps) in committed.into_iter().enumerate() {
        shared.report(format_args!("durable {writer} {steps}"));
    }
    Ok(Turn::Counts)
}

fn health(shared: &Shared, _: &mut Rng) -> Result<Turn> {
    assert_no_harm(&shared.db, shared.run.config);
    shared.db.health().writes_stopped.map_or(Ok(Turn::Counts), Err)
}

/// The only source of damage, so that a whole scrub begins and ends between any two windows.
fn damage(shared: &Shared, random: &mut Rng) -> Result<Turn> {
    if shared.windows.load(SeqCst) == 0 {
        // The child before this one may have been killed between a window and its scrub.
        watched("scrub before damage", || scrub(shared, random))?;
    }
    let before = shared.db.health();
    {
        // Only the length of a file that grows can change.
        let _may_not_shrink = if before.grows { Some(shared.file_length.lock()) } else { None };
        shared.windows.fetch_add(1, SeqCst);
        shared.report(format_args!("window"));
        overwrite_a_window(&shared.run.store(), before.io.direct, random);
    }
    // Let the others meet it first.
    sleep(Duration::from_millis(random.u64(..300)));
    watched("scrub after damage", || scrub(shared, random))?;
    let repaired = shared.db.health().repairs.total > before.repairs.total;
    Ok(if repaired { Turn::Counts } else { Turn::ProvedNothing })
}
