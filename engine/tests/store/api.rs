//! What each call does on a healthy store.

use std::ops::Bound::{Excluded, Included};

use mendb::{Db, Error, Snapshot, Table, Transaction, measure_work};

use crate::rig::{Rig, assert_clean, bytes, key};

fn keys(range: impl Iterator<Item = mendb::Result<(Vec<u8>, Vec<u8>)>>) -> Vec<String> {
    range.map(|row| String::from_utf8(row.unwrap().0).unwrap()).collect()
}

#[test]
fn handles_are_send_and_sync() {
    fn shareable<T: Send + Sync>() {}
    shareable::<(Db, Table, Snapshot, Transaction, Error, mendb::Range<'static>, mendb::Cursor<'static>)>();
}

#[test]
fn ranges_honour_every_kind_of_bound_from_both_ends() {
    let mut rig = Rig::new();
    ["", "a", "ab", "b", "c"].iter().for_each(|key| rig.put(key.as_bytes(), b"v"));
    let (snapshot, table) = (rig.db.snapshot(), &rig.table);
    assert_eq!(keys(snapshot.range(table, ..)), ["", "a", "ab", "b", "c"]);
    assert_eq!(keys(snapshot.range(table, "a".."b").rev()), ["ab", "a"]);
    assert_eq!(keys(snapshot.range(table, "a"..="b")), ["a", "ab", "b"]);
    assert_eq!(keys(snapshot.range(table, (Excluded("a"), Included("c"))).rev()), ["c", "b", "ab"]);
    assert_eq!(keys(snapshot.range(table, ..="").rev()), [""]);
    assert_eq!(keys(snapshot.prefix(table, "a")), ["a", "ab"]);
    assert!(keys(snapshot.range(table, "c".."a")).is_empty());
    assert!(keys(snapshot.range(table, .."").rev()).is_empty());

    let mut both = snapshot.range(table, ..);
    let ends = [
        both.next(),
        both.next_back(),
        both.next_back(),
        both.next(),
        both.next(),
        both.next_back(),
        both.next(),
    ];
    assert_eq!(keys(ends.into_iter().flatten()), ["", "c", "b", "a", "ab"]);
}

#[test]
fn a_prefix_of_the_highest_bytes_reaches_the_end() {
    let mut rig = Rig::new();
    [&[0xfe, 0xff][..], &[0xff], &[0xff, 0xff, 1]].iter().for_each(|key| rig.put(key, b"v"));
    assert_eq!(rig.db.snapshot().prefix(&rig.table, [0xff]).count(), 2);
    assert_eq!(rig.db.snapshot().prefix(&rig.table, [0xfe, 0xff]).count(), 1);
}

#[test]
fn a_borrowed_value_and_a_cursor_neither_change_nor_block_a_writer() {
    let mut rig = Rig::with_rows(500);
    let (before, db, table) = (rig.rows.clone(), rig.db.clone(), rig.table.clone());
    let snapshot = db.snapshot();
    let value = snapshot.get_ref(&table, key(3)).unwrap().unwrap();
    let mut cursor = snapshot.range(&table, ..).cursor();
    assert_eq!(cursor.next().unwrap().unwrap().0, key(0));
    rig.fill(0..2000, 1);
    mendb::testing::evict_all(&db).unwrap();
    rig.assert_rows();

    assert_eq!(*value, *before[&key(3)]);
    for (key, value) in before.iter().skip(1) {
        assert_eq!(cursor.next().unwrap(), Some((&key[..], &value[..])));
    }
    assert_eq!(cursor.next().unwrap(), None);
}

#[test]
fn get_many_reads_its_misses_together() {
    let rig = Rig::with_rows(5000);
    mendb::testing::evict_all(&rig.db).unwrap();
    let wanted: Vec<_> = (0..50).map(|i| key(i * 101 + 60)).collect();
    let before = rig.device.ops();
    let values = rig.db.snapshot().get_many(&rig.table, &wanted).unwrap();
    assert!(rig.device.ops() - before <= 3, "one submission for each level");
    assert_eq!(values, wanted.iter().map(|key| rig.rows.get(key).cloned()).collect::<Vec<_>>());
}

