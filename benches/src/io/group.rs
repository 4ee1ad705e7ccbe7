//! Jobs that run at the same time.
//!
//! Invariant: the jobs that share a file have one `bs` and one engine, since each page has one seal.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, bail};

use super::job::Job;
use super::target::Target;
use super::worker::{self, Outcome};
use super::{SizedJob, fio};
use crate::BadInput;

pub(super) struct Group<'a> {
    jobs: Vec<SizedJob<'a>>,
    targets: BTreeMap<PathBuf, Target>,
}

impl<'a> Group<'a> {
    pub(super) fn open(jobs: &'a [Job], force: bool) -> Result<Group<'a>> {
        let mut group = Group { jobs: Vec::new(), targets: BTreeMap::new() };
        for job in jobs {
            let sharers = || jobs.iter().filter(|other| other.filename == job.filename);
            if sharers().any(|other| other.bs != job.bs || other.backend != job.backend) {
                bail!(BadInput("jobs that share a file at the same time need the same bs and ioengine, since each page has one seal; add stonewall".into()));
            }
            if !group.targets.contains_key(&job.filename) {
                let end = sharers().filter_map(|other| Some(other.offset + other.size?)).max();
                let target = Target::open(&job.filename, job.backend, end, force)?;
                group.targets.insert(job.filename.clone(), target);
            }
            let rest = group.targets[&job.filename].capacity().saturating_sub(job.offset);
            let size = job.size.unwrap_or(rest) / job.bs * job.bs;
            if size == 0 {
                bail!(BadInput(format!("job {}: the offset lies beyond the end", job.name)));
            }
            group.jobs.push(SizedJob { job, size });
        }
        Ok(group)
    }

    pub(super) fn io_mode(&self) -> mendb_blockdev::IoMode {
        self.targets[&self.jobs[0].job.filename].volume.io_mode()
    }

    /// Gives each job's outcome, in order.
    pub(super) fn run(&mut self) -> Result<Vec<Outcome>> {
        for (path, target) in &mut self.targets {
            let jobs = Vec::from_iter(self.jobs.iter().filter(|sized| sized.job.filename == *path));
            let end = jobs.iter().map(|sized| sized.job.offset + sized.size).max().unwrap_or(0);
            if jobs.iter().any(|sized| sized.job.read_percent > 0) {
                target.prepare_for_reads(jobs[0].job.bs, end)?;
            } else {
                target.prepare_for_writes(jobs[0].job.bs, end)?;
            }
        }
        std::thread::scope(|scope| {
            let mut threads = Vec::new();
            for &SizedJob { job, size } in &self.jobs {
                let target = &self.targets[&job.filename];
                threads.push(scope.spawn(move || worker::run(job, target, size, fastrand::u64(..))));
            }
            threads.into_iter().map(|thread| thread.join().expect("a job panicked")).collect()
        })
    }

    /// Gives the real fio's I/Os a second.
    pub(super) fn run_fio(&mut self) -> Result<f64> {
        let iops = fio::run_group(&self.jobs);
        // Also after a failure, since fio may have written before it.
        if self.jobs.iter().any(|sized| sized.job.read_percent < 100) {
            self.targets.values_mut().try_for_each(Target::forget_seals)?;
        }
        iops
    }
}
