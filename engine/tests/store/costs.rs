//! What common workloads cost, counted in descents, log records and pages.

use mendb::{Db, Durability, Error, Options, Snapshot, Table, Transaction, measure_work, testing};
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, PAGE, Rig, Rows, assert_clean, bytes, extents, key};

fn relaxed(db: &Db) -> Transaction {
    let mut tx = db.begin().unwrap();
    tx.set_durability(Durability::Relaxed);
    tx
}

fn put_relaxed(rig: &Rig, key: &[u8], value: &[u8]) {
    let tx = relaxed(&rig.db);
    tx.put(&rig.table, key, value).and(tx.commit()).unwrap();
}

fn pop(tx: &Transaction, table: &Table, from_back: bool) -> Vec<u8> {
    let (key, _) = if from_back { tx.last(table) } else { tx.first(table) }.unwrap().unwrap();
    assert!(tx.delete(table, &key).unwrap());
    key
}

const QUEUE: u32 = 6000;

#[test]
fn popping_a_queue_in_one_transaction_is_linear_from_either_end() {
    for from_back in [false, true] {
        let rig = Rig::with_rows(QUEUE);
        let tx = rig.db.begin().unwrap();
        let work = measure_work(|| {
            for i in 0..QUEUE {
                assert_eq!(pop(&tx, &rig.table, from_back), key(if from_back { QUEUE - 1 - i } else { i }));
            }
        });
        assert!(work.descents < 3 * u64::from(QUEUE), "{work:?}");
        assert_eq!(tx.first(&rig.table).unwrap(), None);
        rig.assert_rows();
        tx.rollback().unwrap();
        rig.assert_rows();
    }
}

#[test]
fn popping_in_small_transactions_is_linear_beside_a_producer_and_held_snapshots() {
    for from_back in [false, true] {
        let rig = Rig::on(Simulator::file(1), Options::new());
        let nth = |n: u32| key(if from_back { 3 * QUEUE - n } else { n });
        (0..1000).for_each(|n| put_relaxed(&rig, &nth(n), &[1; 100]));
        let mut held = vec![(0, rig.db.snapshot())];
        let work = measure_work(|| {
            for n in 0..QUEUE {
                let consumer = relaxed(&rig.db);
                assert_eq!(pop(&consumer, &rig.table, from_back), nth(n));
                // A commit in between makes the consumer validate all that it stepped over.
                put_relaxed(&rig, &nth(n + 1000), &[1; 100]);
                consumer.commit().unwrap();
                if n == QUEUE / 2 {
                    held.push((n + 1, rig.db.snapshot()));
                }
                let (head, snapshot) = held.last().unwrap();
                let mut rest = match from_back {
                    false => snapshot.iter(&rig.table).cursor(),
                    true => snapshot.range(&rig.table, ..).cursor_rev(),
                };
                assert_eq!(rest.next().unwrap().unwrap().0, nth(*head));
            }
        });
        assert!(work.descents < 10 * u64::from(QUEUE), "{work:?}");
        for (_, snapshot) in held {
            assert_eq!(snapshot.count(&rig.table, ..).unwrap(), 1000);
        }
    }
}

#[test]
fn trimming_the_front_of_a_table_again_and_again_is_linear() {
    let rig = Rig::with_rows(QUEUE);
    let _held = rig.db.snapshot();
    let work = measure_work(|| {
        for i in 0..QUEUE {
            let tx = relaxed(&rig.db);
            assert_eq!(tx.delete_range(&rig.table, ..=key(i)).unwrap(), 1);
            tx.commit().unwrap();
        }
    });
    assert!(work.descents < 3 * u64::from(QUEUE), "{work:?}");
}

