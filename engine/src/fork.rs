//! Telling a forked child from the process that opened a store.
//!
//! A child has the parent's descriptors and rings, none of its threads, and a copy of every lock in whatever state
//! it was. So it must not use a store that it inherited, not even to close it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crate::{Error, Result};

/// Rises in the child at each fork. Reading it costs far less than `getpid`.
static GENERATION: AtomicU64 = AtomicU64::new(0);

extern "C" fn enter_child() {
    GENERATION.fetch_add(1, Ordering::Relaxed);
}

/// The process in which something was made.
#[derive(Clone, Copy)]
pub(crate) struct Process {
    generation: u64,
}

impl Process {
    pub(crate) fn current() -> Process {
        // Not a `Once`, which a fork could copy while it is locked. A handler that is installed twice does no harm.
        static INSTALLED: AtomicBool = AtomicBool::new(false);
        if !INSTALLED.load(Ordering::Acquire) {
            // SAFETY: the handler only adds to an atomic, which is safe in the child of a threaded process.
            let status = unsafe { libc::pthread_atfork(None, None, Some(enter_child)) };
            assert_eq!(status, 0, "pthread_atfork fails only when memory has run out");
            INSTALLED.store(true, Ordering::Release);
        }
        Process { generation: GENERATION.load(Ordering::Relaxed) }
    }

    /// Whether the caller runs in a forked child of this process.
    #[inline]
    pub(crate) fn has_forked(self) -> bool {
        GENERATION.load(Ordering::Relaxed) != self.generation
    }

    #[inline]
    pub(crate) fn check(self) -> Result<()> {
        if self.has_forked() { Err(Error::Forked) } else { Ok(()) }
    }
}
