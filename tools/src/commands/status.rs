//! `status`, for people, for scripts and for Prometheus.

use std::path::{Path, PathBuf};

use clap::Args;
use mendb::{Error, Health};
use serde_json::{Value, json};

use crate::console;
use crate::failure::Result;
use crate::store::{Globals, Use};
use crate::text::units::{count, size, time};
use crate::text::{self, json as to_json};

#[derive(Args)]
pub(crate) struct Status {
    store: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print the text format of Prometheus
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

impl Status {
    pub(super) fn run(self, globals: &Globals) -> Result {
        let health = globals.access(&self.store, Use::Look)?.health()?;
        match (self.json, self.prometheus) {
            (true, _) => console::print_json(&as_json(&health)),
            (_, true) => console::print(health.prometheus().trim_end()),
            _ => console::print(as_text(&health)),
        }
    }
}

/// `status` opens a closed store read-only, which is no failure.
fn writes_stopped(health: &Health) -> Option<&Error> {
    health.writes_stopped.as_ref().filter(|error| !matches!(error, Error::ReadOnly))
}

fn as_json(health: &Health) -> Value {
    let Health { repairs, log, io, .. } = health;
    json!({
        "size": health.size,
        "allocated": health.allocated,
        "format_version": health.format_version,
        "redundancy": health.redundancy.name(),
        "compression": health.compression.name(),
        "placement_warning": health.placement_warning,
        "grows": health.grows,
        "page_size": health.page_size,
        "live_bytes": health.live_bytes,
        "stored_bytes": health.stored_bytes,
        "free_bytes": health.free_bytes,
        "log": { "used_bytes": log.used_bytes, "size": log.size, "target": log.target, "limit": log.limit, "end_lsn": log.end_lsn, "checkpoint_lsn": log.checkpoint_lsn },
        "repairs": {
            "total": repairs.total,
            "by_cause": Value::from_iter(repairs.by_cause.iter().map(|(cause, count)| (cause.name(), *count))),
            "by_source": Value::from_iter(repairs.by_source.iter().map(|(source, count)| (source.name(), *count))),
            "recent": Value::from_iter(repairs.recent.iter().map(to_json::repair)),
        },
        "retired_blocks": health.retired_blocks,
        "spare_blocks": health.spare_blocks,
        "out_of_spares": health.out_of_spares,
        "writes_stopped": writes_stopped(health).map(Error::to_string),
        "oldest_snapshot": health.oldest_snapshot.map(|oldest| json!({ "age": oldest.age.as_secs_f64(), "log_bytes": oldest.log_bytes })),
        "lost": to_json::lost(&health.lost),
        "last_scrub": health.last_scrub.map(to_json::seconds),
        "pair": health.pair.as_ref().map(|pair| json!({
            "first": pair.first.to_string_lossy(),
            "second": pair.second.to_string_lossy(),
            "missing": pair.missing.as_deref().map(Path::to_string_lossy),
            "rebuilt": pair.rebuilt,
        })),
        "archive": health.archive.as_ref().map(|archive| json!({
            "dir": archive.dir.to_string_lossy(),
            "lsn": archive.lsn,
            "error": archive.error.as_ref().map(Error::to_string),
        })),
        "last_backup": health.last_backup.as_deref().map(Path::to_string_lossy),
        "io": { "backend": io.backend, "direct": io.direct, "sector_size": io.sector_size, "device": io.is_device, "fallback": io.fallback },
    })
}

fn as_text(health: &Health) -> String {
    let Health { repairs, log, io, .. } = health;
    let ago = |when: std::time::SystemTime| {
        format!("{} ago", indicatif::HumanDuration(when.elapsed().unwrap_or_default()))
    };
    let mut lines = vec![
        format!(
            "size      {}{}, {} allocated",
            size(health.size),
            if health.grows { " and growing as needed" } else { "" },
            size(health.allocated)
        ),
        format!(
            "format    version {}, pages of {}, redundancy {}, compression {}",
            health.format_version,
            size(health.page_size as u64),
            health.redundancy,
            health.compression
        ),
        format!(
            "data      {} live, stored in {}; {} free",
            size(health.live_bytes),
            size(health.stored_bytes),
            size(health.free_bytes)
        ),
        format!(
            "log       {} used of {}, twice; target {}, limit {}",
            size(log.used_bytes),
            size(log.size),
            size(log.target),
            size(log.limit)
        ),
        format!(
            "i/o       {}, {}, sectors of {}",
            io.backend,
            if io.direct { "direct" } else { "buffered" },
            size(io.sector_size.into())
        ),
        format!("blocks    {} retired, {} spare", health.retired_blocks, health.spare_blocks),
        format!("scrubbed  {}", health.last_scrub.map_or("never".into(), ago)),
    ];
    if let Some(pair) = &health.pair {
        let missing = pair.missing.as_ref().map(|missing| format!("; {} is missing", missing.display()));
        let state =
            missing.or(pair.rebuilt.map(|done| format!("; the new one is {:.0}% filled", done * 100.0)));
        lines.push(format!(
            "devices   {} and {}{}",
            pair.first.display(),
            pair.second.display(),
            state.unwrap_or_default()
        ));
    }
    lines.extend(health.last_backup.iter().map(|path| format!("backup    {}", path.display())));
    if let Some(archive) = &health.archive {
        lines.push(format!(
            "archive   {}, up to LSN {} of {}",
            archive.dir.display(),
            archive.lsn,
            log.end_lsn
        ));
        if let Some(error) = &archive.error {
            lines.push(format!("warning   the archive is failing: {error}"));
        }
    }
    if let Some(oldest) = health.oldest_snapshot {
        lines.push(format!(
            "snapshot  the oldest is {} old, and holds {} of log",
            time(oldest.age),
            size(oldest.log_bytes)
        ));
    }
    if let Some(error) = writes_stopped(health) {
        lines.push(format!("warning   writes have stopped: {error}"));
    }
    if let Some(warning) = health.placement_warning {
        lines.push(format!("warning   {warning}"));
    }
    lines.push(format!("repairs   {} in all", repairs.total));
    if repairs.total > 0 {
        lines.push(format!("  causes  {}", text::tally(&repairs.by_cause)));
        lines.push(format!("  sources {}", text::tally(&repairs.by_source)));
    }
    for event in repairs.recent.iter().rev().take(10) {
        let what =
            event.page.map_or(event.structure.to_string(), |page| format!("{} {page}", event.structure));
        let how = format!("from {} and {}", event.source, count(event.chain_length.into(), "record"));
        lines.push(format!(
            "  {}: {what} at byte {}, {}, {how}, in {}",
            ago(event.time),
            event.offset,
            event.cause,
            time(event.stall)
        ));
    }
    lines.extend(text::lost_lines(&health.lost));
    lines.join("\n")
}
