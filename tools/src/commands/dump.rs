//! `scan` and `dump`. Both go on past lost keys, name them, and then fail.

use std::fs::{File, Permissions};
use std::io::{BufWriter, Write};
use std::ops::Bound;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use clap::Args;
use flate2::Compression;
use flate2::write::GzEncoder;
use indicatif::ProgressBar;
use mendb::Error;

use super::load::LIMITS;
use super::range::Keys;
use crate::access::{Access, FoundTable, Rows};
use crate::console::{self, interrupt, progress};
use crate::failure::{Exit, Failure, Result};
use crate::rows::{self, Format, WriteOptions, Writer};
use crate::store::{DEFAULT_TABLE, Globals, Use, folder_of, is_backup};
use crate::text::escape::quoted;
use crate::text::units::count;

const MAX_TABLES_NAMED: usize = 20;
const ROWS_PER_TICK: u64 = 1024;
const FILE_BUFFER_BYTES: usize = 64 << 10;

#[derive(Args)]
pub(crate) struct Scan {
    store: PathBuf,
    #[command(flatten)]
    keys: Keys,
    /// Go from the last key to the first
    #[arg(long)]
    reverse: bool,
    /// Stop after this many rows
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    #[arg(long, value_enum, default_value = "jsonl")]
    format: Format,
    #[command(flatten)]
    options: WriteOptions,
}

#[derive(Args)]
pub(crate) struct Dump {
    store: PathBuf,
    /// [default: by the ending of --output, else jsonl]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Write to this file, which appears only once it is whole; a name in .gz compresses it
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Every table, each under its name (jsonl, mdb)
    #[arg(long)]
    all_tables: bool,
    #[command(flatten)]
    options: WriteOptions,
}

/// Rows on their way out.
struct Export<'a> {
    out: &'a mut dyn Write,
    writer: Box<dyn Writer>,
    lost_ranges: u64,
}

impl<'a> Export<'a> {
    fn new(
        out: &'a mut dyn Write,
        store: &mut Access,
        format: Format,
        options: &WriteOptions,
    ) -> Result<Export<'a>> {
        let writer = rows::writer(format, options, LIMITS, store.health()?.live_bytes);
        Ok(Export { out, writer, lost_ranges: 0 })
    }

    /// Writes one table, under `name` if that is to be recorded. One that does not exist yet has no rows.
    fn table(&mut self, name: Option<&str>, types: Option<&str>, rows: Option<Rows<'_>>) -> Result {
        self.writer.begin(self.out, name, types)?;
        if let Some(rows) = rows {
            self.rows(rows)?;
        }
        Ok(self.writer.end(self.out)?)
    }

    fn whole_table(&mut self, store: &mut Access, name: Option<&str>, table: Option<FoundTable>) -> Result {
        let Some(table) = table else { return self.table(name, None, None) };
        let rows = store.rows(&table, (Bound::Unbounded, Bound::Unbounded), false, u64::MAX)?;
        self.table(name, table.types.as_deref(), Some(rows))
    }

    fn rows(&mut self, mut rows: Rows<'_>) -> Result {
        // A counter would garble rows that go to the same terminal.
        let counter = if console::output_is_terminal() {
            ProgressBar::hidden()
        } else {
            progress::counter("writing", "rows")
        };
        let mut written: u64 = 0;
        loop {
            interrupt::check()?;
            match rows.next() {
                Ok(Some((key, value))) => self.writer.row(self.out, key, value)?,
                Ok(None) => break,
                Err(lost @ Error::Lost { .. }) => {
                    self.lost_ranges += 1;
                    console::report(&lost.into());
                    continue;
                }
                Err(error) => return Err(error.into()),
            }
            written += 1;
            if written.is_multiple_of(ROWS_PER_TICK) {
                counter.inc(ROWS_PER_TICK);
            }
        }
        Ok(())
    }

    /// Gives the number of key ranges that are missing.
    fn finish(self) -> Result<u64> {
        self.out.flush()?;
        Ok(self.lost_ranges)
    }
}

fn fail_if_lost(lost_ranges: u64) -> Result {
    if lost_ranges == 0 {
        return Ok(());
    }
    let ranges = count(lost_ranges, "range");
    Err(Failure::new(
        Exit::DataLoss,
        format_args!("the output lacks {ranges} of keys; all other rows are there"),
    ))
}

/// The name under which a single table is written. Only LMDB's format has one, and there `main` goes unnamed.
fn recorded_name(table: &str, format: Format) -> Option<&str> {
    if format == Format::Mdb && table != DEFAULT_TABLE { Some(table) } else { None }
}

