//! Sending, receiving and installing snapshots.

use std::io::{self, SeekFrom};
use std::time::Duration;

use mendb_raft::{SnapshotData, StateMachine};
use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::{Snapshot, SnapshotMeta};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

use crate::rig::{
    Command, LOG_LIMIT, MIB, Rig, apply, assert_fails, entry, eventually, fills, log_id, membership, pads,
    read_state,
};

type Meta = SnapshotMeta<u64, ()>;

/// A node that has applied `end` entries: a membership, and then `rows` rows of 1,000 bytes with each.
async fn node_with(end: u64, rows: u64, version: u64) -> Rig {
    let mut rig = Rig::new().await;
    rig.append_and_apply(vec![membership(0, [version])]).await.unwrap();
    for entry in fills(1..end, rows, version) {
        rig.append_and_apply(vec![entry]).await.unwrap();
    }
    rig
}

async fn current(rig: &mut Rig) -> (Meta, Box<SnapshotData>) {
    let Snapshot { meta, snapshot } = rig.machine.get_current_snapshot().await.unwrap().unwrap();
    (meta, snapshot)
}

async fn bytes_of(rig: &mut Rig) -> (Meta, Vec<u8>) {
    let (meta, mut data) = current(rig).await;
    let mut bytes = Vec::new();
    data.read_to_end(&mut bytes).await.unwrap();
    assert_eq!(data.seek(SeekFrom::End(0)).await.unwrap(), bytes.len() as u64);
    (meta, bytes)
}

async fn receive(data: &mut SnapshotData, bytes: &[u8]) -> io::Result<()> {
    data.write_all(bytes).await?;
    data.shutdown().await
}

/// Copies one chunk as openraft's transport does, and gives its length.
async fn copy_chunk(from: &mut SnapshotData, to: &mut SnapshotData, offset: u64) -> io::Result<u64> {
    from.seek(SeekFrom::Start(offset)).await.expect("the sender never fails");
    let mut chunk = Vec::new();
    from.take(3 * MIB).read_to_end(&mut chunk).await.expect("the sender never fails");
    to.seek(SeekFrom::Start(offset)).await?;
    to.write_all(&chunk).await?;
    Ok(chunk.len() as u64)
}

#[tokio::test]
async fn a_snapshot_larger_than_a_transaction_streams_while_writes_go_on() {
    let mut leader = node_with(22, 1000, 1).await;
    let large = Command::Fill { first: 0, count: 1, len: 2 * MIB as usize, version: 1 };
    leader.append_and_apply(vec![entry(22, large)]).await.unwrap();
    let mut follower = node_with(3, 6000, 2).await;
    let (sent, old) = (leader.state().await, follower.state().await);
    let old_size = follower.db.health().live_bytes;

    let (meta, mut from) = current(&mut leader).await;
    let mut to = follower.machine.begin_receiving_snapshot().await.unwrap();
    let len = from.seek(SeekFrom::End(0)).await.unwrap();
    assert!(len > LOG_LIMIT);
    let mut offset = 0;
    let mut index = 23;
    while offset < len {
        let overwrite = Command::Fill { first: 21_000, count: 100, len: 10, version: index };
        leader.append_and_apply(vec![entry(index, overwrite)]).await.unwrap();
        index += 1;
        // Twice, as when an answer is lost.
        copy_chunk(&mut from, &mut to, offset).await.unwrap();
        offset += copy_chunk(&mut from, &mut to, offset).await.unwrap();
        to.flush().await.unwrap();
        let staged = follower.db.health().live_bytes - old_size;
        assert!(staged + 2 * MIB > offset, "rows go to the store as they arrive, and not to memory");
    }
    to.shutdown().await.unwrap();
    assert!(follower.state().await == old);

    let both_sizes = follower.db.health().live_bytes;
    follower.machine.install_snapshot(&meta, to).await.unwrap();
    assert!(follower.state().await == sent);
    assert_eq!(follower.machine.applied_state().await.unwrap(), (Some(log_id(1, 22)), meta.last_membership));
    eventually("the old rows are freed", || follower.db.health().live_bytes < both_sizes - old_size / 2)
        .await;
    assert!(follower.after_power_cut(1).await.state().await == sent);
}

