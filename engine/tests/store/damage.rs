//! Damage anywhere: whole windows, single structures, and blocks at random.

use std::ops::Range;
use std::sync::Arc;

use mendb::inspect::Contents;
use mendb::{Options, Structure, testing};
use mendb_blockdev::Backend;
use mendb_blockdev::sim::Simulator;

use crate::harm::{WINDOW, assert_right_or_lost, wide, write_alone};
use crate::rig::{MIB, PAGE, Rig, assert_clean, bytes, extents, key};

fn lived_in(device: Arc<Simulator>, page_size: usize) -> Rig {
    live_in(Rig::on(device, Options::new().cache_size(256 << 10).page_size(page_size)))
}

fn lived_in_and_wide() -> Rig {
    let rig = live_in(wide(Options::new().cache_size(256 << 10)));
    assert_full_width(&rig);
    rig
}

#[track_caller]
fn assert_full_width(rig: &Rig) {
    let stripes = rig.db.inspect_map().unwrap().stripes;
    assert!(
        !stripes.is_empty() && stripes.iter().all(|stripe| stripe.data_offsets.len() == 16),
        "{stripes:?}"
    );
}

/// Rows, large values, chains, dead images, and a cache that holds few of them.
fn live_in(mut rig: Rig) -> Rig {
    rig.fill(0..12_000, 0);
    (0..5).for_each(|i| rig.put(&key(i * 1000), &bytes(i.into(), 40_000)));
    testing::reclaim(&rig.db).unwrap();
    rig.fill((1..12_000).step_by(10), 1);
    rig
}

/// Windows that cover the device from an odd offset, in random order.
fn windows(size: u64, random: &mut fastrand::Rng) -> Vec<Range<u64>> {
    let shift = random.u64(1..WINDOW);
    let mut windows: Vec<_> = (0..size + shift)
        .step_by(WINDOW as usize)
        .map(|at| at.saturating_sub(shift)..(at + WINDOW - shift).min(size))
        .collect();
    random.shuffle(&mut windows);
    windows
}

fn every_window(damage: fn(&mut Rig, Range<u64>)) {
    for seed in 0..4 {
        let device = if seed % 2 == 0 { Simulator::new(seed, 64 * MIB) } else { Simulator::file(seed) };
        every_window_of(lived_in(device, if seed == 2 { 16 << 10 } else { PAGE }), seed, damage);
    }
}

fn every_window_of(mut rig: Rig, seed: u64, damage: fn(&mut Rig, Range<u64>)) -> Rig {
    let random = &mut fastrand::Rng::with_seed(seed);
    for (round, window) in windows(rig.db.health().size, random).into_iter().enumerate() {
        damage(&mut rig, window);
        match round % 3 {
            0 => {}
            1 => rig.crash(),
            _ => rig.reopen(),
        }
        rig.assert_rows();
        rig.fill((2..12_000).step_by(20), round as u64 + 10);
        assert!(rig.db.scrub().unwrap().lost.is_empty());
        assert_clean(&rig.db);
    }
    rig.reopen();
    rig.assert_rows();
    assert!(rig.repairs() > 100, "the damage was met and mended: {}", rig.repairs());
    rig
}

fn overwrite(rig: &mut Rig, window: Range<u64>) {
    rig.spoil(window);
}

fn make_stale(rig: &mut Rig, window: Range<u64>) {
    let older = rig.device.peek(window.start, (window.end - window.start) as usize);
    rig.fill((3..12_000).step_by(5), window.start + 2);
    testing::reclaim(&rig.db).unwrap();
    rig.fill((4..12_000).step_by(50), window.start + 3);
    rig.device.poke(window.start, &older);
}

/// The window gives errors through reads, writes and a scrub, and then comes back as garbage.
fn fail_for_a_while(rig: &mut Rig, window: Range<u64>) {
    rig.device.fail_reads(window.clone());
    rig.device.fail_writes(window.clone());
    rig.assert_rows();
    rig.fill((3..12_000).step_by(100), window.start + 2);
    assert!(rig.db.scrub().unwrap().lost.is_empty());
    rig.device.heal();
    rig.spoil(window);
}

