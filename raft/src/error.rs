//! The one error type.

use mendb::LostRange;
use openraft::{AnyError, ErrorSubject, ErrorVerb, NodeId, StorageError, StorageIOError};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Everything that can go wrong. openraft gets it as the message of a [`StorageError`].
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Error {
    /// The store, or the function that applies a command, gave an error.
    #[error(transparent)]
    Store(#[from] mendb::Error),
    /// The store knows from an earlier read or scrub that keys of this node are gone.
    #[error("keys of table {:?} are lost beyond repair", .0.table)]
    Lost(LostRange),
    /// The log has a hole or ends early, as that of a salvaged store may.
    #[error("entry {index} is lost: it is missing from the log")]
    MissingEntry { index: u64 },
    /// A value's `Serialize` failed.
    #[error("cannot encode {what}: {reason}")]
    Encode { what: &'static str, reason: String },
    /// What is stored does not fit the types of the configuration.
    #[error("cannot decode {what}: {reason}")]
    Decode { what: &'static str, reason: String },
    /// A later release wrote the node's tables, or the snapshot.
    #[error("the data has mendb-raft's format {version}, which this release does not read")]
    UnknownFormat { version: u32 },
    /// The store or a snapshot has rows in a table that [`StateMachine::open`](crate::StateMachine::open) was not given.
    #[error("there are rows in table {name:?}, which the state machine does not declare")]
    UndeclaredTable { name: String },
    /// A snapshot that was received cannot be installed. The state is as it was.
    #[error("the snapshot is refused: {reason}")]
    BadSnapshot { reason: &'static str },
    /// Work that was handed to another thread panicked or could not run.
    #[error("a thread of the storage failed: {reason}")]
    Thread { reason: String },
}

impl Error {
    /// Whether data of this node is gone for good. The node must then be replaced by a new one, with a new id.
    pub fn is_data_loss(&self) -> bool {
        match self {
            Error::Store(error) => error.is_data_loss(),
            Error::Lost(_) | Error::MissingEntry { .. } => true,
            _ => false,
        }
    }

    pub(crate) fn thread(reason: impl ToString) -> Error {
        Error::Thread { reason: reason.to_string() }
    }
}

/// Turns our errors into openraft's, each of which stops the node.
pub(crate) trait During<T> {
    fn during<N: NodeId>(self, verb: ErrorVerb, subject: ErrorSubject<N>) -> Result<T, StorageError<N>>;
}

impl<T> During<T> for Result<T> {
    fn during<N: NodeId>(self, verb: ErrorVerb, subject: ErrorSubject<N>) -> Result<T, StorageError<N>> {
        self.map_err(|error| StorageIOError::new(subject, verb, AnyError::error(error)).into())
    }
}
