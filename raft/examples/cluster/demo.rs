//! The demonstration. Any check that fails makes it an error.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use hyper::Method;
use tokio::time::{sleep, timeout};

use crate::Result;
use crate::http::{Client, url};
use crate::load::{Load, key, value};
use crate::node::Status;
use crate::processes::{Process, WINDOW};
use crate::types::Port;

/// This ends every loop below.
const TIME_LIMIT: Duration = Duration::from_secs(180);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const ANY_PORT: Port = Port(0);

pub(crate) async fn run() -> Result<()> {
    let folder = tempfile::Builder::new().prefix("mendb-cluster-").tempdir()?;
    let steps = async {
        let mut cluster = Cluster::start(folder.path()).await?;
        cluster.await_writes(3000).await;
        let damage = cluster.spoil_every_node().await?;
        cluster.kill_the_leader().await?;
        cluster.replace_a_wiped_node().await?;
        cluster.compare_all().await?;
        println!("\nRepairs: {}. Elections that the damage caused: {}.", damage.repairs, damage.elections);
        if damage.elections > 0 { Err("the damage caused an election".into()) } else { Ok(()) }
    };
    timeout(TIME_LIMIT, steps).await.map_err(|_| format!("the cluster did not finish in {TIME_LIMIT:?}"))?
}

struct Damage {
    repairs: u64,
    elections: u64,
}

struct Cluster<'a> {
    folder: &'a Path,
    nodes: BTreeMap<u64, Process>,
    client: Client,
    load: Load,
}

