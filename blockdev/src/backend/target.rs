//! A real device or file: opening it, locking it, and falling back where io_uring or O_DIRECT is refused.

use std::fs::{File, OpenOptions, TryLockError};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::batch::{self, Transfer};
use super::uring::Rings;
use super::{Access, Backend, BackendKind, Extent, IoMode, ReadOp, WriteOp, file_space};
use crate::{AlignedBuf, BLOCK, Error, ZONE_BYTES};

/// The kernel lets go of a dead process's ring, and with it of the target, a little after its death.
const BUSY_PATIENCE: Duration = Duration::from_millis(500);

nix::ioctl_read_bad!(sector_size_of, libc::BLKSSZGET, libc::c_int);

struct Target {
    /// Dropped before the file.
    rings: Option<Rings>,
    file: File,
    is_device: bool,
    sector_size: u32,
    direct: AtomicBool,
    no_uring: Option<String>,
    no_direct: OnceLock<String>,
}

/// Opens a block device or a regular file for exclusive use.
pub fn open_target(path: &Path, access: Access, kind: BackendKind) -> Result<Arc<dyn Backend>, Error> {
    let deadline = Instant::now() + BUSY_PATIENCE;
    let (file, is_device) = loop {
        match open_locked(path, access) {
            Err(Error::Busy { .. }) if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10))
            }
            opened => break opened?,
        }
    };
    let mut sector_size = 512;
    if is_device {
        // SAFETY: BLKSSZGET writes one int, to a place that outlives the call.
        unsafe { sector_size_of(file.as_raw_fd(), &mut sector_size) }
            .map_err(|errno| Error::io("ask for the sector size", errno.into()))?;
    }
    if sector_size as usize > BLOCK {
        return Err(Error::InvalidSize {
            size: sector_size as u64,
            reason: "sectors larger than 4 KiB are not supported",
        });
    }
    let (rings, no_uring) = match (kind == BackendKind::Uring).then(|| Rings::new(file.as_fd())).transpose() {
        Ok(rings) => (rings, None),
        Err(error) => {
            (None, Some(format!("io_uring is not available ({error}), so pread and pwrite are used")))
        }
    };
    no_uring.iter().for_each(|reason| tracing::warn!("{reason}"));
    let target = Target {
        rings,
        file,
        is_device,
        sector_size: sector_size as u32,
        direct: true.into(),
        no_uring,
        no_direct: OnceLock::new(),
    };
    if let Err(errno) = fcntl(&target.file, FcntlArg::F_SETFL(OFlag::O_DIRECT)) {
        target.leave_direct(errno.into());
    }
    target.probe();
    Ok(Arc::new(target))
}

fn open_locked(path: &Path, access: Access) -> Result<(File, bool), Error> {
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
    if let Some(kind) = existing.filter(|kind| !kind.is_file() && !is_device) {
        let what = if kind.is_dir() {
            "it is a directory"
        } else {
            "it is neither a regular file nor a block device"
        };
        return Err(fail(io::Error::new(io::ErrorKind::InvalidInput, what)));
    }
    let mut options = OpenOptions::new();
    options.read(true).write(access != Access::ReadOnly).create(existing.is_none());
    // On a device, O_EXCL fails while it is mounted or someone else has claimed it.
    let file = options.custom_flags(if is_device { libc::O_EXCL } else { 0 }).open(path).map_err(fail)?;
    if !is_device {
        match if access == Access::ReadOnly { file.try_lock_shared() } else { file.try_lock() } {
            Ok(()) if access == Access::ReadOnly || !backs_a_loop_device(path) => {}
            Ok(()) | Err(TryLockError::WouldBlock) => return Err(Error::Busy { path: path.into() }),
            Err(TryLockError::Error(error)) => return Err(Error::io("lock the file", error)),
        }
    }
    if existing.is_none() {
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        File::open(parent)
            .and_then(|parent| parent.sync_all())
            .map_err(|error| Error::io("sync the directory", error))?;
    }
    Ok((file, is_device))
}

/// An image that is attached, and perhaps mounted, holds no lock.
fn backs_a_loop_device(path: &Path) -> bool {
    let (Ok(path), Ok(devices)) = (path.canonicalize(), std::fs::read_dir("/sys/block")) else {
        return false;
    };
    let backing =
        |device: std::fs::DirEntry| std::fs::read_to_string(device.path().join("loop/backing_file")).ok();
    devices.flatten().filter_map(backing).any(|file| Path::new(file.trim_end_matches('\n')) == path)
}

