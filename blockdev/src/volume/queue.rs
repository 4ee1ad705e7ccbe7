//! A queue that keeps many reads and writes in flight, in registered buffers.
//!
//! Invariant: a slot's buffer belongs to the kernel from its submission until its completion is reaped. The
//! queue hands out no such buffer, and waits for all of them before it is dropped.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use io_uring::opcode;
use io_uring::types::Fixed;

use super::{PageRead, PageWrite, Volume};
use crate::backend::uring::{Direction, Ring};
use crate::{Address, AlignedBuf, Error, Fault, seal};

/// A read or write that has ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completion {
    /// Its slot, which is free again.
    pub slot: usize,
    /// How a read failed, on its second try too.
    pub fault: Option<Fault>,
    /// How a write failed.
    pub error: Option<Error>,
}

#[derive(Clone, Copy)]
struct Op {
    at: Address,
    direction: Direction,
}

struct Slot {
    page: AlignedBuf,
    in_flight: Option<Op>,
}

/// Slots that each hold one page. See [`Volume::queue`].
pub struct Queue<'a> {
    volume: &'a Volume,
    /// Dropped before the buffers.
    ring: Option<Ring>,
    registered: bool,
    slots: Vec<Slot>,
    in_ring: usize,
    /// Done at once: without a ring, or because the page is not in one piece.
    ended: VecDeque<Completion>,
    bytes_read: u64,
    bytes_written: u64,
}

impl Volume {
    /// A queue of `depth` slots, up to 4096, for pages of `page_len` bytes. It seals, verifies, retries and
    /// remaps as [`read`](Self::read) and [`write`](Self::write) do. Without io_uring, its depth is one.
    ///
    /// Unlike all other calls, a queue returns with I/O in flight on the caller's thread, in a ring of its own. The kernel
    /// may interrupt that thread's system calls with `EINTR` meanwhile, and once more soon after the queue is dropped.
    pub fn queue(&self, depth: usize, page_len: usize) -> Queue<'_> {
        let mut slots: Vec<_> = (0..depth.clamp(1, 4096))
            .map(|_| Slot { page: AlignedBuf::zeroed(page_len), in_flight: None })
            .collect();
        let ring = match self.backend.descriptor() {
            Some(file) if self.io_mode().backend == "uring" => Ring::private(file, slots.len() as u32).ok(),
            _ => None,
        };
        let memory: Vec<_> = slots
            .iter_mut()
            .map(|slot| libc::iovec { iov_base: slot.page.as_mut_ptr().cast(), iov_len: page_len })
            .collect();
        // SAFETY: the buffers never move, and outlive the ring. A low memlock limit refuses this, which only costs speed.
        let registered = ring
            .as_ref()
            .is_some_and(|ring| unsafe { ring.uring.submitter().register_buffers(&memory) }.is_ok());
        Queue {
            volume: self,
            ring,
            registered,
            slots,
            in_ring: 0,
            ended: VecDeque::new(),
            bytes_read: 0,
            bytes_written: 0,
        }
    }
}

