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
    (0..1100).for_each(|i| tx.put(&rig.table, "large", [i as u8; 1000]).unwrap());
    rig.db.checkpoint().unwrap();
    crate::rig::extents(&rig.db, mendb::inspect::Contents::Log)
        .into_iter()
        .for_each(|log| rig.device.fail_reads(log.start + MIB..log.start + 2 * MIB));
    assert!(matches!(tx.rollback_to(savepoint), Err(Error::LogDamaged { .. })));
    rig.device.heal();
    assert!(matches!(tx.get(&rig.table, "large"), Err(Error::LogDamaged { .. })));
    assert!(matches!(tx.commit(), Err(Error::LogDamaged { .. })));
    rig.assert_rows();
}

/// Commits short transactions until `done`. Each began while the transactions before this call were open.
fn churn_until(rig: &mut Rig, mut done: impl FnMut() -> bool) {
    for version in 1..1000 {
        if done() {
            return;
        }
        rig.fill(1000..2000, version);
    }
    panic!("the log never reached its limit");
}

#[test]
fn every_call_on_a_transaction_that_the_log_rolled_back_fails_with_the_cause() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().log_size(4 * MIB));
    rig.fill(0..2000, 0);
    let table = rig.table.clone();
    let (mut old, mut second) = two(&rig);
    let (savepoint, second_savepoint) = (old.savepoint(), second.savepoint());
    let mut before_its_write = old.iter(&table).cursor();
    before_its_write.next().unwrap();
    old.put(&table, key(1), "new").unwrap();
    let mut started = old.iter(&table);
    started.next().unwrap().unwrap();
    let mut unstarted = old.iter(&table);
    // This one's view is much older than its first write.
    (1..5).for_each(|version| rig.fill(1000..2000, version));
    second.put(&table, key(2), "new").unwrap();

    churn_until(&mut rig, || match old.get(&table, key(1)) {
        Ok(value) => {
            assert_eq!(value.unwrap(), b"new");
            false
        }
        Err(_) => second.get(&table, key(2)).is_err(),
    });
    let errors = [
        old.get(&table, key(1)).err(),
        old.get_many(&table, [""; 0]).err(),
        old.count(&table, ..).err(),
        old.put(&table, "k", "v").err(),
        old.delete(&table, "absent").err(),
        old.delete_range(&table, "x".."x").err(),
        before_its_write.next().err(),
        started.next().unwrap().err(),
        unstarted.next_back().unwrap().err(),
        second.get(&table, key(2)).err(),
        second.rollback_to(second_savepoint).err(),
        second.commit().err(),
    ];
    for (call, error) in errors.iter().enumerate() {
        assert!(matches!(error, Some(Error::TransactionTooLarge { .. })), "call {call}: {error:?}");
    }
    drop((before_its_write, started, unstarted));
    assert!(matches!(old.rollback_to(savepoint), Err(Error::TransactionTooLarge { .. })));
    old.rollback().unwrap();
    rig.assert_rows();
}

#[test]
fn a_young_snapshot_does_not_expire_for_an_old_transaction_that_was_rolled_back() {
    let mut rig = Rig::on(Simulator::new(1, 64 * MIB), Options::new().log_size(4 * MIB));
    rig.fill(0..2000, 0);
    let (db, table) = (rig.db.clone(), rig.table.clone());
    let start = db.health().log.end_lsn;
    let old = db.begin().unwrap();
    old.put(&table, key(1), "new").unwrap();
    churn_until(&mut rig, || db.health().log.end_lsn > start + 11 * MIB);
    let young = db.snapshot();
    old.rollback().unwrap();
    churn_until(&mut rig, || db.health().log.end_lsn > start + 18 * MIB);
    assert_eq!(young.get(&table, key(1)).unwrap().as_ref(), rig.rows.get(&key(1)));
}

#[test]
fn a_durable_commit_without_a_change_makes_what_it_read_durable() {
    let unchanged: [fn(&mut Transaction, &mendb::Table); 3] = [
        |tx, table| assert!(!tx.delete(table, key(1)).unwrap()),
        |tx, table| assert_eq!(tx.get(table, key(1)).unwrap(), None),
        |tx, table| {
            let savepoint = tx.savepoint();
            tx.put(table, "undone", "v").and(tx.rollback_to(savepoint)).unwrap();
        },
    ];
    for body in unchanged {
        let mut rig = Rig::with_rows(3);
        let flushes = rig.device.flushes();
        for durability in
            [Durability::Relaxed, Durability::Relaxed, Durability::Immediate, Durability::Immediate]
        {
            let mut tx = rig.db.begin().unwrap();
            tx.set_durability(durability);
            if rig.rows.remove(&key(1)).is_some() {
                assert!(tx.delete(&rig.table, key(1)).unwrap());
            } else {
                body(&mut tx, &rig.table);
            }
            tx.commit().unwrap();
        }
        assert_eq!(rig.device.flushes(), flushes + 1, "only the first durable one has anything to wait for");
        rig.crash();
        rig.assert_rows();
    }
}

