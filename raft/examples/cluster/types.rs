//! All that the service tells mendb-raft: its types, and what a command does.

use mendb::Transaction;
use mendb_raft::Tables;
use serde::{Deserialize, Serialize};

openraft::declare_raft_types!(
    pub(crate) Types: D = Command, R = (), Node = Port, SnapshotData = mendb_raft::SnapshotData
);

pub(crate) type Raft = openraft::Raft<Types>;

pub(crate) const TABLE: &str = "keys";

/// Where a node listens on 127.0.0.1. No message can name another host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Port(pub u16);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    Put { key: String, value: String },
    Delete { key: String },
}

pub(crate) fn apply(tx: &mut Transaction, tables: &Tables, command: &Command) -> mendb::Result<()> {
    match command {
        Command::Put { key, value } => tx.put(&tables[TABLE], key, value),
        Command::Delete { key } => tx.delete(&tables[TABLE], key).map(drop),
    }
}
