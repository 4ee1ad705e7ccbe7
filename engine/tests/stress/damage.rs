//! Overwriting one window of a store's file from outside.

use std::fs::{File, OpenOptions};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use fastrand::Rng;
use mendb_blockdev::AlignedBuf;

const BLOCK: u64 = 4096;
const WINDOW: u64 = 16 << 20;

/// Overwrites a random window with noise or zeroes. It leaves holes as they are, so that the file takes no more
/// space. The caller keeps the file from shrinking meanwhile, or the write could extend it again.
pub(crate) fn overwrite_a_window(path: &Path, direct: bool, random: &mut Rng) {
    // Through the page cache, the damage would reach the device at some later time, perhaps after the scrub.
    let flags = if direct { libc::O_DIRECT } else { 0 };
    let file = OpenOptions::new().write(true).custom_flags(flags).open(path).unwrap();
    let mut bytes = AlignedBuf::zeroed(WINDOW as usize);
    if random.u8(..4) > 0 {
        random.fill(&mut bytes);
    }

    let extents = written_extents(&file);
    let window = choose_window(&extents, random);
    for extent in extents {
        let from = extent.start.max(window.start);
        let to = extent.end.min(window.end);
        if from < to {
            file.write_all_at(&bytes[..(to - from) as usize], from).unwrap();
        }
    }
    file.sync_data().unwrap();
}

/// Any window that holds a written block. Most of a store may never have been written.
fn choose_window(extents: &[Range<u64>], random: &mut Rng) -> Range<u64> {
    let last = extents.last().expect("a store has written blocks").end;
    loop {
        // It may hang over either end, so that the first and last blocks are hit as often as any.
        let end = random.u64(1..(last + WINDOW) / BLOCK) * BLOCK;
        let start = end.saturating_sub(WINDOW);
        if extents.iter().any(|extent| extent.start < end && start < extent.end) {
            return start..end;
        }
    }
}

/// In whole blocks, and in order.
fn written_extents(file: &File) -> Vec<Range<u64>> {
    let mut extents = Vec::new();
    let mut next = 0;
    while let Some(start) = seek(file, next, libc::SEEK_DATA)
        && let Some(end) = seek(file, start, libc::SEEK_HOLE)
    {
        extents.push(start.next_multiple_of(BLOCK)..end / BLOCK * BLOCK);
        next = end;
    }
    extents
}

/// `None` where the file has nothing of that kind from `offset` on.
fn seek(file: &File, offset: u64, whence: i32) -> Option<u64> {
    // SAFETY: the call takes no pointer, and `file` keeps the descriptor open.
    let found = unsafe { libc::lseek(file.as_raw_fd(), offset as libc::off_t, whence) };
    if found < 0 {
        let error = std::io::Error::last_os_error();
        assert_eq!(error.raw_os_error(), Some(libc::ENXIO), "cannot seek: {error}");
    }
    u64::try_from(found).ok()
}
