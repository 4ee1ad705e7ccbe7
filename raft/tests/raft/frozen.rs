//! What a released version has stored or sent. `fixtures/v1.txt` has a table's name, a key and a value on each line,
//! the last two in hex. `fixtures/v1-snapshot.txt` has a snapshot as one node sends it to another. Neither ever changes.

use mendb::testing;
use mendb_blockdev::sim::Simulator;
use openraft::storage::{RaftLogStorage, RaftStateMachine};
use openraft::{Membership, SnapshotMeta, StoredMembership, Vote};
use tokio::io::AsyncWriteExt;

use crate::rig::{Command, MIB, Rig, entry, log_id, membership, options, row_key};

fn from_hex(hex: &str) -> Vec<u8> {
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

#[tokio::test]
async fn the_rows_of_version_1_give_the_vote_the_log_and_the_state() {
    let device = Simulator::new(1, 64 * MIB);
    let db = testing::format_on(device.clone(), &options()).unwrap();
    for line in include_str!("../fixtures/v1.txt").lines() {
        let [table, key, value] = Vec::from_iter(line.split(','))[..] else { panic!("{line}") };
        db.put(&db.table(table).unwrap(), from_hex(key), from_hex(value)).unwrap();
    }
    let mut rig = Rig::on(device, db).await.unwrap();

    assert_eq!(rig.log.read_vote().await.unwrap(), Some(Vote::new_committed(1, 2)));
    let fill = |index| entry(index, Command::Fill { first: index, count: 1, len: 0, version: 0 });
    assert_eq!((rig.purged().await, rig.entries().await), (2, vec![fill(2), membership(3, [1, 2]), fill(4)]));
    let (applied, voters) = rig.machine.applied_state().await.unwrap();
    assert_eq!((applied, Vec::from_iter(voters.voter_ids())), (Some(log_id(1, 2)), vec![1, 2, 3]));
    let state = rig.state().await;
    assert_eq!((state.commands, Vec::from_iter(state.rows.into_keys())), (2, vec![row_key(1), row_key(2)]));
}

#[tokio::test]
async fn a_snapshot_of_version_1_is_installed() {
    let voters = Membership::new(vec![[1, 2].into()], ());
    let meta = SnapshotMeta {
        last_log_id: Some(log_id(1, 1)),
        last_membership: StoredMembership::new(Some(log_id(1, 0)), voters),
        snapshot_id: "T1-N1-1".into(),
    };
    let mut follower = Rig::new().await;
    let mut data = follower.machine.begin_receiving_snapshot().await.unwrap();
    let hex = String::from_iter(include_str!("../fixtures/v1-snapshot.txt").lines());
    data.write_all(&from_hex(&hex)).await.unwrap();
    data.shutdown().await.unwrap();
    follower.machine.install_snapshot(&meta, data).await.unwrap();

    assert_eq!(follower.machine.applied_state().await.unwrap(), (meta.last_log_id, meta.last_membership));
    let state = follower.state().await;
    assert_eq!((state.commands, Vec::from_iter(state.rows.into_keys())), (1, [1, 2, 3].map(row_key).into()));
}
