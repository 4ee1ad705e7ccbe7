//! Real threads: hot keys, group commit, and reading on during a repair.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::mpsc;
use std::thread::scope;
use std::time::Duration;

use mendb::{Error, Options, testing};
use parking_lot::Mutex;

use crate::harm::{wide, write_alone};
use crate::rig::{Rig, Rows, assert_clean, bytes, key, read_all};

#[test]
fn every_writer_makes_progress_on_a_hot_key() {
    let dir = tempfile::tempdir().unwrap();
    let db = Options::new().open(dir.path().join("store")).unwrap();
    let table = db.table("t").unwrap();
    let count =
        |value: Option<Vec<u8>>| value.map_or(0, |value| u32::from_le_bytes(value.try_into().unwrap()));
    scope(|threads| {
        for _ in 0..12 {
            threads.spawn(|| {
                (0..100).for_each(|_| {
                    db.write(|tx| tx.put(&table, "hot", (count(tx.get(&table, "hot")?) + 1).to_le_bytes()))
                        .unwrap()
                })
            });
        }
    });
    assert_eq!(count(db.snapshot().get(&table, "hot").unwrap()), 1200);
}

#[test]
fn a_write_that_waits_for_its_own_thread_gives_up_with_the_conflict() {
    let rig =
        Rig::on(mendb_blockdev::sim::Simulator::file(1), Options::new().conflict_timeout(Duration::ZERO));
    let holder = rig.db.begin().unwrap();
    holder.put(&rig.table, "k", "held").unwrap();
    assert!(matches!(rig.db.write(|tx| tx.put(&rig.table, "k", "v")), Err(Error::Conflict { .. })));
}

#[test]
fn a_slow_writer_wins_within_a_few_tries() {
    let rig = Rig::new();
    let (db, table, done) = (&rig.db, &rig.table, AtomicBool::new(false));
    let bump = |tx: &mut mendb::Transaction, pause| {
        tx.set_durability(mendb::Durability::Relaxed);
        let seen = tx.get(table, "n")?.map_or(0, |n| n[0]);
        std::thread::sleep(pause);
        tx.put(table, "n", [seen.wrapping_add(1)])
    };
    let short = Duration::from_millis(1);
    let mut tries = 0;
    let result = scope(|threads| {
        threads.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                db.write(|tx| bump(tx, short)).unwrap();
            }
        });
        // This one does not go through `write`.
        threads.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                let mut tx = db.begin().unwrap();
                let _ = bump(&mut tx, short).and_then(|()| tx.commit());
            }
        });
        let result = db.write(|tx| {
            tries += 1;
            // A nested write must not wait for the turn of its own thread.
            db.put(table, "nested", "v")?;
            bump(tx, Duration::from_millis(700))
        });
        done.store(true, Ordering::Relaxed);
        result
    });
    assert!(result.is_ok() && (2..=6).contains(&tries), "{result:?} after {tries} tries");
}

#[test]
fn the_conflict_timeout_bounds_all_tries_together() {
    let timeout = Duration::from_millis(100);
    let rig = Rig::on(mendb_blockdev::sim::Simulator::file(1), Options::new().conflict_timeout(timeout));
    let mut tries = 0;
    let result = rig.db.write(|tx| {
        tries += 1;
        assert!(tries <= 4, "a try began after the timeout");
        tx.get(&rig.table, "k")?;
        std::thread::sleep(timeout / 4);
        rig.db.put(&rig.table, "k", "always first")?;
        tx.put(&rig.table, "result", "v")
    });
    assert!(matches!(result, Err(Error::Conflict { .. })));
}

#[test]
fn a_writer_that_rolls_back_makes_no_commit_conflict() {
    let rig = Rig::with_rows(30);
    let (db, table, done) = (&rig.db, &rig.table, AtomicBool::new(false));
    let conflicts = scope(|threads| {
        threads.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                db.begin().unwrap().put_many(table, (0..3).map(|i| (key(i), "never committed"))).unwrap();
            }
        });
        let commit = |mut tx: mendb::Transaction, key| {
            tx.set_durability(mendb::Durability::Relaxed);
            tx.put(table, key, "v").and_then(|()| tx.commit())
        };
        let conflicts = (0..3000).filter(|_| {
            let tx = db.begin().unwrap();
            tx.count(table, key(0)..key(30)).unwrap();
            commit(db.begin().unwrap(), "unrelated").unwrap();
            matches!(commit(tx, "result"), Err(Error::Conflict { .. }))
        });
        let conflicts = conflicts.count();
        done.store(true, Ordering::Relaxed);
        conflicts
    });
    assert_eq!(conflicts, 0);
}

