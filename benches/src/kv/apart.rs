//! One engine in a process of its own, so that under a limit on memory it does not inherit the heap of the last.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use serde_json::{Value, json};

use super::Setup;
use super::engines::Kind;
use super::rates::Rate;

const SIGKILL: i32 = 9;

/// Gives the engine's figures. The child is in this process's cgroup.
pub(super) fn measure(setup: &Setup<'_>, kind: Kind, rates: &[Rate]) -> Result<Value> {
    let folder = setup.folder()?;
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["kv", "--json", "--engines", kind.name, "--dir"]).arg(folder.path());
    let settings = [
        ("rows", setup.rows),
        ("value-size", setup.value_len as u64),
        ("batch", setup.rows_per_commit as u64),
        ("update-batch", setup.updates_per_commit),
        ("cache-mib", setup.cache >> 20),
        ("round-ms", setup.round.as_millis() as u64),
    ];
    command.args(settings.map(|(name, value)| format!("--{name}={value}")));
    command.args(
        rates.iter().filter_map(Rate::to_possible_value).map(|rate| format!("--only={}", rate.get_name())),
    );
    let output = command.stderr(Stdio::inherit()).output()?;
    if output.status.signal() == Some(SIGKILL) {
        eprintln!("{} ran out of memory, and has no figures", kind.name);
        return Ok(json!({ "out_of_memory": true }));
    }
    ensure!(output.status.success(), "the run of {} failed", kind.name);
    Ok(serde_json::from_slice::<Value>(&output.stdout)?["engines"][kind.name].take())
}
