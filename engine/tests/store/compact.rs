//! Moving pages into key order, and shrinking a file.

use std::sync::atomic::{AtomicBool, Ordering};

use mendb::{Options, testing};
use mendb_blockdev::Backend;
use mendb_blockdev::sim::Simulator;

use crate::rig::*;

fn shuffled(count: u32) -> Vec<u32> {
    let mut keys = Vec::from_iter(0..count);
    fastrand::Rng::with_seed(1).shuffle(&mut keys);
    keys
}

/// Rows in random order at the end of a file that is mostly free.
fn hollow(rows: u32) -> Rig {
    let mut rig = Rig::on(Simulator::file(1), Options::new().cache_size(4 * MIB));
    let bulk = rig.db.table("bulk").unwrap();
    (0..40).for_each(|i| rig.db.write(|tx| tx.put(&bulk, key(i), bytes(1, MIB as usize))).unwrap());
    rig.fill(shuffled(rows), 0);
    let late = rig.db.table("late").unwrap();
    rig.db.write(|tx| tx.put(&late, "large", bytes(2, 30_000))).unwrap();
    rig.db.drop_table("bulk").unwrap();
    rig.settle();
    rig
}

/// Whether each leaf's image lies right behind that of the leaf before it. The order breaks only
/// where an extent ends, which is once in 256 KiB at most.
fn is_in_key_order(rig: &Rig) -> bool {
    // Inspecting a page that has no image would write it.
    rig.db.checkpoint().unwrap();
    let mut leaves = vec![rig.leaf(b"")];
    while let Some(high) = &leaves[leaves.len() - 1].node.as_ref().unwrap().high {
        leaves.push(rig.leaf(high));
    }
    let reach = 2 * rig.db.health().page_size as u64;
    let follows = |before: u64, after: u64| (before..before + reach).contains(&after);
    let jumps = leaves.windows(2).filter(|pair| !follows(pair[0].image_offset, pair[1].image_offset));
    jumps.count() <= 4 + leaves.iter().map(|leaf| leaf.image_len).sum::<usize>() / (128 << 10)
}

#[test]
fn leaves_end_in_key_order_and_the_file_shrinks_and_can_grow_again() {
    let mut rig = hollow(20_000);
    assert!(!is_in_key_order(&rig));
    let report = rig.db.compact().unwrap();
    assert!(report.size_before > 100 * MIB && report.size_after == 64 * MIB, "{report:?}");
    assert!(rig.device.size() == 64 * MIB && is_in_key_order(&rig));
    assert_eq!(rig.db.compact().unwrap().size_after, 64 * MIB);
    assert_clean(&rig.db);

    // A page that has moved is repaired like any other.
    let leaf = rig.leaf(&key(777));
    rig.cut_power();
    rig.spoil_page(leaf.offset);
    rig.open();
    assert_eq!(rig.get(&key(777)).unwrap().as_ref(), rig.rows.get(&key(777)));
    assert_eq!((rig.repairs(), rig.last_repair().page), (1, Some(leaf.page)));
    rig.assert_rows();
    (0..30).for_each(|i| rig.put(&key(i), &bytes(1, MIB as usize)));
    rig.crash();
    rig.assert_rows();
    assert!(rig.device.size() > 64 * MIB && rig.db.scrub().unwrap().freed_pages == 0);
}

#[test]
fn a_store_of_a_fixed_size_is_put_in_order_even_when_it_is_full() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().page_size(16 << 10));
    for i in shuffled(40_000) {
        let (row, value) = (key(i), bytes(i.into(), 900));
        match rig.db.write(|tx| tx.put(&rig.table, &row, &value)) {
            Err(mendb::Error::Full) => break,
            result => result.map(|()| rig.rows.insert(row, value)).unwrap(),
        };
    }
    assert!(rig.rows.len() < 40_000);
    assert_eq!(rig.db.compact().unwrap().size_after, 64 * MIB);
    assert!(is_in_key_order(&rig));
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn a_cut_anywhere_in_a_compaction_loses_and_leaks_nothing() {
    let mut rig = hollow(1500);
    rig.close();
    let (base, mut sizes) = (rig.device.clone(), Vec::new());
    let start = base.ops();
    rig.device = base.fork(0);
    rig.open();
    let opening = rig.device.ops() - start;
    rig.db.compact().unwrap();
    let ios = rig.device.ops() - start - opening;
    for io in (0..ios - 40).step_by(ios as usize / 60).chain(ios - 40..=ios) {
        rig.device = base.fork(io);
        rig.open();
        rig.device.cut_power_after(io);
        assert!(rig.db.compact().is_ok() || rig.device.is_off());
        rig.crash();
        rig.assert_rows();
        assert_clean(&rig.db);
        sizes.push(rig.db.health().size);
    }
    assert!(sizes[0] > 64 * MIB && sizes.last() == Some(&(64 * MIB)));
}

#[test]
fn readers_and_writers_go_on_and_an_old_snapshot_stays_whole() {
    let rig = hollow(20_000);
    rig.close();
    let db = testing::open_on(rig.device.clone(), &Options::new().cache_size(2 * MIB)).unwrap();
    let (table, stop, mut rows) = (db.table("t").unwrap(), AtomicBool::new(false), rig.rows.clone());
    let old = db.snapshot();
    std::thread::scope(|threads| {
        threads.spawn(|| {
            for round in (1..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                fill(
                    &db,
                    &table,
                    &mut rows,
                    (0..20).map(|i| (round * 7919 + i * 1009) % 25_000),
                    round.into(),
                );
            }
        });
        threads.spawn(|| {
            while !stop.load(Ordering::Relaxed) {
                assert!(old.range(&table, ..).collect::<mendb::Result<Rows>>().unwrap() == rig.rows);
            }
        });
        let report = db.compact();
        stop.store(true, Ordering::Relaxed);
        assert!(report.unwrap().moves > 500);
    });
    drop(old);
    assert!(db.compact().unwrap().size_after <= 100 * MIB);
    assert!(read_all(&db, &table).unwrap() == rows);
    assert_clean(&db);
}
