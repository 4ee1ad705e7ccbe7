//! The whole engine on the simulated device, under power cuts and device faults. A seed replays exactly.
//!
//! For the long run, `MENDB_SIM_SEED` is the first seed, `MENDB_SIM_CUTS` the number of cuts, and `MENDB_SIM_THREADS`
//! the number of lives at a time. With one cut it is the whole life of that seed.

mod damage;
#[path = "../fixtures/mod.rs"]
mod fixtures;
mod media;
mod model;
mod plan;
mod tally;
mod verify;
mod workload;
mod world;

use std::sync::Mutex;

use mendb::Source;
use plan::{Faults, Plan, ROUND, Start};
use tally::{Event, Tally};
use world::World;

/// A run goes on after a life has failed, until so many have.
const MAX_FAILURES: usize = 12;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

fn live(plan: Plan) -> Tally {
    let mut world = World::new(plan);
    (0..plan.cuts()).for_each(|_| world.live_until_cut());
    world.finish()
}

fn run(plans: &[Plan], threads: u64) -> Tally {
    let (plans, tally, failed) =
        (Mutex::new(plans.iter()), Mutex::<Tally>::default(), Mutex::new(Vec::new()));
    let work = || {
        while failed.lock().unwrap().len() < MAX_FAILURES {
            let Some(plan) = plans.lock().unwrap().next().copied() else { break };
            match std::panic::catch_unwind(|| live(plan)) {
                Ok(life) => tally.lock().unwrap().merge(&life),
                Err(_) => failed.lock().unwrap().push(plan.seed),
            }
        }
    };
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let (tally, failed) = (tally.into_inner().unwrap(), failed.into_inner().unwrap());
    println!("{tally}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    tally
}

/// The rare branches ran, the faults hit, and few failures were excused.
fn assert_thorough(tally: &Tally) {
    use Event::*;
    let cuts = [CutInRestart, CutInRollback, CutInCleaning, CutInUpgrade, CutAmongOldZones, CutInRefill];
    let restarts = [Loser, Redone, DoubtfulKept, DoubtfulDropped, Upgraded];
    let space = [
        Retired,
        Lap,
        Full,
        ZoneReused,
        StripeContinued,
        Holes,
        Move,
        WindowLost,
        Graft,
        LeafPastTheCache,
        Prewrite,
        LastBlockInPlace,
        LastBlockMoved,
        Dictionary,
    ];
    let media = [CutInBackupFile, CutInArchiveFile, Restore, Salvage, Replacement];
    // Only format 1 repaired from the cache.
    let sources = Source::ALL.iter().filter(|source| **source != Source::Cache).map(|source| Repair(*source));
    let widths = [1, 2, 4, 6, 8, 10, 12, 14, 16].map(Width);
    let wanted = [&cuts[..], &restarts, &space, &media, &widths].concat().into_iter().chain(sources);
    assert_eq!(Vec::from_iter(wanted.filter(|event| tally.count(*event) == 0)), [], "these never happened");
    assert!(tally.count(CutAtWork) > tally.count(Cut) / 2, "most cuts came when all was done");
    assert!(tally.count(CutWithDamage) > tally.count(Cut) / 5 * 2, "few cuts came with damage");
    assert!(tally.count(Cornered) <= 3 + tally.count(Cut) / 1000, "too many failures were excused");
}

#[test]
fn power_cuts_lose_no_commit_and_show_no_part_of_one() {
    assert_thorough(&run(&Vec::from_iter((0..ROUND).map(Plan::of)), 1));
}

#[test]
#[ignore = "takes about ten minutes: cargo test --release -p mendb --test simulation -- --ignored --nocapture"]
fn a_long_run_of_power_cuts() {
    let (mut plans, mut cuts) = (Vec::new(), 0);
    let (first, wanted) = (setting("MENDB_SIM_SEED", 0), setting("MENDB_SIM_CUTS", 100_000));
    while cuts < wanted {
        let plan = Plan::of(first + plans.len() as u64);
        cuts += plan.cuts();
        plans.push(plan);
    }
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let tally = run(&plans, setting("MENDB_SIM_THREADS", cores as u64));
    if cuts >= 10_000 {
        assert_thorough(&tally);
    }
}

#[test]
fn a_short_workload_survives_a_cut_at_every_one_of_its_ios() {
    let mut base = World::new(Plan { seed: 3, faults: Faults::PowerOnly, start: Start::Device });
    (0..3).for_each(|_| base.live_until_cut());
    let cut_at = |io| {
        let mut world = base.fork(io);
        world.cut_during_short_workload(io)
    };
    let ios = (0..).take_while(|io| cut_at(*io)).count();
    assert!(ios > 100, "the workload has {ios} I/Os");
}

#[test]
fn a_spare_that_the_file_system_puts_beside_its_blocks_mirror_is_moved_away_from() {
    assert!(live(Plan::of(1233)).count(Event::Retired) > 0);
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| {
        let mut world = World::new(Plan::of(seed));
        (0..15).for_each(|_| world.live_until_cut());
        world.fingerprint()
    };
    assert_eq!(trace(9), trace(9));
    assert_ne!(trace(9), trace(11));
}