#[test]
fn every_byte_of_a_live_store_can_be_overwritten_a_window_at_a_time() {
    every_window(overwrite);
}

#[test]
fn every_window_can_be_put_back_to_an_older_state() {
    every_window(make_stale);
}

#[test]
fn with_stripes_of_full_width_every_window_can_be_overwritten() {
    assert_full_width(&every_window_of(lived_in_and_wide(), 1, overwrite));
}

#[test]
fn with_stripes_of_full_width_every_window_can_be_made_stale() {
    assert_full_width(&every_window_of(lived_in_and_wide(), 2, make_stale));
}

#[test]
fn with_stripes_of_full_width_every_window_can_fail() {
    let rig = every_window_of(lived_in_and_wide(), 3, fail_for_a_while);
    assert!(rig.device.faults_hit() > 100 && rig.db.health().retired_blocks > 100);
}

#[test]
fn any_window_can_give_errors_for_good() {
    for (case, start) in (0..=48 * MIB).step_by(5 * MIB as usize + 12_345).enumerate() {
        let mut rig =
            lived_in(if case % 2 == 0 { Simulator::new(1, 64 * MIB) } else { Simulator::file(1) }, PAGE);
        // Enough that every window holds something.
        rig.fill(20_000..40_000, 1);
        rig.device.fail_reads(start..start + WINDOW);
        rig.device.fail_writes(start..start + WINDOW);
        for version in 2..5 {
            rig.assert_rows();
            rig.fill((2..13_000).step_by(3), version);
            assert!(rig.db.scrub().unwrap().lost.is_empty());
            rig.crash();
        }
        rig.assert_rows();
        rig.db.scrub().unwrap();
        // A label has a fixed place, so its copy in the window stays bad.
        let problems = rig.db.check().unwrap().problems;
        assert!(
            problems.iter().all(|problem| problem.structure == Structure::Label),
            "{start}: {problems:?}"
        );
        assert!(rig.device.faults_hit() > 0);
        assert!(
            rig.db
                .inspect_map()
                .unwrap()
                .retired
                .iter()
                .all(|bad| bad.end > start && bad.start < start + WINDOW)
        );
    }
}

#[test]
fn the_store_opens_with_any_one_structure_destroyed_and_a_scrub_mends_it() {
    let kinds = [
        (Contents::Label, Structure::Label),
        (Contents::Index, Structure::Index),
        (Contents::Log, Structure::Log),
        (Contents::Pages, Structure::Page),
        (Contents::Parity, Structure::Stripe),
    ];
    for (contents, structure) in kinds {
        for last in [false, true] {
            let mut rig = lived_in(Simulator::new(1, 64 * MIB), PAGE);
            rig.fill(0..3000, 2);
            rig.close();
            let mut places = extents(&rig.db, contents);
            places.retain(|place| {
                matches!(contents, Contents::Pages | Contents::Parity) || (place.start >= 32 * MIB) == last
            });
            places
                .into_iter()
                .take(if contents == Contents::Label { 1 } else { 9 })
                .for_each(|place| rig.spoil(place));

            let reader = testing::open_on(rig.device.clone(), &rig.options.clone().read_only(true)).unwrap();
            let report = reader.check().unwrap();
            assert!(
                report.lost.is_empty()
                    && report.problems.iter().any(|problem| problem.structure == structure),
                "{contents}"
            );
            let (events, received) = std::sync::mpsc::channel();
            rig.options = rig.options.clone().on_repair(move |event| events.send(event.structure).unwrap());
            rig.open();
            rig.db.scrub().unwrap();
            assert!(received.try_iter().any(|mended| mended == structure), "{contents}");
            assert_clean(&rig.db);
            rig.assert_rows();
        }
    }
}

/// Spoils that share of all blocks, in four ways.
fn spoil_at_random(device: &Simulator, share: f64, seed: u64) {
    let (random, blocks) = (&mut fastrand::Rng::with_seed(seed), device.size() / PAGE as u64);
    for offset in (0..blocks).map(|block| block * PAGE as u64) {
        if random.f64() >= share {
            continue;
        }
        match random.u8(..4) {
            0 => device.poke(offset, &[0; PAGE]),
            1 => device.poke(offset + random.u64(..PAGE as u64), &[random.u8(..)]),
            2 => device.poke(offset, &device.peek(random.u64(..blocks) * PAGE as u64, PAGE)),
            _ => device.poke(offset, &bytes(offset, PAGE)),
        }
    }
}

