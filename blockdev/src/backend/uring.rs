//! io_uring: a few rings that all targets and threads of the process borrow, one batch at a time.
//!
//! Invariants:
//! - A shared ring is empty whenever it is not borrowed. The kernel finishes I/O by interrupting the thread that
//!   submitted it, so I/O left behind would stall while that thread sleeps, and give its system calls `EINTR`.
//! - A shared ring is never closed. Closing one interrupts, a little later, every thread that ever used it.
//! - No file is registered with a shared ring. The kernel would keep such a file, and its lock, for a while after
//!   the process has died.
//! - No one waits for a ring.

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::{Mutex, MutexGuard, TryLockError};

use io_uring::{IoUring, Probe, opcode};
use nix::errno::Errno;

use crate::fork::Process;

pub(super) const DEPTH: u32 = 128;
/// Each takes a file descriptor. Further batches at the same moment use `pread` and `pwrite`.
const MAX_SHARED_RINGS: usize = 16;
const OPERATIONS: [u8; 6] = [
    opcode::Read::CODE,
    opcode::Write::CODE,
    opcode::Readv::CODE,
    opcode::Writev::CODE,
    opcode::ReadFixed::CODE,
    opcode::WriteFixed::CODE,
];

static SHARED_RINGS: [Mutex<Option<Ring>>; MAX_SHARED_RINGS] = [const { Mutex::new(None) }; MAX_SHARED_RINGS];

thread_local! {
    static MAY_USE_RINGS: bool = check_system_calls().is_ok();
}

/// Which way bytes move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

pub(crate) struct Ring {
    pub uring: ManuallyDrop<IoUring>,
    owner: Process,
}

impl Ring {
    fn new(depth: u32) -> io::Result<Ring> {
        // Completions then wait for our next system call instead of interrupting us. Kernels before 5.19 lack it.
        let uring = IoUring::builder().setup_coop_taskrun().build(depth).or_else(|_| IoUring::new(depth))?;
        Ok(Ring { uring: ManuallyDrop::new(uring), owner: Process::current() })
    }

    /// A ring of the caller's own, with `file` as its registered file 0.
    pub(crate) fn private(file: BorrowedFd<'_>, depth: u32) -> io::Result<Ring> {
        check_system_calls()?;
        let ring = Ring::new(depth)?;
        ring.uring.submitter().register_files(&[file.as_raw_fd()])?;
        Ok(ring)
    }

    /// Submits what is queued, and waits for `count` completions or a signal.
    pub(crate) fn enter(&self, count: usize) {
        assert!(self.owner.is_current(), "a forked child must not use its parent's ring");
        if let Err(error) = self.uring.submit_and_wait(count)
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
        // A child shares the ring with its parent, and may have reused the descriptor's number.
        if self.owner.is_current() {
            // Otherwise the kernel would let go of the file only some time after the ring is closed.
            let _ = self.uring.submitter().unregister_files();
            // SAFETY: this is the ring's last use.
            unsafe { ManuallyDrop::drop(&mut self.uring) };
        }
    }
}

/// Whether the calling thread may use io_uring, which seccomp decides for each thread. The calls are made with
/// arguments that the kernel rejects, so that they make no ring.
fn check_system_calls() -> io::Result<()> {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
        // SAFETY: -1 is neither a depth nor a descriptor, and the pointers are null.
        let result = unsafe { libc::syscall(call, -1_i64, 0_i64, 0_i64, 0_i64, 0_i64, 0_i64) };
        match Errno::result(result) {
            Ok(_) | Err(Errno::EFAULT | Errno::EINVAL | Errno::EBADF) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

/// `None` if all are borrowed.
fn borrow() -> io::Result<Option<SharedRing>> {
    let try_lock = |slot: &'static Mutex<Option<Ring>>| match slot.try_lock() {
        Ok(slot) => Some(slot),
        // A borrower empties its ring also when it panics.
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    };
    let Some(mut slot) = SHARED_RINGS.iter().find_map(try_lock) else { return Ok(None) };
    if !slot.as_ref().is_some_and(|ring| ring.owner.is_current()) {
        *slot = Some(Ring::new(DEPTH)?);
    }
    Ok(Some(SharedRing(slot)))
}

/// Why io_uring cannot do our I/O, if it cannot.
pub(super) fn probe() -> io::Result<()> {
    check_system_calls()?;
    // If all rings are at work, they work.
    let Some(mut ring) = borrow()? else { return Ok(()) };
    let mut probe = Probe::new();
    // Linux 5.1 to 5.5 set a ring up, but have neither plain reads and writes nor this question.
    let answered = ring.get().uring.submitter().register_probe(&mut probe).is_ok();
    if answered && OPERATIONS.iter().all(|code| probe.is_supported(*code)) {
        Ok(())
    } else {
        Err(io::Error::new(io::ErrorKind::Unsupported, "it lacks the operations of Linux 5.6"))
    }
}

/// An empty ring, for one batch.
pub(super) struct SharedRing(MutexGuard<'static, Option<Ring>>);

impl SharedRing {
    /// `None` if no ring is to be had.
    pub(super) fn borrow() -> Option<SharedRing> {
        if MAY_USE_RINGS.with(|may| *may) { borrow().ok()? } else { None }
    }

    pub(super) fn get(&mut self) -> &mut Ring {
        self.0.as_mut().expect("a borrowed slot has a ring")
    }
}
