//! Batched reads, writes and flushes on raw bytes.

mod batch;
mod file_space;
mod in_flight;
mod open;
mod page_cache;
pub(crate) mod pair;
pub(crate) mod retry;
mod target;
pub(crate) mod uring;

use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;

pub use self::open::open_target;

/// A device, a file or a simulation of one. Offsets, lengths and buffers are aligned to 4096 bytes, and the
/// operations of one batch do not overlap. Any number of threads may call it at once. The one exception to the
/// alignment is a format's write of the last sectors of a device that is not a whole number of blocks.
pub trait Backend: Send + Sync {
    /// Carries out every read, in any order. What lies beyond the end reads as zeroes.
    fn read(&self, ops: &mut [ReadOp<'_>]);

    /// Carries out every write, in any order.
    fn write(&self, ops: &mut [WriteOp<'_>]);

    /// Calls `work`, and carries out the writes that it starts, where it can while `work` goes on. Gives them all
    /// in that order, once they have ended. `work` must not wait for long.
    fn write_during<'a>(&self, work: WriteWork<'_, 'a>) -> Vec<WriteOp<'a>> {
        write_after(self, work)
    }

    /// Makes durable all writes that had returned before the call.
    fn flush(&self) -> io::Result<()>;

    /// Its size in bytes.
    fn size(&self) -> u64;

    /// Sets a file's size, and allocates the part that is new in one step. After an error the file is as it was.
    fn resize(&self, size: u64) -> io::Result<()>;

    /// Gives a range of a file back to the file system. It reads as zeroes, durably after the next flush.
    /// [`io::ErrorKind::Unsupported`] where there are no holes.
    fn punch(&self, _bytes: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Fills the holes in a range within the file, and changes no byte. No write to them may be under way.
    fn allocate(&self, _bytes: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    /// The bytes that it takes in its file system.
    fn allocated(&self) -> u64 {
        self.size()
    }

    /// Where the allocated parts of a range lie on the device, in file order and cut to the range. `None` if that
    /// is not known.
    fn extents(&self, _bytes: Range<u64>) -> Option<Vec<Extent>> {
        None
    }

    /// Whether a write may move a block to another place on the device.
    fn copies_on_write(&self) -> bool {
        false
    }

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

/// It gets a function that starts a write.
pub(crate) type WriteWork<'w, 'a> = Box<dyn FnOnce(&mut dyn FnMut(WriteOp<'a>)) + 'w>;

/// [`Backend::write_during`] as one batch.
pub(crate) fn write_after<'a>(
    backend: &(impl Backend + ?Sized),
    work: WriteWork<'_, 'a>,
) -> Vec<WriteOp<'a>> {
    let mut ops = Vec::new();
    work(&mut |op| ops.push(op));
    backend.write(&mut ops);
    ops
}

/// A stretch of a file that is in one piece on the device. All three are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Its start in the file.
    pub offset: u64,
    /// Its length.
    pub len: u64,
    /// Its start on the device.
    pub device_offset: u64,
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
    /// `uring`, `sync`, `simulator`, or the name of another backend.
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

impl IoMode {
    /// The mode of a backend of that name: a file, read and written directly, in sectors of 512 bytes. Set the fields
    /// that differ.
    pub fn new(backend: &'static str) -> IoMode {
        IoMode { backend, direct: true, sector_size: 512, is_device: false, fallback: None }
    }
}
