//! The bytes of an image: one version of one page, as stripes and backup files hold it.
//!
//! ```text
//! | Header | body: the packed page, perhaps compressed | padding |
//! ```
//!
//! The padding stands for the room that an open transaction's undo may need, so that a rollback always fits.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::compression::{Codec, Method};
use crate::ids::{Lsn, PageId};

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    /// Of the rest of the header, and of the body.
    crc: U32,
    body_len: U16,
    padding: U16,
    flags: u8,
    page: [u8; 6],
    lsn: [u8; 7],
}

const HEADER: usize = size_of::<Header>();
const CRC: usize = size_of::<U32>();
const COMPRESSED: u8 = 1;
const NEEDS_CLEANUP: u8 = 2;
const USES_DICTIONARY: u8 = 4;

fn low_bytes<const N: usize>(value: u64) -> [u8; N] {
    std::array::from_fn(|i| value.to_le_bytes()[i])
}

fn from_low_bytes(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

/// What an image says of its page.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct ImageFacts {
    pub page: PageId,
    pub lsn: Lsn,
    /// See [`StoredImage::needs_cleanup`](crate::page::StoredImage::needs_cleanup).
    pub needs_cleanup: bool,
    /// Room in the rows of transactions that may yet be undone.
    pub padding: usize,
}

impl Header {
    /// Without its CRC.
    fn new(facts: ImageFacts, body_len: usize, method: Method) -> Header {
        let ImageFacts { page, lsn, needs_cleanup, padding } = facts;
        assert!(HEADER + body_len + padding <= u16::MAX.into(), "an image is shorter than the largest page");
        let flags = match method {
            Method::Plain => 0,
            Method::Lz4 => COMPRESSED,
            Method::Dictionary => COMPRESSED | USES_DICTIONARY,
        };
        Header {
            crc: 0.into(),
            body_len: (body_len as u16).into(),
            padding: (padding as u16).into(),
            flags: if needs_cleanup { flags | NEEDS_CLEANUP } else { flags },
            page: low_bytes(page.0),
            lsn: low_bytes(lsn.0),
        }
    }
}

/// An image that is to be written.
#[derive(Clone, Copy)]
pub(crate) enum ImageBytes<'a> {
    Whole(&'a [u8]),
    /// An [outline](Image::write_outline) around values that still lie with their caller. They are joined only while the
    /// device is at work on earlier images.
    Parts {
        front: &'a [u8],
        values: &'a [&'a [u8]],
        back: &'a [u8],
    },
}

impl<'a> From<&'a [u8]> for ImageBytes<'a> {
    fn from(bytes: &'a [u8]) -> ImageBytes<'a> {
        ImageBytes::Whole(bytes)
    }
}

impl ImageBytes<'_> {
    pub(crate) fn len(&self) -> usize {
        match self {
            ImageBytes::Whole(bytes) => bytes.len(),
            ImageBytes::Parts { front, values, back } => {
                front.len() + values.iter().map(|value| value.len()).sum::<usize>() + back.len()
            }
        }
    }

    /// Leaves the whole image in `buffer`, unless it lies elsewhere already.
    pub(crate) fn join(&self, buffer: &mut Vec<u8>) {
        if let ImageBytes::Parts { front, values, back } = self {
            buffer.clear();
            [front].into_iter().chain(*values).chain([back]).for_each(|part| buffer.extend_from_slice(part));
            Image::seal(buffer);
        }
    }
}

/// An image whose CRC has been verified.
#[derive(Clone, Copy)]
pub(crate) struct Image<'a> {
    header: &'a Header,
    bytes: &'a [u8],
}

impl<'a> Image<'a> {
    /// Appends the image of the packed page `body` to `out`. True if it is compressed.
    pub(crate) fn write(facts: ImageFacts, body: &[u8], codec: &Codec, out: &mut Vec<u8>) -> bool {
        let start = out.len();
        let body_start = start + HEADER;
        out.resize(body_start, 0);
        let method = codec.compress(body, out);
        let header = Header::new(facts, out.len() - body_start, method);
        out[start..body_start].copy_from_slice(header.as_bytes());
        Image::seal(&mut out[start..]);
        out.resize(out.len() + facts.padding, 0);
        method != Method::Plain
    }

    /// Appends the outline of a plain image: all but its CRC, and `missing` bytes of its body. [`ImageBytes`] adds those.
    pub(crate) fn write_outline(facts: ImageFacts, body: &[u8], missing: usize, out: &mut Vec<u8>) {
        assert_eq!(facts.padding, 0, "an outline ends with its body");
        out.extend_from_slice(Header::new(facts, body.len() + missing, Method::Plain).as_bytes());
        out.extend_from_slice(body);
    }

    /// Sets the CRC of the image that `bytes` starts with, if its lengths allow.
    pub(crate) fn seal(bytes: &mut [u8]) {
        let Ok((header, _)) = Header::ref_from_prefix(bytes) else { return };
        if let Some(crc) = bytes.get(CRC..HEADER + usize::from(header.body_len.get())).map(crc32fast::hash) {
            bytes[..CRC].copy_from_slice(&crc.to_le_bytes());
        }
    }

    /// The image that `bytes` starts with, if it is whole.
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Image<'a>> {
        let header = Header::ref_from_prefix(bytes).ok()?.0;
        let body_end = HEADER + usize::from(header.body_len.get());
        let len = u16::try_from(body_end + usize::from(header.padding.get())).ok()?;
        let bytes = bytes.get(..len.into())?;
        let is_whole = header.flags & !(COMPRESSED | NEEDS_CLEANUP | USES_DICTIONARY) == 0
            && header.crc == crc32fast::hash(&bytes[CRC..body_end]);
        is_whole.then_some(Image { header, bytes })
    }

    /// The images that lie end to end in `bytes`, up to the first that is not whole.
    pub(crate) fn all_in(mut bytes: &'a [u8]) -> impl Iterator<Item = Image<'a>> {
        std::iter::from_fn(move || Image::parse(bytes).inspect(|image| bytes = &bytes[image.bytes.len()..]))
    }

    /// Whether `bytes` starts with the zeroes that follow the last image of a run.
    pub(super) fn is_end(bytes: &[u8]) -> bool {
        bytes.iter().take(HEADER).all(|byte| *byte == 0)
    }

    pub(crate) fn page(self) -> PageId {
        PageId(from_low_bytes(&self.header.page))
    }

    /// Its PageLSN.
    pub(crate) fn lsn(self) -> Lsn {
        Lsn(from_low_bytes(&self.header.lsn))
    }

    pub(crate) fn needs_cleanup(self) -> bool {
        self.header.flags & NEEDS_CLEANUP != 0
    }

    pub(crate) fn is_compressed(self) -> bool {
        self.header.flags & (COMPRESSED | USES_DICTIONARY) != 0
    }

    /// All of it, padding included.
    pub(crate) fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// The packed page. `None` if it does not decompress into `page_size` bytes or fewer.
    pub(crate) fn body<'b>(
        self,
        codec: &Codec,
        page_size: usize,
        scratch: &'b mut Vec<u8>,
    ) -> Option<&'b [u8]>
    where
        'a: 'b,
    {
        let method = match self.header.flags & (COMPRESSED | USES_DICTIONARY) {
            0 => Method::Plain,
            COMPRESSED => Method::Lz4,
            _ => Method::Dictionary,
        };
        let stored = &self.bytes[HEADER..][..self.header.body_len.get().into()];
        codec.decompress(method, stored, page_size, scratch)
    }
}
