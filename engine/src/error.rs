//! The one error type.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fmt, io};

use mendb_blockdev as blockdev;

use crate::holder::Holder;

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
    /// The target is mounted, or open in another process or handle. The message names the process that holds it when
    /// the message is made, where the system tells.
    #[error("{} is {}", .path.display(), in_use(.path))]
    Busy { path: PathBuf },
    /// The target cannot hold a store.
    #[error("{size} bytes is too small for a store, which needs at least {min}")]
    TooSmall { size: u64, min: u64 },
    /// The target has no label of ours.
    #[error("not a mendb store{}", .found.map(|found| format!(": it holds {found}")).unwrap_or_default())]
    NotAStore { found: Option<&'static str> },
    /// Formatting would destroy something.
    #[error("the {} already holds {found}", if *.on_second { "second device" } else { "target" })]
    HoldsData { found: &'static str, on_second: bool },
    /// A later release wrote the store.
    #[error("the store has format version {version}, which is newer than this release reads")]
    NewerFormat { version: u32 },
    /// The store uses features of a later release.
    #[error("the store uses features that this release lacks (flags {flags:#x})")]
    UnknownFeatures { flags: u64 },
    /// The file or device is shorter than the store on it.
    #[error("the target has {size} bytes, but the store on it has {expected}")]
    Truncated { size: u64, expected: u64 },
    /// A restore or a salvage onto this target did not finish.
    #[error("the store is unfinished: a restore or salvage onto it was interrupted")]
    Unfinished,
    /// The store has two devices, and only one is here.
    #[error("the other device of the pair, {}, is missing; the store is read-only until it is replaced", .missing.display())]
    Alone { missing: PathBuf },
    /// The store was formatted without a second device.
    #[error("the store has only one device")]
    NotPaired,
    /// The two devices do not belong together. `path` is the one that does not fit.
    #[error("{} cannot serve in this pair: {reason}", .path.display())]
    PairMismatch { path: PathBuf, reason: &'static str },
    /// The file is not a whole backup.
    #[error("{} cannot be used as a backup: {reason}", .path.display())]
    BadBackup { path: PathBuf, reason: &'static str },
    /// The folder, or a file in it, is not this store's log archive.
    #[error("{} cannot be used as the log archive: {reason}", .path.display())]
    BadArchive { path: PathBuf, reason: &'static str },
    /// A stretch of the log is missing from the archive.
    #[error("the archive has a gap: the log from LSN {from} up to {to} is missing")]
    ArchiveGap { from: u64, to: u64 },
    /// The operating system refused something on a backup or in the archive.
    #[error("cannot {op} {}: {source}", .path.display())]
    File { op: &'static str, path: PathBuf, source: Arc<io::Error> },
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
    /// Every source of a page is gone. Keys from `from` up to but not including `to` are lost, and all others
    /// work. [`restore`](crate::Options::restore) brings them back from a backup, and
    /// [`salvage`](crate::Options::salvage) may find some without one. The last resort is
    /// [`delete_range`](crate::Transaction::delete_range) over them, which accepts the loss and makes them usable again.
    #[error(
        "{} of table {table:?} are lost: page {page} cannot be rebuilt; restore a backup, or else salvage the store, \
         or as a last resort accept the loss by deleting that range",
        KeyRange(.from, .to)
    )]
    Lost {
        table: String,
        from: Vec<u8>,
        to: Option<Vec<u8>>,
        page: u64,
        expected_lsn: u64,
        /// Always `None`: a stale block fails by its generation, before any LSN is read from it.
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
    /// The handle was inherited through `fork`. Only the process that opened a store can use it.
    #[error("the store was opened by another process, and cannot be used in a forked child")]
    Forked,
    /// A long operation was ended by the flag of [`Options::cancel_flag`](crate::Options::cancel_flag).
    #[error("the operation was cancelled")]
    Cancelled,
    /// A background thread met a bug of ours. Reads go on, and every commit so far is there after a reopen.
    #[error("a background thread panicked ({message}); the store accepts no writes until it is reopened")]
    Panicked { message: String },
    /// The backup and the archive do not cover the time given to [`Restore::until_time`](crate::Restore::until_time).
    /// `nearest` is the time at which they start or end.
    #[error("cannot restore to that time: {reason}")]
    TimeNotCovered { reason: &'static str, nearest: Option<SystemTime> },
    /// The table was made with other types than [`Db::typed_table`](crate::Db::typed_table) was given, or with none.
    #[error("table {table:?} holds {}, and not {wanted:?}", .found.as_ref().map_or("plain bytes".into(), |found| format!("{found:?}")))]
    WrongTypes { table: String, found: Option<String>, wanted: String },
    /// A row of a typed table is not of its types, or a value could not be turned into bytes.
    #[error("key \"{}\" of table {table:?} does not fit the table's types: {source}", .key.escape_ascii())]
    Encoding { table: String, key: Vec<u8>, source: Arc<dyn std::error::Error + Send + Sync> },
    /// [`Db::bulk_load`](crate::Db::bulk_load) was given a table that has rows.
    #[error("a bulk load needs an empty table, and {table:?} has rows")]
    TableNotEmpty { table: String },
    /// The rows of a bulk load were not in key order.
    #[error("a bulk load needs its keys in order, and \"{}\" came after \"{}\"", .key.escape_ascii(), .after.escape_ascii())]
    OutOfOrder { key: Vec<u8>, after: Vec<u8> },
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

    pub(crate) fn file<'a>(op: &'static str, path: &'a Path) -> impl Fn(io::Error) -> Error + 'a {
        move |source| Error::File { op, path: path.into(), source: Arc::new(source) }
    }

    /// Whether writes are refused by choice, and not after a failure.
    pub(crate) fn is_read_only(&self) -> bool {
        matches!(self, Error::ReadOnly | Error::Alone { .. })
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
            Device::HoldsData { found, on_second } => Error::HoldsData { found, on_second },
            Device::NewerFormat { version } => Error::NewerFormat { version },
            Device::UnknownFeatures { flags } => Error::UnknownFeatures { flags },
            Device::LabelsDamaged => Error::LabelsDamaged,
            Device::Truncated { size, expected } => Error::Truncated { size, expected },
            Device::InvalidSize { size, reason } => {
                Error::InvalidOption { name: "size", value: size, reason }
            }
            Device::ReadOnly | Device::Alone => Error::ReadOnly,
            Device::NotPaired => Error::NotPaired,
            Device::Forked => Error::Forked,
            Device::NoSpace => Error::Full,
            Device::NoSpares { offset } => Error::NoSpares { offset },
            Device::FlushFailed => Error::FlushFailed,
            Device::Io { op, source } => Error::Io { op, source },
            other => Error::io("use the device", io::Error::other(other)),
        }
    }
}

fn in_use(path: &Path) -> String {
    const HINT: &str =
        "commands that change no rows work beside a process that sets Options::listen or --listen";
    match Holder::of(path) {
        Some(holder) if holder.pid == std::process::id() => format!("in use by {holder}, which is this one"),
        Some(holder) => format!("in use by {holder}; {HINT}"),
        None => format!("mounted or in use; {HINT}"),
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
