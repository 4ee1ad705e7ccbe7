//! A block layer over io_uring and O_DIRECT, with checksummed pages and a bad-block remap table.
//!
//! A [`Volume`] is a row of zones on a device or a file. Each zone has two halves of 1 MiB, side A and side B,
//! which lie at least 16 MiB apart, also after remapping. Whatever is kept on both sides survives any damage
//! within one such window. On a pair of devices, each has one side. The volume knows nothing of transactions.
//!
//! ```
//! use mendb_blockdev::{Access, Address, AlignedBuf, BackendKind, FormatOptions, PageRead, PageWrite, Side, Volume};
//! # let dir = tempfile::tempdir().unwrap();
//! # let path = dir.path().join("pages");
//! let backend = mendb_blockdev::open_target(&path, Access::Create, BackendKind::Uring)?;
//! let volume = Volume::format(backend, &FormatOptions::default())?;
//! volume.set_root(b"my own label")?;
//!
//! let (at, mut page) = (Address { side: Side::A, block: 7 }, AlignedBuf::zeroed(4096));
//! page[4..9].copy_from_slice(b"hello"); // the first four bytes are the seal
//! volume.write_proved(&mut [PageWrite::new(at, &mut page)])?;
//!
//! let mut read = [PageRead::new(at, &mut page)];
//! volume.read(&mut read);
//! assert_eq!(read[0].fault, None);
//! # Ok::<(), mendb_blockdev::Error>(())
//! ```

#![warn(missing_docs)]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("mendb needs 64-bit Linux: it uses O_DIRECT and io_uring, and keeps byte offsets in `usize`");

mod backend;
mod buf;
mod errno;
mod error;
mod fork;
mod geometry;
mod io_thread;
mod label;
mod remap;
mod seal;
mod signature;
#[cfg(feature = "sim")]
pub mod sim;
mod volume;

pub use backend::{Access, Backend, BackendKind, Extent, IoMode, ReadOp, WriteOp, open_target};
pub use buf::AlignedBuf;
pub use error::Error;
pub use geometry::{Address, Side};
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub use label::fuzz;
pub use seal::Fault;
pub use volume::{
    Completion, FormatOptions, Occupancy, PageRead, PageWrite, Queue, SpareSource, Volume, VolumeStats,
    WriteBehind,
};

/// The unit of addressing, in bytes. Pages are multiples of it.
pub const BLOCK: usize = 4096;
/// Blocks in one half of a zone.
pub const ZONE_BLOCKS: u64 = 256;
/// Bytes in one half of a zone.
pub const ZONE_BYTES: u64 = 1 << 20;
/// The least distance between the two sides of a zone, and between labels, edge to edge.
pub const WINDOW: u64 = 16 << 20;
/// What is added to byte offsets on the second device of a pair.
pub const SECOND: u64 = 1 << 50;
/// The smallest volume, in bytes.
pub const MIN_SIZE: u64 = 64 << 20;
/// The bytes at the start of each page that hold its checksum.
pub const SEAL: usize = 4;
/// The most bytes that the layer above can keep in the label.
pub const MAX_ROOT: usize = 512 << 10;
