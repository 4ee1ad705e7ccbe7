//! A new file system on a test's own device.

use std::io;
use std::path::Path;
use std::process::Command;

use nix::mount::{MntFlags, MsFlags, mount, umount2};

/// A mounted file system, which is unmounted when this is dropped.
pub struct Mount {
    folder: tempfile::TempDir,
}

impl Mount {
    /// Runs `mkfs.KIND` on the blank `device`, and mounts it with the file system's `options`.
    pub fn create(device: &Path, kind: &str, options: &str) -> io::Result<Mount> {
        let output = Command::new(format!("mkfs.{kind}")).arg("-q").arg(device).output()?;
        if !output.status.success() {
            return Err(io::Error::other(String::from_utf8_lossy(&output.stderr)));
        }
        Mount::existing(device, kind, options)
    }

    /// Mounts the file system that `device` holds.
    pub fn existing(device: &Path, kind: &str, options: &str) -> io::Result<Mount> {
        let folder = tempfile::tempdir()?;
        mount(Some(device), folder.path(), Some(kind), MsFlags::empty(), Some(options))?;
        Ok(Mount { folder })
    }

    /// Its root.
    pub fn path(&self) -> &Path {
        self.folder.path()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // Also while a failed test still has files open there.
        let _ = umount2(self.folder.path(), MntFlags::MNT_DETACH);
    }
}
