//! Two devices as one backend. The second starts at [`SECOND`], and one that is missing reads as zeroes.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::{Backend, Extent, IoMode, ReadOp, WriteOp};
use crate::SECOND;

/// The devices, at least one of which is there, and whether each is gone.
pub(crate) struct Pair([Option<Arc<dyn Backend>>; 2], [AtomicBool; 2]);

impl Pair {
    pub(crate) fn new(devices: [Option<Arc<dyn Backend>>; 2]) -> Pair {
        let gone = devices.each_ref().map(|device| device.is_none().into());
        Pair(devices, gone)
    }

    /// A device that has gone is one large bad block, as long as the other is there to make up for it.
    fn read_error(&self, which: usize, errno: i32) -> i32 {
        if ![libc::ENODEV, libc::ENXIO].contains(&errno) {
            return errno;
        }
        self.1[which].store(true, Relaxed);
        if self.1[1 - which].load(Relaxed) { errno } else { libc::EIO }
    }

    /// The device that `bytes` lie on, and their range there.
    fn locate(&self, bytes: Range<u64>) -> io::Result<(&dyn Backend, Range<u64>)> {
        let base = bytes.start & SECOND;
        let device = self.0[usize::from(base > 0)].as_deref().ok_or(nix::Error::ENODEV)?;
        Ok((device, bytes.start - base..bytes.end - base))
    }

    fn present(&self) -> impl Iterator<Item = &Arc<dyn Backend>> {
        self.0.iter().flatten()
    }
}

impl Backend for Pair {
    fn read(&self, ops: &mut [ReadOp<'_>]) {
        for (base, device) in [0, SECOND].into_iter().zip(&self.0) {
            let ours = ops.iter_mut().filter(|op| op.offset & SECOND == base);
            let (mut local, results): (Vec<_>, Vec<_>) = ours
                .map(|op| (ReadOp { offset: op.offset - base, buf: op.buf, errno: None }, &mut op.errno))
                .unzip();
            match device {
                Some(device) if !local.is_empty() => device.read(&mut local),
                _ => local.iter_mut().for_each(|op| op.buf.fill(0)),
            }
            for (op, result) in local.iter().zip(results) {
                *result = op.errno.map(|errno| self.read_error(usize::from(base > 0), errno));
            }
        }
    }

    fn write(&self, ops: &mut [WriteOp<'_>]) {
        for (base, device) in [0, SECOND].into_iter().zip(&self.0) {
            let ours = ops.iter_mut().filter(|op| op.offset & SECOND == base);
            let (mut local, results): (Vec<_>, Vec<_>) = ours
                .map(|op| {
                    (
                        WriteOp { offset: op.offset - base, buf: op.buf, errno: Some(libc::ENODEV) },
                        &mut op.errno,
                    )
                })
                .unzip();
            device.iter().filter(|_| !results.is_empty()).for_each(|device| device.write(&mut local));
            local.iter().zip(results).for_each(|(op, result)| *result = op.errno);
        }
    }

    fn flush(&self) -> io::Result<()> {
        let [Some(first), Some(second)] = &self.0 else {
            return Err(io::Error::from_raw_os_error(libc::ENODEV));
        };
        // Real devices work side by side. Simulated ones must replay.
        std::thread::scope(|scope| {
            let spawn = || std::thread::Builder::new().spawn_scoped(scope, || second.flush()).ok();
            let other = second.descriptor().and_then(|_| spawn());
            first.flush().and(
                other.map_or_else(|| second.flush(), |other| other.join().expect("a flush does not panic")),
            )
        })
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
