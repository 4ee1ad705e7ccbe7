//! Carrying out a batch: neighbours are merged into one request, and a request that fails or falls short is
//! done again piece by piece, which finds the bad block.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use super::in_flight::InFlight;
use super::uring::Direction;
use super::{BackendKind, ReadOp, WriteOp, WriteWork};
use crate::BLOCK;
use crate::errno::{Class, classify};

const MAX_MERGED: usize = 1 << 20;

/// Neighbouring reads or writes, as one.
struct Request {
    offset: u64,
    /// Its part of the batch's operations, in the order of their offsets.
    ops: Range<usize>,
    /// Its part of the batch's list of buffers.
    pieces: Range<usize>,
    len: usize,
    /// The bytes moved, or a negated errno.
    result: i32,
}

/// A read or a write.
pub(super) trait Transfer {
    const DIRECTION: Direction;
    fn offset(&self) -> u64;
    /// Valid for the transfer for as long as `self` is borrowed.
    fn memory(&mut self) -> libc::iovec;
    fn errno(&mut self) -> &mut Option<i32>;
    /// Does it all with plain system calls.
    fn alone(&mut self, file: &File) -> io::Result<()>;
}

impl Transfer for ReadOp<'_> {
    const DIRECTION: Direction = Direction::Read;

    fn offset(&self) -> u64 {
        self.offset
    }

    fn memory(&mut self) -> libc::iovec {
        libc::iovec { iov_base: self.buf.as_mut_ptr().cast(), iov_len: self.buf.len() }
    }

    fn errno(&mut self) -> &mut Option<i32> {
        &mut self.errno
    }

    fn alone(&mut self, file: &File) -> io::Result<()> {
        let end =
            resume(self.buf.len(), |done| file.read_at(&mut self.buf[done..], self.offset + done as u64))?;
        self.buf[end..].fill(0);
        Ok(())
    }
}

impl Transfer for WriteOp<'_> {
    const DIRECTION: Direction = Direction::Write;

    fn offset(&self) -> u64 {
        self.offset
    }

    fn memory(&mut self) -> libc::iovec {
        libc::iovec { iov_base: self.buf.as_ptr().cast_mut().cast(), iov_len: self.buf.len() }
    }

    fn errno(&mut self) -> &mut Option<i32> {
        &mut self.errno
    }

    fn alone(&mut self, file: &File) -> io::Result<()> {
        let end = resume(self.buf.len(), |done| file.write_at(&self.buf[done..], self.offset + done as u64))?;
        if end == self.buf.len() { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::ENOSPC)) }
    }
}

