//! Opening the store that a command names, and telling of its repairs.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use clap::{Args, ValueEnum};
use mendb::{Db, Error, Options, Table};

use crate::console;
use crate::failure::{Failure, Result};
use crate::text::escape::shell_word;
use crate::text::units::{count, parse_size};

pub(crate) const DEFAULT_TABLE: &str = "main";

const BACKUP_MAGIC: &[u8; 8] = b"mendbBAK";
const A_BACKUP: &str = "a mendb backup";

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
    /// While this command holds the store, let those that change no rows work beside it
    #[arg(long, global = true)]
    listen: bool,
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
        let name = self.table.as_deref().unwrap_or(DEFAULT_TABLE);
        let max = mendb::MAX_TABLE_NAME_LEN;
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
        let mut options = Options::new()
            .backend(backend)
            .read_only(self.read_only)
            .listen(self.listen)
            .scrub_rate(0)
            .on_progress(console::progress::follow());
        if self.no_archive {
            options = options.no_archive();
        }
        if let Some(dir) = &self.archive {
            options = options.archive(dir);
        }
        if let Some(path) = &self.second {
            options = options.second(path);
        }
        if let Some(bytes) = self.cache {
            options = options.cache_size(bytes);
        }
        options
    }

    /// With these, Ctrl-C ends a long operation at its next step, and the command can tidy up.
    pub(crate) fn cancellable_options(&self) -> Options {
        self.options().cancel_flag(console::interrupt::cancel_flag())
    }

    pub(crate) fn open(&self, path: &Path, purpose: Use) -> Result<Store> {
        self.open_with(path, purpose, self.options())
    }

    pub(crate) fn open_with(&self, path: &Path, purpose: Use, options: Options) -> Result<Store> {
        self.check_use(purpose)?;
        self.try_open(path, purpose, options).map_err(|error| self.explain_open(path, error))
    }

    pub(crate) fn check_use(&self, purpose: Use) -> Result {
        self.table_name()?;
        if self.read_only && matches!(purpose, Use::Write | Use::Create) {
            return Err(Error::ReadOnly.into());
        }
        Ok(())
    }

    /// Whether the store is to remember `--archive` or `--no-archive`.
    pub(crate) fn changes_archive(&self, purpose: Use) -> bool {
        (self.archive.is_some() || self.no_archive) && !self.read_only && purpose != Use::Look
    }

    pub(crate) fn try_open(&self, path: &Path, purpose: Use, options: Options) -> mendb::Result<Store> {
        let read_only = self.read_only || purpose == Use::Look;
        let repairs = Arc::new(AtomicU64::new(0));
        let counter = repairs.clone();
        let options = options.read_only(read_only).create(false).on_repair(move |_| {
            counter.fetch_add(1, Ordering::Relaxed);
        });
        let opened = match options.open(path) {
            Err(Error::Missing { .. } | Error::NotAStore { .. }) if purpose == Use::Create => {
                self.create(path, options)
            }
            opened => opened,
        };
        Ok(Store { db: opened?, path: path.into(), repairs, read_only })
    }

    /// Says that the store is new, since a mistyped path or a lost file would otherwise pass unnoticed.
    fn create(&self, path: &Path, options: Options) -> mendb::Result<Db> {
        let db = options.create(true).open(path)?;
        let partner = self.second.as_ref().map(|second| format!(", paired with {}", second.display()));
        console::say(format_args!(
            "mendb: created a new store at {}{}",
            path.display(),
            partner.unwrap_or_default()
        ));
        Ok(db)
    }

    /// Where `--second` names what may be the survivor of a pair, advice to format would cost its rows.
    pub(crate) fn explain_open(&self, path: &Path, error: Error) -> Failure {
        let holds_no_store = match &error {
            Error::Missing { .. }
            | Error::NotAStore { .. }
            | Error::HoldsData { .. }
            | Error::LabelsDamaged => true,
            Error::PairMismatch { .. } => !path.exists(),
            _ => false,
        };
        let failure = about(path, error);
        match &self.second {
            Some(second) if holds_no_store && second.exists() && !is_backup(path) => {
                let [survivor, new] = [second, path].map(|path| shell_word(&path.to_string_lossy()));
                failure.with_advice(format_args!(
                    "Nothing was created. Check the paths. If this device of a pair has failed, run \
                     `mendb replace {survivor} --with {new}`."
                ))
            }
            _ => failure,
        }
    }
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        Some(folder) if !folder.as_os_str().is_empty() => folder,
        _ => Path::new("."),
    }
}

/// Whether `path` is a regular file that starts as a full backup does.
pub(crate) fn is_backup(path: &Path) -> bool {
    let mut start = [0; BACKUP_MAGIC.len()];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == *BACKUP_MAGIC
}

/// The failure for `error`, with the path where the error does not name it already.
pub(crate) fn about(path: &Path, error: Error) -> Failure {
    match error {
        Error::NotAStore { found: Some(A_BACKUP) } => {
            let backup = shell_word(&path.to_string_lossy());
            Failure::from(error)
                .with_advice(format_args!("`mendb restore {backup} NEW_STORE` makes a store of it."))
                .about(path.display())
        }
        Error::Cancelled
        | Error::Missing { .. }
        | Error::Busy { .. }
        | Error::PairMismatch { .. }
        | Error::HoldsData { on_second: true, .. }
        | Error::BadBackup { .. }
        | Error::BadArchive { .. }
        | Error::ArchiveGap { .. }
        | Error::TimeNotCovered { .. }
        | Error::File { .. } => error.into(),
        _ => Failure::from(error).about(path.display()),
    }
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

    /// Closes the store once the command's work is durable. A failure is then only a warning.
    pub(crate) fn close_after_commit(self) {
        console::warn_after_commit(self.close());
    }

    /// Closes the store, for a command whose work includes what closing writes.
    pub(crate) fn close(&self) -> Result {
        self.db.clone().close().map_err(|error| about(&self.path, error))
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        tell_of_repairs(self.repairs(), self.read_only);
    }
}

pub(crate) fn tell_of_repairs(repairs: u64, read_only: bool) {
    if repairs > 0 {
        let fate = if read_only { ", in memory only; `mendb scrub` mends the device" } else { "" };
        console::say(format_args!("mendb: repaired {}{fate}", count(repairs, "page")));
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
        if !self.hex {
            return Ok(argument.as_bytes().into());
        }
        hex::decode(argument.as_bytes()).map_err(|error| {
            Failure::bad_input(format_args!("--hex needs pairs of hexadecimal digits: {error}"))
        })
    }

    /// Refuses a long key before the store is opened, so that no byte changes.
    pub(crate) fn key(self, argument: &OsStr) -> Result<Vec<u8>> {
        let key = self.bytes(argument)?;
        let max = mendb::MAX_KEY_LEN;
        if key.len() > max { Err(Error::KeyTooLong { len: key.len(), max }.into()) } else { Ok(key) }
    }
}
