//! Rows that go straight to the stripes: large values, and bulk loads.

use std::sync::{Arc, Mutex};

use mendb::{Db, Error, Options, Restore, Source, Table, measure_work, testing};
use mendb_blockdev::sim::Simulator;

use crate::rig::*;

const LARGE: usize = MIB as usize;

fn file(options: Options) -> Rig {
    Rig::on(Simulator::file(1), options)
}

fn numbered(keys: std::ops::Range<u32>) -> Rows {
    keys.map(|i| (key(i), bytes(i.into(), 100))).collect()
}

fn log_end(db: &Db) -> u64 {
    db.health().log.end_lsn
}

/// The catalog, the chunks, the garbage and one table each have a root.
#[track_caller]
fn assert_empty(rig: &Rig) {
    rig.settle();
    assert_eq!(rig.db.snapshot().count(&rig.table, ..).unwrap(), 0);
    assert_eq!(rig.db.inspect_pages().unwrap().len(), 4);
    assert_clean(&rig.db);
}

fn restored(from: &Restore) -> mendb::Result<Rows> {
    let (device, options) = (Simulator::file(2), testing::seeded(Options::new(), 8));
    testing::restore_on(from, device.clone(), &options)?;
    let db = testing::open_on(device, &options)?;
    assert_clean(&db);
    read_all(&db, &db.table("t")?)
}