impl Target {
    /// Some file systems accept O_DIRECT, and then fail the I/O.
    fn probe(&self) {
        let _ = self.read_at(0, &mut AlignedBuf::zeroed(BLOCK));
    }

    fn leave_direct(&self, why: io::Error) {
        let _ = fcntl(&self.file, FcntlArg::F_SETFL(OFlag::empty()));
        self.direct.store(false, Ordering::Relaxed);
        self.no_direct.get_or_init(|| {
            let reason = format!("O_DIRECT is not available ({why}), so I/O goes through the page cache");
            tracing::warn!("{reason}");
            reason
        });
    }

    /// Takes the space where the file system has no call for it, as ext3 has none. Otherwise the file would be
    /// sparse, and on a full disk not even a delete could be logged.
    fn write_zeroes(&self, bytes: Range<u64>) -> io::Result<()> {
        let zeroes = AlignedBuf::zeroed(ZONE_BYTES as usize);
        // Only whole blocks can be written. A block that the range shares is allocated or lies at the very end.
        let end = bytes.end / BLOCK as u64 * BLOCK as u64;
        for offset in (bytes.start.next_multiple_of(BLOCK as u64)..end).step_by(zeroes.len()) {
            self.write_at(offset, &zeroes[..(end - offset).min(ZONE_BYTES) as usize])?;
        }
        Ok(())
    }

    fn extend(&self, bytes: Range<u64>) -> io::Result<()> {
        match file_space::allocate(&self.file, bytes.clone()) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => self.write_zeroes(bytes.clone())?,
            allocated => allocated?,
        }
        self.file.set_len(bytes.end)
    }

    fn run<T: Transfer>(&self, ops: &mut [T]) {
        let direct = self.direct.load(Ordering::Relaxed);
        batch::run(&self.file, self.rings.as_ref(), ops);
        if direct && ops.iter_mut().any(|op| *op.errno() == Some(libc::EINVAL)) {
            self.leave_direct(io::Error::from_raw_os_error(libc::EINVAL));
            batch::run(&self.file, self.rings.as_ref(), ops);
        }
    }
}

impl Backend for Target {
    fn read(&self, ops: &mut [ReadOp<'_>]) {
        self.run(ops);
    }

    fn write(&self, ops: &mut [WriteOp<'_>]) {
        self.run(ops);
    }

    fn flush(&self) -> io::Result<()> {
        // io_uring would only hand this to a worker thread.
        self.file.sync_data()
    }

    fn size(&self) -> u64 {
        // This works for devices as well, and no I/O uses the file's position.
        io::Seek::seek(&mut &self.file, io::SeekFrom::End(0)).unwrap_or(0)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let old = self.size();
        if self.is_device {
            return if size <= old { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::ENOSPC)) };
        }
        if size <= old {
            return self.file.set_len(size);
        }
        file_space::check_free_space(&self.file, size - old)?;
        if let Err(error) = self.extend(old..size) {
            self.file.set_len(old)?;
            return Err(error);
        }
        self.probe();
        Ok(())
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        if self.is_device {
            return Err(io::ErrorKind::Unsupported.into());
        }
        file_space::punch(&self.file, bytes)
    }

    fn allocate(&self, bytes: Range<u64>) -> io::Result<()> {
        if self.is_device || bytes.is_empty() {
            return Ok(());
        }
        file_space::check_free_space(&self.file, (bytes.end - bytes.start).saturating_sub(self.allocated()))?;
        match file_space::allocate(&self.file, bytes.clone()) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                file_space::holes(&self.file, bytes)?.into_iter().try_for_each(|hole| self.write_zeroes(hole))
            }
            allocated => allocated,
        }
    }

    fn allocated(&self) -> u64 {
        match file_space::allocated(&self.file) {
            Ok(allocated) if !self.is_device => allocated,
            _ => self.size(),
        }
    }

    fn extents(&self, bytes: Range<u64>) -> Option<Vec<Extent>> {
        file_space::extents(&self.file, bytes)
    }

    fn io_mode(&self) -> IoMode {
        let reasons: Vec<&str> =
            self.no_uring.iter().chain(self.no_direct.get()).map(String::as_str).collect();
        IoMode {
            backend: if self.rings.is_some() { "uring" } else { "sync" },
            direct: self.direct.load(Ordering::Relaxed),
            sector_size: self.sector_size,
            is_device: self.is_device,
            fallback: (!reasons.is_empty()).then(|| reasons.join("; ")),
        }
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.file.as_fd())
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        // A ring, or a child between fork and exec, may hold the file a little longer.
        let _ = self.file.unlock();
    }
}
