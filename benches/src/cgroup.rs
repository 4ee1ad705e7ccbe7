//! Holding this process, and the page cache that it fills, to a limit on memory.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

/// A memory cgroup of this process's own, beneath the one that it was in. Dropping it goes back there.
pub(crate) struct MemoryLimit {
    group: PathBuf,
}

/// The folder of the process's memory cgroup, and the name of the file with its limit, in either version.
pub(crate) fn current() -> Option<(PathBuf, &'static str)> {
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    if let Some((_, group)) = groups.lines().find_map(|line| line.split_once(":memory:")) {
        return Some((format!("/sys/fs/cgroup/memory{group}").into(), "memory.limit_in_bytes"));
    }
    let group = groups.lines().find_map(|line| line.strip_prefix("0::"))?;
    Some((format!("/sys/fs/cgroup{group}").into(), "memory.max"))
}

impl MemoryLimit {
    pub(crate) fn enter(bytes: u64) -> Result<MemoryLimit> {
        let advice = "cannot make a memory cgroup; run as root, or leave out --memory-mib and use \
                      `systemd-run --scope -p MemoryMax=…`";
        let (parent, limit_file) = current().context(advice)?;
        let group = parent.join(format!("mendb-bench-{}", std::process::id()));
        fs::create_dir(&group).context(advice)?;
        let limit = MemoryLimit { group };
        fs::write(limit.group.join(limit_file), bytes.to_string()).context(advice)?;
        fs::write(limit.group.join("cgroup.procs"), "0").context(advice)?;
        Ok(limit)
    }
}

impl Drop for MemoryLimit {
    fn drop(&mut self) {
        let left = fs::write(self.group.with_file_name("cgroup.procs"), "0");
        if let Err(error) = left.and_then(|()| fs::remove_dir(&self.group)) {
            eprintln!("mendb-bench: cannot remove {}: {error}", self.group.display());
        }
    }
}
