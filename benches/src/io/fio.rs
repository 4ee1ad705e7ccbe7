//! Running the real fio, at its best, and speaking its output.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mendb_blockdev::BackendKind;
use serde_json::{Value, json};

use super::job::Job;
use super::worker::Outcome;
use crate::results::{cell, items};

const PERCENTILES: [f64; 17] =
    [1.0, 5.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0, 80.0, 90.0, 95.0, 99.0, 99.5, 99.9, 99.95, 99.99];
const DIRECTIONS: [&str; 2] = ["read", "write"];

fn tuning(backend: BackendKind, depth: usize) -> Vec<String> {
    let uring = format!(
        "--ioengine=io_uring --fixedbufs --registerfiles --iodepth_batch_submit={depth} --iodepth_batch_complete_min=1 --iodepth_batch_complete_max={depth}"
    );
    ["--direct=1"]
        .into_iter()
        .chain(if backend == BackendKind::Uring { &uring } else { "--ioengine=psync" }.split(' '))
        .map(String::from)
        .collect()
}

/// The I/Os a second of all its jobs together.
fn run(arguments: Vec<String>) -> Result<f64> {
    let output = Command::new("fio")
        .arg("--output-format=json")
        .args(arguments)
        .output()
        .context("cannot run fio; install Debian's package of that name")?;
    ensure!(output.status.success(), "fio failed: {}", String::from_utf8_lossy(&output.stderr));
    let start = output.stdout.iter().position(|byte| *byte == b'{').unwrap_or(0);
    let report: Value =
        serde_json::from_slice(&output.stdout[start..]).context("cannot read fio's output")?;
    Ok(items(&report["jobs"])
        .iter()
        .flat_map(|job| DIRECTIONS.map(|direction| job[direction]["iops"].as_f64().unwrap_or(0.0)))
        .sum())
}

fn file_option(path: &Path) -> Result<String> {
    Ok(format!("--filename={}", std::path::absolute(path)?.display().to_string().replace(':', "\\:")))
}

/// The same jobs on the same files, each with its size.
pub(super) fn run_group(jobs: &[(&Job, u64)]) -> Result<f64> {
    let mut arguments = Vec::new();
    for (job, size) in jobs {
        let own = job.options.iter().filter(|(name, _)| {
            !["name", "filename", "directory", "ioengine", "size"].contains(&name.as_str())
        });
        arguments.extend([
            format!("--name={}", job.name),
            file_option(&job.filename)?,
            format!("--size={size}"),
        ]);
        arguments.extend(own.map(|(name, value)| {
            if value.is_empty() { format!("--{name}") } else { format!("--{name}={value}") }
        }));
        arguments.extend(tuning(job.backend, job.iodepth));
    }
    run(arguments)
}

/// Random reads of 4 KiB, on a new file that fio lays out.
pub(crate) fn random_reads(path: &Path, depth: usize, time: Duration) -> Result<f64> {
    let job = [
        "--name=reads".into(),
        file_option(path)?,
        "--rw=randread".into(),
        "--size=256m".into(),
        format!("--iodepth={depth}"),
        "--time_based".into(),
        "--ramp_time=500ms".into(),
        format!("--runtime={}ms", time.as_millis().max(100)),
    ];
    run(job.into_iter().chain(tuning(BackendKind::Uring, depth)).collect())
}

/// MiB a second for writing a new file of `bytes` in order, and flushing it.
pub(crate) fn sequential_writes(path: &Path, bytes: u64) -> Result<f64> {
    let job = "--name=writes --rw=write --bs=1m --direct=1 --ioengine=io_uring --iodepth=8 --end_fsync=1";
    run(job.split(' ').map(String::from).chain([file_option(path)?, format!("--size={bytes}")]).collect())
}

pub(super) fn json_of(job: &Job, group: usize, outcome: &Outcome) -> Value {
    let mut report = json!({ "jobname": job.name, "groupid": group, "error": 0, "job options": Value::from_iter(job.options.iter().cloned()) });
    for (direction, name) in DIRECTIONS.into_iter().enumerate() {
        let (times, iops) = (&outcome.times[direction].0, outcome.iops(direction));
        let percentile = Value::from_iter(
            PERCENTILES.map(|percent| (format!("{percent:.6}"), times.value_at_percentile(percent))),
        );
        let latency = json!({ "min": times.min(), "max": times.max(), "mean": times.mean(), "stddev": times.stdev(), "N": times.len(), "percentile": percentile });
        let (bytes, bandwidth) = (times.len() * job.bs, (iops * job.bs as f64) as u64);
        report[name] = json!({
            "io_bytes": bytes, "io_kbytes": bytes >> 10, "bw_bytes": bandwidth, "bw": bandwidth >> 10, "iops": iops,
            "runtime": if times.is_empty() { 0 } else { outcome.runtime.as_millis() as u64 }, "total_ios": times.len(), "clat_ns": latency, "lat_ns": latency,
        });
    }
    report
}

pub(super) fn text_of(job: &Job, group: usize, outcome: &Outcome) -> String {
    let mut lines = vec![format!(
        "{}: (groupid={group}, jobs={}): rw={}, bs={}KiB, iodepth={}",
        job.name,
        job.numjobs,
        job.rw,
        job.bs >> 10,
        job.iodepth
    )];
    for (direction, name) in
        DIRECTIONS.into_iter().enumerate().filter(|(direction, _)| !outcome.times[*direction].0.is_empty())
    {
        let (times, iops, mib) =
            (&outcome.times[direction], outcome.iops(direction), job.bs as f64 / f64::from(1 << 20));
        lines.push(format!(
            "  {name}: IOPS={}, BW={:.1}MiB/s ({:.0}MiB/{}msec)",
            cell(&iops.into()),
            iops * mib,
            times.0.len() as f64 * mib,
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
        lines.extend(
            PERCENTILES
                .chunks(4)
                .map(|row| format!("     | {}", Vec::from_iter(row.iter().map(entry)).join(", "))),
        );
    }
    lines.join("\n")
}
