//! Read errors: from the kernel where the faulty disk can be had, else from a wrapper around the backend.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::{Arc, RwLock};

use anyhow::Result;
use mendb::{Options, testing};
use mendb_blockdev::{Access, Backend, BackendKind, IoMode, ReadOp, WriteOp, open_target};
use mendb_faultdisk::FaultDisk;

use super::stalls::{Errors, Stalls};
use super::subject::Subject;

const EIO: i32 = 5;

struct Failing {
    inner: Arc<dyn Backend>,
    bad: RwLock<BTreeSet<u64>>,
}

impl Backend for Failing {
    fn read(&self, ops: &mut [ReadOp<'_>]) {
        // The real read is done first, so that a failed one takes its time.
        self.inner.read(ops);
        let bad = self.bad.read().expect("no panic under the lock");
        for op in ops {
            if bad.range(op.offset..op.offset + op.buf.len() as u64).next().is_some() {
                op.errno = Some(EIO);
            }
        }
    }
    fn write(&self, ops: &mut [WriteOp<'_>]) {
        self.inner.write(ops);
    }
    fn flush(&self) -> io::Result<()> {
        self.inner.flush()
    }
    fn size(&self) -> u64 {
        self.inner.size()
    }
    fn resize(&self, size: u64) -> io::Result<()> {
        self.inner.resize(size)
    }
    fn io_mode(&self) -> IoMode {
        self.inner.io_mode()
    }
}

pub(super) struct ReadErrors {
    pub stalls: Stalls,
    pub errors: Errors,
    /// Where the errors came from.
    pub note: String,
}

pub(super) fn read_errors(path: &Path, rows: u64, count: usize) -> Result<ReadErrors> {
    let disk = mendb_faultdisk::availability().and_then(|()| {
        FaultDisk::new(((128 << 20) + rows * 1500).next_multiple_of(1 << 20), 1)
            .map_err(|error| error.to_string())
    });
    let disk = match disk {
        Ok(disk) => disk,
        Err(why) => {
            let note = format!(
                "read_eio: errors come from a wrapper around the backend, since there is no faulty disk ({why})."
            );
            return wrapped(path, rows, count, note);
        }
    };
    // It is filled from behind: doing that through FUSE would only take longer.
    let db = testing::format_on(disk.medium(), &Subject::options(Options::new(), rows))?;
    let mut subject = Subject::fill(db, disk.path(), rows)?.reopen()?;
    let stalls = subject.stalls(count, &|_, leaf| {
        disk.fail_reads(leaf.offset..leaf.offset + 1);
        Ok(())
    })?;
    let note = "read_eio: errors come from the kernel, through a loop device over FUSE; its healthy reads take the same path.";
    Ok(ReadErrors { stalls, errors: subject.errors, note: note.into() })
}

fn wrapped(path: &Path, rows: u64, count: usize, note: String) -> Result<ReadErrors> {
    let failing = Arc::new(Failing {
        inner: open_target(path, Access::Create, BackendKind::Uring)?,
        bad: RwLock::default(),
    });
    let db = testing::format_on(failing.clone(), &Subject::options(Options::new(), rows))?;
    let mut subject = Subject::fill(db, path, rows)?;
    let stalls = subject.stalls(count, &|_, leaf| {
        failing.bad.write().expect("no panic under the lock").insert(leaf.offset);
        Ok(())
    })?;
    Ok(ReadErrors { stalls, errors: subject.errors, note })
}