#[test]
fn large_values_of_awkward_lengths_come_back_whole() {
    let mut rig = Rig::new();
    for (i, len) in [0, 1100, 1176, 1177, 1178, 1250, 2500, 4096, 65_537, 1 << 20].into_iter().enumerate() {
        rig.put(&key(i as u32), &bytes(i as u64, len));
    }
    rig.crash();
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn tables_are_separate_listed_and_dropped() {
    let mut rig = Rig::with_rows(10);
    let other = rig.db.table("other").unwrap();
    rig.db.write(|tx| tx.put(&other, key(1), "theirs")).unwrap();
    assert_eq!(rig.db.table_names().unwrap(), ["other", "t"]);

    let (earlier, open) = (rig.db.snapshot(), rig.db.begin().unwrap());
    open.put(&other, "late", "x").unwrap();
    assert!(rig.db.drop_table("other").unwrap() && !rig.db.drop_table("other").unwrap());
    assert!(matches!(open.commit(), Err(Error::NoSuchTable { table }) if table == "other"));
    rig.settle();
    assert_eq!(earlier.get(&other, key(1)).unwrap().unwrap(), b"theirs");
    assert!(matches!(rig.db.snapshot().get(&other, key(1)), Err(Error::NoSuchTable { .. })));
    assert_eq!(rig.db.snapshot().range(&rig.db.table("other").unwrap(), ..).count(), 0);

    drop(earlier);
    let stale = rig.table.clone();
    rig.reopen();
    assert!(matches!(rig.db.snapshot().get(&stale, key(1)), Err(Error::NoSuchTable { .. })));
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn each_repair_reaches_the_callback_and_the_histogram() {
    let (events, received) = std::sync::mpsc::channel();
    let options = mendb::Options::new().on_repair(move |event| events.send(event.clone()).unwrap());
    let mut rig = Rig::on(mendb_blockdev::sim::Simulator::new(1, 64 << 20), options);
    rig.fill(0..2000, 0);
    for (i, fault) in mendb::fault::Fault::ALL.iter().enumerate() {
        let wanted = key(100 + 300 * i as u32);
        let made = rig.db.inject(rig.leaf(&wanted).page, *fault, i as u64).unwrap().unwrap();
        assert_eq!(rig.get(&wanted).unwrap().as_ref(), rig.rows.get(&wanted));
        let event = received.try_recv().unwrap();
        assert_eq!((event.page, event.offset), (Some(made.page), made.offset), "{fault}");
    }
    assert_eq!(rig.db.health().repairs.stalls.count(), mendb::fault::Fault::ALL.len() as u64);
}

#[test]
fn single_calls_are_durable_transactions_of_their_own() {
    let mut rig = Rig::new();
    rig.db.put(&rig.table, "kept", "1").and(rig.db.put(&rig.table, "gone", "2")).unwrap();
    assert!(rig.db.delete(&rig.table, "gone").unwrap() && !rig.db.delete(&rig.table, "gone").unwrap());
    rig.crash();
    assert_eq!(["kept", "gone"].map(|key| rig.db.get(&rig.table, key).unwrap()), [Some(b"1".into()), None]);
}

#[test]
fn write_with_retries_a_conflict_and_returns_the_callers_error() {
    let rig = Rig::new();
    let mut runs = 0;
    let result = rig.db.write_with(|tx| -> Result<(), Box<dyn std::error::Error>> {
        runs += 1;
        if tx.contains_key(&rig.table, "k")? {
            return Err("taken".into());
        }
        rig.db.put(&rig.table, "k", "theirs")?;
        Ok(tx.put(&rig.table, "k", "ours")?)
    });
    assert_eq!((result.unwrap_err().to_string(), runs), ("taken".into(), 2));
}

#[test]
fn ends_counts_and_presence_read_no_value_that_they_do_not_return() {
    let mut rig = Rig::with_rows(3000);
    rig.put(&key(1500), &bytes(1, 100_000));
    let (snapshot, tx, table) = (rig.db.snapshot(), rig.db.begin().unwrap(), &rig.table);
    let row = |i| Some((key(i), rig.rows[&key(i)].clone()));
    let work = measure_work(|| {
        assert_eq!((snapshot.first(table).unwrap(), tx.last(table).unwrap()), (row(0), row(2999)));
        assert_eq!(snapshot.range(table, ..key(2000)).last().transpose().unwrap(), row(1999));
        assert!(snapshot.contains_key(table, key(1500)).unwrap() && !tx.contains_key(table, "no").unwrap());
        assert_eq!(snapshot.count(table, key(1499)..=key(1501)).unwrap(), 3);
    });
    assert!(work.descents <= 8, "{work:?}");
    assert_eq!(tx.delete_prefix(table, "key-00001").unwrap(), 1000);
    assert_eq!((tx.count(table, ..).unwrap(), snapshot.count(table, ..).unwrap()), (2000, 3000));
}

#[test]
fn an_owned_range_keeps_its_snapshot_and_its_store() {
    let mut rig = Rig::with_rows(500);
    let (before, mut range) = (rig.rows.clone(), rig.db.snapshot().into_range(&rig.table, ..));
    assert_eq!(range.next().unwrap().unwrap().0, key(0));
    rig.fill(0..500, 1);
    drop(rig);
    let mut cursor = range.cursor();
    let rest = std::thread::spawn(move || {
        for (key, value) in before.iter().skip(1) {
            assert_eq!(cursor.next().unwrap(), Some((&key[..], &value[..])));
        }
        assert_eq!(cursor.next().unwrap(), None);
    });
    rest.join().unwrap();
}

#[test]
fn put_many_takes_any_order_and_is_all_or_nothing() {
    let mut rig = Rig::with_rows(500);
    let random = &mut fastrand::Rng::with_seed(1);
    for _ in 0..3 {
        let mut row =
            |seed| (key(random.u32(..1000)), bytes(seed, [0, 100, 100, 900, 3000][random.usize(..5)]));
        let rows = Vec::from_iter((0..2000).map(&mut row));
        rig.db.write(|tx| tx.put_many(&rig.table, rows.iter().map(|(key, value)| (key, value)))).unwrap();
        rig.rows.extend(rows);
        rig.assert_rows();
    }
    let (holder, tx) = (rig.db.begin().unwrap(), rig.db.begin().unwrap());
    holder.put(&rig.table, key(900), "held").unwrap();
    let refused = tx.put_many(&rig.table, (0..1000).map(|i| (key(i), "v")));
    assert!(matches!(refused, Err(Error::Conflict { .. })));
    let refused = tx.put_many(&rig.table, [(key(1), "v"), (vec![b'z'; 513], "v")]);
    assert!(matches!(refused, Err(Error::KeyTooLong { .. })));
    tx.commit().and(holder.rollback()).unwrap();
    rig.settle();
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn put_many_reads_its_misses_together_and_descends_once_for_neighbours() {
    let rig = Rig::with_rows(5000);
    mendb::testing::evict_all(&rig.db).unwrap();
    let tx = rig.db.begin().unwrap();
    let before = rig.device.ops();
    tx.put_many(&rig.table, (0..50).rev().map(|i| (key(i * 101), "v"))).unwrap();
    assert!(rig.device.ops() - before <= 3, "one submission for each level");
    let work = measure_work(|| tx.put_many(&rig.table, (0..5000).map(|i| (key(i), "v"))).unwrap());
    assert!(work.descents < 250, "{work:?}");
}

#[test]
fn batches_from_several_threads_share_a_deep_tree() {
    let dir = tempfile::tempdir().unwrap();
    let db = mendb::Options::new().cache_size(4 << 20).open(dir.path().join("store")).unwrap();
    let table = db.table("t").unwrap();
    // Keys that differ late make branches narrow, and those that differ only past eight bytes test the sort.
    let key = |i: u64| [&bytes(i / 3, 2)[..], &[0; 200], &i.to_le_bytes()].concat();
    std::thread::scope(|threads| {
        for thread in 0..3 {
            let (db, table) = (&db, &table);
            threads.spawn(move || {
                for batch in 0..20 {
                    let rows =
                        || (batch * 300..batch * 300 + 400).map(|i| (key(3 * i + thread), bytes(batch, 150)));
                    db.write(|tx| tx.put_many(table, rows())).unwrap();
                }
            });
        }
    });
    let expected = (0..3 * 6100).map(|i| (key(i), bytes((i / 900).min(19), 150)));
    assert!(crate::rig::read_all(&db, &table).unwrap() == expected.collect());
    let level = |page| db.inspect_page(page).unwrap().node.unwrap().level;
    assert!(db.inspect_pages().unwrap().into_iter().any(|page| level(page) >= 3));
    assert_clean(&db);
}
