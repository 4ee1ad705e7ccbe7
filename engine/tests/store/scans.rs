//! Long scans, which find their leaves in a copy of the parent and read most of them past the cache.

use mendb::{Options, measure_work, testing};
use mendb_blockdev::sim::Simulator;

use crate::rig::*;

const ROWS: u32 = 40_000;

/// About 1,200 leaves under several branches, and a cache for a fifth of them.
fn store() -> Rig {
    let mut rig = Rig::on(Simulator::file(1), Options::new().cache_size(MIB));
    rig.rows = (0..ROWS).map(|i| (key(2 * i), bytes(i.into(), 100))).collect();
    rig.db.bulk_load(&rig.table, &rig.rows).unwrap();
    rig.reopen();
    rig
}

fn bytes_read(rig: &Rig) -> u64 {
    rig.db.health().io_stats.bytes_read
}

#[test]
fn a_long_scan_leaves_most_of_the_cache_alone() {
    let rig = store();
    let read_hot_rows = || (0..40).for_each(|i| assert!(rig.get(&key(2 * 1000 * i)).unwrap().is_some()));
    read_hot_rows();
    let work = measure_work(|| rig.assert_rows());
    assert!(work.leaves_past_the_cache > work.descents / 4 * 3, "{work:?}");
    let before = bytes_read(&rig);
    read_hot_rows();
    assert_eq!(bytes_read(&rig), before);
}

#[test]
fn only_a_few_open_scans_hold_pages_outside_the_cache() {
    let rig = store();
    let snapshot = rig.db.snapshot();
    let mut open = Vec::new();
    let passes_the_cache = |_| {
        let mut rows = snapshot.range(&rig.table, ..);
        let work = measure_work(|| {
            let expected = rig.rows.clone().into_iter().take(20_000);
            assert!(rows.by_ref().take(20_000).map(Result::unwrap).eq(expected));
        });
        open.push(rows);
        work.leaves_past_the_cache > 0
    };
    assert_eq!(Vec::from_iter((0..6).map(passes_the_cache)), [true, true, true, true, false, false]);
    drop(open);
    assert!(measure_work(|| rig.assert_rows()).leaves_past_the_cache > 500);
}

#[test]
fn a_long_scan_follows_large_values_and_passes_over_deleted_rows() {
    let mut rig = store();
    let older = rig.db.snapshot();
    for i in (20_000..2 * ROWS).step_by(1000) {
        rig.db.put(&rig.table, key(i), bytes(i.into(), 5000)).unwrap();
        rig.rows.insert(key(i), bytes(i.into(), 5000));
        assert!(rig.db.delete(&rig.table, key(i + 2)).unwrap());
        rig.rows.remove(&key(i + 2));
    }
    rig.db.checkpoint().unwrap();
    testing::evict_all(&rig.db).unwrap();
    assert!(measure_work(|| rig.assert_rows()).leaves_past_the_cache > 500);
    let old_rows = (0..ROWS).map(|i| (key(2 * i), bytes(i.into(), 100)));
    testing::evict_all(&rig.db).unwrap();
    assert!(older.range(&rig.table, ..).map(Result::unwrap).eq(old_rows));
}

#[test]
fn a_scan_brings_a_store_that_fits_into_the_cache() {
    let mut rig = store();
    rig.options = rig.options.clone().cache_size(6 * MIB);
    rig.reopen();
    rig.assert_rows();
    let before = bytes_read(&rig);
    rig.assert_rows();
    assert_eq!(bytes_read(&rig), before);
}

