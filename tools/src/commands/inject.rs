//! `inject`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgGroup, Args};
use mendb::fault::Fault;

use super::keys::no_such_key;
use crate::console;
use crate::failure::{Exit, Failure, Result};
use crate::store::{Globals, Spelling, Use};
use crate::text::units::count;

#[derive(Args)]
#[command(group = ArgGroup::new("what").required(true).args(["key", "page", "random"]))]
pub(crate) struct Inject {
    store: PathBuf,
    /// bit-flip, zeroed, garbage, torn, lost-write or misdirected
    #[arg(long, value_name = "KIND", value_parser = parse_fault)]
    fault: Fault,
    /// The leaf that holds this key
    #[arg(long, allow_negative_numbers = true)]
    key: Option<OsString>,
    /// This page
    #[arg(long, value_name = "N")]
    page: Option<u64>,
    /// This many pages, picked at random
    #[arg(long, value_name = "N")]
    random: Option<usize>,
    /// Makes the choice of pages and bytes repeatable
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Do not ask first
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    spelling: Spelling,
}

fn parse_fault(name: &str) -> Result<Fault, &'static str> {
    Ok(match name.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
        "bitflip" | "flip" | "bitrot" => Fault::BitFlip,
        "zeroed" | "zero" | "zeroes" | "zeros" => Fault::Zeroed,
        "garbage" => Fault::Garbage,
        "torn" | "tornwrite" => Fault::Torn,
        "lostwrite" | "lost" | "stale" => Fault::LostWrite,
        "misdirected" | "misdirectedwrite" | "misdirect" => Fault::Misdirected,
        _ => return Err("expected bit-flip, zeroed, garbage, torn, lost-write or misdirected"),
    })
}

impl Inject {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let key = self.key.as_deref().map(|key| self.spelling.key(key)).transpose()?;
        let what = count(self.random.unwrap_or(1) as u64, "page");
        console::confirm(self.yes, format_args!("Spoil {what} of {} on the device?", self.store.display()))?;
        let store = globals.open(&self.store, Use::Write)?;
        let mut random = self.seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed);
        let pages = match (key, self.page) {
            (Some(key), _) => {
                let info =
                    store.table(globals)?.map(|table| store.db.inspect_key(&table, &key)).transpose()?;
                vec![info.filter(|info| info.found).ok_or_else(|| no_such_key(&key, globals))?.leaf.page]
            }
            (_, Some(page)) => vec![page],
            _ => {
                let mut pages = store.db.inspect_pages()?;
                random.shuffle(&mut pages);
                pages.truncate(self.random.unwrap_or(0));
                pages
            }
        };
        // Work left from a crash would otherwise read, and so mend, some of the pages at the close.
        store.db.clone().close()?;
        for page in pages {
            let made = store.db.inject(page, self.fault, random.u64(..))?;
            let made = made.ok_or_else(|| {
                Failure::new(Exit::Other, format_args!("page {page} kept changing; try again"))
            })?;
            console::print(format_args!("{}: page {} at byte {}", self.fault, made.page, made.offset))?;
        }
        store.close()
    }
}