#[test]
fn readers_of_a_failed_page_share_one_repair_and_others_go_on() {
    let mut rig = Rig::with_rows(9000);
    testing::reclaim(&rig.db).unwrap();
    testing::evict_all(&rig.db).unwrap();
    let leaf = write_alone(&rig, &key(100));
    rig.spoil_page(leaf.offset);
    let ((stalled, is_stalled), (resume, resumed)) = (mpsc::channel(), mpsc::channel::<()>());
    let (resumed, reads) = (Mutex::new(resumed), AtomicU32::new(0));
    rig.device.on_read(Some(Box::new(move |offset| {
        // A repair starts with a second try.
        if offset == leaf.offset && reads.fetch_add(1, Ordering::Relaxed) == 1 {
            stalled.send(()).unwrap();
            resumed.lock().recv().unwrap();
        }
    })));
    let (db, table, expected) = (rig.db.clone(), rig.table.clone(), rig.rows[&key(100)].clone());
    scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| assert_eq!(db.snapshot().get(&table, key(100)).unwrap().unwrap(), expected));
        }
        is_stalled.recv().unwrap();
        // Its neighbours are read, written and split, under the same parent.
        assert_eq!(db.snapshot().range(&table, key(200)..).count(), 8800);
        (0..200).for_each(|i| rig.put(&[key(300), vec![i]].concat(), &[0; 200]));
        assert_eq!(rig.repairs(), 0);
        resume.send(()).unwrap();
    });
    assert_eq!(rig.repairs(), 1);
}

#[test]
fn splits_merges_scans_and_maintenance_run_together() {
    let dir = tempfile::tempdir().unwrap();
    let db = Options::new().cache_size(512 << 10).log_size(4 << 20).open(dir.path().join("store")).unwrap();
    let (table, done) = (db.table("t").unwrap(), AtomicBool::new(false));
    // Each commit puts or deletes a whole group of 40 rows, whose keys interleave with other writers'.
    let write = |writer: u32| {
        let (random, mut rows) = (&mut fastrand::Rng::with_seed(writer.into()), Rows::new());
        for round in 0..400 {
            let (group, len) = (random.u32(..40), [30, 300, 300, 2000][random.usize(..4)]);
            let keys: Vec<_> = (0..40).map(|i| key((group * 40 + i) * 6 + writer)).collect();
            let value = (random.bool() && round < 380).then(|| bytes(round, len));
            let change = |tx: &mut mendb::Transaction| match &value {
                Some(value) => keys.iter().try_for_each(|key| tx.put(&table, key, value)),
                None => keys.iter().try_for_each(|key| tx.delete(&table, key).map(drop)),
            };
            db.write(change).unwrap();
            rows.retain(|key, _| !keys.contains(key));
            rows.extend(value.iter().flat_map(|value| keys.iter().map(|key| (key.clone(), value.clone()))));
        }
        rows
    };
    let rows: Rows = scope(|threads| {
        let writers: Vec<_> = (0..6).map(|writer| threads.spawn(move || write(writer))).collect();
        threads.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                let snapshot = db.snapshot();
                match snapshot.range(&table, ..).rev().try_fold(0, |count, row| row.map(|_| count + 1)) {
                    Ok(count) => assert_eq!(count % 40, 0),
                    Err(error) => assert!(matches!(error, Error::SnapshotExpired), "{error}"),
                }
            }
        });
        threads.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                assert_clean(&db);
                assert_eq!(db.scrub().map(|report| (report.repaired, report.freed_pages)).unwrap(), (0, 0));
            }
        });
        let rows: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
        done.store(true, Ordering::Relaxed);
        rows.into_iter().flat_map(Result::unwrap).collect()
    });
    assert!(read_all(&db, &table).unwrap() == rows);
    assert_clean(&db);
}

#[test]
fn a_page_that_changes_while_it_is_written_is_stored_whole() {
    let dir = tempfile::tempdir().unwrap();
    let db = Options::new().open(dir.path().join("store")).unwrap();
    let (table, stop) = (db.table("t").unwrap(), AtomicBool::new(false));
    let (mut written, mut problems) = (std::collections::BTreeSet::new(), 0);
    std::thread::scope(|threads| {
        threads.spawn(|| {
            for round in (0u32..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                db.write(|tx| {
                    tx.set_durability(mendb::Durability::Relaxed);
                    tx.put(&table, [round as u8 % 3], [round as u8; 1000])
                })
                .unwrap();
            }
        });
        // A check reads the image on the device, whatever the cache has.
        while written.len() < 50 {
            problems += db.checkpoint().and_then(|()| db.check()).map_or(1, |report| report.problem_count);
            written.insert(db.health().log.checkpoint_lsn);
        }
        stop.store(true, Ordering::Relaxed);
    });
    assert_eq!((problems, db.health().repairs.total), (0, 0));
}

