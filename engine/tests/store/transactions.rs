//! Isolation, rollback and durability, on one thread.

use mendb::{Durability, Error, Options, Transaction};
use mendb_blockdev::sim::Simulator;

use crate::rig::{MIB, Rig, assert_clean, bytes, key};

fn two(rig: &Rig) -> (Transaction, Transaction) {
    (rig.db.begin().unwrap(), rig.db.begin().unwrap())
}

#[test]
fn an_open_transaction_is_invisible_and_holds_its_keys() {
    let rig = Rig::with_rows(10);
    let (a, b) = two(&rig);
    a.put(&rig.table, key(1), "dirty").unwrap();
    a.delete(&rig.table, key(2)).unwrap();
    rig.assert_rows();
    assert_eq!(b.get(&rig.table, key(1)).unwrap().as_ref(), rig.rows.get(&key(1)));
    assert!(
        matches!(b.put(&rig.table, key(2), "x"), Err(Error::Conflict { table, key: at }) if table == "t" && at == key(2))
    );
    drop(a);
    b.put(&rig.table, key(2), "x").unwrap();
    b.commit().unwrap();
}

#[test]
fn a_lost_update_and_write_skew_across_tables_are_refused() {
    let rig = Rig::with_rows(10);
    let other = rig.db.table("other").unwrap();
    let (a, b) = two(&rig);
    b.get(&rig.table, key(1)).unwrap();
    a.put(&rig.table, key(1), "first").unwrap();
    a.commit().unwrap();
    b.put(&rig.table, key(1), "from a stale read").unwrap();
    assert!(matches!(b.commit(), Err(Error::Conflict { .. })));
    assert_eq!(rig.get(&key(1)).unwrap().unwrap(), b"first");

    let (a, b) = two(&rig);
    a.get(&other, "x").and(a.put(&rig.table, "x", "a")).unwrap();
    b.get(&rig.table, "x").and(b.put(&other, "x", "b")).unwrap();
    a.commit().unwrap();
    assert!(matches!(b.commit(), Err(Error::Conflict { .. })));
}

#[test]
fn a_phantom_is_refused_only_in_the_part_of_a_range_that_was_read() {
    let rig = Rig::with_rows(3000);
    for (reverse, phantom, conflicts) in
        [(false, 20, true), (false, 2900, false), (true, 2950, true), (true, 30, false)]
    {
        let (a, b) = two(&rig);
        let range = b.range(&rig.table, ..);
        assert_eq!(if reverse { range.rev().take(100).count() } else { range.take(100).count() }, 100);
        b.put(&rig.table, key(1500), "count").unwrap();
        a.put(&rig.table, [key(phantom), b"+".to_vec()].concat(), "new").unwrap();
        a.commit().unwrap();
        assert_eq!(b.commit().is_err(), conflicts, "{reverse} {phantom}");
    }
}

#[test]
fn deleting_an_absent_key_conflicts_with_its_insertion() {
    let rig = Rig::new();
    let (a, b) = two(&rig);
    assert!(!b.delete(&rig.table, "k").unwrap());
    b.put(&rig.table, "proof", "k is gone").unwrap();
    a.put(&rig.table, "k", "v").and(a.commit()).unwrap();
    assert!(matches!(b.commit(), Err(Error::Conflict { .. })));
}

#[test]
fn a_transaction_may_write_while_it_goes_through_a_range() {
    let rig = Rig::with_rows(500);
    let count = rig.db.write(|tx| {
        tx.range(&rig.table, ..).try_fold(0, |count, row| {
            tx.put(&rig.table, [row?.0, b"+".to_vec()].concat(), "copy").map(|()| count + 1)
        })
    });
    assert_eq!((count.unwrap(), rig.db.snapshot().range(&rig.table, ..).count()), (500, 1000));
}

#[test]
fn savepoints_nest_and_only_reachable_ones_count() {
    let mut rig = Rig::with_rows(100);
    let (mut tx, mut other) = two(&rig);
    tx.put(&rig.table, "kept", "1").unwrap();
    let outer = tx.savepoint();
    tx.put(&rig.table, "kept", bytes(1, 30_000)).unwrap();
    let inner = tx.savepoint();
    tx.delete_range(&rig.table, ..).unwrap();
    tx.rollback_to(inner).unwrap();
    assert_eq!(tx.get(&rig.table, "kept").unwrap().unwrap(), bytes(1, 30_000));
    tx.rollback_to(outer).unwrap();
    assert!(matches!(tx.rollback_to(inner), Err(Error::InvalidSavepoint)));
    assert!(matches!(other.rollback_to(outer), Err(Error::InvalidSavepoint)));
    tx.commit().unwrap();
    rig.rows.insert(b"kept".into(), b"1".into());
    rig.crash();
    rig.assert_rows();
}

