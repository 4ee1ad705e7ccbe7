//! `load`.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use clap::Args;
use mendb::Table;

use crate::console::interrupt::{self, Interruptible};
use crate::console::{self, progress};
use crate::failure::{Exit, Failure, Result};
use crate::rows::{Format, Item, Limits, ReadError, ReadOptions, Reader, Row};
use crate::store::{DEFAULT_TABLE, Globals, Store, Use};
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
    #[command(flatten)]
    options: ReadOptions,
}

/// The input, and the row last read.
struct Input {
    reader: Reader,
    name: String,
    row: Row,
}

impl Input {
    fn next(&mut self) -> Result<Option<Item>> {
        self.reader.next(&mut self.row).or_else(|error| {
            interrupt::check()?;
            let exit = if matches!(error, ReadError::Io(_)) { Exit::Other } else { Exit::BadInput };
            Err(Failure::new(exit, error).about(&self.name))
        })
    }
}

impl Load {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let path = self.file.as_deref().filter(|path| *path != Path::new("-"));
        let format = Format::choose(self.format, path);
        self.options.check(format).map_err(Failure::bad_input)?;
        let name = path.map_or("standard input".into(), |path| path.display().to_string());
        let file = path.map_or_else(|| io::stdin().as_fd().try_clone_to_owned().map(File::from), File::open);
        let file = file.map_err(|error| Failure::bad_input(error).about(&name))?;
        let is_file = file.metadata()?.is_file();
        if file.metadata()?.is_dir() {
            return Err(Failure::bad_input("this is a directory").about(name));
        }
        interrupt::defer();
        let reader = Reader::new(Box::new(Interruptible(file)), format, &self.options, LIMITS);
        let (mut input, mut committed) = (Input { reader, name, row: Row::default() }, 0);
        let mut load = || {
            // A file of the wrong kind is refused before the store is touched. A pipe may keep us waiting.
            let first = is_file.then(|| input.next()).transpose()?;
            let store = globals.open(&self.store, Use::Create)?;
            let first = first.map_or_else(|| input.next(), Ok)?;
            self.copy(globals, &store, &mut input, first, &mut committed).map(|()| store)
        };
        let store =
            load().map_err(|failure| failure.note(format_args!("{} committed.", count(committed, "row"))))?;
        store.close()?;
        console::say(format_args!("mendb: loaded {}", count(committed, "row")));
        Ok(())
    }

    fn copy(
        &self,
        globals: &Globals,
        store: &Store,
        input: &mut Input,
        mut item: Option<Item>,
        committed: &mut u64,
    ) -> Result {
        let counter = progress::counter("loading", "rows");
        let (mut table, mut databases): (Option<Table>, _) = (None, 0);
        // Rows wait here and not in a transaction, which a slow pipe would keep open.
        let (mut batch, mut bytes) = (Vec::new(), 0);
        loop {
            match item {
                Some(Item::Row) => {
                    let to = table.take().map_or_else(
                        || store.db.table(globals.table.as_deref().unwrap_or(DEFAULT_TABLE)),
                        Ok,
                    )?;
                    bytes += input.row.key.len() + input.row.value.len();
                    batch.push((
                        to.clone(),
                        std::mem::take(&mut input.row.key),
                        std::mem::take(&mut input.row.value),
                    ));
                    table = Some(to);
                }
                Some(Item::Table(_)) if databases > 0 && globals.table.is_some() => {
                    return Err(Failure::bad_input("the dump holds several databases")
                        .note("Leave out --table, and each gets a table of its name."));
                }
                Some(Item::Table(ref name)) => {
                    databases += 1;
                    table = Some(
                        store
                            .db
                            .table(globals.table.as_deref().or(name.as_deref()).unwrap_or(DEFAULT_TABLE))?,
                    );
                }
                None => {}
            }
            let full = batch.len() as u64 >= self.batch.unwrap_or(DEFAULT_BATCH)
                || (self.batch.is_none() && bytes >= DEFAULT_BATCH_BYTES);
            if full || (item.is_none() && !batch.is_empty()) {
                store
                    .db
                    .write(|tx| batch.iter().try_for_each(|(table, key, value)| tx.put(table, key, value)))?;
                *committed += batch.len() as u64;
                counter.set_position(*committed);
                bytes = 0;
                batch.clear();
                if self.ack {
                    writeln!(io::stdout(), "{committed}")?;
                }
                interrupt::check()?;
            }
            if item.is_none() {
                return Ok(());
            }
            item = input.next()?;
        }
    }
}
