//! The one error type.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use crate::errno::{Class, classify};

/// Why an operation was refused or failed. A page that fails its read is a [`Fault`](crate::Fault).
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message explains it")]
pub enum Error {
    #[error("{} does not exist", .path.display())]
    Missing { path: PathBuf },
    #[error("{} is mounted or in use", .path.display())]
    Busy { path: PathBuf },
    #[error("{size} bytes is too small for a volume, which needs at least {min}")]
    TooSmall { size: u64, min: u64 },
    #[error("not a mendb volume{}", .found.map(|found| format!(": it holds {found}")).unwrap_or_default())]
    NotAStore { found: Option<&'static str> },
    #[error("the target already holds {found}")]
    HoldsData { found: &'static str, on_second: bool },
    #[error("the volume has format version {version}, which is newer than this release reads")]
    NewerFormat { version: u32 },
    #[error("the volume uses features that this release lacks (flags {flags:#x})")]
    UnknownFeatures { flags: u64 },
    #[error("the other device of the pair is missing")]
    Alone,
    #[error("the volume has only one device")]
    NotPaired,
    #[error("the devices are not one pair: {reason}")]
    Mismatch { reason: &'static str },
    /// `which` is 0 or 1, in the order in which the devices were given.
    #[error("one device is an older copy, or has been replaced")]
    StaleHalf { which: usize },
    #[error("too few copies of the label are good")]
    LabelsDamaged,
    #[error("the target has {size} bytes, but the volume on it has {expected}")]
    Truncated { size: u64, expected: u64 },
    #[error("invalid size {size}: {reason}")]
    InvalidSize { size: u64, reason: &'static str },
    #[error("the target is open read-only")]
    ReadOnly,
    #[error("there is no space to grow into")]
    NoSpace,
    #[error("the block at byte {offset} cannot be written, and no spare is left")]
    NoSpares { offset: u64 },
    #[error("the device failed a flush; the volume accepts no writes until it is reopened")]
    FlushFailed,
    #[error("a root of {len} bytes does not fit in the label")]
    RootTooLarge { len: usize },
    #[error("cannot {op}: {source}")]
    Io { op: &'static str, source: Arc<io::Error> },
    #[error("the volume was opened by the process that this one was forked from")]
    Forked,
}

impl Error {
    pub(crate) fn io(op: &'static str, source: io::Error) -> Error {
        match source.raw_os_error().map(classify) {
            Some(Class::NoSpace) => Error::NoSpace,
            Some(Class::ReadOnly) => Error::ReadOnly,
            Some(Class::Forked) => Error::Forked,
            _ => Error::Io { op, source: Arc::new(source) },
        }
    }

    pub(crate) fn errno(op: &'static str, errno: i32) -> Error {
        Error::io(op, io::Error::from_raw_os_error(errno))
    }
}
