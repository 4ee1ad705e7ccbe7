//! Three nodes under openraft itself.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use mendb::fault::Fault;
use mendb_blockdev::sim::Simulator;
use mendb_raft::StateReader;
use openraft::error::Fatal;
use openraft::{ChangeMembers, Config, Raft, RaftMetrics, SnapshotPolicy};

use crate::loss::destroy_leaf;
use crate::network::Network;
use crate::rig::{Command, Rig, Types, assert_fails, cut_copy, eventually, read_state, row_key};

const CHUNK_LEN: u64 = 64 << 10;

struct Node {
    raft: Raft<Types>,
    state: StateReader,
    db: mendb::Db,
    device: Arc<Simulator>,
}

impl Node {
    async fn start(network: &Network, id: u64, rig: Rig) -> Node {
        let config = Config {
            // No election depends on the clock, and the heartbeat is also the time that a message may take.
            enable_elect: false,
            heartbeat_interval: 200,
            election_timeout_min: 1000,
            election_timeout_max: 2000,
            install_snapshot_timeout: 120_000,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(20),
            max_in_snapshot_log_to_keep: 10,
            snapshot_max_chunk_size: CHUNK_LEN,
            ..Config::default()
        };
        let state = rig.machine.reader();
        let config = Arc::new(config.validate().unwrap());
        let raft = Raft::new(id, config, network.clone(), rig.log, rig.machine).await.unwrap();
        network.nodes.lock().insert(id, raft.clone());
        Node { raft, state, db: rig.db, device: rig.device }
    }

    fn metrics(&self) -> RaftMetrics<u64, ()> {
        self.raft.metrics().borrow().clone()
    }

    /// One command for each of `numbers`, which puts ten rows.
    async fn write(&self, numbers: Range<u64>, version: u64) {
        for number in numbers {
            let command = Command::Fill { first: number * 10, count: 10, len: 1000, version };
            self.raft.client_write(command).await.unwrap();
        }
    }

    async fn assert_catches_up_with(&self, leader: &Node) {
        let target = leader.raft.with_raft_state(|state| state.committed).await.unwrap();
        eventually("the node catches up", || self.metrics().last_applied >= target).await;
        assert!(read_state(&self.state).await.unwrap() == read_state(&leader.state).await.unwrap());
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_node_mends_a_bad_page_stops_at_a_lost_one_and_is_replaced_by_a_learner() {
    let network = Network::default();
    let leader = Node::start(&network, 1, Rig::new().await).await;
    let second = Node::start(&network, 2, Rig::new().await).await;
    let victim = Node::start(&network, 3, Rig::new().await).await;
    leader.raft.initialize(BTreeSet::from([1])).await.unwrap();
    eventually("node 1 leads", || leader.metrics().last_applied.is_some_and(|last| last.index == 1)).await;
    for id in [2, 3] {
        leader.raft.add_learner(id, (), false).await.unwrap();
    }
    leader.raft.change_membership([1, 2, 3], false).await.unwrap();
    leader.write(0..60, 0).await;
    victim.assert_catches_up_with(&leader).await;

    let leaf = victim.state.read({
        let db = victim.db.clone();
        move |_, tables| Ok(db.inspect_key(&tables["rows"], row_key(50))?.leaf.page)
    });
    victim.db.inject(leaf.await.unwrap(), Fault::Garbage, 1).unwrap().unwrap();
    leader.write(5..6, 1).await;
    victim.assert_catches_up_with(&leader).await;
    assert_eq!(victim.db.health().repairs.total, 1);

    destroy_leaf(&victim.db, &victim.device, "/rows", &row_key(300));
    leader.write(30..40, 2).await;
    eventually("the node stops", || victim.metrics().running_state.is_err()).await;
    assert!(matches!(victim.metrics().running_state, Err(Fatal::StorageError(_))));
    assert_fails(victim.metrics().running_state, "are lost");

    // The way back, as the manual has it. The first two snapshots are damaged on their way.
    network.nodes.lock().remove(&3);
    leader.raft.change_membership(ChangeMembers::RemoveVoters([3].into()), false).await.unwrap();
    eventually("the leader purges", || leader.metrics().purged.is_some()).await;
    *network.chunks_to_damage.lock() = vec![7 * CHUNK_LEN, 0];
    let learner = Node::start(&network, 4, Rig::new().await).await;
    leader.raft.add_learner(4, (), false).await.unwrap();
    leader.write(60..70, 3).await;
    learner.assert_catches_up_with(&leader).await;
    assert_eq!(network.refusals.load(Ordering::Relaxed), 2);
    leader.raft.change_membership(ChangeMembers::AddVoterIds([4].into()), false).await.unwrap();

    // With the second node down, no write commits without the new one.
    network.nodes.lock().remove(&2);
    second.raft.shutdown().await.unwrap();
    let device = cut_copy(&second.device, 1);
    leader.write(70..75, 4).await;
    let second = Node::start(&network, 2, Rig::open(device).await.unwrap()).await;
    for node in [&second, &learner] {
        node.assert_catches_up_with(&leader).await;
    }
    let state = read_state(&learner.state).await.unwrap();
    assert_eq!((state.commands, state.rows.len()), (86, 750));
    assert_eq!(leader.metrics().current_term, 1);
}
