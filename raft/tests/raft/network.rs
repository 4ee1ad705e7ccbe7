//! openraft's messages between nodes of one process.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use openraft::error::{InstallSnapshotError, RPCError, RaftError, RemoteError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{AnyError, Raft, RaftNetwork, RaftNetworkFactory};
use parking_lot::Mutex;

use crate::rig::Types;

type RpcResult<T, E = RaftError<u64>> = Result<T, RPCError<u64, (), E>>;

#[derive(Clone, Default)]
pub(crate) struct Network {
    pub nodes: Arc<Mutex<BTreeMap<u64, Raft<Types>>>>,
    /// The offsets of the chunks of snapshots that are yet to be damaged, from the last to the next.
    pub chunks_to_damage: Arc<Mutex<Vec<u64>>>,
    pub refusals: Arc<AtomicU32>,
}

pub(crate) struct Peer {
    network: Network,
    id: u64,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, id: u64, _: &()) -> Peer {
        Peer { network: self.clone(), id }
    }
}

impl Peer {
    fn raft(&self) -> Result<Raft<Types>, Unreachable> {
        let raft = self.network.nodes.lock().get(&self.id).cloned();
        raft.ok_or_else(|| Unreachable::new(&AnyError::error("the node is gone")))
    }
}

impl RaftNetwork<Types> for Peer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<AppendEntriesResponse<u64>> {
        Ok(self.raft()?.append_entries(request).await.map_err(|error| Unreachable::new(&error))?)
    }

    async fn install_snapshot(
        &mut self,
        mut request: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<InstallSnapshotResponse<u64>, RaftError<u64, InstallSnapshotError>> {
        if self.network.chunks_to_damage.lock().pop_if(|offset| *offset == request.offset).is_some() {
            request.data[1000] ^= 1;
        }
        self.raft()?.install_snapshot(request).await.map_err(|error| {
            if error.to_string().contains("the snapshot is refused") {
                self.network.refusals.fetch_add(1, Ordering::Relaxed);
            }
            RemoteError::new(self.id, error).into()
        })
    }

    async fn vote(&mut self, request: VoteRequest<u64>, _: RPCOption) -> RpcResult<VoteResponse<u64>> {
        Ok(self.raft()?.vote(request).await.map_err(|error| Unreachable::new(&error))?)
    }
}
