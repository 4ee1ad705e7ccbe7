//! Opening the store that a command names, and telling of its repairs.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use clap::{Args, ValueEnum};
use mendb::{Db, Error, Options, Table};

use crate::console;
use crate::failure::{Failure, Result};
use crate::text::units::{count, parse_size};

pub(crate) const DEFAULT_TABLE: &str = "main";

#[derive(Clone, Copy, ValueEnum)]
enum Backend {
    Uring,
    Sync,
}

/// The options of every command.
#[derive(Args)]
#[command(next_help_heading = "The store")]
pub(crate) struct Globals {
    /// The table [default: main]
    #[arg(long, global = true, value_name = "NAME")]
    pub table: Option<String>,
    /// Memory for pages [default: 256MiB]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_size)]
    pub cache: Option<u64>,
    /// How to drive the device; uring falls back to sync, with a warning
    #[arg(long, global = true, value_enum, default_value = "uring")]
    backend: Backend,
    /// The other device of a pair; the store remembers it
    #[arg(long, global = true, value_name = "PATH")]
    second: Option<PathBuf>,
    /// The folder of the log archive; the store remembers it
    #[arg(long, global = true, value_name = "DIR")]
    pub archive: Option<PathBuf>,
    /// Have the store forget its log archive
    #[arg(long, global = true, conflicts_with = "archive")]
    no_archive: bool,
    /// Write nothing, not even repairs
    #[arg(long, global = true)]
    read_only: bool,
}

/// What a command does to its store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Use {
    /// Never writes.
    Look,
    /// Writes its repairs back, unless `--read-only`.
    Read,
    Write,
    /// Writes, and creates a missing file.
    Create,
}

/// An open store. Dropping it closes it.
pub(crate) struct Store {
    pub db: Db,
    pub path: PathBuf,
    repairs: Arc<AtomicU64>,
    read_only: bool,
}

impl Globals {
    pub(crate) fn table_name(&self) -> Result<&str> {
        let (name, max) = (self.table.as_deref().unwrap_or(DEFAULT_TABLE), mendb::MAX_TABLE_NAME_LEN);
        if (1..=max).contains(&name.len()) {
            Ok(name)
        } else {
            Err(Error::InvalidTableName { len: name.len(), max }.into())
        }
    }

    /// A command is over too soon for the background scrub to be of use.
    pub(crate) fn options(&self) -> Options {
        let backend = match self.backend {
            Backend::Uring => mendb::Backend::Uring,
            Backend::Sync => mendb::Backend::Sync,
        };
        let options = Options::new().backend(backend).read_only(self.read_only).scrub_rate(0);
        let options = if self.no_archive { options.no_archive() } else { options };
        let options =
            self.second.iter().fold(self.archive.iter().fold(options, Options::archive), Options::second);
        self.cache.into_iter().fold(options, Options::cache_size).on_progress(console::progress::follow())
    }

    pub(crate) fn open(&self, path: &Path, purpose: Use) -> Result<Store> {
        self.open_with(path, purpose, self.options())
    }

    pub(crate) fn open_with(&self, path: &Path, purpose: Use, options: Options) -> Result<Store> {
        self.table_name()?;
        if self.read_only && matches!(purpose, Use::Write | Use::Create) {
            return Err(Error::ReadOnly.into());
        }
        let (repairs, read_only) = (Arc::new(AtomicU64::new(0)), self.read_only || purpose == Use::Look);
        let counter = repairs.clone();
        let options = options.read_only(read_only).create(purpose == Use::Create).on_repair(move |_| {
            counter.fetch_add(1, Ordering::Relaxed);
        });
        Ok(Store {
            db: options.open(path).map_err(|error| about(path, error))?,
            path: path.into(),
            repairs,
            read_only,
        })
    }
}

/// The failure for `error`, with the path where the error does not name it already.
pub(crate) fn about(path: &Path, error: Error) -> Failure {
    let named = matches!(
        error,
        Error::Missing { .. }
            | Error::Busy { .. }
            | Error::PairMismatch { .. }
            | Error::HoldsData { on_second: true, .. }
            | Error::BadBackup { .. }
            | Error::BadArchive { .. }
            | Error::ArchiveGap { .. }
            | Error::File { .. }
    );
    if named { error.into() } else { Failure::from(error).about(path.display()) }
}

impl Store {
    /// The chosen table. A store without the default table just has no rows yet, which gives `None`.
    pub(crate) fn table(&self, globals: &Globals) -> Result<Option<Table>> {
        let name = globals.table_name()?;
        match self.db.find_table(name)? {
            None if name != DEFAULT_TABLE => Err(Error::NoSuchTable { table: name.into() }.into()),
            table => Ok(table),
        }
    }

    pub(crate) fn repairs(&self) -> u64 {
        self.repairs.load(Ordering::Relaxed)
    }

    /// Closes the store after a write, and tells of any error in that.
    pub(crate) fn close(self) -> Result {
        self.db.clone().close().map_err(|error| about(&self.path, error))
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let repairs = self.repairs();
        if repairs > 0 {
            let fate = if self.read_only { ", in memory only; `mendb scrub` mends the device" } else { "" };
            console::say(format_args!("mendb: repaired {}{fate}", count(repairs, "page")));
        }
    }
}

/// How keys and values are spelled on the command line.
#[derive(Args, Clone, Copy)]
pub(crate) struct Spelling {
    /// Keys and values on the command line are in hexadecimal
    #[arg(long)]
    hex: bool,
}

impl Spelling {
    pub(crate) fn bytes(self, argument: &OsStr) -> Result<Vec<u8>> {
        match self.hex {
            true => hex::decode(argument.as_bytes()).map_err(|error| {
                Failure::bad_input(format_args!("--hex needs pairs of hexadecimal digits: {error}"))
            }),
            false => Ok(argument.as_bytes().into()),
        }
    }

    /// Refuses a long key before the store is opened, so that no byte changes.
    pub(crate) fn key(self, argument: &OsStr) -> Result<Vec<u8>> {
        let (key, max) = (self.bytes(argument)?, mendb::MAX_KEY_LEN);
        if key.len() > max { Err(Error::KeyTooLong { len: key.len(), max }.into()) } else { Ok(key) }
    }
}
