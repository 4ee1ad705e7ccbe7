//! Steady work levels off, and a store with free space never comes to a dead end.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use mendb::{Db, Error, Options, testing};
use mendb_blockdev::Backend;
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, Rig, assert_clean, bytes, key};

#[derive(Clone, Copy, Debug, Default)]
struct Peak {
    live: u64,
    allocated: u64,
}

/// Rewrites 10 MiB of large values 18 times, and checks the space that each third of that takes.
fn assert_rewriting_levels_off(db: &Db, device: &Simulator, after_each: impl Fn()) {
    let (table, value) = (db.table("t").unwrap(), bytes(1, MIB as usize));
    let mut peaks = [Peak::default(); 3];
    for n in 0..180 {
        db.put(&table, key(n % 10), &value).unwrap();
        after_each();
        let peak = &mut peaks[n as usize / 60];
        peak.live = peak.live.max(db.health().live_bytes);
        peak.allocated = peak.allocated.max(device.allocated());
    }
    // Garbage that was never collected would add 60 MiB to each, in each third.
    assert!(peaks.iter().all(|peak| peak.live < 48 * MIB), "{peaks:?}");
    assert!(peaks[2].allocated < peaks[0].allocated.max(peaks[1].allocated) + 40 * MIB, "{peaks:?}");
    assert!(peaks[2].allocated < 200 * MIB, "{peaks:?}");
}

#[test]
fn rewriting_large_values_levels_off_with_and_without_background_steps() {
    for takes_steps in [false, true] {
        let rig = Rig::on(Simulator::file(1), Options::new().cache_size(16 * MIB));
        assert_rewriting_levels_off(&rig.db, &rig.device, || {
            if takes_steps {
                testing::step(&rig.db).unwrap();
            }
        });
    }
}

#[test]
fn rewriting_large_values_levels_off_beside_a_running_scrub() {
    let device = Simulator::file(1);
    let db = testing::format_on(device.clone(), &Options::new().cache_size(16 * MIB)).unwrap();
    let repaired = std::thread::scope(|threads| {
        let writer = threads.spawn(|| assert_rewriting_levels_off(&db, &device, || ()));
        let mut repaired = db.scrub().unwrap().repaired;
        while !writer.is_finished() {
            repaired += db.scrub().unwrap().repaired;
        }
        repaired
    });
    assert_eq!(repaired, 0);
}

#[test]
fn many_writers_in_a_small_store_wait_and_never_fail() {
    const ROUNDS: u64 = 60;
    let db = testing::format_on(Simulator::new(1, 64 * MIB), &Options::new()).unwrap();
    let table = db.table("t").unwrap();
    let value = |round: u64| bytes(round, 200 + (round * 7919 % 60_000) as usize);
    let has_failed = AtomicBool::new(false);
    std::thread::scope(|threads| {
        for writer in 0..32u8 {
            let (db, table, has_failed) = (&db, &table, &has_failed);
            threads.spawn(move || {
                for round in (0..ROUNDS).take_while(|_| !has_failed.load(Relaxed)) {
                    let written = db.put(table, [writer, round as u8 % 2], value(round));
                    has_failed.fetch_or(written.is_err(), Relaxed);
                    written.unwrap();
                }
            });
        }
    });
    let log = db.health().log;
    assert!(log.end_lsn > 2 * log.limit, "the log has gone round: {log:?}");
    assert!((0..32).all(|writer| db.get(&table, [writer, 1]).unwrap() == Some(value(ROUNDS - 1))));
    assert_clean(&db);
}

/// Replaces rows with about 1 MiB of new values.
fn churn(rig: &mut Rig, random: &mut fastrand::Rng) {
    for _ in 0..10 {
        let rows = Vec::from_iter((0..100).map(|_| (key(random.u32(..4000)), bytes(random.u64(..), 1000))));
        rig.db.write(|tx| tx.put_many(&rig.table, rows.iter().map(|(key, value)| (key, value)))).unwrap();
        rig.rows.extend(rows);
    }
    testing::step(&rig.db).unwrap();
}

#[test]
fn a_fixed_store_writes_on_after_a_held_snapshot_spoiled_windows_backups_and_compactions() {
    let dir = tempfile::tempdir().unwrap();
    let mut rig = Rig::on(Simulator::new(1, 256 * MIB), Options::new().cache_size(4 * MIB).force(true));
    let random = &mut fastrand::Rng::with_seed(1);
    churn(&mut rig, random);
    let held = rig.db.snapshot();
    let limit = rig.db.health().log.limit;
    for window in 0..12 {
        // The snapshot comes to hold all the log that there may be, about the ninth window.
        let goal = rig.db.health().log.end_lsn + limit / 9;
        while rig.db.health().log.end_lsn < goal {
            churn(&mut rig, random);
        }
        let start = window * 37 % 240 * MIB;
        rig.spoil(start..start + 16 * MIB);
        assert!(rig.db.scrub().unwrap().lost.is_empty());
        match window % 3 {
            0 => drop(rig.db.backup(dir.path().join("backup")).unwrap()),
            1 => drop(rig.db.compact().unwrap()),
            _ => {}
        }
    }
    assert!(matches!(held.get(&rig.table, key(1)), Err(Error::SnapshotExpired)));
    assert!(rig.repairs() > 1000);
    drop(held);
    for _ in 0..2 {
        (0..6).for_each(|_| churn(&mut rig, random));
        rig.assert_rows();
        rig.crash();
    }
    let log = rig.db.health().log;
    assert!(log.size <= 2 * log.target, "the log has given its zones back: {log:?}");
    assert_clean(&rig.db);
}

#[test]
fn the_pages_of_ghosts_come_back_by_themselves_after_a_crash_or_a_close() {
    let endings: [fn(&Rig); 3] = [
        Rig::cut_power,
        |rig| {
            testing::reclaim(&rig.db).unwrap();
            rig.cut_power();
        },
        Rig::close,
    ];
    for (case, end) in endings.into_iter().enumerate() {
        let mut rig = Rig::with_rows(20_000);
        rig.put(b"large", &bytes(1, 300_000));
        rig.db.checkpoint().unwrap();
        // It keeps this run of the store from cleaning up.
        let held = rig.db.snapshot();
        rig.db.write(|tx| tx.delete_range(&rig.table, ..)).unwrap();
        end(&rig);
        drop(held);
        rig.open();
        assert!(rig.db.inspect_pages().unwrap().len() > 600, "case {case}");
        rig.settle();
        assert_eq!(rig.db.inspect_pages().unwrap().len(), 4, "case {case}");
        assert_clean(&rig.db);
    }
}
