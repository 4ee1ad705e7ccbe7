//! Formatting, opening and growing a volume: all that reads or writes its label.
//!
//! The four copies are written two at a time, bad ones first, and each round is flushed and proof-read. So a
//! power cut and a bad window together still leave the old label or the new one.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::Volume;
use crate::error::is_media_error;
use crate::geometry::{Geometry, LABEL_OFFSETS, MAX_ZONES, MIN_BAND, size_of_zones, zones_in};
use crate::label::{self, Label, VERSION};
use crate::remap::{Remap, Saved};
use crate::{AlignedBuf, BLOCK, Backend, Error, MAX_ROOT, MIN_SIZE, WriteOp, ZONE_BYTES, signature};

/// How to format a volume.
#[derive(Clone, Debug, Default)]
pub struct FormatOptions {
    /// A fixed size in bytes. Without it a file grows, and a device is used whole.
    pub size: Option<u64>,
    /// Formats a target that holds something.
    pub force: bool,
    /// The volume's id, for runs that must replay. Random by default.
    pub id: Option<u128>,
}

pub(super) struct Labels {
    current: Label,
    /// Which copies are known to be the current label.
    good: [bool; 4],
    /// Which are known to be damaged. One that a crash left behind is neither.
    damaged: [bool; 4],
}

/// What one of the four places holds.
enum Copy {
    Valid(Label),
    Newer(u32),
    Damaged,
    Foreign,
}

fn read_copy(backend: &dyn Backend, slot: usize) -> Result<Copy, Error> {
    let read = |len| {
        let mut bytes = AlignedBuf::zeroed(len);
        match backend.read_at(LABEL_OFFSETS[slot], &mut bytes) {
            Ok(()) => Ok(Some(bytes)),
            Err(error) if error.raw_os_error().is_some_and(is_media_error) => Ok(None),
            Err(error) => Err(Error::io("read the label", error)),
        }
    };
    let attempt = || {
        let Some(first) = read(BLOCK)? else { return Ok(Copy::Damaged) };
        let whole = match label::peek(&first) {
            None => return Ok(Copy::Foreign),
            Some((version, _)) if version > VERSION => return Ok(Copy::Newer(version)),
            Some((_, BLOCK)) => Some(first),
            Some((_, len)) => read(len)?,
        };
        Ok(whole.and_then(|bytes| Label::decode(&bytes, slot)).map_or(Copy::Damaged, Copy::Valid))
    };
    match attempt()? {
        Copy::Valid(label) => Ok(Copy::Valid(label)),
        _ => attempt(),
    }
}

impl Volume {
    fn new(backend: Arc<dyn Backend>, labels: Labels, (geometry, remap): (Geometry, Remap)) -> Volume {
        let current = &labels.current;
        Volume {
            backend,
            id: current.id,
            grows: current.grows,
            size: current.size.into(),
            geometry,
            remapped: (!remap.is_identity()).into(),
            remap: remap.into(),
            has_failed: false.into(),
            changes: 0.into(),
            saved_changes: 0.into(),
            labels: labels.into(),
            flushing: Default::default(),
            flush_failed: false.into(),
            out_of_spares: false.into(),
            spare_source: Default::default(),
            counters: Default::default(),
        }
    }

    /// Sizes the target and erases an earlier volume's labels. The new volume exists from its first
    /// [`set_root`](Self::set_root). A refusal changes no byte.
    pub fn format(backend: Arc<dyn Backend>, options: &FormatOptions) -> Result<Volume, Error> {
        let (is_device, old_size) = (backend.io_mode().is_device, backend.size());
        let size = options.size.unwrap_or(if is_device { old_size } else { MIN_SIZE });
        if size < MIN_SIZE {
            return Err(Error::TooSmall { size, min: MIN_SIZE });
        }
        if is_device && size > old_size {
            return Err(Error::InvalidSize { size, reason: "the device is smaller than that" });
        }
        let zones = u32::try_from(zones_in(size)).ok().filter(|zones| *zones <= MAX_ZONES);
        let zones = zones.ok_or(Error::InvalidSize { size, reason: "a volume has 256 TiB at most" })?;
        if !options.force
            && let Some(found) = signature::identify(&*backend)?
        {
            return Err(Error::HoldsData { found });
        }

        backend.resize(size).map_err(|error| Error::io("allocate the file", error))?;
        let zeroes = AlignedBuf::zeroed(ZONE_BYTES as usize);
        // The first and the last MiB also hold the signatures of whatever else was here.
        let places = LABEL_OFFSETS
            .into_iter()
            .chain([(size / ZONE_BYTES - 1) * ZONE_BYTES])
            .filter(|offset| *offset < old_size);
        let mut erase: Vec<_> = places.map(|offset| WriteOp { offset, buf: &zeroes, errno: None }).collect();
        backend.write(&mut erase);
        if let Some(errno) = erase.iter().filter_map(|op| op.errno).find(|errno| !is_media_error(*errno)) {
            return Err(Error::errno("erase the old labels", errno));
        }

        // Spread out, so that one bad window does not take them all, and off the middle, which in a small
        // volume is too near both sides of the first zones. The layer above may count on zones
        // with even numbers, and on zone 1.
        let spares = (zones / 1000).clamp(1, 64);
        let spare_zones = (0..spares).map(|i| (zones / spares * i + zones / spares * 2 / 5) | 1).collect();
        let id = options.id.unwrap_or_else(random_id);
        let (grows, remap) =
            (!is_device && options.size.is_none(), Saved { spare_zones, ..Saved::default() });
        let label =
            Label { id, sequence: 0, features: 0, size, grows, bands: vec![zones], remap, root: Vec::new() };
        let loaded = label.load().expect("a new label makes sense");
        let volume =
            Volume::new(backend, Labels { current: label, good: [false; 4], damaged: [false; 4] }, loaded);
        volume.flush_device()?;
        Ok(volume)
    }

