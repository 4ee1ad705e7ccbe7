//! What jobs did, in fio's forms of output.

use serde_json::{Value, json};

use super::job::Job;
use super::worker::{Direction, Outcome};
use crate::results::cell;
use crate::timing::Times;

const PERCENTILES: [f64; 17] =
    [1.0, 5.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0, 80.0, 90.0, 95.0, 99.0, 99.5, 99.9, 99.95, 99.99];

/// One thread, or under `group_reporting` several.
pub(super) struct Summary<'a> {
    /// The first of them.
    job: &'a Job,
    group_id: usize,
    threads: usize,
    outcome: Outcome,
}

impl<'a> Summary<'a> {
    pub(super) fn of_group(group_id: usize, jobs: &'a [Job], outcomes: Vec<Outcome>) -> Vec<Summary<'a>> {
        let mut summaries: Vec<Summary<'a>> = Vec::new();
        for (job, outcome) in jobs.iter().zip(outcomes) {
            match summaries.last_mut() {
                // Bytes are counted as I/Os times `bs`, so only jobs of one `bs` can be added up.
                Some(last) if jobs[0].group_reporting && last.job.bs == job.bs => {
                    last.outcome.add(&outcome);
                    last.threads += 1;
                }
                _ => summaries.push(Summary { job, group_id, threads: 1, outcome }),
            }
        }
        summaries
    }

    fn used_directions(&self) -> impl Iterator<Item = Direction> {
        Direction::BOTH.into_iter().filter(|direction| !self.outcome.times(*direction).0.is_empty())
    }

    pub(super) fn histograms(&self) -> impl Iterator<Item = (String, Times)> {
        self.used_directions().map(|direction| {
            (format!("{}.{}", self.job.name, direction.name()), self.outcome.times(direction).clone())
        })
    }

    pub(super) fn json(&self) -> Value {
        let Summary { job, outcome, .. } = self;
        let options = Value::from_iter(job.settings.iter().map(|setting| (&*setting.name, &*setting.value)));
        let mut report =
            json!({ "jobname": job.name, "groupid": self.group_id, "error": 0, "job options": options });
        for direction in Direction::BOTH {
            let times = &outcome.times(direction).0;
            let percentile = Value::from_iter(
                PERCENTILES.map(|percent| (format!("{percent:.6}"), times.value_at_percentile(percent))),
            );
            let latency = json!({
                "min": times.min(),
                "max": times.max(),
                "mean": times.mean(),
                "stddev": times.stdev(),
                "N": times.len(),
                "percentile": percentile,
            });
            let iops = outcome.iops(direction);
            let bytes = times.len() * job.bs;
            let bandwidth = (iops * job.bs as f64) as u64;
            report[direction.name()] = json!({
                "io_bytes": bytes,
                "io_kbytes": bytes >> 10,
                "bw_bytes": bandwidth,
                "bw": bandwidth >> 10,
                "iops": iops,
                "runtime": if times.is_empty() { 0 } else { outcome.runtime.as_millis() as u64 },
                "total_ios": times.len(),
                "clat_ns": latency,
                "lat_ns": latency,
            });
        }
        report
    }

    pub(super) fn text(&self) -> String {
        let Summary { job, group_id, threads, outcome } = self;
        let mut lines = vec![format!(
            "{}: (groupid={group_id}, jobs={threads}): rw={}, bs={}KiB, iodepth={}",
            job.name,
            job.rw,
            job.bs >> 10,
            job.depth()
        )];
        let block_mib = job.bs as f64 / f64::from(1 << 20);
        for direction in self.used_directions() {
            let times = outcome.times(direction);
            let iops = outcome.iops(direction);
            lines.push(format!(
                "  {}: IOPS={}, BW={:.1}MiB/s ({:.0}MiB/{}msec)",
                direction.name(),
                cell(&iops.into()),
                iops * block_mib,
                times.0.len() as f64 * block_mib,
                outcome.runtime.as_millis()
            ));
            lines.push(format!(
                "    clat (usec): min={:.0}, max={:.0}, avg={:.2}, stdev={:.2}",
                times.at(0.0),
                times.at(1.0),
                times.0.mean() / 1e3,
                times.0.stdev() / 1e3
            ));
            lines.push("    clat percentiles (usec):".into());
            let entry = |percent: &f64| format!("{percent:5.2}th=[{:6.0}]", times.at(percent / 100.0));
            for row in PERCENTILES.chunks(4) {
                lines.push(format!("     | {}", Vec::from_iter(row.iter().map(entry)).join(", ")));
            }
        }
        lines.join("\n")
    }
}
