//! Both copies of a part of the index are gone, and it is rebuilt from the stripes.

use std::ops::RangeInclusive;

use mendb::inspect::Contents;
use mendb::{Options, testing};

use crate::harm::{assert_right_or_lost, group_at, outlive_chains, wide, write_alone};
use crate::rig::{PAGE, Rig, assert_clean, bytes, extents, key};

/// Parts of the index's first zone, in blocks.
type Part = &'static [RangeInclusive<u64>];
const REGION: Part = &[0..=1];
const DIRECTORY: Part = &[2..=3];
const STRIPE_TABLE: Part = &[4..=7, 24..=27];
const FIRST_LEAF: Part = &[8..=8, 28..=28];
const SECOND_LEAF: Part = &[9..=9, 29..=29];
/// All but the log's tail.
const WHOLE_INDEX: Part = &[0..=247];
const WHOLE_ZONE: Part = &[0..=255];

/// Stores with narrow and with wide stripes, which hold older images of live pages, and images of freed ones.
fn stores() -> [Rig; 2] {
    [Rig::new(), wide(Options::new())].map(|mut rig| {
        rig.fill(0..7000, 0);
        rig.put(b"large", &bytes(1, 50_000));
        rig.db.checkpoint().unwrap();
        rig.db.write(|tx| tx.delete_range(&rig.table, key(3000)..key(3500))).unwrap();
        rig.rows.retain(|row, _| !(key(3000)..key(3500)).contains(row));
        rig.fill((0..3000).step_by(50), 1);
        rig.settle();
        outlive_chains(&rig);
        rig
    })
}

fn lose(rig: &Rig, part: Part) {
    for copy in extents(&rig.db, Contents::Index) {
        for blocks in part {
            rig.spoil(
                copy.start + blocks.start() * PAGE as u64..copy.start + (blocks.end() + 1) * PAGE as u64,
            );
        }
    }
}

fn assert_no_row_is_lost(base: &Rig, blocks: Part) {
    let mut rig = base.fork(0);
    lose(&rig, blocks);
    let reader = testing::open_on(rig.device.clone(), &rig.options.clone().read_only(true)).unwrap();
    assert!(!reader.check().unwrap().is_clean(), "{blocks:?} were in use");
    rig.open();
    rig.assert_rows();
    rig.fill(7000..7200, 0);
    assert!(rig.db.scrub().unwrap().lost.is_empty(), "{blocks:?}");
    assert_clean(&rig.db);
    rig.crash();
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn no_part_of_the_index_costs_a_row_after_a_close() {
    for base in stores() {
        base.close();
        for blocks in [FIRST_LEAF, SECOND_LEAF, STRIPE_TABLE, DIRECTORY, REGION, WHOLE_ZONE] {
            assert_no_row_is_lost(&base, blocks);
        }
    }
}

#[test]
fn no_part_of_the_index_costs_a_row_after_a_crash() {
    for mut base in stores() {
        // Images that only the log knows, changes that no image has, and a write that the cut tears.
        write_alone(&base, &key(100));
        base.fill((0..3000).step_by(70), 2);
        base.device.cut_power_after(1);
        assert!(base.db.checkpoint().is_err());
        base.cut_power();
        for blocks in [FIRST_LEAF, SECOND_LEAF, STRIPE_TABLE, DIRECTORY, REGION, WHOLE_INDEX] {
            assert_no_row_is_lost(&base, blocks);
        }
    }
}

#[test]
fn a_run_that_an_earlier_crash_tore_casts_no_doubt() {
    let [base, _] = stores();
    base.close();
    for seed in 0..6 {
        let mut rig = base.fork(seed);
        rig.open();
        rig.db.checkpoint().unwrap();
        rig.fill((0..3000).step_by(70), 2);
        rig.device.cut_power_after(2);
        assert!(rig.db.checkpoint().is_err());
        rig.crash();
        rig.close();
        assert_no_row_is_lost(&rig, WHOLE_ZONE);
    }
}

#[test]
fn an_unreadable_group_beside_a_lost_index_never_brings_back_an_older_row() {
    for base in stores() {
        base.close();
        // The group lies amid its stripe, at its end, or in a stripe of its own.
        for (is_first, is_last) in [(false, false), (false, true), (true, true)] {
            let mut base = base.fork(0);
            base.open();
            if is_first {
                write_alone(&base, &key(100));
                base.crash();
            }
            base.put(&key(100), b"newest");
            write_alone(&base, &key(100));
            if !is_last {
                write_alone(&base, &key(6000));
            }
            base.db.checkpoint().unwrap();
            let group = group_at(&base, base.leaf(&key(100)).offset);
            base.cut_power();
            for blocks in [FIRST_LEAF, DIRECTORY, WHOLE_INDEX] {
                for unreadable in [vec![0; PAGE], bytes(1, PAGE)] {
                    let rig = base.fork(0);
                    lose(&rig, blocks);
                    group.iter().for_each(|offset| rig.device.poke(*offset, &unreadable));
                    assert_nothing_older(&rig);
                }
            }
        }
    }
}

#[track_caller]
fn assert_nothing_older(rig: &Rig) {
    for _ in ["as found", "after a scrub"] {
        let db = testing::open_on(rig.device.clone(), &rig.options).unwrap();
        match db.table("t") {
            Ok(table) => assert!(assert_right_or_lost(&db, &table, &rig.rows) < rig.rows.len()),
            Err(error) => assert!(error.is_data_loss(), "{error}"),
        }
        assert!(!db.scrub().unwrap().lost.is_empty());
    }
}

#[test]
fn leaves_that_a_crash_kept_out_of_the_log_never_win_over_later_pages_with_lower_lsns() {
    let mut rig = Rig::with_rows(10);
    rig.db.checkpoint().unwrap();
    let loser = rig.db.begin().unwrap();
    (0..8).for_each(|version| loser.put(&rig.table, key(1), bytes(version, 500)).unwrap());
    let below_their_lsn = rig.db.health().log.end_lsn;
    loser.put(&rig.table, "large", bytes(1, 200_000)).unwrap();
    rig.crash();

    // Their roots take the numbers of those leaves.
    let names = Vec::from_iter((0..10).map(|i| format!("new-{i}")));
    names.iter().for_each(|name| rig.db.put(&rig.db.table(name).unwrap(), "k", name).unwrap());
    assert!(rig.db.health().log.end_lsn < below_their_lsn);
    rig.close();
    lose(&rig, WHOLE_INDEX);
    rig.open();
    for name in names {
        assert_eq!(rig.db.get(&rig.db.table(&name).unwrap(), "k").unwrap(), Some(name.into_bytes()));
    }
    rig.assert_rows();
}
