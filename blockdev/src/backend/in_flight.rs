//! One batch of requests on its way through a shared ring, and the wait for it.
//!
//! A thread that sleeps through a short batch takes a tenth of a commit's time to wake up again. So it first watches the
//! ring for a moment, and yields its core meanwhile. Where that does not pay, it tries less and less often.

use std::cell::Cell;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use io_uring::opcode;
use io_uring::types::Fd;

use super::uring::{DEPTH, Direction, SharedRing};

/// The kernel prepares all of a submission before the device sees any of it. So a long batch goes in pieces of this
/// size, and the device works on one while the next is prepared.
const SUBMIT_REQUESTS: usize = 4;
const SUBMIT_BYTES: usize = 64 << 10;
/// A batch is watched for so long, unless it has more bytes than a device moves in that time.
const MAX_POLL: Duration = Duration::from_micros(400);
const MAX_POLLED_BYTES: usize = 512 << 10;

thread_local! {
    static BACKOFF: Cell<Backoff> = Cell::default();
}

/// Keeps a thread from polling for a slow device, or where a yield gives its core away for long.
#[derive(Clone, Copy, Default)]
struct Backoff {
    /// The batches that are not polled for after the next failure.
    penalty: u32,
    /// Those that are left of the last penalty.
    skips: u32,
}

impl Backoff {
    const MIN_PENALTY: u32 = 8;
    const MAX_PENALTY: u32 = 4096;

    /// Runs `poll` unless it has failed of late. It says whether it paid.
    fn try_poll(mut self, poll: impl FnOnce() -> bool) -> Backoff {
        if self.skips > 0 {
            self.skips -= 1;
        } else if poll() {
            self.penalty -= self.penalty.div_ceil(32);
        } else {
            self.penalty = (4 * self.penalty).clamp(Backoff::MIN_PENALTY, Backoff::MAX_PENALTY);
            self.skips = self.penalty;
        }
        self
    }
}

/// Dropping it waits for all its requests.
pub(super) struct InFlight<'a> {
    ring: SharedRing,
    file: &'a File,
    /// For each request that has ended: the bytes moved, or a negated errno.
    results: Vec<i32>,
    unfinished: usize,
    bytes: usize,
    /// Those that the kernel has yet to see.
    queued_bytes: usize,
}

impl<'a> InFlight<'a> {
    /// `None` if no ring is to be had.
    pub(super) fn new(file: &'a File) -> Option<InFlight<'a>> {
        let ring = SharedRing::borrow()?;
        Some(InFlight { ring, file, results: Vec::new(), unfinished: 0, bytes: 0, queued_bytes: 0 })
    }

    /// # Safety
    /// The buffers must stay valid, and writable for a read, until this is finished or dropped. So must `memory` itself,
    /// if it has several.
    pub(super) unsafe fn push(&mut self, direction: Direction, offset: u64, memory: &[libc::iovec]) {
        while self.unfinished == DEPTH as usize {
            // Waiting for half keeps the device busy.
            self.wait_for(self.unfinished / 2);
        }
        let fd = Fd(self.file.as_raw_fd());
        let len: usize = memory.iter().map(|piece| piece.iov_len).sum();
        let entry = match (memory, direction) {
            ([one], Direction::Read) => {
                opcode::Read::new(fd, one.iov_base.cast(), len as u32).offset(offset).build()
            }
            ([one], Direction::Write) => {
                opcode::Write::new(fd, one.iov_base.cast(), len as u32).offset(offset).build()
            }
            (all, Direction::Read) => {
                opcode::Readv::new(fd, all.as_ptr(), all.len() as u32).offset(offset).build()
            }
            (all, Direction::Write) => {
                opcode::Writev::new(fd, all.as_ptr(), all.len() as u32).offset(offset).build()
            }
        };
        let entry = entry.user_data(self.results.len() as u64);
        self.results.push(0);
        let uring = &mut self.ring.get().uring;
        // SAFETY: the caller keeps the memory valid.
        unsafe { uring.submission().push(&entry) }.expect("the ring is not full");
        self.unfinished += 1;
        self.bytes += len;
        self.queued_bytes += len;
        if self.queued_bytes >= SUBMIT_BYTES || uring.submission().len() >= SUBMIT_REQUESTS {
            self.wait_for(0);
        }
    }

    /// Gives the result of each request: the bytes moved, or a negated errno.
    pub(super) fn finish(mut self) -> Vec<i32> {
        if self.bytes <= MAX_POLLED_BYTES {
            BACKOFF.set(BACKOFF.get().try_poll(|| self.poll()));
        }
        self.wait_for_all();
        std::mem::take(&mut self.results)
    }

    /// False unless all requests end in time.
    fn poll(&mut self) -> bool {
        if self.queued_bytes > 0 {
            self.wait_for(0);
        }
        let deadline = Instant::now() + MAX_POLL;
        while self.unfinished > 0 {
            // The kernel's worker that ends a write may need this core. Results are posted at any system call.
            std::thread::yield_now();
            self.take_results();
            if Instant::now() > deadline {
                return false;
            }
        }
        true
    }

    fn wait_for_all(&mut self) {
        while self.unfinished > 0 {
            self.wait_for(self.unfinished);
        }
    }

    /// Submits what is queued, and waits until `count` more requests have ended or a signal comes.
    fn wait_for(&mut self, count: usize) {
        self.ring.get().enter(count);
        self.queued_bytes = 0;
        self.take_results();
    }

    fn take_results(&mut self) {
        for completion in self.ring.get().uring.completion() {
            self.results[completion.user_data() as usize] = completion.result();
            self.unfinished -= 1;
        }
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.wait_for_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of so many batches are polled for, if each poll has this outcome.
    fn polls(backoff: &mut Backoff, batches: u32, pays: bool) -> u32 {
        let mut polls = 0;
        for _ in 0..batches {
            *backoff = backoff.try_poll(|| {
                polls += 1;
                pays
            });
        }
        polls
    }

    #[test]
    fn polling_all_but_stops_where_it_fails_and_comes_back_where_it_pays() {
        let backoff = &mut Backoff::default();
        assert_eq!(polls(backoff, 100, true), 100);
        assert!((1..=10).contains(&polls(backoff, 20_000, false)));
        assert!(polls(backoff, 20_000, true) >= 20_000 - Backoff::MAX_PENALTY);
        assert_eq!(polls(backoff, 1, false), 1);
        assert_eq!(polls(backoff, 100, true), 100 - Backoff::MIN_PENALTY, "old failures are forgotten");
    }
}
