//! openraft's messages between the nodes.

use openraft::error::{InstallSnapshotError, RPCError, RaftError, RemoteError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{AnyError, RaftNetwork, RaftNetworkFactory};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::http::Client;
use crate::types::{Port, Types};

type RpcResult<T, E = RaftError<u64>> = Result<T, RPCError<u64, Port, E>>;

impl RaftNetworkFactory<Types> for Client {
    type Network = Peer;

    async fn new_client(&mut self, id: u64, port: &Port) -> Peer {
        Peer { client: self.clone(), id, port: *port }
    }
}

pub(crate) struct Peer {
    client: Client,
    id: u64,
    port: Port,
}

impl Peer {
    async fn call<T: DeserializeOwned, E: DeserializeOwned + std::error::Error>(
        &self,
        name: &str,
        request: &impl Serialize,
    ) -> RpcResult<T, E> {
        // The path has the id, since a new node may listen where a wiped one did, and must not answer for it.
        let path = format!("/raft/{}/{name}", self.id);
        match self.client.call::<Result<T, E>>(self.port, &path, request).await {
            Ok(answer) => answer.map_err(|error| RemoteError::new(self.id, error).into()),
            Err(error) => Err(Unreachable::new(&AnyError::error(error)).into()),
        }
    }
}

impl RaftNetwork<Types> for Peer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<AppendEntriesResponse<u64>> {
        self.call("append", &request).await
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<InstallSnapshotResponse<u64>, RaftError<u64, InstallSnapshotError>> {
        self.call("snapshot", &request).await
    }

    async fn vote(&mut self, request: VoteRequest<u64>, _: RPCOption) -> RpcResult<VoteResponse<u64>> {
        self.call("vote", &request).await
    }
}