impl Queue<'_> {
    /// Whether the kernel accepted the buffers as registered ones.
    pub fn has_registered_buffers(&self) -> bool {
        self.registered
    }

    /// The page in a slot. Panics while the slot is in flight.
    pub fn page(&mut self, slot: usize) -> &mut [u8] {
        let slot = &mut self.slots[slot];
        assert!(slot.in_flight.is_none(), "the slot is in flight");
        &mut slot.page
    }

    /// Queues a read into a free slot.
    pub fn read(&mut self, slot: usize, at: Address) {
        self.push(slot, Op { at, direction: Direction::Read });
    }

    /// Queues a write of the page in a free slot.
    pub fn write(&mut self, slot: usize, at: Address) {
        let volume = self.volume;
        seal::seal(volume.key(at), at, self.page(slot));
        if volume.check_process().is_ok() {
            volume.retire_failed_blocks(at, self.page(slot).len());
        }
        self.push(slot, Op { at, direction: Direction::Write });
    }

    /// The offset at which the ring can carry out `op`, if it can.
    fn offset_for_ring(&self, op: Op, len: usize) -> Option<u64> {
        match op.direction {
            Direction::Read => self.volume.check_process().ok()?,
            Direction::Write => self.volume.prepare_write().ok()?,
        }
        self.volume.in_one_piece(op.at, len)
    }

    /// The ring, unless it is the parent's of a forked child.
    fn ring(&mut self) -> Option<&mut Ring> {
        self.volume.check_process().ok()?;
        self.ring.as_mut()
    }

    fn push(&mut self, slot: usize, op: Op) {
        let page = self.page(slot);
        let buf = page.as_mut_ptr();
        let len = page.len() as u32;
        let (Some(offset), Some(ring)) = (self.offset_for_ring(op, len as usize), &mut self.ring) else {
            let completion = self.run_now(slot, op);
            return self.ended.push_back(completion);
        };
        let index = slot as u16;
        let entry = match op.direction {
            Direction::Read if self.registered => {
                opcode::ReadFixed::new(Fixed(0), buf, len, index).offset(offset).build()
            }
            Direction::Write if self.registered => {
                opcode::WriteFixed::new(Fixed(0), buf, len, index).offset(offset).build()
            }
            Direction::Read => opcode::Read::new(Fixed(0), buf, len).offset(offset).build(),
            Direction::Write => opcode::Write::new(Fixed(0), buf, len).offset(offset).build(),
        };
        // SAFETY: the slot is marked as in flight below, so its buffer is neither handed out nor freed until it ends.
        unsafe { ring.uring.submission().push(&entry.user_data(slot as u64)) }
            .expect("the ring has an entry for each slot");
        self.slots[slot].in_flight = Some(op);
        self.in_ring += 1;
    }

    fn run_now(&mut self, slot: usize, Op { at, direction }: Op) -> Completion {
        let buf = &mut self.slots[slot].page;
        if direction == Direction::Write {
            return Completion {
                slot,
                fault: None,
                error: self.volume.write(&mut [PageWrite::new(at, buf)]).err(),
            };
        }
        let mut read = [PageRead::new(at, buf)];
        self.volume.read(&mut read);
        Completion { slot, fault: read[0].fault, error: None }
    }

    /// Hands what is queued to the kernel, without waiting.
    pub fn submit(&mut self) {
        if let Some(ring) = self.ring()
            && !ring.uring.submission().is_empty()
        {
            ring.enter(0);
        }
    }

    /// The next completion, if one is ready.
    pub fn poll(&mut self) -> Option<Completion> {
        if let Some(completion) = self.ended.pop_front() {
            return Some(completion);
        }
        let entry = self.ring()?.uring.completion().next()?;
        let slot = entry.user_data() as usize;
        let Slot { page, in_flight } = &mut self.slots[slot];
        let op = in_flight.take().expect("only slots in flight end");
        self.in_ring -= 1;
        let mut good = entry.result() as usize == page.len();
        match op.direction {
            Direction::Read => {
                self.bytes_read += page.len() as u64;
                good = good && seal::verify(self.volume.key(op.at), op.at, page).is_none();
            }
            Direction::Write => self.bytes_written += page.len() as u64,
        }
        Some(if good { Completion { slot, fault: None, error: None } } else { self.run_now(slot, op) })
    }

    /// The next completion; if none is ready, it submits what is queued and waits. `None` if nothing is in flight.
    pub fn wait(&mut self) -> Option<Completion> {
        loop {
            if let Some(completion) = self.poll() {
                return Some(completion);
            }
            if self.in_ring == 0 {
                return None;
            }
            self.ring()?.enter(1);
        }
    }
}

impl Drop for Queue<'_> {
    fn drop(&mut self) {
        while self.wait().is_some() {}
        self.volume.counters.bytes_read.fetch_add(self.bytes_read, Relaxed);
        self.volume.counters.bytes_written.fetch_add(self.bytes_written, Relaxed);
    }
}
