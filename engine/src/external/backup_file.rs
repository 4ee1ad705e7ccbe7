//! The bytes of a full backup.
//!
//! ```text
//! | Header | a chunk of images | another | … | pieces of log | contents |
//! ```
//!
//! Each part starts at a multiple of 4 KiB. The images are those of the stripes, byte for byte, from any time during
//! the backup; its log brings them all to the same moment.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mendb_blockdev::{Access, AlignedBuf, BLOCK, Backend, BackendKind, SEAL, open_target};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::contents::{Chunk, ChunkForm, Contents};
use super::piece;
use crate::buffer::{IoBuffer, Transfer};
use crate::ids::{Lsn, PageId};
use crate::layout::Format;
use crate::page::{Node, Packed, VersionsNeeded, unpack, verify};
use crate::stripe::Image;
use crate::{Error, Result};

const MAGIC: [u8; 8] = *b"mendbBAK";

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: U32,
    /// Of the contents.
    crc: U32,
    /// A reader must know every bit that is set. None is defined.
    features: U64,
    /// Where the contents lie. Zero until the backup is whole.
    offset: U64,
    len: U64,
}

/// Where the bytes of a new backup go: to its file, or to the process that has that. Many threads write at once.
pub(crate) trait BackupSink: Sync {
    fn resize(&self, len: u64) -> Result<()>;
    fn write_at(&self, offset: u64, blocks: &AlignedBuf) -> Result<()>;
    fn flush(&self) -> Result<()>;
    /// Gives the file its name, once it is whole and durable.
    fn publish(&self) -> Result<()>;
}

/// A backup under way. Many threads may add to it.
pub(crate) struct BackupWriter<'a> {
    sink: &'a dyn BackupSink,
    len: AtomicU64,
}

impl BackupWriter<'_> {
    /// `expected` bytes are allocated at once.
    pub(crate) fn start(sink: &dyn BackupSink, expected: u64) -> Result<BackupWriter<'_>> {
        let writer = BackupWriter { sink, len: (BLOCK as u64).into() };
        writer.write_header(Header::new_zeroed())?;
        sink.resize(expected + BLOCK as u64)?;
        Ok(writer)
    }

    fn write_header(&self, header: Header) -> Result<()> {
        let header = Header { magic: MAGIC, version: (Format::NEWEST as u32).into(), ..header };
        self.sink.write_at(0, &padded(header.as_bytes()))?;
        self.sink.flush()
    }

    fn add(&self, blocks: &AlignedBuf) -> Result<u64> {
        let offset = self.len.fetch_add(blocks.len() as u64, Ordering::Relaxed);
        self.sink.write_at(offset, blocks).map(|()| offset)
    }

    /// Adds the images of `pages`, which lie end to end in `bytes`. `None` if there are none.
    pub(crate) fn add_images(
        &self,
        contents: &Contents,
        pages: &[PageId],
        bytes: &[u8],
    ) -> Result<Option<Chunk>> {
        let Some((first, last)) = pages.first().zip(pages.last()) else { return Ok(None) };
        Ok(Some(Chunk {
            pages: *first..=*last,
            count: pages.len() as u64,
            offset: self.add(&padded(bytes))?,
            len: bytes.len(),
            form: ChunkForm::Images { crc: contents.checksum(bytes) },
        }))
    }

    pub(crate) fn add_log(&self, contents: &mut Contents, from: Lsn, log: &[u8]) -> Result<()> {
        let offset = self.add(&padded(&piece::encode(Format::NEWEST, contents.store, from, log)))?;
        contents.log.push((from..Lsn(from.0 + log.len() as u64), offset));
        Ok(())
    }

    /// Gives the file its name, and tells its size.
    pub(crate) fn finish(self, contents: &Contents) -> Result<u64> {
        let bytes = contents.encode();
        let offset = self.add(&padded(&bytes))?;
        let size = self.len.load(Ordering::Relaxed);
        self.sink.resize(size)?;
        self.sink.flush()?;
        let (crc, len) = (crc32fast::hash(&bytes).into(), (bytes.len() as u64).into());
        self.write_header(Header { crc, offset: offset.into(), len, ..Header::new_zeroed() })?;
        self.sink.publish()?;
        Ok(size)
    }
}

/// What a file is, to judge by its first block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Found {
    Nothing,
    UnfinishedBackup,
    Backup,
    OtherData,
}

pub(super) fn identify(file: &dyn Backend) -> Found {
    let mut first = AlignedBuf::zeroed(BLOCK);
    if file.size() > 0 && file.read_at(0, &mut first).is_err() {
        return Found::OtherData;
    }
    let header = Header::ref_from_prefix(&first).expect("a block holds a header").0;
    match header.magic {
        MAGIC if header.offset == 0 => Found::UnfinishedBackup,
        MAGIC => Found::Backup,
        // A power cut may leave less than the header.
        _ if file.size() <= BLOCK as u64 && first.iter().all(|byte| *byte == 0) => Found::Nothing,
        _ => Found::OtherData,
    }
}

fn padded(bytes: &[u8]) -> AlignedBuf {
    let mut buf = AlignedBuf::zeroed(bytes.len().next_multiple_of(BLOCK));
    buf[..bytes.len()].copy_from_slice(bytes);
    buf
}

/// Holds one chunk after another.
#[derive(Default)]
pub(crate) struct ChunkBuffer {
    stored: IoBuffer,
    /// The images of a chunk of format 1.
    packed: Vec<u8>,
}

