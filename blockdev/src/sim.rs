//! A device in memory, for tests: seeded, sparse, and able to fail in every way that the volume must survive.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::buf::is_zero;
use crate::{BLOCK, Backend, IoMode, ReadOp, WriteOp};

const SECTOR: usize = 512;
/// What I/O gives while the power is off. It does not blame the medium.
const OFF: i32 = libc::ENXIO;

type Block = Arc<[u8; BLOCK]>;
type ReadHook = Arc<dyn Fn(u64) + Send + Sync>;

/// The same calls with the same seed give the same results.
pub struct Simulator(Mutex<State>);

#[derive(Clone, Default)]
struct State {
    random: fastrand::Rng,
    is_device: bool,
    size: u64,
    durable_size: u64,
    /// What reads see.
    blocks: HashMap<u64, Block>,
    /// Each unflushed write of a block, in order, with what it replaced.
    unflushed: Vec<(u64, Option<Block>, Block)>,
    ops: u64,
    flushes: u64,
    cut_at: Option<u64>,
    supply: Option<Arc<Simulator>>,
    faults: Faults,
    faults_hit: u64,
    on_read: Option<ReadHook>,
}

#[derive(Clone, Default)]
struct Faults {
    reads: Vec<Range<u64>>,
    reads_once: Vec<Range<u64>>,
    writes: Vec<Range<u64>>,
    dropped: Vec<Range<u64>>,
    misdirected: Option<(Range<u64>, u64)>,
    next_flush: bool,
    no_space: bool,
}

fn touches(ranges: &[Range<u64>], offset: u64, len: usize) -> Option<usize> {
    ranges.iter().position(|range| range.start < offset + len as u64 && offset < range.end)
}

impl State {
    fn is_off(&self) -> bool {
        self.cut_at.is_some_and(|at| self.ops >= at)
    }

    /// Counts one I/O, if there is power for it.
    fn powered(&mut self) -> bool {
        let on = !self.is_off() && self.supply.as_ref().is_none_or(|supply| supply.0.lock().powered());
        self.ops += u64::from(on);
        on
    }

    fn hit(&mut self, errno: i32) -> Option<i32> {
        self.faults_hit += 1;
        Some(errno)
    }

    fn block(&self, number: u64) -> [u8; BLOCK] {
        self.blocks.get(&number).map_or([0; BLOCK], |block| **block)
    }

    /// Undoes all unflushed writes, and gives them.
    fn take_unflushed(&mut self) -> Vec<(u64, Option<Block>, Block)> {
        let writes = std::mem::take(&mut self.unflushed);
        for (number, old, _) in writes.iter().rev() {
            match old {
                Some(old) => self.blocks.insert(*number, old.clone()),
                None => self.blocks.remove(number),
            };
        }
        writes
    }

    fn write(&mut self, mut offset: u64, buf: &[u8]) -> Option<i32> {
        if !self.powered() {
            return Some(OFF);
        }
        if touches(&self.faults.writes, offset, buf.len()).is_some() {
            return self.hit(libc::EIO);
        }
        let unwritten = || {
            (offset..offset + buf.len() as u64)
                .step_by(BLOCK)
                .any(|at| !self.blocks.contains_key(&(at / BLOCK as u64)))
        };
        if offset + buf.len() as u64 > self.size || (self.faults.no_space && unwritten()) {
            return self.hit(libc::ENOSPC);
        }
        if let Some((_, to)) = self.faults.misdirected.take_if(|(from, _)| from.contains(&offset)) {
            (offset, self.faults_hit) = (to, self.faults_hit + 1);
        }
        for (number, bytes) in (offset / BLOCK as u64..).zip(buf.chunks(BLOCK)) {
            if touches(&self.faults.dropped, number * BLOCK as u64, BLOCK).is_some() {
                self.faults_hit += 1;
            } else if self.blocks.contains_key(&number) || !is_zero(bytes) {
                let new: Block = Arc::new(bytes.try_into().expect("whole blocks"));
                self.unflushed.push((number, self.blocks.insert(number, new.clone()), new));
            }
        }
        None
    }
}

