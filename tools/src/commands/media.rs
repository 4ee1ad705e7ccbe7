//! `backup`, `restore`, `replace` and `salvage`.

use std::path::PathBuf;
use std::time::SystemTime;

use clap::Args;
use mendb::{Error, LostRange};
use serde_json::{Value, json};

use super::format::NewStore;
use crate::console;
use crate::failure::{Exit, Failure, Result};
use crate::store::{Globals, Use, about};
use crate::text::timestamp::{parse_timestamp, timestamp};
use crate::text::units::{count, size};
use crate::text::{self, json as to_json};

const NO_NEW_STORE: &str =
    "No store was made. If the target was there before, run the command again with --force.";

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
    /// Stop at this point in the log; `archive`, `status --json` and `inspect --log` show LSNs
    #[arg(long, value_name = "LSN")]
    until: Option<u64>,
    /// Keep the commits up to this time, such as 2026-12-19T10:00:00Z; `archive` shows what there is
    #[arg(long, value_name = "TIME", value_parser = parse_timestamp, conflicts_with = "until")]
    until_time: Option<SystemTime>,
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

/// Prints the report as JSON, or as the lost keys and the summary. It fails if any key was lost.
fn conclude(json: Option<Value>, summary: &str, lost: &[LostRange]) -> Result {
    let printed = match json {
        Some(json) => console::print_json(&json),
        None => text::lost_lines(lost).try_for_each(console::print).and_then(|()| console::print(summary)),
    };
    console::warn_after_commit(printed);
    if lost.is_empty() {
        return Ok(());
    }
    let ranges = count(lost.len() as u64, "range");
    Err(Failure::new(Exit::DataLoss, format_args!("{ranges} of keys cannot be recovered"))
        .note("All other rows are there."))
}

impl Backup {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let mut store =
            globals.access_with(&self.store, Use::Read, globals.cancellable_options().force(self.force))?;
        let report = store
            .backup(&self.file)
            .map_err(|error| about(&self.file, error).if_interrupted("No backup was written."))?;
        store.close_after_commit();
        let lsn = report.lsn;
        let pages = count(report.pages, "page");
        let json = json!({
            "pages": report.pages,
            "bytes": report.bytes,
            "lsn": lsn,
            "time": to_json::seconds(report.time),
            "lost": to_json::lost(&report.lost),
        });
        let file = self.file.display();
        let summary = format!(
            "wrote {file}: {pages}, {}, as of {}, up to LSN {lsn}",
            size(report.bytes),
            timestamp(report.time)
        );
        conclude(self.json.then_some(json), &summary, &report.lost)
    }
}

impl Restore {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let mut from = mendb::Restore::new(&self.file);
        if let Some(dir) = &globals.archive {
            from = from.archive(dir);
        }
        if let Some(lsn) = self.until {
            from = from.until(lsn);
        }
        if let Some(time) = self.until_time {
            if globals.archive.is_none() {
                return Err(
                    Failure::bad_input("--until-time needs the log archive").note("Add --archive DIR.")
                );
            }
            from = from.until_time(time);
        }
        // Here --archive names the source. The new store has none until it is given one.
        let restored = self.new.apply(globals.cancellable_options()).no_archive().restore(&from, &self.store);
        let report = restored.map_err(|error| match error {
            Error::NewerFormat { .. } | Error::UnknownFeatures { .. } => about(&self.file, error),
            error => about(&self.store, error).if_interrupted(NO_NEW_STORE),
        })?;
        let json = json!({
            "lsn": report.lsn,
            "time": report.time.map(to_json::seconds),
            "lost": to_json::lost(&report.lost),
        });
        let as_of = report.time.map(|time| format!(" as of {},", timestamp(time))).unwrap_or_default();
        let summary = format!("restored {}{as_of} up to LSN {}", self.store.display(), report.lsn);
        conclude(self.json.then_some(json), &summary, &report.lost)
    }
}

impl Replace {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let replaced = globals.options().force(self.force).replace(&self.store, &self.with);
        let db = replaced.map_err(|error| match error {
            Error::HoldsData { .. } | Error::TooSmall { .. } => about(&self.with, error),
            error => about(&self.store, error),
        })?;
        let lost = if self.no_wait { Vec::new() } else { db.scrub()?.lost };
        console::warn_after_commit(db.close().map_err(Failure::from));
        let state = if self.no_wait { "`mendb scrub` fills it" } else { "it is filled and verified" };
        let summary = format!("{} has joined {}; {state}", self.with.display(), self.store.display());
        conclude(None, &summary, &lost)
    }
}

impl Salvage {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let salvaged = self
            .new
            .apply(globals.cancellable_options())
            .read_only(false)
            .salvage(&self.store, &self.new_store);
        let report = salvaged.map_err(|error| match error {
            Error::HoldsData { .. } | Error::Full => about(&self.new_store, error),
            error => about(&self.store, error).if_interrupted(NO_NEW_STORE),
        })?;
        let rows = count(report.rows, "row");
        let tables = count(report.tables.len() as u64, "table");
        let json = json!({
            "rows": report.rows,
            "tables": report.tables,
            "missing": to_json::lost(&report.missing),
            "log_cut_at": report.log_cut_at,
        });
        let summary = format!("salvaged {rows} of {tables} into {}", self.new_store.display());
        let reported = conclude(self.json.then_some(json), &summary, &report.missing);
        if let Some(lsn) = report.log_cut_at {
            return Err(Failure::new(Exit::DataLoss, Error::LogDamaged { lsn })
                .note("Commits after that are missing."));
        }
        reported
    }
}
