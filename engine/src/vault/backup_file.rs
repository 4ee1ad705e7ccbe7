//! The bytes of a full backup.
//!
//! ```text
//! | Header | the pages of one zone | of the next | … | pieces of log | contents |
//! ```
//!
//! Each part starts at a multiple of 4 KiB. A page keeps its size, with a CRC in place of its seal, so one read
//! fetches it. The pages are from any time during the backup; its log brings them all to the same moment.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mendb_blockdev::{Access, AlignedBuf, BLOCK, Backend, BackendKind, SEAL, open_target};
use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{MAX_PIECE, VERSION, partial, piece, publish};
use crate::codec::{Decoder, Encode};
use crate::ids::{Lsn, PageId};
use crate::layout::{Layout, holds_pages};
use crate::log::Ledger;
use crate::page::{Node, verify};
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

/// What the file holds.
pub(crate) struct Contents {
    pub store: u128,
    pub layout: Layout,
    pub log_size: Option<u32>,
    /// Every page has the changes below `begin`, and none beyond `end`.
    pub begin: Lsn,
    pub end: Lsn,
    /// As of `begin`.
    pub ledger: Ledger,
    pub zones: BTreeMap<u32, ZonePages>,
    /// Each piece of log, with its offset.
    pub log: Vec<(Range<Lsn>, u64)>,
}

/// One zone's pages, by their places, ascending.
#[derive(Default)]
pub(crate) struct ZonePages {
    pub offset: u64,
    pub held: Vec<u8>,
    pub lost: Vec<u8>,
}

impl Contents {
    fn encode(&self) -> Vec<u8> {
        let mut out = self.store.to_le_bytes().to_vec();
        [self.layout.page_size as u64, self.log_size.unwrap_or(0).into(), self.begin.0, self.end.0]
            .into_iter()
            .for_each(|field| out.int(field));
        self.ledger.encode(&mut out);
        out.int(self.zones.len() as u64);
        for (zone, pages) in &self.zones {
            out.int((*zone).into());
            out.int(pages.offset);
            out.bytes(&pages.held);
            out.bytes(&pages.lost);
        }
        out.int(self.log.len() as u64);
        self.log
            .iter()
            .flat_map(|(stretch, offset)| [stretch.start.0, stretch.end.0, *offset])
            .for_each(|field| out.int(field));
        out
    }

    fn decode(bytes: &[u8]) -> Option<Contents> {
        let input = &mut Decoder(bytes);
        let (store, layout) = (input.fixed::<U128>()?.get(), Layout::new(input.int()?)?);
        let offset = |input: &mut Decoder<'_>| {
            input.int::<u64>().filter(|at| *at < 1 << 60 && at.is_multiple_of(BLOCK as u64))
        };
        let places = |input: &mut Decoder<'_>| {
            let valid = |places: &&[u8]| {
                places.is_sorted_by(|a, b| a < b)
                    && places.iter().all(|place| usize::from(*place) < layout.pages_per_zone())
            };
            input.bytes().filter(valid).map(Vec::from)
        };
        let zone = |input: &mut Decoder<'_>| {
            let zone = input.int().filter(|zone| holds_pages(*zone))?;
            Some((zone, ZonePages { offset: offset(input)?, held: places(input)?, lost: places(input)? }))
        };
        let piece = |input: &mut Decoder<'_>| {
            let stretch = input.lsn()?..input.lsn()?;
            (1..=MAX_PIECE).contains(&stretch.end.since(stretch.start)).then_some((stretch, offset(input)?))
        };
        let contents = Contents {
            store,
            layout,
            log_size: Some(input.int()?).filter(|zones| *zones > 0),
            begin: input.lsn()?,
            end: input.lsn()?,
            ledger: Ledger::decode(input)?,
            zones: input.list(zone)?.into_iter().collect(),
            log: input.list(piece)?,
        };
        [Lsn::of_segment(1), contents.begin, contents.end].is_sorted().then_some(contents)
    }

    /// Ties a page to this very backup.
    fn checksum(&self, page: &[u8]) -> [u8; SEAL] {
        let mut crc = crc32fast::Hasher::new();
        [&page[SEAL..], &self.store.to_le_bytes(), &self.begin.0.to_le_bytes()]
            .into_iter()
            .for_each(|bytes| crc.update(bytes));
        crc.finalize().to_le_bytes()
    }
}

/// A backup under way, in `FILE.partial`. Dropping it removes that. Many threads may add to it.
pub(crate) struct BackupWriter {
    path: PathBuf,
    force: bool,
    file: Arc<dyn Backend>,
    len: AtomicU64,
}

impl BackupWriter {
    /// `expected` bytes are allocated at once.
    pub(crate) fn create(path: &Path, force: bool, expected: u64) -> Result<BackupWriter> {
        check_destination(path, force)?;
        let file = open_target(&partial(path), Access::Create, BackendKind::Sync).map_err(Error::device)?;
        let mut first = AlignedBuf::zeroed(BLOCK);
        let left_over = |(header, _): (&Header, _)| header.magic == MAGIC && (force || header.offset == 0);
        if file.size() > 0
            && !(file.read_at(0, &mut first).is_ok() && Header::ref_from_prefix(&first).is_ok_and(left_over))
        {
            return Err(Error::BadBackup {
                path: partial(path),
                reason: "it is in the way, and holds other data",
            });
        }
        let writer = BackupWriter { path: path.into(), force, file, len: (BLOCK as u64).into() };
        writer.write_header(Header::new_zeroed())?;
        writer.file.resize(expected + BLOCK as u64).map_err(Error::file("make room for", path))?;
        Ok(writer)
    }

