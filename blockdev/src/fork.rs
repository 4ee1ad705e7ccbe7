//! Keeping a forked child away from its parent's files, rings and threads.
//!
//! A child inherits every descriptor, and with it the parent's file lock and its exclusive claim on a device. So a
//! handler that runs inside `fork` takes them from the child, and marks all that was made before as the parent's.
//!
//! Invariants:
//! - `OPEN_FILES` lists exactly the descriptors of this process's [`ProcessFile`]s. It is locked while one is
//!   opened or closed, and across a fork, so no child gets one that is not listed.
//! - No other lock is taken while it is held.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::errno;

/// The forks between the first process and this one.
static GENERATION: AtomicU64 = AtomicU64::new(0);
/// The standard library's lock, which unlike `parking_lot`'s has no state outside itself that a fork could split.
static OPEN_FILES: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());

thread_local! {
    static HELD_ACROSS_FORK: Cell<Option<MutexGuard<'static, Vec<RawFd>>>> = const { Cell::new(None) };
}

fn open_files() -> MutexGuard<'static, Vec<RawFd>> {
    OPEN_FILES.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn before_fork() {
    let _ = HELD_ACROSS_FORK.try_with(|held| held.set(Some(held.take().unwrap_or_else(open_files))));
}

extern "C" fn in_parent() {
    drop(HELD_ACROSS_FORK.try_with(Cell::take));
}

extern "C" fn in_child() {
    GENERATION.fetch_add(1, Relaxed);
    let Ok(Some(mut descriptors)) = HELD_ACROSS_FORK.try_with(Cell::take) else { return };
    for descriptor in descriptors.drain(..) {
        // SAFETY: the descriptor is a `ProcessFile`'s, which neither uses nor closes it from now on. A placeholder
        // keeps its number from being reused, for the sake of anyone who has borrowed it.
        unsafe {
            let placeholder = libc::open(c"/".as_ptr(), libc::O_PATH | libc::O_CLOEXEC);
            if placeholder < 0 {
                libc::close(descriptor);
            } else {
                libc::dup3(placeholder, descriptor, libc::O_CLOEXEC);
                libc::close(placeholder);
            }
        }
    }
}

/// The process that made something.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Process {
    generation: u64,
}

impl Process {
    pub(crate) fn current() -> Process {
        // Not a `Once`, which a fork could copy while it is locked. The handlers may be installed twice.
        static INSTALLED: AtomicBool = AtomicBool::new(false);
        if !INSTALLED.load(Acquire) {
            // SAFETY: the handlers are plain functions, and the child's makes only async-signal-safe calls.
            let failed = unsafe { libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) };
            assert_eq!(failed, 0, "memory for the fork handlers");
            INSTALLED.store(true, Release);
        }
        Process { generation: GENERATION.load(Relaxed) }
    }

    /// False in a forked child.
    #[inline]
    pub(crate) fn is_current(self) -> bool {
        self.generation == GENERATION.load(Relaxed)
    }
}

/// An open file that a forked child does not inherit.
pub(crate) struct ProcessFile {
    file: ManuallyDrop<File>,
    owner: Process,
}

impl ProcessFile {
    pub(crate) fn open(open: impl FnOnce() -> io::Result<File>) -> io::Result<ProcessFile> {
        let owner = Process::current();
        let mut descriptors = open_files();
        let file = open()?;
        descriptors.push(file.as_raw_fd());
        Ok(ProcessFile { file: ManuallyDrop::new(file), owner })
    }

    /// Fails in a forked child.
    #[inline]
    pub(crate) fn get(&self) -> io::Result<&File> {
        if self.owner.is_current() {
            Ok(&self.file)
        } else {
            Err(io::Error::from_raw_os_error(errno::FORKED))
        }
    }
}

impl Drop for ProcessFile {
    fn drop(&mut self) {
        if !self.owner.is_current() {
            return;
        }
        // A child that is being spawned runs no handlers, and shares the lock until its exec.
        let _ = self.file.unlock();
        let mut descriptors = open_files();
        descriptors.retain(|descriptor| *descriptor != self.file.as_raw_fd());
        // SAFETY: this is the file's last use.
        unsafe { ManuallyDrop::drop(&mut self.file) };
    }
}
