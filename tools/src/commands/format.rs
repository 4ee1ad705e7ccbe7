//! `format`, `grow` and `compact`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use mendb::{CompactReport, Db, Options};
use serde_json::json;

use crate::console;
use crate::failure::Result;
use crate::store::{Globals, Use, about};
use crate::text::units::{count, parse_size, size};

#[derive(Clone, Copy, ValueEnum)]
enum Redundancy {
    /// Two parity blocks for up to 16 blocks of pages
    Parity,
    /// A second copy of every block, at up to 1.8 times the space
    Mirror,
}

#[derive(Clone, Copy, ValueEnum)]
enum Compression {
    Lz4,
    None,
}

/// The options of every command that makes a store.
#[derive(Args)]
pub(super) struct NewStore {
    /// A fixed size, 64MiB at least [default: a file grows, and a device is used whole]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// The target size of each copy of the log [default: it scales with the store]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    log_size: Option<u64>,
    /// What guards the pages [default: parity; restore keeps the backup's; a pair is always a mirror]
    #[arg(long, value_enum)]
    redundancy: Option<Redundancy>,
    /// How pages are stored [default: lz4; restore keeps the backup's]
    #[arg(long, value_enum)]
    compression: Option<Compression>,
    /// Destroy the store, file system or other data that is there
    #[arg(long)]
    force: bool,
}

impl NewStore {
    pub(super) fn apply(&self, options: Options) -> Options {
        let mut options = options.force(self.force);
        if let Some(bytes) = self.size {
            options = options.size(bytes);
        }
        if let Some(bytes) = self.log_size {
            options = options.log_size(bytes);
        }
        if let Some(redundancy) = self.redundancy {
            options = options.redundancy(match redundancy {
                Redundancy::Parity => mendb::Redundancy::Parity,
                Redundancy::Mirror => mendb::Redundancy::Mirror,
            });
        }
        if let Some(compression) = self.compression {
            options = options.compression(match compression {
                Compression::Lz4 => mendb::Compression::Lz4,
                Compression::None => mendb::Compression::None,
            });
        }
        options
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
    format!(
        "{}, pages of {}, {}, {room}",
        size(health.size),
        size(health.page_size as u64),
        health.redundancy
    )
}

impl Format {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let options =
            self.new.apply(globals.options()).page_size(usize::try_from(self.page_size).unwrap_or(0));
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
        store.close_after_commit();
        console::print(format_args!("grew {}: {description}", self.store.display()))
    }
}

impl Compact {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let mut store = globals.access_with(&self.store, Use::Write, globals.cancellable_options())?;
        let CompactReport { moves, size_before, size_after, .. } = store.compact()?;
        store.close_after_commit();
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
