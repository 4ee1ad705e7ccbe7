//! What this process takes of the machine: space, writes, memory and processor time.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::Result;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(5);

/// The bytes that the file system has given to a file, or to all files in a folder. Holes take none.
pub(crate) fn allocated(path: &Path) -> u64 {
    match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| allocated(&entry.path())).sum(),
        // An engine may remove a file at any time.
        Err(_) => path.metadata().map_or(0, |file| file.blocks() * 512),
    }
}

/// Allocated bytes over a stretch of time.
#[derive(Clone, Copy)]
pub(crate) struct Space {
    pub peak: u64,
    pub mean: u64,
}

/// Runs `work`, while another thread samples what `path` takes, up to the moment after its end.
pub(crate) fn watch_space<T>(path: &Path, work: impl FnOnce() -> Result<T>) -> Result<(T, Space)> {
    std::thread::scope(|scope| {
        // Dropping the sender ends the sampler, also when `work` panics.
        let (working, ended) = mpsc::channel::<()>();
        let sampler = scope.spawn(move || {
            let mut samples = Vec::new();
            while ended.recv_timeout(SAMPLE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                samples.push(allocated(path));
            }
            samples.push(allocated(path));
            samples
        });
        let result = work();
        drop(working);
        let samples = sampler.join().expect("the sampler panicked");
        let peak = samples.iter().copied().max().unwrap_or(0);
        Ok((result?, Space { peak, mean: samples.iter().sum::<u64>() / samples.len() as u64 }))
    })
}

/// The bytes that this process has sent towards storage, by the kernel's count. Writes to tmpfs are not among them.
pub(crate) fn bytes_written() -> u64 {
    counter("/proc/self/io", "write_bytes:")
}

/// What all threads of this process have taken of the processor, the kernel's part included.
pub(crate) fn processor_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the kernel writes one `timespec`, to a place that outlives the call.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &raw mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub(crate) fn peak_memory() -> u64 {
    counter("/proc/self/status", "VmHWM:") << 10
}

/// Has the peak start again from what the process has now, where the kernel allows that.
pub(crate) fn reset_peak_memory() {
    let _ = fs::write("/proc/self/clear_refs", "5");
}

/// The number after `name` in a file under /proc, or zero where this kernel has none.
fn counter(file: &str, name: &str) -> u64 {
    let text = fs::read_to_string(file).unwrap_or_default();
    text.lines()
        .find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
        .unwrap_or(0)
}

/// Of this process's cgroup, in either version.
pub(crate) fn memory_limit() -> Option<u64> {
    let (group, file) = crate::cgroup::current()?;
    let limit: u64 = fs::read_to_string(group.join(file)).ok()?.trim().parse().ok()?;
    // Version 1 writes "no limit" as a huge number.
    let installed = counter("/proc/meminfo", "MemTotal:") << 10;
    (limit < installed).then_some(limit)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn holes_take_no_space_and_the_last_moment_is_sampled() {
        let dir = tempfile::tempdir().unwrap();
        let write = || {
            let mut file = fs::File::create(dir.path().join("sparse"))?;
            file.set_len(1 << 30)?;
            file.write_all(&Vec::from_iter((0..1 << 20).map(|_| fastrand::u8(..))))?;
            Ok(file.sync_all()?)
        };
        let ((), space) = watch_space(dir.path(), write).unwrap();
        assert!((1 << 20..2 << 20).contains(&space.peak), "{}", space.peak);
    }
}