    /// Opens a volume, and gives the root that its label holds. It writes nothing.
    pub fn open(backend: Arc<dyn Backend>) -> Result<(Volume, Vec<u8>), Error> {
        let copies =
            (0..LABEL_OFFSETS.len()).map(|slot| read_copy(&*backend, slot)).collect::<Result<Vec<_>, _>>()?;
        let valid: Vec<&Label> = copies
            .iter()
            .filter_map(|copy| if let Copy::Valid(label) = copy { Some(label) } else { None })
            .collect();
        let newer: Vec<u32> = copies
            .iter()
            .filter_map(|copy| if let Copy::Newer(version) = copy { Some(*version) } else { None })
            .collect();
        // One such copy beside valid ones is a flipped bit: no release acts on fewer than two.
        if newer.len() > usize::from(!valid.is_empty()) {
            return Err(Error::NewerFormat { version: newer[0] });
        }
        // A window that is put back may hold the label of an earlier volume, which the others outvote.
        let votes = |label: &Label| valid.iter().filter(|other| other.id == label.id).count();
        let Some(newest) = valid.iter().copied().max_by_key(|label| (votes(label), label.sequence)) else {
            return Err(match (copies.iter().any(|copy| matches!(copy, Copy::Damaged)), backend.size()) {
                (true, _) => Error::LabelsDamaged,
                (false, size) if size < MIN_SIZE && backend.io_mode().is_device => {
                    Error::TooSmall { size, min: MIN_SIZE }
                }
                (false, _) => Error::NotAStore { found: signature::identify(&*backend)? },
            });
        };
        if newest.features != 0 {
            return Err(Error::UnknownFeatures { flags: newest.features });
        }
        let loaded = newest.load().ok_or(Error::LabelsDamaged)?;
        if backend.size() < newest.size {
            return Err(Error::Truncated { size: backend.size(), expected: newest.size });
        }
        let good = std::array::from_fn(|slot| matches!(&copies[slot], Copy::Valid(label) if label == newest));
        let damaged = copies.iter().map(|copy| !matches!(copy, Copy::Valid(label) if label.id == newest.id));
        let damaged = Vec::from_iter(damaged).try_into().expect("four copies");
        Ok((
            Volume::new(backend, Labels { current: newest.clone(), good, damaged }, loaded),
            newest.root.clone(),
        ))
    }

    /// Replaces the bytes that the layer above keeps in the label. On return they are in two distant copies at
    /// least, flushed and proof-read. After an error, a reopen may find the old root or the new.
    pub fn set_root(&self, root: &[u8]) -> Result<(), Error> {
        if root.len() > MAX_ROOT {
            return Err(Error::RootTooLarge { len: root.len() });
        }
        self.write_label(&mut self.labels.lock(), |label| label.root = root.into())
    }

    /// Reads the label's copies, and takes each that is not the current label for damaged.
    pub fn verify_labels(&self) {
        let labels = &mut *self.labels.lock();
        labels.good = std::array::from_fn(
            |slot| matches!(read_copy(&*self.backend, slot), Ok(Copy::Valid(label)) if label == labels.current),
        );
        labels.damaged = labels.good.map(|good| !good);
    }

    /// The offsets of the copies that are known to be damaged. [`set_root`](Self::set_root) mends them.
    pub fn damaged_labels(&self) -> Vec<u64> {
        LABEL_OFFSETS
            .into_iter()
            .zip(self.labels.lock().damaged)
            .filter(|(_, damaged)| *damaged)
            .map(|(offset, _)| offset)
            .collect()
    }

