//! A real device or file, with its fallbacks for where io_uring, O_DIRECT or `fallocate` is refused.
//!
//! Invariants:
//! - A read is not served from the page cache, unless it is of bytes that the kernel has yet to write back.
//! - A target that has left direct I/O does not return to it.
//! - No I/O depends on the file's position.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::FileTypeExt;
use std::sync::OnceLock;

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::batch::{self, Transfer};
use super::in_flight::InFlight;
use super::uring;
use super::{
    Access, Backend, BackendKind, Extent, IoMode, ReadOp, WriteOp, WriteWork, file_space, page_cache,
    write_after,
};
use crate::fork::ProcessFile;
use crate::{AlignedBuf, BLOCK, Error, ZONE_BYTES, errno};

nix::ioctl_read_bad!(sector_size_of, libc::BLKSSZGET, libc::c_int);

pub(super) struct Target {
    file: ProcessFile,
    /// The one in effect.
    kind: BackendKind,
    is_device: bool,
    sector_size: u32,
    /// The kernel has said that O_DIRECT bypasses the page cache here.
    direct_is_confirmed: bool,
    /// Why io_uring was asked for and is not used.
    no_uring: Option<String>,
    /// Why O_DIRECT is not used.
    no_direct: OnceLock<String>,
}

fn sector_size(device: &File) -> Result<u32, Error> {
    let mut size = 0;
    // SAFETY: BLKSSZGET writes one int, to a place that outlives the call.
    unsafe { sector_size_of(device.as_raw_fd(), &mut size) }
        .map_err(|errno| Error::io("ask for the sector size", errno.into()))?;
    if size as usize > BLOCK {
        let reason = "sectors larger than 4 KiB are not supported";
        return Err(Error::InvalidSize { size: size as u64, reason });
    }
    Ok(size as u32)
}

impl Target {
    pub(super) fn new(owned: ProcessFile, access: Access, mut kind: BackendKind) -> Result<Target, Error> {
        let fail = |error| Error::io("open the target", error);
        let file = owned.get().map_err(fail)?;
        let metadata = file.metadata().map_err(fail)?;
        let is_device = metadata.file_type().is_block_device();
        let sector_size = if is_device { sector_size(file)? } else { 512 };
        if !is_device && metadata.len() == 0 && access != Access::ReadOnly {
            file_space::disable_copy_on_write(file);
        }
        let mut no_uring = None;
        if kind == BackendKind::Uring
            && let Err(error) = uring::probe()
        {
            let reason = format!("io_uring is not available ({error}), so pread and pwrite are used");
            tracing::warn!("{reason}");
            no_uring = Some(reason);
            kind = BackendKind::Sync;
        }
        let supports_direct = page_cache::supports_direct_io(file);
        let direct = match supports_direct {
            Some(false) => Err(io::Error::other("the file system would buffer it")),
            _ => fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).map_err(io::Error::from),
        };
        page_cache::disable_read_ahead(file);
        let target = Target {
            file: owned,
            kind,
            is_device,
            sector_size,
            direct_is_confirmed: supports_direct == Some(true),
            no_uring,
            no_direct: OnceLock::new(),
        };
        if let Err(error) = direct {
            target.leave_direct(error);
        }
        target.probe_direct();
        Ok(target)
    }

    /// Some file systems accept O_DIRECT, and then fail the I/O.
    fn probe_direct(&self) {
        let _ = self.read_at(0, &mut AlignedBuf::zeroed(BLOCK));
    }

    fn is_direct(&self) -> bool {
        self.no_direct.get().is_none()
    }

    fn leave_direct(&self, why: io::Error) {
        if let Ok(file) = self.file.get() {
            let _ = fcntl(file, FcntlArg::F_SETFL(OFlag::empty()));
        }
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

    fn extend(&self, file: &File, bytes: Range<u64>) -> io::Result<()> {
        match file_space::allocate(file, bytes.clone()) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => self.write_zeroes(bytes.clone())?,
            allocated => allocated?,
        }
        file.set_len(bytes.end)
    }

    fn run<T: Transfer>(&self, ops: &mut [T]) {
        let Ok(file) = self.file.get() else {
            return ops.iter_mut().for_each(|op| *op.errno() = Some(errno::FORKED));
        };
        let was_direct = self.is_direct();
        batch::run(file, self.kind, ops);
        if was_direct {
            self.fall_back_if_refused(file, ops);
        }
    }

    /// After direct I/O: does it again through the page cache, if the file system has refused it.
    fn fall_back_if_refused<T: Transfer>(&self, file: &File, ops: &mut [T]) {
        if ops.iter_mut().any(|op| *op.errno() == Some(libc::EINVAL)) {
            self.leave_direct(io::Error::from_raw_os_error(libc::EINVAL));
            batch::run(file, self.kind, ops);
        }
    }
}