#[test]
fn the_callers_own_error_rolls_back_and_is_not_retried() {
    let rig = Rig::new();
    let mut runs = 0;
    let result: mendb::Result<()> = rig.db.write(|tx| {
        runs += 1;
        tx.put(&rig.table, "k", "v").and(Err(Error::caller("out of stock")))
    });
    assert_eq!((result.unwrap_err().to_string(), runs), ("out of stock".into(), 1));
    rig.assert_rows();
}

#[test]
fn a_transaction_larger_than_the_cache_commits_or_rolls_back() {
    let mut rig = Rig::on(Simulator::file(1), Options::new().cache_size(0));
    rig.fill(0..5000, 0);
    for commit in [false, true] {
        let tx = rig.db.begin().unwrap();
        (0..20_000).for_each(|i| tx.put(&rig.table, key(i), [7; 150]).unwrap());
        rig.assert_rows();
        if commit {
            tx.commit().unwrap();
            rig.rows = (0..20_000).map(|i| (key(i), vec![7; 150])).collect();
        }
    }
    rig.crash();
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn a_relaxed_commit_shows_at_once_and_is_durable_only_later() {
    let mut rig = Rig::new();
    for sync in [false, true] {
        let flushes = rig.device.flushes();
        let relaxed = |tx: &mut Transaction| {
            tx.set_durability(Durability::Relaxed);
            tx.put(&rig.table, "k", "v")
        };
        rig.db.write(relaxed).unwrap();
        assert!(rig.get(b"k").unwrap().is_some() && rig.device.flushes() == flushes);
        if sync {
            rig.db.sync().unwrap();
        }
        rig.crash();
        assert_eq!(rig.get(b"k").unwrap().is_some(), sync);
    }
}

#[test]
fn an_old_snapshot_shows_in_health_and_expires_at_the_logs_limit() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().log_size(4 * MIB));
    rig.fill(0..2000, 0);
    let (db, first) = (rig.db.clone(), rig.rows[&key(0)].clone());
    let old = db.snapshot();
    (1..20).for_each(|version| rig.fill(0..2000, version));
    assert!(db.health().oldest_snapshot.unwrap().log_bytes > 8 * MIB);
    assert_eq!(old.get(&rig.table, key(0)).unwrap().unwrap(), first);
    (20..50).for_each(|version| rig.fill(0..2000, version));
    assert!(matches!(old.get(&rig.table, key(0)), Err(Error::SnapshotExpired)));
    assert!(matches!(old.range(&rig.table, ..).next(), Some(Err(Error::SnapshotExpired))));
    assert!(db.health().log.size <= 16 * MIB && db.health().oldest_snapshot.is_none());
    rig.assert_rows();
}

#[test]
fn a_transaction_too_large_or_too_old_for_the_log_is_rolled_back() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().log_size(4 * MIB));
    rig.fill(0..2000, 0);
    let large = rig.db.begin().unwrap();
    let error = (0..).find_map(|i| large.put(&rig.table, key(i % 2000), [1; 100]).err()).unwrap();
    assert!(matches!(error, Error::TransactionTooLarge { .. }), "{error}");
    assert!(matches!(large.commit(), Err(Error::TransactionTooLarge { .. })));
    rig.assert_rows();

    let idle = rig.db.begin().unwrap();
    idle.put(&rig.table, "forgotten", "x").unwrap();
    (1..50).for_each(|version| rig.fill(0..2000, version));
    assert!(matches!(idle.commit(), Err(Error::TransactionTooLarge { .. })));
    rig.assert_rows();
    assert_clean(&rig.db);
}

#[test]
fn a_writer_whose_view_expired_can_be_undone_in_a_table_that_was_dropped() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().log_size(4 * MIB));
    let (doomed, late) = (rig.db.table("doomed").unwrap(), rig.db.begin().unwrap());
    rig.db.drop_table("doomed").unwrap();
    (0..6).for_each(|version| rig.fill(0..5000, version));
    late.put(&doomed, "k", "v").unwrap();
    while late.get(&rig.table, "k").is_ok() {
        rig.fill(0..200, 7);
    }
    rig.settle();
    late.rollback().unwrap();
    (0..20).for_each(|version| rig.fill(0..5000, version));
    rig.settle();
    assert_eq!(mendb::testing::backlog(&rig.db).1, 0);
    crate::rig::assert_clean(&rig.db);
}

#[test]
fn a_rollback_to_a_savepoint_that_fails_half_way_cannot_be_committed() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().cache_size(0));
    rig.fill(0..100, 0);
    let mut tx = rig.db.begin().unwrap();
    tx.put(&rig.table, "kept", "v").unwrap();
    let savepoint = tx.savepoint();
    tx.put(&rig.table, "large", vec![7; 2 << 20]).and(rig.db.checkpoint()).unwrap();
    crate::rig::extents(&rig.db, mendb::inspect::Contents::Log)
        .into_iter()
        .for_each(|log| rig.device.fail_reads(log.start + MIB..log.start + 2 * MIB));
    assert!(matches!(tx.rollback_to(savepoint), Err(Error::LogDamaged { .. })));
    rig.device.heal();
    assert!(tx.commit().is_err());
    rig.assert_rows();
}