#[tokio::test]
async fn a_read_that_spans_an_install_sees_the_old_state() {
    let (meta, data) = current(&mut node_with(9, 10, 1).await).await;
    let mut follower = node_with(3, 10, 2).await;
    let reader = follower.machine.reader();
    let (began, has_begun) = tokio::sync::oneshot::channel();
    let (installed, is_installed) = std::sync::mpsc::channel();
    let read = reader.read(move |snapshot, tables| {
        began.send(()).unwrap();
        is_installed.recv().unwrap();
        snapshot.count(&tables["rows"], ..)
    });
    let install = async {
        has_begun.await.unwrap();
        follower.machine.install_snapshot(&meta, data).await.unwrap();
        installed.send(()).unwrap();
    };
    assert_eq!(tokio::join!(read, install).0.unwrap(), 20);
    assert_eq!(follower.state().await.rows.len(), 80);
}

#[tokio::test]
async fn a_damaged_snapshot_is_refused_and_a_good_one_is_then_taken() {
    let mut leader = node_with(8, 100, 1).await;
    let (meta, good) = bytes_of(&mut leader).await;
    let (_, other) = bytes_of(&mut node_with(8, 100, 3).await).await;
    let mut follower = node_with(3, 10, 2).await;
    let old = follower.state().await;

    let mut starts = vec![0];
    while let Some(header) = good[starts[starts.len() - 1]..].get(..13) {
        starts.push(
            starts[starts.len() - 1] + 13 + u32::from_le_bytes(header[1..5].try_into().unwrap()) as usize,
        );
    }
    assert_eq!(starts.len(), 7, "the start, one frame of counts, three of rows, and the end");
    let mut damaged = vec![
        Vec::new(),
        good[..good.len() - 1].to_vec(),
        good[..starts[5]].to_vec(),
        [&good[..], &[0]].concat(),
        [&good[..starts[3]], &good[starts[4]..]].concat(),
        [&good[..starts[4]], &good[starts[3]..]].concat(),
        [&good[..starts[3]], &other[starts[3]..]].concat(),
    ];
    let headers = [starts[0], starts[3], starts[5]].into_iter().flat_map(|start| start..start + 13);
    for at in headers.chain((13..good.len()).step_by(70_001)) {
        let mut flipped = good.clone();
        flipped[at] ^= 1 << (at % 8);
        damaged.push(flipped);
    }

    let mut to = follower.machine.begin_receiving_snapshot().await.unwrap();
    for bytes in damaged {
        assert_fails(receive(&mut to, &bytes).await, "the snapshot is refused");
    }
    assert!(follower.state().await == old);
    eventually("the staged tables are dropped", || follower.state_tables() == 2).await;
    receive(&mut to, &good).await.unwrap();
    follower.machine.install_snapshot(&meta, to).await.unwrap();
    assert!(follower.state().await == leader.state().await);
}

#[tokio::test]
async fn an_install_checks_for_itself_what_a_transport_did_not() {
    let (meta, good) = bytes_of(&mut node_with(8, 10, 1).await).await;
    let mut follower = node_with(3, 10, 2).await;
    let old = follower.state().await;
    let later = Meta { last_log_id: Some(log_id(1, 9)), ..meta.clone() };
    for (meta, bytes, words) in
        [(&meta, &good[..5000], "its end is missing"), (&later, &good, "other metadata")]
    {
        let mut to = follower.machine.begin_receiving_snapshot().await.unwrap();
        to.write_all(bytes).await.unwrap();
        // openraft purges without waiting for the install.
        follower.log.purge(meta.last_log_id.unwrap()).await.unwrap();
        assert_fails(follower.machine.install_snapshot(meta, to).await, words);
    }
    let mut to = follower.machine.begin_receiving_snapshot().await.unwrap();
    to.seek(SeekFrom::Start(100)).await.unwrap();
    assert_fails(receive(&mut to, &good[100..]).await, "a part of it is missing");

    follower.db.sync().unwrap();
    let mut restarted = follower.after_power_cut(1).await;
    assert!(restarted.state().await == old);
    assert_eq!((restarted.purged().await, restarted.entries().await.len()), (0, 3));
}

#[tokio::test]
async fn rows_of_a_table_that_the_receiver_lacks_are_refused() {
    let (_, bytes) = bytes_of(&mut node_with(3, 10, 1).await).await;
    let mut narrow = StateMachine::open(&Rig::new().await.log, &["rows"], apply).await.unwrap();
    let mut to = narrow.begin_receiving_snapshot().await.unwrap();
    assert_fails(receive(&mut to, &bytes).await, "rows in table \"counts\"");
}

