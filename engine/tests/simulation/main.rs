//! The whole engine on the simulated device, under power cuts and device faults. A seed replays exactly.
//!
//! `MENDB_SIM_SEED` is the first seed, and `MENDB_SIM_CUTS` the number of cuts for the long run.

mod media;
mod model;
mod workload;
mod world;

use world::{Faults, World};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Lives of 50 cuts each: plain, with device faults, with the loss of a device, and with faults again.
fn run(cuts: u64) -> world::Tally {
    let mut tally = world::Tally::default();
    for seed in (setting("MENDB_SIM_SEED", 0)..).take(cuts.div_ceil(50) as usize) {
        let mut world = World::new(
            seed,
            [Faults::PowerOnly, Faults::Device, Faults::Media, Faults::Device][seed as usize % 4],
        );
        (0..50).for_each(|_| world.live_until_cut());
        world.finish();
        tally += world.tally;
    }
    println!("{tally:#?}");
    tally
}

#[test]
fn power_cuts_lose_no_commit_and_show_no_part_of_one() {
    let tally = run(1000);
    // The rare branches ran.
    assert!(tally.cuts_in_restart > 0 && tally.cuts_in_rollback > 0 && tally.losers > 0 && tally.redone > 0);
    assert!(
        tally.doubtful_kept > 0
            && tally.doubtful_dropped > 0
            && tally.repairs > 0
            && tally.retired > 0
            && tally.laps > 0
    );
    assert!(
        tally.restores > 0
            && tally.replacements > 0
            && tally.cuts_in_refill > 0
            && tally.moves > 0
            && tally.salvages > 0
    );
}

#[test]
#[ignore = "takes about ten minutes: cargo test --release -p mendb --test simulation -- --ignored --nocapture"]
fn a_long_run_of_power_cuts() {
    let cuts = setting("MENDB_SIM_CUTS", 100_000);
    let tally = run(cuts);
    assert!(tally.cuts >= cuts && tally.cornered <= cuts / 1000);
}

#[test]
fn a_short_workload_survives_a_cut_at_every_one_of_its_ios() {
    let mut base = World::new(3, Faults::PowerOnly);
    (0..3).for_each(|_| base.live_until_cut());
    let cut_at = |io| {
        let mut world = base.fork(io);
        world.cut_during_short_workload(io)
    };
    let ios = (0..).take_while(|io| cut_at(*io)).count();
    assert!(ios > 100, "the workload has {ios} I/Os");
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| {
        let mut world = World::new(seed, Faults::Device);
        (0..15).for_each(|_| world.live_until_cut());
        world.fingerprint()
    };
    assert_eq!(trace(5), trace(5));
    assert_ne!(trace(5), trace(7));
}
