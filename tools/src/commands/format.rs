//! `format`, `grow` and `compact`.

use std::path::PathBuf;

use clap::Args;
use mendb::{CompactReport, Db, Options};
use serde_json::json;

use crate::console;
use crate::failure::Result;
use crate::store::{Globals, Use, about};
use crate::text::units::{count, parse_size, size};

/// The options of every command that makes a store.
#[derive(Args)]
pub(super) struct NewStore {
    /// A fixed size, 64MiB at least [default: a file grows, and a device is used whole]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// The target size of each copy of the log [default: it scales with the store]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    log_size: Option<u64>,
    /// Destroy the store, file system or other data that is there
    #[arg(long)]
    force: bool,
}

impl NewStore {
    pub(super) fn options(&self, globals: &Globals) -> Options {
        let options = self.size.into_iter().fold(globals.options().force(self.force), Options::size);
        self.log_size.into_iter().fold(options, Options::log_size)
    }
}

#[derive(Args)]
pub(crate) struct Format {
    store: PathBuf,
    /// A power of two from 4KiB to 64KiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "4KiB")]
    page_size: u64,
    #[command(flatten)]
    new: NewStore,
}

#[derive(Args)]
pub(crate) struct Grow {
    store: PathBuf,
    /// The new size, at least 34MiB more than the old
    #[arg(long, value_parser = parse_size)]
    size: u64,
}

#[derive(Args)]
pub(crate) struct Compact {
    store: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn describe(db: &Db) -> String {
    let health = db.health();
    let room = if health.grows {
        "it grows as needed".into()
    } else {
        format!("room for {} of pages", size(health.free_bytes))
    };
    format!("{}, pages of {}, {room}", size(health.size), size(health.page_size as u64))
}

impl Format {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let options = self.new.options(globals).page_size(usize::try_from(self.page_size).unwrap_or(0));
        let db = options.format(&self.store).map_err(|error| about(&self.store, error))?;
        let description = describe(&db);
        db.close()?;
        console::print(format_args!("formatted {}: {description}", self.store.display()))
    }
}

impl Grow {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let store = globals.open(&self.store, Use::Write)?;
        store.db.grow(self.size)?;
        let description = describe(&store.db);
        store.close()?;
        console::print(format_args!("grew {}: {description}", self.store.display()))
    }
}

impl Compact {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let store = globals.open(&self.store, Use::Write)?;
        let CompactReport { moves, size_before, size_after, .. } = store.db.compact()?;
        store.close()?;
        if self.json {
            return console::print_json(
                &json!({ "moves": moves, "size_before": size_before, "size_after": size_after }),
            );
        }
        let (path, moves) = (self.store.display(), count(moves, "move"));
        console::print(format_args!(
            "compacted {path}: {moves}, from {} to {}",
            size(size_before),
            size(size_after)
        ))
    }
}
