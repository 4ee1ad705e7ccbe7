//! `archive`: what a log archive can restore.

use std::path::PathBuf;

use clap::Args;
use mendb::inspect::{ArchivedLog, ArchivedRange, list_archive};
use serde_json::{Value, json};

use crate::console;
use crate::failure::Result;
use crate::text::json::seconds;
use crate::text::timestamp::timestamp;
use crate::text::units::count;

#[derive(Args)]
pub(crate) struct Archive {
    /// The folder of the archive
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Archive {
    pub(super) fn run(self) -> Result {
        let logs = list_archive(&self.dir)?;
        if self.json {
            return console::print_json(&json!({ "stores": Value::from_iter(logs.iter().map(as_json)) }));
        }
        if logs.is_empty() {
            return console::print(format_args!("{} holds no log", self.dir.display()));
        }
        logs.iter().try_for_each(|log| console::print(as_text(log)))
    }
}

fn as_json(log: &ArchivedLog) -> Value {
    let range = |range: &ArchivedRange| {
        json!({
            "from_lsn": range.lsns.start,
            "to_lsn": range.lsns.end,
            "from_time": range.first_commit.map(seconds),
            "to_time": range.last_commit.map(seconds),
            "commits": range.commits,
        })
    };
    json!({
        "id": format!("{:032x}", log.store),
        "ranges": Value::from_iter(log.ranges.iter().map(range)),
        "gaps": Value::from_iter(log.gaps().map(|gap| json!({ "from_lsn": gap.start, "to_lsn": gap.end }))),
        "bad_files": Value::from_iter(log.bad_files.iter().map(ToString::to_string)),
    })
}

fn as_text(log: &ArchivedLog) -> String {
    let mut lines = vec![format!("store {:032x}", log.store)];
    let mut gaps = log.gaps();
    for ArchivedRange { lsns, commits, first_commit, last_commit, .. } in &log.ranges {
        lines.push(format!("  log  LSN {} to {}, {}", lsns.start, lsns.end, count(*commits, "commit")));
        match first_commit.zip(*last_commit) {
            Some((first, last)) => lines.push(format!("       {} to {}", timestamp(first), timestamp(last))),
            None if *commits > 0 => lines.push("       no times, since the log is of format 1".into()),
            None => {}
        }
        if let Some(gap) = gaps.next() {
            lines.push(format!("  gap  LSN {} to {}; no restore goes across it", gap.start, gap.end));
        }
    }
    lines.extend(log.bad_files.iter().map(|error| format!("  bad  {error}")));
    lines.join("\n")
}
