//! Making a volume, and giving a pair a new device. A refusal changes no byte.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::Volume;
use super::labels::{Copies, Labels};
use super::open::newest_label;
use super::resize::check_length;
use crate::backend::pair::Pair;
use crate::backend::retry;
use crate::errno::is_media_error;
use crate::geometry::{LABEL_OFFSETS, MAX_ZONES, device_of, next_band, size_of_zones, zones_in};
use crate::label::{FIRST_VERSION, Label, Pairing};
use crate::remap::Saved;
use crate::{AlignedBuf, BLOCK, Backend, Error, MIN_SIZE, Side, WriteOp, ZONE_BYTES, signature};

/// How to format a volume.
#[derive(Clone, Debug, Default)]
pub struct FormatOptions {
    /// A fixed size in bytes, for each device. Without it a file grows, and a device is used whole.
    pub size: Option<u64>,
    /// Formats a target that holds something.
    pub force: bool,
    /// The volume's id, for runs that must replay. Random by default.
    pub id: Option<u128>,
    /// What the layer above is about to put there.
    pub occupancy: Occupancy,
}

/// The zones that a new volume must offer.
#[derive(Clone, Debug, Default)]
pub struct Occupancy {
    /// How many it must have.
    pub least: u32,
    /// Those that must not become spares, ascending.
    pub taken: Vec<u32>,
}

/// `index` is the target's place among those that the caller named.
fn check_target(
    backend: &dyn Backend,
    size: u64,
    options: &FormatOptions,
    index: usize,
) -> Result<(), Error> {
    if backend.io_mode().is_device && size > backend.size() {
        return Err(Error::InvalidSize { size, reason: "the device is smaller than that" });
    }
    let found = if options.force { None } else { signature::identify(backend)? };
    found.map_or(Ok(()), |found| Err(Error::HoldsData { found, on_second: index > 0 }))
}

/// Gives a file its size, all of it allocated.
fn set_size(backend: &dyn Backend, size: u64) -> io::Result<()> {
    let old_size = backend.size();
    if old_size == 0 || backend.io_mode().is_device {
        return backend.resize(size);
    }
    // An old file may be sparse. Nothing of it is dropped before the space is known to be there.
    backend.allocate(0..old_size.min(size))?;
    backend.resize(size)?;
    // Copy-on-write can be turned off only for an empty file, and a last partial block cannot be written directly.
    let kept = if backend.copies_on_write() { 0 } else { size / BLOCK as u64 * BLOCK as u64 };
    if kept < size {
        backend.resize(kept)?;
        backend.resize(size)?;
    }
    Ok(())
}

/// Sizes the target, and erases an earlier volume's labels and the signatures of whatever else was here.
fn erase(backend: &dyn Backend, size: u64) -> Result<(), Error> {
    let old_size = backend.size();
    set_size(backend, size).map_err(|error| Error::io("allocate the file", error))?;
    // Signatures lie in the first MiB, or like those of md and GPT within a MiB of the very end. A device may end
    // well beyond the volume, and at any sector.
    let end = if backend.io_mode().is_device { old_size } else { size / BLOCK as u64 * BLOCK as u64 };
    let last_whole_mib = |size: u64| (size / ZONE_BYTES - 1) * ZONE_BYTES;
    let mut places = BTreeSet::from(LABEL_OFFSETS);
    places.extend([last_whole_mib(size), last_whole_mib(end), last_whole_mib(end) + ZONE_BYTES]);
    let zeroes = AlignedBuf::zeroed(ZONE_BYTES as usize);
    let mut ops: Vec<_> = places
        .range(..end.min(old_size))
        .map(|&offset| WriteOp {
            offset,
            buf: &zeroes[..(end - offset).min(ZONE_BYTES) as usize],
            errno: None,
        })
        .collect();
    retry::write(backend, &mut ops);
    if let Some(errno) = ops.iter().filter_map(|op| op.errno).find(|errno| !is_media_error(*errno)) {
        return Err(Error::errno("erase the old labels", errno));
    }
    backend.flush().map_err(|error| Error::io("erase the old labels", error))
}

/// Spread out, so that one bad window does not take them all, and off the middle, which in a small volume is too
/// near both sides of the first zones. The layer above may count on zones with even numbers, and on zone 1.
fn choose_spares(zones: u32, taken: &[u32]) -> Vec<u32> {
    let count = (zones / 1000).clamp(1, 64);
    let mut spares = Vec::new();
    for wanted in (0..count).map(|i| (zones / count * i + zones / count * 2 / 5) | 1) {
        let free = |zone: &u32| taken.binary_search(zone).is_err() && !spares.contains(zone);
        spares.extend((wanted..zones).step_by(2).chain((3..wanted).step_by(2)).find(free));
    }
    spares
}

