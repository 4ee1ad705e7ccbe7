//! Finding the process that holds a store, from `/proc`.

use std::fmt;
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

pub(crate) struct Holder {
    pub pid: u32,
    name: Option<String>,
}

impl Holder {
    /// `None` if no process holds `path`, or if that one is hidden from us, as in another container.
    pub(crate) fn of(path: &Path) -> Option<Holder> {
        let file = fs::metadata(path).ok()?;
        let pid = by_lock(&file).or_else(|| by_descriptor(&path.canonicalize().ok()?, file.is_file()))?;
        let name = fs::read(format!("/proc/{pid}/comm")).ok();
        Some(Holder { pid, name: name.map(|name| String::from_utf8_lossy(name.trim_ascii_end()).into()) })
    }
}

/// The list of locks shows every user's processes.
fn by_lock(file: &Metadata) -> Option<u32> {
    let id = format!("{:02x}:{:02x}:{}", libc::major(file.dev()), libc::minor(file.dev()), file.ino());
    fs::read_to_string("/proc/locks").ok()?.lines().find_map(|line| {
        match Vec::from_iter(line.split_whitespace())[..] {
            [_, "FLOCK", _, _, pid, locked, ..] if locked == id => pid.parse().ok().filter(|pid| *pid > 0),
            _ => None,
        }
    })
}

/// A device is claimed without a lock, and Btrfs lists its locks under another device number than its files have.
fn by_descriptor(path: &Path, needs_lock: bool) -> Option<u32> {
    let holds = |pid: &u32| {
        let Ok(descriptors) = fs::read_dir(format!("/proc/{pid}/fd")) else { return false };
        descriptors.flatten().any(|descriptor| {
            let info =
                || fs::read_to_string(format!("/proc/{pid}/fdinfo/{}", descriptor.file_name().display()));
            // Only the link is read, since another process's file may lie on a mount that hangs.
            fs::read_link(descriptor.path()).is_ok_and(|target| target == path)
                && (!needs_lock || info().is_ok_and(|info| info.contains("FLOCK")))
        })
    };
    let processes = fs::read_dir("/proc").ok()?.flatten();
    processes.filter_map(|process| process.file_name().to_str()?.parse().ok()).find(holds)
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "process {}", self.pid)?;
        match &self.name {
            Some(name) => write!(f, " ({})", name.escape_debug()),
            None => Ok(()),
        }
    }
}
