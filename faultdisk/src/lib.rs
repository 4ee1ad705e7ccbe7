//! A disk that fails on request, outside the engine: a FUSE file under a loop device. Its errors reach the
//! caller from the kernel, through io_uring or `pread`, as a drive's would. It needs root.

#![warn(missing_docs)]

mod fuse;
mod loop_device;
mod mount;

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{fs, io};

use mendb_blockdev::BLOCK;
use mendb_blockdev::sim::Simulator;
use nix::mount::{MntFlags, umount2};

pub use self::loop_device::LoopDevice;
pub use self::mount::Mount;

/// Why this machine cannot make a [`FaultDisk`], if it cannot.
pub fn availability() -> Result<(), String> {
    if !nix::unistd::geteuid().is_root() {
        return Err("it needs root".into());
    }
    let open = |path: &str| fs::File::open(path).map(drop).map_err(|error| format!("{path}: {error}"));
    open("/dev/fuse").and(open("/dev/loop-control"))
}

/// The setting that keeps the kernel from merging requests to `device`.
fn no_merges_setting(device: &Path) -> PathBuf {
    Path::new("/sys/block").join(device.file_name().unwrap_or_default()).join("queue/nomerges")
}

/// A block device whose bytes, faults and power cuts are those of the [`Simulator`] that it derefs to.
/// Dropping it detaches the device, which must be closed by then.
pub struct FaultDisk {
    /// Dropped while the file system beneath it still answers.
    device: LoopDevice,
    _session: fuser::BackgroundSession,
    _mount_point: tempfile::TempDir,
    medium: Arc<Simulator>,
    delay_nanos: Arc<AtomicU64>,
}

impl FaultDisk {
    /// A disk of `size` bytes, sparse and in memory, with sectors of 4 KiB. `seed` decides what power cuts keep.
    pub fn new(size: u64, seed: u64) -> io::Result<FaultDisk> {
        let medium = Simulator::new(seed, size);
        let delay_nanos = Arc::<AtomicU64>::default();
        let mount_point = tempfile::tempdir()?;
        let file_system = fuse::OneFile { medium: medium.clone(), delay_nanos: delay_nanos.clone() };
        let session = fuser::spawn_mount(file_system, mount_point.path(), &fuser::Config::default())?;
        let device = LoopDevice::attach(&mount_point.path().join(fuse::NAME), BLOCK as u32)?;
        // Only the loop device holds the mount now, so nothing is left behind if the process is killed.
        umount2(mount_point.path(), MntFlags::MNT_DETACH)?;
        // A request that the kernel merged with a bad one would fail with it.
        fs::write(no_merges_setting(device.path()), "2")?;
        Ok(FaultDisk { device, _session: session, _mount_point: mount_point, medium, delay_nanos })
    }

    /// The block device.
    pub fn path(&self) -> &Path {
        self.device.path()
    }

    /// The bytes behind it, to use while the device itself is not.
    pub fn medium(&self) -> Arc<Simulator> {
        self.medium.clone()
    }

    /// Makes every read, write and flush take this much longer.
    pub fn delay(&self, delay: Duration) {
        self.delay_nanos.store(delay.as_nanos() as u64, Ordering::Relaxed);
    }
}

impl Deref for FaultDisk {
    type Target = Simulator;

    fn deref(&self) -> &Simulator {
        &self.medium
    }
}

impl Drop for FaultDisk {
    fn drop(&mut self) {
        // The setting would outlive our use of the device.
        let _ = fs::write(no_merges_setting(self.path()), "0");
    }
}
