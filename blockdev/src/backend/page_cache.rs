//! Getting past the kernel's page cache. A proof-read or a scrub that it serves proves nothing about the device.

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use zerocopy::FromZeros;

const STATX_DIOALIGN: u32 = 0x2000;
/// The cache drops only whole folios, which are aligned to their size and, with pages of 4 KiB, no larger than this.
const MAX_FOLIO: u64 = 2 << 20;

/// `struct statx` of `linux/stat.h`, with the fields that we do not read as padding. Older C libraries lack it.
#[derive(FromZeros)]
#[repr(C, align(8))]
struct Statx {
    mask: u32,
    before: [u32; 38],
    dio_offset_align: u32,
    after: [u32; 24],
}

const _: () = assert!(size_of::<Statx>() == 256);

/// Whether I/O with O_DIRECT is really direct: ext4 with `data=journal` accepts the flag, and buffers all the same.
/// `None` before Linux 6.1, and on file systems that do not say.
pub(super) fn supports_direct_io(file: &File) -> Option<bool> {
    let mut status = Statx::new_zeroed();
    // SAFETY: the path is a C string, and the kernel writes at most the 256 bytes of `status`.
    let result = unsafe {
        libc::syscall(
            libc::SYS_statx,
            file.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            STATX_DIOALIGN,
            &raw mut status,
        )
    };
    if result != 0 || status.mask & STATX_DIOALIGN == 0 {
        return None;
    }
    Some(status.dio_offset_align != 0)
}

/// What is read ahead would only be evicted again.
pub(super) fn disable_read_ahead(file: &File) {
    let _ = posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
}

/// Drops the clean pages of `bytes`, and of their surroundings.
pub(super) fn evict(file: &File, bytes: Range<u64>) {
    let start = bytes.start / MAX_FOLIO * MAX_FOLIO;
    let len = bytes.end.next_multiple_of(MAX_FOLIO) - start;
    let _ = posix_fadvise(file, start as i64, len as i64, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
}
