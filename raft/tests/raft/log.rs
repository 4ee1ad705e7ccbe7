//! The log and the vote.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mendb::testing;
use mendb_blockdev::sim::Simulator;
use mendb_blockdev::{Backend, IoMode, ReadOp, WriteOp};
use mendb_raft::LogStore;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::{RaftLogReader, Vote};
use parking_lot::Mutex;

use crate::rig::{
    Command, LOG_LIMIT, MIB, Outcome, Rig, Types, assert_fails, cut_copy, entry, eventually, log_id, options,
    pads, start_and_drop,
};

/// A device whose flushes wait while they are held.
struct SlowDevice {
    device: Arc<Simulator>,
    is_held: AtomicBool,
    has_waiter: AtomicBool,
    flushers: Mutex<Vec<String>>,
}

impl Backend for SlowDevice {
    fn flush(&self) -> io::Result<()> {
        self.flushers.lock().push(std::thread::current().name().unwrap_or_default().to_owned());
        for _ in 0..120_000 {
            if !self.is_held.load(Ordering::SeqCst) {
                return self.device.flush();
            }
            self.has_waiter.store(true, Ordering::SeqCst);
            std::thread::sleep(Duration::from_millis(1));
        }
        Err(io::ErrorKind::TimedOut.into())
    }

