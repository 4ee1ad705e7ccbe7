//! Reading and writing the copies of the label.
//!
//! A device's four copies are written two at a time, bad ones first, and each round is flushed and proof-read.
//! So a power cut and a bad window together still leave the old label or the new one. The devices of a pair take
//! their turns, the one that is behind first.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::Volume;
use crate::backend::retry;
use crate::errno::is_media_error;
use crate::geometry::LABEL_OFFSETS;
use crate::label::{self, LATEST_VERSION, Label};
use crate::{AlignedBuf, BLOCK, Backend, Error, MAX_ROOT, SECOND, Side, WriteOp};

pub(super) struct Labels {
    pub current: Label,
    /// For each device that is there, in the order of the next write.
    pub devices: Vec<Copies>,
}

/// The four copies on one device.
pub(super) struct Copies {
    pub role: Side,
    /// The newest label that it is known to hold twice.
    pub sequence: u64,
    /// Which are known to be the current label.
    pub good: [bool; 4],
    /// Which are known to be damaged. One that a crash left behind is neither.
    pub damaged: [bool; 4],
}

impl Copies {
    pub(super) fn blank(role: Side) -> Copies {
        Copies { role, sequence: 0, good: [false; 4], damaged: [false; 4] }
    }

    pub(super) fn base(&self) -> u64 {
        self.role as u64 * SECOND
    }

    fn holds(&self, backend: &dyn Backend, slot: usize, label: &Label) -> Result<bool, Error> {
        Ok(
            matches!(read_copy(backend, self.base(), slot)?, Copy::Valid(read, role) if *read == *label && role == self.role),
        )
    }
}

/// What one of the four places holds.
pub(super) enum Copy {
    Valid(Box<Label>, Side),
    Newer(u32),
    Damaged,
    Foreign,
}

pub(super) fn read_copy(backend: &dyn Backend, base: u64, slot: usize) -> Result<Copy, Error> {
    let read = |len| {
        let mut bytes = AlignedBuf::zeroed(len);
        match retry::read_at(backend, base + LABEL_OFFSETS[slot], &mut bytes) {
            Ok(()) => Ok(Some(bytes)),
            Err(error) if error.raw_os_error().is_some_and(is_media_error) => Ok(None),
            Err(error) => Err(Error::io("read the label", error)),
        }
    };
    let attempt = || {
        let Some(first) = read(BLOCK)? else { return Ok(Copy::Damaged) };
        let whole = match label::peek(&first) {
            None => return Ok(Copy::Foreign),
            Some((version, _)) if version > LATEST_VERSION => return Ok(Copy::Newer(version)),
            Some((_, BLOCK)) => Some(first),
            Some((_, len)) => read(len)?,
        };
        let decoded = whole.and_then(|bytes| Label::decode(&bytes, slot));
        Ok(decoded.map_or(Copy::Damaged, |(label, role)| Copy::Valid(label.into(), role)))
    };
    match attempt()? {
        valid @ Copy::Valid(..) => Ok(valid),
        _ => attempt(),
    }
}

impl Volume {
    /// Replaces the bytes that the layer above keeps in the label. On return they are in two distant copies at
    /// least on each device, flushed and proof-read. After an error, a reopen may find the old root or the new.
    pub fn set_root(&self, root: &[u8]) -> Result<(), Error> {
        self.write_root(&mut *self.lock_labels_for_write()?, root, None)
    }

    /// The format version in the label: 1 for a new volume, until it is raised.
    pub fn version(&self) -> u32 {
        self.version.load(Acquire)
    }

    /// Like [`set_root`](Self::set_root), and raises the format version in the same step. Later labels keep it,
    /// and releases that do not know it refuse the volume. Panics if `version` is lower than the volume's.
    pub fn set_root_with_version(&self, root: &[u8], version: u32) -> Result<(), Error> {
        if version > LATEST_VERSION {
            return Err(Error::NewerFormat { version });
        }
        self.write_root(&mut *self.lock_labels_for_write()?, root, Some(version))
    }

