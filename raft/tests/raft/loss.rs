//! Loss beyond repair is an error, and never an absence.

use mendb::fault::Fault;
use mendb::inspect::Contents;
use mendb::{Db, testing};
use mendb_blockdev::sim::Simulator;
use mendb_raft::Error;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::{RaftLogReader, RaftSnapshotBuilder, Vote};
use tokio::io::AsyncReadExt;

use crate::rig::{Command, MIB, Rig, assert_fails, cut_copy, entry, fills, pads, row_key};

const BLOCK: usize = 4096;

/// Leaves the leaf of `key` no source. `table` is the end of its table's name.
pub(crate) fn destroy_leaf(db: &Db, device: &Simulator, table: &str, key: &[u8]) {
    // The log must no longer hold the leaf's history.
    let filler = db.table("filler").unwrap();
    db.write(|tx| (0..1500).try_for_each(|_| tx.put(&filler, "key", [0; 500]))).unwrap();
    testing::reclaim(db).unwrap();

    let name = db.table_names().unwrap().into_iter().find(|name| name.ends_with(table)).unwrap();
    let before = db.inspect_key(&db.table(&name).unwrap(), key).unwrap().leaf;
    // This writes the leaf to a group of its own, so that no other page is lost with it.
    let image = db.inject(before.page, Fault::Garbage, 1).unwrap().unwrap().offset;
    for stripe in db.inspect_map().unwrap().stripes {
        let Some(start) = stripe.data_offsets.iter().find(|start| (**start..*start + MIB).contains(&image))
        else {
            continue;
        };
        for extent in stripe.data_offsets.iter().chain(&stripe.parity_offsets) {
            device.poke(extent + image - start, &[0xA5; BLOCK]);
        }
    }
    device.poke(before.offset, &[0xA5; BLOCK]);
}

async fn filled() -> Rig {
    let mut rig = Rig::new().await;
    rig.log.save_vote(&Vote::new(1, 1)).await.unwrap();
    let entries = [fills(0..100, 1, 0), pads(1, 100..200)].concat();
    rig.append_singly(&entries).await;
    rig.machine.apply(entries).await.unwrap();
    rig
}

/// The node takes part in nothing, now or after a restart.
async fn assert_stopped(mut rig: Rig) {
    assert_fails(rig.log.save_vote(&Vote::new(2, 1)).await, "lost");
    assert_fails(rig.log.blocking_append(pads(1, 200..201)).await, "lost");
    assert_fails(rig.machine.apply(pads(1, 200..201)).await, "lost");
    assert!(rig.machine.reader().read(|_, _| Ok(())).await.unwrap_err().is_data_loss());
    rig.db.checkpoint().unwrap();
    let Err(error) = Rig::open(cut_copy(&rig.device, 1)).await else { panic!("the node has started again") };
    assert!(error.is_data_loss(), "{error}");
}

#[tokio::test]
async fn a_lost_entry_is_neither_skipped_nor_the_end_of_the_log() {
    let mut rig = filled().await;
    destroy_leaf(&rig.db, &rig.device, "raft/log", &150u64.to_be_bytes());
    assert_fails(rig.log.try_get_log_entries(..).await, "of table \"raft/log\" are lost");
    assert_stopped(rig).await;

    let mut rig = filled().await;
    destroy_leaf(&rig.db, &rig.device, "raft/log", &199u64.to_be_bytes());
    assert_fails(rig.log.get_log_state().await, "of table \"raft/log\" are lost");
    assert_stopped(rig).await;
}

#[tokio::test]
async fn a_lost_vote_is_not_taken_for_none() {
    let mut rig = filled().await;
    destroy_leaf(&rig.db, &rig.device, "raft/meta", b"vote");
    assert_fails(rig.log.read_vote().await, "of table \"raft/meta\" are lost");
    assert_stopped(rig).await;
}

#[tokio::test]
async fn a_lost_row_stops_the_node_whoever_meets_it() {
    for finder in ["a read", "a command", "a snapshot", "a scrub"] {
        let mut rig = filled().await;
        destroy_leaf(&rig.db, &rig.device, "/rows", &row_key(50));
        match finder {
            "a read" => {
                let reader = rig.machine.reader();
                assert_fails(
                    reader.read(|rows, tables| rows.get(&tables["rows"], row_key(50))).await,
                    "lost",
                );
            }
            "a command" => {
                let put = Command::Fill { first: 50, count: 1, len: 1, version: 1 };
                assert_fails(rig.machine.apply([entry(200, put)]).await, "lost");
            }
            "a snapshot" => {
                let mut data = rig.machine.get_current_snapshot().await.unwrap().unwrap().snapshot;
                assert_fails(data.read_to_end(&mut Vec::new()).await, "lost");
            }
            _ => {
                assert_eq!(rig.db.scrub().unwrap().lost.len(), 1);
                assert_fails(rig.machine.get_snapshot_builder().await.build_snapshot().await, "lost");
            }
        }
        assert_stopped(rig).await;
    }
}

#[tokio::test]
async fn a_hole_in_the_log_is_a_loss() {
    for start in [140, 150] {
        let mut rig = filled().await;
        rig.db.delete(&rig.db.table("raft/log").unwrap(), 150u64.to_be_bytes()).unwrap();
        assert_fails(rig.log.limited_get_log_entries(start, 160).await, "entry 150 is lost");
        assert_fails(rig.log.blocking_append(pads(1, 200..201)).await, "entry 150 is lost");
    }
}

#[tokio::test]
async fn a_log_that_ends_before_its_last_acknowledged_entry_does_not_open() {
    let rig = filled().await;
    rig.db.delete(&rig.db.table("raft/log").unwrap(), 199u64.to_be_bytes()).unwrap();
    assert!(matches!(Rig::open(cut_copy(&rig.device, 1)).await, Err(Error::MissingEntry { index: 199 })));
}

#[tokio::test]
async fn one_damaged_copy_of_the_stores_log_is_mended_and_two_keep_the_node_from_starting() {
    let mut rig = Rig::sized(64 * MIB).await;
    let marker = "a block of the log that is easy to find";
    let marked = entry(100, Command::Pad { text: marker.repeat(2) });
    let entries = [pads(1, 0..100), vec![marked], pads(1, 101..300)].concat();
    for batch in entries.chunks(50) {
        rig.log.blocking_append(batch.to_vec()).await.unwrap();
    }
    let extents = rig.db.inspect_map().unwrap().extents;
    let log = extents.into_iter().filter(|(_, contents)| *contents == Contents::Log);
    let is_marked = |block: &u64| String::from_utf8_lossy(&rig.device.peek(*block, BLOCK)).contains(marker);
    // The entries fill less than the first MiB of each copy.
    let blocks = log.flat_map(|(range, _)| range.take(MIB as usize).step_by(BLOCK));
    let copies: Vec<u64> = blocks.filter(is_marked).collect();
    assert_eq!(copies.len(), 2);

    let device = cut_copy(&rig.device, 1);
    device.poke(copies[0], &[0xA5; BLOCK]);
    let mut mended = Rig::open(device.fork(2)).await.unwrap();
    assert!(mended.entries().await == entries);
    assert_eq!(mended.db.health().repairs.total, 1);

    device.poke(copies[1], &[0xA5; BLOCK]);
    assert!(matches!(Rig::open(device).await, Err(Error::Store(mendb::Error::LogDamaged { .. }))));
}
