//! Writes that go on while their caller works.
//!
//! A thread of their own carries them out. The kernel finishes io_uring's I/O on the thread that submitted it, so
//! I/O that the caller left in flight would stall while it sleeps, and interrupt its system calls.
//!
//! Invariants:
//! - Each run is either with the thread or in `pending`, until `finish` has seen it written.
//! - The thread touches only the backend. Whatever fails is written again by the caller of `finish`, so remapping
//!   and the [`SpareSource`](super::SpareSource) run on no thread but the callers'.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{PageWrite, Volume};
use crate::io_thread::IoThread;
use crate::{Address, AlignedBuf, BLOCK, Backend, Error, WriteOp, seal};

/// Bounds the memory that runs hold.
const MAX_RUNS: usize = 64;

/// Runs of 4 KiB pages that are on their way to a volume. Without io_uring, each is written at once.
pub struct WriteBehind {
    is_asynchronous: bool,
    /// Started for the first run.
    thread: Option<IoThread<SentRun, SentRun>>,
    /// How many runs the thread has yet to give back.
    in_flight: usize,
    /// Runs for `finish` to write.
    pending: Vec<Run>,
    volume: Arc<Volume>,
}

struct Run {
    at: Address,
    pages: AlignedBuf,
}

struct SentRun {
    run: Run,
    offset: u64,
    is_written: bool,
}

fn write_runs(backend: &dyn Backend, mut runs: Vec<SentRun>) -> Vec<SentRun> {
    let mut ops: Vec<_> =
        runs.iter().map(|sent| WriteOp { offset: sent.offset, buf: &sent.run.pages, errno: None }).collect();
    backend.write(&mut ops);
    let errnos: Vec<Option<i32>> = ops.iter().map(|op| op.errno).collect();
    for (sent, errno) in runs.iter_mut().zip(errnos) {
        sent.is_written = errno.is_none();
    }
    runs
}

impl WriteBehind {
    /// With nothing under way.
    pub fn new(volume: Arc<Volume>) -> WriteBehind {
        let is_asynchronous = volume.io_mode().backend == "uring";
        WriteBehind { is_asynchronous, thread: None, in_flight: 0, pending: Vec::new(), volume }
    }

    /// Whether [`start`](Self::start) returns without waiting for the device.
    pub fn is_asynchronous(&self) -> bool {
        self.is_asynchronous
    }

    /// Seals each block of each run as a page, and starts to write them. A run lies within one half of a zone,
    /// and overlaps none that has been started since the last [`finish`](Self::finish).
    pub fn start(&mut self, runs: impl IntoIterator<Item = (Address, AlignedBuf)>) -> Result<(), Error> {
        self.volume.prepare_write()?;
        if self.is_asynchronous && self.thread.is_none() {
            let backend = self.volume.backend.clone();
            self.thread = IoThread::spawn("mendb-write", move |runs| write_runs(&*backend, runs)).ok();
            self.is_asynchronous = self.thread.is_some();
        }
        for (at, pages) in runs {
            if self.in_flight + self.pending.len() == MAX_RUNS {
                self.finish()?;
            }
            self.send(Run { at, pages });
        }
        if self.is_asynchronous { Ok(()) } else { self.finish() }
    }

    fn send(&mut self, mut run: Run) {
        let Some(thread) = &mut self.thread else { return self.pending.push(run) };
        self.volume.retire_failed_blocks(run.at, run.pages.len());
        let Some(offset) = self.volume.in_one_piece(run.at, run.pages.len()) else {
            return self.pending.push(run);
        };
        for (i, page) in (0..).zip(run.pages.chunks_mut(BLOCK)) {
            seal::seal(self.volume.key(run.at), run.at.plus(i), page);
        }
        thread.send(SentRun { run, offset, is_written: false });
        self.in_flight += 1;
    }

    /// Waits for all of them. What has failed is written again as by [`Volume::write`]. A flush covers only
    /// what has been waited for.
    pub fn finish(&mut self) -> Result<(), Error> {
        self.volume.check_process()?;
        while self.in_flight > 0 {
            let sent = self.thread.as_mut().expect("runs in flight have a thread").receive();
            self.in_flight -= 1;
            if sent.is_written {
                self.volume.counters.bytes_written.fetch_add(sent.run.pages.len() as u64, Relaxed);
            } else {
                self.pending.push(sent.run);
            }
        }
        let mut runs = std::mem::take(&mut self.pending);
        let mut writes = Vec::new();
        for Run { at, pages } in &mut runs {
            writes
                .extend((0..).zip(pages.chunks_mut(BLOCK)).map(|(i, page)| PageWrite::new(at.plus(i), page)));
        }
        if writes.is_empty() { Ok(()) } else { self.volume.write(&mut writes) }
    }
}
