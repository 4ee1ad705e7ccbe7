//! The bytes of a label, which has four copies on each device.
//!
//! ```text
//! | Header | bands | spare zones | remapped runs | retired runs | blocks that failed once | the root of the layer above |
//! ```
//!
//! The magic and the version stay where they are in every later format.

use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::geometry::Geometry;
use crate::remap::{Remap, Saved};
use crate::{AlignedBuf, BLOCK, Side, ZONE_BYTES};

pub(crate) const MAGIC: [u8; 8] = *b"mendb\0\r\n";
/// The versions differ only in what the layer above keeps on the volume.
pub(crate) const FIRST_VERSION: u32 = 1;
pub(crate) const LATEST_VERSION: u32 = 2;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: U32,
    /// Of all that follows it, and of the version: see [`checksum`].
    crc: U32,
    /// A reader must know every bit that is set. None is defined.
    features: U64,
    /// Of the whole label.
    len: U32,
    /// Which of the four copies this is.
    slot: u8,
    grows: u8,
    /// 0 on the only device or the first of a pair, and 1 on the second.
    role: u8,
    unused: u8,
    /// These three are the [`Pairing`]. Generation zero is none.
    generation: U64,
    members: [U64; 2],
    confirmed: U64,
    id: U128,
    sequence: U64,
    size: U64,
    /// The lengths of the five lists.
    counts: [U32; 5],
}

const CHECKED_FROM: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    pub version: u32,
    pub id: u128,
    pub sequence: u64,
    pub features: u64,
    pub size: u64,
    pub grows: bool,
    /// The zones in each.
    pub bands: Vec<u32>,
    pub remap: Saved,
    pub root: Vec<u8>,
    pub pairing: Option<Pairing>,
}

/// What ties two devices together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pairing {
    /// Counts replacements, from one.
    pub generation: u64,
    /// A random number for each device. Seals cover it, so nothing that a new device held before counts.
    pub members: [u64; 2],
    /// The sequence number that both devices were known to have. A device that lacks it is an older copy.
    pub confirmed: u64,
}

/// The version, and the length in whole blocks, that a label's first block claims.
pub(crate) fn peek(block: &[u8]) -> Option<(u32, usize)> {
    let header = Header::ref_from_prefix(block).ok()?.0;
    let len = (header.len.get() as usize).clamp(1, ZONE_BYTES as usize).next_multiple_of(BLOCK);
    (header.magic == MAGIC).then_some((header.version.get(), len))
}

fn take<'a, T: FromBytes + Immutable>(rest: &mut &'a [u8], count: U32) -> Option<&'a [T]> {
    let (list, after) = <[T]>::ref_from_prefix_with_elems(rest, count.get() as usize).ok()?;
    *rest = after;
    Some(list)
}

impl Label {
    pub(crate) fn encode(&self, role: Side, slot: usize) -> AlignedBuf {
        let pairing = self.pairing.unwrap_or(Pairing { generation: 0, members: [0; 2], confirmed: 0 });
        let Saved { spare_zones, runs, retired, failed_once } = &self.remap;
        let mut body: Vec<u8> =
            self.bands.iter().chain(spare_zones).flat_map(|number| number.to_le_bytes()).collect();
        body.extend(
            runs.iter()
                .flatten()
                .chain(retired.iter().flatten())
                .chain(failed_once)
                .flat_map(|number| number.to_le_bytes()),
        );
        body.extend(&self.root);
        let len = size_of::<Header>() + body.len();
        assert!(len <= ZONE_BYTES as usize, "a label fits in its slot");
        let header = Header {
            magic: MAGIC,
            version: self.version.into(),
            crc: 0.into(),
            features: self.features.into(),
            len: (len as u32).into(),
            slot: slot as u8,
            grows: self.grows.into(),
            role: role as u8,
            unused: 0,
            generation: pairing.generation.into(),
            members: pairing.members.map(U64::new),
            confirmed: pairing.confirmed.into(),
            id: self.id.into(),
            sequence: self.sequence.into(),
            size: self.size.into(),
            counts: [self.bands.len(), spare_zones.len(), runs.len(), retired.len(), failed_once.len()]
                .map(|count| (count as u32).into()),
        };
        let mut bytes = AlignedBuf::zeroed(len.next_multiple_of(BLOCK));
        bytes[..size_of::<Header>()].copy_from_slice(header.as_bytes());
        bytes[size_of::<Header>()..len].copy_from_slice(&body);
        reseal(&mut bytes);
        bytes
    }

    /// Also gives the side that its device holds.
    pub(crate) fn decode(bytes: &[u8], slot: usize) -> Option<(Label, Side)> {
        let header = Header::ref_from_prefix(bytes).ok()?.0;
        let bytes = bytes.get(..header.len.get() as usize)?;
        let mut rest = bytes.get(size_of::<Header>()..)?;
        let version = header.version.get();
        let ours = header.magic == MAGIC
            && (FIRST_VERSION..=LATEST_VERSION).contains(&version)
            && usize::from(header.slot) == slot;
        if !ours || header.crc != checksum(version, &bytes[CHECKED_FROM..]) {
            return None;
        }
        let [bands, spare_zones, runs, retired, failed_once] = header.counts;
        let bands = take::<U32>(&mut rest, bands)?.iter().map(|zones| zones.get()).collect();
        let remap = Saved {
            spare_zones: take::<U32>(&mut rest, spare_zones)?.iter().map(|zone| zone.get()).collect(),
            runs: take::<[U64; 3]>(&mut rest, runs)?.iter().map(|run| run.map(U64::get)).collect(),
            retired: take::<[U64; 2]>(&mut rest, retired)?.iter().map(|run| run.map(U64::get)).collect(),
            failed_once: take::<U64>(&mut rest, failed_once)?.iter().map(|key| key.get()).collect(),
        };
        let mut pairing = None;
        if header.generation > 0 {
            pairing = Some(Pairing {
                generation: header.generation.get(),
                members: header.members.map(U64::get),
                confirmed: header.confirmed.get(),
            });
        }
        let role = match header.role {
            0 => Side::A,
            1 if pairing.is_some() => Side::B,
            _ => return None,
        };
        let label = Label {
            version,
            id: header.id.get(),
            sequence: header.sequence.get(),
            features: header.features.get(),
            size: header.size.get(),
            grows: header.grows != 0,
            bands,
            remap,
            root: rest.to_vec(),
            pairing,
        };
        Some((label, role))
    }

