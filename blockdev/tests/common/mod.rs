//! What the tests share: a new volume, and single pages on it.

#![allow(dead_code, reason = "each test file uses a part")]

use std::path::Path;
use std::sync::Arc;

use mendb_blockdev::{
    Access, Address, AlignedBuf, BLOCK, Backend, BackendKind, Error, Fault, FormatOptions, PageRead,
    PageWrite, Side, Volume, open_target,
};

pub(crate) const MIB: u64 = 1 << 20;

pub(crate) fn target(path: &Path, access: Access) -> Arc<dyn Backend> {
    open_target(path, access, BackendKind::Uring).unwrap()
}

pub(crate) fn forced() -> FormatOptions {
    FormatOptions { force: true, ..FormatOptions::default() }
}

pub(crate) fn format(backend: Arc<dyn Backend>) -> Volume {
    let volume = Volume::format(backend, &forced()).unwrap();
    volume.set_root(b"first").unwrap();
    volume
}

pub(crate) fn block(zone: u64, block: u64) -> Address {
    Address { side: Side::A, block: zone * 256 + block }
}

pub(crate) fn write(volume: &Volume, at: Address) -> Result<(), Error> {
    let mut page = AlignedBuf::zeroed(BLOCK);
    page.fill(7);
    volume.write_proved(&mut [PageWrite::new(at, &mut page)])
}

/// Of one read, without the second try.
pub(crate) fn fault(volume: &Volume, at: Address) -> Option<Fault> {
    let mut page = AlignedBuf::zeroed(BLOCK);
    let mut read = [PageRead::new(at, &mut page)];
    volume.read_once(&mut read);
    read[0].fault
}
