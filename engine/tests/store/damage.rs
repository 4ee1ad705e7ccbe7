//! Damage anywhere: whole windows, single structures, and blocks at random.

use mendb::inspect::Contents;
use mendb::{Options, Structure, testing};
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, PAGE, Rig, assert_clean, bytes, extents, key};

const WINDOW: u64 = 16 * MIB;

/// Rows, large values, chains, backups, and a cache that holds few of them.
fn lived_in(device: std::sync::Arc<Simulator>, page_size: usize) -> Rig {
    let mut rig = Rig::on(device, Options::new().cache_size(256 << 10).page_size(page_size));
    rig.fill(0..12_000, 0);
    (0..5).for_each(|i| rig.put(&key(i * 1000), &bytes(i.into(), 40_000)));
    testing::reclaim(&rig.db).unwrap();
    rig.fill((1..12_000).step_by(10), 1);
    rig
}

/// Windows that cover the device from an odd offset, in random order.
fn windows(size: u64, random: &mut fastrand::Rng) -> Vec<std::ops::Range<u64>> {
    let shift = random.u64(1..WINDOW);
    let mut windows: Vec<_> = (0..size + shift)
        .step_by(WINDOW as usize)
        .map(|at| at.saturating_sub(shift)..(at + WINDOW - shift).min(size))
        .collect();
    random.shuffle(&mut windows);
    windows
}

fn every_window(damage: impl Fn(&mut Rig, std::ops::Range<u64>)) {
    for seed in 0..4 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let device = if seed % 2 == 0 { Simulator::new(seed, 64 * MIB) } else { Simulator::file(seed) };
        let mut rig = lived_in(device, if seed == 2 { 16 << 10 } else { PAGE });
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
    }
}

#[test]
fn every_byte_of_a_live_store_can_be_overwritten_a_window_at_a_time() {
    every_window(|rig, window| rig.spoil(window));
}

#[test]
fn every_window_can_be_put_back_to_an_older_state() {
    every_window(|rig, window| {
        let older = rig.device.peek(window.start, (window.end - window.start) as usize);
        rig.fill((3..12_000).step_by(5), window.start + 2);
        testing::reclaim(&rig.db).unwrap();
        rig.fill((4..12_000).step_by(50), window.start + 3);
        rig.device.poke(window.start, &older);
    });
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
        (Contents::Backups, Structure::Backup),
    ];
    for (contents, structure) in kinds {
        for last in [false, true] {
            let mut rig = lived_in(Simulator::new(1, 64 * MIB), PAGE);
            rig.fill(0..3000, 2);
            rig.close();
            let mut places = extents(&rig.db, contents);
            places.retain(|place| {
                matches!(contents, Contents::Pages | Contents::Backups) || (place.start >= 32 * MIB) == last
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
            rig.open();
            rig.db.scrub().unwrap();
            assert!(
                rig.db.health().repairs.recent.iter().any(|event| event.structure == structure),
                "{contents}"
            );
            assert_clean(&rig.db);
            rig.assert_rows();
        }
    }
}

#[test]
fn random_damage_gives_right_rows_or_a_typed_error() {
    let (mut whole, mut partial) = (0, 0);
    let base = lived_in(Simulator::new(1, 64 * MIB), PAGE);
    let unclean = base.device.fork(0);
    base.close();
    for (seed, share) in (0..).zip([0.001, 0.01, 0.03, 0.1, 0.3].repeat(8)) {
        let (device, random) = (
            if seed % 4 == 3 { &unclean } else { &base.device }.fork(seed),
            &mut fastrand::Rng::with_seed(seed),
        );
        device.restart();
        for offset in (0..64 * MIB).step_by(PAGE) {
            match (random.f64() < share).then(|| random.u8(..4)) {
                Some(0) => device.poke(offset, &[0; PAGE]),
                Some(1) => device.poke(offset + random.u64(..PAGE as u64), &[random.u8(..)]),
                Some(2) => device.poke(offset, &device.peek(random.u64(..16_384) * PAGE as u64, PAGE)),
                Some(_) => device.poke(offset, &bytes(offset, PAGE)),
                None => {}
            }
        }
        let opened = testing::open_on(device, &base.options).and_then(|db| Ok((db.table("t")?, db)));
        let Ok((table, db)) = opened.inspect_err(|error| assert!(error.is_data_loss(), "{error}")) else {
            continue;
        };
        for _ in ["as found", "after a scrub"] {
            let mut expected = base.rows.clone();
            for row in db.snapshot().range(&table, ..) {
                match row {
                    Ok((key, value)) => assert!(expected.remove(&key) == Some(value), "a wrong row"),
                    Err(mendb::Error::Lost { from, to, .. }) => {
                        expected.retain(|key, _| *key < from || to.as_ref().is_some_and(|to| key >= to))
                    }
                    Err(error) => panic!("{error}"),
                }
            }
            assert!(expected.is_empty(), "a scan passed over rows in silence");
            db.check().unwrap();
            db.scrub().unwrap();
        }
        *if db.health().lost.is_empty() { &mut whole } else { &mut partial } += 1;
    }
    assert!(whole >= 8 && partial >= 8, "{whole} stores were whole, and {partial} had lost keys");
}

#[test]
fn the_background_scrub_finds_damage_that_no_one_reads() {
    for (rate, look_around) in [(1 << 30, false), (1, true)] {
        let rig = Rig::with_rows(3000);
        let [read, unread] = [100, 2500].map(|i| rig.leaf(&key(i)));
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