/// Scans jump over runs of ghosts, and gets over versions. Neither may change what anyone sees.
#[test]
fn shortcuts_give_every_reader_the_rows_of_its_own_moment() {
    for seed in 0..6 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let mut rig = Rig::on(Simulator::file(seed), Options::new());
        let (db, table) = (rig.db.clone(), rig.table.clone());
        let mut held: Vec<(Snapshot, Rows)> = Vec::new();
        let agree =
            |range: &dyn Fn() -> Vec<Rows>, rows: &Rows| assert!(range().iter().all(|got| got == rows));
        let both_ways = |forward: mendb::Range<'_>, back: mendb::Range<'_>| -> Vec<Rows> {
            vec![forward.map(Result::unwrap).collect(), back.rev().map(Result::unwrap).collect()]
        };
        for round in 0..150 {
            let mut tx = relaxed(&db);
            let mut rows = rig.rows.clone();
            let mut saved = (tx.savepoint(), rows.clone());
            for _ in 0..random.usize(1..6) {
                let first = random.u32(..200);
                match random.u8(..8) {
                    0..3 => {
                        let keys = key(first)..key(first + random.u32(..80));
                        tx.delete_range(&table, keys.clone()).unwrap();
                        rows.retain(|key, _| !keys.contains(key));
                    }
                    3..6 => {
                        let spread = random.u32(1..40);
                        for _ in 0..random.u32(1..40) {
                            let (key, value) =
                                (key(first + random.u32(..spread)), bytes(random.u64(..), 600));
                            tx.put(&table, &key, &value).unwrap();
                            rows.insert(key, value);
                        }
                    }
                    6 => saved = (tx.savepoint(), rows.clone()),
                    _ => {
                        tx.rollback_to(saved.0).unwrap();
                        rows = saved.1.clone();
                    }
                }
                agree(&|| both_ways(tx.iter(&table), tx.iter(&table)), &rows);
            }
            rig.assert_rows();
            if random.u8(..4) > 0 {
                tx.commit().unwrap();
                rig.rows = rows;
            } else {
                tx.rollback().unwrap();
            }
            if round % 7 == 0 {
                held.push((db.snapshot(), rig.rows.clone()));
            }
            if round % 17 == 16 {
                held.remove(random.usize(..2));
                rig.settle();
            }
            let (snapshot, rows) = &held[random.usize(..held.len())];
            agree(&|| both_ways(snapshot.iter(&table), snapshot.iter(&table)), rows);
        }
        assert_clean(&db);
    }
}

#[test]
fn a_row_put_among_ghosts_that_a_scan_jumped_over_is_a_conflict() {
    let rig = Rig::with_rows(2000);
    let _held = rig.db.snapshot();
    rig.db.write(|tx| tx.delete_range(&rig.table, ..key(1900))).unwrap();
    rig.db.snapshot().first(&rig.table).unwrap();
    let tx = rig.db.begin().unwrap();
    let work = measure_work(|| assert_eq!(pop(&tx, &rig.table, false), key(1900)));
    assert!(work.descents < 5, "{work:?}");
    rig.db.put(&rig.table, key(700), "ahead of it").unwrap();
    assert!(matches!(tx.commit(), Err(Error::Conflict { key: at, .. }) if at == key(700)));
}

const WRITES: u32 = 20_000;
/// A reader walks 16 records on average after its jump. This leaves room for bad luck.
const MAX_VERSIONS_READ: u64 = 300;

#[test]
fn an_old_snapshot_does_not_read_every_later_version_of_a_row() {
    let mut rig = Rig::on(Simulator::file(1), Options::new());
    rig.fill(0..10, 0);
    let mut held = vec![(rig.db.snapshot(), rig.rows[&key(5)].clone())];
    for n in 0..WRITES {
        put_relaxed(&rig, &key(5), &n.to_be_bytes());
        if n % 5000 == 17 {
            held.push((rig.db.snapshot(), n.to_be_bytes().into()));
            // Versions that were rolled back must not lead anyone astray.
            let undone = rig.db.begin().unwrap();
            (0..200).for_each(|_| undone.put(&rig.table, key(5), "undone").unwrap());
        }
    }
    for (snapshot, value) in &held {
        let work = measure_work(|| {
            assert_eq!(snapshot.get(&rig.table, key(5)).unwrap().as_ref(), Some(value));
            assert_eq!(&snapshot.iter(&rig.table).nth(5).unwrap().unwrap().1, value);
        });
        assert!((1..MAX_VERSIONS_READ).contains(&work.versions_read), "{work:?}");
    }
}

