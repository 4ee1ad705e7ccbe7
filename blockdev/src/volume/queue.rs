//! A queue that keeps many reads and writes in flight, in registered buffers.
//!
//! Invariant: a slot's buffer belongs to the kernel from its submission until its completion is reaped. The
//! queue hands out no such buffer, and waits for all of them before it is dropped.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use io_uring::opcode;
use io_uring::types::Fixed;

use super::{PageRead, PageWrite, Volume};
use crate::backend::uring::Ring;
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
    write: bool,
}

/// Slots that each hold one page. See [`Volume::queue`].
pub struct Queue<'a> {
    volume: &'a Volume,
    /// Dropped before the buffers.
    ring: Option<Ring>,
    registered: bool,
    slots: Vec<(AlignedBuf, Option<Op>)>,
    in_ring: usize,
    /// Done at once: without a ring, or because the page is not in one piece.
    ended: VecDeque<Completion>,
    moved: [u64; 2],
}

impl Volume {
    /// A queue of `depth` slots, up to 4096, for pages of `page_len` bytes. It seals, verifies, retries and
    /// remaps as [`read`](Self::read) and [`write`](Self::write) do. Without io_uring, its depth is one.
    pub fn queue(&self, depth: usize, page_len: usize) -> Queue<'_> {
        let mut slots: Vec<_> =
            (0..depth.clamp(1, 4096)).map(|_| (AlignedBuf::zeroed(page_len), None)).collect();
        let ring = self.ring(slots.len());
        let memory: Vec<_> = slots
            .iter_mut()
            .map(|(buf, _)| libc::iovec { iov_base: buf.as_mut_ptr().cast(), iov_len: page_len })
            .collect();
        // SAFETY: the buffers never move, and outlive the ring. A low memlock limit refuses this, which only costs speed.
        let registered =
            ring.as_ref().is_some_and(|ring| unsafe { ring.0.submitter().register_buffers(&memory) }.is_ok());
        Queue { volume: self, ring, registered, slots, in_ring: 0, ended: VecDeque::new(), moved: [0; 2] }
    }
}

impl Queue<'_> {
    /// Whether the kernel accepted the buffers as registered ones.
    pub fn has_registered_buffers(&self) -> bool {
        self.registered
    }

    /// The page in a slot. Panics while the slot is in flight.
    pub fn page(&mut self, slot: usize) -> &mut [u8] {
        let (buf, op) = &mut self.slots[slot];
        assert!(op.is_none(), "the slot is in flight");
        buf
    }

    /// Queues a read into a free slot.
    pub fn read(&mut self, slot: usize, at: Address) {
        self.push(slot, Op { at, write: false });
    }

    /// Queues a write of the page in a free slot.
    pub fn write(&mut self, slot: usize, at: Address) {
        let volume = self.volume;
        seal::seal(volume.key(at), at, self.page(slot));
        volume.carry_out_sentences(at, self.page(slot).len());
        self.push(slot, Op { at, write: true });
    }

    fn push(&mut self, slot: usize, op: Op) {
        let page = self.page(slot);
        let (buf, len) = (page.as_mut_ptr(), page.len() as u32);
        let whole = self.volume.in_one_piece(op.at, len as usize);
        let (Some(ring), Some(offset), true) =
            (&mut self.ring, whole, !op.write || self.volume.writable().is_ok())
        else {
            let completion = self.alone(slot, op);
            return self.ended.push_back(completion);
        };
        let entry = match (op.write, self.registered) {
            (false, true) => opcode::ReadFixed::new(Fixed(0), buf, len, slot as u16).offset(offset).build(),
            (true, true) => opcode::WriteFixed::new(Fixed(0), buf, len, slot as u16).offset(offset).build(),
            (false, false) => opcode::Read::new(Fixed(0), buf, len).offset(offset).build(),
            (true, false) => opcode::Write::new(Fixed(0), buf, len).offset(offset).build(),
        };
        // SAFETY: the slot is marked as in flight below, so its buffer is neither handed out nor freed until it ends.
        unsafe { ring.0.submission().push(&entry.user_data(slot as u64)) }
            .expect("the ring has an entry for each slot");
        self.slots[slot].1 = Some(op);
        self.in_ring += 1;
    }

    fn alone(&mut self, slot: usize, Op { at, write }: Op) -> Completion {
        let buf = &mut self.slots[slot].0;
        if write {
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
        if let Some(ring) = &mut self.ring
            && !ring.0.submission().is_empty()
        {
            ring.enter(0);
        }
    }

    /// The next completion, if one is ready.
    pub fn poll(&mut self) -> Option<Completion> {
        if let Some(completion) = self.ended.pop_front() {
            return Some(completion);
        }
        let entry = self.ring.as_mut()?.0.completion().next()?;
        let slot = entry.user_data() as usize;
        let (buf, op) = &mut self.slots[slot];
        let op = op.take().expect("only slots in flight end");
        self.in_ring -= 1;
        self.moved[usize::from(op.write)] += buf.len() as u64;
        let good = entry.result() as usize == buf.len()
            && (op.write || seal::verify(self.volume.key(op.at), op.at, buf).is_none());
        Some(if good { Completion { slot, fault: None, error: None } } else { self.alone(slot, op) })
    }

    /// The next completion; if none is ready, it submits what is queued and waits. `None` if nothing is in flight.
    pub fn wait(&mut self) -> Option<Completion> {
        loop {
            if let Some(completion) = self.poll() {
                return Some(completion);
            }
            self.ring.as_ref().filter(|_| self.in_ring > 0)?.enter(1);
        }
    }
}

impl Drop for Queue<'_> {
    fn drop(&mut self) {
        while self.wait().is_some() {}
        self.volume.counters.bytes_read.fetch_add(self.moved[0], Relaxed);
        self.volume.counters.bytes_written.fetch_add(self.moved[1], Relaxed);
    }
}
