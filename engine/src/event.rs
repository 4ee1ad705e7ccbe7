//! What is told about each repair.

use std::time::{Duration, SystemTime};

use mendb_blockdev::{Fault, SECOND};

/// One repair.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RepairEvent {
    /// What kind of thing had failed.
    pub structure: Structure,
    /// The page, where it was a page or its backup.
    pub page: Option<u64>,
    /// The byte offset of the damage on the device.
    pub offset: u64,
    /// Whether that is the second device of a pair.
    pub on_second: bool,
    /// How the failure showed.
    pub cause: Cause,
    /// What the repair started from.
    pub source: Source,
    /// The log records applied to the source.
    pub chain_length: u32,
    /// How long the reader waited, from the failed read to the rebuilt page. Zero where no one waited.
    pub stall: Duration,
    /// When it happened.
    pub time: SystemTime,
}

/// Defines an enum with stable names for scripts. A variant's place is its code on the device, so new
/// variants go last.
macro_rules! named {
    ($(#[$doc:meta])* $name:ident { $($(#[$each:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum $name { $($(#[$each])* $variant,)* }

        impl $name {
            /// Every variant.
            pub const ALL: &[$name] = &[$($name::$variant),*];

            /// A stable name in snake case.
            pub fn name(self) -> &'static str {
                match self { $($name::$variant => $text,)* }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }
    };
}
pub(crate) use named;

named! {
    /// The kinds of things on the device.
    Structure {
        /// A page of a table, of the catalog or of a large value.
        Page = "page",
        /// A page's backup page, in a store of format 1.
        Backup = "backup",
        /// One copy of a page of the recovery index, which is also the space map.
        Index = "index",
        /// One copy of a log block.
        Log = "log",
        /// One copy of the label and remap table.
        Label = "label",
        /// A block of a stripe that holds parity, or no page that is still in use.
        Stripe = "stripe",
    }
}

named! {
    /// How a failure showed.
    Cause {
        /// The bytes do not match their checksum: bit rot, garbage, a torn or a misdirected write.
        Checksum = "checksum",
        /// Nothing but zeroes.
        Zeroed = "zeroed",
        /// The device gave an error.
        ReadError = "read_error",
        /// A valid image, but not the last one written: a lost write.
        Stale = "stale",
        /// The checksum holds, but the contents make no sense.
        Malformed = "malformed",
        /// The fence keys do not match the parent's.
        Fences = "fences",
    }
}

named! {
    /// What a repair started from.
    Source {
        /// The log record that first formatted the page.
        FormatRecord = "format_record",
        /// An image of the page in the log.
        LogImage = "log_image",
        /// The page's image before its last write; in a store of format 1, its backup page.
        BackupPage = "backup_page",
        /// The page's current image. Only a store of format 1 reports repairs from it.
        HomePage = "home_page",
        /// Another copy of the same thing.
        Mirror = "mirror",
        /// The page in the cache.
        Cache = "cache",
        /// In a store of format 1, the copy that was made just before a write that a crash tore.
        StagedCopy = "staged_copy",
        /// The page in a full backup file.
        FullBackup = "full_backup",
        /// The other blocks of the stripe, with their parity.
        Parity = "parity",
    }
}

impl Cause {
    pub(crate) fn of(fault: Fault) -> Cause {
        match fault {
            Fault::Checksum => Cause::Checksum,
            Fault::Zeroed => Cause::Zeroed,
            Fault::Io(_) => Cause::ReadError,
        }
    }

    /// What the block layer should hold against the block.
    pub(crate) fn fault(self) -> Fault {
        if self == Cause::ReadError { Fault::Io(libc::EIO) } else { Fault::Checksum }
    }
}

/// Tells a bad block, which is ours to mend, from a refusal such as a detached device, which is not.
pub(crate) fn diagnose(fault: Option<Fault>) -> crate::Result<Option<Cause>> {
    match fault {
        Some(fault @ Fault::Io(errno)) if !fault.is_damage() => {
            Err(crate::Error::io("read the device", std::io::Error::from_raw_os_error(errno)))
        }
        fault => Ok(fault.map(Cause::of)),
    }
}

/// An offset of the volume as callers get it: within its device, and whether that is the second.
pub(crate) fn on_device(offset: u64) -> (u64, bool) {
    (offset % SECOND, offset >= SECOND)
}