#[test]
fn large_values_are_written_once_and_their_replacement_neither_logs_nor_reads_them() {
    let mut rig = file(testing::stripe_zones(Options::new().cache_size(2 * MIB), 9));
    let (log_before, io_before) = (log_end(&rig.db), rig.db.health().io_stats);
    for version in 0..2 {
        (0..10).for_each(|i| rig.put(&key(i), &bytes(version + 2 * u64::from(i), LARGE)));
        rig.db.checkpoint().unwrap();
    }
    let written = rig.db.health().io_stats.bytes_written - io_before.bytes_written;
    assert!(written < 20 * MIB / 10 * 14, "{written} bytes written");

    testing::clean_up(&rig.db).unwrap();
    assert!(rig.db.inspect_pages().unwrap().len() * PAGE < 12 * LARGE, "the old values are gone");
    assert!(rig.db.health().io_stats.bytes_read - io_before.bytes_read < MIB);
    assert!(log_end(&rig.db) - log_before < MIB);
    rig.crash();
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn a_large_value_takes_one_flush_for_its_leaves_and_one_for_its_commit() {
    let options = testing::stripe_zones(Options::new().log_size(16 * MIB), 9);
    let mut rig = Rig::on(Simulator::new(1, 512 * MIB), options);
    rig.put(b"first", &bytes(1, LARGE));
    let flushes = rig.device.flushes();
    rig.put(b"second", &bytes(2, 4 * LARGE + 200_000));
    assert_eq!(rig.device.flushes() - flushes, 2);
    rig.crash();
    rig.assert_rows();
}

#[test]
fn values_that_compress_and_values_that_do_not_follow_each_other_in_one_batch() {
    let mut rig = file(Options::new());
    let value =
        |i: u32| if i.is_multiple_of(2) { bytes(i.into(), LARGE / 2 + 1) } else { vec![i as u8; LARGE] };
    rig.rows = Rows::from_iter((0..6).map(|i| (key(i), value(i))));
    rig.db.write(|tx| tx.put_many(&rig.table, &rig.rows)).unwrap();
    let stored = rig.db.health().stored_bytes;
    assert!((3 * MIB / 2..2 * MIB).contains(&stored), "{stored}");
    rig.crash();
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn the_large_values_of_a_batch_pass_the_log_by_together_and_go_one_by_one() {
    let mut rig = file(Options::new());
    let rows = Rows::from_iter((0..100).map(|i| (key(i), bytes(i.into(), 2000 + 50 * i as usize))));
    let before = log_end(&rig.db);
    rig.db.write(|tx| tx.put_many(&rig.table, &rows)).unwrap();
    assert!(log_end(&rig.db) - before < 60_000, "each is too short for that by itself");
    rig.rows = rows;
    rig.crash();
    // Neighbours share leaves, which must stay while one of them does.
    for step in [3, 2, 1] {
        for i in (0..100).step_by(step) {
            rig.db.delete(&rig.table, key(i)).unwrap();
            rig.rows.remove(&key(i));
        }
        testing::clean_up(&rig.db).unwrap();
        rig.assert_rows();
        assert_clean(&rig.db);
    }
    assert_empty(&rig);
}

#[test]
fn a_cut_while_two_threads_pack_one_value_leaves_it_whole_or_absent() {
    let (value, options) = (bytes(1, 5 * LARGE), Options::new().scrub_rate(0));
    let mut outcomes = [0, 0];
    for ios in (0..).step_by(97) {
        let device = Simulator::file(ios);
        let db = testing::format_on(device.clone(), &options).unwrap();
        let table = db.table("t").unwrap();
        device.cut_power_after(ios);
        let is_committed = db.put(&table, "k", &value).is_ok();
        testing::kill(&db);
        drop(db);
        device.restart();

        let db = testing::open_on(device, &testing::seeded(Options::new(), 7)).unwrap();
        let found = db.get(&db.table("t").unwrap(), "k").unwrap();
        assert!(found.as_ref().map_or(!is_committed, |found| *found == value), "after {ios} I/Os");
        assert_clean(&db);
        outcomes[usize::from(found.is_some())] += 1;
        if is_committed {
            break;
        }
    }
    assert!(outcomes[0] > 10, "{outcomes:?}");
}

#[test]
fn a_snapshot_keeps_a_replaced_value_and_a_rollback_gives_a_new_one_back() {
    let mut rig = file(Options::new().cache_size(MIB));
    rig.put(b"k", &bytes(1, LARGE));
    let snapshot = rig.db.snapshot();
    let mut tx = rig.db.begin().unwrap();
    let work = measure_work(|| tx.put(&rig.table, "k", bytes(2, LARGE)).unwrap());
    assert!(work.grafts > 0);
    let savepoint = tx.savepoint();
    tx.put(&rig.table, "k", bytes(3, 5 * LARGE)).and(tx.put(&rig.table, "l", bytes(4, LARGE))).unwrap();
    assert!(tx.get(&rig.table, "k").unwrap().unwrap() == bytes(3, 5 * LARGE));
    tx.rollback_to(savepoint).and(tx.commit()).unwrap();
    rig.settle();
    assert!(snapshot.get(&rig.table, "k").unwrap().unwrap() == bytes(1, LARGE));
    assert!(read_all(&rig.db, &rig.table).unwrap() == Rows::from([(b"k".into(), bytes(2, LARGE))]));
    drop(snapshot);
    rig.db.delete(&rig.table, "k").unwrap();
    assert_empty(&rig);
}

#[test]
fn a_page_that_the_log_never_had_is_repaired_from_parity() {
    let mut rig = file(testing::stripe_zones(Options::new(), 9));
    rig.rows = numbered(0..5000);
    rig.db.bulk_load(&rig.table, &rig.rows).unwrap();
    let leaf = rig.leaf(&key(2000));
    rig.cut_power();
    rig.spoil_page(leaf.offset);
    rig.open();
    rig.get(&key(2000)).unwrap();
    assert_eq!((rig.last_repair().page, rig.last_repair().source), (Some(leaf.page), Source::Parity));
    rig.assert_rows();
}

#[test]
fn a_backup_under_way_and_an_archive_get_every_row() {
    let dir = tempfile::tempdir().unwrap();
    let (backup, archive) = (dir.path().join("backup"), dir.path().join("log"));
    let pending = Arc::new(Mutex::new(None::<(Db, Table)>));
    let during_backup = pending.clone();
    let mut rig = file(testing::between_steps(Options::new(), move || {
        let Some((db, table)) = during_backup.lock().unwrap().take() else { return };
        db.put(&table, "during", bytes(2, LARGE)).unwrap();
    }));
    rig.put(b"before", &bytes(1, LARGE));
    *pending.lock().unwrap() = Some((rig.db.clone(), rig.table.clone()));
    rig.db.backup(&backup).unwrap();
    rig.rows.insert(b"during".into(), bytes(2, LARGE));
    assert!(restored(&Restore::new(&backup)).unwrap() == rig.rows);

    rig.options = rig.options.clone().archive(&archive);
    rig.crash();
    rig.put(b"after", &bytes(3, LARGE));
    rig.close();
    assert!(restored(&Restore::new(&backup).archive(&archive)).unwrap() == rig.rows);
}

#[test]
fn an_archive_that_began_after_such_rows_is_refused_for_an_older_backup() {
    let dir = tempfile::tempdir().unwrap();
    let (backup, archive) = (dir.path().join("backup"), dir.path().join("log"));
    let mut rig = file(Options::new());
    rig.db.backup(&backup).unwrap();
    rig.put(b"small", b"logged");
    let (before, rows_before) = (log_end(&rig.db), rig.rows.clone());
    rig.put(b"large", &bytes(1, LARGE));
    rig.options = rig.options.clone().archive(&archive);
    rig.crash();
    rig.close();
    let from = Restore::new(&backup).archive(&archive);
    let error = restored(&from).unwrap_err();
    assert!(error.to_string().contains("before the archive began"), "{error}");
    assert!(restored(&from.until(before)).unwrap() == rows_before);
}

#[test]
fn a_bulk_load_fills_its_leaves_logs_little_and_shows_only_at_its_end() {
    let mut rig = file(Options::new().cache_size(MIB));
    rig.rows = numbered(0..100_000);
    let (before, log_before) = (rig.db.snapshot(), log_end(&rig.db));
    let rows = rig.rows.iter().enumerate().map(|(i, row)| {
        if i == 90_000 {
            assert!(rig.db.inspect_pages().unwrap().len() > 2000 && rig.get(&key(5)).unwrap().is_none());
            assert!(matches!(
                rig.db.begin().unwrap().put(&rig.table, key(5), ""),
                Err(Error::Conflict { .. })
            ));
        }
        row
    });
    assert_eq!(rig.db.bulk_load(&rig.table, rows).unwrap(), 100_000);
    assert_eq!(before.count(&rig.table, ..).unwrap(), 0);
    assert!(log_end(&rig.db) - log_before < 100_000 * 112 / 25);
    // A leaf holds 31 of these rows, or 30 where its keys share less.
    assert!(rig.db.inspect_pages().unwrap().len() < 100_000 / 30 + 30);
    drop(before);
    rig.crash();
    rig.assert_rows();
    assert_clean(&rig.db);
    rig.fill((0..120_000).step_by(7), 1);
    rig.assert_rows();
}

#[test]
fn a_bulk_load_takes_keys_and_values_of_every_size_in_pages_of_every_size() {
    for page_size in [4 << 10, 16 << 10, 64 << 10] {
        let random = &mut fastrand::Rng::with_seed(page_size as u64);
        let mut rig = file(Options::new().page_size(page_size).cache_size(0));
        let mut rows =
            vec![(Vec::new(), b"the lowest key".to_vec()), (vec![0xff; 512], b"the highest".to_vec())];
        for i in 0..12_000u32 {
            let key = [&vec![b'k'; [0, 200, 508][random.usize(..3)]][..], &random.u32(..9000).to_be_bytes()]
                .concat();
            let max_len = if i % 500 == 0 { 400_000 } else { [1, 100, 1500][random.usize(..3)] };
            rows.push((key, bytes(i.into(), random.usize(..max_len))));
        }
        rows.sort_by(|a, b| a.0.cmp(&b.0));
        rig.rows = rows.iter().cloned().collect();
        assert!(rig.rows.len() < rows.len(), "some keys come twice");
        let work =
            measure_work(|| assert_eq!(rig.db.bulk_load(&rig.table, rows).unwrap(), rig.rows.len() as u64));
        assert!(work.grafts > 0);
        rig.assert_rows();
        assert_clean(&rig.db);
        rig.db.write(|tx| tx.delete_range(&rig.table, ..)).unwrap();
        assert_empty(&rig);
    }
}

#[test]
fn a_bad_row_or_a_failing_source_leaves_the_table_empty_and_fit_for_another_load() {
    let mut rig = file(Options::new().cache_size(MIB));
    let rows = numbered(0..40_000);
    let ending_in = |key: Vec<u8>| rig.db.bulk_load(&rig.table, rows.iter().chain([(&key, &vec![])]));
    assert!(matches!(ending_in(key(5)), Err(Error::OutOfOrder { after, .. }) if after == key(39_999)));
    assert_empty(&rig);
    assert!(matches!(ending_in(vec![b'z'; 513]), Err(Error::KeyTooLong { .. })));
    let failing = rows.iter().map(Ok).chain([Err(Error::Cancelled)]);
    assert!(matches!(rig.db.bulk_load_with(&rig.table, failing), Err(Error::Cancelled)));

    let log_before = log_end(&rig.db);
    rig.db.bulk_load(&rig.table, &rows).unwrap();
    assert!(log_end(&rig.db) - log_before < MIB, "the empty leaves of the last try are not in its way");
    assert!(matches!(rig.db.bulk_load(&rig.table, [("z", "")]), Err(Error::TableNotEmpty { .. })));
    rig.rows = rows;
    rig.assert_rows();
}

#[test]
fn rows_that_others_put_meanwhile_stay_whether_the_load_commits_or_not() {
    for commits in [true, false] {
        let rig = file(Options::new());
        let rows = numbered(0..80_000);
        // Among the leaves that are linked, and among those to come.
        let others = Rows::from([100, 50_000].map(|i| ([&key(i)[..], b"+"].concat(), bytes(1, 1000))));
        let source = rows.iter().enumerate().map(|(i, row)| {
            if i == 40_000 {
                rig.db.write(|tx| tx.put_many(&rig.table, &others)).unwrap();
            }
            if i < 79_999 || commits { Ok(row) } else { Err(Error::Cancelled) }
        });
        assert_eq!(rig.db.bulk_load_with(&rig.table, source).is_ok(), commits);
        let mut expected = others.clone();
        expected.extend(rows.into_iter().filter(|_| commits));
        assert!(read_all(&rig.db, &rig.table).unwrap() == expected);
        assert_clean(&rig.db);
    }
}

#[test]
fn a_bulk_load_that_outgrows_a_fixed_store_is_refused_and_gives_all_back() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().cache_size(MIB));
    let rows = (0..100_000).map(|i| (key(i), bytes(i.into(), 900)));
    let error = rig.db.bulk_load(&rig.table, rows).unwrap_err();
    assert!(matches!(error, Error::Full | Error::TransactionTooLarge { .. }), "{error}");
    assert_empty(&rig);
    rig.rows = numbered(0..80_000);
    rig.db.bulk_load(&rig.table, &rig.rows).unwrap();
    rig.assert_rows();
}