#[test]
fn a_reader_never_jumps_to_a_version_that_was_undone() {
    let rig = Rig::with_rows(10);
    let mut open = rig.db.begin().unwrap();
    let savepoint = open.savepoint();
    (0..500).for_each(|_| open.put(&rig.table, key(5), "undone").unwrap());
    open.rollback_to(savepoint).unwrap();
    // The snapshot sees this commit, and not the open transaction whose versions came before it.
    put_relaxed(&rig, &key(5), b"seen");
    let snapshot = rig.db.snapshot();
    (0..100).for_each(|_| put_relaxed(&rig, &key(5), b"later"));
    assert_eq!(snapshot.get(&rig.table, key(5)).unwrap().unwrap(), b"seen");
}

#[test]
fn uncommitted_writes_to_a_row_slow_neither_readers_nor_validation() {
    let mut rig = Rig::on(Simulator::file(1), Options::new());
    rig.fill(0..10, 0);
    let (reader, hot) = (rig.db.begin().unwrap(), rig.db.begin().unwrap());
    // Its first write covers a commit that it does not see.
    rig.put(&key(6), b"unseen");
    (0..100).for_each(|_| hot.put(&rig.table, key(6), "early").unwrap());
    let mut opened_early = hot.range(&rig.table, key(6)..);
    for n in 0..WRITES {
        hot.put_many(&rig.table, [5, 6].map(|i| (key(i), n.to_be_bytes()))).unwrap();
    }
    let work = measure_work(|| {
        assert_eq!(opened_early.next().unwrap().unwrap().1, b"early");
        assert_eq!(reader.get(&rig.table, key(5)).unwrap().as_ref(), rig.rows.get(&key(5)));
        reader.put(&rig.table, "other", "v").and(reader.commit()).unwrap();
    });
    assert!((1..MAX_VERSIONS_READ).contains(&work.versions_read), "{work:?}");
}