impl Cluster<'_> {
    async fn start(folder: &Path) -> Result<Cluster<'_>> {
        println!(
            "Three nodes, on loopback alone. They have no authentication: any local user can reach them."
        );
        let mut nodes = BTreeMap::new();
        for id in 1..=3 {
            let node = Process::start(id, folder, ANY_PORT)?;
            println!("  node {id}: {}", url(node.port, "/keys/KEY"));
            nodes.insert(id, node);
        }
        let members: BTreeMap<u64, Port> = nodes.values().map(|node| (node.id, node.port)).collect();
        let client = Client::new();
        client.call::<()>(members[&1], "/admin/initialize", &members).await?;
        Ok(Cluster { folder, nodes, client, load: Load::start(members.into_values().collect()) })
    }

    async fn spoil_every_node(&self) -> Result<Damage> {
        println!(
            "\nAfter {} writes: {} MiB of garbage over every node's rows.",
            self.load.count(),
            WINDOW >> 20
        );
        let mut offsets = Vec::new();
        for node in self.nodes.values() {
            self.await_catch_up(node).await?;
            offsets.push(self.client.call::<u64>(node.port, "/admin/locate", &key(0)).await?);
        }
        let term_before = self.highest_term().await?;
        self.load.take_slowest();
        std::thread::scope(|scope| {
            let spoil = |(node, offset)| scope.spawn(move || Process::spoil_window(node, offset));
            let threads: Vec<_> = self.nodes.values().zip(offsets).map(spoil).collect();
            threads.into_iter().try_for_each(|thread| thread.join().expect("it does not panic"))
        })?;

        let mut repairs = 0;
        for node in self.nodes.values() {
            let compared = self.compare(node).await?;
            let lost: usize = self.client.call(node.port, "/admin/scrub", &()).await?;
            let made = self.status(node).await?.repairs;
            println!("  node {}: {compared} writes read back, {made} repairs, {lost} losses", node.id);
            if made == 0 || lost > 0 {
                return Err(format!("node {} should have repairs and no loss", node.id).into());
            }
            repairs += made;
        }
        self.await_writes(500).await;
        println!("  the slowest write meanwhile took {:.0?}", self.load.take_slowest());
        Ok(Damage { repairs, elections: self.highest_term().await? - term_before })
    }

    async fn kill_the_leader(&mut self) -> Result<()> {
        let leader = self.leader().await?;
        let (id, port) = (leader.id, leader.port);
        println!("\nAfter {} writes: the leader, node {id}, is killed.", self.load.count());
        self.nodes.remove(&id);
        self.await_writes(500).await;
        println!(
            "  node {} leads, after a pause of {:.1?}",
            self.leader().await?.id,
            self.load.take_slowest()
        );
        self.nodes.insert(id, Process::start(id, self.folder, port)?);
        self.await_catch_up(&self.nodes[&id]).await?;
        println!("  node {id} has restarted from its store, and caught up");
        Ok(())
    }

    /// A node without its store has forgotten its votes, so it never comes back under its old id.
    async fn replace_a_wiped_node(&mut self) -> Result<()> {
        let leader = self.leader().await?.id;
        let old = *self.nodes.keys().rfind(|id| **id != leader).expect("two nodes follow");
        let new = 4;
        println!("\nAfter {} writes: node {old} is killed, and its store is wiped.", self.load.count());
        let store = self.nodes[&old].store.clone();
        self.nodes.remove(&old);
        std::fs::remove_file(store)?;

        let purged = self.status(&self.nodes[&leader]).await?.purged;
        if purged == 0 {
            return Err("the leader has purged nothing, so no snapshot would be sent".into());
        }
        let node = Process::start(new, self.folder, ANY_PORT)?;
        self.client.call::<()>(self.nodes[&leader].port, "/admin/add-learner", &(new, node.port)).await?;
        self.await_catch_up(&node).await?;
        println!(
            "  node {new} has joined as a learner, from a snapshot: the first {purged} entries are purged"
        );

        self.nodes.insert(new, node);
        let voters: BTreeSet<u64> = self.nodes.keys().copied().collect();
        self.client.call::<()>(self.leader().await?.port, "/admin/set-voters", &voters).await?;
        self.load.set_ports(self.nodes.values().map(|node| node.port).collect());
        println!("  the voters are {voters:?}");
        self.await_writes(500).await;
        Ok(())
    }

    async fn compare_all(&mut self) -> Result<()> {
        self.load.stop().await;
        println!("\n{} writes were acknowledged.", self.load.count());
        for node in self.nodes.values() {
            println!("  node {}: all {} are there, and right", node.id, self.compare(node).await?);
        }
        let last = *self.load.acknowledged().last().expect("there were writes");
        let path = format!("/keys/{}", key(last));
        if self.client.send(Method::GET, self.leader().await?.port, &path, Vec::new()).await? != value(last) {
            return Err(format!("GET {path} gave a wrong value").into());
        }
        Ok(())
    }

    /// Reads every write that has been acknowledged from the node's own store, and says how many they are.
    async fn compare(&self, node: &Process) -> Result<usize> {
        let acknowledged = self.load.acknowledged();
        self.await_catch_up(node).await?;
        for numbers in acknowledged.chunks(500) {
            let keys: Vec<String> = numbers.iter().copied().map(key).collect();
            let found: Vec<Option<String>> =
                self.client.call(node.port, "/admin/read-own-copy", &keys).await?;
            let expected: Vec<_> = numbers.iter().map(|number| Some(value(*number))).collect();
            if found != expected {
                return Err(format!("node {} has lost or changed a write", node.id).into());
            }
        }
        Ok(acknowledged.len())
    }

    async fn status(&self, node: &Process) -> Result<Status> {
        let status = self.client.call(node.port, "/admin/status", &()).await;
        status.map_err(|error| format!("node {} does not answer: {error}", node.id).into())
    }

    /// Every election starts a term, even one that fails.
    async fn highest_term(&self) -> Result<u64> {
        let mut highest = 0;
        for node in self.nodes.values() {
            highest = highest.max(self.status(node).await?.term);
        }
        Ok(highest)
    }

    async fn leader(&self) -> Result<&Process> {
        loop {
            let term = self.highest_term().await?;
            for node in self.nodes.values() {
                let status = self.status(node).await?;
                if status.is_leader && status.term >= term {
                    return Ok(node);
                }
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Waits until the node has applied all that has been acknowledged so far.
    async fn await_catch_up(&self, node: &Process) -> Result<()> {
        let target: u64 = loop {
            // The leader first confirms that it still leads, which fails if a quorum is slow to answer.
            if let Ok(committed) = self.client.call(self.leader().await?.port, "/admin/committed", &()).await
            {
                break committed;
            }
            sleep(POLL_INTERVAL).await;
        };
        while self.status(node).await?.applied < target {
            sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    async fn await_writes(&self, more: usize) {
        let target = self.load.count() + more;
        while self.load.count() < target {
            sleep(POLL_INTERVAL).await;
        }
    }
}
