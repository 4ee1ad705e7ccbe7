//! Telling what a target holds, so that nothing is formatted over by mistake.

use crate::buf::is_zero;
use crate::geometry::LABEL_OFFSETS;
use crate::label::MAGIC;
use crate::{AlignedBuf, BLOCK, Backend, Error};

const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"mendbBAK", "a mendb backup"),
    (1080, &[0x53, 0xef], "an ext2, ext3 or ext4 file system"),
    (0, b"XFSB", "an XFS file system"),
    (65600, b"_BHRfS_M", "a Btrfs file system"),
    (1024, &[0x10, 0x20, 0xf5, 0xf2], "an F2FS file system"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (82, b"FAT32   ", "a FAT file system"),
    (54, b"FAT1", "a FAT file system"),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (512, b"LABELONE", "an LVM volume"),
    (4096, &[0xfc, 0x4e, 0x2b, 0xa9], "a RAID member"),
    (4086, b"SWAPSPACE2", "swap space"),
    (0, b"SQLite format 3\0", "an SQLite database"),
    (16, &[0xde, 0xc0, 0xef, 0xbe], "an LMDB database"),
    (512, b"EFI PART", "a partition table"),
    (4096, b"EFI PART", "a partition table"),
    (510, &[0x55, 0xaa], "a partition table"),
];

const SAMPLE: u64 = 128 << 10;

/// What the target holds; `None` if its start, its end and samples between them are all zeroes.
pub(crate) fn identify(backend: &dyn Backend) -> Result<Option<&'static str>, Error> {
    let size = backend.size();
    let mut buf = AlignedBuf::zeroed(SAMPLE as usize);
    let read = |offset: u64, buf: &mut AlignedBuf| {
        buf.fill(0);
        let len = size.saturating_sub(offset).min(SAMPLE).next_multiple_of(BLOCK as u64) as usize;
        if len == 0 {
            Ok(())
        } else {
            backend.read_at(offset, &mut buf[..len]).map_err(|error| Error::io("read the target", error))
        }
    };
    for offset in LABEL_OFFSETS {
        if read(offset, &mut buf).is_ok() && buf.starts_with(&MAGIC) {
            return Ok(Some("a mendb store"));
        }
    }
    read(0, &mut buf)?;
    if let Some((_, _, name)) = SIGNATURES.iter().find(|(offset, magic, _)| buf[*offset..].starts_with(magic))
    {
        return Ok(Some(name));
    }
    let samples = size.div_ceil(SAMPLE);
    let spread = (0..samples).step_by((samples / 512).max(1) as usize);
    for sample in (0..samples.min(16)).chain(samples.saturating_sub(16)..samples).chain(spread) {
        read(sample * SAMPLE, &mut buf)?;
        if !is_zero(&buf) {
            return Ok(Some("other data"));
        }
    }
    Ok(None)
}
