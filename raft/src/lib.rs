//! [mendb] as the storage of [openraft]: a [`LogStore`] and a [`StateMachine`] in one store, which mends its own bad
//! pages while the node stays in the quorum.
//!
//! ```
//! use mendb::Transaction;
//! use mendb_raft::{LogStore, StateMachine, Tables};
//!
//! openraft::declare_raft_types!(
//!     Types: D = (String, String), R = (), SnapshotData = mendb_raft::SnapshotData
//! );
//!
//! fn apply(tx: &mut Transaction, tables: &Tables, (name, born): &(String, String)) -> mendb::Result<()> {
//!     tx.put(&tables["users"], name, born)
//! }
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), mendb_raft::Error> {
//! # let dir = tempfile::tempdir().unwrap();
//! # let path = dir.path().join("node.mendb");
//! let db = mendb::Db::open(path)?;
//! let log = LogStore::<Types>::open(&db).await?;
//! let machine = StateMachine::open(&log, &["users"], apply).await?;
//! let reader = machine.reader();
//! // `log` and `machine` now go to `openraft::Raft::new`.
//!
//! let born = reader.read(|snapshot, tables| snapshot.get(&tables["users"], "ada")).await?;
//! assert_eq!(born, None);
//! # Ok(())
//! # }
//! ```
//!
//! Every call needs a Tokio runtime. None blocks it: the store is used from Tokio's blocking threads, and from two
//! threads of the log's own.

#![warn(missing_docs)]
#![allow(clippy::result_large_err, reason = "openraft's traits fix the type of the error")]

// Each layer uses only those listed after it.
mod state;

mod snapshot;

mod log;

mod tables;

mod store;

mod codec;
mod error;

pub use error::Error;
pub use log::{LogReader, LogStore};
pub use snapshot::SnapshotData;
pub use state::{SnapshotBuilder, StateMachine, StateReader};
pub use tables::Tables;
