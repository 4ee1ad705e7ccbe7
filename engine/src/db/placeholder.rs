//! Making a store in a file that has its name before the store is whole.
//!
//! That is an empty file which the user made, and whose owner, mode and mounts must stay. It is also the first
//! file of a pair, since two names cannot appear at once. Such a file starts with a placeholder block meanwhile.
//!
//! Invariants:
//! - The placeholder is durable before the file grows, and is replaced only once all else is durable.
//! - No store is opened while one of its files has the placeholder. So that file holds no commit, and the next
//!   creation may treat it as empty.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use mendb_blockdev::{AlignedBuf, BLOCK, Backend, Extent, IoMode, ReadOp, WriteOp};
use parking_lot::Mutex;

/// The block is this text, and then zeroes.
const PLACEHOLDER: &[u8] = b"mendb: a store is being created in this file, and holds no data yet\n";

/// Whether a creation in this file was interrupted.
pub(super) fn has_placeholder(file: &dyn Backend) -> bool {
    if file.io_mode().is_device {
        return false;
    }
    let mut block = AlignedBuf::zeroed(BLOCK);
    file.read_at(0, &mut block).is_ok() && block.starts_with(PLACEHOLDER)
}

/// A file whose first block is kept in memory, while the placeholder stands in for it.
pub(super) struct WithPlaceholder {
    file: Arc<dyn Backend>,
    first_block: Mutex<AlignedBuf>,
}

impl WithPlaceholder {
    pub(super) fn new(file: Arc<dyn Backend>) -> WithPlaceholder {
        assert_eq!(file.size(), 0, "the placeholder would destroy data");
        WithPlaceholder { file, first_block: Mutex::new(AlignedBuf::zeroed(BLOCK)) }
    }

    /// Makes the file empty again, after a failure.
    pub(super) fn abandon(&self) {
        let _ = self.file.resize(0);
    }

    /// Puts the real first block in place, which makes the file a store.
    pub(super) fn finish(&self) -> io::Result<()> {
        self.file.flush()?;
        self.file.write_at(0, &self.first_block.lock())?;
        self.file.flush()?;
        // If the device dropped that write, a later open would take the store for empty.
        let mut stored = AlignedBuf::zeroed(BLOCK);
        self.file.read_at(0, &mut stored)?;
        if stored.starts_with(PLACEHOLDER) { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    }
}

impl Backend for WithPlaceholder {
    fn read(&self, ops: &mut [ReadOp<'_>]) {
        self.file.read(ops);
        for op in ops.iter_mut().filter(|op| op.offset == 0) {
            op.buf[..BLOCK].copy_from_slice(&self.first_block.lock());
        }
    }

    fn write(&self, ops: &mut [WriteOp<'_>]) {
        for op in ops {
            let mut rest = [WriteOp { offset: op.offset, buf: op.buf, errno: None }];
            if op.offset == 0 {
                self.first_block.lock().copy_from_slice(&op.buf[..BLOCK]);
                rest[0].offset = BLOCK as u64;
                rest[0].buf = &op.buf[BLOCK..];
            }
            if !rest[0].buf.is_empty() {
                self.file.write(&mut rest);
            }
            op.errno = rest[0].errno;
        }
    }

    fn flush(&self) -> io::Result<()> {
        self.file.flush()
    }

    fn size(&self) -> u64 {
        self.file.size()
    }

    /// Formatting sizes the file before it writes, and after its checks. So a refusal leaves the file empty.
    fn resize(&self, size: u64) -> io::Result<()> {
        if self.file.size() == 0 {
            let mut block = AlignedBuf::zeroed(BLOCK);
            block[..PLACEHOLDER.len()].copy_from_slice(PLACEHOLDER);
            self.file.write_at(0, &block)?;
            self.file.flush()?;
        }
        self.file.resize(size)
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        assert!(bytes.start > 0, "the first block is a label");
        self.file.punch(bytes)
    }

    fn allocate(&self, bytes: Range<u64>) -> io::Result<()> {
        self.file.allocate(bytes)
    }

    fn allocated(&self) -> u64 {
        self.file.allocated()
    }

    fn extents(&self, bytes: Range<u64>) -> Option<Vec<Extent>> {
        self.file.extents(bytes)
    }

    fn copies_on_write(&self) -> bool {
        self.file.copies_on_write()
    }

    fn io_mode(&self) -> IoMode {
        self.file.io_mode()
    }
}
