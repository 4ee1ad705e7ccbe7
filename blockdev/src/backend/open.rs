//! Opening a device or a file for exclusive use.

use std::fs::{File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::target::Target;
use super::{Access, Backend, BackendKind};
use crate::Error;
use crate::fork::ProcessFile;

/// A process that was killed keeps its target until its memory is freed and its last writes have landed.
const BUSY_TIMEOUT: Duration = Duration::from_secs(2);

/// Opens a block device or a regular file for exclusive use. If it is in use, this waits two seconds for it.
///
/// The target belongs to this process. In a forked child all its I/O fails, and the child does not keep it locked.
pub fn open_target(path: &Path, access: Access, kind: BackendKind) -> Result<Arc<dyn Backend>, Error> {
    let deadline = Instant::now() + BUSY_TIMEOUT;
    loop {
        match open_locked(path, access) {
            Err(Error::Busy { .. }) if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10));
            }
            opened => return Ok(Arc::new(Target::new(opened?, access, kind)?)),
        }
    }
}

fn open_locked(path: &Path, access: Access) -> Result<ProcessFile, Error> {
    let fail = |error: io::Error| match error.raw_os_error() {
        Some(libc::ENOENT) if access == Access::Create => {
            Error::Missing { path: path.parent().unwrap_or(path).into() }
        }
        Some(libc::ENOENT) => Error::Missing { path: path.into() },
        Some(libc::EBUSY) => Error::Busy { path: path.into() },
        _ => Error::io("open the target", error),
    };
    let existing = match std::fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound && access == Access::Create => None,
        metadata => Some(metadata.map_err(fail)?.file_type()),
    };
    let is_device = existing.is_some_and(|kind| kind.is_block_device());
    if let Some(kind) = existing
        && !kind.is_file()
        && !is_device
    {
        let what = if kind.is_dir() {
            "it is a directory"
        } else {
            "it is neither a regular file nor a block device"
        };
        return Err(fail(io::Error::new(io::ErrorKind::InvalidInput, what)));
    }
    let mut options = OpenOptions::new();
    options.read(true).write(access != Access::ReadOnly).create(existing.is_none());
    if is_device {
        // This fails while the device is mounted or someone else has claimed it.
        options.custom_flags(libc::O_EXCL);
    }
    let file = ProcessFile::open(|| options.open(path)).map_err(fail)?;
    if !is_device {
        lock(file.get().map_err(fail)?, path, access)?;
    }
    if existing.is_none() {
        sync_parent(path).map_err(|error| Error::io("sync the directory", error))?;
    }
    Ok(file)
}

fn lock(file: &File, path: &Path, access: Access) -> Result<(), Error> {
    let locked = if access == Access::ReadOnly { file.try_lock_shared() } else { file.try_lock() };
    match locked {
        Ok(()) if access == Access::ReadOnly || !backs_a_loop_device(path) => Ok(()),
        Ok(()) | Err(TryLockError::WouldBlock) => Err(Error::Busy { path: path.into() }),
        Err(TryLockError::Error(error)) => Err(Error::io("lock the file", error)),
    }
}

fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    File::open(parent)?.sync_all()
}

/// An image that is attached, and perhaps mounted, holds no lock.
fn backs_a_loop_device(path: &Path) -> bool {
    let Ok(path) = path.canonicalize() else { return false };
    let Ok(devices) = std::fs::read_dir("/sys/block") else { return false };
    let backing =
        |device: std::fs::DirEntry| std::fs::read_to_string(device.path().join("loop/backing_file")).ok();
    devices.flatten().filter_map(backing).any(|file| Path::new(file.trim_end_matches('\n')) == path)
}
