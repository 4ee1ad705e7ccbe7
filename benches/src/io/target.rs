//! The file or device of a job, laid out as a volume of sealed pages.

use std::path::Path;

use anyhow::{Context, Result, bail};
use mendb_blockdev::{
    Access, Address, AlignedBuf, BLOCK, BackendKind, Error, FormatOptions, MIN_SIZE, PageWrite, Side, Volume,
    ZONE_BLOCKS, ZONE_BYTES, open_target,
};

use crate::BadInput;

/// Starts the root of a volume that is ours to overwrite. The page length and the bytes laid out follow.
const MARK: &[u8] = b"mendb-bench io";

pub(super) struct Target {
    pub volume: Volume,
    /// The halves that the jobs' bytes lie in, in device order.
    halves: Vec<Address>,
    /// The length of its sealed pages, zero if they are not to be trusted, and how far they reach.
    laid_out: [u64; 2],
}

impl Target {
    /// Without `end`, a target that exists is used whole.
    pub(super) fn open(path: &Path, backend: BackendKind, end: Option<u64>, force: bool) -> Result<Target> {
        if !path.exists() && (end.is_none() || path.starts_with("/dev") && !path.starts_with("/dev/shm")) {
            bail!(BadInput(format!("{} does not exist; for a new file, give a size", path.display())));
        }
        let backend = open_target(path, Access::Create, backend)?;
        let ours = Volume::open(backend.clone()).ok().and_then(|(volume, root)| {
            let numbers = root.strip_prefix(MARK)?.as_chunks::<8>().0;
            Some(Target::new(volume, <[[u8; 8]; 2]>::try_from(numbers).ok()?.map(u64::from_le_bytes)))
        });
        let force = force || ours.is_some();
        if let Some(target) = ours.filter(|target| end.is_none_or(|end| end <= target.capacity())) {
            return Ok(target);
        }
        // Labels and spares take a little.
        let size = end.map_or(backend.size(), |end| end + end / 500 + 10 * ZONE_BYTES).max(MIN_SIZE);
        let options = FormatOptions {
            size: (!backend.io_mode().is_device).then_some(size),
            force,
            ..FormatOptions::default()
        };
        let volume = match Volume::format(backend, &options) {
            Err(error @ Error::HoldsData { .. }) => bail!("{}: {error}; --force destroys it", path.display()),
            volume => volume.with_context(|| path.display().to_string())?,
        };
        let mut target = Target::new(volume, [0, 0]);
        if end.is_some_and(|end| end > target.capacity()) {
            bail!(BadInput(format!(
                "{} has room for {} bytes of pages, and the job reaches further",
                path.display(),
                target.capacity()
            )));
        }
        target.mark([0, 0]).map(|()| target)
    }

    fn new(volume: Volume, laid_out: [u64; 2]) -> Target {
        let spares = volume.spare_zones();
        let zones = || (0..volume.zones()).filter(|zone| !spares.contains(zone));
        let halves = Side::BOTH
            .into_iter()
            .flat_map(|side| zones().map(move |zone| Address { side, block: u64::from(zone) * ZONE_BLOCKS }))
            .collect();
        Target { volume, halves, laid_out }
    }

    fn mark(&mut self, laid_out: [u64; 2]) -> Result<()> {
        self.laid_out = laid_out;
        Ok(self.volume.set_root(&[MARK, laid_out.map(u64::to_le_bytes).as_flattened()].concat())?)
    }

    pub(super) fn capacity(&self) -> u64 {
        self.halves.len() as u64 * ZONE_BYTES
    }

    #[inline]
    pub(super) fn address(&self, offset: u64) -> Address {
        let half = self.halves[(offset / ZONE_BYTES) as usize];
        Address { block: half.block + offset % ZONE_BYTES / BLOCK as u64, ..half }
    }

    /// Writes sealed pages of `bs` bytes up to `end`, unless they are there. For jobs that only write, any
    /// earlier bytes will do, and a device needs none.
    pub(super) fn lay_out(&mut self, bs: u64, end: u64, reads: bool) -> Result<()> {
        let [sealed, reach] = self.laid_out;
        let written = end <= reach || (!reads && self.volume.io_mode().is_device);
        if written && (sealed == bs || !reads) {
            return if sealed == bs { Ok(()) } else { self.spoiled() };
        }
        eprintln!("laying out {} MiB", end.div_ceil(ZONE_BYTES));
        self.mark([0, reach])?;
        let mut bytes = AlignedBuf::zeroed(8 * ZONE_BYTES as usize);
        fastrand::fill(&mut bytes);
        for start in (0..end).step_by(bytes.len()) {
            let pages = (start..end).step_by(bs as usize).zip(bytes.chunks_mut(bs as usize));
            self.volume.write(&mut Vec::from_iter(
                pages.map(|(offset, page)| PageWrite::new(self.address(offset), page)),
            ))?;
        }
        self.volume.flush()?;
        self.mark([bs, end])
    }

    /// After others' writes, which may also have hit the labels.
    pub(super) fn spoiled(&mut self) -> Result<()> {
        self.mark([0, self.laid_out[1]])
    }
}
