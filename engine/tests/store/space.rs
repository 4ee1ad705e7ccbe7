//! Space is bounded, comes back, and runs out cleanly.

use std::collections::BTreeSet;

use mendb::{Error, Options, testing};
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, PAGE, Rig, assert_clean, bytes, key};

/// Writes values until the store refuses one. Gives how many it took.
fn fill_up(rig: &mut Rig) -> u32 {
    for i in (0..).step_by(20) {
        let batch: Vec<_> =
            (i..i + 20).map(|i| (key(i), bytes(i.into(), if i % 50 == 0 { 9000 } else { 700 }))).collect();
        match rig.db.write(|tx| batch.iter().try_for_each(|(key, value)| tx.put(&rig.table, key, value))) {
            Ok(()) => rig.rows.extend(batch),
            Err(Error::Full) => return i,
            Err(error) => panic!("{error}"),
        }
    }
    unreachable!()
}

#[test]
fn a_full_store_or_host_fails_one_write_and_does_all_else() {
    for host in [false, true] {
        let mut rig = Rig::on(
            if host { Simulator::file(1) } else { Simulator::new(1, 64 * MIB) },
            Options::new().cache_size(MIB),
        );
        if host {
            // The file's space is allocated, and the file system has no more.
            rig.device.poke(63 * MIB, &[0]);
            rig.device.poke(0, &rig.device.peek(0, 64 << 20));
            rig.device.set_no_space(true);
        }
        let count = fill_up(&mut rig);
        assert!(rig.db.health().live_bytes > 10 * MIB && rig.db.health().writes_stopped.is_none());
        rig.crash();
        rig.assert_rows();

        let tx = rig.db.begin().unwrap();
        tx.delete_range(&rig.table, ..key(500)).unwrap();
        tx.rollback().unwrap();
        testing::evict_all(&rig.db).unwrap();
        let leaf = rig.leaf(&key(77));
        testing::evict(&rig.db, leaf.page).unwrap();
        rig.spoil_page(leaf.offset);
        let repairs = rig.repairs();
        assert_eq!(rig.get(&key(77)).unwrap().as_ref(), rig.rows.get(&key(77)));
        assert_eq!((rig.repairs(), rig.last_repair().page), (repairs + 1, Some(leaf.page)));
        rig.assert_rows();

        for first in (0..count / 2).step_by(500) {
            rig.db.write(|tx| tx.delete_range(&rig.table, key(first)..key(first + 500))).unwrap();
            rig.rows.retain(|at, _| *at >= key(first + 500));
        }
        rig.fill(1_000_000..1_010_000, 0);
        rig.assert_rows();
        rig.settle();
        assert_clean(&rig.db);
    }
}

#[test]
fn no_space_at_any_write_leaves_a_store_that_opens_deletes_and_repairs() {
    let mut base = Rig::on(Simulator::file(1), Options::new().cache_size(0));
    base.fill(0..1000, 0);
    base.close();
    for commits in 0..40 {
        let mut rig = base.fork(commits);
        rig.open();
        (0..commits as u32).for_each(|i| rig.fill(1000 + i * 37..1037 + i * 37, 0));
        // As on a file system that allocates only when a block is written.
        rig.device.set_no_space(true);
        let refused = rig.db.write(|tx| (5000..9000).try_for_each(|i| tx.put(&rig.table, key(i), [1; 100])));
        assert!(matches!(refused, Err(Error::Full)), "{refused:?}");
        rig.assert_rows();
        rig.crash();
        rig.assert_rows();
        rig.device.set_no_space(false);
        rig.crash();
        assert!(rig.db.write(|tx| tx.delete(&rig.table, key(1))).unwrap());
        rig.rows.remove(&key(1));
        rig.db.inject(rig.leaf(&key(500)).page, mendb::fault::Fault::Zeroed, 0).unwrap().unwrap();
        rig.assert_rows();
        assert_eq!((rig.last_repair().cause, rig.db.health().retired_blocks), (mendb::Cause::Zeroed, 0));
    }
}

#[test]
fn with_no_spare_left_reads_are_still_repaired_and_health_says_so() {
    let mut rig = Rig::new();
    fill_up(&mut rig);
    rig.reopen();
    rig.device.fail_reads(2 * MIB..18 * MIB);
    rig.device.fail_writes(2 * MIB..18 * MIB);
    for _ in 0..2 {
        rig.assert_rows();
        // Rewriting fails, which is for health to tell.
        let _ = testing::step(&rig.db);
    }
    assert!(rig.db.health().out_of_spares && rig.repairs() > 1000);
}

