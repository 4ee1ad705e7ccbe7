//! Writes that go on while their caller works.
//!
//! Invariant: a buffer belongs to the kernel from its submission until its completion is reaped, and is kept here
//! until then.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use io_uring::opcode;
use io_uring::types::Fixed;

use super::{PageWrite, Volume};
use crate::backend::uring::Ring;
use crate::{Address, AlignedBuf, BLOCK, Error, seal};

const DEPTH: usize = 64;

/// Runs of 4 KiB pages that are on their way to a volume. Without io_uring, each is written at once.
pub struct WriteBehind {
    ring: Option<Ring>,
    /// Each with whether it has been written whole.
    runs: Vec<(Address, AlignedBuf, bool)>,
    in_ring: usize,
    volume: Arc<Volume>,
}

impl WriteBehind {
    /// With nothing under way.
    pub fn new(volume: Arc<Volume>) -> WriteBehind {
        WriteBehind { ring: volume.ring(DEPTH), runs: Vec::new(), in_ring: 0, volume }
    }

    /// Whether [`start`](Self::start) returns without waiting for the device.
    pub fn is_asynchronous(&self) -> bool {
        self.ring.is_some()
    }

    /// Seals each block of each run as a page, and starts to write them. A run lies within one half of a zone.
    pub fn start(&mut self, runs: impl IntoIterator<Item = (Address, AlignedBuf)>) -> Result<(), Error> {
        self.volume.writable()?;
        for (at, mut run) in runs {
            if self.runs.len() == DEPTH {
                self.finish()?;
            }
            let volume = &self.volume;
            volume.carry_out_sentences(at, run.len());
            let place = self.ring.as_mut().zip(volume.in_one_piece(at, run.len()));
            if let Some((ring, offset)) = place {
                (0..)
                    .zip(run.chunks_mut(BLOCK))
                    .for_each(|(i, page)| seal::seal(volume.key(at), at.plus(i), page));
                let write =
                    opcode::Write::new(Fixed(0), run.as_ptr(), run.len() as u32).offset(offset).build();
                // SAFETY: the run's bytes do not move with it, and `runs` keeps it until it has been reaped.
                unsafe { ring.0.submission().push(&write.user_data(self.runs.len() as u64)) }
                    .expect("the ring has an entry for each run");
                self.in_ring += 1;
            }
            self.runs.push((at, run, false));
        }
        match &self.ring {
            Some(ring) => {
                ring.enter(0);
                Ok(())
            }
            None => self.finish(),
        }
    }

    /// Waits for all of them. What has failed is written again as by [`Volume::write`]. A flush covers only
    /// what has been waited for.
    pub fn finish(&mut self) -> Result<(), Error> {
        self.reap();
        let (mut runs, mut again) = (std::mem::take(&mut self.runs), Vec::new());
        for (at, run, written) in &mut runs {
            match written {
                true => drop(self.volume.counters.bytes_written.fetch_add(run.len() as u64, Relaxed)),
                false => again.extend(
                    (0..).zip(run.chunks_mut(BLOCK)).map(|(i, page)| PageWrite::new(at.plus(i), page)),
                ),
            }
        }
        if again.is_empty() { Ok(()) } else { self.volume.write(&mut again) }
    }

    fn reap(&mut self) {
        while let Some(ring) = self.ring.as_mut().filter(|_| self.in_ring > 0) {
            ring.enter(self.in_ring);
            for completion in ring.0.completion() {
                let (_, run, written) = &mut self.runs[completion.user_data() as usize];
                *written = completion.result() as usize == run.len();
                self.in_ring -= 1;
            }
        }
    }
}

impl Drop for WriteBehind {
    fn drop(&mut self) {
        self.reap();
    }
}