    /// The label's geometry and remap table, if they make sense.
    pub(crate) fn load(&self) -> Option<(Geometry, Remap)> {
        let geometry = Geometry::new(&self.bands, self.pairing.is_some())
            .filter(|geometry| geometry.size() <= self.size)?;
        // No volume gets this far, and counting on from here could overflow.
        if self.sequence >= u64::MAX / 2 {
            return None;
        }
        let remap = Remap::load(&self.remap, &geometry)?;
        Some((geometry, remap))
    }
}

/// The version seeds it, so that damage cannot turn a label of one known version into one of another.
fn checksum(version: u32, checked: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new_with_initial(version.wrapping_sub(FIRST_VERSION));
    crc.update(checked);
    crc.finalize()
}

fn reseal(bytes: &mut [u8]) {
    let Ok((header, _)) = Header::ref_from_prefix(bytes) else { return };
    let Some(checked) = bytes.get(CHECKED_FROM..header.len.get() as usize) else { return };
    let crc = checksum(header.version.get(), checked);
    bytes[CHECKED_FROM - 4..CHECKED_FROM].copy_from_slice(&crc.to_le_bytes());
}

/// The decoders, behind a valid checksum.
#[cfg(feature = "fuzz")]
pub mod fuzz {
    use super::{Label, Saved, reseal};
    use crate::{Address, Side};

    /// Takes `bytes` for a label.
    pub fn label(bytes: &[u8]) {
        let mut bytes = bytes.to_vec();
        reseal(&mut bytes);
        if let Some((label, _)) = Label::decode(&bytes, 0) {
            exercise(&label);
        }
    }

    /// Takes `bytes` for the remap table of a small volume.
    pub fn remap(bytes: &[u8]) {
        let mut remap = Saved::default();
        for item in bytes.chunks_exact(7) {
            let [a, b, c] = [1, 3, 5].map(|at| u64::from(u16::from_le_bytes([item[at], item[at + 1]])));
            let key = a | u64::from(item[0] & 0x80) << 56;
            match item[0] & 3 {
                0 => remap.spare_zones.push(a as u32 % 64),
                1 => remap.runs.push([key, b % 300, c]),
                2 => remap.retired.push([a, a + b % 300]),
                _ => remap.failed_once.push(key),
            }
        }
        exercise(&Label {
            version: super::FIRST_VERSION,
            id: 1,
            sequence: 1,
            features: 0,
            size: 128 << 20,
            grows: false,
            bands: vec![30, 17],
            remap,
            root: Vec::new(),
            pairing: None,
        });
    }

    fn exercise(label: &Label) {
        assert_eq!(Label::decode(&label.encode(Side::A, 0), 0), Some((label.clone(), Side::A)));
        let Some((geometry, mut remap)) = label.load() else { return };
        let known = label.remap.runs.iter().map(|run| Address::from_key(run[0]));
        for at in known.chain([Address { side: Side::A, block: 300 }]).take(64) {
            remap.retire(&geometry, at, crate::remap::ClearOf::SideAndFault);
            assert!(remap.place(&geometry, at).is_some_and(|block| geometry.holds(block, block + 1)));
        }
        assert!(
            Label { remap: remap.save(), ..label.clone() }.load().is_some(),
            "what was loaded and changed loads again"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// These bytes never change.
    #[test]
    fn a_label_of_version_2_with_every_list_is_read_as_it_was_written() {
        let remap = Saved {
            spare_zones: vec![5, 22],
            runs: vec![[700, 2, 1600]],
            retired: vec![[956, 958]],
            failed_once: vec![crate::Address { side: Side::B, block: 800 }.key(), 801],
        };
        let label = Label {
            version: 2,
            id: 0x1234 << 64 | 0x5678,
            sequence: 9,
            features: 0,
            size: 128 << 20,
            grows: true,
            bands: vec![30, 17],
            remap,
            root: b"root".into(),
            pairing: Some(Pairing { generation: 2, members: [3, 4], confirmed: 8 }),
        };
        let hex = "6d656e6462000d0a0200000051f0121c0000000000000000c0000000030101000200000000000000\
                   03000000000000000400000000000000080000000000000078560000000000003412000000000000\
                   0900000000000000000000080000000002000000020000000100000001000000020000001e000000\
                   110000000500000016000000bc0200000000000002000000000000004006000000000000bc030000\
                   00000000be0300000000000020030000000000802103000000000000726f6f74";
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        assert_eq!(Label::decode(&Vec::from_iter(bytes), 3), Some((label, Side::B)));
    }
}