/// For each of `shares`: the store as closed, or after a crash, with that share of its blocks spoiled.
fn damaged_copies(base: &Rig, shares: Vec<f64>) -> impl Iterator<Item = Arc<Simulator>> {
    // Without both its copies, the very last write of the log looks like a torn one. So no row is in that.
    base.db.table("last").unwrap();
    let unclean = base.device.fork(0);
    base.close();
    (0..).zip(shares).map(move |(seed, share)| {
        let device = if seed % 4 == 3 { &unclean } else { &base.device }.fork(seed);
        device.restart();
        spoil_at_random(&device, share, seed);
        device
    })
}

#[test]
fn one_bad_block_in_a_thousand_costs_no_row() {
    for base in [lived_in(Simulator::new(1, 64 * MIB), PAGE), lived_in_and_wide()] {
        let mut repairs = 0;
        for device in damaged_copies(&base, vec![0.001; 12]) {
            let mut rig = Rig { device, ..base.fork(0) };
            rig.open();
            rig.assert_rows();
            assert!(rig.db.scrub().unwrap().lost.is_empty());
            assert_clean(&rig.db);
            repairs += rig.repairs();
        }
        assert!(repairs >= 12, "{repairs}");
    }
}

/// Gives how many of the stores were whole, and how many had lost keys.
fn read_damaged_copies(base: &Rig, shares: Vec<f64>) -> (u32, u32) {
    let (mut whole, mut partial) = (0, 0);
    for device in damaged_copies(base, shares) {
        let opened = testing::open_on(device, &base.options).and_then(|db| Ok((db.table("t")?, db)));
        let Ok((table, db)) = opened.inspect_err(|error| assert!(error.is_data_loss(), "{error}")) else {
            continue;
        };
        for _ in ["as found", "after a scrub"] {
            assert_right_or_lost(&db, &table, &base.rows);
            db.check().unwrap();
            db.scrub().unwrap();
        }
        *if db.health().lost.is_empty() { &mut whole } else { &mut partial } += 1;
    }
    (whole, partial)
}

#[test]
fn random_damage_gives_right_rows_or_a_typed_error() {
    let base = lived_in(Simulator::new(1, 64 * MIB), PAGE);
    let (whole, partial) = read_damaged_copies(&base, [0.001, 0.01, 0.03, 0.1, 0.3].repeat(8));
    assert!(whole >= 8 && partial >= 8, "{whole} stores were whole, and {partial} had lost keys");
}

#[test]
fn random_damage_to_stripes_of_full_width_gives_right_rows_or_a_typed_error() {
    let (whole, partial) = read_damaged_copies(&lived_in_and_wide(), [0.01, 0.03, 0.05, 0.1, 0.2].repeat(4));
    assert!(whole >= 2 && partial >= 4, "{whole} stores were whole, and {partial} had lost keys");
}

#[test]
fn the_background_scrub_finds_damage_that_no_one_reads() {
    for (rate, look_around) in [(1 << 30, false), (1, true)] {
        let rig = Rig::with_rows(3000);
        let [read, unread] = [100, 2500].map(|i| write_alone(&rig, &key(i)));
        rig.close();
        [&read, &unread].iter().for_each(|leaf| rig.spoil_page(leaf.offset));
        let (events, received) = std::sync::mpsc::channel();
        let options =
            Options::new().scrub_rate(rate).on_repair(move |event| events.send(event.page).unwrap());
        let db = testing::open_on(rig.device.clone(), &options).unwrap();
        if look_around {
            db.snapshot().get(&db.table("t").unwrap(), key(100)).unwrap();
        }
        let mended: Vec<_> =
            (0..2).map(|_| received.recv_timeout(std::time::Duration::from_secs(120)).unwrap()).collect();
        assert_eq!(mended, [Some(read.page), Some(unread.page)]);
    }
}
