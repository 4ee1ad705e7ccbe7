//! Running the real fio, at its best.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mendb_blockdev::BackendKind;
use serde_json::Value;

use super::SizedJob;
use super::options::Setting;
use super::worker::Direction;
use crate::results::items;

/// Options that are already worked out: fio gets one group at a time, and each thread as a job with its own file.
const RESOLVED: [&str; 8] =
    ["name", "filename", "directory", "ioengine", "size", "numjobs", "stonewall", "wait_for_previous"];

fn tuning(backend: BackendKind, depth: usize) -> Vec<String> {
    let mut arguments = vec!["--direct=1".into()];
    if backend == BackendKind::Uring {
        arguments.extend([
            "--ioengine=io_uring".into(),
            "--fixedbufs".into(),
            "--registerfiles".into(),
            format!("--iodepth_batch_submit={depth}"),
            "--iodepth_batch_complete_min=1".into(),
            format!("--iodepth_batch_complete_max={depth}"),
        ]);
    } else {
        arguments.push("--ioengine=psync".into());
    }
    arguments
}

/// The I/Os a second of all its jobs together.
fn run(arguments: Vec<String>) -> Result<f64> {
    let output = Command::new("fio")
        .arg("--output-format=json")
        .args(arguments)
        .output()
        .context("cannot run fio; install Debian's package of that name")?;
    ensure!(output.status.success(), "fio failed: {}", String::from_utf8_lossy(&output.stderr));
    // fio prints its notes before the JSON.
    let start = output.stdout.iter().position(|byte| *byte == b'{').unwrap_or(0);
    let report: Value =
        serde_json::from_slice(&output.stdout[start..]).context("cannot read fio's output")?;
    let iops = |job: &Value| Direction::BOTH.map(|direction| job[direction.name()]["iops"].as_f64());
    Ok(items(&report["jobs"]).iter().flat_map(iops).flatten().sum())
}

fn file_option(path: &Path) -> Result<String> {
    Ok(format!("--filename={}", std::path::absolute(path)?.display().to_string().replace(':', "\\:")))
}

/// The same jobs on the same files.
pub(super) fn run_group(jobs: &[SizedJob<'_>]) -> Result<f64> {
    let mut arguments = Vec::new();
    for SizedJob { job, size } in jobs {
        arguments.push(format!("--name={}", job.name));
        arguments.push(file_option(&job.filename)?);
        arguments.push(format!("--size={size}"));
        for Setting { name, value } in &job.settings {
            if !RESOLVED.contains(&name.as_str()) {
                arguments.push(if value.is_empty() {
                    format!("--{name}")
                } else {
                    format!("--{name}={value}")
                });
            }
        }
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

/// MiB a second for reading in order, on a new file that fio lays out. It keeps about as much in flight as a scan does.
pub(crate) fn sequential_reads(path: &Path, time: Duration) -> Result<f64> {
    let job = "--name=scan --rw=read --bs=1m --size=256m --iodepth=2 --time_based --ramp_time=500ms";
    let settings = [file_option(path)?, format!("--runtime={}ms", time.as_millis().max(100))];
    run(job.split(' ').map(String::from).chain(settings).chain(tuning(BackendKind::Uring, 2)).collect())
}

/// MiB a second for writing a new file of `bytes` in order, and flushing it.
pub(crate) fn sequential_writes(path: &Path, bytes: u64) -> Result<f64> {
    let job = "--name=writes --rw=write --bs=1m --direct=1 --ioengine=io_uring --iodepth=8 --end_fsync=1";
    run(job.split(' ').map(String::from).chain([file_option(path)?, format!("--size={bytes}")]).collect())
}
