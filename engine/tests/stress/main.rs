//! Every kind of work against every other, on real threads, through the public API alone.
//!
//! The test's process supervises. For each configuration it makes a store and starts this binary again as a
//! child, which does the work and reports each commit. The supervisor may kill it, and compares the store with
//! the model after each child has ended.
//!
//! The seed fixes every row, and each thread's choices. It cannot fix how threads interleave, so a failure may
//! take several runs to come again.

mod child;
mod config;
mod damage;
mod jobs;
mod model;
mod supervisor;
mod verify;
mod watchdog;

use std::time::{Duration, Instant};

use config::{CONFIGS, Run, variable};

/// The name by which the supervisor starts this test in a child.
const TEST_NAME: &str = "stress_of_every_job_against_every_other";

/// A block that fails twice is retired, so endless damage would wear any store out.
const MAX_DAMAGED_STORE_LIFE: Duration = Duration::from_secs(20);

/// A file that grows starts empty, and must have reached its level within the first half of its run.
const GROWING_RUN: Duration = Duration::from_secs(16);
const FIXED_RUN: Duration = Duration::from_secs(6);

#[test]
#[ignore = "takes two minutes, or MENDB_STRESS_SECONDS"]
fn stress_of_every_job_against_every_other() {
    if let Some(run) = Run::of_this_child() {
        child::work(&run);
    }

    let seed = variable("MENDB_STRESS_SEED").unwrap_or_else(|| u64::from(fastrand::u32(..)));
    let only: Option<String> = variable("MENDB_STRESS_CONFIG");
    let configs =
        Vec::from_iter(CONFIGS.iter().filter(|config| only.as_ref().is_none_or(|name| name == config.name)));
    assert!(
        !configs.is_empty(),
        "MENDB_STRESS_CONFIG must be one of {:?}",
        CONFIGS.map(|config| config.name)
    );
    let each =
        variable("MENDB_STRESS_SECONDS").map(|seconds| Duration::from_secs(seconds) / configs.len() as u32);

    let mut failures = Vec::new();
    for config in configs {
        let deadline =
            Instant::now() + each.unwrap_or(if config.size.is_some() { FIXED_RUN } else { GROWING_RUN });
        for seed in seed.. {
            let mut length = deadline.saturating_duration_since(Instant::now());
            if config.damage {
                length = length.min(MAX_DAMAGED_STORE_LIFE);
            }
            let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
            let run = Run { config, seed, dir: dir.path().into(), length };
            if std::panic::catch_unwind(|| supervisor::supervise(&run)).is_err() {
                failures.push(run.to_string());
                break;
            }
            if Instant::now() >= deadline {
                break;
            }
        }
    }
    assert!(failures.is_empty(), "these runs failed, for the reasons above:\n{}", failures.join("\n"));
}
