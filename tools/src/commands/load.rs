//! `load`: rows from a file or a pipe, committed in batches, or sorted and committed at once.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use clap::Args;
use mendb::{Db, Table};

use super::bulk::Bulk;
use super::duplicates::Duplicates;
use crate::console::interrupt::{self, Interruptible};
use crate::console::{self, progress};
use crate::failure::{Exit, Failure, Result};
use crate::rows::{Format, Item, Limits, ReadError, ReadOptions, Reader, Row};
use crate::store::{DEFAULT_TABLE, Globals, Use, folder_of};
use crate::text::units::count;

pub(super) const LIMITS: Limits = Limits { key: mendb::MAX_KEY_LEN, value: mendb::MAX_VALUE_LEN };

const DEFAULT_BATCH: u64 = 1000;
/// Without `--batch`, large rows commit sooner, so that they fit in the smallest log.
const DEFAULT_BATCH_BYTES: usize = 1 << 20;

#[derive(Args)]
pub(crate) struct Load {
    store: PathBuf,
    /// [default: standard input]
    file: Option<PathBuf>,
    /// [default: by the file's ending, else jsonl]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Rows in each commit [default: 1000, or fewer if they pass 1 MiB]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    batch: Option<u64>,
    /// After each commit, print the number of rows now durable
    #[arg(long)]
    ack: bool,
    /// Fill an empty table in one commit, from rows in any order; much quicker for a large input
    #[arg(long, conflicts_with = "batch")]
    bulk: bool,
    #[command(flatten)]
    options: ReadOptions,
}

/// The input, and the row last read.
struct Input {
    reader: Reader,
    name: String,
    /// As opposed to a pipe or a terminal, which may keep us waiting.
    is_file: bool,
    row: Row,
    /// What [`Input::read_ahead`] met.
    peeked: Option<Item>,
}

impl Input {
    /// Opens the file, or else standard input.
    fn open(path: Option<&Path>, format: Format, options: &ReadOptions) -> Result<Input> {
        let (name, file) = match path {
            Some(path) => (path.display().to_string(), File::open(path)),
            None => ("standard input".to_owned(), io::stdin().as_fd().try_clone_to_owned().map(File::from)),
        };
        let file = file.map_err(|error| Failure::bad_input(error).about(&name))?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            return Err(Failure::bad_input("this is a directory").about(name));
        }
        let reader = Reader::new(Box::new(Interruptible(file)), format, options, LIMITS);
        Ok(Input { reader, name, is_file: metadata.is_file(), row: Row::default(), peeked: None })
    }

    fn read_ahead(&mut self) -> Result {
        self.peeked = self.next()?;
        Ok(())
    }

    fn next(&mut self) -> Result<Option<Item>> {
        if let Some(item) = self.peeked.take() {
            return Ok(Some(item));
        }
        self.reader.next(&mut self.row).or_else(|error| {
            interrupt::check()?;
            let exit = if matches!(error, ReadError::Io(_)) { Exit::Other } else { Exit::BadInput };
            Err(Failure::new(exit, error).about(&self.name))
        })
    }
}

struct PendingRow {
    table: Table,
    row: Row,
}

/// Gathers rows, and commits them in batches.
struct Batcher {
    /// `None` for the default, which also ends a batch by its size.
    rows_per_batch: Option<u64>,
    acknowledge: bool,
    /// Rows wait here and not in a transaction, which a slow pipe would keep open.
    pending: Vec<PendingRow>,
    pending_bytes: usize,
    committed: u64,
}

impl Batcher {
    fn push(&mut self, table: Table, row: Row) {
        self.pending_bytes += row.key.len() + row.value.len();
        self.pending.push(PendingRow { table, row });
    }

    fn is_full(&self) -> bool {
        let rows = self.pending.len() as u64;
        match self.rows_per_batch {
            Some(limit) => rows >= limit,
            None => rows >= DEFAULT_BATCH || self.pending_bytes >= DEFAULT_BATCH_BYTES,
        }
    }