    /// Grows a file that has no fixed size by about an eighth.
    pub fn grow(&self) -> Result<(), Error> {
        if !self.grows {
            return Err(Error::NoSpace);
        }
        let add = |zones: u32| self.grow_to(size_of_zones(self.zones()) + 2 * u64::from(zones) * ZONE_BYTES);
        match add((self.zones() / 8).max(MIN_BAND)) {
            Err(Error::NoSpace) => add(MIN_BAND),
            // Someone else was quicker.
            Err(Error::InvalidSize { .. }) if self.geometry.accepts(MIN_BAND) => Ok(()),
            result => result,
        }
    }

    /// Grows a file, or a volume on a device that has the room, to `size` bytes.
    pub fn grow_to(&self, size: u64) -> Result<(), Error> {
        let labels = &mut *self.labels.lock();
        self.writable()?;
        let zones = u32::try_from(zones_in(size).saturating_sub(self.zones().into())).unwrap_or(u32::MAX);
        if zones < MIN_BAND {
            return Err(Error::InvalidSize {
                size,
                reason: "a store grows by 34 MiB at least, and never shrinks",
            });
        }
        if !self.geometry.accepts(zones) {
            return Err(Error::InvalidSize {
                size,
                reason: "a store has 256 TiB at most, and grows 1,023 times at most",
            });
        }
        if self.io_mode().is_device && size > self.backend.size() {
            return Err(Error::InvalidSize { size, reason: "the device is smaller than that" });
        }
        self.backend.resize(size).map_err(|error| Error::io("grow the file", error))?;
        self.flush_device()?;
        self.write_label(labels, |label| {
            label.size = size;
            label.bands.push(zones);
        })?;
        self.geometry.push(zones);
        self.size.store(size, Relaxed);
        Ok(())
    }

    pub(super) fn save_remap(&self) -> Result<(), Error> {
        let wanted = self.changes.load(Acquire);
        if self.saved_changes.load(Acquire) >= wanted {
            return Ok(());
        }
        let labels = &mut *self.labels.lock();
        // Before the first root there is no volume to save it in.
        if self.saved_changes.load(Acquire) >= wanted || labels.current.sequence == 0 {
            Ok(())
        } else {
            self.write_label(labels, |_| {})
        }
    }

    fn write_label(&self, labels: &mut Labels, change: impl FnOnce(&mut Label)) -> Result<(), Error> {
        self.writable()?;
        let (changes, remap) = {
            let remap = self.remap.read();
            (self.changes.load(Acquire), remap.save())
        };
        // By two, past any copy that a crash left ahead and that could not be read at the open.
        labels.current.sequence += 2;
        let mut label = Label { remap, ..labels.current.clone() };
        change(&mut label);

        let mut order = [0, 2, 1, 3];
        order.sort_by_key(|slot| labels.good[*slot]);
        labels.good = [false; 4];
        let (mut rest, mut held) = (&order[..], 0);
        while !rest.is_empty() {
            // The last two go together only if two are safe already.
            let round = rest
                .split_off(..if rest.len() == order.len() || held >= 2 { rest.len().min(2) } else { 1 })
                .expect("within the rest");
            let images: Vec<AlignedBuf> = round.iter().map(|slot| label.encode(*slot)).collect();
            let mut ops: Vec<_> = round
                .iter()
                .zip(&images)
                .map(|(slot, buf)| WriteOp { offset: LABEL_OFFSETS[*slot], buf, errno: None })
                .collect();
            self.backend.write(&mut ops);
            self.counters
                .bytes_written
                .fetch_add(images.iter().map(|image| image.len() as u64).sum(), Relaxed);
            if let Some(errno) = ops.iter().filter_map(|op| op.errno).find(|errno| !is_media_error(*errno)) {
                return Err(Error::errno("write the label", errno));
            }
            self.flush_device()?;
            for slot in round {
                labels.good[*slot] =
                    matches!(read_copy(&*self.backend, *slot)?, Copy::Valid(read) if read == label);
                labels.damaged[*slot] = !labels.good[*slot];
                held += usize::from(labels.good[*slot]);
            }
        }
        if held < 2 {
            return Err(Error::LabelsDamaged);
        }
        labels.current = label;
        self.saved_changes.store(changes, Release);
        Ok(())
    }
}

fn random_id() -> u128 {
    // The standard library seeds these from the kernel.
    let half = || {
        u128::from(std::hash::BuildHasher::hash_one(
            &std::hash::RandomState::new(),
            std::time::SystemTime::now(),
        ))
    };
    half() << 64 | half()
}
