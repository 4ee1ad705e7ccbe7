//! A second try for I/O whose error does not blame its blocks: a path that failed over, or a lack of memory.

use std::io;

use super::{Backend, ReadOp, WriteOp};
use crate::errno::is_retried;

pub(crate) fn read(backend: &dyn Backend, ops: &mut [ReadOp<'_>]) {
    backend.read(ops);
    for op in ops.iter_mut().filter(|op| op.errno.is_some_and(is_retried)) {
        op.errno = None;
        backend.read(std::slice::from_mut(op));
        // One more failure is enough: each try of a device that is gone may take a long time.
        if op.errno.is_some_and(is_retried) {
            break;
        }
    }
}

pub(crate) fn write(backend: &dyn Backend, ops: &mut [WriteOp<'_>]) {
    backend.write(ops);
    write_again(backend, ops);
}

/// The second try alone.
pub(crate) fn write_again(backend: &dyn Backend, ops: &mut [WriteOp<'_>]) {
    for op in ops.iter_mut().filter(|op| op.errno.is_some_and(is_retried)) {
        op.errno = None;
        backend.write(std::slice::from_mut(op));
        if op.errno.is_some_and(is_retried) {
            break;
        }
    }
}

pub(crate) fn read_at(backend: &dyn Backend, offset: u64, buf: &mut [u8]) -> io::Result<()> {
    let mut op = [ReadOp { offset, buf, errno: None }];
    read(backend, &mut op);
    op[0].errno.map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
}

pub(crate) fn write_at(backend: &dyn Backend, offset: u64, buf: &[u8]) -> io::Result<()> {
    let mut op = [WriteOp { offset, buf, errno: None }];
    write(backend, &mut op);
    op[0].errno.map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
}
