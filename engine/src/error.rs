//! The one error type.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use mendb_blockdev as blockdev;

/// The result of every call that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Everything that can go wrong. A page that could be repaired is not an error.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains its fields")]
pub enum Error {
    /// There is no such file or device.
    #[error("{} does not exist", .path.display())]
    Missing { path: PathBuf },
    /// The target is mounted, or open in another process or handle.
    #[error("{} is mounted or in use", .path.display())]
    Busy { path: PathBuf },
    /// The target cannot hold a store.
    #[error("{size} bytes is too small for a store, which needs at least {min}")]
    TooSmall { size: u64, min: u64 },
    /// The target has no label of ours.
    #[error("not a mendb store{}", .found.map(|found| format!(": it holds {found}")).unwrap_or_default())]
    NotAStore { found: Option<&'static str> },
    /// Formatting would destroy something.
    #[error("the target already holds {found}")]
    HoldsData { found: &'static str },
    /// A later release wrote the store.
    #[error("the store has format version {version}, which is newer than this release reads")]
    NewerFormat { version: u32 },
    /// The store uses features of a later release.
    #[error("the store uses features that this release lacks (flags {flags:#x})")]
    UnknownFeatures { flags: u64 },
    /// The file or device is shorter than the store on it.
    #[error("the target has {size} bytes, but the store on it has {expected}")]
    Truncated { size: u64, expected: u64 },
    /// An option or argument is out of range.
    #[error("invalid {name} {value}: {reason}")]
    InvalidOption { name: &'static str, value: u64, reason: &'static str },
    /// The key is longer than [`MAX_KEY_LEN`](crate::MAX_KEY_LEN).
    #[error("a key of {len} bytes is past the limit of {max}")]
    KeyTooLong { len: usize, max: usize },
    /// The value is longer than [`MAX_VALUE_LEN`](crate::MAX_VALUE_LEN).
    #[error("a value of {len} bytes is past the limit of {max}")]
    ValueTooLong { len: usize, max: usize },
    /// A table name is empty or too long.
    #[error("a table name must have 1 to {max} bytes, not {len}")]
    InvalidTableName { len: usize, max: usize },
    /// The table was dropped or never made, or its handle came from another [`Db`](crate::Db).
    #[error("there is no table {table:?} in this store")]
    NoSuchTable { table: String },
    /// The savepoint is another transaction's, or a rollback has passed it.
    #[error("the savepoint is not part of this transaction")]
    InvalidSavepoint,
    /// The page is not allocated.
    #[error("page {page} is not in use")]
    NoSuchPage { page: u64 },
    /// Another transaction wrote the key first. [`Db::write`](crate::Db::write) retries this.
    #[error("another transaction wrote key \"{}\" of table {table:?} first", .key.escape_ascii())]
    Conflict { table: String, key: Vec<u8> },
    /// The snapshot was held until the log reached its limit.
    #[error("the snapshot expired: it was held until the log reached its limit")]
    SnapshotExpired,
    /// The transaction was so large or so old that the log reached its limit. It has been rolled back.
    #[error("the transaction was rolled back: it was too large or too old for a log of {log_bytes} bytes")]
    TransactionTooLarge { log_bytes: u64 },
    /// The store was opened read-only.
    #[error("the store is open read-only")]
    ReadOnly,
    /// The store, or the file system that holds it, has no room. Reads, deletes and rollback go on.
    #[error("the store, or the file system that holds it, is full")]
    Full,
    /// The log has no room, and could be neither reclaimed nor grown.
    #[error("the log is full, and could be neither reclaimed nor grown")]
    LogFull,
    /// A block cannot be written, and there is nowhere to move it.
    #[error("the block at byte {offset} cannot be written, and no spare is left")]
    NoSpares { offset: u64 },
    /// The device failed a flush. The commit that met this may or may not be there after a reopen.
    #[error("the device failed a flush; the store accepts no writes until it is reopened")]
    FlushFailed,
    /// Every source of a page is gone. Keys from `from` up to but not including `to` are lost;
    /// [`delete_range`](crate::Transaction::delete_range) over them makes them usable again.
    #[error("{} of table {table:?} are lost: page {page} cannot be rebuilt", KeyRange(.from, .to))]
    Lost {
        table: String,
        from: Vec<u8>,
        to: Option<Vec<u8>>,
        page: u64,
        expected_lsn: u64,
        found_lsn: Option<u64>,
    },
    /// Both copies of a part of the log are gone.
    #[error("both copies of the log are damaged at LSN {lsn}")]
    LogDamaged { lsn: u64 },
    /// No copy of the label can be used.
    #[error("every copy of the store's label is damaged")]
    LabelsDamaged,
    /// The operating system refused something, for a reason other than a bad block.
    #[error("cannot {op}: {source}")]
    Io { op: &'static str, source: Arc<io::Error> },
    /// The caller's own error: see [`Error::caller`].
    #[error(transparent)]
    Caller(Arc<dyn std::error::Error + Send + Sync>),
}

impl Error {
    /// Wraps your own error, to leave [`Db::write`](crate::Db::write) with a rollback.
    pub fn caller(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
        Error::Caller(error.into().into())
    }

    /// Whether data is gone for good, as opposed to a refusal or a passing condition.
    pub fn is_data_loss(&self) -> bool {
        matches!(self, Error::Lost { .. } | Error::LogDamaged { .. } | Error::LabelsDamaged)
    }

    pub(crate) fn io(op: &'static str, source: io::Error) -> Error {
        Error::Io { op, source: Arc::new(source) }
    }

    /// Lower layers know trees by number; this puts in the name.
    pub(crate) fn in_table(mut self, name: &str) -> Error {
        if let Error::Lost { table, .. } | Error::Conflict { table, .. } = &mut self
            && table.is_empty()
        {
            name.clone_into(table);
        }
        self
    }

    // Not `From`, which would make the block layer's error part of the public API.
    pub(crate) fn device(error: blockdev::Error) -> Error {
        use blockdev::Error as Device;
        match error {
            Device::Missing { path } => Error::Missing { path },
            Device::Busy { path } => Error::Busy { path },
            Device::TooSmall { size, min } => Error::TooSmall { size, min },
            Device::NotAStore { found } => Error::NotAStore { found },
            Device::HoldsData { found } => Error::HoldsData { found },
            Device::NewerFormat { version } => Error::NewerFormat { version },
            Device::UnknownFeatures { flags } => Error::UnknownFeatures { flags },
            Device::LabelsDamaged => Error::LabelsDamaged,
            Device::Truncated { size, expected } => Error::Truncated { size, expected },
            Device::InvalidSize { size, reason } => {
                Error::InvalidOption { name: "size", value: size, reason }
            }
            Device::ReadOnly => Error::ReadOnly,
            Device::NoSpace => Error::Full,
            Device::NoSpares { offset } => Error::NoSpares { offset },
            Device::FlushFailed => Error::FlushFailed,
            Device::Io { op, source } => Error::Io { op, source },
            other => Error::io("use the device", io::Error::other(other)),
        }
    }
}

struct KeyRange<'a>(&'a Vec<u8>, &'a Option<Vec<u8>>);

impl fmt::Display for KeyRange<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the keys from \"{}\"", self.0.escape_ascii())?;
        match self.1 {
            Some(to) => write!(f, " up to \"{}\"", to.escape_ascii()),
            None => write!(f, " to the end"),
        }
    }
}
