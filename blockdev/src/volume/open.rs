//! Opening a volume: which label counts, and whether two devices are one pair.

use std::sync::Arc;

use super::Volume;
use super::labels::{Copies, Copy, Labels, read_copy};
use super::resize::check_length;
use crate::backend::pair::Pair;
use crate::geometry::LABEL_OFFSETS;
use crate::label::Label;
use crate::{Backend, Error, MIN_SIZE, signature};

/// The label that counts on one device.
pub(super) fn newest_label(backend: &dyn Backend) -> Result<(Label, Copies), Error> {
    let copies =
        (0..LABEL_OFFSETS.len()).map(|slot| read_copy(backend, 0, slot)).collect::<Result<Vec<_>, _>>()?;
    let mut valid = Vec::new();
    let mut newer = Vec::new();
    for copy in &copies {
        match copy {
            Copy::Valid(label, role) => valid.push((&**label, *role)),
            Copy::Newer(version) => newer.push(*version),
            Copy::Damaged | Copy::Foreign => {}
        }
    }
    // One such copy beside valid ones is a flipped bit: no release acts on fewer than two.
    if newer.len() > usize::from(!valid.is_empty()) {
        return Err(Error::NewerFormat { version: newer[0] });
    }
    // A window that is put back may hold the label of an earlier volume, which the others outvote.
    let votes = |label: &Label| valid.iter().filter(|(other, _)| other.id == label.id).count();
    // A crash may leave one copy ahead that cannot be read at the next open, whose label then gets the same number.
    let equals = |label: &Label| valid.iter().filter(|(other, _)| *other == label).count();
    let Some((newest, role)) =
        valid.iter().copied().max_by_key(|(label, _)| (votes(label), label.sequence, equals(label)))
    else {
        if copies.iter().any(|copy| matches!(copy, Copy::Damaged)) {
            return Err(Error::LabelsDamaged);
        }
        if backend.size() < MIN_SIZE && backend.io_mode().is_device {
            return Err(Error::TooSmall { size: backend.size(), min: MIN_SIZE });
        }
        return Err(Error::NotAStore { found: signature::identify(backend)? });
    };
    if newest.features != 0 {
        return Err(Error::UnknownFeatures { flags: newest.features });
    }
    let which = |test: &dyn Fn(&Label) -> bool| -> [bool; 4] {
        std::array::from_fn(|slot| matches!(&copies[slot], Copy::Valid(label, _) if test(label)))
    };
    let good = which(&|label| label == newest);
    let ours = which(&|label| label.id == newest.id);
    let mut sequences: Vec<u64> =
        valid.iter().filter(|(label, _)| label.id == newest.id).map(|(label, _)| label.sequence).collect();
    sequences.sort_unstable();
    let sequence = sequences.into_iter().nth_back(1).unwrap_or(0);
    Ok((newest.clone(), Copies { role, sequence, good, damaged: ours.map(|ours| !ours) }))
}

impl Volume {
    /// Opens a volume, and gives the root that its label holds. It writes nothing. One device of a pair can be
    /// read like this, and not written: its other side reads as zeroes. So does the end of a target that was cut short:
    /// see [`check_length`](Self::check_length).
    pub fn open(mut backend: Arc<dyn Backend>) -> Result<(Volume, Vec<u8>), Error> {
        let (label, copies) = newest_label(&*backend)?;
        let role = copies.role;
        let root = label.root.clone();
        if label.pairing.is_some() {
            let mut halves = [None, None];
            halves[role as usize] = Some(backend);
            backend = Arc::new(Pair::new(halves));
        }
        Ok((Volume::new(backend, Labels { current: label, devices: vec![copies] }, role)?, root))
    }

    /// Like [`open`](Self::open), for both devices of a pair, in either order. A second device that is too short
    /// to be written is refused, like one that is damaged in other ways: the first can still be opened alone.
    pub fn open_pair(backends: [Arc<dyn Backend>; 2]) -> Result<(Volume, Vec<u8>), Error> {
        let mut found = [newest_label(&*backends[0])?, newest_label(&*backends[1])?];
        let [(ours, our_copies), (theirs, their_copies)] = &found;
        check_length(&*backends[1], theirs.size)?;
        let role = our_copies.role;
        let pairing = ours.pairing.ok_or(Error::NotPaired)?;
        let other = match theirs.pairing {
            Some(other) if theirs.id == ours.id => other,
            _ => return Err(Error::Mismatch { reason: "it belongs to another store" }),
        };
        if their_copies.role == role {
            return Err(Error::Mismatch { reason: "it is a copy of the same half" });
        }
        if pairing.generation != other.generation {
            return Err(Error::StaleHalf { which: usize::from(other.generation < pairing.generation) });
        }
        if pairing.members != other.members {
            return Err(Error::Mismatch { reason: "each has gone on with a new partner" });
        }
        if ours.sequence < other.confirmed || theirs.sequence < pairing.confirmed {
            return Err(Error::StaleHalf { which: usize::from(theirs.sequence < ours.sequence) });
        }
        found.sort_by_key(|(label, _)| label.sequence);
        let [(_, behind), (current, ahead)] = found;
        let mut halves = backends.map(Some);
        halves.rotate_left(role as usize);
        let root = current.root.clone();
        Ok((
            Volume::new(Arc::new(Pair::new(halves)), Labels { current, devices: vec![behind, ahead] }, role)?,
            root,
        ))
    }
}
