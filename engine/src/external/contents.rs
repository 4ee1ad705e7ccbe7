//! A backup file's list of contents.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use mendb_blockdev::{BLOCK, ZONE_BLOCKS};
use zerocopy::little_endian::U128;

use super::MAX_PIECE;
use crate::codec::{Decoder, Encode};
use crate::ids::{Lsn, PageId, Timestamp};
use crate::layout::{Format, Layout};
use crate::log::LogSummary;
use crate::stripe::{Codec, Dictionary};

/// The most bytes in one chunk: 256 pages of the largest size, as format 1 may have.
pub(crate) const MAX_CHUNK: usize = 16 << 20;

pub(crate) struct Contents {
    pub store: u128,
    pub layout: Layout,
    pub log_size: Option<u32>,
    pub dictionary: Option<Arc<Dictionary>>,
    /// Every page has the changes below `begin`, and none beyond `end`.
    pub begin: Lsn,
    pub end: Lsn,
    /// As of `begin`.
    pub summary: LogSummary,
    /// Ascending by their pages.
    pub chunks: Vec<Chunk>,
    pub lost: Vec<PageId>,
    /// Each piece of log, with its offset.
    pub log: Vec<(Range<Lsn>, u64)>,
    /// No commit below `end` is later than this. Format 1 did not note it.
    pub time: Option<Timestamp>,
}

/// Pages that lie together in the file, in ascending order.
pub(crate) struct Chunk {
    pub pages: RangeInclusive<PageId>,
    pub count: u64,
    pub offset: u64,
    pub len: usize,
    pub form: ChunkForm,
}

pub(crate) enum ChunkForm {
    /// Images, end to end. The CRC ties them to this very backup.
    Images { crc: u32 },
    /// Format 1: the unpacked pages of one zone, each with a CRC in place of its seal.
    WholePages(Vec<PageId>),
}

fn decode_offset(input: &mut Decoder<'_>) -> Option<u64> {
    input.int::<u64>().filter(|at| *at < 1 << 60 && at.is_multiple_of(BLOCK as u64))
}

fn decode_page(input: &mut Decoder<'_>) -> Option<PageId> {
    input.page().filter(|page| (PageId::FIRST..PageId::END).contains(page))
}

impl Contents {
    pub(crate) fn page_count(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.count).sum()
    }

    pub(super) fn codec(&self) -> Codec {
        Codec::new(self.layout.compression, self.dictionary.clone())
    }

    pub(super) fn checksum(&self, bytes: &[u8]) -> u32 {
        let mut crc = crc32fast::Hasher::new();
        [bytes, &self.store.to_le_bytes(), &self.begin.0.to_le_bytes()]
            .into_iter()
            .for_each(|part| crc.update(part));
        crc.finalize()
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = self.store.to_le_bytes().to_vec();
        self.layout.encode(Format::NEWEST, &mut out);
        for field in [self.log_size.unwrap_or(0).into(), self.begin.0, self.end.0] {
            out.int(field);
        }
        self.summary.encode(Format::NEWEST, &mut out);
        out.int(self.chunks.len() as u64);
        for Chunk { pages, count, offset, len, form } in &self.chunks {
            let ChunkForm::Images { crc } = form else { unreachable!("only today's format is written") };
            for field in [pages.start().0, pages.end().0, *count, *offset, *len as u64, (*crc).into()] {
                out.int(field);
            }
        }
        out.int(self.lost.len() as u64);
        self.lost.iter().for_each(|page| out.int(page.0));
        Dictionary::write_field(self.dictionary.as_deref(), &mut out);
        out.int(self.log.len() as u64);
        for (stretch, offset) in &self.log {
            [stretch.start.0, stretch.end.0, *offset].into_iter().for_each(|field| out.int(field));
        }
        out.int(self.time.map_or(0, |time| time.0));
        out
    }

    pub(super) fn decode(bytes: &[u8], format: Format) -> Option<Contents> {
        let input = &mut Decoder(bytes);
        let mut contents = Contents {
            store: input.fixed::<U128>()?.get(),
            layout: Layout::decode(input, format)?,
            log_size: Some(input.int()?).filter(|zones| *zones > 0),
            dictionary: None,
            begin: input.lsn()?,
            end: input.lsn()?,
            summary: LogSummary::decode(input, format)?,
            chunks: Vec::new(),
            lost: Vec::new(),
            log: Vec::new(),
            time: None,
        };
        match format {
            Format::V1 => drop(input.list(|input| contents.decode_zone_of_format_1(input))?),
            Format::V2 => {
                contents.chunks = input.list(decode_chunk)?;
                contents.lost = input.list(decode_page)?;
                if !Dictionary::read_field(input, &mut contents.dictionary) {
                    return None;
                }
            }
        }
        contents.log = input.list(|input| {
            let stretch = input.lsn()?..input.lsn()?;
            (1..=MAX_PIECE)
                .contains(&stretch.end.since(stretch.start))
                .then_some((stretch, decode_offset(input)?))
        })?;
        if format == Format::V2 {
            contents.time = Some(Timestamp(input.int()?)).filter(|time| time.0 > 0);
        }
        let is_ordered = [Lsn::of_segment(1), contents.begin, contents.end].is_sorted()
            && contents.chunks.is_sorted_by(|a, b| a.pages.end() < b.pages.start());
        is_ordered.then_some(contents)
    }

    /// The zone, the offset of its pages, their places in the zone, and the places of its lost pages.
    fn decode_zone_of_format_1(&mut self, input: &mut Decoder<'_>) -> Option<()> {
        let first = input.int::<u64>()?.checked_mul(ZONE_BLOCKS)?;
        let offset = decode_offset(input)?;
        let mut pages = || {
            let places = input.bytes().filter(|places| places.is_sorted_by(|a, b| a < b))?;
            let is_in_range = (PageId::FIRST..PageId::END).contains(&PageId(first));
            is_in_range.then(|| Vec::from_iter(places.iter().map(|place| PageId(first + u64::from(*place)))))
        };
        let held = pages()?;
        self.lost.extend(pages()?);
        if let Some((first, last)) = held.first().zip(held.last()) {
            let (pages, count, len) = (*first..=*last, held.len() as u64, held.len() * self.layout.page_size);
            self.chunks.push(Chunk { pages, count, offset, len, form: ChunkForm::WholePages(held) });
        }
        Some(())
    }
}

fn decode_chunk(input: &mut Decoder<'_>) -> Option<Chunk> {
    Some(Chunk {
        pages: decode_page(input)?..=decode_page(input)?,
        count: input.int::<u32>()?.into(),
        offset: decode_offset(input)?,
        len: input.int().filter(|len| (1..=MAX_CHUNK).contains(len))?,
        form: ChunkForm::Images { crc: input.int()? },
    })
}
