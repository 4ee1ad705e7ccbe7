//! io_uring. Each caller borrows a ring of its own, so no lock is held across a wait.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use io_uring::types::Fixed;
use io_uring::{IoUring, opcode};
use parking_lot::Mutex;

const DEPTH: u32 = 128;
/// Idle rings that are kept.
const KEPT: usize = 64;

/// Neighbouring reads or writes, as one.
pub(super) struct Request {
    pub offset: u64,
    pub pieces: Range<usize>,
    pub len: usize,
    /// The bytes moved, or a negated errno.
    pub result: i32,
}

/// A ring with the target as its registered file 0.
pub(crate) struct Ring(pub IoUring);

impl Ring {
    pub(crate) fn new(file: BorrowedFd<'_>, depth: u32) -> io::Result<Ring> {
        // Completions then wait for our next system call instead of interrupting us. Kernels before 5.19 lack it.
        let ring = IoUring::builder().setup_coop_taskrun().build(depth).or_else(|_| IoUring::new(depth))?;
        ring.submitter().register_files(&[file.as_raw_fd()])?;
        // A seccomp filter may allow the set-up and refuse the rest.
        ring.submit_and_wait(0)?;
        Ok(Ring(ring))
    }

    /// Submits what is queued, and waits for `count` completions or a signal.
    pub(crate) fn enter(&self, count: usize) {
        if let Err(error) = self.0.submit_and_wait(count)
            && !matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN | libc::EBUSY | libc::ENOMEM))
        {
            // The kernel may still be using the caller's memory, so neither returning nor unwinding is safe.
            eprintln!("mendb: io_uring failed with I/O in flight: {error}");
            std::process::abort();
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // Otherwise the kernel would let go of the file only some time after the ring is closed.
        let _ = self.0.submitter().unregister_files();
    }
}

pub(super) struct Rings(Mutex<Vec<Ring>>);

impl Rings {
    pub(super) fn new(file: BorrowedFd<'_>) -> io::Result<Rings> {
        Ok(Rings(Mutex::new(vec![Ring::new(file, DEPTH)?])))
    }

    /// Returns when every request has ended. False, with nothing done, if no ring is to be had.
    ///
    /// # Safety
    /// `memory` must be valid for the whole call, and writable unless `write` is set.
    pub(super) unsafe fn run(
        &self,
        file: impl AsFd,
        requests: &mut [Request],
        memory: &[libc::iovec],
        write: bool,
    ) -> bool {
        let idle = self.0.lock().pop();
        let Some(mut ring) = idle.or_else(|| Ring::new(file.as_fd(), DEPTH).ok()) else { return false };
        let (mut sent, mut ended) = (0, 0);
        while ended < requests.len() {
            while sent < requests.len() && sent - ended < DEPTH as usize {
                let Request { offset, pieces, len, .. } = &requests[sent];
                let (pieces, len) = (&memory[pieces.clone()], *len as u32);
                let entry = match (pieces, write) {
                    ([one], false) => {
                        opcode::Read::new(Fixed(0), one.iov_base.cast(), len).offset(*offset).build()
                    }
                    ([one], true) => {
                        opcode::Write::new(Fixed(0), one.iov_base.cast(), len).offset(*offset).build()
                    }
                    (_, false) => opcode::Readv::new(Fixed(0), pieces.as_ptr(), pieces.len() as u32)
                        .offset(*offset)
                        .build(),
                    (_, true) => opcode::Writev::new(Fixed(0), pieces.as_ptr(), pieces.len() as u32)
                        .offset(*offset)
                        .build(),
                };
                // SAFETY: the caller keeps the memory valid, and nothing here returns or panics until all has ended.
                if unsafe { ring.0.submission().push(&entry.user_data(sent as u64)) }.is_err() {
                    break;
                }
                sent += 1;
            }
            ring.enter(if sent == requests.len() { sent - ended } else { (sent - ended).div_ceil(2) });
            for completion in ring.0.completion() {
                requests[completion.user_data() as usize].result = completion.result();
                ended += 1;
            }
        }
        let mut idle = self.0.lock();
        if idle.len() < KEPT {
            idle.push(ring);
        }
        true
    }
}