impl Volume {
    /// Sizes the target and erases an earlier volume's labels. The new volume exists from its first
    /// [`set_root`](Self::set_root). A refusal changes no byte.
    pub fn format(backend: Arc<dyn Backend>, options: &FormatOptions) -> Result<Volume, Error> {
        let label = new_label(&[&backend], options)?;
        Volume::new(backend, Labels { current: label, devices: vec![Copies::blank(Side::A)] }, Side::A)
    }

    /// Like [`format`](Self::format), with side A on the first device and side B on the second.
    pub fn format_pair(backends: [Arc<dyn Backend>; 2], options: &FormatOptions) -> Result<Volume, Error> {
        let labels = Labels {
            current: new_label(&backends.each_ref(), options)?,
            devices: Side::BOTH.map(Copies::blank).into(),
        };
        Volume::new(Arc::new(Pair::new(backends.map(Some))), labels, Side::A)
    }

    /// Gives the `survivor` of a pair a `new` partner, whose side starts out empty. That takes effect with the
    /// next [`set_root`](Self::set_root); the old partner is refused from then on. Of the options, only `force`
    /// and `id` count.
    pub fn replace(
        survivor: Arc<dyn Backend>,
        new: Arc<dyn Backend>,
        options: &FormatOptions,
    ) -> Result<Volume, Error> {
        let (mut label, copies) = newest_label(&*survivor)?;
        check_length(&*survivor, label.size)?;
        let role = copies.role;
        let pairing = label.pairing.as_mut().ok_or(Error::NotPaired)?;
        // Not even force has an old half destroy the current one.
        let theirs = newest_label(&*new)
            .ok()
            .filter(|(theirs, _)| theirs.id == label.id)
            .and_then(|(theirs, _)| theirs.pairing);
        if theirs.is_some_and(|theirs| {
            (theirs.generation, theirs.confirmed) > (pairing.generation, label.sequence)
        }) {
            return Err(Error::StaleHalf { which: 0 });
        }
        pairing.generation = pairing.generation.saturating_add(1);
        pairing.members[role.other() as usize] =
            options.id.unwrap_or_else(random_id) as u64 ^ pairing.generation;
        if new.io_mode().is_device && new.size() < label.size {
            return Err(Error::TooSmall { size: new.size(), min: label.size });
        }
        check_target(&*new, label.size, options, 0)?;
        erase(&*new, label.size)?;
        label.grows &= !new.io_mode().is_device;
        let mut halves = [Some(survivor), Some(new)];
        halves.rotate_left(role as usize);
        // The survivor goes first: after a crash in between, it is alone as before.
        let labels = Labels { current: label, devices: vec![copies, Copies::blank(role.other())] };
        let volume = Volume::new(Arc::new(Pair::new(halves)), labels, role)?;
        volume.change_remap(|remap| remap.forget(|at| at.side != role, |block, _| device_of(block) == role));
        Ok(volume)
    }
}

/// Checks all targets, and only then erases them.
fn new_label(backends: &[&Arc<dyn Backend>], options: &FormatOptions) -> Result<Label, Error> {
    let paired = backends.len() > 1;
    let devices = backends.iter().filter(|backend| backend.io_mode().is_device);
    let fixed = options.size.or(devices.map(|device| device.size()).min());
    let mut size = fixed.unwrap_or(MIN_SIZE);
    let least = options.occupancy.least;
    let zones = u32::try_from(zones_in(size, paired)).ok().filter(|zones| *zones.max(&least) <= MAX_ZONES);
    let mut zones = zones.ok_or(Error::InvalidSize { size, reason: "a volume has 256 TiB at most" })?;
    let mut bands = vec![zones];
    // In the steps in which it would have grown, so that it can shrink again.
    while fixed.is_none() && zones < least {
        bands.push(next_band(zones));
        zones += next_band(zones);
        size = size_of_zones(zones, paired);
    }
    let min = size_of_zones(least, paired).max(MIN_SIZE);
    if size < min {
        return Err(Error::TooSmall { size, min });
    }
    backends.iter().enumerate().try_for_each(|(i, backend)| check_target(&***backend, size, options, i))?;
    backends.iter().try_for_each(|backend| erase(&***backend, size))?;
    let remap = Saved { spare_zones: choose_spares(zones, &options.occupancy.taken), ..Saved::default() };
    let id = options.id.unwrap_or_else(random_id);
    let grows = fixed.is_none();
    let pairing = paired.then_some(Pairing { generation: 1, members: [0; 2], confirmed: 0 });
    Ok(Label {
        version: FIRST_VERSION,
        id,
        sequence: 0,
        features: 0,
        size,
        grows,
        bands,
        remap,
        root: Vec::new(),
        pairing,
    })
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