#[test]
fn making_or_dropping_a_table_never_succeeds_on_a_second_call_after_its_flush_failed() {
    let rig = Rig::new();
    rig.device.fail_next_flush();
    for _ in 0..2 {
        assert!(matches!(rig.db.table("new"), Err(Error::FlushFailed)));
    }
    rig.db.table("t").unwrap();

    let rig = Rig::new();
    rig.device.fail_next_flush();
    for _ in 0..2 {
        assert!(rig.db.drop_table("t").is_err());
    }
}

#[test]
fn a_conflict_is_retried_however_the_caller_wraps_it() {
    let rig = Rig::new();
    let mut holder = Some(rig.db.begin().unwrap());
    holder.as_ref().unwrap().put(&rig.table, "k", "held").unwrap();
    let mut runs = 0;
    let result = rig.db.write(|tx| {
        runs += 1;
        let put = tx.put(&rig.table, "k", "v");
        holder = None;
        put.map_err(|error| Error::caller(error.to_string()))
    });
    assert_eq!((result.is_ok(), runs), (true, 2));

    // One from elsewhere would never go away.
    let foreign = || Error::Conflict { table: "t".into(), key: Vec::new() };
    assert!(rig.db.write(|_| Err::<(), _>(foreign())).is_err());
}

#[test]
fn a_commit_conflicts_only_on_keys_and_gaps_that_were_read() {
    let mut rig = Rig::on(Simulator::file(1), Options::new());
    rig.fill(0..40_000, 0);
    let conflicts = |read: &dyn Fn(&Transaction), written: Vec<u8>| {
        let tx = rig.db.begin().unwrap();
        read(&tx);
        rig.db.put(&rig.table, &written, "other").unwrap();
        tx.put(&rig.table, key(20_001), "result").unwrap();
        let outcome = tx.commit();
        assert!(matches!(outcome, Ok(()) | Err(Error::Conflict { .. })));
        outcome.is_err()
    };
    let after = |i| [key(i), vec![0]].concat();
    let even = |tx: &Transaction| (0..40_000).step_by(2).for_each(|i| drop(tx.get(&rig.table, key(i))));
    assert!([1, 3, 5, 7].iter().all(|i| !conflicts(&even, key(*i))) && conflicts(&even, key(30_000)));

    let up = |tx: &Transaction| drop(tx.range(&rig.table, key(100)..).nth(2));
    assert!(!conflicts(&up, after(102)) && !conflicts(&up, key(103)) && !conflicts(&up, after(99)));
    assert!(conflicts(&up, key(102)) && conflicts(&up, after(100)));

    let down = |tx: &Transaction| drop(tx.range(&rig.table, ..key(200)).nth_back(2));
    assert!(!conflicts(&down, after(196)) && !conflicts(&down, key(200)));
    assert!(conflicts(&down, key(197)) && conflicts(&down, after(199)));

    let to_its_end = |tx: &Transaction| assert_eq!(tx.count(&rig.table, "x"..).unwrap(), 0);
    assert!(conflicts(&to_its_end, b"z".into()));
    let leaked = |tx: &Transaction| {
        let mut range = tx.iter(&rig.table);
        range.next();
        std::mem::forget(range);
    };
    assert!(conflicts(&leaked, key(0)));
}

#[test]
fn a_loser_in_a_dropped_table_is_undone_before_the_table_is_collected() {
    let mut rig = Rig::with_rows(10);
    let (doomed, loser) = (rig.db.table("doomed").unwrap(), rig.db.begin().unwrap());
    rig.db.drop_table("doomed").unwrap();
    (0..3000).for_each(|i| loser.put(&doomed, key(i), [1; 100]).unwrap());
    rig.db.sync().unwrap();
    rig.crash();
    rig.settle();
    assert_eq!((mendb::testing::backlog(&rig.db).1, rig.db.inspect_pages().unwrap().len()), (0, 4));
    assert_eq!(rig.repairs(), 0);
    assert_clean(&rig.db);
}