#[test]
fn a_panic_on_a_background_thread_stops_writes_and_hangs_no_one() {
    // The scrub finds the bad parity by itself. The other thread finds it when it mends what a reader has found.
    for (thread, scrub_rate) in [("mendb-maintain", 1 << 30), ("mendb-write", 0)] {
        let mut rig = wide(Options::new());
        rig.fill(0..1000, 0);
        let leaf = write_alone(&rig, &key(100));
        rig.close();
        rig.spoil_page(leaf.parity_offsets[0]);
        if scrub_rate == 0 {
            rig.spoil_page(leaf.offset);
        }
        let options = Options::new().scrub_rate(scrub_rate).on_repair(move |_| {
            assert!(std::thread::current().name() != Some(thread), "raised by the callback");
        });
        let db = testing::open_on(rig.device.clone(), &options).unwrap();
        let (table, other) = (db.table("t").unwrap(), db.table("other").unwrap());
        assert!(read_all(&db, &table).unwrap() == rig.rows);
        let write_until_stopped = |writer| {
            let pause_and_write = |_| {
                std::thread::sleep(Duration::from_millis(2));
                db.put(&other, key(writer), "v").err()
            };
            (0..30_000).find_map(pause_and_write).expect("writes stop")
        };
        let mut errors: Vec<Error> = scope(|threads| {
            let writers = [0, 1, 2].map(|writer| threads.spawn(move || write_until_stopped(writer)));
            writers.map(|writer| writer.join().unwrap()).into()
        });
        errors.extend(
            [db.health().writes_stopped, db.checkpoint().err(), db.scrub().err()].map(Option::unwrap),
        );
        for error in errors {
            assert!(
                matches!(&error, Error::Panicked { message } if message == "raised by the callback"),
                "{error}"
            );
        }
        assert!(read_all(&db, &table).unwrap() == rig.rows && db.check().unwrap().lost.is_empty());
        drop((table, other, db));

        rig.open();
        rig.put(&key(0), b"writable again");
        rig.db.scrub().unwrap();
        rig.assert_rows();
        assert_clean(&rig.db);
    }
}

#[test]
fn checkpoints_on_two_threads_beside_a_writer_lose_nothing_at_a_cut_or_in_a_full_store() {
    const ROWS: u32 = 9000;
    // The cache is large enough for several batches at once, and the second store too small for the rows to grow.
    for (seed, size) in (0..6).zip([256 << 20, 64 << 20].into_iter().cycle()) {
        let device = mendb_blockdev::sim::Simulator::new(seed, size);
        let db =
            testing::format_on(device.clone(), &Options::new().cache_size(512 << 20).scrub_rate(0)).unwrap();
        let table = db.table("t").unwrap();
        let (mut rows, mut in_doubt) = (Rows::new(), Rows::new());
        let (is_done, checkpoints) = (AtomicBool::new(false), AtomicU32::new(0));
        scope(|threads| {
            threads.spawn(|| {
                let mut due = 0;
                while !is_done.load(Ordering::Relaxed) {
                    let end = db.health().log.end_lsn;
                    if end > due && db.checkpoint().is_ok() {
                        // By then more pages are dirty than one batch has.
                        due = end + (6 << 20);
                        checkpoints.fetch_add(1, Ordering::Relaxed);
                    }
                    std::thread::sleep(Duration::from_millis(1));
                }
            });
            let mut random = fastrand::Rng::with_seed(seed);
            let mut is_cut_set = false;
            for version in 0.. {
                let keys = (0..1500).map(|_| key(random.u32(..ROWS + 500 * version)));
                in_doubt = keys.map(|key| (key, bytes(version.into(), 1000))).collect();
                match db.write(|tx| tx.put_many(&table, &in_doubt)) {
                    Ok(()) => rows.append(&mut in_doubt),
                    Err(Error::Full) => {
                        in_doubt.clear();
                        break;
                    }
                    Err(_) if device.is_off() => break,
                    Err(error) => {
                        is_done.store(true, Ordering::Relaxed);
                        panic!("{error}");
                    }
                }
                if size > 64 << 20 && checkpoints.load(Ordering::Relaxed) > 3 && !is_cut_set {
                    device.cut_power_after(random.u64(..4000));
                    is_cut_set = true;
                }
            }
            is_done.store(true, Ordering::Relaxed);
        });
        testing::kill(&db);
        drop(db);
        device.restart();

        let db = testing::open_on(device, &testing::seeded(Options::new(), 7)).unwrap();
        let found = read_all(&db, &db.table("t").unwrap()).unwrap();
        let has_no_more = found == rows;
        rows.append(&mut in_doubt);
        assert!(rows.len() > 5000 && (has_no_more || found == rows), "seed {seed}");
        assert_clean(&db);
    }
}