#[test]
fn a_cut_at_any_io_of_a_bulk_load_leaves_all_rows_or_none_and_leaks_no_page() {
    let base = file(Options::new().cache_size(0));
    base.close();
    let mut rows = numbered(0..1500);
    rows.insert(key(700), bytes(1, 140_000));
    let mut outcomes = [0, 0];
    let mut undone = 0;
    for io in 0.. {
        let mut rig = base.fork(io);
        rig.open();
        rig.device.cut_power_after(io);
        // The flush has the links on the device before the commit.
        let source = rows
            .iter()
            .enumerate()
            .map(|(i, row)| if i == 1000 { rig.db.sync().map(|()| row) } else { Ok(row) });
        let finished = rig.db.bulk_load_with(&rig.table, source).is_ok();
        rig.crash();
        undone += testing::backlog(&rig.db).1;
        let found = read_all(&rig.db, &rig.table).unwrap();
        outcomes[usize::from(found == rows)] += 1;
        if finished || !found.is_empty() {
            assert!(found == rows, "after {io} I/Os");
            assert_clean(&rig.db);
        } else {
            assert_empty(&rig);
        }
        if finished {
            break;
        }
    }
    assert!(outcomes[0] > 20 && outcomes[1] > 0 && undone > 10, "{outcomes:?}, {undone} undone");
}

