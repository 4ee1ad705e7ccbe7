//! A store's health in the text format of Prometheus. Dashboards depend on these names.

use std::fmt::{Display, Write as _};
use std::time::{Duration, UNIX_EPOCH};

use super::Health;
use crate::{Error, Stalls};

/// The upper bounds of the buckets of stalls, in microseconds.
const STALL_BUCKETS: [u64; 13] =
    [100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 10_000_000];

impl Health {
    /// These figures as `mendb_*` metrics, in the text format that Prometheus scrapes.
    ///
    /// ```
    /// # let dir = tempfile::tempdir().unwrap();
    /// # let db = mendb::Db::open(dir.path().join("app.mendb"))?;
    /// let body = db.health().prometheus(); // serve this at /metrics
    /// assert!(body.contains("\nmendb_lost_ranges 0\n"));
    /// # Ok::<(), mendb::Error>(())
    /// ```
    pub fn prometheus(&self) -> String {
        let mut metrics = Metrics::default();
        metrics.space(self);
        metrics.log(self);
        metrics.alarms(self);
        metrics.repairs(self);
        metrics.io(self);
        metrics.text
    }
}

/// No name, path or key of the user's goes in here, so nothing needs escaping.
#[derive(Default)]
struct Metrics {
    text: String,
}

impl Metrics {
    fn space(&mut self, health: &Health) {
        let Health { redundancy, compression, .. } = health;
        self.family("info", "gauge", "What the store was formatted with.");
        self.sample(format_args!("info{{redundancy=\"{redundancy}\",compression=\"{compression}\"}}"), 1);
        self.gauge("format_version", "The version of the stored format.", health.format_version);
        self.gauge(
            "size_bytes",
            "The length of the store's file, or of its part of the device.",
            health.size,
        );
        self.gauge("allocated_bytes", "Bytes of that which take space.", health.allocated);
        self.gauge("live_bytes", "Bytes in allocated pages.", health.live_bytes);
        self.gauge(
            "stored_bytes",
            "Bytes that those take on the device, without parity.",
            health.stored_bytes,
        );
        self.gauge("free_bytes", "Bytes of pages that can be allocated without growing.", health.free_bytes);
    }

    fn log(&mut self, health: &Health) {
        let Health { log, archive, oldest_snapshot, .. } = health;
        self.gauge("log_used_bytes", "Bytes of log that are kept.", log.used_bytes);
        self.gauge("log_limit_bytes", "The size of log at which snapshots expire.", log.limit);
        let age = oldest_snapshot.map_or(0.0, |oldest| oldest.age.as_secs_f64());
        self.gauge("oldest_snapshot_age_seconds", "The age of the oldest snapshot or transaction.", age);
        self.flag("archive_enabled", "1 if the store has a log archive.", archive.is_some());
        let is_failing = archive.as_ref().is_some_and(|archive| archive.error.is_some());
        self.flag("archive_failing", "1 if the log archive cannot be written.", is_failing);
        let unarchived = archive.as_ref().map_or(0, |archive| log.end_lsn.saturating_sub(archive.lsn));
        self.gauge("unarchived_log_bytes", "Log that the archive lacks.", unarchived);
    }

    fn alarms(&mut self, health: &Health) {
        let has_stopped = !matches!(health.writes_stopped, None | Some(Error::ReadOnly));
        self.flag("writes_stopped", "1 if the store accepts no writes after a failure.", has_stopped);
        self.gauge("lost_ranges", "Key ranges that cannot be recovered.", health.lost.len());
        let lacks_device = health.pair.as_ref().is_some_and(|pair| pair.missing.is_some());
        self.flag("missing_devices", "Devices of a pair that are gone.", lacks_device);
        self.flag("out_of_spares", "1 if a bad block could not be moved.", health.out_of_spares);
        let help = "1 if blocks that guard each other may be neighbours on the device.";
        self.flag("placement_warning", help, health.placement_warning.is_some());
    }

    fn repairs(&mut self, health: &Health) {
        self.gauge("retired_blocks", "Blocks that are no longer used.", health.retired_blocks);
        self.gauge("spare_blocks", "Spare blocks at hand.", health.spare_blocks);
        let scrubbed = health.last_scrub.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let seconds = scrubbed.unwrap_or_default().as_secs();
        self.gauge("last_scrub_timestamp_seconds", "When the last scrub ended; 0 for never.", seconds);
        self.family("repairs_total", "counter", "Repairs over the store's life.");
        for (cause, count) in &health.repairs.by_cause {
            self.sample(format_args!("repairs_total{{cause=\"{cause}\"}}"), count);
        }
        self.family("repairs_by_source_total", "counter", "Repairs, by what they started from.");
        for (source, count) in &health.repairs.by_source {
            self.sample(format_args!("repairs_by_source_total{{source=\"{source}\"}}"), count);
        }
        self.stalls(&health.repairs.stalls);
    }

    fn stalls(&mut self, stalls: &Stalls) {
        self.family(
            "repair_stall_seconds",
            "histogram",
            "How long readers waited for repairs, since the open.",
        );
        for bound in STALL_BUCKETS.map(Duration::from_micros) {
            let count: u64 =
                stalls.buckets().filter(|(stall, _)| *stall <= bound).map(|(_, count)| count).sum();
            self.sample(format_args!("repair_stall_seconds_bucket{{le=\"{}\"}}", bound.as_secs_f64()), count);
        }
        self.sample("repair_stall_seconds_bucket{le=\"+Inf\"}", stalls.count());
        let sum = stalls.buckets().fold(0.0, |sum, (stall, count)| sum + stall.as_secs_f64() * count as f64);
        self.sample("repair_stall_seconds_sum", sum);
        self.sample("repair_stall_seconds_count", stalls.count());
    }

    fn io(&mut self, health: &Health) {
        let stats = &health.io_stats;
        let counters = [
            ("read_bytes_total", "Bytes read from the device since the open.", stats.bytes_read),
            ("written_bytes_total", "Bytes written to the device since the open.", stats.bytes_written),
            ("flushes_total", "Flushes of the device's cache since the open.", stats.flushes),
        ];
        for (name, help, count) in counters {
            self.family(name, "counter", help);
            self.sample(name, count);
        }
    }

    fn flag(&mut self, name: &str, help: &str, is_set: bool) {
        self.gauge(name, help, u8::from(is_set));
    }

    fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, "gauge", help);
        self.sample(name, value);
    }

    fn family(&mut self, name: &str, kind: &str, help: &str) {
        // Writing to a string cannot fail.
        let _ = writeln!(self.text, "# HELP mendb_{name} {help}\n# TYPE mendb_{name} {kind}");
    }

    fn sample(&mut self, name_and_labels: impl Display, value: impl Display) {
        let _ = writeln!(self.text, "mendb_{name_and_labels} {value}");
    }
}