    fn commit(&mut self, db: &Db) -> Result {
        if self.pending.is_empty() {
            return Ok(());
        }
        db.write(|tx| {
            self.pending.chunk_by(|a, b| a.table.name() == b.table.name()).try_for_each(|rows| {
                tx.put_many(&rows[0].table, rows.iter().map(|PendingRow { row, .. }| (&row.key, &row.value)))
            })
        })?;
        self.note_commit(self.pending.len() as u64);
        self.pending.clear();
        self.pending_bytes = 0;
        Ok(())
    }

    fn note_commit(&mut self, rows: u64) {
        self.committed += rows;
        // The load goes on without its listener: stopping here could pass for the end of the input.
        if self.acknowledge
            && let Err(error) = writeln!(io::stdout(), "{}", self.committed)
        {
            self.acknowledge = false;
            if error.kind() != io::ErrorKind::BrokenPipe {
                tracing::warn!("the load goes on without --ack, which cannot be written: {error}");
            }
        }
    }
}

impl Load {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let path = self.file.as_deref().filter(|path| *path != Path::new("-"));
        let format = Format::choose(self.format, path);
        self.options.check(format).map_err(Failure::bad_input)?;
        let mut input = Input::open(path, format, &self.options)?;
        interrupt::defer();
        let mut batcher = Batcher {
            rows_per_batch: self.batch,
            acknowledge: self.ack,
            pending: Vec::new(),
            pending_bytes: 0,
            committed: 0,
        };
        let loaded = self.load(globals, &mut input, &mut batcher);
        let rows = count(batcher.committed, "row");
        let duplicates = loaded.map_err(|failure| failure.note(format_args!("{rows} committed.")))?;
        console::say(format_args!("mendb: loaded {rows}"));
        match duplicates.count() {
            Ok(0) => {}
            Ok(keys) => {
                tracing::warn!("{} came twice or more; the last value of each was kept", count(keys, "key"))
            }
            Err(error) => tracing::warn!("the keys that came twice could not be counted: {error}"),
        }
        Ok(())
    }

    fn load(&self, globals: &Globals, input: &mut Input, batcher: &mut Batcher) -> Result<Duplicates> {
        // A file of the wrong kind is refused before the store is touched.
        if input.is_file {
            input.read_ahead()?;
        }
        let store = globals.open(&self.store, Use::Create)?;
        // The system's temporary folder may be in memory, and a device's folder is /dev.
        let scratch = if self.store.is_file() { folder_of(&self.store).into() } else { std::env::temp_dir() };
        let mut duplicates = Duplicates::new(scratch.clone());
        let mut bulk = self.bulk.then(|| Bulk::new(scratch));
        let counter = progress::counter(if self.bulk { "sorting" } else { "loading" }, "rows");
        let mut current: Option<Table> = None;
        while let Some(item) = input.next()? {
            interrupt::check()?;
            if let Item::Table { name, types } = item {
                if current.is_some() && self.bulk {
                    return Err(Failure::bad_input("the dump holds several tables, and --bulk fills one")
                        .note("Leave out --bulk, or dump each table by itself."));
                }
                if current.is_some() && globals.table.is_some() {
                    return Err(Failure::bad_input("the dump holds several tables")
                        .note("Leave out --table, and each is loaded under its own name."));
                }
                let name = globals.table.as_deref().or(name.as_deref()).unwrap_or(DEFAULT_TABLE);
                current = Some(store.db.table_with_types(name, types.as_deref())?);
                continue;
            }
            // The table is made only now, so that an input without rows makes none.
            let table = match &current {
                Some(table) => table,
                None => current.insert(store.db.table(globals.table_name()?)?),
            };
            duplicates.add(table.name(), &input.row.key);
            if let Some(bulk) = &mut bulk {
                bulk.add(&store.db, table, &input.row)?;
                counter.inc(1);
                continue;
            }
            batcher.push(table.clone(), std::mem::take(&mut input.row));
            if batcher.is_full() {
                batcher.commit(&store.db)?;
                counter.set_position(batcher.committed);
            }
        }
        drop(counter);
        if let Some((bulk, table)) = bulk.zip(current) {
            batcher.note_commit(bulk.commit(&store.db, &table)?);
        }
        batcher.commit(&store.db)?;
        store.close_after_commit();
        Ok(duplicates)
    }
}