#[test]
fn a_load_that_follows_a_killed_one_at_once_passes_the_log_by_too() {
    let mut rig = file(Options::new());
    rig.rows = numbered(0..80_000);
    let killing = rig.rows.iter().enumerate().map(|(i, row)| {
        if i == 79_000 {
            rig.db.sync().unwrap();
            testing::kill(&rig.db);
        }
        row
    });
    assert!(rig.db.bulk_load(&rig.table, killing).is_err());
    rig.crash();
    assert_eq!(testing::backlog(&rig.db).1, 1);
    let log_before = log_end(&rig.db);
    rig.db.bulk_load(&rig.table, &rig.rows).unwrap();
    assert!(log_end(&rig.db) - log_before < 2 * MIB);
    rig.assert_rows();
}

#[test]
fn a_load_whose_leaves_others_have_split_many_times_is_rolled_back_at_the_logs_limit() {
    let mut rig = file(Options::new().log_size(12 * MIB).cache_size(MIB));
    let random = &mut fastrand::Rng::with_seed(1);
    let mut others = Rows::new();
    let rows = (0..200_000).map(|i| {
        if i == 150_000 {
            let limit = log_end(&rig.db) + rig.db.health().log.limit;
            while log_end(&rig.db) < limit {
                // Three of these split a leaf, whose loaded rows then lie in both halves.
                let batch = Rows::from_iter(
                    (0..50).map(|_| ([&key(random.u32(..100_000))[..], b"+"].concat(), vec![7; 1100])),
                );
                let mut tx = rig.db.begin().unwrap();
                tx.set_durability(mendb::Durability::Relaxed);
                tx.put_many(&rig.table, &batch).and_then(|()| tx.commit()).unwrap();
                others.extend(batch);
            }
        }
        (key(i), [])
    });
    assert!(matches!(rig.db.bulk_load(&rig.table, rows), Err(Error::TransactionTooLarge { .. })));
    rig.rows = others;
    rig.put(b"after", b"it writes on");
    rig.assert_rows();
}

#[test]
fn a_restore_of_more_pages_than_go_under_one_flush_has_them_all() {
    let dir = tempfile::tempdir().unwrap();
    let mut rig = file(Options::new());
    // A chunk of a backup has 4 MiB of pages, however well they compress.
    rig.rows = (0..52).map(|i| (key(i), vec![i as u8; LARGE])).collect();
    rig.db.bulk_load(&rig.table, &rig.rows).unwrap();
    rig.db.backup(dir.path().join("backup")).unwrap();
    assert!(restored(&Restore::new(dir.path().join("backup"))).unwrap() == rig.rows);
}