#[test]
fn a_long_scan_keeps_to_its_bounds_in_both_directions() {
    let rig = store();
    let snapshot = rig.db.snapshot();
    let fence = rig.leaf(&key(70_000)).node.unwrap().low;
    for keys in [key(0)..key(2 * ROWS), key(9_001)..key(50_000), key(30_000)..fence] {
        let expected = Vec::from_iter(rig.rows.range(keys.clone()).map(|(k, v)| (k.clone(), v.clone())));
        let before = bytes_read(&rig);
        let work = measure_work(|| {
            assert!(snapshot.range(&rig.table, keys.clone()).map(Result::unwrap).eq(expected.clone()));
            let descending = snapshot.range(&rig.table, keys.clone()).rev().map(Result::unwrap);
            assert!(descending.eq(expected.iter().rev().cloned()));
        });
        assert!(work.leaves_past_the_cache > work.descents / 2, "{work:?}");
        assert!(bytes_read(&rig) - before < 2 * 160 * expected.len() as u64, "it reads little in vain");
    }
}

#[test]
fn a_long_scan_sees_its_snapshot_while_the_leaves_ahead_of_it_split_merge_and_move() {
    for reverse in [false, true] {
        let mut rig = store();
        let mut random = fastrand::Rng::with_seed(3);
        let mut change = |rig: &mut Rig, near: u32| {
            let first = (near + random.u32(..4000)).saturating_sub(2000);
            if random.bool() {
                rig.fill(first..first + 100, 1);
            } else {
                rig.db.write(|tx| tx.delete_range(&rig.table, key(first)..key(first + 300))).unwrap();
                rig.rows.extract_if(key(first)..key(first + 300), |_, _| true).for_each(drop);
            }
        };
        // The older snapshot keeps the ghosts of these changes, so that they are merged away during the scan.
        let mut older = Some(rig.db.snapshot());
        (0..40).for_each(|i| change(&mut rig, 2000 * i));
        let mut expected = Vec::from_iter(rig.rows.clone());
        if reverse {
            expected.reverse();
        }
        let range = rig.db.snapshot().into_range(&rig.table, ..);
        let mut cursor = if reverse { range.cursor_rev() } else { range.cursor() };
        let work = measure_work(|| {
            for (i, (key, value)) in expected.iter().enumerate() {
                assert_eq!(cursor.next().unwrap(), Some((&key[..], &value[..])));
                if i % 500 == 0 {
                    change(&mut rig, std::str::from_utf8(&key[4..]).unwrap().parse().unwrap());
                }
                if i % 5000 == 4999 {
                    drop(older.take());
                    rig.db.checkpoint().unwrap();
                    rig.settle();
                }
            }
        });
        assert_eq!(cursor.next().unwrap(), None);
        assert!(work.leaves_past_the_cache > 500, "{work:?}");
        drop(cursor);
        rig.assert_rows();
        assert_eq!(rig.repairs(), 0);
    }
}

#[test]
fn a_long_scan_sees_changes_that_only_the_cache_or_only_the_log_has() {
    let mut rig = store();
    rig.fill((0..20).map(|i| 40_000 + 2000 * i), 1);
    for is_after_crash in [false, true] {
        if is_after_crash {
            rig.crash();
            assert!(testing::backlog(&rig.db).0 >= 20, "the leaves await redo");
        }
        assert!(measure_work(|| rig.assert_rows()).leaves_past_the_cache > 500);
    }
}

#[test]
fn a_long_scan_has_a_bad_image_and_wrong_fences_repaired() {
    let mut rig = store();
    rig.fill([50_000], 1);
    rig.db.checkpoint().unwrap();
    let (forged, spoiled) = (rig.leaf(&key(50_000)), rig.leaf(&key(60_000)));
    testing::forge_fences(&rig.db, forged.page).unwrap();
    testing::evict_all(&rig.db).unwrap();
    rig.spoil_page(spoiled.offset);
    assert!(measure_work(|| rig.assert_rows()).leaves_past_the_cache > 500);
    let repaired = Vec::from_iter(rig.db.health().repairs.recent.into_iter().map(|repair| repair.page));
    assert!(repaired.contains(&Some(forged.page)) && repaired.contains(&Some(spoiled.page)), "{repaired:?}");
}
