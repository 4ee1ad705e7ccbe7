//! `format` and `grow`.

use std::path::PathBuf;

use clap::Args;
use mendb::{Db, Options};

use crate::console;
use crate::failure::Result;
use crate::store::{Globals, Use, about};
use crate::text::units::{parse_size, size};

#[derive(Args)]
pub(crate) struct Format {
    store: PathBuf,
    /// A fixed size, 64MiB at least [default: a file grows, and a device is used whole]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// A power of two from 4KiB to 64KiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "4KiB")]
    page_size: u64,
    /// The target size of each copy of the log [default: it scales with the store]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    log_size: Option<u64>,
    /// Destroy the store, file system or other data that is there
    #[arg(long)]
    force: bool,
}

#[derive(Args)]
pub(crate) struct Grow {
    store: PathBuf,
    /// The new size, at least 34MiB more than the old
    #[arg(long, value_parser = parse_size)]
    size: u64,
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
        let options =
            globals.options().force(self.force).page_size(usize::try_from(self.page_size).unwrap_or(0));
        let options = self
            .log_size
            .into_iter()
            .fold(self.size.into_iter().fold(options, Options::size), Options::log_size);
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
