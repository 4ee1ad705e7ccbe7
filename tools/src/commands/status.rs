//! `status`, for people, for scripts and for Prometheus.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use clap::Args;
use mendb::{ArchiveHealth, Health};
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
        let health = globals.open(&self.store, Use::Look)?.db.health();
        match (self.json, self.prometheus) {
            (true, _) => console::print_json(&as_json(&health)),
            (_, true) => console::print(as_prometheus(&health)),
            _ => console::print(as_text(&health)),
        }
    }
}

/// The engine knows only of the writes that it has tried, and `status` tries none. So this also looks for the folder.
fn archive_error(archive: &ArchiveHealth) -> Option<String> {
    if let Some(error) = &archive.error {
        return Some(error.to_string());
    }
    let error = archive.dir.read_dir().err()?;
    Some(format!("cannot open {}: {error}", archive.dir.display()))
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
            "error": archive_error(archive),
        })),
        "last_backup": health.last_backup.as_deref().map(Path::to_string_lossy),
        "io": { "backend": io.backend, "direct": io.direct, "sector_size": io.sector_size, "device": io.is_device, "fallback": io.fallback },
    })
}

fn as_prometheus(health: &Health) -> String {
    let gauges = [
        ("size_bytes", "The length of the store's file, or of its part of the device.", health.size),
        ("allocated_bytes", "Bytes of that which take space.", health.allocated),
        ("format_version", "The version of the stored format.", health.format_version.into()),
        ("live_bytes", "Bytes in allocated pages.", health.live_bytes),
        ("stored_bytes", "Bytes that those take on the device, without parity.", health.stored_bytes),
        ("free_bytes", "Bytes of pages that can be allocated without growing.", health.free_bytes),
        ("log_used_bytes", "Bytes of log that are kept.", health.log.used_bytes),
        ("retired_blocks", "Blocks that are no longer used.", health.retired_blocks),
        ("spare_blocks", "Spare blocks at hand.", health.spare_blocks),
        (
            "missing_devices",
            "Devices of a pair that are gone.",
            health.pair.iter().flat_map(|pair| &pair.missing).count() as u64,
        ),
        (
            "unarchived_log_bytes",
            "Log that the archive lacks.",
            health.archive.as_ref().map_or(0, |archive| health.log.end_lsn.saturating_sub(archive.lsn)),
        ),
        (
            "archive_failing",
            "1 if the log archive cannot be reached.",
            health.archive.as_ref().and_then(archive_error).is_some().into(),
        ),
        (
            "placement_warning",
            "1 if blocks that guard each other may be neighbours on the device.",
            health.placement_warning.is_some().into(),
        ),
        ("lost_ranges", "Key ranges that cannot be recovered.", health.lost.len() as u64),
        (
            "last_scrub_timestamp_seconds",
            "When the last scrub ended; 0 for never.",
            health.last_scrub.map_or(0.0, to_json::seconds) as u64,
        ),
    ];
    let mut lines: Vec<String> = gauges
        .map(|(name, help, value)| {
            format!("# HELP mendb_{name} {help}\n# TYPE mendb_{name} gauge\nmendb_{name} {value}")
        })
        .into();
    lines.push("# HELP mendb_info What the store was formatted with.\n# TYPE mendb_info gauge".into());
    lines.push(format!(
        "mendb_info{{redundancy=\"{}\",compression=\"{}\"}} 1",
        health.redundancy, health.compression
    ));
    let repairs = &health.repairs;
    lines.push(counter("repairs_total", "Repairs over the store's life.", "cause", &repairs.by_cause));
    lines.push(counter(
        "repairs_by_source_total",
        "Repairs, by what they started from.",
        "source",
        &repairs.by_source,
    ));
    lines.join("\n")
}

fn counter(name: &str, help: &str, label: &str, counts: &[(impl Display, u64)]) -> String {
    let samples =
        counts.iter().map(|(value, count)| format!("\nmendb_{name}{{{label}=\"{value}\"}} {count}"));
    format!("# HELP mendb_{name} {help}\n# TYPE mendb_{name} counter{}", String::from_iter(samples))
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
        if let Some(error) = archive_error(archive) {
            lines.push(format!("warning   the archive is failing: {error}"));
        }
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
