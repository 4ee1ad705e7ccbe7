//! The space beneath a regular file: allocating it, giving it back, and asking where it lies.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statfs::fstatfs;
use nix::unistd::{Whence, lseek};
use zerocopy::FromZeros;

use super::Extent;

const EXTENTS_PER_CALL: usize = 64;
const EXTENT_LAST: u32 = 0x1;
/// `UNKNOWN`, `DELALLOC`, `ENCODED` and `NOT_ALIGNED`: such an extent's place says nothing of its blocks.
const EXTENT_WITHOUT_PLACE: u32 = 0x2 | 0x4 | 0x8 | 0x100;
const EXTENT_SHARED: u32 = 0x2000;
const FS_NOCOW_FL: libc::c_int = 0x0080_0000;

// The numbers by which `statfs` names file systems.
const BTRFS: u32 = 0x9123_683e;
const EXT4: u32 = 0xef53;
const ZFS: u32 = 0x2fc1_2fc1;
const BCACHEFS: u32 = 0xca45_1a4e;
const NILFS: u32 = 0x3434;

/// `struct fiemap` of `linux/fiemap.h`, with room for its extents.
#[derive(FromZeros)]
#[repr(C)]
struct Fiemap {
    start: u64,
    length: u64,
    flags: u32,
    mapped_extents: u32,
    extent_count: u32,
    reserved: u32,
    extents: [FiemapExtent; EXTENTS_PER_CALL],
}

#[derive(FromZeros)]
#[repr(C)]
struct FiemapExtent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

/// The extents that overlap `bytes`, in file order. `None` without FIEMAP.
fn fiemap(file: &File, bytes: Range<u64>) -> Option<Vec<FiemapExtent>> {
    let request = nix::request_code_readwrite!(b'f', 11, std::mem::offset_of!(Fiemap, extents));
    let mut found: Vec<FiemapExtent> = Vec::new();
    let mut start = bytes.start;
    while start < bytes.end {
        let mut map = Fiemap::new_zeroed();
        map.start = start;
        map.length = bytes.end - start;
        map.extent_count = EXTENTS_PER_CALL as u32;
        // SAFETY: the kernel writes the header and at most `extent_count` extents, for which `map` has room.
        Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), request, &raw mut map) }).ok()?;
        let count = map.mapped_extents as usize;
        found.extend(map.extents.into_iter().take(count));
        match found.last() {
            Some(last) if count == EXTENTS_PER_CALL && last.flags & EXTENT_LAST == 0 => {
                start = last.logical + last.length;
            }
            _ => break,
        }
    }
    Some(found)
}

pub(super) fn extents(file: &File, bytes: Range<u64>) -> Option<Vec<Extent>> {
    let mut extents = Vec::new();
    for extent in fiemap(file, bytes.clone())? {
        if extent.flags & EXTENT_WITHOUT_PLACE != 0 {
            return None;
        }
        let start = extent.logical.max(bytes.start);
        let end = (extent.logical + extent.length).min(bytes.end);
        if start < end {
            let device_offset = extent.physical + (start - extent.logical);
            extents.push(Extent { offset: start, len: end - start, device_offset });
        }
    }
    Some(extents)
}

/// The bytes that the file system has given to the file, its own records of the file included.
pub(super) fn allocated(file: &File) -> io::Result<u64> {
    Ok(file.metadata()?.blocks() * 512)
}

/// Refuses beforehand what cannot fit: an allocation that fails has first filled the file system.
pub(super) fn check_free_space(file: &File, wanted: u64) -> io::Result<()> {
    let system = nix::sys::statvfs::fstatvfs(file)?;
    // Some file systems, such as those behind FUSE, give no size at all.
    if system.blocks() > 0 && wanted > system.blocks_available().saturating_mul(system.fragment_size()) {
        return Err(Errno::ENOSPC.into());
    }
    Ok(())
}

fn call_fallocate(file: &File, mode: FallocateFlags, bytes: Range<u64>) -> io::Result<()> {
    let end = i64::try_from(bytes.end).map_err(|_| Errno::EFBIG)?;
    let start = bytes.start as i64;
    loop {
        match fallocate(file, mode, start, end - start) {
            Err(Errno::EINTR) => {}
            result => return Ok(result?),
        }
    }
}

/// Lengthens the file if need be. [`io::ErrorKind::Unsupported`] where the file system has no such call.
pub(super) fn allocate(file: &File, bytes: Range<u64>) -> io::Result<()> {
    call_fallocate(file, FallocateFlags::empty(), bytes)
}

pub(super) fn punch(file: &File, bytes: Range<u64>) -> io::Result<()> {
    call_fallocate(file, FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE, bytes)
}

/// The holes within `bytes`, which must lie within the file. A file system that cannot tell reports none.
pub(super) fn holes(file: &File, bytes: Range<u64>) -> io::Result<Vec<Range<u64>>> {
    let next = |from: u64, whence| match lseek(file, from as i64, whence) {
        Ok(offset) => Ok((offset as u64).min(bytes.end)),
        Err(Errno::ENXIO | Errno::EINVAL) => Ok(bytes.end),
        Err(errno) => Err(errno),
    };
    let mut holes = Vec::new();
    let mut start = next(bytes.start, Whence::SeekHole)?;
    while start < bytes.end {
        let end = next(start, Whence::SeekData)?;
        holes.push(start..end);
        start = next(end, Whence::SeekHole)?;
    }
    Ok(holes)
}

fn file_system(file: &File) -> Option<u32> {
    fstatfs(file).ok().map(|system| system.filesystem_type().0 as u32)
}

fn inode_flags(file: &File) -> Option<libc::c_int> {
    let mut flags: libc::c_int = 0;
    // SAFETY: the kernel writes one int, whatever the request's number says of its size.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC_GETFLAGS, &raw mut flags) }).ok()?;
    Some(flags)
}

/// Has Btrfs write an empty file's blocks in place. Otherwise it puts blocks that are written together side by side,
/// however far apart their offsets are, and one bad spot takes all copies. A failure shows in [`copies_on_write`].
pub(super) fn disable_copy_on_write(file: &File) {
    if file_system(file) == Some(BTRFS)
        && let Some(flags) = inode_flags(file)
    {
        let flags = flags | FS_NOCOW_FL;
        // SAFETY: the kernel reads one int.
        unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC_SETFLAGS, &raw const flags) };
    }
}

pub(super) fn copies_on_write(file: &File) -> bool {
    match file_system(file) {
        Some(ZFS | BCACHEFS | NILFS) => true,
        Some(BTRFS) if inode_flags(file).is_none_or(|flags| flags & FS_NOCOW_FL == 0) => true,
        // It shares no extents, so the walk below would be wasted.
        Some(EXT4) => false,
        // A block that a snapshot or a reflink shares is copied at its next write.
        _ => fiemap(file, 0..i64::MAX as u64)
            .is_some_and(|extents| extents.iter().any(|extent| extent.flags & EXTENT_SHARED != 0)),
    }
}
