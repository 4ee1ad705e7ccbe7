//! `backup`, `restore`, `replace` and `salvage`.

use std::path::PathBuf;

use clap::Args;
use mendb::LostRange;
use serde_json::{Value, json};

use super::format::NewStore;
use crate::console;
use crate::failure::{Exit, Failure, Result};
use crate::store::{Globals, Use, about};
use crate::text::units::{count, size};
use crate::text::{self, json as to_json};

#[derive(Args)]
pub(crate) struct Backup {
    store: PathBuf,
    file: PathBuf,
    /// Replace FILE if it is there, once the new backup is whole
    #[arg(long)]
    force: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(crate) struct Restore {
    file: PathBuf,
    store: PathBuf,
    /// Stop at this point in the log; `status --json` and `inspect --log` show LSNs
    #[arg(long, value_name = "LSN")]
    until: Option<u64>,
    #[command(flatten)]
    new: NewStore,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(crate) struct Replace {
    /// The surviving device of the pair
    store: PathBuf,
    /// The new file or device
    #[arg(long, value_name = "PATH")]
    with: PathBuf,
    /// Return at once; whatever opens the store next goes on filling the new device
    #[arg(long)]
    no_wait: bool,
    /// Destroy what PATH holds
    #[arg(long)]
    force: bool,
}

#[derive(Args)]
pub(crate) struct Salvage {
    store: PathBuf,
    new_store: PathBuf,
    #[command(flatten)]
    new: NewStore,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Prints the JSON, or the lost keys and the summary. Any lost key makes the exit code.
fn conclude(json: Option<Value>, lost: &[LostRange], summary: String) -> Result {
    match json {
        Some(json) => console::print_json(&json)?,
        None => console::print(Vec::from_iter(text::lost_lines(lost).chain([summary])).join("\n"))?,
    }
    if lost.is_empty() {
        return Ok(());
    }
    let ranges = count(lost.len() as u64, "range");
    Err(Failure::new(Exit::DataLoss, format_args!("{ranges} of keys cannot be recovered"))
        .note("All other rows are there."))
}

impl Backup {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let store = globals.open_with(&self.store, Use::Read, globals.options().force(self.force))?;
        let report = store.db.backup(&self.file).map_err(|error| about(&self.file, error))?;
        store.close()?;
        let (lsn, lost) = (report.lsn, to_json::lost(&report.lost));
        let json = json!({ "pages": report.pages, "bytes": report.bytes, "lsn": lsn, "lost": lost });
        let (path, pages) = (self.file.display(), count(report.pages, "page"));
        conclude(
            self.json.then_some(json),
            &report.lost,
            format!("wrote {path}: {pages}, {}, up to LSN {lsn}", size(report.bytes)),
        )
    }
}

impl Restore {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let from = globals.archive.iter().fold(mendb::Restore::new(&self.file), mendb::Restore::archive);
        let from = self.until.into_iter().fold(from, mendb::Restore::until);
        // Here --archive names the source. The new store has none until it is given one.
        let restored = self.new.options(globals).no_archive().restore(&from, &self.store);
        let report = restored.map_err(|error| match error {
            mendb::Error::NewerFormat { .. } | mendb::Error::UnknownFeatures { .. } => {
                about(&self.file, error)
            }
            error => about(&self.store, error),
        })?;
        let json = json!({ "lsn": report.lsn, "lost": to_json::lost(&report.lost) });
        conclude(
            self.json.then_some(json),
            &report.lost,
            format!("restored {} up to LSN {}", self.store.display(), report.lsn),
        )
    }
}

impl Replace {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let db =
            globals.options().force(self.force).replace(&self.store, &self.with).map_err(
                |error| match error {
                    mendb::Error::HoldsData { .. } | mendb::Error::TooSmall { .. } => {
                        about(&self.with, error)
                    }
                    error => about(&self.store, error),
                },
            )?;
        let lost = if self.no_wait { Vec::new() } else { db.scrub()?.lost };
        db.close()?;
        let state = if self.no_wait { "`mendb scrub` fills it" } else { "it is filled and verified" };
        conclude(None, &lost, format!("{} has joined {}; {state}", self.with.display(), self.store.display()))
    }
}

impl Salvage {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let report =
            self.new.options(globals).read_only(false).salvage(&self.store, &self.new_store).map_err(
                |error| match error {
                    mendb::Error::HoldsData { .. } | mendb::Error::Full => about(&self.new_store, error),
                    error => about(&self.store, error),
                },
            )?;
        let (rows, missing, cut) = (report.rows, to_json::lost(&report.missing), report.log_cut_at);
        let json = json!({ "rows": rows, "tables": report.tables, "missing": missing, "log_cut_at": cut });
        let (rows, tables) = (count(rows, "row"), count(report.tables.len() as u64, "table"));
        let summary = format!("salvaged {rows} of {tables} into {}", self.new_store.display());
        let concluded = conclude(self.json.then_some(json), &report.missing, summary);
        let damage = |lsn| {
            Failure::new(Exit::DataLoss, mendb::Error::LogDamaged { lsn })
                .note("Commits after that are missing.")
        };
        cut.map(damage).map_or(concluded, Err)
    }
}