/// A whole backup, open for reading.
pub(crate) struct BackupFile {
    path: PathBuf,
    file: Arc<dyn Backend>,
    pub contents: Contents,
}

impl BackupFile {
    pub(crate) fn open(path: &Path) -> Result<BackupFile> {
        let refuse = |reason| Error::BadBackup { path: path.into(), reason };
        let file =
            open_target(path, Access::ReadOnly, BackendKind::Sync).map_err(|error| {
                match Error::device(error) {
                    Error::Missing { .. } => refuse("it does not exist"),
                    error => error,
                }
            })?;
        let first = read(&*file, path, 0, BLOCK)?;
        let header = Header::ref_from_prefix(&first).expect("a block holds a header").0;
        let (offset, len) = (header.offset.get(), header.len.get());
        if header.magic != MAGIC {
            return Err(refuse("it is not a mendb backup"));
        } else if header.version.get() > Format::NEWEST as u32 {
            return Err(Error::NewerFormat { version: header.version.get() });
        } else if header.features != 0 {
            return Err(Error::UnknownFeatures { flags: header.features.get() });
        } else if offset == 0 {
            return Err(refuse("it was never finished"));
        } else if offset
            .saturating_add(len)
            .checked_next_multiple_of(BLOCK as u64)
            .is_none_or(|end| end > file.size())
        {
            return Err(refuse("it is cut short"));
        }
        let damaged = || refuse("its list of contents is damaged");
        let format = Format::of(header.version.get()).ok_or_else(damaged)?;
        if !offset.is_multiple_of(BLOCK as u64) || len == 0 || len > (file.size() / 8).max(8 << 20) {
            return Err(damaged());
        }
        let bytes = read(&*file, path, offset, len as usize)?;
        let whole = Some(&bytes[..len as usize]).filter(|bytes| header.crc == crc32fast::hash(bytes));
        Ok(BackupFile {
            contents: whole.and_then(|bytes| Contents::decode(bytes, format)).ok_or_else(damaged)?,
            path: path.into(),
            file,
        })
    }

    pub(crate) fn refuse(&self, reason: &'static str) -> Error {
        Error::BadBackup { path: self.path.clone(), reason }
    }

    pub(super) fn read(&self, offset: u64, len: usize) -> Result<AlignedBuf> {
        read(&*self.file, &self.path, offset, len)
    }

    /// The verified images of the chunk's pages.
    pub(crate) fn read_chunk<'b>(
        &self,
        chunk: &Chunk,
        buffer: &'b mut ChunkBuffer,
    ) -> Result<Vec<Image<'b>>> {
        let damaged = || self.refuse("a page in it is damaged");
        let ChunkBuffer { stored, packed } = buffer;
        let stored = stored.prepare(chunk.len.next_multiple_of(BLOCK), Transfer::Read);
        self.file.read_at(chunk.offset, stored).map_err(Error::file("read", &self.path))?;
        let bytes = match &chunk.form {
            ChunkForm::Images { crc } if self.contents.checksum(&stored[..chunk.len]) == *crc => {
                &stored[..chunk.len]
            }
            ChunkForm::Images { .. } => return Err(damaged()),
            ChunkForm::WholePages(pages) => {
                *packed = self.pack_whole_pages(pages, stored).ok_or_else(damaged)?;
                packed
            }
        };
        let is_expected =
            |image: &Image<'_>| chunk.pages.contains(&image.page()) && image.lsn() < self.contents.end;
        let images = Vec::from_iter(Image::all_in(bytes).take_while(is_expected));
        let is_whole = images.iter().map(|image| image.bytes().len()).sum::<usize>() == bytes.len();
        if is_whole { Ok(images) } else { Err(damaged()) }
    }

    fn pack_whole_pages(&self, pages: &[PageId], bytes: &mut [u8]) -> Option<Vec<u8>> {
        let Contents { begin, summary, layout, .. } = &self.contents;
        let horizon = summary.open().next().map_or(*begin, |(oldest, _)| oldest.first_lsn());
        let needed = VersionsNeeded { horizon, not_undone: summary.not_undone().to_vec() };
        let mut packed = Packed::default();
        let mut images = Vec::new();
        for (page, bytes) in pages.iter().zip(bytes.chunks_mut(layout.page_size)) {
            if bytes[..SEAL] != self.contents.checksum(&bytes[SEAL..]).to_le_bytes() || !verify(bytes, *page)
            {
                return None;
            }
            packed.pack(Node::new(bytes), &needed);
            packed.write_image(&self.contents.codec(), &mut images);
        }
        Some(images)
    }

    /// One page, unpacked, if the backup has it whole.
    pub(crate) fn page(&self, page: PageId) -> Option<Vec<u8>> {
        let chunks = &self.contents.chunks;
        let chunk = chunks.get(chunks.partition_point(|chunk| *chunk.pages.end() < page))?;
        let mut buffer = ChunkBuffer::default();
        let images = self.read_chunk(chunk, &mut buffer).ok()?;
        let mut unpacked = vec![0; self.contents.layout.page_size];
        let image = images.into_iter().find(|image| image.page() == page)?;
        unpack(image, &self.contents.codec(), &mut unpacked).then_some(unpacked)
    }
}

/// Whole blocks.
fn read(file: &dyn Backend, path: &Path, offset: u64, len: usize) -> Result<AlignedBuf> {
    let mut buf = AlignedBuf::zeroed(len.next_multiple_of(BLOCK));
    file.read_at(offset, &mut buf).map(|()| buf).map_err(Error::file("read", path))
}