#[test]
fn a_write_after_a_crash_undoes_only_the_row_in_its_way() {
    let mut rig = Rig::with_rows(3000);
    rig.put(b"large", &bytes(1, 20_000));
    let loser = rig.db.begin().unwrap();
    for value in ["first", "second"] {
        (0..4000).for_each(|i| loser.put(&rig.table, key(i), value).unwrap());
    }
    loser.put(&rig.table, "large", bytes(2, 30_000)).unwrap();
    loser.delete(&rig.table, key(7)).and(rig.db.sync()).unwrap();
    rig.crash();
    drop(loser);

    let before = (rig.db.snapshot(), rig.rows.clone());
    let work = measure_work(|| {
        rig.put(&key(5), b"over an update");
        rig.put(&key(3500), b"over an insertion");
        rig.put(b"large", &bytes(3, 10_000));
        assert!(rig.db.delete(&rig.table, key(7)).unwrap() && !rig.db.delete(&rig.table, key(3600)).unwrap());
        rig.db.begin().unwrap().put(&rig.table, key(8), "rolled back").unwrap();
    });
    rig.rows.remove(&key(7));
    assert!(work.changes_undone == 1 && work.versions_read < 20, "{work:?}");
    assert_eq!(mendb::testing::backlog(&rig.db).1, 1);
    assert!(before.0.iter(&rig.table).map(Result::unwrap).eq(before.1));
    drop(before.0);
    rig.assert_rows();

    // The rest of the undo, also after another crash, leaves those rows alone.
    rig.crash();
    rig.settle();
    assert_eq!(mendb::testing::backlog(&rig.db).1, 0);
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn a_scan_beneath_a_losers_changes_reads_the_log_in_large_requests() {
    let mut rig = Rig::with_rows(3000);
    let loser = rig.db.begin().unwrap();
    (0..3000).for_each(|i| loser.put(&rig.table, key(i), "never committed").unwrap());
    rig.db.checkpoint().unwrap();
    rig.crash();
    let before = rig.device.ops();
    rig.assert_rows();
    assert!(rig.device.ops() - before < 60, "{} submissions", rig.device.ops() - before);
}

#[test]
fn descending_keys_fill_pages_about_as_well_as_ascending_ones() {
    const ROWS: u32 = 12_000;
    let pages = |runs: u32, value_len: usize, descending: bool| {
        let rig = Rig::on(Simulator::file(1), Options::new());
        let tx = relaxed(&rig.db);
        let per_run = ROWS / runs / (1 + value_len as u32 / 300);
        for step in 0..per_run {
            for run in 0..runs {
                let n = run * per_run + if descending { per_run - 1 - step } else { step };
                tx.put(&rig.table, n.to_be_bytes(), vec![1; value_len]).unwrap();
            }
        }
        tx.commit().unwrap();
        assert_eq!(rig.db.snapshot().count(&rig.table, ..).unwrap(), u64::from(per_run * runs));
        assert_clean(&rig.db);
        rig.db.inspect_pages().unwrap().len()
    };
    for (runs, value_len) in [(1, 100), (1, 900), (2, 100), (7, 100), (7, 900)] {
        let (up, down) = (pages(runs, value_len, false), pages(runs, value_len, true));
        assert!(down * 100 <= up * 110, "{runs} runs of {value_len} bytes: {down} pages against {up}");
    }
}

#[test]
fn one_long_ascending_batch_flushes_its_log_as_it_goes() {
    let rig =
        Rig::on(Simulator::new(1, 1024 * MIB), Options::new().log_size(128 * MIB).cache_size(256 * MIB));
    let put = |tx: &Transaction, keys: std::ops::Range<u32>| {
        tx.put_many(&rig.table, keys.map(|i| (key(i), [1; 1000])))
    };
    // Growing the log flushes too, so that is done first.
    rig.db.write(|tx| put(tx, 0..50_000)).and(mendb::testing::reclaim(&rig.db)).unwrap();
    let (tx, before) = (rig.db.begin().unwrap(), rig.device.flushes());
    put(&tx, 50_000..90_000).unwrap();
    let flushes = rig.device.flushes() - before;
    assert!(flushes >= 4, "{flushes} flushes, where no more than 8 MiB may wait for one");
}

#[test]
fn splits_among_large_rows_log_few_of_them_again_and_fill_their_leaves() {
    const ROWS: u64 = 3000;
    let rig = Rig::on(Simulator::file(1), Options::new());
    let (tx, start) = (relaxed(&rig.db), rig.db.health().log.end_lsn);
    (0..ROWS).for_each(|i| tx.put(&rig.table, bytes(i, 16), bytes(i, 1000)).unwrap());
    tx.commit().unwrap();
    let (logged, pages) = (rig.db.health().log.end_lsn - start, rig.db.inspect_pages().unwrap().len() as u64);
    assert!(logged < ROWS * 1800 && pages < ROWS * 48 / 100, "{logged} bytes of log, {pages} pages");
}

#[test]
fn cold_gets_read_the_leaves_of_the_index_together_also_where_one_is_bad() {
    let mut base = Rig::on(Simulator::file(1), Options::new());
    base.fill(0..40_000, 0);
    base.close();
    let keys = Vec::from_iter((0..40).map(|i| key(i * 1000)));
    let submissions = |is_spoiled: bool| {
        let mut rig = base.fork(0);
        if is_spoiled {
            // Both places of the fourth leaf, on one side.
            let index = extents(&base.db, mendb::inspect::Contents::Index)[0].start;
            [11, 31].into_iter().for_each(|block| rig.spoil_page(index + block * PAGE as u64));
        }
        rig.open();
        let before = rig.device.ops();
        let values = rig.db.snapshot().get_many(&rig.table, &keys).unwrap();
        assert!(keys.iter().zip(values).all(|(key, value)| value.as_ref() == rig.rows.get(key)));
        assert_eq!(rig.repairs(), u64::from(is_spoiled));
        rig.device.ops() - before
    };
    assert!(submissions(false) <= 5, "{}", submissions(false));
    assert!(submissions(true) <= 8, "{}", submissions(true));
}

#[test]
fn a_full_store_is_emptied_by_deletes_that_split_no_leaf() {
    for value_len in [0, 1100, 1200, 5000] {
        let rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new());
        // Long keys, so that a store of empty values fills up soon too.
        let key = |i: u32| {
            [&key(i.reverse_bits())[..], &[0; 50], &bytes(i.into(), 400 - value_len.min(400))].concat()
        };
        let row = |i: u32| (key(i), bytes(i.into(), value_len));
        let mut count = 0;
        let refusal = loop {
            match rig.db.write(|tx| tx.put_many(&rig.table, (count..count + 50).map(row))) {
                Ok(()) => count += 50,
                Err(error) => break error,
            }
        };
        assert!(matches!(refusal, Error::Full), "{refusal}");
        for first in (0..count).step_by(50) {
            rig.db
                .write(|tx| (first..first + 50).try_for_each(|i| tx.delete(&rig.table, key(i)).map(drop)))
                .unwrap();
        }
        rig.settle();
        assert_eq!(rig.db.inspect_pages().unwrap().len(), 4, "values of {value_len} bytes");
    }
}