    fn read(&self, ops: &mut [ReadOp<'_>]) {
        self.device.read(ops)
    }

    fn write(&self, ops: &mut [WriteOp<'_>]) {
        self.device.write(ops)
    }

    fn size(&self) -> u64 {
        self.device.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.device.resize(size)
    }

    fn io_mode(&self) -> IoMode {
        self.device.io_mode()
    }
}

/// The runtime has one thread, so this could not go on if an append blocked it.
#[tokio::test]
async fn appends_wait_for_one_shared_flush_and_leave_the_runtime_free() {
    let slow = Arc::new(SlowDevice {
        device: Simulator::new(1, 64 * MIB),
        is_held: false.into(),
        has_waiter: false.into(),
        flushers: Mutex::default(),
    });
    // Without background threads, every flush is the log's.
    let db = testing::format_on(slow.clone(), &testing::seeded(options(), 1)).unwrap();
    let mut log = LogStore::<Types>::open(&db).await.unwrap();
    let mut reader = log.get_log_reader().await;
    slow.flushers.lock().clear();
    slow.is_held.store(true, Ordering::SeqCst);

    tokio::select! {
        _ = log.blocking_append(pads(1, 0..1)) => panic!("an append was acknowledged before its flush"),
        () = eventually("the append flushes", || slow.has_waiter.load(Ordering::SeqCst)) => {}
    }
    for index in 1..50 {
        assert!(start_and_drop(log.blocking_append(pads(1, index..index + 1))));
    }
    assert!(start_and_drop(log.save_vote(&Vote::new(2, 1))));
    let release = async { slow.is_held.store(false, Ordering::SeqCst) };
    let (entries, ()) = tokio::join!(biased; reader.try_get_log_entries(0..50), release);

    assert!(entries.unwrap() == pads(1, 0..50), "entries are readable as soon as they are submitted");
    assert_eq!(
        *slow.flushers.lock(),
        ["mendb-raft-log"; 2],
        "one for the first append, and one for the rest"
    );
    let mut restarted = Rig::open(cut_copy(&slow.device, 1)).await.unwrap();
    assert!(restarted.entries().await == pads(1, 0..50));
    assert_eq!(restarted.log.read_vote().await.unwrap(), Some(Vote::new(2, 1)));
}

/// Crashes `before` at ever later I/Os of `step`, until that succeeds. Gives the node after each crash, in order.
async fn crash_during(before: &Rig, step: impl AsyncFn(&mut Rig) -> Outcome) -> Vec<Rig> {
    let mut crashed = Vec::new();
    let mut ops = 0;
    while ops < 100_000 {
        let mut rig = before.after_power_cut(0).await;
        rig.device.cut_power_after(ops);
        if step(&mut rig).await.is_ok() {
            assert!(ops > 0, "a crash has hit");
            crashed.push(rig.after_power_cut(ops).await);
            return crashed;
        }
        crashed.push(rig.after_power_cut(ops).await);
        // A killed process leaves its unflushed writes, and so more often a part of the step.
        let device = rig.device.fork(ops);
        device.revive();
        crashed.push(Rig::open(device).await.unwrap());
        ops += 1 + ops / 2;
    }
    panic!("the step never ended");
}

#[tokio::test]
async fn a_vote_is_durable_once_it_is_acknowledged() {
    let mut rig = Rig::sized(64 * MIB).await;
    let (old, new) = (Vote::new(1, 1), Vote::new(2, 3));
    rig.log.save_vote(&old).await.unwrap();
    let mut votes = Vec::new();
    for mut rig in crash_during(&rig, async |rig| rig.log.save_vote(&new).await).await {
        votes.push(rig.log.read_vote().await.unwrap().unwrap());
    }
    assert!(votes.iter().all(|vote| [old, new].contains(vote)));
    assert_eq!((votes[0], votes[votes.len() - 1]), (old, new));
}

#[tokio::test]
async fn a_crash_in_an_append_or_a_truncation_of_several_steps_leaves_no_hole() {
    let entries = pads(1, 0..1500);
    let lengths_of = async |crashed: &mut Vec<Rig>| {
        let mut lengths = Vec::new();
        for rig in crashed {
            let found = rig.entries().await;
            assert!(entries.starts_with(&found));
            lengths.push(found.len());
        }
        lengths
    };
    let empty = Rig::sized(64 * MIB).await;
    let append = async |rig: &mut Rig| rig.log.blocking_append(entries.clone()).await;
    assert_eq!(lengths_of(&mut crash_during(&empty, append).await).await.last(), Some(&1500));

    // Rows that pass mendb's log by leave so little of it that all steps become durable at nearly the same moment.
    let append_through_log = async |rig: &mut Rig| {
        testing::log_every_row(&rig.db);
        append(rig).await
    };
    let mut appended = crash_during(&empty, append_through_log).await;
    let lengths = lengths_of(&mut appended).await;
    assert_eq!(lengths.last(), Some(&1500));
    assert!(lengths.iter().any(|len| (1..1500).contains(len)), "a crash fell between steps: {lengths:?}");

    let full = appended.pop().unwrap();
    drop(appended);
    let lengths =
        lengths_of(&mut crash_during(&full, async |rig| rig.log.truncate(log_id(1, 100)).await).await).await;
    assert_eq!((lengths.last(), lengths.iter().min()), (Some(&100), Some(&100)));
    assert!(lengths.iter().any(|len| (101..1500).contains(len)), "a crash fell between steps: {lengths:?}");
}

#[tokio::test]
async fn after_a_failed_flush_nothing_is_acknowledged() {
    let mut rig = Rig::new().await;
    rig.device.fail_next_flush();
    assert_fails(rig.log.blocking_append(pads(1, 0..3)).await, "failed a flush");
    assert_eq!(rig.device.faults_hit(), 1);
    assert_fails(rig.log.blocking_append(pads(1, 3..4)).await, "failed a flush");
    assert_fails(rig.log.save_vote(&Vote::new(1, 1)).await, "failed a flush");
}

#[tokio::test]
async fn an_append_may_be_larger_than_a_transaction_and_its_purge_frees_the_pages() {
    let mut rig = Rig::new().await;
    let count = 5 * LOG_LIMIT / 4 / 100_000;
    let large = |index| entry(index, Command::Pad { text: "x".repeat(100_000) });
    let entries: Vec<_> = (0..count).map(large).collect();
    rig.append_and_apply(entries.clone()).await.unwrap();
    let full = rig.db.health().live_bytes;
    assert!(full > LOG_LIMIT);
    rig.log.purge(log_id(1, count - 3)).await.unwrap();
    assert!(rig.entries().await == entries[entries.len() - 2..], "the purge counts at once");
    eventually("the pages are free", || rig.db.health().live_bytes < full / 20).await;
}

/// Only rows that lie in their leaves are logged when they are deleted, so these are appended one by one.
#[tokio::test]
async fn a_truncation_and_a_purge_may_each_be_larger_than_a_transaction() {
    let mut rig = Rig::new().await;
    let entries = pads(1, 0..LOG_LIMIT / 900);
    rig.append_singly(&entries).await;
    let last = entries[entries.len() - 1].clone();
    rig.machine.apply([last.clone()]).await.unwrap();
    let mut twin = rig.after_power_cut(1).await;
    let lsn_of = |rig: &Rig| rig.db.health().log.end_lsn;
    let before = lsn_of(&rig);

    rig.log.purge(last.log_id).await.unwrap();
    eventually("the entries are deleted", || rig.log_rows() == 0).await;
    assert!(lsn_of(&rig) - before > LOG_LIMIT);
    twin.log.truncate(log_id(1, 10)).await.unwrap();
    assert!(twin.entries().await == entries[..10]);
}

#[tokio::test]
async fn reads_truncations_and_purges_may_end_inside_a_row() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut rig = Rig::sized(64 * MIB).await;
    let mut model = Vec::new();
    let mut start = 0;
    for term in 1..60 {
        let new = pads(term, model.len() as u64..model.len() as u64 + random.u64(2..80));
        rig.log.blocking_append(new.clone()).await.unwrap();
        let kept = model.len() + random.usize(1..=new.len());
        model.extend(new);
        rig.log.truncate(log_id(term, kept as u64)).await.unwrap();
        model.truncate(kept);
        if term % 3 == 0 {
            start = random.usize(start..model.len()) + 1;
            rig.machine.apply([model[start - 1].clone()]).await.unwrap();
            rig.log.purge(model[start - 1].log_id).await.unwrap();
        }
        let from = random.usize(start.saturating_sub(3)..=model.len());
        let to = random.usize(from..=model.len());
        let found = rig.log.try_get_log_entries(from as u64..to as u64).await.unwrap();
        assert!(found == model[from.max(start)..to.max(start)], "{from}..{to} in term {term}");
        assert_eq!(rig.log.get_log_state().await.unwrap().last_log_id, Some(model[kept - 1].log_id));
    }
    assert!(rig.after_power_cut(1).await.entries().await == model[start..]);
}

#[tokio::test]
async fn an_open_finishes_a_purge_that_a_crash_interrupted() {
    let mut rig = Rig::new().await;
    rig.append_singly(&pads(1, 0..1000)).await;
    rig.machine.apply(pads(1, 999..1000)).await.unwrap();
    // While this holds an entry, the deletion cannot pass it.
    let blocker = rig.db.begin().unwrap();
    blocker.delete(&rig.db.table("raft/log").unwrap(), 600u64.to_be_bytes()).unwrap();
    rig.log.purge(log_id(1, 899)).await.unwrap();
    eventually("the deletion has begun", || rig.log_rows() < 1000).await;
    rig.db.sync().unwrap();
    assert!(rig.log_rows() >= 400);

    let mut rig = rig.after_power_cut(1).await;
    assert!(rig.entries().await == pads(1, 900..1000));
    eventually("the rest is deleted", || rig.log_rows() == 100).await;
}

#[tokio::test]
async fn a_log_without_a_state_machine_reuses_the_space_that_it_purges() {
    let uncompressed = options().compression(mendb::Compression::None);
    let db = testing::format_on(Simulator::new(1, 64 * MIB), &uncompressed).unwrap();
    let mut log = LogStore::<Types>::open(&db).await.unwrap();
    let table = db.table("raft/log").unwrap();
    let large = |index| entry(index, Command::Pad { text: "x".repeat(100_000) });
    for end in (1..=40).map(|round| round * 20) {
        log.blocking_append((end - 20..end).map(large)).await.unwrap();
        log.purge(log_id(1, end - 3)).await.unwrap();
        eventually("the entries are deleted", || db.snapshot().count(&table, ..).unwrap() == 2).await;
    }
    assert!(log.try_get_log_entries(..).await.unwrap() == [large(798), large(799)]);
}

#[tokio::test]
async fn a_full_store_stops_the_node_and_keeps_what_was_acknowledged() {
    let device = Simulator::new(1, 64 * MIB);
    let db = testing::format_on(device.clone(), &options().compression(mendb::Compression::None)).unwrap();
    let mut rig = Rig::on(device, db).await.unwrap();
    let mut acknowledged = 0;
    let result = loop {
        assert!(acknowledged < 70_000, "the store holds more than its size");
        match rig.log.blocking_append(pads(1, acknowledged..acknowledged + 500)).await {
            Ok(()) => acknowledged += 500,
            failed => break failed,
        }
    };
    assert_fails(result, "is full");
    // The append that failed may be there too.
    let found = rig.after_power_cut(1).await.entries().await;
    assert!(found.len() as u64 >= acknowledged && pads(1, 0..acknowledged + 500).starts_with(&found));
}

#[tokio::test]
async fn a_message_to_a_follower_is_bounded_and_starts_where_it_was_asked_to() {
    let mut rig = Rig::new().await;
    let entries = pads(1, 0..3000);
    rig.append_and_apply(entries.clone()).await.unwrap();
    let message = rig.log.limited_get_log_entries(5, 3000).await.unwrap();
    assert!((1000..1200).contains(&message.len()) && entries[5..].starts_with(&message));

    rig.log.purge(log_id(1, 9)).await.unwrap();
    assert!(rig.log.limited_get_log_entries(5, 3000).await.unwrap().is_empty());
}
