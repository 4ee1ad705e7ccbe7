//! A file system with one file, whose I/O goes straight to the simulator.

use std::ffi::OsStr;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, LockOwner, OpenFlags,
    ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, Request, WriteFlags,
};
use mendb_blockdev::sim::Simulator;
use mendb_blockdev::{BLOCK, Backend};

pub(crate) const NAME: &str = "disk";
const FILE: INodeNo = INodeNo(2);
const VALID_FOR: Duration = Duration::from_secs(3600);

pub(crate) struct OneFile {
    pub medium: Arc<Simulator>,
    pub delay_nanos: Arc<AtomicU64>,
}

impl OneFile {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let kind = if ino == FILE { FileType::RegularFile } else { FileType::Directory };
        let size = if ino == FILE { self.medium.size() } else { 0 };
        FileAttr {
            ino,
            size,
            blocks: size / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind,
            perm: 0o700,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: BLOCK as u32,
        }
    }

    /// The loop device's sectors are whole blocks, so nothing else is served.
    fn serve(&self, offset: u64, len: usize, io: impl FnOnce() -> io::Result<()>) -> Result<(), Errno> {
        std::thread::sleep(Duration::from_nanos(self.delay_nanos.load(Ordering::Relaxed)));
        if !(offset | len as u64).is_multiple_of(BLOCK as u64) {
            return Err(Errno::EINVAL);
        }
        io().map_err(|_| Errno::EIO)
    }
}

impl Filesystem for OneFile {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == NAME {
            reply.entry(&VALID_FOR, &self.attributes(FILE), Generation(0))
        } else {
            reply.error(Errno::ENOENT)
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&VALID_FOR, &self.attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // The page cache would hide faults.
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes = vec![0; size as usize];
        match self.serve(offset, bytes.len(), || self.medium.read_at(offset, &mut bytes)) {
            Ok(()) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.serve(offset, data.len(), || self.medium.write_at(offset, data)) {
            Ok(()) => reply.written(data.len() as u32),
            Err(errno) => reply.error(errno),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        match self.serve(0, 0, || self.medium.flush()) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }
}
