//! A loop device that goes away with its last user.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

const LO_FLAGS_AUTOCLEAR: u32 = 4;

/// `struct loop_config` of `<linux/loop.h>`, with the fields that we leave zero as padding.
#[repr(C)]
struct Config {
    fd: u32,
    block_size: u32,
    before_flags: [u32; 13],
    flags: u32,
    rest: [u64; 30],
}

const _: () = assert!(size_of::<Config>() == 304);

mod ioctl {
    #![allow(unreachable_pub, private_interfaces, reason = "the macros make public functions")]
    nix::ioctl_none_bad!(get_free, 0x4c82);
    nix::ioctl_write_ptr_bad!(configure, 0x4c0a, super::Config);
}

/// A loop device over a file. The kernel detaches it once this and all other users have closed it.
pub struct LoopDevice {
    path: PathBuf,
    _open: File,
}

impl LoopDevice {
    /// Attaches `file` to a free loop device with sectors of `sector_size` bytes.
    pub fn attach(file: &Path, sector_size: u32) -> io::Result<LoopDevice> {
        let open = |path: &Path| OpenOptions::new().read(true).write(true).open(path);
        let control = open(Path::new("/dev/loop-control"))?;
        let backing = open(file)?;
        let config = Config {
            fd: backing.as_raw_fd() as u32,
            block_size: sector_size,
            before_flags: [0; 13],
            flags: LO_FLAGS_AUTOCLEAR,
            rest: [0; 30],
        };
        // Someone else may take the free device first.
        for _ in 0..100 {
            // SAFETY: this request takes no argument.
            let number = unsafe { ioctl::get_free(control.as_raw_fd()) }?;
            let path = PathBuf::from(format!("/dev/loop{number}"));
            let device = open(&path)?;
            // SAFETY: `config` has the layout that the request reads, and outlives the call.
            match unsafe { ioctl::configure(device.as_raw_fd(), &config) } {
                Ok(_) => return Ok(LoopDevice { path, _open: device }),
                Err(nix::Error::EBUSY) => std::thread::sleep(std::time::Duration::from_millis(10)),
                Err(errno) => return Err(errno.into()),
            }
        }
        Err(nix::Error::EBUSY.into())
    }

    /// The block device.
    pub fn path(&self) -> &Path {
        &self.path
    }
}
