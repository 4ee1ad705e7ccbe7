//! `scan` and `dump`. Both go on past lost keys, name them, and then fail.

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use mendb::{Cursor, Error};

use super::load::LIMITS;
use super::range::Keys;
use crate::console::{self, interrupt, progress};
use crate::failure::{Exit, Failure, Result};
use crate::rows::{self, Format, WriteOptions, Writer};
use crate::store::{DEFAULT_TABLE, Globals, Store, Use};
use crate::text::units::count;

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
    /// Write to this file, which appears only once it is whole
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Every table, each under its name (mdb)
    #[arg(long)]
    all_tables: bool,
    #[command(flatten)]
    options: WriteOptions,
}

/// Rows on their way out.
struct Export<'a> {
    out: &'a mut dyn Write,
    writer: Box<dyn Writer>,
    left: u64,
    losses: u64,
}

impl<'a> Export<'a> {
    fn new(
        out: &'a mut dyn Write,
        store: &Store,
        format: Format,
        options: &WriteOptions,
        limit: Option<u64>,
    ) -> Export<'a> {
        Export {
            out,
            writer: rows::writer(format, options, LIMITS, store.db.health().live_bytes),
            left: limit.unwrap_or(u64::MAX),
            losses: 0,
        }
    }

    fn table(&mut self, name: Option<&str>, mut cursor: Option<Cursor<'_>>) -> Result {
        // On one terminal, the rows are their own sign of life.
        let counter = (!console::output_is_terminal()).then(|| progress::counter("writing", "rows"));
        self.writer.begin(self.out, name)?;
        while let Some(cursor) = cursor.as_mut().filter(|_| self.left > 0) {
            match cursor.next() {
                Ok(Some((key, value))) => self.writer.row(self.out, key, value)?,
                Ok(None) => break,
                Err(lost @ Error::Lost { .. }) => {
                    self.losses += 1;
                    Failure::from(lost).report();
                    continue;
                }
                Err(error) => return Err(error.into()),
            }
            self.left -= 1;
            if self.left.is_multiple_of(1024) {
                counter.iter().for_each(|counter| counter.inc(1024));
                interrupt::check()?;
            }
        }
        Ok(self.writer.end(self.out)?)
    }

    /// Gives the number of key ranges that are missing.
    fn finish(self) -> Result<u64> {
        Ok(self.out.flush().map(|()| self.losses)?)
    }
}

fn verdict(losses: u64) -> Result {
    match losses {
        0 => Ok(()),
        _ => Err(Failure::new(
            Exit::DataLoss,
            format_args!("the output lacks {} of keys; all other rows are there", count(losses, "range")),
        )),
    }
}

fn mdb_name(table: &str) -> Option<&str> {
    (table != DEFAULT_TABLE).then_some(table)
}

impl Scan {
    pub(super) fn run(self, globals: &Globals) -> Result {
        self.options.check(self.format).map_err(Failure::bad_input)?;
        let bounds = self.keys.bounds()?;
        let store = globals.open(&self.store, Use::Read)?;
        let (table, snapshot, mut out) = (store.table(globals)?, store.db.snapshot(), console::output());
        let range = table.map(|table| snapshot.range(&table, bounds));
        let mut export = Export::new(&mut out, &store, self.format, &self.options, self.limit);
        export.table(
            mdb_name(globals.table_name()?),
            range.map(|range| if self.reverse { range.cursor_rev() } else { range.cursor() }),
        )?;
        verdict(export.finish()?)
    }
}

impl Dump {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let format = Format::choose(self.format, self.output.as_deref());
        self.options.check(format).map_err(Failure::bad_input)?;
        if self.all_tables && (format != Format::Mdb || globals.table.is_some()) {
            return Err(Failure::bad_input(
                "--all-tables needs --format mdb, the one format that names tables, and no --table",
            ));
        }
        let store = globals.open(&self.store, Use::Read)?;
        let Some(path) = &self.output else {
            return verdict(self.write(globals, &store, format, &mut console::output())?);
        };

        // A device or a store that is named by mistake must survive.
        let is_store = |path: &Path| {
            !matches!(globals.options().read_only(true).open(path), Err(Error::NotAStore { .. }))
        };
        if path.metadata().is_ok_and(|found| !found.is_file() || is_store(path)) {
            return Err(Failure::bad_input("this is a store, or not a regular file, so it is not replaced")
                .about(path.display()));
        }
        interrupt::defer();
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let permissions = std::os::unix::fs::PermissionsExt::from_mode(0o666);
        let file = tempfile::Builder::new().permissions(permissions).tempfile_in(folder)?;
        let losses =
            self.write(globals, &store, format, &mut BufWriter::with_capacity(64 << 10, file.as_file()))?;
        file.as_file().sync_all()?;
        file.persist(path).map_err(|failure| failure.error)?;
        verdict(losses)
    }

    fn write(&self, globals: &Globals, store: &Store, format: Format, out: &mut dyn Write) -> Result<u64> {
        let (snapshot, mut export) =
            (store.db.snapshot(), Export::new(out, store, format, &self.options, None));
        let rows = |table: Option<mendb::Table>| table.map(|table| snapshot.range(&table, ..).cursor());
        if self.all_tables {
            for name in store.db.table_names()? {
                export.table(Some(&name), rows(store.db.find_table(&name)?))?;
            }
        } else {
            export.table(mdb_name(globals.table_name()?), rows(store.table(globals)?))?;
        }
        export.finish()
    }
}