#[test]
fn a_small_change_to_a_long_value_logs_the_old_one_only_in_part() {
    let mut rig = Rig::new();
    let first = bytes(1, 1000);
    rig.put(b"k", &first);
    let edits = [(0..1, 1), (500..510, 0), (500..500, 30), (999..1000, 5), (0..0, 0), (990..1000, 0)];
    for (replaced, new_len) in edits {
        let mut value = first.clone();
        value.splice(replaced, bytes(2, new_len));
        let (snapshot, before) = (rig.db.snapshot(), rig.db.health().log.end_lsn);
        let tx = rig.db.begin().unwrap();
        tx.put(&rig.table, "k", &value).unwrap();
        assert!(rig.db.health().log.end_lsn - before < 1120);
        assert!(snapshot.get(&rig.table, "k").unwrap().unwrap() == first);
        rig.db.sync().unwrap();
        rig.crash();
        rig.assert_rows();
        rig.settle();
        rig.assert_rows();
    }
}

#[test]
fn the_cleaner_does_not_read_what_the_cache_has() {
    let mut rig = Rig::on(Simulator::file(1), Options::new());
    rig.fill(0..30_000, 0);
    rig.db.checkpoint().unwrap();
    // One leaf in ten stays where it is.
    rig.fill((0..30_000).step_by(20).filter(|i| i % 1000 >= 100), 1);
    let (freed, read) = (testing::cleaning(&rig.db).freed, rig.db.health().io_stats.bytes_read);
    rig.db.checkpoint().unwrap();
    rig.settle();
    assert!(testing::cleaning(&rig.db).freed > freed);
    let read = rig.db.health().io_stats.bytes_read - read;
    assert!(read < 40 * PAGE as u64, "{read} bytes were read");
    rig.crash();
    rig.assert_rows();
}

#[test]
fn compression_is_taken_up_again_after_many_pages_in_vain() {
    let rig = Rig::on(Simulator::file(1), Options::new());
    let value = |i: u32| if i < 4000 { bytes(i.into(), 1000) } else { vec![7; 1000] };
    rig.db.bulk_load(&rig.table, (0..5000).map(|i| (key(i), value(i)))).unwrap();
    assert!(rig.leaf(&key(3900)).image_len > 2000);
    assert!((4300..5000).step_by(50).all(|i| rig.leaf(&key(i)).image_len < 500));
}

#[test]
fn a_split_takes_no_descent_of_its_own_to_be_adopted() {
    let rig = Rig::new();
    let mut keys = Vec::from_iter(0..3000);
    fastrand::Rng::with_seed(1).shuffle(&mut keys);
    let put_all =
        |tx: &mut mendb::Transaction| keys.iter().try_for_each(|i| tx.put(&rig.table, key(*i), [0; 1000]));
    let descents = mendb::measure_work(|| rig.db.write(put_all).unwrap()).descents;
    let pages = rig.db.inspect_pages().unwrap();
    // Each put descends once, and again if it had to split its leaf.
    assert!(pages.len() > 1000 && descents < 3000 + pages.len() as u64 * 11 / 10, "{descents}");
    let is_adopted = |page: &u64| rig.db.inspect_page(*page).unwrap().node.unwrap().foster.is_none();
    assert!(pages.iter().all(is_adopted));
}