    fn write_root(&self, labels: &mut Labels, root: &[u8], version: Option<u32>) -> Result<(), Error> {
        if root.len() > MAX_ROOT {
            return Err(Error::RootTooLarge { len: root.len() });
        }
        let version = version.unwrap_or(labels.current.version);
        assert!(version >= labels.current.version, "the format version never falls");
        self.write_label(labels, |label| {
            label.root = root.into();
            label.version = version;
        })?;
        self.version.store(version, Release);
        Ok(())
    }

    /// Reads the label's copies, and takes each that is not the current label for damaged.
    pub fn verify_labels(&self) {
        if self.check_process().is_err() {
            return;
        }
        let Labels { current, devices } = &mut *self.labels.lock();
        for copies in devices {
            copies.good =
                std::array::from_fn(|slot| copies.holds(&*self.backend, slot, current).unwrap_or(false));
            copies.damaged = copies.good.map(|good| !good);
        }
    }

    /// The offsets of the copies that are known to be damaged. [`set_root`](Self::set_root) mends them.
    pub fn damaged_labels(&self) -> Vec<u64> {
        let labels = self.labels.lock();
        let of_device = |copies: &Copies| {
            LABEL_OFFSETS.map(|offset| copies.base() + offset).into_iter().zip(copies.damaged)
        };
        labels
            .devices
            .iter()
            .flat_map(of_device)
            .filter(|(_, damaged)| *damaged)
            .map(|(offset, _)| offset)
            .collect()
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

    pub(super) fn write_label(
        &self,
        labels: &mut Labels,
        change: impl FnOnce(&mut Label),
    ) -> Result<(), Error> {
        self.prepare_write()?;
        let (changes, remap) = {
            let remap = self.remap.read();
            (self.changes.load(Acquire), remap.save())
        };
        labels.current.sequence += 1;
        let mut label = Label { remap, ..labels.current.clone() };
        if let Some(pairing) = &mut label.pairing {
            pairing.confirmed = labels.devices.iter().map(|copies| copies.sequence).min().unwrap_or(0);
        }
        change(&mut label);
        debug_assert!(label.load().is_some(), "a label that is written can be opened");
        labels.devices.iter_mut().try_for_each(|copies| self.write_copies(copies, &label))?;
        labels.current = label;
        self.saved_changes.store(changes, Release);
        Ok(())
    }

    fn write_copies(&self, copies: &mut Copies, label: &Label) -> Result<(), Error> {
        let mut order = [0, 2, 1, 3];
        order.sort_by_key(|slot| (copies.good[*slot], !copies.damaged[*slot]));
        copies.good = [false; 4];
        let mut rest = &order[..];
        let mut held = 0;
        while !rest.is_empty() {
            // The last two go together only if two are safe already.
            let count = if rest.len() == order.len() || held >= 2 { rest.len().min(2) } else { 1 };
            let round = rest.split_off(..count).expect("within the rest");
            let images: Vec<AlignedBuf> = round.iter().map(|slot| label.encode(copies.role, *slot)).collect();
            let mut ops: Vec<_> = (round.iter().zip(&images))
                .map(|(slot, buf)| WriteOp { offset: copies.base() + LABEL_OFFSETS[*slot], buf, errno: None })
                .collect();
            retry::write(&*self.backend, &mut ops);
            self.counters
                .bytes_written
                .fetch_add(images.iter().map(|image| image.len() as u64).sum(), Relaxed);
            if let Some(errno) = ops.iter().filter_map(|op| op.errno).find(|errno| !is_media_error(*errno)) {
                return Err(Error::errno("write the label", errno));
            }
            self.flush_device()?;
            self.flush_page_cache()?;
            for slot in round {
                copies.good[*slot] = copies.holds(&*self.backend, *slot, label)?;
                copies.damaged[*slot] = !copies.good[*slot];
                held += usize::from(copies.good[*slot]);
            }
        }
        if held < 2 {
            return Err(Error::LabelsDamaged);
        }
        copies.sequence = label.sequence;
        Ok(())
    }
}
