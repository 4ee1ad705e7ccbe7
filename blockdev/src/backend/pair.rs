//! Two devices as one backend. The second starts at [`SECOND`], and one that is missing reads as zeroes.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::{Backend, Extent, IoMode, ReadOp, WriteOp};
use crate::SECOND;
use crate::errno::{Class, classify};
use crate::io_thread::IoThread;

pub(crate) struct Pair {
    /// At least one is there.
    devices: [Option<Arc<dyn Backend>>; 2],
    /// Whether each is missing, or did not answer its last read.
    unreachable: [AtomicBool; 2],
    /// Flushes the second device while the caller flushes the first. Started for the first flush.
    flusher: Mutex<Option<IoThread<(), io::Result<()>>>>,
}

fn spawn_flusher(device: Arc<dyn Backend>) -> io::Result<IoThread<(), io::Result<()>>> {
    IoThread::spawn("mendb-flush", move |requests| requests.iter().map(|()| device.flush()).collect())
}

impl Pair {
    pub(crate) fn new(devices: [Option<Arc<dyn Backend>>; 2]) -> Pair {
        assert!(devices.iter().any(Option::is_some), "a pair has a device");
        let unreachable = devices.each_ref().map(|device| device.is_none().into());
        Pair { devices, unreachable, flusher: Mutex::new(None) }
    }

    /// The errno that a read gives to our caller. A device that is out of reach counts as one large bad block, as
    /// long as the other is there to make up for it.
    fn read_errno(&self, index: usize, errno: Option<i32>) -> Option<i32> {
        let is_unreachable = errno.map(classify) == Some(Class::Unreachable);
        if self.unreachable[index].load(Relaxed) != is_unreachable {
            self.unreachable[index].store(is_unreachable, Relaxed);
        }
        if is_unreachable && !self.unreachable[1 - index].load(Relaxed) { Some(libc::EIO) } else { errno }
    }

    /// The device that `bytes` lie on, and their range there.
    fn locate(&self, bytes: Range<u64>) -> io::Result<(&dyn Backend, Range<u64>)> {
        let base = bytes.start & SECOND;
        let device = self.devices[usize::from(base > 0)].as_deref().ok_or(nix::Error::ENODEV)?;
        Ok((device, bytes.start - base..bytes.end - base))
    }

    fn present(&self) -> impl Iterator<Item = &Arc<dyn Backend>> {
        self.devices.iter().flatten()
    }
}

impl Backend for Pair {
    fn read(&self, ops: &mut [ReadOp<'_>]) {
        for (index, device) in self.devices.iter().enumerate() {
            let base = index as u64 * SECOND;
            let ours = ops.iter_mut().filter(|op| op.offset & SECOND == base);
            let Some(device) = device else {
                for op in ours {
                    op.buf.fill(0);
                    op.errno = None;
                }
                continue;
            };
            let (mut local, results): (Vec<_>, Vec<_>) = ours
                .map(|op| (ReadOp { offset: op.offset - base, buf: op.buf, errno: None }, &mut op.errno))
                .unzip();
            if !local.is_empty() {
                device.read(&mut local);
            }
            for (op, result) in local.iter().zip(results) {
                *result = self.read_errno(index, op.errno);
            }
        }
    }

    fn write(&self, ops: &mut [WriteOp<'_>]) {
        for (index, device) in self.devices.iter().enumerate() {
            let base = index as u64 * SECOND;
            let ours = ops.iter_mut().filter(|op| op.offset & SECOND == base);
            let Some(device) = device else {
                ours.for_each(|op| op.errno = Some(libc::ENODEV));
                continue;
            };
            let (mut local, results): (Vec<_>, Vec<_>) = ours
                .map(|op| (WriteOp { offset: op.offset - base, buf: op.buf, errno: None }, &mut op.errno))
                .unzip();
            if !local.is_empty() {
                device.write(&mut local);
            }
            for (op, result) in local.iter().zip(results) {
                *result = op.errno;
            }
        }
    }

    fn flush(&self) -> io::Result<()> {
        let [Some(first), Some(second)] = &self.devices else {
            return Err(io::Error::from_raw_os_error(libc::ENODEV));
        };
        // Real devices work side by side. Simulated ones take turns, so that a run can be replayed, and so does a
        // flush that finds the thread at work for another.
        if second.descriptor().is_some()
            && let Some(mut flusher) = self.flusher.try_lock()
        {
            if flusher.is_none() {
                *flusher = spawn_flusher(second.clone()).ok();
            }
            if let Some(flusher) = &mut *flusher {
                flusher.send(());
                return first.flush().and(flusher.receive());
            }
        }
        first.flush().and(second.flush())
    }

    fn size(&self) -> u64 {
        self.present().map(|device| device.size()).min().unwrap_or(0)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.present().try_for_each(|device| device.resize(size))
    }

    fn punch(&self, bytes: Range<u64>) -> io::Result<()> {
        let (device, bytes) = self.locate(bytes)?;
        device.punch(bytes)
    }

    fn allocate(&self, bytes: Range<u64>) -> io::Result<()> {
        let (device, bytes) = self.locate(bytes)?;
        device.allocate(bytes)
    }

    fn allocated(&self) -> u64 {
        self.present().map(|device| device.allocated()).max().unwrap_or(0)
    }

    fn extents(&self, bytes: Range<u64>) -> Option<Vec<Extent>> {
        let base = bytes.start & SECOND;
        let (device, bytes) = self.locate(bytes).ok()?;
        let mut extents = device.extents(bytes)?;
        for extent in &mut extents {
            extent.offset += base;
            extent.device_offset += base;
        }
        Some(extents)
    }

    fn copies_on_write(&self) -> bool {
        self.present().any(|device| device.copies_on_write())
    }

    fn io_mode(&self) -> IoMode {
        let both = |a: IoMode, b: IoMode| IoMode {
            direct: a.direct && b.direct,
            is_device: a.is_device || b.is_device,
            fallback: a.fallback.or(b.fallback),
            ..a
        };
        self.present().map(|device| device.io_mode()).reduce(both).expect("a pair has a device")
    }
}
