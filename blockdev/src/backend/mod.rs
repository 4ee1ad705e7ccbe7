//! Batched reads, writes and flushes on raw bytes.

mod batch;
pub(crate) mod pair;
mod target;
pub(crate) mod uring;

use std::io;
use std::os::fd::BorrowedFd;

pub use self::target::open_target;

/// A device, a file or a simulation of one. Offsets, lengths and buffers are aligned to 4096 bytes, and the
/// operations of one batch do not overlap. Any number of threads may call it at once.
pub trait Backend: Send + Sync {
    /// Carries out every read, in any order. What lies beyond the end reads as zeroes.
    fn read(&self, ops: &mut [ReadOp<'_>]);

    /// Carries out every write, in any order.
    fn write(&self, ops: &mut [WriteOp<'_>]);

    /// Makes durable all writes that had returned before the call.
    fn flush(&self) -> io::Result<()>;

    /// Its size in bytes.
    fn size(&self) -> u64;

    /// Sets a file's size and allocates its space. After an error the file is as it was.
    fn resize(&self, size: u64) -> io::Result<()>;

    /// How it does its I/O.
    fn io_mode(&self) -> IoMode;

    /// The open file behind it, if there is one.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// One read.
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let mut op = [ReadOp { offset, buf, errno: None }];
        self.read(&mut op);
        op[0].errno.map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
    }

    /// One write.
    fn write_at(&self, offset: u64, buf: &[u8]) -> io::Result<()> {
        let mut op = [WriteOp { offset, buf, errno: None }];
        self.write(&mut op);
        op[0].errno.map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
    }
}

/// One read of a batch.
#[derive(Debug)]
pub struct ReadOp<'a> {
    /// In bytes.
    pub offset: u64,
    /// Filled by the read.
    pub buf: &'a mut [u8],
    /// Set if it failed.
    pub errno: Option<i32>,
}

/// One write of a batch.
#[derive(Debug)]
pub struct WriteOp<'a> {
    /// In bytes.
    pub offset: u64,
    /// What to write.
    pub buf: &'a [u8],
    /// Set if it failed.
    pub errno: Option<i32>,
}

/// How a file or device is driven.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BackendKind {
    /// io_uring; where that is refused, [`Sync`](Self::Sync), and [`IoMode::fallback`] says why.
    #[default]
    Uring,
    /// `pread` and `pwrite`.
    Sync,
}

/// What may be done to a target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reading. Other readers may share a file.
    ReadOnly,
    /// Reading and writing.
    ReadWrite,
    /// The same, and a missing file is created.
    Create,
}

/// The I/O mode in effect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct IoMode {
    /// `uring`, `sync` or `simulator`.
    pub backend: &'static str,
    /// Whether O_DIRECT is in use.
    pub direct: bool,
    /// The logical sector size.
    pub sector_size: u32,
    /// A block device, as opposed to a file.
    pub is_device: bool,
    /// Why the mode is not the one asked for.
    pub fallback: Option<String>,
}