    fn write_header(&self, header: Header) -> Result<()> {
        let header = Header { magic: MAGIC, version: VERSION.into(), ..header };
        self.file
            .write_at(0, &padded(header.as_bytes()))
            .and_then(|()| self.file.flush())
            .map_err(Error::file("write", &self.path))
    }

    fn add(&self, bytes: &[u8]) -> Result<u64> {
        let offset = self.len.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        self.file.write_at(offset, bytes).map(|()| offset).map_err(Error::file("write", &self.path))
    }

    /// Gives their offset.
    pub(crate) fn add_pages(&self, contents: &Contents, pages: &mut [u8]) -> Result<u64> {
        for page in pages.chunks_mut(contents.layout.page_size) {
            let crc = contents.checksum(page);
            page[..SEAL].copy_from_slice(&crc);
        }
        if pages.is_empty() { Ok(0) } else { self.add(pages) }
    }

    pub(crate) fn add_log(&self, contents: &mut Contents, from: Lsn, log: &[u8]) -> Result<()> {
        let offset = self.add(&padded(&piece::encode(contents.store, from, log)))?;
        contents.log.push((from..Lsn(from.0 + log.len() as u64), offset));
        Ok(())
    }

    /// Gives the file its name, and tells its size.
    pub(crate) fn finish(self, contents: &Contents) -> Result<u64> {
        let bytes = contents.encode();
        let (offset, size) = (self.add(&padded(&bytes))?, self.len.load(Ordering::Relaxed));
        self.file.resize(size).and_then(|()| self.file.flush()).map_err(Error::file("write", &self.path))?;
        let (crc, len) = (crc32fast::hash(&bytes).into(), (bytes.len() as u64).into());
        self.write_header(Header { crc, offset: offset.into(), len, ..Header::new_zeroed() })?;
        check_destination(&self.path, self.force)?;
        publish(&partial(&self.path), &self.path).map(|()| size)
    }
}

fn check_destination(path: &Path, force: bool) -> Result<()> {
    if let Ok(existing) = std::fs::metadata(path) {
        if !existing.is_file() {
            return Err(Error::BadBackup { path: path.into(), reason: "it is not a regular file" });
        }
        // Not even force replaces a store that is open.
        drop(open_target(path, Access::ReadWrite, BackendKind::Sync).map_err(Error::device)?);
        if existing.len() > 0 && !force {
            return Err(Error::HoldsData { found: "other data", on_second: false });
        }
    }
    Ok(())
}

impl Drop for BackupWriter {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(partial(&self.path));
    }
}

fn padded(bytes: &[u8]) -> AlignedBuf {
    let mut buf = AlignedBuf::zeroed(bytes.len().next_multiple_of(BLOCK));
    buf[..bytes.len()].copy_from_slice(bytes);
    buf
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
        } else if header.version.get() > VERSION {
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
        if header.version != VERSION
            || !offset.is_multiple_of(BLOCK as u64)
            || len == 0
            || len > (file.size() / 8).max(8 << 20)
        {
            return Err(damaged());
        }
        let bytes = read(&*file, path, offset, len as usize)?;
        let whole = Some(&bytes[..len as usize]).filter(|bytes| header.crc == crc32fast::hash(bytes));
        Ok(BackupFile {
            contents: whole.and_then(Contents::decode).ok_or_else(damaged)?,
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

    /// Fills `buf` with the pages of `zone`, from the `first` that it holds on.
    pub(crate) fn read_pages(&self, zone: u32, first: usize, buf: &mut [u8]) -> Result<()> {
        let (pages, page_size) = (&self.contents.zones[&zone], self.contents.layout.page_size);
        if !buf.is_empty() {
            self.file
                .read_at(pages.offset + (first * page_size) as u64, buf)
                .map_err(Error::file("read", &self.path))?;
        }
        for (page, place) in buf.chunks_mut(page_size).zip(&pages.held[first..]) {
            if page[..SEAL] != self.contents.checksum(page)
                || Node::new(page).id() != PageId::new(zone, (*place).into())
            {
                return Err(self.refuse("a page in it is damaged"));
            }
            page[..SEAL].fill(0);
        }
        Ok(())
    }

    /// One page, if the backup has it whole.
    pub(crate) fn page(&self, page: PageId) -> Option<AlignedBuf> {
        let at = self.contents.zones.get(&page.zone())?.held.binary_search(&(page.place() as u8)).ok()?;
        let mut buf = AlignedBuf::zeroed(self.contents.layout.page_size);
        (self.read_pages(page.zone(), at, &mut buf).is_ok() && verify(&buf, page)).then_some(buf)
    }
}

/// Whole blocks.
fn read(file: &dyn Backend, path: &Path, offset: u64, len: usize) -> Result<AlignedBuf> {
    let mut buf = AlignedBuf::zeroed(len.next_multiple_of(BLOCK));
    file.read_at(offset, &mut buf).map(|()| buf).map_err(Error::file("read", path))
}
