//! A device in memory, for tests: seeded, sparse, and able to fail in every way that the volume must survive.

mod medium;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use self::medium::{Medium, blocks_of};
use crate::backend::WriteWork;
use crate::{BLOCK, Backend, Extent, IoMode, ReadOp, WriteOp};

/// What I/O gives while the power is off. It does not blame the medium.
const OFF: i32 = libc::ENXIO;

type ReadHook = Arc<dyn Fn(u64) + Send + Sync>;

/// The same calls with the same seed give the same results.
pub struct Simulator {
    state: Mutex<State>,
}

#[derive(Clone, Default)]
struct State {
    random: fastrand::Rng,
    is_device: bool,
    medium: Medium,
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
    misdirected: Option<Misdirection>,
    /// What failing reads and writes give, if not EIO.
    errno: Option<i32>,
    next_flush: bool,
    no_space: bool,
    file_system_full: bool,
}

#[derive(Clone)]
struct Misdirection {
    from: Range<u64>,
    to: u64,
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
        let on = !self.is_off() && self.supply.as_ref().is_none_or(|supply| supply.state.lock().powered());
        self.ops += u64::from(on);
        on
    }

    fn hit(&mut self, errno: i32) -> Option<i32> {
        self.faults_hit += 1;
        Some(errno)
    }

    fn is_full(&self) -> bool {
        self.faults.no_space || self.faults.file_system_full
    }

    /// Counts an I/O other than a read or a write, which fails without power, or without the space that it needs.
    fn begin(&mut self, needs_space: bool) -> io::Result<()> {
        if !self.powered() {
            return Err(io::Error::from_raw_os_error(OFF));
        }
        if needs_space && (self.is_device || self.is_full()) {
            self.faults_hit += 1;
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        Ok(())
    }

    fn write(&mut self, mut offset: u64, buf: &[u8]) -> Option<i32> {
        if !self.powered() {
            return Some(OFF);
        }
        if touches(&self.faults.writes, offset, buf.len()).is_some() {
            return self.hit(self.faults.errno.unwrap_or(libc::EIO));
        }
        let end = offset + buf.len() as u64;
        if end > self.medium.size()
            || (self.faults.no_space && !blocks_of(offset..end).all(|number| self.medium.is_written(number)))
            || (self.faults.file_system_full && self.medium.has_holes(blocks_of(offset..end)))
        {
            return self.hit(libc::ENOSPC);
        }
        if let Some(misdirection) = self.faults.misdirected.take_if(|fault| fault.from.contains(&offset)) {
            offset = misdirection.to;
            self.faults_hit += 1;
        }
        for (number, bytes) in (offset / BLOCK as u64..).zip(buf.chunks(BLOCK)) {
            if touches(&self.faults.dropped, number * BLOCK as u64, BLOCK).is_some() {
                self.faults_hit += 1;
            } else {
                self.medium.write(number, bytes);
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
            medium: Medium::new(size),
            ..State::default()
        };
        Arc::new(Simulator { state: state.into() })
    }

    /// An empty file, which can be resized.
    pub fn file(seed: u64) -> Arc<Simulator> {
        Arc::new(Simulator {
            state: State { random: fastrand::Rng::with_seed(seed), ..State::default() }.into(),
        })
    }

    /// A cheap copy, which goes on with its own seed.
    pub fn fork(&self, seed: u64) -> Arc<Simulator> {
        let state =
            State { random: fastrand::Rng::with_seed(seed), supply: None, ..self.state.lock().clone() };
        Arc::new(Simulator { state: state.into() })
    }

    /// The I/Os so far: each write, flush, resize, punch and allocation, and each batch of reads.
    pub fn ops(&self) -> u64 {
        self.state.lock().ops
    }

    /// The flushes so far.
    pub fn flushes(&self) -> u64 {
        self.state.lock().flushes
    }

    /// How many times a fault has taken effect.
    pub fn faults_hit(&self) -> u64 {
        self.state.lock().faults_hit
    }

    /// After `ops` more I/Os, all I/O fails until [`restart`](Self::restart) or [`revive`](Self::revive).
    pub fn cut_power_after(&self, ops: u64) {
        let mut state = self.state.lock();
        state.cut_at = Some(state.ops + ops);
    }

    /// Has this device lose power whenever `other` does, and counts its I/Os there.
    pub fn share_power(&self, other: &Arc<Simulator>) {
        self.state.lock().supply = Some(other.clone());
    }

    /// Whether the power has been cut.
    pub fn is_off(&self) -> bool {
        self.state.lock().is_off()
    }

    /// A power cut, and then power again. Each unflushed write is kept, dropped or torn at any sector, in any order.
    /// Each block of an unflushed punch or allocation is kept or dropped.
    pub fn restart(&self) {
        let state = &mut *self.state.lock();
        state.medium.cut_power(&mut state.random);
        state.cut_at = None;
    }

    /// As after a killed process: I/O works again, and unflushed writes are still there, and still unflushed.
    pub fn revive(&self) {
        self.state.lock().cut_at = None;
    }

    /// Reads from outside, at any alignment.
    pub fn peek(&self, offset: u64, len: usize) -> Vec<u8> {
        let state = self.state.lock();
        let mut bytes = Vec::with_capacity(len + 2 * BLOCK);
        (offset / BLOCK as u64..(offset + len as u64).div_ceil(BLOCK as u64))
            .for_each(|number| bytes.extend_from_slice(state.medium.block(number)));
        bytes.drain(..offset as usize % BLOCK);
        bytes.truncate(len);
        bytes
    }

    /// Writes from outside, at any alignment, durably.
    pub fn poke(&self, offset: u64, bytes: &[u8]) {
        self.state.lock().medium.poke(offset, bytes);
    }

    /// Reads of these bytes give EIO.
    pub fn fail_reads(&self, bytes: Range<u64>) {
        self.state.lock().faults.reads.push(bytes);
    }

    /// The next read of these bytes gives EIO.
    pub fn fail_reads_once(&self, bytes: Range<u64>) {
        self.state.lock().faults.reads_once.push(bytes);
    }

    /// Writes of these bytes give EIO.
    pub fn fail_writes(&self, bytes: Range<u64>) {
        self.state.lock().faults.writes.push(bytes);
    }

    /// The reads and writes that are set to fail give `errno` instead of EIO.
    pub fn fail_with(&self, errno: i32) {
        self.state.lock().faults.errno = Some(errno);
    }

    /// Writes of these bytes succeed, and change nothing.
    pub fn drop_writes(&self, bytes: Range<u64>) {
        self.state.lock().faults.dropped.push(bytes);
    }

    /// The next write that starts in `from` lands at `to`.
    pub fn misdirect_next_write(&self, from: Range<u64>, to: u64) {
        self.state.lock().faults.misdirected = Some(Misdirection { from, to });
    }

    /// The next flush gives EIO and drops all unflushed writes. Later ones succeed.
    pub fn fail_next_flush(&self) {
        self.state.lock().faults.next_flush = true;
    }

    /// Growing, and writing a block for the first time, give ENOSPC.
    pub fn set_no_space(&self, no_space: bool) {
        self.state.lock().faults.no_space = no_space;
    }

    /// Growing, allocating a hole and writing into one give ENOSPC, whatever is punched meanwhile. Writes to
    /// allocated space work.
    pub fn set_file_system_full(&self, full: bool) {
        self.state.lock().faults.file_system_full = full;
    }

    /// From now on, space is allocated as Btrfs does it: each block lies on the device right after the one that
    /// was allocated before it. By default, each block of a file lies at its own offset.
    pub fn set_next_fit(&self, next_fit: bool) {
        self.state.lock().medium.set_next_fit(next_fit);
    }

    /// Ends all faults.
    pub fn heal(&self) {
        self.state.lock().faults = Faults::default();
    }

    /// `hook` gets the offset of each read before it happens, and may block it.
    pub fn on_read(&self, hook: Option<Box<dyn Fn(u64) + Send + Sync>>) {
        self.state.lock().on_read = hook.map(Arc::from);
    }
}

impl Backend for Simulator {
    fn read(&self, ops: &mut [ReadOp<'_>]) {
        let hook = self.state.lock().on_read.clone();
        hook.iter().for_each(|hook| ops.iter().for_each(|op| hook(op.offset)));
        let state = &mut *self.state.lock();
        let powered = state.powered();
        for ReadOp { offset, buf, errno } in ops {
            let once = touches(&state.faults.reads_once, *offset, buf.len())
                .map(|at| state.faults.reads_once.remove(at));
            *errno = if !powered {
                Some(OFF)
            } else if once.is_some() || touches(&state.faults.reads, *offset, buf.len()).is_some() {
                state.hit(state.faults.errno.unwrap_or(libc::EIO))
            } else {
                None
            };
            for (number, bytes) in (*offset / BLOCK as u64..).zip(buf.chunks_mut(BLOCK)) {
                if errno.is_none() {
                    bytes.copy_from_slice(state.medium.block(number));
                } else {
                    bytes.fill(0);
                }
            }
        }
    }

    fn write(&self, ops: &mut [WriteOp<'_>]) {
        let mut state = self.state.lock();
        ops.iter_mut().for_each(|op| op.errno = state.write(op.offset, op.buf));
    }

    /// Each block counts as an I/O, so that a cut or a fault can fall anywhere within a long write.
    fn write_during<'a>(&self, work: WriteWork<'_, 'a>) -> Vec<WriteOp<'a>> {
        let mut ops = Vec::new();
        work(&mut |mut op| {
            let mut state = self.state.lock();
            for (offset, block) in (op.offset..).step_by(BLOCK).zip(op.buf.chunks(BLOCK)) {
                op.errno = op.errno.or(state.write(offset, block));
            }
            ops.push(op);
        });
        ops
    }

    fn flush(&self) -> io::Result<()> {
        let state = &mut *self.state.lock();
        state.begin(false)?;
        if std::mem::take(&mut state.faults.next_flush) {
            state.medium.drop_unflushed();
            state.faults_hit += 1;
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        state.medium.flush();
        state.flushes += 1;
        Ok(())
    }

    fn size(&self) -> u64 {
        self.state.lock().medium.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let state = &mut *self.state.lock();
        state.begin(size > state.medium.size())?;
        if !state.is_device {
            state.medium.resize(size);
        }
        Ok(())
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        let state = &mut *self.state.lock();
        if state.is_device {
            return Err(io::ErrorKind::Unsupported.into());
        }
        state.begin(false)?;
        state.medium.punch(blocks_of(bytes));
        Ok(())
    }

    fn allocate(&self, bytes: Range<u64>) -> io::Result<()> {
        let state = &mut *self.state.lock();
        if state.is_device {
            return Ok(());
        }
        state.begin(state.medium.has_holes(blocks_of(bytes.clone())))?;
        state.medium.allocate(blocks_of(bytes));
        Ok(())
    }

    fn allocated(&self) -> u64 {
        self.state.lock().medium.allocated()
    }

    fn extents(&self, bytes: Range<u64>) -> Option<Vec<Extent>> {
        Some(self.state.lock().medium.extents(bytes))
    }

    fn io_mode(&self) -> IoMode {
        IoMode { is_device: self.state.lock().is_device, ..IoMode::new("simulator") }
    }
}