/// Repeats short I/O from the last whole block. Gives where it ended, which is short of `len` only if a try
/// did not finish one block.
fn resume(len: usize, mut io: impl FnMut(usize) -> io::Result<usize>) -> io::Result<usize> {
    let mut done = 0;
    while done < len {
        match io(done) {
            Ok(count) if count < BLOCK => return Ok(done + count),
            Ok(count) => done += count / BLOCK * BLOCK,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(len)
}

/// Gives the requests for the operations in `order`, whose offsets ascend, and the buffers of those requests.
fn merge<T: Transfer>(ops: &mut [T], order: &[usize]) -> (Vec<Request>, Vec<libc::iovec>) {
    let mut requests: Vec<Request> = Vec::new();
    let mut memory: Vec<libc::iovec> = Vec::new();
    for (i, op) in order.iter().enumerate() {
        let (offset, piece) = (ops[*op].offset(), ops[*op].memory());
        let continues = |last: &&mut Request| {
            last.offset + last.len as u64 == offset && last.len + piece.iov_len <= MAX_MERGED
        };
        let Some((last, last_piece)) = requests.last_mut().filter(continues).zip(memory.last_mut()) else {
            let pieces = memory.len()..memory.len() + 1;
            requests.push(Request { offset, ops: i..i + 1, pieces, len: piece.iov_len, result: 0 });
            memory.push(piece);
            continue;
        };
        // The kernel pins each buffer by a walk of its own.
        if last_piece.iov_base.addr() + last_piece.iov_len == piece.iov_base.addr() {
            last_piece.iov_len += piece.iov_len;
        } else {
            memory.push(piece);
        }
        last.ops.end = i + 1;
        last.pieces.end = memory.len();
        last.len += piece.iov_len;
    }
    (requests, memory)
}

pub(super) fn run<T: Transfer>(file: &File, kind: BackendKind, ops: &mut [T]) {
    let mut order: Vec<usize> = (0..ops.len()).collect();
    order.sort_unstable_by_key(|op| ops[*op].offset());
    let (mut requests, memory) = merge(ops, &order);

    // A single request has nothing to overlap with, and takes one system call either way.
    let wants_ring = kind == BackendKind::Uring && requests.len() > 1;
    if let Some(mut in_flight) = if wants_ring { InFlight::new(file) } else { None } {
        for request in &requests {
            // SAFETY: `memory` outlives `in_flight`, and points into `ops`, which we borrow and leave alone until that is
            // finished, and which is writable unless this is a write.
            unsafe { in_flight.push(T::DIRECTION, request.offset, &memory[request.pieces.clone()]) };
        }
        requests.iter_mut().zip(in_flight.finish()).for_each(|(request, result)| request.result = result);
    } else {
        let call = if T::DIRECTION == Direction::Write { libc::pwritev } else { libc::preadv };
        for request in &mut requests {
            let pieces = &memory[request.pieces.clone()];
            // SAFETY: `memory` points into `ops`, as above.
            let count = unsafe {
                call(file.as_raw_fd(), pieces.as_ptr(), pieces.len() as i32, request.offset as i64)
            };
            request.result = if count < 0 { -nix::errno::Errno::last_raw() } else { count as i32 };
        }
    }

    for Request { ops: merged, len, result, .. } in requests {
        for op in &order[merged.clone()] {
            settle(file, &mut ops[*op], Outcome::of(result, len, merged.len()));
        }
    }
}

/// Sends each write that `work` starts through `in_flight`, and gives them all.
pub(super) fn write_during<'a>(
    file: &File,
    mut in_flight: InFlight<'_>,
    work: WriteWork<'_, 'a>,
) -> Vec<WriteOp<'a>> {
    let mut ops = Vec::new();
    work(&mut |mut op| {
        // SAFETY: the buffer is borrowed for longer than this call, which `in_flight` does not outlive.
        unsafe { in_flight.push(Direction::Write, op.offset, &[op.memory()]) };
        ops.push(op);
    });
    for (op, result) in ops.iter_mut().zip(in_flight.finish()) {
        settle(file, op, Outcome::of(result, op.buf.len(), 1));
    }
    ops
}

/// What the result of a request means for each of its operations.
#[derive(Clone, Copy)]
enum Outcome {
    Done,
    Failed(i32),
    /// It fell short, may pass if it is tried again, or does not say which operation has failed.
    Unknown,
}

impl Outcome {
    /// For a request of `len` bytes, into which so many `ops` were merged.
    fn of(result: i32, len: usize, ops: usize) -> Outcome {
        match usize::try_from(result) {
            Ok(moved) if moved == len => Outcome::Done,
            Err(_) if ops == 1 && classify(-result) != Class::Transient => Outcome::Failed(-result),
            _ => Outcome::Unknown,
        }
    }
}

fn settle<T: Transfer>(file: &File, op: &mut T, outcome: Outcome) {
    *op.errno() = match outcome {
        Outcome::Done => None,
        Outcome::Failed(errno) => Some(errno),
        Outcome::Unknown => op.alone(file).err().map(|error| error.raw_os_error().unwrap_or(libc::EIO)),
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_io_resumes_at_a_block_and_never_loops() {
        let mut starts = Vec::new();
        let mut counts = [BLOCK + 512, 2 * BLOCK, 100].into_iter();
        let end = resume(8 * BLOCK, |done| {
            starts.push(done);
            Ok(counts.next().expect("no try follows one that made no progress"))
        });
        assert_eq!((end.unwrap(), starts), (3 * BLOCK + 100, vec![0, BLOCK, 3 * BLOCK]));
    }

    /// The errno of a write of two blocks whose request gave `result`, and the bytes that were written after that.
    fn after(result: i32, merged: usize) -> (Option<i32>, u64) {
        let file = tempfile::tempfile().unwrap();
        let mut op = WriteOp { offset: 0, buf: &[1; 2 * BLOCK], errno: None };
        settle(&file, &mut op, Outcome::of(result, merged * 2 * BLOCK, merged));
        (op.errno, file.metadata().unwrap().len())
    }

    #[test]
    fn a_write_is_done_again_only_if_its_request_leaves_that_in_doubt() {
        let again = (None, 2 * BLOCK as u64);
        assert_eq!(after(2 * BLOCK as i32, 1), (None, 0));
        assert_eq!(after(BLOCK as i32, 1), again);
        assert_eq!(after(-libc::EAGAIN, 1), again);
        assert_eq!(after(-libc::EIO, 1), (Some(libc::EIO), 0));
        assert_eq!(after(-libc::EIO, 2), again);
    }
}