/// A dump that is kept as a backup must not pass for the whole store.
fn warn_of_other_tables(store: &mut Access, written: &str) {
    let mut others = match store.table_names() {
        Ok(names) => names,
        Err(error) => return tracing::warn!("other tables are left out, and cannot be listed: {error}"),
    };
    others.retain(|name| name != written);
    if others.is_empty() {
        return;
    }
    let mut names: Vec<_> =
        others.iter().take(MAX_TABLES_NAMED).map(|name| quoted(name.as_bytes())).collect();
    if others.len() > MAX_TABLES_NAMED {
        names.push(format!("and {} more", others.len() - MAX_TABLES_NAMED));
    }
    tracing::warn!(
        "this is only the table {}, without {}; `mendb dump --all-tables` writes them all",
        quoted(written.as_bytes()),
        names.join(", ")
    );
}

impl Scan {
    pub(super) fn run(self, globals: &Globals) -> Result {
        self.options.check(self.format).map_err(Failure::bad_input)?;
        let bounds = self.keys.bounds()?;
        let mut store = globals.access(&self.store, Use::Read)?;
        let name = globals.table_name()?;
        let table = store.table(name)?;
        warn_of_other_tables(&mut store, name);

        let mut out = console::output();
        let mut export = Export::new(&mut out, &mut store, self.format, &self.options)?;
        let limit = self.limit.unwrap_or(u64::MAX);
        let rows = table.map(|table| store.rows(&table, bounds, self.reverse, limit)).transpose()?;
        export.table(recorded_name(name, self.format), None, rows)?;
        fail_if_lost(export.finish()?)
    }
}

impl Dump {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let format = Format::choose(self.format, self.output.as_deref());
        self.options.check(format).map_err(Failure::bad_input)?;
        if self.all_tables && !matches!(format, Format::Jsonl | Format::Mdb) {
            return Err(Failure::bad_input("--all-tables needs a format that names tables: jsonl or mdb"));
        }
        if self.all_tables && globals.table.is_some() {
            return Err(Failure::bad_input("give either --all-tables or --table"));
        }
        let mut store = globals.access(&self.store, Use::Read)?;
        let mut write = |out: &mut dyn Write| self.write(globals, &mut store, format, out);
        let lost_ranges = match &self.output {
            Some(path) => {
                check_replaceable(path, globals)?;
                write_whole_file(path, write)?
            }
            None => write(&mut console::output())?,
        };
        fail_if_lost(lost_ranges)
    }

    /// Gives the number of key ranges that are missing.
    fn write(
        &self,
        globals: &Globals,
        store: &mut Access,
        format: Format,
        out: &mut dyn Write,
    ) -> Result<u64> {
        let mut export = Export::new(out, store, format, &self.options)?;
        if self.all_tables {
            for name in store.table_names()? {
                let table = store.table(&name)?;
                export.whole_table(store, Some(&name), table)?;
            }
        } else {
            let name = globals.table_name()?;
            let table = store.table(name)?;
            warn_of_other_tables(store, name);
            export.whole_table(store, recorded_name(name, format), table)?;
        }
        export.finish()
    }
}

/// A device, a store or a backup that is named by mistake must survive.
fn check_replaceable(path: &Path, globals: &Globals) -> Result {
    let is_store = || {
        !matches!(globals.options().read_only(true).listen(false).open(path), Err(Error::NotAStore { .. }))
    };
    if path.exists() && (!path.is_file() || is_backup(path) || is_store()) {
        let refusal = "this is a store, a backup, or not a regular file, so it is not replaced";
        return Err(Failure::bad_input(refusal).about(path.display()));
    }
    Ok(())
}

/// Has `write` fill a file, which gets the name `path` only once it is whole. A name in `.gz` compresses it.
fn write_whole_file<T>(path: &Path, write: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T> {
    // A signal must not end the process while the temporary file exists.
    interrupt::defer();
    let folder = folder_of(path);
    let file = tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    let written = if rows::is_gzip_name(path) {
        let mut gzip = GzEncoder::new(file.as_file(), Compression::default());
        let written = write(&mut BufWriter::with_capacity(FILE_BUFFER_BYTES, &mut gzip))?;
        gzip.finish()?;
        written
    } else {
        write(&mut BufWriter::with_capacity(FILE_BUFFER_BYTES, file.as_file()))?
    };
    file.as_file().sync_all()?;
    file.persist(path).map_err(|failure| failure.error)?;
    // A folder that may be written and not read cannot be flushed.
    if let Ok(folder) = File::open(folder) {
        folder.sync_all()?;
    }
    Ok(written)
}