impl Simulator {
    /// A device of `size` bytes.
    pub fn new(seed: u64, size: u64) -> Arc<Simulator> {
        let state = State {
            random: fastrand::Rng::with_seed(seed),
            is_device: true,
            size,
            durable_size: size,
            ..State::default()
        };
        Arc::new(Simulator(state.into()))
    }

    /// An empty file, which can be resized.
    pub fn file(seed: u64) -> Arc<Simulator> {
        Arc::new(Simulator(State { random: fastrand::Rng::with_seed(seed), ..State::default() }.into()))
    }

    /// A cheap copy, which goes on with its own seed.
    pub fn fork(&self, seed: u64) -> Arc<Simulator> {
        Arc::new(Simulator(
            State { random: fastrand::Rng::with_seed(seed), supply: None, ..self.0.lock().clone() }.into(),
        ))
    }

    /// The I/Os so far: each write, flush and resize, and each batch of reads.
    pub fn ops(&self) -> u64 {
        self.0.lock().ops
    }

    /// The flushes so far.
    pub fn flushes(&self) -> u64 {
        self.0.lock().flushes
    }

    /// How many times a fault has taken effect.
    pub fn faults_hit(&self) -> u64 {
        self.0.lock().faults_hit
    }

    /// After `ops` more I/Os, all I/O fails until [`restart`](Self::restart) or [`revive`](Self::revive).
    pub fn cut_power_after(&self, ops: u64) {
        let mut state = self.0.lock();
        state.cut_at = Some(state.ops + ops);
    }

    /// Has this device lose power whenever `other` does, and counts its I/Os there.
    pub fn share_power(&self, other: &Arc<Simulator>) {
        self.0.lock().supply = Some(other.clone());
    }

    /// Whether the power has been cut.
    pub fn is_off(&self) -> bool {
        self.0.lock().is_off()
    }

    /// A power cut, and then power again. Each unflushed write is kept, dropped or torn at any sector, in any order.
    pub fn restart(&self) {
        let state = &mut *self.0.lock();
        let mut writes = state.take_unflushed();
        state.random.shuffle(&mut writes);
        // The rare cases lie at both extremes, where nearly all or nearly nothing arrived.
        let kept = [0.0, 0.1, 0.5, 0.5, 0.9, 1.0][state.random.usize(..6)];
        for (number, _, new) in writes {
            let sectors = match state.random.f32() < kept {
                true => u8::MAX,
                false => state.random.u8(..) * u8::from(state.random.bool()),
            };
            let mut block = state.block(number);
            for sector in (0..BLOCK / SECTOR).filter(|sector| sectors & 1 << sector != 0) {
                block[sector * SECTOR..][..SECTOR].copy_from_slice(&new[sector * SECTOR..][..SECTOR]);
            }
            state.blocks.insert(number, Arc::new(block));
        }
        state.size = if state.random.bool() { state.size } else { state.durable_size };
        (state.durable_size, state.cut_at) = (state.size, None);
    }

    /// As after a killed process: I/O works again, and unflushed writes are still there, and still unflushed.
    pub fn revive(&self) {
        self.0.lock().cut_at = None;
    }

    /// Reads from outside, at any alignment.
    pub fn peek(&self, offset: u64, len: usize) -> Vec<u8> {
        let state = self.0.lock();
        let mut bytes = Vec::with_capacity(len + 2 * BLOCK);
        (offset / BLOCK as u64..(offset + len as u64).div_ceil(BLOCK as u64))
            .for_each(|number| bytes.extend_from_slice(&state.block(number)));
        bytes.drain(..offset as usize % BLOCK);
        bytes.truncate(len);
        bytes
    }

    /// Writes from outside, at any alignment, durably.
    pub fn poke(&self, offset: u64, bytes: &[u8]) {
        let state = &mut *self.0.lock();
        let (mut at, mut rest) = (offset, bytes);
        while !rest.is_empty() {
            let (number, within) = (at / BLOCK as u64, at as usize % BLOCK);
            let piece = rest.split_off(..rest.len().min(BLOCK - within)).expect("within the rest");
            let mut block = state.block(number);
            block[within..within + piece.len()].copy_from_slice(piece);
            state.blocks.insert(number, Arc::new(block));
            at += piece.len() as u64;
        }
        let blocks = offset / BLOCK as u64..at.div_ceil(BLOCK as u64);
        state.unflushed.retain(|(number, _, _)| !blocks.contains(number));
    }