impl Backend for Target {
    fn read(&self, ops: &mut [ReadOp<'_>]) {
        if !(self.direct_is_confirmed && self.is_direct())
            && let Ok(file) = self.file.get()
        {
            for run in ops.chunk_by(|before, after| before.offset + before.buf.len() as u64 == after.offset) {
                let len: u64 = run.iter().map(|op| op.buf.len() as u64).sum();
                page_cache::evict(file, run[0].offset..run[0].offset + len);
            }
        }
        self.run(ops);
    }

    fn write(&self, ops: &mut [WriteOp<'_>]) {
        self.run(ops);
    }

    fn write_during<'a>(&self, work: WriteWork<'_, 'a>) -> Vec<WriteOp<'a>> {
        if self.kind == BackendKind::Uring
            && let Ok(file) = self.file.get()
            && let Some(in_flight) = InFlight::new(file)
        {
            let was_direct = self.is_direct();
            let mut ops = batch::write_during(file, in_flight, work);
            if was_direct {
                self.fall_back_if_refused(file, &mut ops);
            }
            return ops;
        }
        write_after(self, work)
    }

    fn flush(&self) -> io::Result<()> {
        // io_uring would only hand this to a worker thread.
        self.file.get()?.sync_data()
    }

    fn size(&self) -> u64 {
        // Unlike the length in the metadata, this works for devices as well.
        self.file.get().and_then(|mut file| file.seek(SeekFrom::End(0))).unwrap_or(0)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let mut file = self.file.get()?;
        let old = file.seek(SeekFrom::End(0))?;
        if self.is_device {
            return if size <= old { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::ENOSPC)) };
        }
        if size <= old {
            return file.set_len(size);
        }
        file_space::check_free_space(file, size - old)?;
        if old == 0 {
            file_space::disable_copy_on_write(file);
        }
        if let Err(error) = self.extend(file, old..size) {
            // The first error tells more than this one would.
            let _ = file.set_len(old);
            return Err(error);
        }
        self.probe_direct();
        Ok(())
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        if self.is_device {
            return Err(io::ErrorKind::Unsupported.into());
        }
        file_space::punch(self.file.get()?, bytes)
    }

    fn allocate(&self, bytes: Range<u64>) -> io::Result<()> {
        let file = self.file.get()?;
        if self.is_device || bytes.is_empty() {
            return Ok(());
        }
        file_space::check_free_space(file, (bytes.end - bytes.start).saturating_sub(self.allocated()))?;
        match file_space::allocate(file, bytes.clone()) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                file_space::holes(file, bytes)?.into_iter().try_for_each(|hole| self.write_zeroes(hole))
            }
            allocated => allocated,
        }
    }

    fn allocated(&self) -> u64 {
        match self.file.get().and_then(file_space::allocated) {
            Ok(allocated) if !self.is_device => allocated,
            _ => self.size(),
        }
    }

    fn extents(&self, bytes: Range<u64>) -> Option<Vec<Extent>> {
        file_space::extents(self.file.get().ok()?, bytes)
    }

    fn copies_on_write(&self) -> bool {
        !self.is_device && self.file.get().is_ok_and(file_space::copies_on_write)
    }

    fn io_mode(&self) -> IoMode {
        let reasons: Vec<&str> =
            self.no_uring.iter().chain(self.no_direct.get()).map(String::as_str).collect();
        IoMode {
            backend: if self.kind == BackendKind::Uring { "uring" } else { "sync" },
            direct: self.is_direct(),
            sector_size: self.sector_size,
            is_device: self.is_device,
            fallback: if reasons.is_empty() { None } else { Some(reasons.join("; ")) },
        }
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.file.get().ok().map(File::as_fd)
    }
}