#[test]
fn deleted_rows_replaced_values_and_dropped_tables_give_their_pages_back() {
    let mut rig = Rig::on(Simulator::file(1), Options::new().cache_size(MIB));
    let live = |rig: &Rig| {
        rig.settle();
        rig.db.health().live_bytes / PAGE as u64
    };
    rig.fill(0..30_000, 0);
    let full = live(&rig);
    rig.db
        .write(|tx| {
            (0..30_000).filter(|i| i % 10 != 0).try_for_each(|i| tx.delete(&rig.table, key(i)).map(drop))
        })
        .unwrap();
    assert!(live(&rig) < full / 4, "{} of {full} pages", live(&rig));

    let (before, db) = (live(&rig), rig.db.clone());
    rig.put(b"large", &bytes(0, 2 << 20));
    let old = db.snapshot();
    (1..4).for_each(|version| rig.put(b"large", &bytes(version, 2 << 20)));
    assert!(live(&rig) > before + 2000 && old.get(&rig.table, "large").unwrap() == Some(bytes(0, 2 << 20)));
    drop(old);
    assert!(live(&rig) < before + 600);

    rig.db.drop_table("t").unwrap();
    rig.crash();
    assert_eq!(live(&rig), 4);
    assert_clean(&rig.db);
}

#[test]
fn sorted_keys_fill_their_leaves() {
    let rig = Rig::with_rows(20_000);
    let nodes = rig
        .db
        .inspect_pages()
        .unwrap()
        .into_iter()
        .map(|page| rig.db.inspect_page(page).unwrap().node.unwrap());
    let free: Vec<usize> = nodes.filter(|node| node.level == 0).map(|node| node.free_bytes).collect();
    assert!(free.iter().sum::<usize>() * 10 < free.len() * PAGE, "leaves are 90% full");
}

#[test]
fn a_fixed_file_grows_on_request_and_others_by_themselves() {
    let mut rig = Rig::on(Simulator::file(1), Options::new().size(64 * MIB));
    fill_up(&mut rig);
    assert!(matches!(rig.db.grow(65 * MIB), Err(Error::InvalidOption { .. })));
    rig.db.grow(128 * MIB).unwrap();
    rig.fill(1_000_000..1_050_000, 0);
    rig.crash();
    assert_eq!(rig.db.health().size, 128 * MIB);
    rig.assert_rows();

    let mut rig = Rig::on(Simulator::file(1), Options::new());
    (0..40).for_each(|i| rig.put(&key(i), &bytes(i.into(), 1 << 20)));
    assert!(rig.db.health().size > 80 * MIB);
    assert_clean(&rig.db);
}

#[test]
fn churn_of_twenty_times_the_store_levels_off_and_leaves_every_page_repairable() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().cache_size(2 * MIB));
    let (random, mut written, mut levels) = (&mut fastrand::Rng::with_seed(1), 0, Vec::new());
    while written < 20 * 64 * MIB {
        let batch: Vec<_> = (0..100)
            .map(|_| {
                (
                    key(random.u32(..8000)),
                    bytes(random.u64(..), if random.u8(..) == 0 { 20_000 } else { 900 }),
                )
            })
            .collect();
        rig.db.write(|tx| batch.iter().try_for_each(|(key, value)| tx.put(&rig.table, key, value))).unwrap();
        written += batch.iter().map(|(_, value)| value.len() as u64).sum::<u64>();
        rig.rows.extend(batch);
        testing::step(&rig.db).unwrap();
        if written / (320 * MIB) > levels.len() as u64 {
            levels.push(rig.db.health().live_bytes + rig.db.health().log.size);
        }
    }
    assert!(levels[3] <= levels[1] + levels[1] / 20, "{levels:?}");
    rig.reopen();
    let pages = rig.db.inspect_pages().unwrap();
    let blocks = BTreeSet::from_iter(pages.iter().map(|page| rig.db.inspect_page(*page).unwrap().offset));
    rig.cut_power();
    blocks.iter().for_each(|offset| rig.spoil_page(*offset));
    rig.open();
    rig.db.scrub().unwrap();
    // Pages that share a block may be mended as one.
    assert!((blocks.len()..=pages.len()).contains(&(rig.repairs() as usize)), "{}", rig.repairs());
    assert!(blocks.iter().all(|offset| rig.device.peek(*offset, PAGE) != bytes(*offset, PAGE)));
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn a_full_store_of_compressible_rows_goes_on_after_a_huge_delete_is_rolled_back() {
    let rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new());
    let value = |i: u32| [bytes(i.into(), 150), vec![0; 750]].concat();
    let mut count = 0;
    let refusal = loop {
        match rig.db.write(|tx| tx.put_many(&rig.table, (count..count + 200).map(|i| (key(i), value(i))))) {
            Ok(()) => count += 200,
            Err(error) => break error,
        }
    };
    assert!(matches!(refusal, Error::Full), "{refusal}");

    // The room that their undo needs does not compress, so these deletes make the images several times as long.
    let tx = rig.db.begin().unwrap();
    let deleted = (0..count).step_by(7).take_while(|i| tx.delete(&rig.table, key(*i)).is_ok()).count();
    assert!(deleted > 1000, "{deleted}");
    let _may_find_no_room = rig.db.checkpoint();
    drop(tx);
    rig.settle();
    rig.db.checkpoint().unwrap();

    assert_eq!(rig.db.snapshot().count(&rig.table, ..).unwrap(), u64::from(count));
    for first in (0..count).step_by(200) {
        rig.db.write(|tx| tx.delete_range(&rig.table, key(first)..key(first + 200))).unwrap();
    }
    rig.settle();
    rig.db.put(&rig.table, key(0), value(0)).unwrap();
    assert_clean(&rig.db);
}