#[tokio::test]
async fn a_power_cut_at_any_io_of_an_install_leaves_the_old_node_or_the_new() {
    let mut leader = node_with(8, 5, 1).await;
    let (meta, bytes) = bytes_of(&mut leader).await;
    let mut before = node_with(3, 10, 2).await;
    let old = (before.state().await, before.machine.applied_state().await.unwrap(), 0, 3);
    let new = (leader.state().await, leader.machine.applied_state().await.unwrap(), 8, 0);

    let mut cuts_with_new_state = 0;
    for ops in 0..1000 {
        let mut rig = before.after_power_cut(0).await;
        rig.device.cut_power_after(ops);
        let steps = async {
            let mut to = rig.machine.begin_receiving_snapshot().await.ok()?;
            receive(&mut to, &bytes).await.ok()?;
            // The worst order that openraft allows: the purge comes first, and something flushes.
            rig.log.purge(meta.last_log_id.unwrap()).await.ok()?;
            rig.db.sync().ok()?;
            rig.machine.install_snapshot(&meta, to).await.ok()
        };
        let is_installed = steps.await.is_some();

        let mut rig = rig.after_power_cut(ops).await;
        let applied = rig.machine.applied_state().await.unwrap();
        let found = (rig.state().await, applied, rig.purged().await, rig.entries().await.len());
        assert!(found == new || (found == old && !is_installed), "a mix after {ops} I/Os");
        assert_eq!(rig.state_tables(), 2, "the open drops the other generation");
        if is_installed {
            assert!(
                0 < cuts_with_new_state && cuts_with_new_state < ops,
                "cuts hit both sides of the commit"
            );
            return;
        }
        cuts_with_new_state += u64::from(found == new);
    }
    panic!("the snapshot was never installed");
}

/// Writes until the log has gone past its limit, which no mendb snapshot survives.
async fn outrun_snapshots(rig: &mut Rig) {
    let probe = rig.db.snapshot();
    let filler = rig.db.table("filler").unwrap();
    // Only a snapshot of some age expires.
    tokio::time::sleep(Duration::from_secs(2)).await;
    for _ in 0..LOG_LIMIT / 100_000 {
        rig.db.write(|tx| (0..100).try_for_each(|_| tx.put(&filler, "key", [0; 1000]))).unwrap();
    }
    assert!(matches!(probe.get(&filler, "key"), Err(mendb::Error::SnapshotExpired)));
}

#[tokio::test]
async fn a_snapshot_that_writes_outrun_is_withdrawn_and_the_next_one_pauses_them() {
    let mut leader = node_with(5, 1000, 1).await;
    let mut follower = Rig::new().await;
    let mut to = follower.machine.begin_receiving_snapshot().await.unwrap();

    let (_, mut unread) = current(&mut leader).await;
    let (_, mut from) = current(&mut leader).await;
    let len = from.seek(SeekFrom::End(0)).await.unwrap();
    let offset = copy_chunk(&mut from, &mut to, 0).await.unwrap();
    outrun_snapshots(&mut leader).await;
    let rest = async {
        assert_eq!(offset + copy_chunk(&mut from, &mut to, offset).await?, len, "the length still holds");
        to.shutdown().await
    };
    assert_fails(rest.await, "withdrawn");
    let len = unread.seek(SeekFrom::End(0)).await.unwrap();
    assert_eq!(copy_chunk(&mut unread, &mut to, 0).await.unwrap(), len);
    assert_fails(to.shutdown().await, "withdrawn");

    let sent = leader.state().await;
    let (meta, mut from) = current(&mut leader).await;
    let offset = copy_chunk(&mut from, &mut to, 0).await.unwrap();
    outrun_snapshots(&mut leader).await;
    leader.log.blocking_append(pads(1, 5..6)).await.unwrap();
    let reader = leader.machine.reader();
    let transfer = async {
        copy_chunk(&mut from, &mut to, offset).await.unwrap();
        to.shutdown().await.unwrap();
        assert!(read_state(&reader).await.unwrap() == sent, "the command waits");
        drop(from);
    };
    let (applied, ()) = tokio::join!(biased; leader.machine.apply(fills(4..5, 1000, 9)), transfer);
    applied.unwrap();
    follower.machine.install_snapshot(&meta, to).await.unwrap();
    assert!(follower.state().await == sent);

    let (_, _held) = current(&mut leader).await;
    leader.machine.apply(pads(1, 5..6)).await.expect("later snapshots pause nothing");
}