    /// Reads of these bytes give EIO.
    pub fn fail_reads(&self, bytes: Range<u64>) {
        self.0.lock().faults.reads.push(bytes);
    }

    /// The next read of these bytes gives EIO.
    pub fn fail_reads_once(&self, bytes: Range<u64>) {
        self.0.lock().faults.reads_once.push(bytes);
    }

    /// Writes of these bytes give EIO.
    pub fn fail_writes(&self, bytes: Range<u64>) {
        self.0.lock().faults.writes.push(bytes);
    }

    /// Writes of these bytes succeed, and change nothing.
    pub fn drop_writes(&self, bytes: Range<u64>) {
        self.0.lock().faults.dropped.push(bytes);
    }

    /// The next write that starts in `from` lands at `to`.
    pub fn misdirect_next_write(&self, from: Range<u64>, to: u64) {
        self.0.lock().faults.misdirected = Some((from, to));
    }

    /// The next flush gives EIO and drops all unflushed writes. Later ones succeed.
    pub fn fail_next_flush(&self) {
        self.0.lock().faults.next_flush = true;
    }

    /// Growing, and writing a block for the first time, give ENOSPC.
    pub fn set_no_space(&self, no_space: bool) {
        self.0.lock().faults.no_space = no_space;
    }

    /// Ends all faults.
    pub fn heal(&self) {
        self.0.lock().faults = Faults::default();
    }

    /// `hook` gets the offset of each read before it happens, and may block it.
    pub fn on_read(&self, hook: Option<Box<dyn Fn(u64) + Send + Sync>>) {
        self.0.lock().on_read = hook.map(Arc::from);
    }
}

impl Backend for Simulator {
    fn read(&self, ops: &mut [ReadOp<'_>]) {
        let hook = self.0.lock().on_read.clone();
        hook.iter().for_each(|hook| ops.iter().for_each(|op| hook(op.offset)));
        let state = &mut *self.0.lock();
        let powered = state.powered();
        for ReadOp { offset, buf, errno } in ops {
            let once = touches(&state.faults.reads_once, *offset, buf.len())
                .map(|at| state.faults.reads_once.remove(at));
            *errno = match powered {
                false => Some(OFF),
                true if once.is_some() || touches(&state.faults.reads, *offset, buf.len()).is_some() => {
                    state.hit(libc::EIO)
                }
                true => None,
            };
            for (number, bytes) in (*offset / BLOCK as u64..).zip(buf.chunks_mut(BLOCK)) {
                match state.blocks.get(&number).filter(|_| errno.is_none()) {
                    Some(block) => bytes.copy_from_slice(&**block),
                    None => bytes.fill(0),
                }
            }
        }
    }

    fn write(&self, ops: &mut [WriteOp<'_>]) {
        let mut state = self.0.lock();
        ops.iter_mut().for_each(|op| op.errno = state.write(op.offset, op.buf));
    }

    fn flush(&self) -> io::Result<()> {
        let state = &mut *self.0.lock();
        if !state.powered() {
            return Err(io::Error::from_raw_os_error(OFF));
        }
        if std::mem::take(&mut state.faults.next_flush) {
            state.take_unflushed();
            state.faults_hit += 1;
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        state.unflushed.clear();
        (state.durable_size, state.flushes) = (state.size, state.flushes + 1);
        Ok(())
    }

    fn size(&self) -> u64 {
        self.0.lock().size
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let state = &mut *self.0.lock();
        let errno = match state.powered() {
            false => Some(OFF),
            true if size > state.size && (state.is_device || state.faults.no_space) => {
                state.hit(libc::ENOSPC)
            }
            true => None,
        };
        if errno.is_none() && !state.is_device {
            state.blocks.retain(|number, _| number * (BLOCK as u64) < size);
            state.size = size;
        }
        errno.map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
    }

    fn io_mode(&self) -> IoMode {
        IoMode {
            backend: "simulator",
            direct: true,
            sector_size: SECTOR as u32,
            is_device: self.0.lock().is_device,
            fallback: None,
        }
    }
}
