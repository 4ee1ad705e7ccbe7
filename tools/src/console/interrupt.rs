//! Ctrl-C and SIGTERM.
//!
//! A store survives a kill at any moment, so most commands just die. Those that have something to tidy or
//! to report call [`defer`], and then [`check`] between steps; [`cancel_flag`] has the engine do that in its long
//! operations. A second signal ends them at once.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use crate::failure::{Failure, Result};

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From now on, the first signal only makes [`check`] fail. Call it once.
pub(crate) fn defer() {
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, Arc::clone(&INTERRUPTED))
            .and_then(|_| flag::register(signal, Arc::clone(&INTERRUPTED)))
            .expect("SIGINT and SIGTERM can be handled");
    }
}

/// Like [`defer`], and gives the flag that the first signal sets.
pub(crate) fn cancel_flag() -> Arc<AtomicBool> {
    defer();
    Arc::clone(&INTERRUPTED)
}

/// Fails once a deferred signal has come.
pub(crate) fn check() -> Result {
    if INTERRUPTED.load(Ordering::Relaxed) {
        return Err(Failure::interrupted());
    }
    Ok(())
}

/// A file or pipe whose reads fail after a signal, where plain ones would go on waiting.
pub(crate) struct Interruptible(pub(crate) File);

impl Read for Interruptible {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // The signal may go to another thread, so the wait has a timeout.
        const WAIT_MS: u16 = 100;
        while check().is_ok() {
            match poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], WAIT_MS) {
                Ok(0) | Err(Errno::EINTR) => {}
                // Ctrl-C also ends the program that feeds the pipe, and that is not the end of the input.
                Ok(_) if check().is_err() => {}
                Ok(_) => return self.0.read(buffer),
                Err(errno) => return Err(errno.into()),
            }
        }
        Err(io::Error::other("interrupted"))
    }
}
